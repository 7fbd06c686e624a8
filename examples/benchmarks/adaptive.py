"""What adaptive=True gains: python examples/benchmarks/adaptive.py models|rivals|images [name ...].

A gain is in dB of the error against the truth, over the convex model, with each side at its own
best weight for each seed. The time is that of one solve from scratch, over that of plain enhance.
"""

from __future__ import annotations

import argparse
import statistics
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import cvxpy as cp
import further_models
import numpy as np
import user_models
from user_models import Model

import nrcmodel as nrc

Build = Callable[[np.random.Generator], Model]
Wrap = Callable[[cp.Expression], cp.Expression]

MODELS = {build.__name__: build for build in (*user_models.MODELS, *further_models.MODELS)}
SEEDS = range(10)
STEP, LOOK_AHEAD, REACH = 2**0.5, 2, 12  # of the grid of weights; the last two are in steps
adaptive = partial(nrc.enhance, adaptive=True)


def unchanged(regulariser: cp.Expression) -> cp.Expression:
    return regulariser


def decibels(estimate: np.ndarray, truth: np.ndarray) -> float:
    return float(-20 * np.log10(np.linalg.norm(estimate - truth) / np.linalg.norm(truth)))


def quality(model: Model) -> float:
    with np.errstate(invalid="ignore"):  # a direction of zero is as bad as no estimate
        return float(np.nan_to_num(decibels(model.estimate.value, model.truth)))


def best_over_weights(quality_at: Callable[[float], float], start: float) -> float:
    """The grid grows until the best weight has LOOK_AHEAD worse ones on each side."""
    found = {0: quality_at(start)}
    while True:
        best = max(found, key=found.__getitem__)
        near = range(max(best - LOOK_AHEAD, -REACH), min(best + LOOK_AHEAD, REACH) + 1)
        missing = [place for place in near if place not in found]
        if not missing:
            return found[best]
        place = min(missing, key=lambda place: abs(place - best))
        found[place] = quality_at(start * STEP**place)


def best_quality(model: Model, wrap: Wrap, tol: float = 1e-4) -> float:
    weight = cp.Parameter(nonneg=True)
    cost = model.loss + weight * wrap(model.regulariser)
    problem = nrc.Problem(cp.Minimize(cost), model.constraints)

    def quality_at(value: float) -> float:
        weight.value = value
        problem.solve(tol=tol)
        if problem.status != cp.OPTIMAL:
            raise RuntimeError(f"A solve at the weight {value:g} ended as {problem.status}.")
        return quality(model)

    return best_over_weights(quality_at, model.weight) if model.weight else quality_at(1.0)


def seconds(build: Build, seed: int, wrap: Wrap, **options: Any) -> float:
    model = build(np.random.default_rng(seed))
    began = time.process_time()
    cost = model.loss + (model.weight or 1) * wrap(model.regulariser)
    nrc.Problem(cp.Minimize(cost), model.constraints).solve(**options)
    return time.process_time() - began


def measure(build: Build, seed: int, tol: float | None = None) -> tuple[float, float, float]:
    """The gain of adaptive=True, and the seconds with it and without."""
    warnings.filterwarnings("ignore", "(?s).*(no curvature|no effect|too many subexpressions)")
    options = {"tol": tol} if tol else {}
    convex, ours = (
        best_quality(build(np.random.default_rng(seed)), wrap, **options)
        for wrap in (unchanged, adaptive)
    )
    return ours - convex, *(seconds(build, seed, w, **options) for w in (adaptive, nrc.enhance))


def print_gains(builds: dict[str, Build], jobs: int, tol: float | None = None) -> None:
    print("| model | mean gain | least | time |\n|---|---|---|---|", flush=True)
    means, ratios = [], []
    with ProcessPoolExecutor(jobs) as pool:
        for name, build in builds.items():
            gains, ours, plain = np.transpose(
                list(pool.map(partial(measure, build, tol=tol), SEEDS))
            )
            means.append(gains.mean())
            ratios.append(np.median(ours / plain))
            label = name.replace("_", " ")
            print(
                f"| {label} | {means[-1]:.1f} | {gains.min():.1f} | {ratios[-1]:.1f}× |", flush=True
            )
    print(
        f"\nThe median gain is {statistics.median(means):.1f} dB, and the least {min(means):.1f}. "
        f"{sum(mean >= 1 for mean in means)} of {len(means)} gain 1 dB or more. The time is "
        f"{statistics.median(ratios):.1f}× at the median and {max(ratios):.1f}× at worst."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", choices=("models", "rivals", "images"))
    parser.add_argument("names", nargs="*", help="only these rows")
    parser.add_argument("--jobs", type=int, default=1, help="processes")
    arguments = parser.parse_args()
    if arguments.table == "rivals":
        from adaptive_rivals import print_rivals  # needs skglm

        print_rivals()
        return
    if arguments.table == "images":
        from adaptive_images import IMAGES  # needs scikit-image
    builds = IMAGES if arguments.table == "images" else MODELS
    if unknown := set(arguments.names) - set(builds):
        parser.error(f"no row is called {', '.join(unknown)}; choose from {', '.join(builds)}")
    chosen = {name: builds[name] for name in arguments.names or builds}
    print_gains(chosen, arguments.jobs, tol=1e-3 if arguments.table == "images" else None)


if __name__ == "__main__":
    main()
