"""How much error Problem.tune leaves above that of the best weight, and what it costs.

    python examples/benchmarks/tuning.py [names] [--seeds 10]

The models are those of gains.py. The best weight is that of a fine grid, judged by the truth. The
cost is in cold solves with the default options, at the weight that was chosen.
"""

from __future__ import annotations

import argparse
import sys
import time
from collections.abc import Callable
from pathlib import Path

import cvxpy as cp
import numpy as np

import nrcmodel as nrc

sys.path.append(str(Path(__file__).parents[1]))
from gains import error, pose
from gains_models import MODELS, Model

GRID = 2 ** np.arange(4, -3.1, -0.25)  # times the model's typical weight


def image(seed: int) -> Model:
    """Discs of flat greys."""
    rng, n, sigma = np.random.default_rng(seed), 48, 0.1
    truth, (i, j) = np.full((n, n), rng.random()), np.indices((n, n))
    for _ in range(4):
        row, column, radius = *rng.uniform(0, n, 2), rng.uniform(n / 8, n / 3)
        truth[np.hypot(i - row, j - column) < radius] = rng.random()
    X = cp.Variable((n, n))
    data = 0.5 * cp.sum_squares(X - truth - sigma * rng.standard_normal((n, n)))
    return Model(data, cp.tv(X), X, truth, sigma, 0.06)


NAMES = ("sparse_regression", "blocks", "trend_filtering", "matrix_completion")
TUNED: dict[str, Callable[[int], Model]] = {name: MODELS[name] for name in NAMES} | {"image": image}


def least_error(model: Model) -> float:
    problem, lam = pose(model, enhanced=True)
    errors = []
    for lam.value in model.weight * GRID:
        problem.solve(tol=1e-3)
        errors.append(error(model))
    return min(errors)


def tune(build: Callable[[], Model], method: str) -> tuple[float, float]:
    """The error at the weight chosen, and the cost in cold solves."""
    model, cold = build(), build()
    began = time.perf_counter()
    problem, lam = pose(model, enhanced=True)
    best = problem.tune(lam, sigma=model.sigma if method == "sure" else None).best
    tuned = time.perf_counter()
    nrc.Problem(cp.Minimize(cold.data + best * nrc.enhance(cold.regulariser))).solve()
    return error(model), (tuned - began) / (time.perf_counter() - tuned)


def row(name: str, seeds: int) -> str:
    least = np.array([least_error(TUNED[name](seed)) for seed in range(seeds)])
    cells = [name.replace("_", " ")]
    for method in ("sure", "cv"):
        found = [tune(lambda seed=seed: TUNED[name](seed), method) for seed in range(seeds)]
        errors, costs = np.transpose(found)
        losses = 20 * np.log10(errors / least)
        cells += [f"{losses.mean():.2f}", f"{losses.max():.2f}", f"{np.median(costs):.0f}"]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"any of: {', '.join(TUNED)}")
    parser.add_argument("--seeds", type=int, default=10, help="use the seeds below this number")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(TUNED):
        parser.error(f"no model is called {', '.join(unknown)}")
    print("| model | SURE: mean (dB) | worst | cost | CV: mean (dB) | worst | cost |")
    print("|---" * 7 + "|")
    for name in arguments.names or TUNED:
        print(row(name, arguments.seeds), flush=True)


if __name__ == "__main__":
    main()
