"""gap() against costs and minima that are computed without nrcmodel."""

import cvxpy as cp
import numpy as np
import pytest
from jensen_search import enumerated_envelope, separable_envelope
from scipy.optimize import minimize

import nrcmodel as nrc

LAM = 1.5


def gmc_cost(A, y, B, points):
    points = np.atleast_2d(points)
    penalty = np.abs(points).sum(axis=1) - enumerated_envelope(points, B)
    return 0.5 * ((points @ A.T - y) ** 2).sum(axis=1) + LAM * penalty


def gmc_minimum(A, y, theta, constraints):
    """The model with B = √(θ/λ)·A as one convex program, through the envelope's dual."""
    x, w = cp.Variable(A.shape[1]), cp.Variable(len(A))
    B = np.sqrt(theta / LAM) * A
    cost = (1 - theta) / 2 * cp.sum_squares(A @ x) - y @ A @ x + y @ y / 2
    cost += LAM * (cp.norm1(x) + 0.5 * cp.sum_squares(B @ x - w))
    problem = cp.Problem(cp.Minimize(cost), [cp.abs(B.T @ w) <= 1, *constraints(x)])
    problem.solve(solver=cp.CLARABEL)
    return gmc_cost(A, y, B, x.value)[0]


SETS = {
    "free": (lambda x: [], lambda rng: 10 ** rng.uniform(-2, 4) * rng.standard_normal(4)),
    "box": (lambda x: [cp.abs(x) <= 2], lambda rng: np.clip(2 * rng.standard_normal(4), -2, 2)),
    "simplex": (lambda x: [x >= 0, cp.sum(x) <= 2], lambda rng: 2 * rng.dirichlet(np.ones(5))[:4]),
    "ball": (lambda x: [cp.norm(x) <= 2], lambda rng: rng.uniform(-1, 1, 4)),
}


@pytest.mark.parametrize("form", ["designed", "given", "residual"])
@pytest.mark.parametrize("rows", [3, 7])
@pytest.mark.parametrize(
    ("name", "theta"),
    [
        ("free", 0),
        ("free", 0.5),
        ("free", 0.95),
        ("box", 0.8),
        ("box", 1),
        ("simplex", 1),
        ("ball", 1),
    ],
)
def test_the_gap_is_an_upper_bound_everywhere_and_small_at_the_solution(name, theta, rows, form):
    rng, x, r = np.random.default_rng(rows), cp.Variable(4), cp.Variable(rows)
    A, y = rng.standard_normal((rows, 4)), 4 * rng.standard_normal(rows)
    (constraints, draw), B = SETS[name], np.sqrt(theta / LAM) * A
    penalty = nrc.gmc(x, B=B) if form == "given" else nrc.gmc(x, theta=theta)
    residual, ties = (r, [r == A @ x - y]) if form == "residual" else (A @ x - y, [])
    cost = 0.5 * cp.sum_squares(residual) + LAM * penalty
    problem = nrc.Problem(cp.Minimize(cost), constraints(x) + ties)
    least = gmc_minimum(A, y, theta, constraints)
    for point in [np.zeros(4), *(draw(rng) for _ in range(3))]:
        x.value, r.value = point, A @ point - y
        assert gmc_cost(A, y, B, point)[0] - least - 1e-7 <= problem.gap() < np.inf
    problem.solve(tol=1e-8)
    assert gmc_cost(A, y, B, x.value)[0] - least - 1e-7 <= problem.gap() < 1e-3


@pytest.mark.parametrize("theta", [0.9, 1.0])
def test_the_gap_after_one_iteration(engine, theta):
    rng, x = np.random.default_rng(1), cp.Variable(4)
    A, y = rng.standard_normal((7, 4)), 4 * rng.standard_normal(7)
    cost = 0.5 * cp.sum_squares(A @ x - y) + LAM * nrc.gmc(x, theta=theta)
    problem = nrc.Problem(cp.Minimize(cost), [cp.abs(x) <= 9])
    with pytest.warns(nrc.NRCWarning):
        problem.solve(max_iter=1, engine=engine)
    before = x.value.copy()
    excess = gmc_cost(A, y, np.sqrt(theta / LAM) * A, before)[0]
    excess -= gmc_minimum(A, y, theta, lambda x: [cp.abs(x) <= 9])
    assert 1e-2 < excess <= problem.gap() < np.inf
    assert (x.value == before).all()


def test_the_gap_is_exact_where_the_cost_is_quadratic():
    x = cp.Variable(1)
    problem = nrc.Problem(cp.Minimize(0.5 * cp.sum_squares(x - 1.1) + nrc.gmc(x, theta=0.8)))
    x.value = np.array([1.0])  # J = 0.1·(x − 0.5)² + a constant, for 0 < x < 1.25
    assert 0.025 <= problem.gap() < 0.025 + 1e-6


@pytest.mark.parametrize("smoothing", ["quadratic", "log", "huber"])
@pytest.mark.parametrize("share", [0.7, 1.0])
def test_the_gap_of_a_poisson_model(share, smoothing):
    x, y = cp.Variable(3), np.array([2.0, 9, 30])
    b = np.sqrt(share * y) / 4 * (1 - 1e-12)
    cost = cp.sum(x) - y @ cp.log(x) + nrc.gmc(x, B=np.diag(b), smoothing=smoothing)
    problem = nrc.Problem(cp.Minimize(cost), [x <= 4])

    def J(v):
        return 2 * v.sum() - y @ np.log(v) - separable_envelope(v, b, smoothing)

    least = minimize(J, np.ones(3), bounds=[(1e-3, 4)] * 3, tol=1e-14).fun
    for point in ([4.0, 4, 4], [1e-3, 0.1, 1], [1.0, 3.9, 4]):
        x.value = np.array(point)
        assert J(x.value) - least <= problem.gap() < np.inf


def test_where_there_is_no_bound():
    x = cp.Variable(2)

    def gap(penalty, constraints=()):
        return nrc.Problem(cp.Minimize(cp.sum_squares(x - 3) + penalty), constraints).gap()

    assert gap(nrc.gmc(x)) is None  # x has no value
    x.value = np.ones(2)
    assert gap(nrc.gmc(x, B=2.0)) is None
    assert gap(nrc.gmc(x, theta=1)) is None
    assert gap(nrc.gmc(x), [x <= 0]) == np.inf
