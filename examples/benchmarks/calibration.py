"""Fit the constants by which the plan estimates work: python examples/benchmarks/calibration.py.

Each estimate is a sum of counts times constants. The constants are fitted to the measured times by
nonnegative least squares on relative errors. Each table ends with the estimate that the package
makes now, over the measured time.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.optimize import nnls

import nrcmodel as nrc
from nrcmodel.linalg.symmetric import fill
from nrcmodel.linalg.symmetric.banded import BandedFactoriser
from nrcmodel.linalg.symmetric.dense import DenseFactoriser
from nrcmodel.linalg.symmetric.pattern import Pattern
from nrcmodel.linalg.symmetric.sparse import SparseFactoriser
from nrcmodel.solvers.ipm.method import USUAL_ITERATIONS, seconds_beside_factors

SOLVES = 3  # with each factor, in an iteration of the interior-point method


class Sample(NamedTuple):
    name: str
    counts: dict[str, float]
    estimate: float
    seconds: float


def timed(run: Callable[[], object], repeats: int = 3) -> float:
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        run()
        times.append(time.perf_counter() - began)
    return min(times)


def factor_and_solve(factor: Callable, data: np.ndarray, size: int) -> None:
    solve = factor(data.copy())
    for _ in range(SOLVES):
        solve(np.ones(size))


def band(size: int, width: int) -> sp.sparray:
    offsets = range(-width, width + 1)
    return sp.diags_array([1.0] * len(offsets), offsets=offsets, shape=(size, size))


def definite(links: sp.sparray) -> tuple[Pattern, np.ndarray]:
    upper = sp.triu(links + sp.diags_array(links.sum(axis=1)))
    pattern, numbers = Pattern.of(upper.row, upper.col, upper.shape[0])
    return pattern, np.bincount(numbers, upper.data)


def dense_samples() -> Iterator[Sample]:
    for order in (200, 400, 800, 1600, 2400):
        signs = np.repeat([1.0, -1.0], order // 2)
        matrix = np.ones((order, order)) + np.diag(order * signs)
        seconds = timed(partial(factor_and_solve, DenseFactoriser(signs).factor, matrix, order))
        counts = {"flop": order**3 / 3, "entry": order**2}
        yield Sample(f"order {order}", counts, fill.dense_seconds(order), seconds)


def banded_samples() -> Iterator[Sample]:
    for order, width in ((2000, 3), (50_000, 6), (20_000, 15), (5000, 30), (20_000, 40)):
        pattern, data = definite(band(order, width))
        factor = BandedFactoriser(pattern, np.arange(order)).factor
        seconds = timed(partial(factor_and_solve, factor, data, order))
        counts = {"flop": 4 * order * width**2, "row": order}
        yield Sample(f"{order} × {width}", counts, fill.banded_seconds(order, width), seconds)


def sparse_samples() -> Iterator[Sample]:
    """Grids whose points each have two unknowns, as an enhanced model's have."""
    grids = [((20_000,), 1), ((500, 8), 1), ((30, 30), 1), ((64, 64), 1), ((150, 150), 1)]
    for shape, reach in [*grids, ((64, 64), 2), ((48, 48), 4), ((14, 14, 14), 1)]:
        links = reduce(sp.kron, [*(band(side, reach) for side in shape), band(2, 1)])
        pattern, data = definite(sp.csr_array(links))
        run = partial(factor_and_solve, SparseFactoriser(pattern).factor, data, pattern.size)
        first, later = timed(run, 1), timed(run)
        flops = fill.estimated_fill(pattern.graph).flops
        counts = {"flop": flops, "entry": len(pattern)}
        estimate = fill.sparse_seconds(len(pattern), flops)
        yield Sample(f"{shape}, reach {reach}", counts, estimate, later + first / USUAL_ITERATIONS)


def iteration_samples() -> Iterator[Sample]:
    """The rest of an iteration, on an isotonic fit whose factors cost next to nothing."""
    for size in (300, 3000, 30_000):
        x, noise = cp.Variable(size), np.random.default_rng(0).standard_normal(size)
        cost = cp.sum_squares(x - noise - 9 * np.arange(size) // size) + nrc.enhance(cp.tv(x))
        problem = nrc.Problem(cp.Minimize(cost), [cp.diff(x) >= 0])
        seconds, rows = timed(problem.solve) / USUAL_ITERATIONS, 3 * size
        counts = {"iteration": 1.0, "row": rows}
        yield Sample(f"{rows} rows", counts, seconds_beside_factors(rows), seconds)


def report(title: str, samples: list[Sample]) -> None:
    relative = np.array([[n / s.seconds for n in s.counts.values()] for s in samples])
    units = relative.max(axis=0)
    constants = nnls(relative / units, np.ones(len(samples)))[0] / units
    pairs = zip(samples[0].counts, constants, strict=True)
    print(f"\n{title}: " + ", ".join(f"{value:.1e} s for each {name}" for name, value in pairs))
    print("| case | measured | fitted over measured | present over measured |\n|---|---|---|---|")
    for sample, fitted in zip(samples, relative @ constants, strict=True):
        present = sample.estimate / sample.seconds
        print(f"| {sample.name} | {1e3 * sample.seconds:.3g} ms | {fitted:.2f} | {present:.2f} |")


def main() -> None:
    report("Dense", list(dense_samples()))
    report("Banded", list(banded_samples()))
    report("Sparse", list(sparse_samples()))
    report("The rest of an interior-point iteration", list(iteration_samples()))


if __name__ == "__main__":
    main()
