"""The zoo's models of regression, portfolios and matrices.

Where the data are a dense matrix, three times the side is about ten times the data.
"""

from __future__ import annotations

import cvxpy as cp
import numpy as np
from zoo_models import Build, Enhance, Model, around, noisy


def regression(m: int, n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Columns of about unit norm, m/10 leading coefficients, and responses with noise of 0.1."""
    rng, truth, count = np.random.default_rng(0), np.zeros(n), max(m // 10, 3)
    A = rng.standard_normal((m, n)) / np.sqrt(m)
    truth[:count] = rng.choice([-1, 1], count) * rng.uniform(1, 2, count)
    return A, truth, noisy(A @ truth, 0.1)


def low_rank(n: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    return rng.standard_normal((n, 2)) @ rng.standard_normal((2, n))


def lasso(m: int, enhance: Enhance) -> Model:
    A, _, y = regression(m, 3 * m)
    x = cp.Variable(3 * m)
    return Model(0.5 * cp.sum_squares(A @ x - y), enhance(cp.norm1(x)), A @ x, around(0.2))


def lasso_in_a_ball(m: int, enhance: Enhance) -> Model:
    A, truth, y = regression(m, 3 * m)
    x = cp.Variable(3 * m)
    ball = [cp.norm(x) <= 0.8 * np.linalg.norm(truth)]
    return Model(0.5 * cp.sum_squares(A @ x - y), enhance(cp.norm1(x)), A @ x, around(0.2), ball)


def complex_lasso(m: int, enhance: Enhance) -> Model:
    """Three tones, from samples at random times."""
    times = np.random.default_rng(0).random(m)
    A = np.exp(2j * np.pi * np.outer(times, np.arange(2 * m))) / np.sqrt(m)
    y = noisy(A[:, [3, m // 2, m]] @ np.array([2, 1j, 1 - 1j]), 0.1)
    x = cp.Variable(2 * m, complex=True)
    return Model(0.5 * cp.sum_squares(A @ x - y), enhance(cp.norm1(x)), A @ x, around(0.2))


def sparse_group_lasso(m: int, enhance: Enhance) -> Model:
    A, _, y = regression(m, 3 * m)
    x = cp.Variable(3 * m)
    groups = cp.sum(cp.norm(cp.reshape(x, (-1, 5), order="C"), 2, axis=1))
    regulariser = enhance(groups + 0.5 * cp.norm1(x))
    return Model(0.5 * cp.sum_squares(A @ x - y), regulariser, A @ x, around(0.15))


def overlapping_groups(m: int, enhance: Enhance) -> Model:
    A, _, y = regression(m, 3 * m)
    x = cp.Variable(3 * m)
    regulariser = enhance(sum(cp.norm(x[i : i + 10]) for i in range(0, 3 * m - 5, 5)))
    return Model(0.5 * cp.sum_squares(A @ x - y), regulariser, A @ x, around(0.15))


def penalty_per_block(blocks: int, enhance: Enhance) -> Model:
    """Each block is enhanced by itself. The design is tall, so that each has curvature to use."""
    A, _, y = regression(4 * blocks, 3 * blocks)
    x, regulariser = cp.Variable(3 * blocks), 0
    for i in range(0, 3 * blocks, 3):
        regulariser += enhance(cp.norm(x[i : i + 3]))
    return Model(0.5 * cp.sum_squares(A @ x - y), regulariser, x, around(0.25))


def largest_entries(m: int, enhance: Enhance) -> Model:
    """A sorted ℓ1 norm with two levels."""
    A, _, y = regression(m, 2 * m)
    x = cp.Variable(2 * m)
    regulariser = enhance(cp.norm1(x) + cp.sum_largest(cp.abs(x), m // 10))
    return Model(0.5 * cp.sum_squares(A @ x - y), regulariser, A @ x, around(0.15))


def multitask(m: int, enhance: Enhance) -> Model:
    A, truth, _ = regression(m, 2 * m)
    Y = noisy(A @ (truth[:, None] * np.random.default_rng(2).standard_normal((2 * m, 4))), 0.1)
    W = cp.Variable((2 * m, 4))
    regulariser = enhance(cp.mixed_norm(W, 2, 1))
    return Model(0.5 * cp.sum_squares(A @ W - Y), regulariser, A @ W, around(0.35))


def robust_regression(m: int, enhance: Enhance) -> Model:
    A, _, y = regression(m, m // 2)
    y[::10] += 3
    x, outliers = cp.Variable(m // 2), cp.Variable(m)
    fit, regulariser = A @ x + outliers, enhance(cp.norm1(x) + cp.norm1(outliers))
    return Model(0.5 * cp.sum_squares(fit - y), regulariser, fit, around(0.2))


def huber(m: int, enhance: Enhance) -> Model:
    """Half of the rows may be wrong. The rest give the curvature, which Huber's loss lacks."""
    A, _, y = regression(m, m)
    half, x = m // 2, cp.Variable(m)
    y[half::5] += 3
    trusted, doubtful = A[:half] @ x - y[:half], A[half:] @ x - y[half:]
    data = cp.sum_squares(trusted) + cp.sum(cp.huber(doubtful, 0.15))
    return Model(data, enhance(cp.norm1(x)), A[:half] @ x, around(0.3))


def logistic(m: int, enhance: Enhance) -> Model:
    """The bounds on the log-odds give the loss its curvature."""
    rng, n = np.random.default_rng(0), m // 4
    A = rng.standard_normal((m, n))
    labels = rng.random(m) < 1 / (1 + np.exp(-A[:, :3] @ [1, -0.7, 0.5]))
    x = cp.Variable(n)
    odds = A @ x
    data = cp.sum(cp.logistic(odds) - cp.multiply(labels, odds))
    return Model(data, enhance(cp.norm1(x)), x, around(0.6 * m**0.5, 2), [odds >= -3, odds <= 3])


def portfolio(n: int, enhance: Enhance) -> Model:
    """Rebalance a long-only portfolio with few trades."""
    rng = np.random.default_rng(0)
    factors = 0.1 * rng.standard_normal((n, 5))
    covariance = factors @ factors.T + np.diag(rng.uniform(0.02, 0.08, n))
    returns, w = rng.normal(0.05, 0.02, n), cp.Variable(n)
    data = 5 * cp.quad_form(w, covariance) - returns @ w
    limits = [cp.sum(w) == 1, w >= 0, w <= 5 / n]
    return Model(data, enhance(cp.norm1(w - 1 / n)), w, around(0.015, 2), limits)


def sparse_covariance(n: int, enhance: Enhance) -> Model:
    """With few samples, thresholding alone would leave the matrix indefinite."""
    white = np.random.default_rng(0).standard_normal((n, n + 2))
    sample = np.cov(white[:, :-2] + white[:, 1:-1] + white[:, 2:], rowvar=False) / 3
    X = cp.Variable((n, n), symmetric=True)
    data, regulariser = 0.5 * cp.sum_squares(X - sample), cp.sum(cp.abs(cp.upper_tri(X)))
    return Model(data, enhance(regulariser), X, around(1.5 / n**0.5, 2), [X >> 0.1 * np.eye(n)])


def matrix_completion(n: int, enhance: Enhance) -> Model:
    seen, X = np.random.default_rng(2).random((n, n)) < 0.6, cp.Variable((n, n))
    data = 0.5 * cp.sum_squares(cp.multiply(seen, X - noisy(low_rank(n), 0.2)))
    return Model(data, enhance(cp.normNuc(X)), cp.multiply(seen, X), around(0.3 * n**0.5))


def robust_pca(n: int, enhance: Enhance) -> Model:
    Y = noisy(low_rank(n), 0.1) + 5 * (np.random.default_rng(2).random((n, n)) < 0.05)
    L, S = cp.Variable((n, n)), cp.Variable((n, n))
    regulariser = enhance(cp.normNuc(L) + 1.4 / n**0.5 * cp.sum(cp.abs(S)))
    return Model(0.5 * cp.sum_squares(L + S - Y), regulariser, L + S, around(0.2 * n**0.5))


# Each name has its model and its two sizes.
STATISTICS: dict[str, tuple[Build, int, int]] = {
    "lasso": (lasso, 50, 160),
    "lasso_in_a_ball": (lasso_in_a_ball, 32, 100),
    "complex_lasso": (complex_lasso, 30, 95),
    "sparse_group_lasso": (sparse_group_lasso, 40, 125),
    "overlapping_groups": (overlapping_groups, 40, 125),
    "penalty_per_block": (penalty_per_block, 32, 100),
    "largest_entries": (largest_entries, 50, 160),
    "multitask": (multitask, 25, 80),
    "robust_regression": (robust_regression, 100, 320),
    "huber": (huber, 70, 220),
    "logistic": (logistic, 80, 250),
    "portfolio": (portfolio, 130, 400),
    "sparse_covariance": (sparse_covariance, 12, 38),
    "matrix_completion": (matrix_completion, 7, 22),
    "robust_pca": (robust_pca, 7, 22),
}
