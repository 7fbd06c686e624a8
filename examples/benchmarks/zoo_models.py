"""The form of the zoo's models, and those of signals, images and graphs.

A model is a function of a size and of ``enhance``, which is the identity or ``nrc.enhance``. Each
is written as a CVXPY user would write it, even where another form would solve faster.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

Enhance = Callable[[cp.Expression], cp.Expression]


@dataclass(frozen=True)
class Model:
    """Minimise ``data + weight * regulariser``, for each of three weights."""

    data: cp.Expression
    regulariser: cp.Expression
    fit: cp.Expression  # what is compared: it is unique even where the variables are not
    weights: tuple[float, float, float]
    constraints: list[cp.Constraint] = field(default_factory=list)


Build = Callable[[int, Enhance], Model]


def around(weight: float, factor: float = 3) -> tuple[float, float, float]:
    return weight / factor, weight, weight * factor


def noisy(truth: np.ndarray, sigma: float) -> np.ndarray:
    return truth + sigma * np.random.default_rng(1).standard_normal(truth.shape)


def steps(n: int) -> np.ndarray:
    """Ten plateaus, of which five are zero."""
    return np.array([0, 2, 0, -1, 1.5, 0, 0, 3, 1, 0])[np.arange(n) * 10 // n]


def picture(n: int) -> np.ndarray:
    """A disc and a rectangle."""
    i, j = np.indices((n, n)) / n
    return 0.6 * (np.hypot(i - 0.4, j - 0.4) < 0.25) + 0.4 * ((i > 0.5) & (abs(j - 0.6) < 0.25))


def incidence(points: np.ndarray, neighbours: int) -> sp.csr_array:
    """The differences along the edges of the nearest-neighbour graph."""
    nearest = KDTree(points).query(points, neighbours + 1)[1]
    pairs = np.column_stack([np.repeat(nearest[:, 0], neighbours), nearest[:, 1:].ravel()])
    first, second = np.unique(np.sort(pairs), axis=0).T
    identity = sp.eye_array(len(points), format="csr")
    return identity[first] - identity[second]


def trend_filter(n: int, enhance: Enhance) -> Model:
    y = noisy(np.interp(np.linspace(0, 6, n), range(7), [0, 3, 1, 2, -2, -1, 2]), 0.5)
    x = cp.Variable(n)
    regulariser = enhance(cp.norm1(cp.diff(x, 2)))
    # The noise, summed twice over a segment, grows as its length to the power 1.5.
    return Model(0.5 * cp.sum_squares(x - y), regulariser, x, around(0.003 * n**1.5, 10))


def co2(n: int, enhance: Enhance) -> Model:
    """Weekly CO₂ at Mauna Loa. The least weight keeps the seasons, and the others the trend."""
    from statsmodels.datasets import co2 as dataset

    y = dataset.load_pandas().data["co2"].interpolate().to_numpy()[:n]
    x, weight = cp.Variable(n), 1e4 if n > 1000 else 300
    regulariser = enhance(cp.norm1(cp.diff(x, 2)))
    return Model(0.5 * cp.sum_squares(x - y), regulariser, x, (10, weight, 5 * weight))


def fused_lasso(n: int, enhance: Enhance) -> Model:
    x = cp.Variable(n)
    data = 0.5 * cp.sum_squares(x - noisy(steps(n), 0.5))
    return Model(data, enhance(cp.tv(x) + 0.05 * cp.norm1(x)), x, around(3))


def isotonic(n: int, enhance: Enhance) -> Model:
    """A rising staircase. The constraint makes the convex penalty linear, but not the enhanced."""
    x = cp.Variable(n)
    data = 0.5 * cp.sum_squares(x - noisy(np.cumsum(abs(np.diff(steps(n), prepend=0))), 0.5))
    return Model(data, enhance(cp.tv(x)), x, around(0.2 * n**0.5), [cp.diff(x) >= 0])


def simplex(n: int, enhance: Enhance) -> Model:
    """A piecewise constant distribution, from a histogram."""
    truth = (steps(n) + 1) / np.sum(steps(n) + 1)
    y = np.random.default_rng(0).multinomial(10 * n, truth) / (10 * n)
    p = cp.Variable(n)
    data = 0.5 * cp.sum_squares(p - y)
    return Model(data, enhance(cp.tv(p)), p, around(2 / n), [p >= 0, cp.sum(p) == 1])


def python_sum(n: int, enhance: Enhance) -> Model:
    """Python's own sum makes an expression with a term for each entry."""
    x = cp.Variable(n)
    data = 0.5 * cp.sum_squares(x - noisy(2.0 * (np.arange(n) % 12 == 0), 0.3))
    return Model(data, enhance(cp.norm1(x)), x, around(0.6, 2), [sum(x) == n / 6])


def differences_in_a_loop(n: int, enhance: Enhance) -> Model:
    y, x = noisy(steps(n), 0.3), cp.Variable(n)
    data = sum(0.5 * cp.square(x[i] - y[i]) for i in range(n))
    variation = sum(cp.abs(x[i + 1] - x[i]) for i in range(n - 1))
    return Model(data, enhance(variation), x, around(0.7))


