"""Solve (diag(d) + Σ MᵀJM)·x = b many times, where only d and the entries of each J change."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from nrcmodel.model import matrices
from nrcmodel.model.factors import is_cheap_to_factor, narrow_order, solve_definite, sparse_ldl
from nrcmodel.model.matrices import Array, Matrix
from nrcmodel.steps.protocol import StepFailure, Unsuitable

_DENSE_ORDER = 3000
_PRODUCTS = 3e7
_BAND = 600


@dataclass(frozen=True, eq=False)
class Sandwich:
    """MᵀJM, where the symmetric J has its entries at (first, second), or on the diagonal."""

    matrix: Matrix
    pairs: tuple[Array, Array] | None = None

    def places(self) -> tuple[Array, Array]:
        return self.pairs or (np.arange(self.matrix.shape[0]),) * 2

    def products(self) -> Array:
        counts, (first, second) = matrices.row_counts(self.matrix).astype(np.int64), self.places()
        return counts[first] * counts[second]

    def evaluate(self, entries: Array) -> Matrix:
        if self.pairs is None:
            return self.matrix.T @ matrices.scale_rows(self.matrix, entries)
        inner = sp.csr_array((entries, self.pairs), shape=(self.matrix.shape[0],) * 2)
        return self.matrix.T @ (inner @ self.matrix)


def _dense_if_full(part: Sandwich) -> Sandwich:
    rows, columns = part.matrix.shape
    is_full = matrices.stored(part.matrix) > max(0.1 * columns, 50) * rows
    return Sandwich(matrices.dense(part.matrix), part.pairs) if is_full else part


class NormalSystem:
    """Banded where an ordering allows it, else dense or sparse."""

    def __init__(self, parts: Sequence[Sandwich], size: int) -> None:
        if size <= _DENSE_ORDER:
            parts = [_dense_if_full(part) for part in parts]
        self._parts, self._size = parts, size
        self._maps: list[Matrix] | None = None
        self._cached: list[tuple[Array, Matrix] | None] = [None] * len(parts)
        products = sum(float(part.products().sum()) for part in parts)
        is_sparse = all(sp.issparse(part.matrix) for part in parts) and products <= 10 * _PRODUCTS
        if is_sparse:
            ones = [Sandwich(abs(part.matrix), part.pairs) for part in parts]
            pattern = sum(part.evaluate(np.ones(len(part.places()[0]))) for part in ones)
            self._places, self._band = narrow_order(pattern)
            if products <= _PRODUCTS and self._band <= _BAND and size * self._band <= _PRODUCTS:
                self._maps = [self._band_map(part) for part in parts]
                self._order = np.argsort(self._places)
                return
        self._is_dense = size <= (300 if is_sparse and self._band < size / 4 else _DENSE_ORDER)
        if not (self._is_dense or (is_sparse and is_cheap_to_factor(pattern))):
            raise Unsuitable("the Hessian is too large to factor")

    def _band_map(self, part: Sandwich) -> Matrix:
        """The matrix that takes the entries of J to the lower band of MᵀJM."""
        matrix, (first, second), products = part.matrix, part.places(), part.products()
        entry = np.repeat(np.arange(len(first)), products)
        within = np.arange(len(entry)) - np.repeat(np.cumsum(products) - products, products)
        left, right = np.divmod(within, matrices.row_counts(matrix)[second][entry])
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
            elif (factor := sparse_ldl(sum(terms, matrices.diagonal(diagonal)))) is not None:
                return factor.solve(right)
        raise StepFailure("the Hessian is too ill-conditioned")

    def _term(self, number: int, entries: Array) -> Matrix:
        cached = self._cached[number]
        if cached is None or not np.array_equal(cached[0], entries):
            term = self._parts[number].evaluate(entries)
            cached = self._cached[number] = (
                entries,
                matrices.dense(term) if self._is_dense else term,
            )
        return cached[1]
