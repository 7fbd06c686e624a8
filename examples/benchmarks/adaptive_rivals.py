"""The rivals of adaptive.py: a refit on the support, reweighted ℓ1, and skglm's MCP.

Each is a lasso in some coefficients. For Blocks those are the jumps, and the level is an intercept.
A rival with a constant of its own takes the best of three values for each model, and we do not.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import cvxpy as cp
import numpy as np
from adaptive import SEEDS, Wrap, adaptive, best_over_weights, best_quality, decibels, unchanged
from numpy.random import Generator
from skglm import MCPRegression
from user_models import Model, sparse

import nrcmodel as nrc

ROUNDS = 4  # of reweighting, as Candès, Wakin and Boyd advise
EPSILONS = (0.1, 0.3, 1.0)  # the nonzeros are about 1
GAMMAS = (1.5, 3.0, 8.0)
# Donoho and Johnstone's Blocks.
PLACES = [0.1, 0.13, 0.15, 0.23, 0.25, 0.4, 0.44, 0.65, 0.76, 0.78, 0.81]
JUMPS = [4, -5, 3, -4, 5, -4.2, 2.1, 4.3, -3.1, 2.1, -4.2]


@dataclass
class Task:
    model: Model
    argument: cp.Expression  # of the ℓ1 norm
    A: np.ndarray  # the same model as a lasso, ½‖Ac − y‖² + weight·‖c‖₁
    y: np.ndarray
    estimate: Callable[[np.ndarray], np.ndarray]  # from c


def regression(correlation: float, weight: float, rng: Generator) -> Task:
    covariance = correlation ** np.abs(np.subtract.outer(range(256), range(256)))
    A = rng.standard_normal((100, 256)) @ np.linalg.cholesky(covariance).T
    truth, x = sparse(rng, 256, 10), cp.Variable(256)
    y = A @ truth + rng.standard_normal(100)
    model = Model(0.5 * cp.sum_squares(A @ x - y), cp.norm1(x), x, truth, weight)
    return Task(model, x, A, y, lambda c: c)


def blocks(rng: Generator) -> Task:
    truth = (np.linspace(0, 1, 256)[:, None] >= PLACES) @ JUMPS
    x, y = cp.Variable(256), truth + 0.5 * rng.standard_normal(256)
    A = np.tri(256, 255, -1)
    A -= A.mean(axis=0)
    model = Model(0.5 * cp.sum_squares(x - y), cp.tv(x), x, truth, 1.2)
    return Task(model, cp.diff(x), A, y - y.mean(), lambda c: A @ c + y.mean())


def weighted_lasso(task: Task) -> Callable[[np.ndarray], np.ndarray]:
    weights = cp.Parameter(task.argument.size, nonneg=True)
    problem = nrc.Problem(cp.Minimize(task.model.loss + weights @ cp.abs(task.argument)))

    def solve(values: np.ndarray) -> np.ndarray:
        weights.value = values
        problem.solve()
        return task.argument.value

    return solve


def best_of(task: Task, fit: Callable[[float], np.ndarray], start: float) -> float:
    return best_over_weights(lambda w: decibels(task.estimate(fit(w)), task.model.truth), start)


def refit(task: Task) -> float:
    lasso = weighted_lasso(task)

    def fit(weight: float) -> np.ndarray:
        c = lasso(np.full(task.argument.size, weight))
        support = np.abs(c) > 1e-6
        c = np.zeros(len(c))
        c[support] = np.linalg.lstsq(task.A[:, support], task.y, rcond=None)[0]
        return c

    return max(best_of(task, fit, factor * task.model.weight) for factor in (1, 3))


def reweighted(epsilon: float, task: Task) -> float:
    lasso = weighted_lasso(task)

    def fit(weight: float) -> np.ndarray:
        c = np.zeros(task.argument.size)
        for _ in range(1 + ROUNDS):
            c = lasso(weight * epsilon / (epsilon + np.abs(c)))
        return c

    return best_of(task, fit, 2 * task.model.weight)


def mcp(gamma: float, task: Task) -> float:
    """On columns of unit mean square, from the lasso's solution, as is usual."""
    sizes = np.sqrt(np.mean(task.A**2, axis=0))

    def fit(weight: float) -> np.ndarray:
        alpha = weight / len(task.y)
        model = MCPRegression(alpha, gamma=1e6, fit_intercept=False, warm_start=True, tol=1e-6)
        for shape in (1e6, gamma):
            model.set_params(gamma=shape).fit(task.A / sizes, task.y)
        return model.coef_ / sizes

    return best_of(task, fit, 3 * task.model.weight)


TASKS = {
    "Gaussian design": partial(regression, 0.0, 12.0),
    "correlated design": partial(regression, 0.8, 8.0),
    "Blocks": blocks,
}


def ours(wrap: Wrap, task: Task) -> float:
    return best_quality(task.model, wrap)


METHODS: dict[str, list[Callable[[Task], float]]] = {
    "refit": [refit],
    "reweighted ℓ1": [partial(reweighted, epsilon) for epsilon in EPSILONS],
    "MCP": [partial(mcp, gamma) for gamma in GAMMAS],
    "`enhance`": [partial(ours, nrc.enhance)],
    "weights alone": [partial(ours, partial(adaptive, theta=0))],
    "`adaptive=True`": [partial(ours, adaptive)],
}


def print_rivals() -> None:
    print(f"| model | {' | '.join(METHODS)} |\n{'|---' * (1 + len(METHODS))}|", flush=True)
    for name, build in TASKS.items():
        tasks = [build(np.random.default_rng(seed)) for seed in SEEDS]
        convex = np.mean([best_quality(task.model, unchanged) for task in tasks])
        gains = [
            max(np.mean(list(map(variant, tasks))) for variant in variants) - convex
            for variants in METHODS.values()
        ]
        print(f"| {name} | {' | '.join(f'{gain:.1f}' for gain in gains)} |", flush=True)
