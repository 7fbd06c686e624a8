"""The time of each enhanced model, over that of one solve of the convex model on Clarabel.

    python examples/benchmarks/zoo.py [names] [--small] [--weights 1] [--errors]

Both times include making the problem and compiling it, and neither includes writing the
expressions, which are fresh for every solve.
"""

from __future__ import annotations

import argparse
import statistics
import time
import warnings
from collections import Counter
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from zoo_models import SIGNALS, Build, Model
from zoo_statistics import STATISTICS

import nrcmodel as nrc

ZOO = SIGNALS | STATISTICS
TURNS, QUICK = 5, 0.3  # the sides take up to this many turns, until this many seconds have gone


@dataclass(frozen=True)
class Solve:
    seconds: float
    status: str
    engines: tuple[str, ...] = ()
    fit: np.ndarray | None = None


@dataclass(frozen=True)
class Row:
    name: str
    size: int
    level: int  # which of the three weights
    weight: float
    convex: Solve
    ours: Solve

    @property
    def ratio(self) -> float:
        return self.ours.seconds / self.convex.seconds

    def cells(self) -> list[str]:
        engines = Counter(self.ours.engines)  # one for each penalty makes a long list
        remark = "" if self.convex.status == "optimal" else f" ({self.convex.status})"
        return [
            self.name,
            str(self.size),
            f"{self.weight:.3g}",
            f"{self.convex.seconds:.3g} s{remark}",
            f"{self.ours.seconds:.3g} s",
            f"{self.ratio:.2f}",
            self.ours.status,
            ", ".join(name if n == 1 else f"{name} ×{n}" for name, n in engines.items()),
        ]


def unchanged(regulariser: cp.Expression) -> cp.Expression:
    return regulariser


def objective(model: Model, weight: float) -> cp.Minimize:
    return cp.Minimize(model.data + weight * model.regulariser)


def solve_convex(build: Build, size: int, weight: float) -> Solve:
    model = build(size, unchanged)
    began = time.perf_counter()
    problem = cp.Problem(objective(model, weight), model.constraints)
    try:
        problem.solve(solver=cp.CLARABEL)
    except cp.SolverError:
        return Solve(time.perf_counter() - began, "solver_error")
    return Solve(time.perf_counter() - began, problem.status)


def solve_enhanced(build: Build, size: int, weight: float, **options: Any) -> Solve:
    model = build(size, nrc.enhance)
    began = time.perf_counter()
    try:
        problem = nrc.Problem(objective(model, weight), model.constraints)
        problem.solve(**options)
    except nrc.NRCError as failure:  # one refusal should not cost the rest of the table
        return Solve(time.perf_counter() - began, type(failure).__name__)
    seconds = time.perf_counter() - began
    return Solve(seconds, problem.status, problem.result.engines, model.fit.value)


def measure(name: str, build: Build, size: int, level: int, time_limit: float) -> Row:
    """The best time of each side. They take turns, so that a change in the machine hits both."""
    weight = build(size, unchanged).weights[level]
    convex, ours, began = [], [], time.perf_counter()
    while not ours or (len(ours) < TURNS and time.perf_counter() - began < QUICK):
        convex.append(solve_convex(build, size, weight))
        ours.append(solve_enhanced(build, size, weight, time_limit=time_limit))
    best = (min(solves, key=lambda solve: solve.seconds) for solves in (convex, ours))
    return Row(name, size, level, weight, *best)


def distance(row: Row, time_limit: float) -> str:
    """The relative distance of the fit from that of a much tighter solve."""
    reference = solve_enhanced(
        ZOO[row.name][0], row.size, row.weight, tol=1e-9, time_limit=time_limit
    )
    if row.ours.fit is None or reference.fit is None:
        return "no reference" if reference.fit is None else "no fit"
    error = np.linalg.norm(row.ours.fit - reference.fit) / np.linalg.norm(reference.fit)
    remark = "" if reference.status == "optimal" else f" (reference: {reference.status})"
    return f"{error:.0e}{remark}"


def print_line(cells: list[str], heading: bool = False) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)
    if heading:
        print(f"{'|---' * len(cells)}|")


def summarise(rows: list[Row]) -> None:
    worst = max(rows, key=lambda row: row.ratio)
    print(
        f"\nMedian ratio {statistics.median(row.ratio for row in rows):.2f}; worst "
        f"{worst.ratio:.2f} ({worst.name}, size {worst.size}, weight {worst.weight:.3g}). "
        f"Not optimal: {sum(row.ours.status != 'optimal' for row in rows)} of {len(rows)}."
    )
    # Our growth over Clarabel's is the ratio at the large size over the ratio at the small one.
    small = {(row.name, row.level): row for row in rows if row.size == ZOO[row.name][1]}
    growths: dict[str, list[float]] = {}
    for row in rows:
        if row.size == ZOO[row.name][2]:
            growths.setdefault(row.name, []).append(row.ratio / small[row.name, row.level].ratio)
    if growths:
        print()
        print_line(["model", "our growth over Clarabel's", "at each weight"], heading=True)
    for name, each in growths.items():
        mean = statistics.geometric_mean(each)
        print_line([name, f"{mean:.2f}", ", ".join(f"{growth:.2f}" for growth in each)])


def available(name: str) -> bool:
    build, size, _ = ZOO[name]
    try:
        build(size, unchanged)
    except ModuleNotFoundError as missing:
        print(f"Skipping {name}: {missing.name} is not installed.\n")
        return False
    return True


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"any of: {', '.join(ZOO)}")
    parser.add_argument("--small", action="store_true", help="only the smaller size")
    parser.add_argument("--weights", type=int, choices=(1, 3), default=3, help="1: the middle one")
    parser.add_argument("--errors", action="store_true", help="compare with a solve at tol=1e-9")
    parser.add_argument("--time-limit", type=float, default=20, help="seconds for each solve")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in ZOO]:
        parser.error(f"no model is called {', '.join(unknown)}; choose from {', '.join(ZOO)}")
    # The loops are there on purpose.
    warnings.filterwarnings("ignore", message=".*too many subexpressions")
    names = [name for name in arguments.names or ZOO if available(name)]
    if not names:
        return
    titles = ["model", "size", "weight", "convex", "enhanced", "ratio", "status", "engines"]
    print_line(titles + ["error"] * arguments.errors, heading=True)
    rows = []
    for name in names:
        for size in ZOO[name][1 : 2 if arguments.small else 3]:
            for level in range(3) if arguments.weights == 3 else [1]:
                rows.append(row := measure(name, ZOO[name][0], size, level, arguments.time_limit))
                error = [distance(row, arguments.time_limit)] if arguments.errors else []
                print_line(row.cells() + error)
    summarise(rows)


if __name__ == "__main__":
    main()
