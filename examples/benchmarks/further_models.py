"""More models like those of user_models.py, in other forms. No constant was chosen on these."""

from __future__ import annotations

import cvxpy as cp
import numpy as np
from numpy.random import Generator
from user_models import Model, low_rank, regression, sparse, steps


def groups_in_a_loop(rng: Generator) -> Model:
    sizes = np.tile([3, 5, 7], 8)
    groups = np.split(np.arange(sizes.sum()), np.cumsum(sizes)[:-1])
    A, x, truth = rng.standard_normal((70, 120)), cp.Variable(120), np.zeros(120)
    for number in rng.choice(len(groups), 3, replace=False):
        truth[groups[number]] = rng.standard_normal(sizes[number])
    y = A @ truth + 0.5 * rng.standard_normal(70)
    penalty = sum(np.sqrt(len(group)) * cp.norm(x[group]) for group in groups)
    return Model(0.5 * cp.sum_squares(A @ x - y), penalty, x, truth, 3)


def many_tasks(rng: Generator) -> Model:
    A, X = rng.standard_normal((40, 60)), cp.Variable((60, 4))
    truth = (sparse(rng, 60, 5) != 0)[:, None] * rng.standard_normal(X.shape)
    Y = A @ truth + 0.5 * rng.standard_normal((40, 4))
    return Model(0.5 * cp.sum_squares(A @ X - Y), cp.mixed_norm(X, 2, 1), X, truth, 4)


def fused_lasso(rng: Generator) -> Model:
    A, x, truth = rng.standard_normal((50, 100)), cp.Variable(100), np.zeros(100)
    truth[20:30], truth[60:75] = rng.uniform(1, 2), -rng.uniform(1, 2)
    y = A @ truth + rng.standard_normal(50)
    return Model(0.5 * cp.sum_squares(A @ x - y), 0.3 * cp.norm1(x) + cp.tv(x), x, truth, 8)


def elastic_net(rng: Generator) -> Model:
    A, truth, x = regression(rng)
    y = A @ truth + 0.5 * rng.standard_normal(len(A))
    penalty = cp.norm1(x) + 0.02 * cp.sum_squares(x)
    return Model(cp.sum_squares(A @ x - y) / (2 * len(A)), penalty, x, truth, 0.05)


def complex_tones(rng: Generator) -> Model:
    times = rng.choice(128, 48, replace=False)
    A, x = (
        np.exp(2j * np.pi * np.outer(times, np.arange(128)) / 128),
        cp.Variable(128, complex=True),
    )
    truth = sparse(rng, 128, 5) * np.exp(2j * np.pi * rng.random(128))
    y = A @ truth + 0.5 * (rng.standard_normal(48) + 1j * rng.standard_normal(48))
    return Model(0.5 * cp.sum_squares(A @ x - y), cp.sum(cp.abs(x)), x, truth, 4)


def pinball(rng: Generator) -> Model:
    A, truth, x = regression(rng, 120, 60, 5)
    residual = (
        A @ truth + (0.5 + rng.random(120)) * rng.standard_normal(120) - A @ x - cp.Variable()
    )
    return Model(cp.sum(cp.maximum(0.8 * residual, -0.2 * residual)), cp.norm1(x), x, truth, 4)


def dantzig_selector(rng: Generator) -> Model:
    A, truth, x = regression(rng, 60, 90, 5)
    y = A @ truth + 0.5 * rng.standard_normal(60)
    return Model(0, cp.norm1(x), x, truth, None, [cp.norm_inf(A.T @ (A @ x - y)) <= 8])


def poisson_regression(rng: Generator) -> Model:
    A, truth, x = regression(rng, 150, 50, 4)
    scores = 0.3 * A @ x + 1
    counts = rng.poisson(np.exp(0.3 * A @ truth + 1))
    return Model(cp.sum(cp.exp(scores)) - counts @ scores, cp.norm1(x), x, truth, 6)


