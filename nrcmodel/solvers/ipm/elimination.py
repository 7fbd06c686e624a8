"""Which unknowns the Newton system has, and its matrix as a sum of congruences.

A row's multiplier is eliminated, unless the row is *kept*: then the multiplier stays an unknown.
A term ±aaᵀ with a long a would fill the matrix, so it is *expanded* into a further unknown:
[K a; aᵀ ∓1] has the Schur complement K ± aaᵀ. The unknowns are y, the kept multipliers, one for
each expanded second-order cone, and one for each expanded row of a smooth term.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from nrcmodel.linalg.arrays import Array
from nrcmodel.linalg.blocks import widen
from nrcmodel.linalg.congruences import Congruence, CongruenceSum, beside
from nrcmodel.linalg.maps import identity, selection
from nrcmodel.solvers.ipm.rows import ConeRows
from nrcmodel.solvers.ipm.saddle import Saddle

_LARGE_CONE = 24  # rows, beyond which a further unknown costs less than all their pairs
_LISTED = 3e7  # products in the map from the weights to the entries of the system
_SUMMED = 1e8  # products in a fixed term, which are summed once


class Elimination:
    def __init__(
        self, saddle: Saddle, rows: ConeRows, is_kept: Array, are_expanded: Sequence[Array]
    ) -> None:
        """``is_kept`` masks the cones' rows, and ``are_expanded`` those of each smooth term."""
        self.kept = np.flatnonzero(is_kept)
        self.eliminated = np.flatnonzero(~is_kept)
        self._saddle = saddle
        self._rows = rows
        self._are_expanded = are_expanded

        sizes, has_kept = np.bincount(rows.labels), np.bincount(rows.labels, is_kept[rows.grouped])
        self.is_expanded_cone = (sizes > _LARGE_CONE) | (has_kept > 0)
        self._in_expanded_cone = self.is_expanded_cone[rows.labels]  # for each grouped row
        # The rows of the expanded cones, and the unknown that stands for the cone of each.
        self.expanded_rows = rows.grouped[self._in_expanded_cone]
        unknowns = saddle.size + len(self.kept) + np.cumsum(self.is_expanded_cone) - 1
        self.cone_unknowns = unknowns[rows.labels[self._in_expanded_cone]]
        # The sign of a cone's rank-one term: a norm's takes curvature away, and any other adds it.
        term_signs = np.zeros(len(sizes))
        is_norm = rows.grouped < rows.spans["norm"].stop
        term_signs[rows.labels] = rows.signs[rows.grouped] * np.where(is_norm, -1, 1)
        counts = list(map(np.count_nonzero, are_expanded))
        self._corner = -np.append(
            term_signs[self.is_expanded_cone], np.repeat(saddle.term_signs, counts)
        )
        self.signs = np.concatenate([saddle.side, -rows.signs[self.kept], self._corner])
        self.order = len(self.signs)
        self.is_expansion = np.arange(self.order) >= self.order - len(self._corner)

    @cached_property
    def sum(self) -> CongruenceSum | None:
        """None if it has too many products."""
        rows, small = self._rows, ~self._in_expanded_cone
        if np.sum(np.bincount(rows.labels[small]) ** 2.0) > _LISTED:
            return None
        matrix = widen(rows.argument.matrix, self.order)
        varying = [Congruence(identity(self.order)), Congruence(matrix.rows(self.eliminated))]
        fixed = []
        first = self._saddle.size
        if len(self.kept):
            part = beside(matrix.rows(self.kept), first + np.arange(len(self.kept)))
            fixed.append((part, np.tile(rows.signs[self.kept], 2)))
        first += len(self.kept)

        if small.any():
            varying.append(Congruence(matrix.rows(rows.grouped), self._pairs))
        if not small.all():
            varying.append(beside(matrix.rows(self.expanded_rows), self.cone_unknowns))
        first += int(self.is_expanded_cone.sum())

        for number, term in enumerate(self._saddle.terms):
            parts = self._term_parts(number, first)
            first += int(self._are_expanded[number].sum())
            if not term.quadratic:
                varying += parts
            elif parts[0].listed > _SUMMED:
                return None
            else:
                entries = self._term_entries(number, term.weights)
                fixed += [parts[0].condensed(entries[0]), *zip(parts[1:], entries[1:], strict=True)]
        if sum(part.listed for part in (*varying, *(part for part, _ in fixed))) > _LISTED:
            return None
        return CongruenceSum(varying, fixed, self.order)

    @property
    def is_curved(self) -> Array:
        """A mask of the entries of y to which a smooth term gives a diagonal entry."""
        pairs = zip(self._saddle.terms, self._are_expanded, strict=True)
        diagonals = (term.matrix.column_squares(1.0 - is_expanded) for term, is_expanded in pairs)
        return sum(diagonals, np.zeros(self._saddle.size)) > 0

    def entries(
        self, on_y: Array, diagonal: Array, axis: Array, factors: Array, curvatures: Sequence[Array]
    ) -> Array:
        """Those that ``sum`` takes, in the order of its varying parts.

        ``on_y`` adds to the diagonal, and ``diagonal`` is G's. The cones' rank-one terms have an
        ``axis`` on the grouped rows and one of the ``factors`` each. ``curvatures`` are the terms'.
        """
        rows, kept, eliminated = self._rows, self.kept, self.eliminated
        entries = [on_y, -rows.signs[kept] * diagonal[kept], self._corner]
        entries.append(rows.signs[eliminated] / diagonal[eliminated])
        if not self._in_expanded_cone.all():
            first, second = self._pairs
            scaled = rows.signs[rows.grouped] * factors[rows.labels] * axis
            entries.append(scaled[first] * axis[second])
        if len(self.expanded_rows):
            entries += [self.expanded_axes(axis, factors)] * 2
        for number, term in enumerate(self._saddle.terms):
            if not term.quadratic:
                entries += self._term_entries(number, curvatures[number])
        return np.concatenate(entries)

    def expanded_axes(self, axis: Array, factors: Array) -> Array:
        """The vectors a of the expanded cones' terms ±aaᵀ, on their rows."""
        expanded = self._in_expanded_cone
        return np.sqrt(np.abs(factors))[self._rows.labels[expanded]] * axis[expanded]

    @cached_property
    def _pairs(self) -> tuple[Array, Array]:
        """Every two of the grouped rows that share a cone which is not expanded."""
        small = np.flatnonzero(~self._in_expanded_cone)
        members = selection(self._rows.labels[small], len(self.is_expanded_cone))
        first, second, _ = members.T.gram().triplets()
        return small[first], small[second]

    def _term_parts(self, number: int, first_unknown: int) -> list[Congruence]:
        matrix = widen(self._saddle.terms[number].matrix, self.order)
        expanded = np.flatnonzero(self._are_expanded[number])
        if not len(expanded):
            return [Congruence(matrix)]
        rest = matrix.rows(np.flatnonzero(~self._are_expanded[number]))
        unknowns = first_unknown + np.arange(len(expanded))
        return [Congruence(rest), beside(matrix.rows(expanded), unknowns)]

    def _term_entries(self, number: int, curvatures: Array) -> list[Array]:
        sign, is_expanded = self._saddle.term_signs[number], self._are_expanded[number]
        if not is_expanded.any():
            return [sign * curvatures]
        return [sign * curvatures[~is_expanded], np.tile(np.sqrt(curvatures[is_expanded]), 2)]
