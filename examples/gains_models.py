"""The models of gains.py: convex, on synthetic data, and with no nonconvex part of their own."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np


@dataclass(frozen=True)
class Model:
    """Minimise ``data + weight * regulariser``, so that ``estimate`` is close to ``truth``."""

    data: cp.Expression
    regulariser: cp.Expression
    estimate: cp.Expression
    truth: np.ndarray
    sigma: float  # the standard deviation of the Gaussian noise
    weight: float  # a typical one: the middle of the grid
    ratio: cp.Parameter | None = None  # between the two parts of the regulariser
    ratios: tuple[float, ...] = ()
    constraints: list[cp.Constraint] = field(default_factory=list)


def _sparse(rng: np.random.Generator, size: int, count: int, low: float, high: float) -> np.ndarray:
    """A vector with ``count`` entries of either sign, between low and high in modulus."""
    x = np.zeros(size)
    where = rng.choice(size, count, replace=False)
    x[where] = rng.choice([-1, 1], count) * rng.uniform(low, high, count)
    return x


def _low_rank(rng: np.random.Generator, n: int, rank: int) -> np.ndarray:
    """A square matrix whose entries have variance 1."""
    return rng.standard_normal((n, rank)) @ rng.standard_normal((rank, n)) / np.sqrt(rank)


def sparse_regression(seed: int) -> Model:
    rng, m, n, sigma = np.random.default_rng(seed), 100, 200, 1.0
    A, truth = rng.standard_normal((m, n)), _sparse(rng, n, 10, 0.5, 2)
    y = A @ truth + sigma * rng.standard_normal(m)
    x = cp.Variable(n)
    return Model(0.5 * cp.sum_squares(A @ x - y), cp.norm1(x), x, truth, sigma, 2 * np.sqrt(m))


def blocks(seed: int) -> Model:
    """Donoho and Johnstone's Blocks, at their signal-to-noise ratio of 7."""
    rng, n, sigma = np.random.default_rng(seed), 512, 1.0
    places = np.array([0.1, 0.13, 0.15, 0.23, 0.25, 0.4, 0.44, 0.65, 0.76, 0.78, 0.81])
    jumps = np.array([4, -5, 3, -4, 5, -4.2, 2.1, 4.3, -3.1, 2.1, -4.2])
    truth = (np.arange(n)[:, None] / n >= places) @ jumps
    truth *= 7 * sigma / truth.std()
    y = truth + sigma * rng.standard_normal(n)
    x = cp.Variable(n)
    return Model(0.5 * cp.sum_squares(x - y), cp.tv(x), x, truth, sigma, 4.0)


def matrix_completion(seed: int) -> Model:
    """Rank 2, with half of the entries seen."""
    rng, n, sigma = np.random.default_rng(seed), 40, 0.2
    truth, seen = _low_rank(rng, n, 2), rng.random((n, n)) < 0.5
    Y = truth + sigma * rng.standard_normal((n, n))
    X = cp.Variable((n, n))
    return Model(0.5 * cp.sum_squares(cp.multiply(seen, X - Y)), cp.normNuc(X), X, truth, sigma, 1)


