"""From the plain model's multipliers to the user's constraints, in CVXPY's signs and shapes."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from nrcmodel.canon.atoms import kind
from nrcmodel.canon.compat import dual_variables, save_dual_value, save_value
from nrcmodel.linalg.arrays import EPS, Array
from nrcmodel.model.multipliers import Multipliers
from nrcmodel.model.program import Program

_SAME_BOUND = 1e-11  # relative; bounds that crossed by rounding were moved by less


class DualSolution:
    """The multipliers at a solution. Each bound's goes to the first constraint that set it."""

    def __init__(self, program: Program, multipliers: Multipliers, box: Array) -> None:
        self._program, self._multipliers, self._unclaimed = program, multipliers, box.copy()

    def of_bounds(self, columns: Array, entries: Array, low: Array, high: Array) -> Array:
        """Those of rows with one entry each, which bound these columns to [low, high]."""
        duals, program = self._unclaimed[columns], self._program
        own = np.where(duals > 0, high, low)
        binding = np.where(duals > 0, program.upper[columns], program.lower[columns])
        claims = np.flatnonzero((duals != 0) & np.isclose(own, binding, _SAME_BOUND, EPS * 8))
        claims = claims[np.unique(columns[claims], return_index=True)[1]]
        found = np.zeros(len(columns))
        found[claims], self._unclaimed[columns[claims]] = duals[claims] / entries[claims], 0
        return found

    def of_rows(self, places: Array) -> Array:
        """Those of the program's rows at these places; -1 stands for a row that was dropped."""
        rows = self._multipliers.rows
        return np.zeros(len(places)) if rows is None else np.append(rows, 0.0)[places]

    def of_ball(self, number: int) -> float:
        return self._program.balls[number].dual_norm(self._multipliers.balls[number])

    def of_conic(self, constraint: cp.Constraint) -> Any:
        return self._conic.get(constraint.id)

    @cached_property
    def _conic(self) -> Mapping[int, Any]:
        in_cones = self._multipliers.conic
        return in_cones.duals_of(in_cones.dual) if in_cones and in_cones.duals_of else {}


# A constraint's dual value, as ``save_dual_value`` takes it; None if CVXPY has none.
DualRule = Callable[[DualSolution], Any]


def dual_shape(node: cp.Expression) -> tuple[int, ...]:
    """That of the node, except that CVXPY gives a scalar quadratic bound an array of one entry."""
    if node.shape:
        return node.shape
    if kind(node) in ("quad_over_lin", "quadform") and not node.is_constant():
        return (1,)
    passes_on = kind(node) in ("addexpression", "negexpression", "multiply", "divexpression")
    return max(map(dual_shape, node.args)) if passes_on else ()


def shaped(entries: Array, shape: tuple[int, ...]) -> Any:
    return entries.reshape(shape, order="F")[()]


def store_duals(constraints: Sequence[cp.Constraint], values: Sequence[Any] | None) -> None:
    """A constraint that is listed twice gets the sum. Without values, none keeps an old one."""
    totals: dict[cp.Constraint, Any] = {}
    for constraint, value in zip(constraints, values or [None] * len(constraints), strict=True):
        for variable in dual_variables(constraint):
            save_value(variable, None)
        if value is not None:
            is_new = constraint not in totals or kind(constraint) not in ("equality", "inequality")
            totals[constraint] = value if is_new else totals[constraint] + value
    for constraint, value in totals.items():
        save_dual_value(constraint, value)