def control_in_a_loop(horizon: int, enhance: Enhance) -> Model:
    """A mass follows a target with few thrusts. Each time step adds a cost and a constraint."""
    A, b, target = np.array([[1, 0.5], [0, 0.9]]), np.array([0.1, 0.5]), steps(horizon)
    x, u = cp.Variable((2, horizon + 1)), cp.Variable(horizon)
    data, constraints = 0, [x[:, 0] == 0]
    for t in range(horizon):
        data += cp.square(x[0, t + 1] - target[t]) + 0.1 * cp.square(u[t])
        constraints += [x[:, t + 1] == A @ x[:, t] + b * u[t], cp.abs(u[t]) <= 2]
    return Model(data, enhance(cp.norm1(u)), u, around(1), constraints)


def spike_deconvolution(n: int, enhance: Enhance) -> Model:
    rng, kernel = np.random.default_rng(0), np.exp(-0.5 * (np.arange(-6, 7) / 2) ** 2)
    spikes = rng.uniform(1, 3, n) * (rng.random(n) < 0.03)
    x = cp.Variable(n, nonneg=True)
    blurred = cp.convolve(kernel, x)
    data = 0.5 * cp.sum_squares(blurred - noisy(np.convolve(kernel, spikes), 0.1))
    return Model(data, enhance(cp.norm1(x)), blurred, around(0.5))


def poisson(n: int, enhance: Enhance) -> Model:
    """The upper bound gives the likelihood its curvature."""
    counts, x = np.random.default_rng(0).poisson(20 + 8 * steps(n)), cp.Variable(n)
    data = cp.sum(x - cp.multiply(counts, cp.log(x)))
    return Model(data, enhance(cp.tv(x)), x, around(1), [x >= 1, x <= 50])


def image_denoising(n: int, enhance: Enhance) -> Model:
    X = cp.Variable((n, n))
    data = 0.5 * cp.sum_squares(X - noisy(picture(n), 0.1))
    return Model(data, enhance(cp.tv(X)), X, around(0.12, 2))


def inpainting(n: int, enhance: Enhance) -> Model:
    seen, X = np.random.default_rng(0).random((n, n)) < 0.6, cp.Variable((n, n))
    data = 0.5 * cp.sum_squares(cp.multiply(seen, X - noisy(picture(n), 0.05)))
    return Model(data, enhance(cp.tv(X)), cp.multiply(seen, X), around(0.06), [X >= 0, X <= 1])


def generalised_variation(n: int, enhance: Enhance) -> Model:
    """Total generalised variation of second order, of an image with a ramp behind it."""
    X, U, V = cp.Variable((n, n)), cp.Variable((n - 1, n - 1)), cp.Variable((n - 1, n - 1))

    def gradient(Z: cp.Expression) -> tuple[cp.Expression, cp.Expression]:
        return Z[1:, :-1] - Z[:-1, :-1], Z[:-1, 1:] - Z[:-1, :-1]

    def norms(*parts: cp.Expression) -> cp.Expression:
        return cp.sum(cp.norm(cp.vstack([cp.vec(part, order="F") for part in parts]), 2, axis=0))

    (Xi, Xj), (Ui, Uj), (Vi, Vj) = gradient(X), gradient(U), gradient(V)
    regulariser = norms(Xi - U, Xj - V) + 2 * norms(Ui, Vj, (Uj + Vi) / np.sqrt(2))
    data = 0.5 * cp.sum_squares(X - noisy(picture(n) + np.linspace(0, 1, n), 0.1))
    return Model(data, enhance(regulariser), X, around(0.12, 2))


def graph_variation(n: int, enhance: Enhance) -> Model:
    points, x = np.random.default_rng(0).random((n, 2)), cp.Variable(n)
    y = noisy(1.0 * (points[:, 0] > 0.5) + 2.0 * (points[:, 1] > 0.6), 0.3)
    regulariser = enhance(cp.norm1(incidence(points, 5) @ x))
    return Model(0.5 * cp.sum_squares(x - y), regulariser, x, around(0.3))


def convex_clustering(n: int, enhance: Enhance) -> Model:
    points = noisy(np.array([[0, 0], [3, 0], [0, 3], [3, 3]])[np.arange(n) % 4], 0.5)
    centres = cp.Variable((n, 2))
    regulariser = enhance(cp.sum(cp.norm(incidence(points, 5) @ centres, 2, axis=1)))
    return Model(0.5 * cp.sum_squares(centres - points), regulariser, centres, around(1))


# Each name has its model and its two sizes.
SIGNALS: dict[str, tuple[Build, int, int]] = {
    "trend_filter": (trend_filter, 500, 5000),
    "long_trend_filter": (trend_filter, 2000, 20000),
    "co2": (co2, 228, 2284),
    "fused_lasso": (fused_lasso, 500, 5000),
    "isotonic": (isotonic, 500, 5000),
    "simplex": (simplex, 500, 5000),
    "python_sum": (python_sum, 300, 3000),
    "differences_in_a_loop": (differences_in_a_loop, 30, 300),
    "control_in_a_loop": (control_in_a_loop, 15, 150),
    "spike_deconvolution": (spike_deconvolution, 300, 3000),
    "poisson": (poisson, 300, 3000),
    "image_denoising": (image_denoising, 25, 80),
    "inpainting": (inpainting, 20, 64),
    "generalised_variation": (generalised_variation, 13, 40),
    "graph_variation": (graph_variation, 300, 3000),
    "convex_clustering": (convex_clustering, 100, 1000),
}
