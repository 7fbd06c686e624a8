"""The largest s with RᵀR ⪰ s·SᵀS for one block, by dense algebra. R has unit columns."""

from __future__ import annotations

import warnings
from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.linalg

from nrcmodel.convexity.verdict import BOUNDARY, FAINT_SHARE, RESOLVED, ROUNDING, Verdict, quotient
from nrcmodel.model import matrices
from nrcmodel.model.factors import short_root
from nrcmodel.model.matrices import Array, Matrix

_CHUNK = 500  # rows of S made dense at a time


def dense_verdict(supply: Matrix, demand: Matrix, sdp_order: int) -> Verdict:
    """By the SDP if the block's order is at most sdp_order, else by an eigenvalue."""
    H, K = (matrices.dense(root.T @ root) for root in (supply, demand))
    if not K.any():
        return Verdict(np.inf)
    allowance = ROUNDING * np.linalg.norm(H)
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
    ceiling = quotient(supply, demand, direction)
    if ceiling * matrices.length(demand @ direction) ** 2 < allowance * (direction @ direction):
        ceiling = 0.0
    scale = _confirmed(H, K, min(estimate / size, ceiling), ceiling)
    verdict = Verdict(scale, direction, "sdp" if found else "spectral")
    if scale > 0 and _has_faint_directions(supply, H, allowance / FAINT_SHARE):
        return _checked_on_roots(verdict, supply, demand)
    return verdict


def wide_verdict(supply: Matrix, demand: Matrix, sdp_order: int) -> Verdict:
    """For an R with few rows: S must lie in R's row space, where the test is small."""
    rows, order = supply.shape
    reflectors, triangle = scipy.linalg.qr(matrices.dense(supply).T, mode="raw")
    allowance = ROUNDING * matrices.column_squares(demand).sum()
    inside, leak = np.empty((demand.shape[0], rows)), 0.0
    for start in range(0, demand.shape[0], _CHUNK):
        turned = _rotated(reflectors, matrices.dense(demand[start : start + _CHUNK]).T, "T")
        inside[start : start + _CHUNK] = turned[:rows].T
        turned[:rows] = 0
        leaks = matrices.column_squares(turned)
        leak += float(leaks.sum())
        if leaks.max() > allowance:
            return Verdict(0.0, _rotated(reflectors, turned[:, [np.argmax(leaks)]], "N")[:, 0])
    verdict = dense_verdict(triangle.T, inside, sdp_order)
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
    workspace = 128 * (columns.shape[1] + 64)
    return scipy.linalg.lapack.dormqr("L", transpose, *reflectors, columns, workspace)[0]


def _has_faint_directions(supply: Matrix, H: Array, level: float) -> bool:
    """Whether R has a singular value whose square is below the level."""
    gram = matrices.dense(supply @ supply.T) if supply.shape[0] < len(H) else H
    return not _is_definite(gram - level * np.eye(len(gram)))


def _checked_on_roots(verdict: Verdict, supply: Matrix, demand: Matrix) -> Verdict:
    """Look for a violation under the allowance: the roots hold twice the digits of H and K."""
    R, S = short_root(supply), short_root(demand)
    _, values, right = scipy.linalg.svd(R, full_matrices=False)
    kept = values > RESOLVED * values[0]
    whitening = right[kept].T / (values[kept] + ROUNDING * values[0])
    whitened = S @ whitening
    if not whitened.any():
        return verdict
    estimate, weakest = _by_eigenvalue(whitened.T @ whitened)
    if estimate * (1 + FAINT_SHARE) >= verdict.scale:
        return verdict
    direction = whitening @ weakest
    scale = min(estimate, quotient(supply, demand, direction))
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
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # an inaccurate answer is dropped below
        try:
            problem.solve(solver=cp.SCS, eps_abs=1e-8, eps_rel=1e-8, max_iters=500)
        except cp.SolverError:
            return None
    if problem.status != cp.OPTIMAL:
        return None
    return float(scale.value), np.linalg.eigh(inequality.dual_value)[1][:, -1]


def _confirmed(H: Array, K: Array, estimate: float, ceiling: float) -> float:
    """The largest of some scales near the estimate at which H − sK has a Cholesky factor."""
    candidates = [estimate * (1 - loss) for loss in (0, 1e-7, 1e-5, 1e-3, 0.03, 0.5)]
    if ceiling >= 1 - BOUNDARY and estimate > 0.99:
        candidates.append(min(1.0, ceiling))
    for scale in sorted(candidates, reverse=True):
        if _is_definite(H - scale * (1 - BOUNDARY / 4) * K):
            return float(scale)
    return 0.0
