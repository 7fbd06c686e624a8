"""Solve (diag(d) + Σ MᵀJM)·x = b many times, where only d and the entries of each J change."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from nrcmodel.linalg.arrays import Array, as_array
from nrcmodel.linalg.factors import is_cheap_to_factor, narrow_order, solve_definite, sparse_ldl
from nrcmodel.linalg.maps import Dense, LinearMap
from nrcmodel.steps.protocol import StepFailure, Unsuitable

_DENSE_ORDER = 3000  # a Cholesky factor takes a few tenths of a second
_SMALL_ORDER = 300  # up to here dense algebra beats SuperLU even on a sparse matrix
_PRODUCTS = 3e7  # entries in the map to the band, and in the band; ten times as many for SuperLU
_BAND = 600  # beyond it a sparse factor beats a banded one
_FULL_SHARE, _FULL_COUNT = 0.1, 50  # rows with more entries than both multiply faster as dense


@dataclass(frozen=True, eq=False)
class Sandwich:
    """MᵀJM, where the symmetric J has its entries at (first, second), or on the diagonal."""

    matrix: LinearMap
    pairs: tuple[Array, Array] | None = None

    def places(self) -> tuple[Array, Array]:
        return self.pairs or (np.arange(self.matrix.shape[0]),) * 2

    def products(self) -> Array:
        counts, (first, second) = self.matrix.row_counts().astype(np.int64), self.places()
        return counts[first] * counts[second]

    def evaluate(self, entries: Array) -> Array | sp.sparray:
        if self.pairs is None:
            return self.matrix.gram(entries).entries()
        inner = sp.csr_array((entries, self.pairs), shape=(self.matrix.shape[0],) * 2)
        return self.matrix.entries().T @ (inner @ self.matrix.entries())


def _dense_if_full(part: Sandwich) -> Sandwich:
    rows, columns = part.matrix.shape
    is_full = part.matrix.stored > max(_FULL_SHARE * columns, _FULL_COUNT) * rows
    return Sandwich(Dense(part.matrix.dense()), part.pairs) if is_full else part


class NormalSystem:
    """Banded where an ordering allows it, else dense or sparse."""

    def __init__(self, parts: Sequence[Sandwich], size: int) -> None:
        if size <= _DENSE_ORDER:
            parts = [_dense_if_full(part) for part in parts]
        self._parts, self._size = parts, size
        self._maps: list[sp.csc_array] | None = None
        self._cached: list[tuple[Array, Array | sp.sparray] | None] = [None] * len(parts)
        products = sum(float(part.products().sum()) for part in parts)
        is_sparse = all(part.matrix.is_sparse for part in parts) and products <= 10 * _PRODUCTS
        if is_sparse:
            ones = [Sandwich(abs(part.matrix), part.pairs) for part in parts]
            pattern = sum(part.evaluate(np.ones(len(part.places()[0]))) for part in ones)
            self._places, self._band = narrow_order(pattern)
            if products <= _PRODUCTS and self._band <= _BAND and size * self._band <= _PRODUCTS:
                self._maps = [self._band_map(part) for part in parts]
                self._order = np.argsort(self._places)
                return
        self._is_dense = size <= (
            _SMALL_ORDER if is_sparse and self._band < size / 4 else _DENSE_ORDER
        )
        if not (self._is_dense or (is_sparse and is_cheap_to_factor(pattern))):
            raise Unsuitable("the Hessian is too large to factor")

    def _band_map(self, part: Sandwich) -> sp.csc_array:
        """The matrix that takes the entries of J to the lower band of MᵀJM."""
        matrix, (first, second), products = part.matrix.sparse(), part.places(), part.products()
        entry = np.repeat(np.arange(len(first)), products)
        within = np.arange(len(entry)) - np.repeat(np.cumsum(products) - products, products)
        left, right = np.divmod(within, np.diff(matrix.indptr)[second][entry])
        left += matrix.indptr[first][entry]
        right += matrix.indptr[second][entry]
        row, column = self._places[matrix.indices[left]], self._places[matrix.indices[right]]
        below = row >= column
        values = matrix.data[left[below]] * matrix.data[right[below]]
        target = (row + self._band * column)[below]
        shape = ((self._band + 1) * self._size, len(first))
        return sp.csc_array((values, (target, entry[below])), shape=shape)

    def solve(self, diagonal: Array, entries: Sequence[Array], right: Array) -> Array:
        if self._maps is not None:
            flat = sum(to_band @ J for to_band, J in zip(self._maps, entries, strict=True))
            band = np.reshape(flat, (self._band + 1, self._size), order="F")
            band[0] += diagonal[self._order]
            with suppress(np.linalg.LinAlgError):
                return scipy.linalg.solveh_banded(
                    band, right[self._order], True, True, lower=True, check_finite=False
                )[self._places]
        else:
            terms = [self._term(number, J) for number, J in enumerate(entries)]
            if self._is_dense:
                if solved := solve_definite(sum(terms, np.diag(diagonal)), right):
                    return solved[0]
            elif (factor := sparse_ldl(sum(terms, sp.diags_array(diagonal)))) is not None:
                return factor.solve(right)
        raise StepFailure("the Hessian is too ill-conditioned")

    def _term(self, number: int, entries: Array) -> Array | sp.sparray:
        cached = self._cached[number]
        if cached is None or not np.array_equal(cached[0], entries):
            term = self._parts[number].evaluate(entries)
            cached = self._cached[number] = (
                entries,
                as_array(term) if self._is_dense else term,
            )
        return cached[1]
