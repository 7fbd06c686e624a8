"""The directions in which x can move under its affine equalities."""

from __future__ import annotations

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from nrcmodel.model import matrices
from nrcmodel.model.matrices import EPS, Array, Matrix
from nrcmodel.model.program import Program

_ELIMINATION_ROUNDS = 20
_DENSE_ENTRIES = 8e6


def free_directions(program: Program) -> Matrix | None:
    """A basis whose span holds every feasible direction; None for the whole space.

    An equality that is too costly to use, or nearly repeats another, is left out. That only
    widens the span, so a condition that holds on the span holds on the feasible set.
    """
    free = np.flatnonzero(program.lower != program.upper)
    equalities = program.equalities().matrix if len(program.rows) else program.rows.matrix
    if len(free) == program.size and not equalities.shape[0]:
        return None
    basis = matrices.selection(free, program.size).T.tocsr()
    rows = matrices.compact(sp.csr_array(equalities)[:, free])
    for _ in range(_ELIMINATION_ROUNDS):
        rows = rows[np.flatnonzero(matrices.row_counts(rows))]
        solved, pivots = _lone_pivots(rows)
        if not len(solved):
            break
        kept = np.setdiff1d(np.arange(rows.shape[1]), pivots)
        factors = -1 / rows[solved][:, pivots].diagonal()
        basis = _substitute(
            basis, kept, pivots, matrices.scale_rows(rows[solved][:, kept], factors)
        )
        rows = rows[np.setdiff1d(np.arange(rows.shape[0]), solved)][:, kept]
    touched = np.unique(rows.indices)
    if len(touched) and rows.shape[0] * len(touched) <= _DENSE_ENTRIES:
        basis = _eliminate_densely(basis, rows[:, touched].toarray(), touched)
    return matrices.compact(basis)


def restricted(matrix: Matrix, basis: Matrix) -> Matrix:
    """matrix @ basis, with zeros where all that cancellation left is rounding."""
    if basis.nnz > 0.2 * basis.shape[0] * basis.shape[1]:
        basis = basis.toarray()
    product, noise = matrix @ basis, 64 * EPS * (abs(matrix) @ abs(basis))
    return matrices.compact(product * (abs(product) > noise))


def _lone_pivots(rows: Matrix) -> tuple[Array, Array]:
    """Rows that hold a variable found in no other row, and the largest such entry of each."""
    entries = rows.tocoo()
    lone = np.flatnonzero(np.bincount(entries.col, minlength=rows.shape[1])[entries.col] == 1)
    lone = lone[np.argsort(-np.abs(entries.data[lone]), kind="stable")]
    solved, first = np.unique(entries.row[lone], return_index=True)
    return solved, entries.col[lone[first]]


def _substitute(basis: Matrix, kept: Array, pivots: Array, dependence: Matrix) -> Matrix:
    """The basis once x[pivots] = dependence @ x[kept]."""
    return sp.csr_array(basis[:, kept] + basis[:, pivots] @ dependence)


def _eliminate_densely(basis: Matrix, rows: Array, touched: Array) -> Matrix:
    scales = np.ones(len(touched))
    for _ in range(8):
        rows = rows / matrices.positive_or_one(matrices.row_norms(rows))[:, None]
        sizes = np.sqrt(matrices.column_squares(rows))
        rows, scales = rows / sizes, scales * sizes
    triangle, order = scipy.linalg.qr(rows, mode="r", pivoting=True)
    rank = int((np.abs(triangle.diagonal()) > 1e-7 * abs(triangle[0, 0])).sum())
    dependence = -scipy.linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:])
    dependence[np.abs(dependence) < 16 * EPS] = 0
    dependence *= scales[order[rank:]] / scales[order[:rank], None]
    pivots = touched[order[:rank]]
    kept = np.setdiff1d(np.arange(basis.shape[1]), pivots)
    spread = matrices.selection(np.searchsorted(kept, touched[order[rank:]]), len(kept))
    return _substitute(basis, kept, pivots, sp.csr_array(dependence) @ spread)
