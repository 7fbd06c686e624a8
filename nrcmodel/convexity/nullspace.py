"""The directions in which x can move under its affine equalities."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from nrcmodel.model import matrices
from nrcmodel.model.matrices import EPS, Array, Matrix
from nrcmodel.model.nrc import Curvature
from nrcmodel.model.program import Program

_ELIMINATION_ROUNDS = 20
_DENSE_ENTRIES = 8e6
_RESTRICTED_ENTRIES = 1e8
_EXCHANGES = 200


def free_directions(program: Program, sizes: Array) -> Matrix | None:
    """A basis whose span holds every feasible direction; None for the whole space.

    An equality that is too costly to use, or nearly repeats another, is left out. That only
    widens the span, so a condition that holds on the span holds on the feasible set.

    ``sizes`` is the root of each variable's curvature. The variables solved for are those with
    little of it, because a stiff one would spread its curvature over the others and drown theirs.
    """
    free = np.flatnonzero(program.lower != program.upper)
    equalities = program.equalities().matrix if len(program.rows) else program.rows.matrix
    if len(free) == program.size and not equalities.shape[0]:
        return None
    basis = matrices.selection(free, program.size).T.tocsr()
    rows = matrices.compact(sp.csr_array(equalities)[:, free])
    sizes = sizes[free]
    for _ in range(_ELIMINATION_ROUNDS):
        rows = rows[np.flatnonzero(matrices.row_counts(rows))]
        solved, pivots = _lone_pivots(rows, sizes)
        if not len(solved):
            break
        kept = np.setdiff1d(np.arange(rows.shape[1]), pivots)
        factors = -1 / rows[solved][:, pivots].diagonal()
        basis = _substitute(
            basis, kept, pivots, matrices.scale_rows(rows[solved][:, kept], factors)
        )
        rows = rows[np.setdiff1d(np.arange(rows.shape[0]), solved)][:, kept]
        sizes = sizes[kept]
    touched = np.unique(rows.indices)
    if len(touched) and rows.shape[0] * len(touched) <= _DENSE_ENTRIES:
        basis = _eliminate_densely(basis, rows[:, touched].toarray(), touched, sizes[touched])
    return matrices.compact(basis)


def restricted(matrix: Matrix, basis: Matrix) -> Matrix:
    """matrix @ basis, with zeros where all that cancellation left is rounding."""
    used = np.flatnonzero(matrices.column_squares(matrix))
    if len(used) < matrix.shape[1]:
        matrix, basis = matrix[:, used], basis[used]
    if not sp.issparse(matrix) and basis.nnz > 0.05 * basis.shape[0] * basis.shape[1]:
        basis = basis.toarray()
    product, noise = matrix @ basis, 64 * EPS * (abs(matrix) @ abs(basis))
    product = matrices.compact(product * (abs(product) > noise))
    is_full = 0.4 * product.shape[0] * product.shape[1] < matrices.stored(product)
    return matrices.compact(matrices.dense(product)) if is_full else product


def restricted_parts(parts: Sequence[Curvature], basis: Matrix) -> list[Curvature] | None:
    """The parts in the basis's coordinates, or None if they would be too large."""
    if sum(matrices.product_entries(part.matrix, basis) for part in parts) > _RESTRICTED_ENTRIES:
        return None
    return [replace(part, matrix=restricted(part.matrix, basis)) for part in parts]


def _lone_pivots(rows: Matrix, sizes: Array) -> tuple[Array, Array]:
    """Rows that hold a variable found in no other row, and the least stiff such one of each."""
    entries = rows.tocoo()
    lone = np.flatnonzero(np.bincount(entries.col, minlength=rows.shape[1])[entries.col] == 1)
    factors = np.abs(entries.data[lone])
    lone = lone[np.lexsort((-factors, sizes[entries.col[lone]] / factors))]
    solved, first = np.unique(entries.row[lone], return_index=True)
    return solved, entries.col[lone[first]]


def _substitute(basis: Matrix, kept: Array, pivots: Array, dependence: Matrix) -> Matrix:
    """The basis once x[pivots] = dependence @ x[kept]."""
    return sp.csr_array(basis[:, kept] + basis[:, pivots] @ dependence)


def _eliminate_densely(basis: Matrix, rows: Array, touched: Array, sizes: Array) -> Matrix:
    scales = np.ones(len(touched))
    for _ in range(8):
        rows = rows / matrices.positive_or_one(matrices.row_norms(rows))[:, None]
        lengths = np.sqrt(matrices.column_squares(rows))
        rows, scales = rows / lengths, scales * lengths
    triangle, order = scipy.linalg.qr(rows, mode="r", pivoting=True)
    rank = int((np.abs(triangle.diagonal()) > 1e-7 * abs(triangle[0, 0])).sum())
    dependence = -scipy.linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:])
    dependence[np.abs(dependence) < 16 * EPS] = 0
    _exchange_stiff_pivots(dependence, order, (sizes / scales))
    dependence *= scales[order[rank:]] / scales[order[:rank], None]
    pivots = touched[order[:rank]]
    kept = np.setdiff1d(np.arange(basis.shape[1]), pivots)
    spread = matrices.selection(np.searchsorted(kept, touched[order[rank:]]), len(kept))
    return _substitute(basis, kept, pivots, sp.csr_array(dependence) @ spread)


def _exchange_stiff_pivots(dependence: Array, order: Array, sizes: Array) -> None:
    """Pivot in place until no variable solved for is far stiffer than one that it follows."""
    rank = len(dependence)
    for _ in range(min(2 * rank, _EXCHANGES) if dependence.size else 0):
        inverse = 1 / np.where(sizes[order[rank:]] > 0, sizes[order[rank:]], np.inf)
        usable = np.where(np.abs(dependence) > 1e-4, np.abs(dependence), 0)
        stiffness = usable * sizes[order[:rank], None] * inverse
        i, j = np.unravel_index(np.argmax(stiffness), stiffness.shape)
        if stiffness[i, j] < 30:
            return
        row, column = -dependence[i] / dependence[i, j], dependence[:, j].copy()
        row[j], dependence[:, j] = 1 / column[i], 0
        change = np.outer(column, row)
        dependence += change
        dependence[np.abs(dependence) < 16 * EPS * np.abs(change)] = 0
        dependence[i] = row
        order[[i, rank + j]] = order[[rank + j, i]]
