"""What tune makes of adaptive models, without sigma: python examples/benchmarks/adaptive_tuning.py.

"Behind" is the error above that at the best weight, and "gain" is over the convex model at its own
best weight, in dB. The cost is in Clarabel's solves of the convex model; with --mri, it is in
solves of the model that is tuned.
"""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial

import cvxpy as cp
import numpy as np
from adaptive import MODELS, SEEDS, Build, Wrap, adaptive, best_quality, quality, unchanged
from user_models import Model

import nrcmodel as nrc

WITHOUT_ROWS = ("graphical_lasso",)


def timed(call: Callable[[], object]) -> float:
    began = time.process_time()
    call()
    return time.process_time() - began


def tuned(model: Model, wrap: Wrap, **options: float) -> float:
    """The weight. The variables are left at its solution."""
    weight = cp.Parameter(nonneg=True)
    cost = model.loss + weight * wrap(model.regulariser)
    return nrc.Problem(cp.Minimize(cost), model.constraints).tune(weight, **options).best


def measure(build: Build, seed: int) -> tuple[float, float, float]:
    warnings.filterwarnings("ignore", "(?s).*(no curvature|no effect|too many subexpressions)")
    model, peer, *others = (build(np.random.default_rng(seed)) for _ in range(4))
    convex = cp.Problem(cp.Minimize(peer.loss + peer.weight * peer.regulariser), peer.constraints)
    cost = timed(partial(tuned, model, adaptive)) / timed(partial(convex.solve, cp.CLARABEL))
    best, best_convex = map(best_quality, others, (adaptive, unchanged))
    return best - quality(model), quality(model) - best_convex, cost


def print_models(names: list[str], jobs: int) -> None:
    print("| model | behind | at worst | gain | cost |\n|---|---|---|---|---|", flush=True)
    rows = []
    with ProcessPoolExecutor(jobs) as pool:
        for name in names:
            behind, gain, cost = np.transpose(list(pool.map(partial(measure, MODELS[name]), SEEDS)))
            rows.append((behind.mean(), behind.max(), gain.mean(), np.median(cost)))
            cells = "{:.1f} | {:.1f} | {:.1f} | {:.0f}".format(*rows[-1])
            print(f"| {name.replace('_', ' ')} | {cells} |", flush=True)
    print("| **median** | {:.1f} | {:.1f} | {:.1f} | {:.0f} |".format(*np.median(rows, axis=0)))


def print_mri() -> None:
    import adaptive_images  # needs scikit-image

    adaptive_images.SIDE = 256
    print("| regulariser | behind | cost |\n|---|---|---|", flush=True)
    for label, wrap in (("convex", unchanged), ("enhance", nrc.enhance), ("adaptive", adaptive)):
        build = adaptive_images.IMAGES["phantom_mri"]
        model, cold, other = (build(np.random.default_rng(0)) for _ in range(3))
        began = time.process_time()
        weight = tuned(model, wrap, tol=1e-3)
        seconds = time.process_time() - began
        problem = nrc.Problem(cp.Minimize(cold.loss + weight * wrap(cold.regulariser)))
        cost = seconds / timed(partial(problem.solve, tol=1e-3))
        behind = best_quality(replace(other, weight=weight), wrap, tol=1e-3) - quality(model)
        print(f"| {label} | {behind:.1f} | {cost:.1f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help="only these rows")
    parser.add_argument("--mri", action="store_true", help="a 256×256 image in place of the models")
    parser.add_argument("--jobs", type=int, default=1, help="processes")
    arguments = parser.parse_args()
    rng = np.random.default_rng(0)
    names = [n for n, build in MODELS.items() if build(rng).weight and n not in WITHOUT_ROWS]
    if unknown := set(arguments.names) - set(names):
        parser.error(f"no row is called {', '.join(unknown)}; choose from {', '.join(names)}")
    if arguments.mri:
        print_mri()
    else:
        print_models(arguments.names or names, arguments.jobs)


if __name__ == "__main__":
    main()