def robust_pca(seed: int) -> Model:
    """Rank 2, with 5% of the entries grossly wrong. The error is that of the low-rank part."""
    rng, n, sigma = np.random.default_rng(seed), 40, 0.1
    truth, outliers = _low_rank(rng, n, 2), _sparse(rng, n * n, n * n // 20, 2, 5).reshape(n, n)
    Y = truth + outliers + sigma * rng.standard_normal((n, n))
    L, S, ratio = cp.Variable((n, n)), cp.Variable((n, n)), cp.Parameter(nonneg=True)
    data = 0.5 * cp.sum_squares(L + S - Y)
    regulariser = cp.normNuc(L) + ratio * cp.sum(cp.abs(S))
    ratios = tuple(np.array([1, 1.4, 2]) / np.sqrt(n))  # theory says 1/√n without noise
    return Model(data, regulariser, L, truth, sigma, 1.5 * sigma * np.sqrt(n), ratio, ratios)


def fused_lasso(seed: int) -> Model:
    """A signal that is zero but for four plateaus."""
    rng, n, sigma = np.random.default_rng(seed), 200, 0.5
    truth = np.zeros(n)
    for start in range(10, n, 50):
        truth[start : start + rng.integers(8, 25)] = rng.choice([-1, 1]) * rng.uniform(1, 3)
    y = truth + sigma * rng.standard_normal(n)
    x, ratio = cp.Variable(n), cp.Parameter(nonneg=True)
    regulariser = cp.tv(x) + ratio * cp.norm1(x)
    data = 0.5 * cp.sum_squares(x - y)
    return Model(data, regulariser, x, truth, sigma, 1.5, ratio, (0.03, 0.1, 0.3))


def trend_filtering(seed: int) -> Model:
    """A continuous broken line with four kinks."""
    rng, n, sigma = np.random.default_rng(seed), 200, 0.5
    truth = np.interp(np.arange(n), np.linspace(0, n - 1, 6).round(), rng.uniform(-5, 5, 6))
    y = truth + sigma * rng.standard_normal(n)
    x = cp.Variable(n)
    return Model(0.5 * cp.sum_squares(x - y), cp.norm1(cp.diff(x, 2)), x, truth, sigma, 40.0)


def sparse_group_lasso(seed: int) -> Model:
    """Three of 20 groups are active, each in three of its five entries."""
    rng, m, groups, width, sigma = np.random.default_rng(seed), 60, 20, 5, 1.0
    truth = np.zeros((groups, width))
    for group in rng.choice(groups, 3, replace=False):
        truth[group] = _sparse(rng, width, 3, 0.5, 2)
    A, truth = rng.standard_normal((m, groups * width)), truth.ravel()
    y = A @ truth + sigma * rng.standard_normal(m)
    x, ratio = cp.Variable(groups * width), cp.Parameter(nonneg=True)
    rows = cp.reshape(x, (groups, width), order="C")
    regulariser = cp.sum(cp.norm(rows, 2, axis=1)) + ratio * cp.norm1(x)
    data = 0.5 * cp.sum_squares(A @ x - y)
    return Model(data, regulariser, x, truth, sigma, 10.0, ratio, (0.3, 1, 3))


def generalised_variation(seed: int) -> Model:
    """Total generalised variation of second order, on ramps with jumps between them."""
    rng, pieces, length, sigma = np.random.default_rng(seed), 4, 32, 0.3
    truth = np.concatenate([np.linspace(*rng.uniform(-3, 3, 2), length) for _ in range(pieces)])
    y = truth + sigma * rng.standard_normal(truth.size)
    x, slope, ratio = cp.Variable(y.size), cp.Variable(y.size - 1), cp.Parameter(nonneg=True)
    regulariser = cp.norm1(cp.diff(x) - slope) + ratio * cp.norm1(cp.diff(slope))
    return Model(0.5 * cp.sum_squares(x - y), regulariser, x, truth, sigma, 1.0, ratio, (2, 5, 12))


def robust_regression(seed: int) -> Model:
    """Sparse coefficients, with a tenth of the responses grossly wrong."""
    rng, m, n, sigma = np.random.default_rng(seed), 80, 40, 0.5
    A, truth = rng.standard_normal((m, n)), _sparse(rng, n, 5, 0.5, 2)
    y = A @ truth + _sparse(rng, m, m // 10, 5, 10) + sigma * rng.standard_normal(m)
    x, outliers, ratio = cp.Variable(n), cp.Variable(m), cp.Parameter(nonneg=True)
    data = 0.5 * cp.sum_squares(A @ x + outliers - y)
    regulariser = cp.norm1(x) + ratio * cp.norm1(outliers)
    ratios = tuple(np.array([0.5, 1, 2]) / np.sqrt(m))  # the columns of A have norm √m
    return Model(data, regulariser, x, truth, sigma, 1.5 * sigma * np.sqrt(m), ratio, ratios)


def colour_denoising(seed: int) -> Model:
    """Discs of flat colours, with edges that the three channels share."""
    rng, n, sigma = np.random.default_rng(seed), 32, 0.1
    truth, (i, j) = np.tile(rng.random(3), (n, n, 1)), np.indices((n, n))
    for _ in range(4):
        row, column, radius = *rng.uniform(0, n, 2), rng.uniform(n / 8, n / 3)
        truth[np.hypot(i - row, j - column) < radius] = rng.random(3)
    Y = truth + sigma * rng.standard_normal(truth.shape)
    channels = [cp.Variable((n, n)) for _ in range(3)]
    data = 0.5 * sum(cp.sum_squares(X - Y[:, :, k]) for k, X in enumerate(channels))
    return Model(
        data, cp.tv(*channels), cp.hstack(channels), np.hstack(truth.transpose(2, 0, 1)), sigma, 0.2
    )


MODELS: dict[str, Callable[[int], Model]] = {
    model.__name__: model
    for model in (
        sparse_regression,
        blocks,
        matrix_completion,
        robust_pca,
        fused_lasso,
        trend_filtering,
        sparse_group_lasso,
        generalised_variation,
        robust_regression,
        colour_denoising,
    )
}
