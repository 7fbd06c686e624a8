"""The Newton system  H·Δy + Mᵀ(signs·Δp) = right,  G·Δp = M·Δy + shift,  and what it costs.

A row's Δp is eliminated where that is safe and cheap. It stays an unknown for an equality, and in
a band, where pivoting then keeps the digits that a long trend filter needs. A few full rows, and
the rank-one terms of a few large groups, form a border around the rest.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from nrcmodel.linalg.arrays import Array, positive_or_one
from nrcmodel.linalg.blocks import stack_rows, widen
from nrcmodel.linalg.congruences import Congruence, CongruenceSum, Form, dense_unknowns
from nrcmodel.linalg.factors import narrow_order
from nrcmodel.linalg.maps import LinearMap, identity, selection
from nrcmodel.solvers.ipm.saddle import Saddle
from nrcmodel.solvers.protocol import Unsuitable

_SMALL_ORDER, _DENSE_ORDER = 120, 5000  # always dense up to the first; never above the second
_BAND = 40  # beyond it a sparse factor beats a banded one
_BORDER = 16  # full rows, and large groups; each costs one more solve
_WIDEST_BORDER = 200  # of groups that are larger still
_LARGE = 64  # entries that make a row full in a sparse system, or a group large
_PRODUCTS = 3e7  # in the map from the weights to the entries of the system
_SUMMED = 1e8  # products in a fixed term, which are summed once
_RIDGE = 1e-13  # in units of the curvature; it keeps a flat direction from being singular
_SOFT = 1e-13, 1e-9  # and this does for repeated equalities, with pivoting and without
# Seconds for a flop in a dense factorisation, in a banded one, and in a sparse one.
_DENSE_FLOP, _BANDED_FLOP, _SPARSE_COST = 2e-11, 1e-9, 3e-9


def _dense_seconds(order: int) -> float:
    return _DENSE_FLOP * order**2 * (order + 1000)  # the second term is for passes over the matrix


def dissection_seconds(band: int) -> float:
    """Nested dissection of a grid takes about band³ flops, and a band is the most that it takes."""
    return _SPARSE_COST * float(band) ** 3


class NewtonSystem:
    def __init__(
        self,
        saddle: Saddle,
        matrix: LinearMap,
        signs: Array,
        is_equality: Array,
        groups: tuple[Array, Array],
        metric: Array,
    ) -> None:
        """``groups`` holds the rows that are in second-order cones, and their labels."""
        self._saddle, self._matrix, self._signs, size = saddle, matrix, signs, saddle.size
        self._ridge, self.spans = (
            _RIDGE * saddle.side * metric,
            positive_or_one(matrix.row_squares(1 / metric)),
        )
        self._terms = [Congruence(term.matrix) for term, _ in saddle.terms]
        if any(not own.is_full and own.products.sum() > _SUMMED for own in self._terms):
            raise Unsuitable("the Hessian is too large to factor")
        self._quadratics = [
            own.condensed(sign * term.weights)
            for (term, sign), own in zip(saddle.terms, self._terms, strict=True)
            if term.quadratic
        ]
        counts, (grouped, labels) = matrix.row_counts(), groups
        heavy = [
            part
            for part in (*self._terms, Congruence(matrix))
            if part.is_full and part.matrix.shape[0] > _BORDER
        ]
        reached = int(dense_unknowns(heavy, size).sum())
        self._form: Form = (
            "dense" if size <= _SMALL_ORDER or (heavy and reached <= _DENSE_ORDER) else "sparse"
        )
        is_plain = np.ones(len(counts), dtype=bool)
        is_plain[grouped] = False
        is_full = is_plain & (counts > _LARGE) & (size > _SMALL_ORDER)
        is_full &= np.count_nonzero(is_full) <= _BORDER
        self._full, sizes = np.flatnonzero(is_full), np.bincount(labels)
        large = np.flatnonzero(sizes > _LARGE)
        # A group costs one solve in the border, and the square of its size in the matrix.
        fits = len(large) <= max(_BORDER, min(sizes[large].min(initial=size), _WIDEST_BORDER))
        self._large = [(label, grouped[labels == label]) for label in large if fits]
        small = ~np.isin(labels, [label for label, _ in self._large])
        if np.sum(sizes[labels[small]], dtype=float) > _PRODUCTS:
            raise Unsuitable("the groups are too large to factor")
        members = selection(labels[small], len(sizes))
        pairs = members.T.gram().sparse().tocoo()
        self._pairs = (grouped[small][pairs.row], grouped[small][pairs.col])
        self._pair_labels = labels[small][pairs.row]
        if self._form == "sparse":
            self._lay_out(~is_full & (is_equality | (is_plain & (counts > 1))), is_full)
            places, band = narrow_order(self._pattern())
            if band <= _BAND:
                self._form, self.seconds = "banded", _BANDED_FLOP * len(places) * (band + 4) ** 2
                self._places: Array | None = places
                return
        self._lay_out(is_equality & ~is_full, is_full)
        self._places, order = None, size + len(self._kept)
        if self._form == "dense":
            self.seconds = _dense_seconds(reached + len(self._kept))
            return
        pattern = self._pattern()
        ordinary = np.flatnonzero(np.diff(pattern.indptr) <= 10 * order**0.5)
        band = narrow_order(pattern[ordinary][:, ordinary])[1] + order - len(ordinary)
        self.seconds = dissection_seconds(band) + _SPARSE_COST * 20 * pattern.nnz
        if self.seconds > _dense_seconds(order) and order <= _DENSE_ORDER:
            self._form, self.seconds = "dense", _dense_seconds(order)

    def _lay_out(self, is_kept: Array, is_full: Array) -> None:
        self._kept, self._condensed = np.flatnonzero(is_kept), np.flatnonzero(~is_kept & ~is_full)
        size, count = self._saddle.size, len(self._kept)
        order, matrix = size + count, self._matrix

        def part(own: LinearMap, pairs: tuple[Array, Array] | None = None) -> Congruence:
            return Congruence(widen(own, order), pairs)

        terms = list(zip(self._saddle.terms, self._terms, strict=True))
        self._parts = [Congruence(identity(order)), part(matrix.rows(self._condensed))]
        self._parts += [part(matrix, self._pairs)] if len(self._pair_labels) else []
        self._parts += [part(own.matrix) for (term, _), own in terms if not term.quadratic]
        self._fixed = [(part(own.matrix, own.pairs), J) for own, J in self._quadratics]
        if count:
            index, rows = np.arange(count), widen(matrix.rows(self._kept), order)
            both = stack_rows([rows, selection(size + index, order)], order)
            pairs = (np.append(index, count + index), np.append(count + index, index))
            self._fixed.append((Congruence(both, pairs), np.tile(self._signs[self._kept], 2)))
        if (
            self._form != "dense"
            and sum(float(p.products.sum()) for p in self._every()) > _PRODUCTS
        ):
            raise Unsuitable("the Hessian is too large to factor")

    def _every(self) -> list[Congruence]:
        return [*self._parts, *(part for part, _ in self._fixed)]

    def _pattern(self) -> sp.csr_array:
        rows, columns = map(
            np.concatenate, zip(*(part.scatter()[:2] for part in self._every()), strict=True)
        )
        order = self._saddle.size + len(self._kept)
        return sp.csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), shape=(order, order))

    @cached_property
    def _sum(self) -> CongruenceSum:
        return CongruenceSum(
            self._parts, self._fixed, self._saddle.size + len(self._kept), self._form, self._places
        )

    def factor(
        self, curvatures: Sequence[Array], compliance: Array, axis: Array, factors: Array
    ) -> None:
        """``curvatures`` are the signed ones of the terms that are not quadratic.

        G⁻¹ is 1/``compliance``, plus each group's factor times axis·axisᵀ on its rows.
        """
        signs, kept, full = self._signs, self._kept, self._full
        compliance = np.maximum(
            compliance, _SOFT[self._form == "sparse"] * self.spans * (compliance == 0)
        )
        self._stiffness, self._axis, self._factors = np.zeros(len(signs)), axis, factors
        self._stiffness[self._condensed] = 1 / compliance[self._condensed]
        entries = [
            np.append(self._ridge, -signs[kept] * compliance[kept]),
            (signs * self._stiffness)[self._condensed],
        ]
        if len(self._pair_labels):
            first, second = self._pairs
            entries.append(signs[first] * factors[self._pair_labels] * axis[first] * axis[second])
        self._solve = self._sum.factor([*entries, *curvatures])
        picks = [(np.array([row]), signs[[row]], -signs[row] * compliance[row]) for row in full]
        picks += [
            (rows, axis[rows], -signs[rows[0]] / factors[label]) for label, rows in self._large
        ]
        if picks:
            border = np.zeros((len(picks), self._saddle.size + len(kept)))
            for column, (rows, values, _) in zip(border, picks, strict=True):
                column[: self._saddle.size] = self._matrix.adjoint(
                    np.bincount(rows, values, len(signs))
                )
            responses = np.array(list(map(self._solve, border)))
            self._border = (
                border,
                responses,
                np.diag([pick[2] for pick in picks]) - border @ responses.T,
            )

    def solve(
        self, right: Array, shift: Array, coupled: Callable[[Array], Array]
    ) -> tuple[Array, Array, Array]:
        """Δy, M·Δy and Δp. ``coupled`` applies the groups' rank-one terms to the rows' values."""
        signs, kept, full, size = self._signs, self._kept, self._full, self._saddle.size
        pull = self._matrix.adjoint(signs * (self._stiffness * shift + coupled(shift)))
        found = self._solve(np.append(right - pull, -signs[kept] * shift[kept]))
        extra = np.zeros(0)
        if len(full) or self._large:
            border, responses, corner = self._border
            extra = np.linalg.solve(
                corner,
                np.append(-signs[full] * shift[full], np.zeros(len(self._large))) - border @ found,
            )
            found = found - extra @ responses
        move = self._matrix @ found[:size]
        change = self._stiffness * (move + shift) + coupled(move + shift)
        change[kept], change[full] = found[size:], extra[: len(full)]
        return found[:size], move, change
