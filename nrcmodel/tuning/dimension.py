"""How many numbers an estimate has fitted: the dimension of the face that it lies on."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from nrcmodel.linalg.arrays import Array
from nrcmodel.linalg.maps import selection
from nrcmodel.model.program import Program

_ZERO = 1e-3  # of the largest piece, or of one row's loss: a smaller piece is the solver's noise
_EXACT_RANK = 1e8  # flops for the rank of rows that are no graph; larger ones count as independent


@dataclass(frozen=True)
class Dimension:
    free: int  # unknowns that no zero piece, active bound or equality fixes
    of_ranks: int  # those among them that low-rank matrices hold
    pieces: int  # that are not zero: entries, jumps, groups or singular values


def dimension(regulariser: Program, x: Array, row_loss: float) -> Dimension:
    """``regulariser`` has the model's norms and constraints, and ``row_loss`` is in its units."""
    fixed, pieces = [_active_rows(regulariser, x)], 0
    if norm := regulariser.norm:
        sizes = norm.weights * norm.groups.norms(norm.argument(x))
        is_zero = sizes <= _ZERO * max(sizes.max(), row_loss)
        fixed.append(
            norm.argument.matrix.rows(np.flatnonzero(is_zero[norm.groups.labels])).sparse()
        )
        pieces += int(np.count_nonzero(~is_zero))
    elif not regulariser.nuclear:  # as for sum(x) with x ≥ 0
        pieces = int(np.count_nonzero(regulariser.linear[~_at_bounds(regulariser, x)]))
    free = _nullity(sp.vstack(fixed, format="csr"))
    of_ranks = 0
    for term in regulariser.nuclear:
        entries = term.argument(x)
        values = term.weight * np.linalg.svd(term.as_matrix(entries), compute_uv=False)
        rank = int(np.count_nonzero(values > _ZERO * max(values[0], row_loss)))
        held = rank * (sum(term.shape) - rank) * (len(entries) // math.prod(term.shape))
        free -= len(entries) - held
        of_ranks += held
        pieces += rank
    return Dimension(max(free, of_ranks), of_ranks, pieces)


def least_dimension(regulariser: Program) -> int:
    """The unknowns that stay free however large the weight is."""
    arguments = [term.argument for term in (regulariser.norm, *regulariser.nuclear) if term]
    is_bounded = np.isfinite(regulariser.lower) | np.isfinite(regulariser.upper)
    held = selection(np.flatnonzero(is_bounded & (regulariser.linear != 0)), regulariser.size)
    maps = [held, regulariser.equalities().matrix, *(argument.matrix for argument in arguments)]
    return _nullity(sp.vstack([matrix.sparse() for matrix in maps], format="csr"))


def _at_bounds(program: Program, x: Array) -> Array:
    return np.minimum(x - program.lower, program.upper - x) <= _ZERO**2 * np.abs(x).max(initial=0)


def _active_rows(program: Program, x: Array) -> sp.csr_array:
    bounds = sp.eye_array(program.size, format="csr")[np.flatnonzero(_at_bounds(program, x))]
    return sp.vstack([bounds, program.equalities().matrix.sparse()], format="csr")


def _nullity(rows: sp.csr_array) -> int:
    """Rows that fix one unknown, or tie two, make a graph. The others act on its components."""
    counts, size = np.diff(rows.indptr), rows.shape[1]
    first = rows.indices[rows.indptr[:-1][(counts == 1) | (counts == 2)]]
    last = rows.indices[rows.indptr[1:][(counts == 1) | (counts == 2)] - 1]
    ground = size
    edges = (np.ones(len(first)), (first, np.where(first == last, ground, last)))
    count, labels = connected_components(sp.coo_array(edges, (size + 1,) * 2), directed=False)
    others, free = rows[np.flatnonzero(counts > 2)], count - 1
    height = others.shape[0]
    if not (height and free) or height * free * min(height, free) > _EXACT_RANK:
        return max(free - height, 0)
    loose = np.flatnonzero(labels[:size] != labels[ground])
    components = sp.csr_array((np.ones(len(loose)), (loose, labels[loose])), (size, count))
    return free - int(np.linalg.matrix_rank((others @ components).toarray()))
