"""The Newton system  H·Δy + Mᵀ(signs·Δp) = right,  G·Δp = M·Δy + shift.

G⁻¹ is diagonal, plus a term factor·axis·axisᵀ on the rows of each second-order cone.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nrcmodel.linalg.arrays import Array, positive_or_one
from nrcmodel.linalg.congruences import CongruenceSum, Solve
from nrcmodel.solvers.ipm.barriers import Barrier, SecondOrder
from nrcmodel.solvers.ipm.rows import ConeRows
from nrcmodel.solvers.ipm.saddle import Saddle
from nrcmodel.solvers.ipm.structure import Structure

# Static regularisation, in units of the curvature. It keeps a flat direction or a repeated equality
# from being singular. The sparse form does not pivot, so its equalities need more.
_REGULARISATION = 1e-13
_WITHOUT_PIVOTING = 1e-9


@dataclass(frozen=True, eq=False)
class _SchurComplement:
    """That of the factored matrix K in [K Bᵀ; B C]."""

    border: Array  # B
    responses: Array  # B·K⁻¹
    matrix: Array  # C − B·K⁻¹·Bᵀ


@dataclass(frozen=True, eq=False)
class Factorisation:
    rows: ConeRows
    kept: Array
    full: Array
    inverse_diagonal: Array  # of G on the eliminated rows, and zero elsewhere
    cones: list[tuple[SecondOrder, slice]]
    solve_inner: Solve
    schur: _SchurComplement | None

    def solve(self, right: Array, shift: Array) -> tuple[Array, Array, Array]:
        """Δy, M·Δy and Δp."""
        matrix, signs, size = self.rows.argument.matrix, self.rows.signs, len(right)
        reduced = right - matrix.adjoint(signs * self._eliminated(shift))
        found = self.solve_inner(np.append(reduced, -signs[self.kept] * shift[self.kept]))
        of_border = np.zeros(0)
        if self.schur is not None:
            wanted = np.zeros(len(self.schur.matrix))
            wanted[: len(self.full)] = -signs[self.full] * shift[self.full]
            of_border = np.linalg.solve(self.schur.matrix, wanted - self.schur.border @ found)
            found = found - of_border @ self.schur.responses
        image_move = matrix @ found[:size]
        change = self._eliminated(image_move + shift)
        change[self.kept] = found[size:]
        change[self.full] = of_border[: len(self.full)]
        return found[:size], image_move, change

    def _eliminated(self, values: Array) -> Array:
        """G⁻¹·values on the eliminated rows."""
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
        self._full = np.flatnonzero(structure.border.is_full)
        self._on_diagonal = _REGULARISATION * saddle.side * metric

    @cached_property
    def _sum(self) -> CongruenceSum:
        structure, parts = self._structure, self._structure.elimination
        return CongruenceSum(
            parts.varying, parts.fixed, parts.order, structure.form, structure.places
        )

    def factor(
        self, curvatures: Sequence[Array], diagonal: Array, barriers: list[tuple[Barrier, slice]]
    ) -> Factorisation | None:
        """For the signed curvatures of the curved losses and G's diagonal; None if singular."""
        signs, border = self._rows.signs, self._structure.border
        kept, eliminated = self._structure.elimination.kept, self._structure.elimination.eliminated
        least = _WITHOUT_PIVOTING if self._structure.form == "sparse" else _REGULARISATION
        diagonal = np.maximum(diagonal, least * self.row_scales * (diagonal == 0))
        inverse = np.zeros(len(signs))
        inverse[eliminated] = 1 / diagonal[eliminated]
        cones = [(cone, span) for cone, span in barriers if isinstance(cone, SecondOrder)]
        axis = np.zeros(len(signs))
        axis[self._rows.grouped] = np.concatenate([np.zeros(0), *(c.axis for c, _ in cones)])
        factors = np.concatenate([np.zeros(0), *(cone.factors for cone, _ in cones)])

        entries = [np.append(self._on_diagonal, -signs[kept] * diagonal[kept])]
        entries.append((signs * inverse)[eliminated])
        if len(border.pair_labels):
            first, second = border.pairs
            entries.append(signs[first] * factors[border.pair_labels] * axis[first] * axis[second])
        try:
            solve = self._sum.factor([*entries, *curvatures])
        except np.linalg.LinAlgError:
            return None
        schur = self._schur_complement(solve, diagonal, axis, factors)
        return Factorisation(self._rows, kept, self._full, inverse, cones, solve, schur)

    def _schur_complement(
        self, solve: Solve, diagonal: Array, axis: Array, factors: Array
    ) -> _SchurComplement | None:
        """Each row of the border is a combination of M's: one full row, or a large group's axis."""
        signs, full, groups = self._rows.signs, self._full, self._structure.border.large_groups
        combinations = [(row, signs[row]) for row in full[:, None]]
        combinations += [(rows, axis[rows]) for _, rows in groups]
        if not combinations:
            return None
        corner = np.append(
            -signs[full] * diagonal[full],
            [-signs[rows[0]] / factors[label] for label, rows in groups],
        )
        matrix = self._rows.argument.matrix
        border = np.zeros((len(combinations), self._structure.elimination.order))
        for row, (index, values) in zip(border, combinations, strict=True):
            row[: matrix.shape[1]] = matrix.adjoint(np.bincount(index, values, len(signs)))
        responses = np.array(list(map(solve, border)))
        return _SchurComplement(border, responses, np.diag(corner) - border @ responses.T)
