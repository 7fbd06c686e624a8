"""The needs that several solvers share."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from nrcmodel.linalg.factors import narrow_order
from nrcmodel.linalg.maps import LinearMap
from nrcmodel.linalg.symmetric import fill
from nrcmodel.model.program import Program
from nrcmodel.solvers.protocol import Need
from nrcmodel.solvers.tolerances import iteration_seconds

_IMAGE_SIDE = 16  # an array this long in two axes is taken for an image
# A factorisation is worth this many iterations of PDHG, if the model is small or narrow. Twenty
# of them then take less time than PDHG needs for all its digits.
_ITERATIONS_PER_FACTOR = 30
_SMALL_SIZE, _NARROW = 3000, 32  # unknowns, and the width of a band
_DIFFERENCE = 4  # entries in a row, which leave a small factor too little fill to be worth a look
_HOPS = 3  # from one unknown, after which a wide pattern has outgrown any narrow band


def has_image(program: Program) -> bool:
    return any(sum(side >= _IMAGE_SIDE for side in grid.shape) > 1 for grid in program.grids)


def has_domain(program: Program) -> bool:
    """Whether a loss is defined on a half-line only, as Poisson's is."""
    return any(term.loss.half_line for term in program.smooth)


def is_separable_quadratic(program: Program) -> bool:
    return all(term.quadratic and term.matrix.is_selector for term in program.smooth)


def gains_from_working_set(program: Program) -> bool:
    is_separable = all(term.matrix.is_selector for term in program.smooth)
    return program.is_explicit and not (program.nuclear or is_separable or has_domain(program))


def is_easy_to_factor(program: Program) -> bool:
    """Whether the Hessian is small with little fill, or banded but for a few long rows."""
    if program.nuclear or not program.is_explicit:
        return False
    maps = program.maps()
    if program.size < _SMALL_SIZE:
        return _has_little_fill(maps, program.size)
    if has_image(program) or not all(m.is_sparse or m.shape[0] < _NARROW for m in maps):
        return False
    is_short = [matrix.row_counts() < _NARROW for matrix in maps]
    if sum(np.count_nonzero(~mask) for mask in is_short) >= _NARROW:
        return False
    pairs = zip(maps, is_short, strict=True)
    short = abs(sp.vstack([m.rows(np.flatnonzero(mask)).sparse() for m, mask in pairs], "csr"))
    if _widest_row(short) < _NARROW:
        return True
    return not _spreads_fast(short) and narrow_order(short.T @ short)[1] < _NARROW


def _has_little_fill(maps: Sequence[LinearMap], size: int) -> bool:
    allowed = _ITERATIONS_PER_FACTOR * iteration_seconds(maps)
    if fill.dense_seconds(size) <= allowed or not all(matrix.is_sparse for matrix in maps):
        return True  # with dense data, an iteration of PDHG is dear too
    counts = np.concatenate([matrix.row_counts() for matrix in maps])
    if not ((counts > _DIFFERENCE) & (counts <= size / 2)).any():
        return True
    rows = sp.vstack([*(matrix.sparse() for matrix in maps), sp.eye_array(size)], "csr")
    is_long = np.diff(rows.indptr) > size / 2
    short = rows[np.flatnonzero(~is_long)].astype(bool)
    links = sp.csr_array(short.T @ short)
    expected = fill.estimated_fill(links, int(is_long.sum()))
    return fill.sparse_seconds(links.nnz // 2, expected.flops) <= allowed


def _widest_row(rows: sp.csr_array) -> int:
    """The bandwidth of the Gram matrix, with the unknowns in their present order."""
    starts = rows.indptr[:-1][np.diff(rows.indptr) > 0]
    first, last = (f.reduceat(rows.indices, starts) for f in (np.minimum, np.maximum))
    return int((last - first).max(initial=0))


def _spreads_fast(rows: sp.csr_array) -> bool:
    """Whether one unknown has too many near neighbours for a band. That needs no Gram matrix."""
    reached = np.zeros(rows.shape[1])
    reached[np.argmax(np.bincount(rows.indices, minlength=1))] = 1
    for _ in range(_HOPS):
        reached = np.sign(rows.T @ (rows @ reached))
    return bool(reached.sum() > 2 * _HOPS * _NARROW)


NATIVE_TERMS = Need(
    "terms with a native form",
    lambda program: not program.conic,
    lambda program: program.conic[0].label,
)
SMOOTH_LOSSES = Need(
    "losses with a Lipschitz gradient",
    lambda program: all(term.loss.native for term in program.smooth),
    lambda program: next(term.label for term in program.smooth if not term.loss.native),
)
A_SMOOTH_TERM = Need("a smooth term", lambda program: bool(program.smooth))
ONLY_BOUNDS = Need(
    "no constraints but bounds", lambda program: not (len(program.rows) or program.balls)
)
NO_NUCLEAR_NORM = Need("no nuclear norm", lambda program: not program.nuclear)
MATRICES = Need("matrices, not operators", lambda program: program.is_explicit)
A_NORM = Need("an ℓ1 or group norm", lambda program: program.norm is not None)
SEPARABLE_QUADRATIC = Need(
    "a denoising data term: squares of single entries", is_separable_quadratic
)

# Smooth terms plus norms, over a box.
COMPOSITE = (NATIVE_TERMS, SMOOTH_LOSSES, A_SMOOTH_TERM, ONLY_BOUNDS)
DENOISING = (*COMPOSITE, A_NORM, NO_NUCLEAR_NORM, SEPARABLE_QUADRATIC)
