"""Models whose structure a solver can easily miss: long rows and columns, chains, odd terms.

Each function takes a NumPy generator and returns (loss, weighted regulariser, constraints).
"""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from numpy.random import Generator
from scipy.signal import lfilter

Parts = tuple[cp.Expression, cp.Expression, list[cp.Constraint]]


def super_resolution(rng: Generator, n: int = 64) -> Parts:
    """A blur and a subsampling, given as one sparse matrix."""
    blur = sp.diags_array([0.1, 0.25, 0.3, 0.25, 0.1], offsets=range(-2, 3), shape=(n, n)).tocsr()[
        ::2
    ]
    A, X = sp.kron(blur, blur).tocsr(), cp.Variable((n, n))
    truth = np.kron(rng.random((4, 4)), np.ones((n // 4, n // 4)))
    y = A @ truth.ravel() + 0.02 * rng.standard_normal(A.shape[0])
    return 0.5 * cp.sum_squares(A @ cp.vec(X, order="C") - y), 0.01 * cp.tv(X), [X >= 0]


def shared_baseline(rng: Generator, n: int = 6000) -> Parts:
    """One scalar that enters every row of an otherwise banded model."""
    y = lfilter([1], [1, -0.95], rng.random(n) < 0.01) + 1 + 0.2 * rng.standard_normal(n)
    c, baseline = cp.Variable(n), cp.Variable()
    spikes = c[1:] - 0.95 * c[:-1]
    return 0.5 * cp.sum_squares(c + baseline - y), 2 * cp.norm1(spikes), [spikes >= 0, c[0] >= 0]


def sparse_control(rng: Generator, horizon: int = 150) -> Parts:
    """A long chain of equalities, far from the start."""
    A, B = np.linalg.qr(rng.standard_normal((12, 12)))[0], rng.standard_normal((12, 4))
    X, U = cp.Variable((12, horizon + 1)), cp.Variable((4, horizon))
    rules = [
        X[:, 1:] == A @ X[:, :-1] + B @ U,
        X[:, 0] == 8 * rng.standard_normal(12),
        cp.abs(U) <= 1,
    ]
    return 0.05 * cp.sum_squares(X), 3 * cp.sum(cp.abs(U)), rules


def ball_and_budget(rng: Generator) -> Parts:
    """A few dense rows among sparse ones."""
    A, F, w = rng.standard_normal((150, 300)), rng.standard_normal((8, 300)), cp.Variable(300)
    y = A[:, :10].sum(axis=1) + 0.3 * rng.standard_normal(150)
    return 0.5 * cp.sum_squares(A @ w - y), 8 * cp.norm1(w), [cp.norm(F @ w) <= 2, cp.sum(w) == 2]


def drifting_level(rng: Generator, n: int = 500) -> Parts:
    """The data are in an equality, and the only curvature is on a slope."""
    y = np.repeat([0, -1, 0.5, 0], n // 4) - 0.002 * np.arange(n) + 0.1 * rng.laplace(size=n)
    rest, level, drift, slope = cp.Variable(n), cp.Variable(n), cp.Variable(n), cp.Variable()
    rules = [y == rest + level + drift, cp.diff(drift) == slope, drift[0] == 0]
    return cp.norm1(rest) + 150 * cp.square(slope), 3 * cp.tv(level), rules


def column_variable(rng: Generator) -> Parts:
    """The lasso, with x as a column."""
    A, w = rng.standard_normal((200, 600)), cp.Variable((600, 1))
    y = A[:, :15].sum(axis=1, keepdims=True) + 0.3 * rng.standard_normal((200, 1))
    return 0.5 * cp.sum_squares(A @ w - y), 15 * cp.norm(w, 1), []


def one_odd_constraint(rng: Generator, n: int = 300) -> Parts:
    """A fused lasso that is fast without its constraint."""
    A, x = rng.standard_normal((150, n)), cp.Variable(n)
    y = A @ np.repeat([0, 3, 0, 0, -3, 0], n // 6) + rng.standard_normal(150)
    return 0.5 * cp.sum_squares(A @ x - y), 10 * (cp.norm1(x) + 3 * cp.tv(x)), [cp.norm(x, 3) <= 13]


MODELS = [
    super_resolution, shared_baseline, sparse_control, ball_and_budget, drifting_level,
    column_variable, one_odd_constraint,
]  # fmt: skip