def counts_in_steps(rng: Generator) -> Model:
    truth = np.repeat(rng.permutation([4.0, 12, 25, 45, 70]), 40)
    x = cp.Variable(200)
    return Model(cp.sum(cp.kl_div(rng.poisson(truth), x)), cp.tv(x), x, truth, 0.8)


def steps_with_outliers(rng: Generator) -> Model:
    truth = steps(rng, 240, 6)
    x, y = cp.Variable(240), truth + 0.4 * rng.standard_t(1.5, 240)
    return Model(cp.norm1(x - y), cp.norm1(cp.diff(x)), x, truth, 3)


def broken_line(rng: Generator) -> Model:
    truth = np.interp(np.arange(200), [0, 50, 110, 160, 199], 4 * rng.standard_normal(5))
    x, y = cp.Variable(200), truth + 0.5 * rng.standard_normal(200)
    return Model(0.5 * cp.sum_squares(x - y), cp.norm1(cp.diff(x, 2)), x, truth, 20)


def tracking_portfolio(rng: Generator) -> Model:
    """On the simplex the convex regulariser is a constant, so only the weights can select."""
    returns, x = rng.standard_normal((60, 1)) + rng.standard_normal((60, 80)), cp.Variable(80)
    truth = abs(sparse(rng, 80, 5))
    index = returns @ truth / truth.sum() + 0.1 * rng.standard_normal(60)
    loss = 0.5 * cp.sum_squares(returns @ x - index)
    return Model(loss, cp.sum(x), x, truth / truth.sum(), 0.3, [x >= 0, cp.sum(x) == 1])


def reduced_rank(rng: Generator) -> Model:
    A, X, truth = rng.standard_normal((30, 14)), cp.Variable((14, 12)), low_rank(rng, 14, 12, 2)
    Y = A @ truth + 2 * rng.standard_normal((30, 12))
    return Model(0.5 * cp.sum_squares(A @ X - Y), cp.norm(X, "nuc"), X, truth, 30)


def softmax(rng: Generator) -> Model:
    A, W, truth = rng.standard_normal((150, 16)), cp.Variable((16, 3)), np.zeros((16, 3))
    truth[:3] = 2.5 * (np.eye(3) - 1 / 3)
    labels = np.eye(3)[np.argmax(A @ truth + rng.gumbel(size=(150, 3)), axis=1)]
    loss = cp.sum(cp.log_sum_exp(A @ W, axis=1)) - cp.sum(cp.multiply(labels, A @ W))
    return Model(loss, cp.sum(cp.norm(W, 2, axis=1)), W, truth, 3)


def clustering(rng: Generator) -> Model:
    truth = np.repeat(4 * rng.standard_normal((3, 4)), 8, axis=0)
    X, Y = cp.Variable(truth.shape), truth + rng.standard_normal(truth.shape)
    first, second = np.triu_indices(len(Y), 1)
    penalty = cp.sum(cp.norm(X[first] - X[second], 2, axis=1))
    return Model(0.5 * cp.sum_squares(X - Y), penalty, X, truth, 0.05)


def decaying_coefficients(rng: Generator) -> Model:
    """The truth is not sparse, only compressible."""
    A, x = rng.standard_normal((80, 120)), cp.Variable(120)
    truth = rng.permutation(rng.choice([-3, 3], 120) / np.arange(1, 121))
    y = A @ truth + 0.5 * rng.standard_normal(80)
    return Model(0.5 * cp.sum_squares(A @ x - y), cp.norm1(x), x, truth, 2)


MODELS = [
    groups_in_a_loop, many_tasks, fused_lasso, elastic_net, complex_tones, pinball,
    dantzig_selector, poisson_regression, counts_in_steps, steps_with_outliers, broken_line,
    tracking_portfolio, reduced_rank, softmax, clustering, decaying_coefficients,
]  # fmt: skip
