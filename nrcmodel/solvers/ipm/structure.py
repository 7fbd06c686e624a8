"""The form in which the Newton system is factored, and what that costs.

A row's multiplier is eliminated where that is safe and cheap. It stays an unknown for an equality,
and in a band, where pivoting then keeps the digits that a long trend filter needs. A few full rows,
and the rank-one terms of a few large groups, form a border around the rest.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from nrcmodel.linalg.arrays import Array, machine_memory
from nrcmodel.linalg.blocks import stack_rows, widen
from nrcmodel.linalg.congruences import Congruence, Form, dense_unknowns
from nrcmodel.linalg.factors import narrow_order
from nrcmodel.linalg.maps import identity, selection
from nrcmodel.solvers.ipm.rows import ConeRows
from nrcmodel.solvers.ipm.saddle import Saddle

_SMALL_ORDER, _DENSE_ORDER = 120, 5000  # always dense up to the first; never above the second
_BAND = 40  # beyond it a sparse factor beats a banded one
_BORDER = 16  # full rows, and large groups; each costs one more solve
_WIDEST_BORDER = 200  # of groups that are larger still
_LARGE = 64  # entries that make a row full in a sparse system, or a group large
_PRODUCTS = 3e7  # in the map from the weights to the entries of the system
_SUMMED = 1e8  # products in a fixed term, which are summed once
_FILL_BYTES = 24  # for an entry of the dense block in which a sparse factor ends, as it grows
# Seconds for a flop in a dense factorisation, in a banded one, and in a sparse one.
_DENSE_FLOP, _BANDED_FLOP, _SPARSE_COST = 2e-11, 1e-9, 3e-9


@dataclass(frozen=True, eq=False)
class Border:
    """What is kept out of the factor; and the small groups, whose rank-one terms go into it."""

    is_full: Array  # for each row
    large_groups: list[tuple[int, Array]]  # each one's label and rows
    pairs: tuple[Array, Array]  # every two rows that share a small group
    pair_labels: Array


@dataclass(frozen=True, eq=False)
class Elimination:
    """The system on y and the multipliers of the ``kept`` rows, as a sum of congruences."""

    kept: Array
    eliminated: Array
    order: int
    varying: list[Congruence]  # the diagonal, eliminated rows, small groups and curved losses
    fixed: list[tuple[Congruence, Array]]  # quadratic terms and kept rows, with their entries

    def parts(self) -> list[Congruence]:
        return [*self.varying, *(part for part, _ in self.fixed)]

    def is_too_large(self) -> bool:
        return sum(float(part.products.sum()) for part in self.parts()) > _PRODUCTS

    def pattern(self) -> sp.csr_array:
        places = [part.scatter()[:2] for part in self.parts()]
        rows, columns = map(np.concatenate, zip(*places, strict=True))
        return sp.csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), (self.order,) * 2)


@dataclass(frozen=True, eq=False)
class Structure:
    border: Border
    elimination: Elimination
    form: Form
    seconds: float  # for one factorisation
    places: Array | None = None  # of the unknowns in a band


def dissection_seconds(band: int) -> float:
    """Nested dissection of a grid takes about band³ flops, and a band is the most that it takes."""
    return _SPARSE_COST * float(band) ** 3


def _dense_seconds(order: int) -> float:
    return _DENSE_FLOP * order**2 * (order + 1000)  # the second term is for passes over the matrix


def structure_of(saddle: Saddle, rows: ConeRows) -> Structure | None:
    """Dense for a small model or full data, else banded if it can be; None if it is too large."""
    terms = [Congruence(term.matrix) for term in saddle.terms]
    if any(not part.is_full and part.products.sum() > _SUMMED for part in terms):
        return None
    counts = rows.argument.matrix.row_counts()
    is_linear = np.ones(len(rows), dtype=bool)
    is_linear[rows.grouped] = False
    border = _border(rows, is_linear & (counts > _LARGE), saddle.size)
    if border is None:
        return None
    triples = zip(terms, saddle.terms, saddle.term_signs, strict=True)
    quadratics = [part.condensed(sign * t.weights) for part, t, sign in triples if t.quadratic]

    def keeping(is_kept: Array) -> Elimination:
        return _elimination(saddle, rows, border, quadratics, is_kept)

    every = (*terms, Congruence(rows.argument.matrix))
    full = [part for part in every if part.is_full and part.matrix.shape[0] > _BORDER]
    reached = int(dense_unknowns(full, saddle.size).sum())
    if saddle.size <= _SMALL_ORDER or (full and reached <= _DENSE_ORDER):
        dense = keeping(rows.is_equality)
        return Structure(border, dense, "dense", _dense_seconds(reached + len(dense.kept)))

    augmented = keeping(rows.is_equality | (is_linear & (counts > 1)))
    if augmented.is_too_large():
        return None
    places, band = narrow_order(augmented.pattern())
    if band <= _BAND:
        seconds = _BANDED_FLOP * len(places) * (band + 4) ** 2
        return Structure(border, augmented, "banded", seconds, places)

    reduced = keeping(rows.is_equality)
    return None if reduced.is_too_large() else _sparse_or_dense(border, reduced)


def _sparse_or_dense(border: Border, elimination: Elimination) -> Structure | None:
    pattern, order = elimination.pattern(), elimination.order
    ordinary = np.flatnonzero(np.diff(pattern.indptr) <= 10 * order**0.5)  # as in AMD
    band = narrow_order(pattern[ordinary][:, ordinary])[1] + order - len(ordinary)
    seconds = dissection_seconds(band) + _SPARSE_COST * 20 * pattern.nnz
    if seconds > _dense_seconds(order) and order <= _DENSE_ORDER:
        return Structure(border, elimination, "dense", _dense_seconds(order))
    if band > _DENSE_ORDER and _FILL_BYTES * band**2 > machine_memory():
        return None
    return Structure(border, elimination, "sparse", seconds)


def _border(rows: ConeRows, is_long: Array, size: int) -> Border | None:
    is_full = is_long & (size > _SMALL_ORDER and np.count_nonzero(is_long) <= _BORDER)
    grouped, labels = rows.grouped, rows.labels
    sizes = np.bincount(labels)
    large = np.flatnonzero(sizes > _LARGE)
    # A group costs one solve in the border, and the square of its size in the matrix.
    if len(large) > max(_BORDER, min(sizes[large].min(initial=size), _WIDEST_BORDER)):
        large = large[:0]
    is_small = ~np.isin(labels, large)
    small_rows, small_labels = grouped[is_small], labels[is_small]
    if np.sum(sizes[small_labels], dtype=float) > _PRODUCTS:
        return None
    pairs = selection(small_labels, len(sizes)).T.gram().sparse().tocoo()
    return Border(
        is_full,
        large_groups=[(int(label), grouped[labels == label]) for label in large],
        pairs=(small_rows[pairs.row], small_rows[pairs.col]),
        pair_labels=small_labels[pairs.row],
    )


def _elimination(
    saddle: Saddle,
    rows: ConeRows,
    border: Border,
    quadratics: list[tuple[Congruence, Array]],
    is_kept: Array,
) -> Elimination:
    kept = np.flatnonzero(is_kept & ~border.is_full)
    eliminated = np.flatnonzero(~is_kept & ~border.is_full)
    matrix, order = rows.argument.matrix, saddle.size + len(kept)

    varying = [Congruence(identity(order)), Congruence(widen(matrix.rows(eliminated), order))]
    if len(border.pair_labels):
        varying.append(Congruence(widen(matrix, order), border.pairs))
    varying += [Congruence(widen(t.matrix, order)) for t in saddle.terms if not t.quadratic]

    fixed = [(Congruence(widen(part.matrix, order), part.pairs), J) for part, J in quadratics]
    if len(kept):
        # [M; S]ᵀ·[0 J; J 0]·[M; S] puts the kept rows M beside their multipliers, which S picks.
        first = np.arange(len(kept))
        second = len(kept) + first
        picks = selection(saddle.size + first, order)
        both = stack_rows([widen(matrix.rows(kept), order), picks], order)
        pairs = (np.append(first, second), np.append(second, first))
        fixed.append((Congruence(both, pairs), np.tile(rows.signs[kept], 2)))
    return Elimination(kept, eliminated, order, varying, fixed)
