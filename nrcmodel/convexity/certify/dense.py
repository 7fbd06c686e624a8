"""The largest s with RᵀR ⪰ s·SᵀS for one block, by dense algebra. R has unit columns."""

from __future__ import annotations

from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.linalg

from nrcmodel.convexity.certify.verdict import (
    BOUNDARY,
    FAINT_SHARE,
    FORMING_ERROR,
    RESOLVED,
    Verdict,
    quotient,
)
from nrcmodel.errors import silenced
from nrcmodel.linalg.arrays import Array, length
from nrcmodel.linalg.factors import short_root
from nrcmodel.linalg.maps import Dense, LinearMap
from nrcmodel.linalg.whitening import Whitening

_CHUNK = 500  # rows of S made dense at a time
_SDP_ACCURACY, _SDP_STEPS = 1e-8, 500  # whitened, SCS gets there in about a hundred
_SHORTFALLS = (0, 1e-7, 1e-5, 1e-3, 0.03, 0.5)  # shares taken off an estimate until one is proven
_NEAR_ONE = 0.99  # from here an estimate may be a scale of 1 that the solver just missed


def dense_verdict(R: LinearMap, S: LinearMap, sdp_order: int) -> Verdict:
    """By the SDP if the block's order is at most sdp_order, else by an eigenvalue."""
    H, K = (root.gram().dense() for root in (R, S))
    if not K.any():
        return Verdict(np.inf)
    allowance = FORMING_ERROR * np.linalg.norm(H)
    H[np.diag_indices_from(H)] += allowance
    try:
        factor = np.linalg.cholesky(H)
    except np.linalg.LinAlgError:
        return Verdict(0.0, sharp=False)
    whitened = scipy.linalg.solve_triangular(factor, K, lower=True)
    whitened = scipy.linalg.solve_triangular(factor, whitened.T, lower=True)
    size = np.abs(whitened).max()
    whitened = (whitened + whitened.T) / (2 * size)
    found = _by_sdp(whitened) if len(H) <= sdp_order else None
    estimate, weakest = found or _by_eigenvalue(whitened)
    direction = scipy.linalg.solve_triangular(factor.T, weakest)
    # The allowance is for rounding in H and K; it must not stand in for curvature.
    ceiling = quotient(R, S, direction)
    if ceiling * length(S @ direction) ** 2 < allowance * (direction @ direction):
        ceiling = 0.0
    scale = _confirmed(H, K, min(estimate / size, ceiling), ceiling)
    verdict = Verdict(scale, direction, "sdp" if found else "spectral")
    if scale > 0 and _has_faint_directions(R, H, allowance / FAINT_SHARE):
        return _checked_on_roots(verdict, R, S)
    return verdict


def wide_verdict(R: LinearMap, S: LinearMap, sdp_order: int) -> Verdict:
    """For an R with few rows: S must lie in R's row space, where the test is small."""
    rows, order = R.shape
    reflectors, triangle = scipy.linalg.qr(R.dense().T, mode="raw")
    allowance = FORMING_ERROR * S.column_squares().sum()
    inside, leak = np.empty((S.shape[0], rows)), 0.0
    for start in range(0, S.shape[0], _CHUNK):
        turned = _rotated(reflectors, S.rows(slice(start, start + _CHUNK)).dense().T, "T")
        inside[start : start + _CHUNK] = turned[:rows].T
        turned[:rows] = 0
        leaks = Dense(turned).column_squares()
        leak += float(leaks.sum())
        if leaks.max() > allowance:
            return Verdict(0.0, _rotated(reflectors, turned[:, [np.argmax(leaks)]], "N")[:, 0])
    verdict = dense_verdict(Dense(triangle.T), Dense(inside), sdp_order)
    direction = verdict.direction
    if direction is not None:
        direction = _rotated(reflectors, np.pad(direction, (0, order - rows))[:, None], "N")[:, 0]
    # SᵀS ⪯ (1 + t)·inside + (1 + 1/t)·leak·I, and this t makes the last term rounding.
    t = leak / allowance if leak else 0.0
    scale = verdict.scale / (1 + t) if t <= 1 else 0.0
    sharp = verdict.sharp and t < BOUNDARY / 4
    return replace(verdict, scale=scale, direction=direction, sharp=sharp)


def _rotated(reflectors: tuple[Array, Array], columns: Array, transpose: str) -> Array:
    """Q @ columns for "N" and Qᵀ @ columns for "T", without forming the square Q."""
    workspace = 128 * (columns.shape[1] + 64)  # room for LAPACK's blocked algorithm
    return scipy.linalg.lapack.dormqr("L", transpose, *reflectors, columns, workspace)[0]


def _has_faint_directions(R: LinearMap, H: Array, level: float) -> bool:
    """Whether R has a singular value whose square is below the level."""
    gram = (R @ R.T).dense() if R.shape[0] < len(H) else H
    return not _is_definite(gram - level * np.eye(len(gram)))


def _checked_on_roots(verdict: Verdict, R: LinearMap, S: LinearMap) -> Verdict:
    """Look for a violation under the allowance: the roots hold twice the digits of H and K."""
    whitening = Whitening(short_root(R), RESOLVED, FORMING_ERROR)
    whitened = whitening.rows(short_root(S))
    if not whitened.any():
        return verdict
    estimate, weakest = _by_eigenvalue(whitened.T @ whitened)
    if estimate * (1 + FAINT_SHARE) >= verdict.scale:
        return verdict
    direction = whitening.direction(weakest)
    scale = min(estimate, quotient(R, S, direction))
    return replace(verdict, scale=scale, direction=direction)


def _is_definite(matrix: Array) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True


def _by_eigenvalue(whitened: Array) -> tuple[float, Array]:
    last = len(whitened) - 1
    values, vectors = scipy.linalg.eigh(whitened, subset_by_index=[last, last])
    if not len(values):  # LAPACK's partial driver can return nothing for a multiple eigenvalue
        values, vectors = np.linalg.eigh(whitened)
    return 1 / values[-1], vectors[:, -1]


def _by_sdp(whitened: Array) -> tuple[float, Array] | None:
    """SCS's answer is a candidate only: a factorisation has to confirm it."""
    scale = cp.Variable()
    inequality = np.eye(len(whitened)) - scale * whitened >> 0
    problem = cp.Problem(cp.Maximize(scale), [inequality])
    with silenced():  # an inaccurate answer is dropped below
        try:
            problem.solve(
                solver=cp.SCS, eps_abs=_SDP_ACCURACY, eps_rel=_SDP_ACCURACY, max_iters=_SDP_STEPS
            )
        except cp.SolverError:
            return None
    if problem.status != cp.OPTIMAL:
        return None
    return float(scale.value), np.linalg.eigh(inequality.dual_value)[1][:, -1]


def _confirmed(H: Array, K: Array, estimate: float, ceiling: float) -> float:
    """The largest of some scales near the estimate at which H − sK has a Cholesky factor."""
    candidates = [estimate * (1 - loss) for loss in _SHORTFALLS]
    if ceiling >= 1 - BOUNDARY and estimate > _NEAR_ONE:
        candidates.append(min(1.0, ceiling))
    for scale in sorted(candidates, reverse=True):
        if _is_definite(H - scale * (1 - BOUNDARY / 4) * K):
            return float(scale)
    return 0.0
