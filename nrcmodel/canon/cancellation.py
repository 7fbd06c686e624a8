"""Sums and products that give an exact zero where all that cancellation leaves is rounding.

Left in, the 5e-17 of 0.1·x + 0.2·x − 0.3·x would be scaled up into a real constraint.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from nrcmodel.linalg.arrays import EPS, Array, as_array
from nrcmodel.linalg.maps import DENSE_ABOVE, Dense, Diagonal, LinearMap, Sparse, as_map, wrap

_NOISE = 16 * EPS  # of the sizes of the terms: their own rounding, and that of a long sum


def _cleaned(entries: Any, sizes: Any) -> Any:
    if entries.dtype.kind == "c":
        return _cleaned(entries.real, sizes) + 1j * _cleaned(entries.imag, sizes)
    if sp.issparse(entries):
        return entries.multiply(abs(entries) > _NOISE * sizes)
    return np.where(np.abs(entries) < _NOISE * as_array(sizes), 0.0, entries)


def sum_of_vectors(parts: Sequence[Array], size: int) -> Array:
    if len(parts) <= 1:
        return parts[0] if parts else np.zeros(size)
    return _cleaned(sum(parts), sum(map(np.abs, parts)))


def sum_of_maps(parts: Sequence[LinearMap]) -> LinearMap:
    if len(parts) == 1:
        return parts[0]
    if not all(part.is_explicit for part in parts):
        return sum(parts[1:], parts[0])
    diagonals = [part.values for part in parts if isinstance(part, Diagonal)]
    if len(diagonals) == len(parts):
        return Diagonal(sum_of_vectors(diagonals, 0))
    if not all(part.is_sparse for part in parts):
        return Dense(_cleaned(sum(p.dense() for p in parts), sum(np.abs(p.dense()) for p in parts)))
    matrices = [part.sparse() for part in parts]
    total = _sparse_sum(matrices)
    if total.nnz == sum(matrix.nnz for matrix in matrices):
        return wrap(total)
    return as_map(_cleaned(total, _sparse_sum(list(map(abs, matrices)))))


def sum_of_entries(
    rows: Array, columns: Array, entries: Array, shape: tuple[int, int]
) -> LinearMap:
    keys, places = np.unique(rows.astype(np.int64) * shape[1] + columns, return_inverse=True)
    totals = np.zeros(len(keys), entries.dtype)
    np.add.at(totals, places, entries)
    totals = _cleaned(totals, np.bincount(places, np.abs(entries), len(keys)))
    keys, totals = keys[totals != 0], totals[totals != 0]
    pointers = np.searchsorted(keys, shape[1] * np.arange(shape[0] + 1))
    matrix = Sparse(sp.csr_array((totals, keys % shape[1], pointers), shape=shape))
    return (
        as_map(matrix.dense())
        if matrix.stored > max(DENSE_ABOVE * shape[0] * shape[1], 2 * shape[0])
        else matrix
    )


def _sparse_sum(matrices: Sequence[sp.csr_array]) -> sp.csr_array:
    if len(matrices) == 2:
        return matrices[0] + matrices[1]
    every = np.arange(matrices[0].shape[0])
    rows = np.concatenate([np.repeat(every, np.diff(matrix.indptr)) for matrix in matrices])
    columns, data = (
        np.concatenate([getattr(m, name) for m in matrices]) for name in ("indices", "data")
    )
    return sp.csr_array((data, (rows, columns)), shape=matrices[0].shape)


def product_of_maps(outer: LinearMap, inner: LinearMap) -> LinearMap:
    product = outer @ inner
    if outer.is_selector or isinstance(inner, Diagonal) or not product.is_explicit:
        return product
    if inner.is_selector and inner.stored == np.count_nonzero(abs(inner).used_columns()):
        return product  # no entry is a sum
    return wrap(_cleaned(product.entries(), (abs(outer) @ abs(inner)).entries()))


def product_with_vector(outer: LinearMap, vector: Array) -> Array:
    if not outer.is_explicit:
        image = outer @ vector.real
        return image + 1j * (outer @ vector.imag) if vector.imag.any() else image
    product = outer @ vector
    return product if outer.is_selector else _cleaned(product, outer.magnitudes(np.abs(vector)))


def without_stray_parts(matrix: LinearMap) -> LinearMap:
    """Complex entries that are real or imaginary but for rounding, as s·s̄ is, made exactly so."""
    if not (matrix.is_complex and matrix.is_explicit):
        return matrix
    return as_map(_cleaned(matrix.entries(), abs(matrix).entries()))
