"""Form Σ MᵀJM many times, where the sum is symmetric and only the entries of each J change."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from nrcmodel.linalg.arrays import Array
from nrcmodel.linalg.blocks import stack_rows
from nrcmodel.linalg.maps import Diagonal, LinearMap, identity, selection, wrap
from nrcmodel.linalg.symmetric.pattern import Pattern

# Rows with more entries than this, and than this share of the columns, are faster as dense ones.
_FULL_COUNT, _FULL_SHARE = 24, 0.02
_SHORT_COUNT = 4  # entries in a row whose products cost no more to list than to sum


class Summands(NamedTuple):
    """Terms factor · J[entry], each of which adds to one row and column of a sum."""

    rows: Array
    columns: Array
    entries: Array
    factors: Array


@dataclass(frozen=True, eq=False)
class Congruence:
    """MᵀJM, where the symmetric J has its entries at (first, second), or on the diagonal."""

    matrix: LinearMap
    pairs: tuple[Array, Array] | None = None

    def places(self) -> tuple[Array, Array]:
        return self.pairs or (np.arange(self.matrix.shape[0]),) * 2

    @cached_property
    def products(self) -> Array:
        """For each entry of J, the entries of the sum that it adds to."""
        counts, (first, second) = self.matrix.row_counts().astype(np.int64), self.places()
        return counts[first] * counts[second]

    @cached_property
    def is_full(self) -> Array:
        """For each entry of J, whether its products are best left to a dense multiplication."""
        matrix, (first, second) = self.matrix, self.places()
        if not matrix.is_sparse:
            return np.ones(len(first), dtype=bool)
        counts = matrix.row_counts()
        is_long = counts > _FULL_COUNT
        if is_long.any():
            reached = np.count_nonzero(matrix.rows(np.flatnonzero(is_long)).used_columns())
            is_long &= counts[is_long].mean() > _FULL_SHARE * reached
        return is_long[first] & is_long[second]

    @cached_property
    def listed(self) -> float:
        """The number of products that are not full."""
        return float(self.products[~self.is_full].sum())

    def restricted(self, entries: Array) -> Congruence:
        """The same with only these entries of J."""
        if len(entries) == len(self.products):
            return self
        if self.pairs is None:
            return Congruence(self.matrix.rows(entries))
        first, second = (side[entries] for side in self.pairs)
        rows = np.unique(first)
        pairs = np.searchsorted(rows, first), np.searchsorted(rows, second)
        return Congruence(self.matrix.rows(rows), pairs)

    def condensed(self, weights: Array) -> tuple[Congruence, Array]:
        """The same fixed product with J = MᵀWM, if that saves listing many long rows."""
        if self.is_full.any() or self.matrix.stored <= _SHORT_COUNT * self.matrix.shape[0]:
            return self, weights
        rows, columns, entries = self.matrix.gram(weights).triplets()
        return Congruence(identity(self.matrix.shape[1]), (rows, columns)), entries

    def upper_products(self) -> Summands:
        """Those on or above the diagonal."""
        matrix, (first, second), products = self.matrix.sparse(), self.places(), self.products
        entry = np.repeat(np.arange(len(first)), products)
        within = np.arange(len(entry)) - np.repeat(np.cumsum(products) - products, products)
        left, right = np.divmod(within, np.diff(matrix.indptr)[second][entry])
        left += matrix.indptr[first][entry]
        right += matrix.indptr[second][entry]
        upper = np.flatnonzero(matrix.indices[left] <= matrix.indices[right])
        left, right = left[upper], right[upper]
        factors = matrix.data[left] * matrix.data[right]
        return Summands(matrix.indices[left], matrix.indices[right], entry[upper], factors)

    @cached_property
    def _compact(self) -> tuple[Array, Array]:
        used = np.flatnonzero(self.matrix.used_columns())
        return used, self.matrix.columns(used).dense()

    def add_to(self, total: Array, entries: Array, places: Array) -> None:
        """``places`` gives each unknown's row and column in the dense total."""
        used, matrix = places[self._compact[0]], self._compact[1]
        inner = (
            Diagonal(entries)
            if self.pairs is None
            else sp.csr_array((entries, self.pairs), shape=(len(matrix),) * 2)
        )
        is_run = len(used) and used[-1] - used[0] == len(used) - 1
        block = (slice(used[0], used[-1] + 1),) * 2 if is_run else np.ix_(used, used)
        total[block] += matrix.T @ (inner @ matrix)


def beside(matrix: LinearMap, unknowns: Array) -> Congruence:
    """Row i of the matrix in the row and column of unknowns[i]. J has each row's factor twice."""
    count, width = matrix.shape
    both = stack_rows([wrap(matrix.sparse()), selection(unknowns, width)], width)
    first = np.arange(count)
    second = count + first
    return Congruence(both, (np.append(first, second), np.append(second, first)))


class CongruenceSum:
    """A sparse matrix plus a dense block, which holds the full products.

    ``fixed`` are the parts whose J never changes, with its entries. The entries of the other parts
    are given end to end. Some part must reach every entry of the diagonal.
    """

    def __init__(
        self, varying: Sequence[Congruence], fixed: Sequence[tuple[Congruence, Array]], size: int
    ) -> None:
        known = np.concatenate([np.zeros(0), *(J for _, J in fixed)])
        count = sum(len(part.products) for part in varying)
        listed, full = _split([*varying, *(part for part, _ in fixed)])
        self.pattern, targets = Pattern.of(listed.rows, listed.columns, size)
        self.is_reached = np.zeros(size, dtype=bool)  # by a full product
        for part, _ in full:
            self.is_reached |= part.matrix.used_columns()

        varies = listed.entries < count
        places = targets[varies], listed.entries[varies]
        self._from_entries = sp.coo_array(
            (listed.factors[varies], places), (len(self.pattern), count)
        )
        values = listed.factors[~varies] * known[listed.entries[~varies] - count]
        self._constant = np.bincount(targets[~varies], values, len(self.pattern))
        self._varying_full = [(part, own) for part, own in full if own[0] < count]
        self._fixed_full = [(part, known[own - count]) for part, own in full if own[0] >= count]

    def data(self, entries: Array) -> Array:
        """Those of the sparse matrix, in the order of its pattern."""
        return self._constant + self._from_entries @ entries

    def fixed_block(self, in_block: Array) -> Array:
        """The sum of the fixed full products, on these unknowns."""
        block, places = np.zeros((np.count_nonzero(in_block),) * 2), np.cumsum(in_block) - 1
        for part, J in self._fixed_full:
            part.add_to(block, J, places)
        return block

    def add_varying(self, block: Array, entries: Array, in_block: Array) -> None:
        for part, own in self._varying_full:
            part.add_to(block, entries[own], np.cumsum(in_block) - 1)


def _split(parts: Sequence[Congruence]) -> tuple[Summands, list[tuple[Congruence, Array]]]:
    """The products that are listed; and the full parts, each with the numbers of its entries."""
    listed, full, start = [], [], 0
    for part in parts:
        if len(entries := np.flatnonzero(~part.is_full)):
            own = part.restricted(entries).upper_products()
            listed.append(own._replace(entries=start + entries[own.entries]))
        if len(entries := np.flatnonzero(part.is_full)):
            full.append((part.restricted(entries), start + entries))
        start += len(part.products)
    return Summands(*map(np.concatenate, zip(*listed, strict=True))), full
