"""What one word gains: each convex model beside the same with nrc.enhance around its regulariser.

    python examples/gains.py [names] [--seeds 10]

"Best" gives each side the weights of one grid that bring it closest to the truth. "Tuned" lets each
side choose its weight by SURE, without the truth. "Kept" enhances at the best convex weights.
"""

from __future__ import annotations

import argparse
import time
import warnings
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from gains_models import MODELS, Model

import nrcmodel as nrc

GRID = np.sqrt(2) ** np.arange(-10, 11)  # times the model's typical weight
PATIENCE = 2  # a walk ends this many points past its best, since errors can be flat or uneven
OPTIONS = {"tol": 1e-4, "time_limit": 10}


@dataclass(frozen=True)
class Fit:
    """The outcome of one way to choose the weights, on one seed."""

    error: float
    at_end: bool = False  # the grid may have cut off the best weight
    unfinished: int = 0  # solves that were not optimal
    weights: tuple[float, float | None] = (0.0, None)  # of the regulariser, and its inner ratio


def pose(model: Model, enhanced: bool) -> tuple[nrc.Problem, cp.Parameter]:
    lam = cp.Parameter(nonneg=True)
    regulariser = nrc.enhance(model.regulariser) if enhanced else model.regulariser
    return nrc.Problem(cp.Minimize(model.data + lam * regulariser), model.constraints), lam


def error(model: Model) -> float:
    """The distance of the current estimate from the truth."""
    return float(np.linalg.norm(model.estimate.value - model.truth))


def best_on_grid(model: Model, enhanced: bool) -> Fit:
    """Walk the grid both ways while the error falls, for each inner ratio."""
    problem, lam = pose(model, enhanced)
    best, fits, unfinished = len(GRID) // 2, [], 0
    for ratio in model.ratios or [None]:
        if model.ratio is not None:
            model.ratio.value = ratio
        errors: dict[int, float] = {}
        for step in (1, -1):
            k = best
            while 0 <= k < len(GRID) and step * (k - best) <= PATIENCE:
                if k not in errors:
                    # One point at a time, so as to stop early; each starts from the last solution.
                    path = problem.path(lam, [model.weight * GRID[k]], **OPTIONS)
                    solved = path.statuses[0] == "optimal"
                    errors[k] = error(model) if solved else np.inf
                    unfinished += not solved
                    best = min(errors, key=errors.__getitem__)
                k += step
        fits.append((errors[best], best, ratio))
    least, best, ratio = min(fits)
    return Fit(least, best in (0, len(GRID) - 1), unfinished, (model.weight * GRID[best], ratio))


def tuned(model: Model, enhanced: bool) -> Fit:
    """SURE chooses the weight, at the middle one of the inner ratios."""
    problem, lam = pose(model, enhanced)
    if model.ratio is not None:
        model.ratio.value = model.ratios[len(model.ratios) // 2]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", nrc.NRCWarning)
        problem.tune(lam, sigma=model.sigma, tol=1e-3)
    at_end = any("at an end" in str(warning.message) for warning in caught)
    return Fit(error(model), at_end, int(problem.status != "optimal"))


def kept(model: Model, convex: Fit) -> Fit:
    problem, lam = pose(model, enhanced=True)
    lam.value, ratio = convex.weights
    if model.ratio is not None:
        model.ratio.value = ratio
    problem.solve(**OPTIONS)
    return Fit(error(model), unfinished=int(problem.status != "optimal"))


def comparisons(name: str, seed: int) -> list[tuple[Fit, Fit]]:
    """The convex fit and the enhanced one, in each of three ways. No fit starts from another."""
    best, by_sure = (
        (fit(MODELS[name](seed), False), fit(MODELS[name](seed), True))
        for fit in (best_on_grid, tuned)
    )
    return [best, by_sure, (best[0], kept(MODELS[name](seed), best[0]))]


def header() -> str:
    cells = ["model"]
    for title in ("best", "tuned", "kept"):
        cells += [f"{title}: gain (dB)", "seeds that lose"]
    cells += ["seconds", "notes"]
    return f"| {' | '.join(cells)} |\n{'|---' * len(cells)}|"


def row(name: str, seeds: int) -> str:
    began = time.perf_counter()
    table = [comparisons(name, seed) for seed in range(seeds)]
    cells = [name.replace("_", " ")]
    for pairs in zip(*table, strict=True):
        gains = 20 * np.log10([convex.error / enhanced.error for convex, enhanced in pairs])
        spread = f" ± {gains.std(ddof=1):.2f}" if seeds > 1 else ""
        cells += [f"{gains.mean():+.2f}{spread}", f"{np.sum(gains < 0)}"]
    every = {fit for pairs in table for pair in pairs for fit in pair}
    counts = {
        "weights at an end of their range": sum(fit.at_end for fit in every),
        "solves not optimal": sum(fit.unfinished for fit in every),
    }
    notes = "; ".join(f"{what}: {count}" for what, count in counts.items() if count)
    return f"| {' | '.join(cells)} | {time.perf_counter() - began:.0f} | {notes} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"any of: {', '.join(MODELS)}")
    parser.add_argument("--seeds", type=int, default=10, help="use the seeds below this number")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in MODELS]:
        parser.error(f"no model is called {', '.join(unknown)}; choose from {', '.join(MODELS)}")
    if arguments.seeds < 1:
        parser.error("--seeds must be at least 1")
    print(header())
    for name in arguments.names or MODELS:
        print(row(name, arguments.seeds), flush=True)


if __name__ == "__main__":
    main()
