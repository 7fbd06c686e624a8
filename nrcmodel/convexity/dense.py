"""The largest s with RᵀR ⪰ s·SᵀS for one block, by dense algebra. R has unit columns."""

from __future__ import annotations

import warnings
from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.linalg

from nrcmodel.convexity.verdict import BOUNDARY, ROUNDING, Verdict, quotient
from nrcmodel.model import matrices
from nrcmodel.model.matrices import Array, Matrix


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
    return Verdict(scale, direction, "sdp" if found else "spectral")


def wide_verdict(supply: Matrix, demand: Matrix, sdp_order: int) -> Verdict:
    """For an R with few rows: S must lie in R's row space, where the test is small."""
    basis, triangle = scipy.linalg.qr(matrices.dense(supply).T, mode="economic")
    allowance = ROUNDING * matrices.column_squares(demand).sum()
    probe = demand.T @ np.random.default_rng(0).standard_normal(demand.shape[0])
    probe -= basis @ (basis.T @ probe)
    if probe.any() and matrices.length(demand @ probe) ** 2 > allowance * (probe @ probe):
        return Verdict(0.0, probe)
    inside, leak = demand @ basis, 0.0
    for start in range(0, demand.shape[0], 500):
        rows = slice(start, start + 500)
        leak += float(np.square(matrices.dense(demand[rows]) - inside[rows] @ basis.T).sum())
    verdict = dense_verdict(triangle.T, inside, sdp_order)
    direction = None if verdict.direction is None else basis @ verdict.direction
    # SᵀS ⪯ (1 + t)·inside + (1 + 1/t)·leak·I, and this t makes the last term rounding.
    scale = verdict.scale / (1 + leak / allowance) if leak <= allowance else 0.0
    return replace(verdict, scale=scale, direction=direction)


def _by_eigenvalue(whitened: Array) -> tuple[float, Array]:
    last = len(whitened) - 1
    values, vectors = scipy.linalg.eigh(whitened, subset_by_index=[last, last])
    if not len(values):  # LAPACK's partial driver can return nothing for a multiple eigenvalue
        values, vectors = np.linalg.eigh(whitened)
    return 1 / values[-1], vectors[:, -1]


def _by_sdp(whitened: Array) -> tuple[float, Array] | None:
    scale = cp.Variable()
    inequality = np.eye(len(whitened)) - scale * whitened >> 0
    problem = cp.Problem(cp.Maximize(scale), [inequality])
    if not solve_sdp(problem, 500) or problem.status != cp.OPTIMAL:
        return None
    return float(scale.value), np.linalg.eigh(inequality.dual_value)[1][:, -1]


def solve_sdp(problem: cp.Problem, iterations: int) -> bool:
    """Whether SCS gave an answer. It is a candidate only: a factorisation has to confirm it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            problem.solve(solver=cp.SCS, eps_abs=1e-8, eps_rel=1e-8, max_iters=iterations)
        except cp.SolverError:
            return False
    return problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)


def _confirmed(H: Array, K: Array, estimate: float, ceiling: float) -> float:
    """The largest of some scales near the estimate at which H − sK has a Cholesky factor."""
    candidates = [estimate * (1 - loss) for loss in (0, 1e-7, 1e-5, 1e-3, 0.03, 0.5)]
    if ceiling >= 1 - BOUNDARY and estimate > 0.99:
        candidates.append(min(1.0, ceiling))
    for scale in sorted(candidates, reverse=True):
        try:
            np.linalg.cholesky(H - scale * (1 - BOUNDARY / 4) * K)
        except np.linalg.LinAlgError:
            continue
        return float(scale)
    return 0.0
