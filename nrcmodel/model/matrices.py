"""Operations that treat dense and sparse matrices alike and never modify their input."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from nrcmodel.errors import ModelError

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # a two-dimensional ndarray or a scipy.sparse.csr_array

EPS = float(np.finfo(float).eps)
_SPARSE_BELOW = 0.15  # the share of nonzeros under which sparse products are faster


def machine_memory() -> int:
    """Physical memory in bytes, or a modest guess where the system does not tell."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return 16 * 2**30


def require_memory(entries: float, what: str, advice: str) -> None:
    """Refuse a matrix that, with its working copies, would not fit in memory."""
    if entries > 1e7 and 4 * 8 * entries > machine_memory():
        raise ModelError(
            f"{what} needs a dense matrix of {8 * entries / 2**30:.1f} GB and copies of it, "
            f"too large for this machine's {machine_memory() / 2**30:.0f} GB of memory. {advice}"
        )


def length(vector: Array) -> float:
    """The Euclidean norm, without the overhead of numpy.linalg."""
    return float(vector @ vector) ** 0.5


def dense(matrix: Matrix) -> Array:
    return matrix.toarray() if sp.issparse(matrix) else matrix


def stored(matrix: Matrix) -> int:
    return int(matrix.nnz if sp.issparse(matrix) else matrix.size)


