"""One type for every linear map. Maps are immutable, so each caches what it learns of itself."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, overload

import numpy as np
import scipy.sparse as sp

from nrcmodel.linalg.arrays import Array, as_array
from nrcmodel.linalg.stencils import Stencils, find_stencils

_SPARSE_BELOW = 0.15  # the share of nonzeros under which sparse products are faster
DENSE_ABOVE = 0.4  # the share over which sparse storage also takes more memory
_SAMPLED_ROWS = 16  # enough to tell a dense matrix from a sparse one
_FEW_PRODUCTS = 4  # about what it costs to look for a faster form of a sparse matrix


class LinearMap(ABC):
    """x ↦ Mx. ``M @ x`` and ``M.adjoint(y)`` never need the entries; ``sparse()`` gives them."""

    __array_ufunc__ = None  # so that NumPy never mistakes a map for a scalar
    shape: tuple[int, int]
    is_complex = False
    is_sparse = False
    is_explicit = True  # its entries are kept

    @abstractmethod
    def apply(self, x: Array) -> Array:
        """Mx, as a new array."""

    @abstractmethod
    def adjoint(self, y: Array) -> Array:
        """Mᴴy, as a new array."""

    @abstractmethod
    def entries(self) -> Array | sp.sparray:
        """The matrix, in whichever of NumPy's and SciPy's forms it is kept."""

    @property
    def has_entries(self) -> bool:
        """Whether ``entries`` is cheap: the map is explicit, or was recognised in a matrix."""
        return self.is_explicit

    @property
    def is_selector(self) -> bool:
        """Whether the map is sparse with at most one entry a row, so that MᵀDM is diagonal."""
        return False

    @property
    def is_identity(self) -> bool:
        return False

    @property
    def stored(self) -> int:
        """The number of entries kept, which is also the cost of a product."""
        return self.shape[0] * self.shape[1]

    @property
    def is_nonnegative(self) -> bool:
        """Whether every entry is known to be real and at least zero."""
        return self.is_explicit and not self.is_complex and not (self.sparse().data < 0).any()

    def bound(self) -> LinearMap | None:
        """A map whose entries are at least the moduli of these, if one is at hand."""
        return abs(self) if self.is_explicit else None

    def dense(self) -> Array:
        return as_array(self.entries())

    def sparse(self) -> sp.csr_array:
        """The entries in canonical form: sorted, with no duplicates and no zeros."""
        return _canonical(self.entries())

    def triplets(self) -> tuple[Array, Array, Array]:
        """The rows, columns and values of the nonzero entries."""
        entries = self.sparse()
        return (
            np.repeat(np.arange(self.shape[0]), np.diff(entries.indptr)),
            entries.indices,
            entries.data,
        )

    def compact(self) -> LinearMap:
        """The same map in the kind that multiplies fastest."""
        return self

    def single(self) -> LinearMap:
        """The real map with its entries, if it keeps any, in single precision."""
        return wrap(self.entries().astype(np.float32)) if self.is_explicit else self

    @overload
    def __matmul__(self, other: LinearMap) -> LinearMap: ...
    @overload
    def __matmul__(self, other: Array) -> Array: ...
    def __matmul__(self, other: LinearMap | Array) -> LinearMap | Array:
        return _compose(self, other) if isinstance(other, LinearMap) else self.apply(other)

    def __add__(self, other: LinearMap) -> LinearMap:
        if isinstance(self, Diagonal) and isinstance(other, Diagonal):
            return Diagonal(self.values + other.values)
        return wrap(self.entries() + other.entries()) if other.is_explicit else other + self

    def before(self, inner: LinearMap) -> LinearMap:
        """``self @ inner``. A matrix-free map has its own way."""
        return self @ inner

    def after(self, change: Callable[[LinearMap], LinearMap]) -> LinearMap:
        """The map with a real-linear change made to its rows."""
        return change(self)

    def __neg__(self) -> LinearMap:
        return self.scale_rows(np.full(self.shape[0], -1.0))

    def __sub__(self, other: LinearMap) -> LinearMap:
        return self + -other

    def __abs__(self) -> LinearMap:
        return wrap(abs(self.entries()))

    @property
    def T(self) -> LinearMap:
        return wrap(self.entries().T)

    def real(self) -> LinearMap:
        """x ↦ Re(Mx), for real x."""
        return as_map(self.entries().real.copy()) if self.is_complex else self

    def imag(self) -> LinearMap:
        """x ↦ Im(Mx), for real x."""
        return as_map(self.entries().imag.copy()) if self.is_complex else zeros(*self.shape)

    def conj(self) -> LinearMap:
        return wrap(self.entries().conj()) if self.is_complex else self

    def rows(self, index: Array | slice) -> LinearMap:
        return selection(np.arange(self.shape[0])[index], self.shape[0]) @ self

    def columns(self, index: Array) -> LinearMap:
        return self @ selection(index, self.shape[1]).T

    def scale_rows(self, factors: Array) -> LinearMap:
        return Diagonal(factors) @ self

    def scale_columns(self, factors: Array) -> LinearMap:
        return self @ Diagonal(factors)

    def gram(self, weights: Array | None = None) -> LinearMap:
        """Mᵀ diag(weights) M."""
        return self.T @ (self if weights is None else self.scale_rows(weights))

    def row_counts(self) -> Array:
        return np.diff(self.sparse().indptr)

    def column_squares(self, weights: Array | None = None) -> Array:
        """The diagonal of Mᵀ diag(weights) M."""
        if weights is None or not len(weights):
            return self._column_squares
        if weights.min() == weights.max():
            return weights[0] * self._column_squares
        return self._weighted_column_squares(weights)

    @abstractmethod
    def row_squares(self, weights: Array | None = None) -> Array:
        """The diagonal of M diag(weights) Mᵀ."""

    def row_norms(self) -> Array:
        return np.sqrt(self.row_squares())

    def magnitudes(self, sizes: Array) -> Array:
        """|M| @ sizes: how large the terms are that make up each entry of a product."""
        return abs(self) @ sizes

    def row_pattern(self) -> LinearMap:
        """The map with 1 in place of each nonzero entry."""
        return wrap((self.entries() != 0).astype(float))

    def used_columns(self) -> Array:
        """A mask of the columns that are not zero."""
        return self.column_squares() > 0

    def equals(self, other: LinearMap) -> bool:
        return self is other

    @abstractmethod
    def _weighted_column_squares(self, weights: Array | None) -> Array: ...

    @cached_property
    def _column_squares(self) -> Array:
        squares = self._weighted_column_squares(None)
        squares.setflags(write=False)
        return squares


class Dense(LinearMap):
    def __init__(self, array: Array) -> None:
        self._array, self.is_complex = array, array.dtype.kind == "c"
        self.shape = (array.shape[0], array.shape[1])

    def apply(self, x: Array) -> Array:
        return self._array @ x

    def adjoint(self, y: Array) -> Array:
        return (self._array.T @ y.conj()).conj() if self.is_complex else self._array.T @ y

    def entries(self) -> Array:
        return self._array

    def dense(self) -> Array:
        return self._array

    def triplets(self) -> tuple[Array, Array, Array]:
        rows, columns = self._array.nonzero()
        return rows, columns, self._array[rows, columns]

    def compact(self) -> LinearMap:
        sample = self._array[:: max(1, self.shape[0] // _SAMPLED_ROWS)]
        if np.count_nonzero(sample) <= max(_SPARSE_BELOW * sample.size, len(sample)):
            return Sparse(sp.csr_array(self._array))
        return self

    def rows(self, index: Array | slice) -> LinearMap:
        return Dense(self._array[index])

    def columns(self, index: Array) -> LinearMap:
        array = self._array
        return Dense(array.take(index, axis=1) if array.flags.c_contiguous else array[:, index])

    def scale_rows(self, factors: Array) -> LinearMap:
        return Dense(factors[:, None] * self._array)

    def scale_columns(self, factors: Array) -> LinearMap:
        return Dense(self._array * factors)

    def row_counts(self) -> Array:
        return np.count_nonzero(self._array, axis=1)

    def row_squares(self, weights: Array | None = None) -> Array:
        return _squares_down(self._array.T, weights)

    def equals(self, other: LinearMap) -> bool:
        return self is other or (
            isinstance(other, Dense) and bool(np.array_equal(self._array, other._array))
        )

    def _weighted_column_squares(self, weights: Array | None) -> Array:
        return _squares_down(self._array, weights)


def _squares_down(array: Array, weights: Array | None) -> Array:
    if weights is None:
        return np.einsum("ij,ij->j", array, array)
    return np.einsum("ij,ij,i->j", array, array, weights)


class Sparse(LinearMap):
    """Kept by rows or by columns, as it came; the other order is made when first needed."""

    is_sparse, _products = True, 0

    def __init__(self, array: sp.csr_array | sp.csc_array) -> None:
        self._array, self.shape, self.is_complex = array, array.shape, array.dtype.kind == "c"

    def apply(self, x: Array) -> Array:
        fast = self._faster(x, self.shape[1])
        return self._array @ x if fast is None else fast.apply(x)

    def adjoint(self, y: Array) -> Array:
        fast = self._faster(y, self.shape[0])
        return self._adjoint @ y if fast is None else fast.adjoint(y)

    def _faster(self, vector: Array, size: int) -> Stencils | LinearMap | None:
        """A form that needs no indices. It is sought only for a map that is used again."""
        self._products += 1
        is_plain = vector.shape == (size,) and vector.dtype == self._array.dtype
        return self._unindexed if self._products > _FEW_PRODUCTS and is_plain else None

    def single(self) -> LinearMap:
        fast = self._unindexed
        if isinstance(fast, Stencils):
            return _Sliced(self._array, fast)
        return super().single() if fast is None else fast.single()

    @cached_property
    def _unindexed(self) -> Stencils | LinearMap | None:
        array = self._array
        if self.is_complex or array.format != "csr":
            return None
        if self.shape[0] == self.shape[1] >= array.nnz:
            diagonal = array.diagonal()
            if np.count_nonzero(diagonal) == array.nnz:
                return Diagonal(diagonal)
        return find_stencils(array)

    def entries(self) -> sp.sparray:
        return self._array

    @cached_property
    def is_selector(self) -> bool:
        return self.stored <= self.shape[0] and bool(self.row_counts().max(initial=0) <= 1)

    @cached_property
    def is_identity(self) -> bool:
        size = self.shape[0]
        if not (self.shape[1] == size == self.stored and self.is_selector):
            return False
        return same((self.sparse().indices, self.sparse().data), (np.arange(size), np.ones(size)))

    @property
    def stored(self) -> int:
        return int(self._array.nnz)

    def dense(self) -> Array:
        return self._array.toarray()

    def sparse(self) -> sp.csr_array:
        return self._by_rows

    def compact(self) -> LinearMap:
        return self if self._by_rows is self._array else Sparse(self._by_rows)

    def rows(self, index: Array | slice) -> LinearMap:
        return Sparse(self._by_rows[index])

    def columns(self, index: Array) -> LinearMap:
        return Sparse(self._by_columns[:, index])

    def scale_rows(self, factors: Array) -> LinearMap:
        return self._scaled(factors, self._array.format == "csr")

    def scale_columns(self, factors: Array) -> LinearMap:
        return self._scaled(factors, self._array.format == "csc")

    def row_squares(self, weights: Array | None = None) -> Array:
        squares = self._with_data(self._array.data**2)
        return squares @ (np.ones(self.shape[1]) if weights is None else weights)

    def equals(self, other: LinearMap) -> bool:
        return self is other or (other.is_sparse and same(self._array, other.entries()))

    def _weighted_column_squares(self, weights: Array | None) -> Array:
        squares = self._with_data(self._array.data**2)
        return squares.T @ (np.ones(self.shape[0]) if weights is None else weights)

    def _scaled(self, factors: Array, along_pointers: bool) -> LinearMap:
        array = self._array
        if along_pointers:
            data = array.data * np.repeat(factors, np.diff(array.indptr))
        else:
            data = array.data * factors[array.indices]
        # SciPy sorts indices in place, so two matrices must not share them.
        return Sparse(type(array)((data, array.indices.copy(), array.indptr.copy()), self.shape))

    def _with_data(self, data: Array) -> sp.sparray:
        return type(self._array)((data, self._array.indices, self._array.indptr), self.shape)

    @cached_property
    def _adjoint(self) -> sp.sparray:
        return self._array.T.conj() if self.is_complex else self._array.T

    @cached_property
    def _by_rows(self) -> sp.csr_array:
        return _canonical(self._array)

    @cached_property
    def _by_columns(self) -> sp.csc_array:
        return self._array.tocsc()


class _Sliced(Sparse):
    """Its products keep the precision of their vector, so single needs no copy of the entries."""

    def __init__(self, array: sp.csr_array, stencils: Stencils) -> None:
        super().__init__(array)
        self._stencils = stencils

    def _faster(self, vector: Array, size: int) -> Stencils:
        return self._stencils


class Diagonal(Sparse):
    """Most maps inside an expression are diagonal, and composing them needs no indices."""

    is_selector = True

    def __init__(self, values: Array) -> None:
        self.values, self.is_complex = values, values.dtype.kind == "c"
        self.shape = (len(values), len(values))

    @cached_property
    def _array(self) -> sp.csr_array:
        return selection(np.arange(len(self.values)), len(self.values), self.values).sparse()

    def apply(self, x: Array) -> Array:
        return self.values * x if x.ndim == 1 else self.values[:, None] * x

    def adjoint(self, y: Array) -> Array:
        return self.conj().apply(y)

    def single(self) -> LinearMap:
        return Diagonal(self.values.astype(np.float32))

    @cached_property
    def is_identity(self) -> bool:
        return bool((self.values == 1).all())

    @property
    def stored(self) -> int:
        return int(np.count_nonzero(self.values))

    def compact(self) -> LinearMap:
        return self

    def triplets(self) -> tuple[Array, Array, Array]:
        index = self.values.nonzero()[0]
        return index, index, self.values[index]

    def __abs__(self) -> LinearMap:
        return Diagonal(np.abs(self.values))

    @property
    def T(self) -> LinearMap:
        return self

    def scale_rows(self, factors: Array) -> LinearMap:
        return Diagonal(factors * self.values)

    def scale_columns(self, factors: Array) -> LinearMap:
        return self.scale_rows(factors)

    def row_counts(self) -> Array:
        return (self.values != 0).astype(int)

    def row_squares(self, weights: Array | None = None) -> Array:
        return self.values**2 if weights is None else weights * self.values**2

    def _weighted_column_squares(self, weights: Array | None) -> Array:
        return self.row_squares(weights)


def _canonical(entries: Array | sp.sparray) -> sp.csr_array:
    result = entries if isinstance(entries, sp.csr_array) else sp.csr_array(entries)
    if not result.has_canonical_format or not result.data.all():
        result = result.copy()
        result.sum_duplicates()
        result.eliminate_zeros()
    return result


def _compose(outer: LinearMap, inner: LinearMap) -> LinearMap:
    for first, second in ((outer, inner), (inner, outer)):
        if isinstance(first, Diagonal) and first.is_identity:
            return second
    if not outer.is_explicit:
        return outer.before(inner)
    if not inner.is_explicit:
        return inner.after(outer.__matmul__)
    if isinstance(outer, Diagonal):
        return inner.scale_rows(outer.values)
    if isinstance(inner, Diagonal):
        return outer.scale_columns(inner.values)
    if outer.is_selector and outer.stored < DENSE_ABOVE * outer.shape[0]:
        return wrap(outer.entries() @ inner.sparse())  # most rows of the result are empty
    return wrap(outer.entries() @ inner.entries())


def wrap(entries: Array | sp.sparray) -> LinearMap:
    """A NumPy or SciPy matrix as a map of the same kind."""
    if not sp.issparse(entries):
        return Dense(entries)
    is_ready = isinstance(entries, sp.csr_array | sp.csc_array)
    return Sparse(entries if is_ready else sp.csr_array(entries))


def as_map(entries: Array | sp.sparray) -> LinearMap:
    """A NumPy or SciPy matrix as the kind of map that suits its entries."""
    return wrap(entries).compact()


def zeros(rows: int, columns: int) -> LinearMap:
    return Sparse(sp.csr_array((rows, columns)))


def identity(size: int) -> LinearMap:
    return Diagonal(np.ones(size))


def selection(picks: Array, width: int, values: Array | None = None) -> LinearMap:
    """The map whose row i has values[i] (default 1) in column picks[i]."""
    count = len(picks)
    index = np.int32 if max(count, width) < 2**31 else np.int64
    data = np.ones(count) if values is None else np.array(values)
    pointers = np.arange(count + 1, dtype=index)
    return Sparse(sp.csr_array((data, picks.astype(index), pointers), shape=(count, width)))


def same(first: Any, second: Any) -> bool:
    """Equality of maps, arrays, sparse matrices and plain values, and of tuples of them."""
    if first is second:
        return True
    if isinstance(first, tuple) and isinstance(second, tuple):
        return len(first) == len(second) and all(map(same, first, second))
    if isinstance(first, LinearMap) or isinstance(second, LinearMap):
        return (
            isinstance(first, LinearMap) and isinstance(second, LinearMap) and first.equals(second)
        )
    if sp.issparse(first) or sp.issparse(second):
        comparable = sp.issparse(first) and sp.issparse(second) and first.shape == second.shape
        return comparable and (first != second).nnz == 0
    return bool(np.array_equal(first, second))
