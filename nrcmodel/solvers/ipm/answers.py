"""From an iterate of the interior-point method to each program's solution and multipliers."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nrcmodel.linalg.arrays import Array
from nrcmodel.model import smooth
from nrcmodel.model.multipliers import Multipliers
from nrcmodel.model.program import Program
from nrcmodel.solvers.ipm.rows import ConeRows, RowSource
from nrcmodel.solvers.ipm.saddle import Saddle
from nrcmodel.solvers.outcomes import Solution, Solved, known

_INTERIOR = 1e-3  # a norm's argument is zero if its multiplier is this far inside its ball


@dataclass(frozen=True, eq=False)
class Iterate:
    y: Array
    multiplier: Array  # of the cones' rows
    error: float
    allowed: float  # the error that the tolerances allow
    relative_error: float
    is_useful: bool  # near enough to the solution to be worth returning
    gradient_norm: float
    size: float
    gap: float  # the sum of the products of slack and dual
    excess: float  # an estimate of the cost over its minimum


def answers(
    saddle: Saddle, rows: ConeRows, metric: Array, iterate: Iterate, truncated: bool
) -> list[Solved]:
    """x comes first, and each z-step's program follows it as it is returned."""
    y, found = iterate.y.copy(), []
    for number, lifted_span in enumerate(saddle.spans):
        program = saddle.program_at(number, y)
        lifted, box = _multipliers(
            saddle.programs[number], rows.of_program(number, iterate.multiplier)
        )
        multipliers = saddle.lifts[number].multipliers(y[lifted_span], lifted)
        span = slice(lifted_span.start, lifted_span.start + program.size)
        # The barrier of a lone bound pushes an unknown that costs nothing ever further away.
        has_one_bound = np.isfinite(program.lower) != np.isfinite(program.upper)
        if number == 0 and has_one_bound.any():
            y[span][has_one_bound & program.unused()] = 0
        x = np.clip(y[span], program.lower, program.upper)
        snapped = _snapped(program, x, multipliers, box[: program.size], metric[span])
        is_near = smooth.weighted_norm([metric[span]], [snapped - x]) <= 2 * iterate.error
        y[span] = (
            snapped if is_near and smooth.in_domain(program.smooth, program.images(snapped)) else x
        )
        solution = Solution(
            y[span],
            program.images(y[span]),
            iterate.error,
            iterate.gradient_norm,
            iterate.size,
            gap=iterate.excess,
            truncated=truncated,
            multipliers=known(multipliers),
        )
        found.append(Solved(program, solution))
    return found


def _multipliers(
    program: Program, parts: list[tuple[RowSource, Array]]
) -> tuple[Multipliers, Array]:
    """Those of the program's terms, and that of its box, which is positive at an upper bound."""
    totals = {
        "norm": np.zeros(len(program.norm.groups.labels) if program.norm else 0),
        "rows": np.zeros(len(program.rows)),
        "box": np.zeros(program.size),
    }
    for source, values in parts:
        if source.term != "ball":
            totals[source.term][source.index] += source.direction * values
    balls = tuple(values for source, values in parts if source.term == "ball")
    return Multipliers(norm=totals["norm"], rows=totals["rows"], balls=balls), totals["box"]


def _snapped(
    program: Program, x: Array, multipliers: Multipliers, box: Array, metric: Array
) -> Array:
    """x, exactly on the bounds that hold it and at the kinks whose multiplier is interior."""
    bounds = np.where(box > 0, program.upper, program.lower)
    snapped = np.where(metric * np.abs(bounds - x) < np.abs(box), bounds, x)
    if program.norm is not None and multipliers.norm is not None:
        argument, groups = program.norm.argument, program.norm.groups
        is_interior = groups.norms(multipliers.norm) < program.norm.weights * (1 - _INTERIOR)
        rows = np.flatnonzero(is_interior[groups.labels] & (argument.matrix.row_counts() == 1))
        picks = argument.matrix.rows(rows).sparse()
        snapped[picks.indices] = 0.0 - argument.offset[rows] / picks.data
    return np.clip(snapped, program.lower, program.upper)