def compact(matrix: Matrix) -> Matrix:
    """A canonical CSR array if the matrix is sparse or mostly zero, else the array itself."""
    if sp.issparse(matrix):
        result = sp.csr_array(matrix)
        if not result.has_canonical_format or not result.data.all():
            result = result.copy()
            result.sum_duplicates()
            result.eliminate_zeros()
        return result
    sample = matrix[:: max(1, len(matrix) // 16)]
    if np.count_nonzero(sample) <= max(_SPARSE_BELOW * sample.size, len(sample)):
        return sp.csr_array(matrix)
    return matrix


def selection(picks: Array, width: int, values: Array | None = None) -> Matrix:
    """The matrix whose row i has values[i] (default 1) in column picks[i]."""
    count = len(picks)
    index = np.int32 if max(count, width) < 2**31 else np.int64
    data = np.ones(count) if values is None else np.array(values)
    pointers = np.arange(count + 1, dtype=index)
    return sp.csr_array((data, picks.astype(index), pointers), shape=(count, width))


def diagonal(values: Array) -> Matrix:
    return selection(np.arange(len(values)), len(values), values)


def row_counts(matrix: Matrix) -> Array:
    return np.diff(matrix.indptr) if sp.issparse(matrix) else np.count_nonzero(matrix, axis=1)


def is_selector(matrix: Matrix) -> bool:
    """Whether the matrix is sparse with at most one entry a row, so that MᵀDM is diagonal."""
    return sp.issparse(matrix) and bool(row_counts(matrix).max(initial=0) <= 1)


def columns(matrix: Matrix, index: Array) -> Matrix:
    in_rows = not sp.issparse(matrix) and matrix.flags.c_contiguous
    return matrix.take(index, axis=1) if in_rows else matrix[:, index]


def ridged_block(matrix: Array, index: Array, ridge: float) -> Array:
    """A copy of these rows and columns, with the ridge added to its diagonal."""
    block = matrix.take(index, 0).take(index, 1)
    block.flat[:: len(block) + 1] += ridge
    return block


def scale_rows(matrix: Matrix, factors: Array) -> Matrix:
    if not sp.issparse(matrix):
        return factors[:, None] * matrix
    data = matrix.data * np.repeat(factors, row_counts(matrix))
    return sp.csr_array((data, matrix.indices.copy(), matrix.indptr.copy()), shape=matrix.shape)


def scale_columns(matrix: Matrix, factors: Array) -> Matrix:
    if not sp.issparse(matrix):
        return matrix * factors
    data = matrix.data * factors[matrix.indices]
    return sp.csr_array((data, matrix.indices.copy(), matrix.indptr.copy()), shape=matrix.shape)


def column_squares(matrix: Matrix, weights: Array | None = None) -> Array:
    """The diagonal of Mᵀ diag(weights) M."""
    if sp.issparse(matrix):
        squares = matrix.data**2
        if weights is not None:
            squares *= np.repeat(weights, row_counts(matrix))
        return np.bincount(matrix.indices, squares, matrix.shape[1]).astype(float, copy=False)
    if weights is None:
        return np.einsum("ij,ij->j", matrix, matrix)
    if len(weights) and weights.min() == weights.max():
        return weights[0] * column_squares(matrix)
    return np.einsum("ij,ij,i->j", matrix, matrix, weights)


def row_norms(matrix: Matrix) -> Array:
    if sp.issparse(matrix):
        return np.sqrt(matrix.power(2) @ np.ones(matrix.shape[1]))
    return np.sqrt(np.einsum("ij,ij->i", matrix, matrix))


def positive_or_one(values: Array) -> Array:
    """The values with 1 in place of 0, for use as divisors."""
    return np.where(values > 0, values, 1.0)


def stack_rows(matrices: Sequence[Matrix], width: int) -> Matrix:
    matrices = [matrix for matrix in matrices if matrix.shape[0]]
    if len(matrices) <= 1:
        return matrices[0] if matrices else sp.csr_array((0, width))
    if _mostly_dense(matrices):
        return np.vstack([dense(matrix) for matrix in matrices])
    return sp.vstack([sp.csr_array(matrix) for matrix in matrices], format="csr")


def stack_columns(matrices: Sequence[Matrix]) -> Matrix:
    if len(matrices) == 1:
        return matrices[0]
    if _mostly_dense(matrices):
        return np.hstack([dense(matrix) for matrix in matrices])
    return sp.hstack([sp.csr_array(matrix) for matrix in matrices], format="csr")


def _mostly_dense(matrices: Sequence[Matrix]) -> bool:
    held = sum(matrix.size for matrix in matrices if not sp.issparse(matrix))
    return bool(held > 0.4 * sum(matrix.shape[0] * matrix.shape[1] for matrix in matrices))


def widen(matrix: Matrix, width: int) -> Matrix:
    """The matrix with zero columns appended up to the width."""
    rows, present = matrix.shape
    if present == width:
        return matrix
    return stack_columns([matrix, sp.csr_array((rows, width - present))])


def product_entries(left: Matrix, right: Matrix) -> float:
    """An upper bound on the entries stored in left @ right."""
    full = float(left.shape[0]) * right.shape[1]
    if not (sp.issparse(left) and sp.issparse(right)):
        return full
    return min(full, float(row_counts(right)[left.indices].sum(dtype=float)))


def same(first: Any, second: Any) -> bool:
    """Equality of arrays, sparse matrices and plain values, and of tuples of them."""
    if first is second:
        return True
    if isinstance(first, tuple) and isinstance(second, tuple):
        return len(first) == len(second) and all(map(same, first, second))
    if sp.issparse(first) or sp.issparse(second):
        comparable = sp.issparse(first) and sp.issparse(second) and first.shape == second.shape
        return comparable and (first != second).nnz == 0
    return bool(np.array_equal(first, second))


def row_multiples(matrix: Matrix, base: Matrix) -> Array:
    """c with matrix[i] = c[i] · base[i] in every entry, up to rounding; NaN where there is none."""
    if matrix is base:
        return np.ones(matrix.shape[0])
    if sp.issparse(matrix) or sp.issparse(base):
        matrix, base = sp.csr_array(matrix), sp.csr_array(base)
    ones = np.ones(matrix.shape[1])
    factors = (matrix * base) @ ones / positive_or_one((base * base) @ ones)
    excess = abs(matrix - scale_rows(base, factors)) - 32 * EPS * abs(matrix)
    return np.where((excess > 0) @ ones > 0, np.nan, factors)


def column_blocks(matrices: Sequence[Matrix], width: int) -> Array:
    """A label for each column, shared by the columns that some row links."""
    links = [
        matrix if sp.issparse(matrix) else sp.csr_array(matrix.any(axis=0)[None, :].astype(float))
        for matrix in matrices
        if not is_selector(matrix)
    ]
    stacked = stack_rows(links, width)
    counts = row_counts(stacked)
    leaders = np.repeat(stacked.indices[stacked.indptr[:-1][counts > 0]], counts[counts > 0])
    graph = sp.coo_array((np.ones(len(leaders)), (leaders, stacked.indices)), shape=(width, width))
    return connected_components(graph, directed=False)[1]
