"""Smoothings, against grid searches on the definition of the cost."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.special import expit

import nrcmodel as nrc


def lopsided(t):
    """Not even, with η'' = 2 on the right and 1/4 on the left."""
    return np.where(t > 0, t**2, t**2 / 8)


def lopsided_slope(t):
    return np.where(t > 0, 2 * t, t / 4)


def softplus(t):
    return np.logaddexp(0, t)


def log_cosh(t):
    return np.logaddexp(t, -t) - np.log(2)


# name: (what to pass, η, κ)
SMOOTHINGS = {
    "quadratic": ("quadratic", lambda t: t**2 / 2, 1),
    "log": ("log", lambda t: abs(t) - np.log(1 + abs(t)), 1),
    "huber": ("huber", lambda t: np.where(abs(t) <= 1, t**2 / 2, abs(t) - 0.5), 1),
    "log cosh": (nrc.Smoothing(log_cosh, np.tanh, 1), log_cosh, 1),
    "lopsided": (nrc.Smoothing(lopsided, lopsided_slope, 2), lopsided, 2),
    "softplus": (nrc.Smoothing(softplus, expit, 0.25), softplus, 0.25),
}


def search(function, dimensions, points=21, levels=14):
    """The minimiser and minimum of a convex function on ever finer grids; it maps rows."""
    axes = np.meshgrid(*[np.linspace(-1, 1, points)] * dimensions)
    offsets, centre, reach = np.stack(axes, -1).reshape(-1, dimensions), np.zeros(dimensions), 16.0
    for _ in range(levels):
        grid = centre + reach * offsets
        values = function(grid)
        centre, reach = grid[np.argmin(values)], reach / 4
    return centre, values.min()


def envelope(eta, B, x):
    return search(lambda z: abs(z).sum(1) + eta((x - z) @ B.T).sum(1), len(x))[1]


def scalar_envelope(eta, b, x):
    """The envelope at many points at once, by ternary search."""
    low, high = np.full_like(x, -50), np.full_like(x, 50)
    for _ in range(80):
        z = np.array([2 * low + high, low + 2 * high]) / 3
        values = abs(z) + eta(b * (x - z))
        left = values[0] < values[1]
        low, high = np.where(left, low, z[0]), np.where(left, z[1], high)
    return values[0]


@pytest.mark.parametrize("design", ["theta", "negative", "matrix"])
@pytest.mark.parametrize("name", SMOOTHINGS)
def test_denoising_matches_a_grid_search(name, design, engine):
    smoothing, eta, kappa = SMOOTHINGS[name]
    y, x, lam = np.array([-3, -0.9, 0.2, 0.7, 1.1, 4]), cp.Variable(6), 0.6
    b = np.sqrt(0.7 / (lam * kappa)) * (-1 if design == "negative" else 1)
    choice = (
        {"theta": 0.7} if design == "theta" else {"B": b * np.eye(6) if design == "matrix" else b}
    )
    cost = 0.5 * cp.sum_squares(x - y) + lam * nrc.gmc(x, smoothing=smoothing, **choice)
    problem = nrc.Problem(cp.Minimize(cost))
    problem.solve(engine=engine)
    centre, reach, offsets = np.zeros(6), 8.0, np.linspace(-1, 1, 41)[:, None]
    for _ in range(6):
        grid = centre + reach * offsets
        costs = (grid - y) ** 2 / 2 + lam * (abs(grid) - scalar_envelope(eta, b, grid))
        centre, reach = grid[costs.argmin(0), np.arange(6)], reach / 15
    assert problem.status == cp.OPTIMAL
    np.testing.assert_allclose(x.value, centre, atol=3e-5)
    assert problem.value == pytest.approx(costs.min(0).sum(), rel=1e-6)


@pytest.mark.parametrize("name", SMOOTHINGS)
def test_ssr_with_a_full_B_has_no_better_neighbour(name, engine):
    smoothing, eta, kappa = SMOOTHINGS[name]
    A, y = np.array([[2, 0.5], [-1, 1.5], [0.3, 1]]), np.array([3, -2.5, -1])
    x, B = cp.Variable(2), np.sqrt(0.8 / kappa) * A
    problem = nrc.Problem(
        cp.Minimize(0.5 * cp.sum_squares(A @ x - y) + nrc.ssr(x, B=B, smoothing=smoothing))
    )
    problem.solve(engine=engine)

    def cost(point):
        return np.sum((A @ point - y) ** 2) / 2 + abs(point).sum() - envelope(eta, B, point)

    assert problem.status == cp.OPTIMAL
    assert problem.value == pytest.approx(cost(x.value), abs=1e-6)
    for angle in np.linspace(0, 2 * np.pi, 8, endpoint=False):
        assert cost(x.value + 1e-3 * np.array([np.cos(angle), np.sin(angle)])) > cost(x.value)


@pytest.mark.parametrize("name", SMOOTHINGS)
def test_the_certificate_counts_kappa(name):
    (smoothing, _, kappa), x = SMOOTHINGS[name], cp.Variable(3)
    cost = 0.5 * cp.sum_squares(x - 1) + 2 * nrc.gmc(x, B=1.5, smoothing=smoothing)
    certificate = nrc.Problem(cp.Minimize(cost)).certify()
    assert not certificate.certified
    assert certificate.max_scale == pytest.approx(1 / (2 * 1.5**2 * kappa), rel=1e-4)


@pytest.mark.parametrize("point", [(0, 0), (0.4, -2), (2.5, 1.5), (-3, 3)])
def test_capped_l1_has_the_surface_of_the_papers_example_2(point):
    B = np.linalg.cholesky([[2, 1], [1, 2]]).T

    def inner(z):
        return np.maximum(abs(z) - 1, 0).sum(1) + (((point - z) @ B.T) ** 2).sum(1) / 2

    expected = np.abs(point).sum() - search(inner, 2)[1]
    assert nrc.capped_l1(cp.Variable(2, value=list(point)), B=B).value == pytest.approx(
        expected, abs=1e-6
    )


def bump(t):
    """η'' is 1/2, and 3/2 over a stretch of width about 0.01 near t = 7."""
    return t**2 / 4 + 0.04 * 0.01 * softplus((t - 7) / 0.01), t / 2 + 0.04 * expit((t - 7) / 0.01)


@pytest.mark.parametrize(
    ("eta", "derivative", "kappa", "message"),
    [
        (np.square, lambda t: 2 * t, 1, "kappa = 1 is too small"),
        (log_cosh, np.tanh, 0.999, "too small"),
        (lopsided, lopsided_slope, 0.25, "too small"),
        (lambda t: bump(t)[0], lambda t: bump(t)[1], 1.49, "near t = 7"),
        (lambda t: t**4, lambda t: 4 * t**3, 1e6, "too small"),
        (np.abs, np.sign, 1e12, "too small"),
        (np.square, lambda t: t, 1, "not the derivative"),
        (lambda t: 1 - np.cos(t), np.sin, 1, "not convex"),
        (log_cosh, np.tanh, 0, "kappa"),
        (log_cosh, np.tanh, np.nan, "kappa"),
        (cp.square, lambda t: 2 * t, 2, "NumPy"),
        (None, np.tanh, 1, "NumPy"),
    ],
)
def test_a_wrong_smoothing_is_refused(eta, derivative, kappa, message):
    with pytest.raises(nrc.ModelError, match=message):
        nrc.Smoothing(eta, derivative, kappa)


@pytest.mark.parametrize(
    ("eta", "derivative", "kappa"),
    [
        (lambda t: np.sqrt(1 + t**2) - 1, lambda t: t / np.sqrt(1 + t**2), 1),
        (lambda t: np.sqrt(1e4 + t**2) - 100, lambda t: t / np.sqrt(1e4 + t**2), 0.01),
        (lambda t: log_cosh(100 * t) / 100, lambda t: np.tanh(100 * t), 100),
        (lambda t: 100 * log_cosh(t / 100), lambda t: np.tanh(t / 100), 0.01),
        (lambda t: abs(t) - np.log(1 + abs(t)), lambda t: t / (1 + abs(t)), 1),
        (lambda t: np.maximum(t, 0) ** 2, lambda t: 2 * np.maximum(t, 0), 2),
        (lambda t: bump(t)[0], lambda t: bump(t)[1], 1.5),
    ],
)
def test_a_right_smoothing_is_accepted_despite_rounding(eta, derivative, kappa):
    assert nrc.Smoothing(eta, derivative, kappa).kappa == kappa
