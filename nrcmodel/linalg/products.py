"""Products that are kept as their factors, where the entries would take far more room."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from nrcmodel.linalg.arrays import Array, machine_memory
from nrcmodel.linalg.blocks import product_entries
from nrcmodel.linalg.maps import LinearMap, as_map, same
from nrcmodel.linalg.matrix_free import MatrixFree, OperatorSum
from nrcmodel.linalg.operators import TooLarge

# With its entries a map gets the exact solvers and tests, so it is expanded up to this many.
EXPANDED_ENTRIES = 2e7
_SAVING = 8  # and beyond that, unless the factors are this many times smaller
_ENTRY_BYTES = 48  # for a sparse entry with its index, in the copies that a solver makes


def is_worth_factoring(entries: float, in_factors: float) -> bool:
    return entries > max(EXPANDED_ENTRIES, _SAVING * in_factors)


def _require_room(entries: float, name: str) -> None:
    if _ENTRY_BYTES * entries > machine_memory():
        raise TooLarge(
            f"This needs the matrix of {name}, whose {entries:,.0f} entries are too large for the "
            "memory. Only engine='auto' works without it, and only for the terms and constraints "
            "that have a native step."
        )


class Repeated(MatrixFree):
    """vec(W) ↦ vec(FW), or vec(WFᵀ) if the real factor F is not on the left."""

    has_exact_squares = True

    def __init__(self, factor: LinearMap, copies: int, is_left: bool) -> None:
        self._factor, self._copies, self._is_left = factor, copies, is_left
        self.shape = (copies * factor.shape[0], copies * factor.shape[1])

    def _each(self, matrix: Array | sp.sparray, x: Array) -> Array:
        if self._is_left:
            return (x.reshape(self._copies, -1) @ matrix.T).ravel()
        return (matrix @ x.reshape(-1, self._copies)).ravel()

    def apply(self, x: Array) -> Array:
        return self._each(self._factor.entries(), x)

    def adjoint(self, y: Array) -> Array:
        return self._each(self._factor.entries().T, y)

    def entries(self) -> sp.sparray:
        name = f"a product of a {'×'.join(map(str, self._factor.shape))} matrix with a variable"
        _require_room(float(self._copies) * self._factor.stored, name)
        return kronecker(self._factor, self._copies, self._is_left)

    def row_squares(self, weights: Array | None = None) -> Array:
        weights = np.ones(self.shape[1]) if weights is None else weights
        return self._each(self._factor.entries() ** 2, weights)

    def _weighted_column_squares(self, weights: Array | None) -> Array:
        weights = np.ones(self.shape[0]) if weights is None else weights
        return self._each(self._factor.entries().T ** 2, weights)

    @property
    def is_nonnegative(self) -> bool:
        return self._factor.is_nonnegative

    def bound(self) -> LinearMap:
        return Repeated(abs(self._factor), self._copies, self._is_left)

    def equals(self, other: LinearMap) -> bool:
        return isinstance(other, Repeated) and same(
            (self._copies, self._is_left, self._factor),
            (other._copies, other._is_left, other._factor),
        )


class Product(MatrixFree):
    """outer · inner, for real maps with entries. Most often it has a low rank."""

    def __init__(self, outer: LinearMap, inner: LinearMap) -> None:
        self._outer, self._inner = outer, inner
        self.shape = (outer.shape[0], inner.shape[1])

    def apply(self, x: Array) -> Array:
        return self._outer @ (self._inner @ x)

    def adjoint(self, y: Array) -> Array:
        return self._inner.adjoint(self._outer.adjoint(y))

    def entries(self) -> Array | sp.sparray:
        name = f"a {self.shape[0]}×{self.shape[1]} product of two smaller maps"
        _require_room(product_entries(self._outer, self._inner), name)
        return (self._outer @ self._inner).entries()

    @property
    def is_nonnegative(self) -> bool:
        return self._outer.is_nonnegative and self._inner.is_nonnegative

    def bound(self) -> LinearMap:
        return Product(abs(self._outer), abs(self._inner))

    def equals(self, other: LinearMap) -> bool:
        return isinstance(other, Product) and same(
            (self._outer, self._inner), (other._outer, other._inner)
        )


def kronecker(factor: LinearMap, copies: int, is_left: bool) -> sp.sparray:
    pair = (sp.eye_array(copies), factor.sparse())
    return sp.kron(*(pair if is_left else pair[::-1]), format="csr")


def repeated(factor: LinearMap, copies: int, is_left: bool) -> LinearMap:
    """The map of a matrix's product with a matrix variable, which has this many copies of it."""
    rows_and_columns = copies * sum(factor.shape)
    if not is_worth_factoring(float(copies) * factor.stored, rows_and_columns):
        return as_map(kronecker(factor, copies, is_left))
    terms = [
        times(unit, OperatorSum.of(Repeated(part, copies, is_left)))
        for unit, part in parts_of(factor)
    ]
    return sum(terms[1:], terms[0])


def factored(outer: LinearMap, inner: LinearMap) -> LinearMap:
    """outer @ inner, without its entries."""
    terms = [
        times(first * second, OperatorSum.of(Product(left, right)))
        for first, left in parts_of(outer)
        for second, right in parts_of(inner)
    ]
    return sum(terms[1:], terms[0])


def parts_of(matrix: LinearMap) -> list[tuple[complex, LinearMap]]:
    """Real maps, with the numbers that combine them into this one. Operators act on reals."""
    return [(1, matrix.real()), (1j, matrix.imag())] if matrix.is_complex else [(1, matrix)]


def times(number: complex, matrix: LinearMap) -> LinearMap:
    return matrix if number == 1 else matrix.scale_rows(np.full(matrix.shape[0], number))
