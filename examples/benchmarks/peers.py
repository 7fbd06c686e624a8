"""The loops that a user would write by hand."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import cvxpy as cp
import numpy as np


def soft(values: np.ndarray, threshold: float) -> np.ndarray:
    return values - np.clip(values, -threshold, threshold)


def _saddle_map(
    A: np.ndarray, y: np.ndarray, lam: float, theta: float
) -> Callable[[np.ndarray], np.ndarray]:
    """One forward-backward step on GMC's saddle point (x, v) (Selesnick 2017)."""
    step = 1.99 / (max(1, theta / (1 - theta)) * np.linalg.eigvalsh(A @ A.T)[-1])
    size = A.shape[1]

    def advance(pair: np.ndarray) -> np.ndarray:
        fitted = A @ pair[:size]
        pull = theta * (fitted - A @ pair[size:])
        descent = np.concatenate([(y - fitted + pull) @ A, pull @ A])
        return soft(pair + step * descent, step * lam)

    return advance


def forward_backward(
    A: np.ndarray, y: np.ndarray, lam: float, theta: float
) -> Iterator[np.ndarray]:
    advance, pair = _saddle_map(A, y, lam, theta), np.zeros(2 * A.shape[1])
    while True:
        pair = advance(pair)
        yield pair[: A.shape[1]]


def anderson_forward_backward(
    A: np.ndarray, y: np.ndarray, lam: float, theta: float, memory: int = 10
) -> Iterator[np.ndarray]:
    """Mixes the last iterates, and takes a plain step when that doubles the residual."""
    advance, size = _saddle_map(A, y, lam, theta), A.shape[1]
    outputs, residuals = np.zeros((memory, 2 * size)), np.zeros((memory, 2 * size))
    output = residual = advance(np.zeros(2 * size))
    proposal, count = output, 0
    while True:
        new_output = advance(proposal)
        new_residual = new_output - proposal
        if count and new_residual @ new_residual > 4 * (residual @ residual):
            proposal, count = output, 0
            continue
        outputs[count % memory] = new_output - output
        residuals[count % memory] = new_residual - residual
        output, residual, count = new_output, new_residual, count + 1
        recent = residuals[:count]
        gram = recent @ recent.T
        gram.flat[:: len(gram) + 1] *= 1 + 1e-8
        proposal = output - np.linalg.solve(gram, recent @ residual) @ outputs[:count]
        yield output[:size]


def gmc_dca(A: np.ndarray, y: np.ndarray, lam: float, theta: float) -> Iterator[np.ndarray]:
    """The paper's DCA as two parametrised CVXPY problems on Clarabel."""
    x, v = cp.Variable(A.shape[1]), cp.Variable(A.shape[1])
    slope, fitted = cp.Parameter(A.shape[1], value=np.zeros(A.shape[1])), cp.Parameter(len(y))
    cost = 0.5 * cp.sum_squares(A @ x - y) + lam * cp.norm1(x) - slope @ x
    x_step = cp.Problem(cp.Minimize(cost))
    z_step = cp.Problem(cp.Minimize(lam * cp.norm1(v) + theta / 2 * cp.sum_squares(A @ v - fitted)))
    while True:
        x_step.solve(solver=cp.CLARABEL)
        yield x.value
        fitted.value = A @ x.value
        z_step.solve(solver=cp.CLARABEL)
        slope.value = theta * (fitted.value - A @ v.value) @ A


def poisson_dca(counts: np.ndarray, lam: float, theta: float, top: float) -> Iterator[np.ndarray]:
    """The paper's DCA as two parametrised CVXPY problems on Clarabel, with no dense B."""
    x, v = cp.Variable(counts.shape), cp.Variable(counts.shape)
    slope, anchor = cp.Parameter(counts.shape), cp.Parameter(counts.shape)
    curvature = theta * counts / top**2

    def variation(signals: cp.Expression) -> cp.Expression:
        return lam * cp.sum(cp.norm(cp.diff(signals), 2, axis=1))

    cost = cp.sum(cp.kl_div(counts, x)) + variation(x) - cp.sum(cp.multiply(slope, x))
    x_step = cp.Problem(cp.Minimize(cost), [x >= 0, x <= top])
    distance = 0.5 * cp.sum_squares(cp.multiply(np.sqrt(curvature), v - anchor))
    z_step = cp.Problem(cp.Minimize(variation(v) + distance))
    slope.value = np.zeros(counts.shape)
    while True:
        x_step.solve(solver=cp.CLARABEL)
        yield x.value
        anchor.value = x.value
        z_step.solve(solver=cp.CLARABEL)
        slope.value = curvature * (x.value - v.value)


def soft_impute(data: np.ndarray, seen: np.ndarray, lam: float) -> Iterator[np.ndarray]:
    """Mazumder, Hastie and Tibshirani's loop for completion with the nuclear norm."""
    x = np.zeros(data.shape)
    while True:
        left, values, right = np.linalg.svd(np.where(seen, data, x), full_matrices=False)
        rank = np.count_nonzero(values > lam)
        x = (left[:, :rank] * (values[:rank] - lam)) @ right[:rank]
        yield x
