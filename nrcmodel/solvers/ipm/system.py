"""The Newton system  H·Δy + Mᵀ(signs·Δp) = right,  G·Δp = M·Δy + shift.

G⁻¹ is diagonal, plus a term factor·axis·axisᵀ on the rows of each second-order cone.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nrcmodel.linalg.arrays import Array, positive_or_one
from nrcmodel.linalg.symmetric.bordered import BorderedFactoriser
from nrcmodel.linalg.symmetric.pattern import Factoriser, Solve
from nrcmodel.solvers.ipm.barriers import Barrier
from nrcmodel.solvers.ipm.elimination import Elimination
from nrcmodel.solvers.ipm.rows import ConeRows
from nrcmodel.solvers.ipm.saddle import Saddle
from nrcmodel.solvers.ipm.second_order import RankOne, SecondOrder
from nrcmodel.solvers.ipm.structure import Structure

# Static regularisation, in units of the curvature. It keeps a flat direction or a repeated equality
# from being singular. It changes the Newton steps a little, and the solution not at all.
_REGULARISATION = 1e-13
_WITHOUT_PIVOTING = 1e-8  # for an equality, and an unknown without curvature: they may be pivots
_ELIMINATED = 1e-12  # for an eliminated row, whose weight 1/G would otherwise drown the curvature


@dataclass(frozen=True, eq=False)
class Factorisation:
    rows: ConeRows
    elimination: Elimination
    inverse_diagonal: Array  # of G on the eliminated rows, and zero elsewhere
    cones: list[tuple[RankOne, slice]]  # with no factor for those that are expanded
    expanded_axes: Array
    solve_inner: Solve

    def solve(self, right: Array, shift: Array) -> tuple[Array, Array, Array]:
        """Δy, M·Δy and Δp."""
        matrix, signs, kept = self.rows.argument.matrix, self.rows.signs, self.elimination.kept
        expanded, unknowns = self.elimination.expanded_rows, self.elimination.cone_unknowns
        of_y, of_kept = slice(len(right)), slice(len(right), len(right) + len(kept))
        side = np.zeros(self.elimination.order)
        side[of_y] = right - matrix.adjoint(signs * self._eliminated(shift))
        side[of_kept] = -signs[kept] * shift[kept]
        np.subtract.at(side, unknowns, self.expanded_axes * shift[expanded])
        found = self.solve_inner(side)

        image_move = matrix @ found[of_y]
        change = self._eliminated(image_move + shift)
        change[kept] += found[of_kept]
        change[expanded] += signs[expanded] * self.expanded_axes * found[unknowns]
        return found[of_y], image_move, change

    def _eliminated(self, values: Array) -> Array:
        """G⁻¹·values, without the parts that have unknowns of their own."""
        product = self.inverse_diagonal * values
        for cone, span in self.cones:
            along = cone.groups.sums(cone.axis * values[span])
            product[span] += cone.groups.times(cone.axis, cone.factors * along)
        return product


class NewtonSystem:
    def __init__(self, saddle: Saddle, rows: ConeRows, structure: Structure, metric: Array) -> None:
        self.seconds = structure.seconds
        # The squared length of each row, measured against the metric.
        self.row_scales = positive_or_one(rows.argument.matrix.row_squares(1 / metric))
        self._rows = rows
        self._structure = structure
        of_pivots = _REGULARISATION if structure.pivots else _WITHOUT_PIVOTING
        of_y = np.where(structure.elimination.is_curved, _REGULARISATION, of_pivots)
        self._on_y = of_y * saddle.side * metric
        is_eliminated_link = rows.is_linear & (rows.argument.matrix.row_counts() > 1)
        is_eliminated_link[structure.elimination.kept] = False
        shares = of_pivots * rows.is_equality + _ELIMINATED * is_eliminated_link
        self._least_diagonal = np.where(rows.is_linear, shares * self.row_scales, -np.inf)

    def distortion(self, move: Array, change: Array) -> float:
        """The cost that the regularisation of a sparse factor adds to this Δy and Δp."""
        if self._structure.form != "sparse":
            return 0.0
        return float(np.abs(self._on_y) @ move**2 + np.maximum(self._least_diagonal, 0) @ change**2)

    def factor(
        self, curvatures: Sequence[Array], diagonal: Array, barriers: list[tuple[Barrier, slice]]
    ) -> Factorisation | None:
        """For the smooth terms' curvatures and G's diagonal; None if the system is singular."""
        elimination = self._structure.elimination
        diagonal = np.maximum(diagonal, self._least_diagonal)
        cones = [(b.rank_one(), span) for b, span in barriers if isinstance(b, SecondOrder)]
        axis = np.concatenate([np.zeros(0), *(cone.axis for cone, _ in cones)])
        factors = np.concatenate([np.zeros(0), *(cone.factors for cone, _ in cones)])
        entries = elimination.entries(self._on_y, diagonal, axis, factors, curvatures)
        try:
            solve = self._factor(entries)
        except np.linalg.LinAlgError:
            return None
        inverse = 1 / diagonal
        inverse[elimination.kept] = 0
        axes, cones = elimination.expanded_axes(axis, factors), self._without_expanded(cones)
        return Factorisation(self._rows, elimination, inverse, cones, axes, solve)

    def _without_expanded(self, cones: list[tuple[RankOne, slice]]) -> list[tuple[RankOne, slice]]:
        ends = np.cumsum([cone.groups.count for cone, _ in cones], dtype=int)
        masks = np.split(~self._structure.elimination.is_expanded_cone, ends)
        return [
            (cone._replace(factors=cone.factors * is_small), span)
            for (cone, span), is_small in zip(cones, masks, strict=False)
            if is_small.any()
        ]

    def _factor(self, entries: Array) -> Solve:
        total, in_border = self._structure.sum, self._structure.in_border
        if not isinstance(self._factoriser, BorderedFactoriser):
            return self._factoriser.factor(total.data(entries))
        block = self._fixed_block.copy()
        total.add_varying(block, entries, in_border)
        return self._factoriser.factor(total.data(entries), block)

    @cached_property
    def _factoriser(self) -> Factoriser:
        structure, pattern = self._structure, self._structure.sum.pattern
        if not structure.in_border.any():
            return structure.for_core(pattern)
        signs = structure.elimination.signs
        return BorderedFactoriser(pattern, structure.in_border, signs, structure.for_core)

    @cached_property
    def _fixed_block(self) -> Array:
        return self._structure.sum.fixed_block(self._structure.in_border)
