"""The Poisson experiment again, with an extrapolated likelihood in place of the box."""

from __future__ import annotations

import cvxpy as cp
import numpy as np
from paper_common import TOL, Array, decibels, full_size_requested, require_optimal
from poisson_denoising import GROUP_TV, denoise, draw_signal

import nrcmodel as nrc

THETA, PILOT_WEIGHT = 0.8, 1.0


def extrapolated(counts: Array, upper: Array, weights: Array) -> Array:
    X, weight = cp.Variable(counts.shape), cp.Parameter(nonneg=True)
    likelihood = nrc.extrapolate(cp.sum(cp.kl_div(counts, X)), upper=upper)
    penalty = nrc.enhance(cp.sum(cp.norm(cp.diff(X, axis=0), axis=1)), theta=THETA)
    problem = nrc.Problem(cp.Minimize(likelihood + weight * penalty), [X >= 0])
    path = problem.path(weight, weights, tol=TOL)
    require_optimal(path.statuses)
    return path[X]


def gains(seed: int, weights: Array) -> dict[str, float]:
    """Each source of curvature's gain on group TV in dB, with both at their best λ."""
    truth, counts = draw_signal(seed)

    def least_error(estimates: Array) -> float:
        return float(np.sum((estimates - truth) ** 2, axis=(1, 2)).min())

    pilot = denoise(counts, GROUP_TV, np.array([PILOT_WEIGHT]))[0]
    estimates = {
        "the paper's box": denoise(counts, THETA, weights),
        "bounds from the counts": extrapolated(counts, counts + 2 * np.sqrt(counts + 1), weights),
        "bounds from a pilot fit": extrapolated(counts, 1.2 * pilot + 1, weights),
    }
    convex = least_error(denoise(counts, GROUP_TV, weights))
    return {name: decibels(convex / least_error(found)) for name, found in estimates.items()}


def main(full: bool = False) -> dict[str, Array]:
    signals, weights = (50, np.geomspace(4, 0.5, 13)) if full else (2, np.geomspace(2.8, 0.7, 5))
    rows = [gains(seed, weights) for seed in range(signals)]
    table = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    print(f"Gain on group TV at θ = {THETA}, over {signals} signals; ± is the standard deviation")
    for name, own in table.items():
        print(f"{name:<25}{own.mean():.2f} ± {own.std(ddof=1):.2f} dB, better on {np.sum(own > 0)}")
    return table


if __name__ == "__main__":
    main(full_size_requested(__doc__))
