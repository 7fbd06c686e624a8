"""Square roots and definiteness tests of symmetric matrices."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dposv
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from nrcmodel.linalg.arrays import EPS, Array, positive_or_one, require_memory
from nrcmodel.linalg.blocks import stack_rows
from nrcmodel.linalg.maps import Dense, LinearMap, selection, wrap, zeros

_UNTHREADED_ORDER = 96  # OpenBLAS factors on one thread up to here
# A sparse factor within this band, and of this many entries in it, takes seconds and not minutes.
_WIDEST_BAND, _BAND_ENTRIES = 4500, 2.5e9
# Data is often kept in single precision, or printed to six digits or six decimals. CVXPY lets an
# eigenvalue above -1e-10 pass. Neither excuses more than a small share of the largest eigenvalue.
_PRINTED, _DECIMALS, _CVXPY_TOLERANCE, _SMALL_SHARE = 5e-6, 1e-6, 1e-10, 1e-2
_SLAB = 2000  # rows made dense at a time


def solve_definite(matrix: Array, right: Array) -> tuple[Array, Array] | None:
    """matrix⁻¹·right and the Cholesky factor's diagonal; None if the matrix is not definite."""
    if len(matrix) <= _UNTHREADED_ORDER:
        factor, solution, failed = dposv(matrix, right)
        return None if failed else (solution, factor.diagonal())
    # NumPy and SciPy each bring a pool of BLAS threads, and a loop that wakes both runs at half
    # speed. So NumPy factors, and SciPy does only what it never threads.
    try:
        upper = np.linalg.cholesky(matrix.T).T
    except np.linalg.LinAlgError:
        return None
    return dtrsv(upper, dtrsv(upper, right, trans=1)), upper.diagonal()


def sparse_ldl(matrix: sp.sparray) -> Any:
    """The LDLᵀ factorisation (as SuperLU's LU) of a positive definite matrix, else None."""
    try:
        factor = splu(
            sp.csc_array(matrix),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )
    except RuntimeError:  # a zero pivot
        return None
    # The pivots' signs give the inertia only if the rows were permuted as the columns were.
    definite = np.array_equal(factor.perm_r, factor.perm_c) and (factor.U.diagonal() > 0).all()
    return factor if definite else None


def narrow_order(pattern: sp.sparray) -> tuple[Array, int]:
    """Each index's place in an order that makes the symmetric pattern banded, and the band."""
    pattern = sp.csr_array(pattern)
    entries, places = pattern.tocoo(), np.arange(pattern.shape[0])
    band = int(np.abs(entries.row - entries.col).max(initial=0))
    if band > 2:
        reordered = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True))
        narrower = int(np.abs(reordered[entries.row] - reordered[entries.col]).max())
        if narrower < band:
            return reordered, narrower
    return places, band


def is_cheap_to_factor(pattern: sp.sparray) -> bool:
    """Whether the factor of this sparse symmetric matrix stays sparse enough to compute."""
    band = factor_band(pattern)
    return band <= _WIDEST_BAND and pattern.shape[0] * band <= _BAND_ENTRIES


def factor_band(pattern: sp.sparray) -> int:
    """The entries in a row of a banded factor of this symmetric matrix. A sparse one has fewer.

    It guards memory, so it must err high. ``estimated_fill`` in symmetric/fill.py only chooses
    between methods: it aims at the likely cost, and may err low.
    """
    size = pattern.shape[0]
    # A few full rows, such as an intercept's, go last in a factorisation and cost little.
    pattern = sp.csr_array(pattern)
    ordinary = np.flatnonzero(np.diff(pattern.indptr) <= 10 * size**0.5 + 100)  # as in AMD
    return narrow_order(pattern[ordinary][:, ordinary])[1] + size - len(ordinary)


def square_root(matrix: LinearMap) -> tuple[LinearMap, LinearMap] | None:
    """(R, N) with RᵀR − NᵀN = the real symmetric matrix; None unless N is only rounding."""
    matrix = matrix.compact()
    if matrix.is_sparse:
        root = _sparse_root(matrix.sparse())
        if root is not None:
            return root, zeros(0, matrix.shape[1])
        advice = "Write it as cp.sum_squares(R @ x) with a sparse R."
        require_memory(4.0 * matrix.shape[0] ** 2, "This quad_form", advice)
    full = matrix.dense()
    order, sizes = len(full), np.sqrt(np.abs(full.diagonal()))
    is_decimal = np.allclose(full / _DECIMALS, np.round(full / _DECIMALS), rtol=0, atol=1e-3)
    absolute = _DECIMALS * order**0.5 if is_decimal else _CVXPY_TOLERANCE
    # Relative rounding is judged on a unit diagonal, and absolute rounding as the matrix stands.
    for scale, allowed in ((sizes, _PRINTED * order**0.5), (np.ones(order), absolute)):
        divisor = positive_or_one(scale)
        values, vectors = np.linalg.eigh(full / divisor / divisor[:, None])
        top = np.abs(values).max()
        if not full[scale == 0].any() and -values[0] <= min(allowed, _SMALL_SHARE * top):
            noise = 8 * EPS * top * order**0.5
            positive, negative = (
                dense_root(sign * values, vectors, noise) * scale for sign in (1, -1)
            )
            return Dense(positive), Dense(negative)
    return None


def dense_root(values: Array, vectors: Array, noise: float) -> Array:
    """The root of an eigendecomposition, without the eigenvalues that are rounding noise."""
    kept = values > noise
    return (vectors[:, kept] * np.sqrt(values[kept])).T


def short_root(root: LinearMap) -> Array:
    """A dense root of the same matrix with no more rows than columns, built a slab at a time."""
    rows, columns = root.shape
    if rows <= columns:
        return root.dense()
    triangle, slab = np.zeros((0, columns)), max(4 * columns, _SLAB)
    for start in range(0, rows, slab):
        stacked = np.vstack([triangle, root.rows(slice(start, start + slab)).dense()])
        triangle = scipy.linalg.qr(stacked, mode="raw")[1]
    return triangle


def _sparse_root(matrix: sp.csr_array) -> LinearMap | None:
    size, above = matrix.shape[0], sp.triu(matrix, 1, format="coo")
    excess = 2 * matrix.diagonal() - abs(matrix) @ np.ones(size)
    noise = 8 * EPS * np.abs(matrix.diagonal())
    if (excess >= -noise).all():
        # Diagonally dominant, like a graph Laplacian: one square for each edge and node.
        roots, nodes = np.sqrt(np.abs(above.data)), np.flatnonzero(excess > noise)
        edges = selection(above.row, size, roots) + selection(
            above.col, size, roots * np.sign(above.data)
        )
        return stack_rows([edges, selection(nodes, size, np.sqrt(excess[nodes]))], size)
    factor = sparse_ldl(matrix)
    if factor is None:
        return None
    upper = wrap(factor.U).scale_rows(factor.U.diagonal() ** -0.5)
    return upper.columns(factor.perm_c).compact()
