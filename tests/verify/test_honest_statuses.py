"""Models on which a status, a certificate or a value could look better than it is."""

import cvxpy as cp
import numpy as np
import pytest
from oracles import forward_backward, relative_error, sparse_recovery

import nrcmodel as nrc

A, Y = sparse_recovery(20, 40, 6)
EXPECTED = forward_backward(A, Y, 2.0, 0.8)


def gmc_cost(x):
    return 0.5 * cp.sum_squares(A @ x - Y) + 2 * nrc.gmc(x)


@pytest.mark.parametrize(
    ("bounds", "point"),
    [
        (lambda x: [x + 0.1 <= 0.3, x >= 0.2], 0.2),
        (lambda x: [0.1 * x == 0.3, x >= 3], 3),
        (lambda x: [cp.abs(x - 0.1) <= 0.7, x >= 0.8], 0.8),
        (lambda x: [x + 0.1 + 0.2 <= 0.3, x >= 0], 0),
        (lambda x: [x <= 1e-9, x >= 1.001e-9], None),
    ],
)
def test_bounds_that_cross_only_by_rounding_are_feasible(bounds, point):
    x = cp.Variable()
    nrc.Problem(cp.Minimize(cp.square(x) + cp.abs(x)), bounds(x)).solve()
    assert x.value == pytest.approx(point)


@pytest.mark.parametrize("price", [1e7, 1e10])
def test_a_costly_slack_does_not_loosen_the_rest(price, engine):
    x, slack, limit = cp.Variable(40), cp.Variable(nonneg=True), EXPECTED.sum() - 1
    least = nrc.Problem(cp.Minimize(gmc_cost(x)), [cp.sum(x) <= limit]).solve()
    problem = nrc.Problem(cp.Minimize(gmc_cost(x) + price * slack), [cp.sum(x) <= limit + slack])
    assert problem.solve(engine=engine, warm_start=False) == pytest.approx(least, rel=1e-6)


def test_a_price_that_grows_between_solves_gives_no_false_optimal(engine):
    x, slack, price = cp.Variable(40), cp.Variable(nonneg=True), cp.Parameter(value=1.0)
    problem = nrc.Problem(cp.Minimize(gmc_cost(x) + price * slack))
    problem.solve(engine=engine, tol=0.5)
    price.value = 1e10
    problem.solve(engine=engine, max_iter=100)
    assert problem.status == cp.OPTIMAL
    assert relative_error(x.value, EXPECTED) < 1e-5


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_a_variable_without_curvature_may_have_any_unit(unit, engine):
    x, t = cp.Variable(40), cp.Variable()
    nrc.Problem(cp.Minimize(gmc_cost(x) - t / unit), [t <= 100 * unit]).solve(engine=engine)
    assert t.value == pytest.approx(100 * unit)
    assert relative_error(x.value, EXPECTED) < 1e-5


def test_a_huge_ball_is_not_unbounded():
    x = cp.Variable(3)
    problem = nrc.Problem(cp.Minimize(cp.sum(x)), [cp.norm(x) <= 1e12])
    assert problem.solve(max_iter=5) == pytest.approx(-np.sqrt(3) * 1e12)


def test_a_minimum_far_from_the_start_is_found():
    x = cp.Variable(3)
    problem = nrc.Problem(cp.Minimize(cp.sum(cp.abs(x) ** 1.5) - 1.5e4 * cp.sum(x)))
    value = problem.solve(max_iter=30)
    assert (problem.status, value) == (cp.OPTIMAL, pytest.approx(-1.5e12, rel=1e-6))


def test_powers_of_calendar_years_are_not_called_optimal():
    years, x = np.linspace(2000, 2020, 60), cp.Variable(5)
    y = np.sin(0.45 * (years - 2000))
    least = np.linalg.lstsq(np.vander(years - 2010, 5), y, rcond=None)[1][0]
    problem = nrc.Problem(cp.Minimize(cp.sum_squares(np.vander(years, 5) @ x - y)))
    with pytest.warns(nrc.NRCWarning, match="accuracy"):
        problem.solve()
    assert problem.status == cp.OPTIMAL_INACCURATE
    assert problem.gap() >= problem.value - least


def test_a_faint_penalty_does_not_hide_behind_a_strong_one():
    x = cp.Variable(40)
    cost = 0.5 * cp.sum_squares(1e7 * A @ x) + nrc.gmc(x, B=0.8e7 * A)
    assert nrc.Problem(cp.Minimize(cost)).certify().certified
    assert not nrc.Problem(cp.Minimize(cost + nrc.gmc(x, B=1.0))).certify().certified


def test_a_slope_on_the_boundary_is_not_hidden_by_large_data():
    x, centre = cp.Variable(2), 1e7
    flattened = nrc.psdc(0 * cp.norm1(x), lambda z: (0, [z == centre]), x, theta=1)
    problem = nrc.Problem(cp.Minimize(0.5 * cp.sum_squares(x - centre - [1, 0]) + flattened))
    with pytest.warns(nrc.NRCWarning):
        problem.solve(max_iter=50)
    assert problem.status == cp.OPTIMAL_INACCURATE


def test_a_large_entry_does_not_excuse_an_infeasible_one():
    x = cp.Variable(2)
    problem = nrc.Problem(cp.Minimize(cp.sum_squares(x) + nrc.gmc(x)), [x >= 0])
    assert problem.evaluate({x: [1e7, -5]}) == np.inf


@pytest.mark.parametrize("max_iter", [1, 3])
def test_max_iter_leaves_a_feasible_point_and_its_true_value(max_iter, only_dca):
    x = cp.Variable(40)
    problem = nrc.Problem(cp.Minimize(gmc_cost(x)), [cp.sum(x) == 4])
    with only_dca(), pytest.warns(nrc.NRCWarning, match="max_iter"):
        problem.solve(max_iter=max_iter)
    assert x.value.sum() == pytest.approx(4)
    assert problem.evaluate() == pytest.approx(problem.value, rel=1e-5)


def test_a_stale_value_does_not_reach_the_compiler():
    X, data = cp.Variable((3, 4), value=np.ones((3, 4))), np.arange(12.0).reshape(3, 4)
    nrc.Problem(cp.Minimize(cp.sum_squares(X - data) + cp.sum_largest(X, 3))).solve(cp.CLARABEL)
    np.testing.assert_allclose(X.value, data - 0.5 * (data > 8), atol=1e-5)


@pytest.mark.parametrize("term", [cp.entr, cp.sqrt])
def test_a_warm_start_does_not_stick_to_the_edge_of_a_domain(term, engine):
    rng, x, weight = np.random.default_rng(0), cp.Variable(6), cp.Parameter(nonneg=True)
    data, y = rng.standard_normal((10, 6)), 3 * rng.standard_normal(10)
    cost = 0.5 * cp.sum_squares(data @ x - y) - weight * cp.sum(term(x)) + cp.norm1(x)
    problem, weight.value = nrc.Problem(cp.Minimize(cost), [x >= 0]), 4
    least = cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL)
    for weight.value in (0, 0.05):
        problem.solve(engine=engine, tol=1e-4)
    weight.value = 4
    assert problem.gap() >= problem.evaluate() - least > 0.1
    assert problem.solve(engine=engine, tol=1e-4) == pytest.approx(least, rel=1e-6)


def test_a_semidefinite_solution_at_zero_is_feasible():
    X = cp.Variable((3, 3), PSD=True)
    problem = nrc.Problem(cp.Minimize(0.5 * cp.sum_squares(X + np.eye(3)) + nrc.nuclear(X)))
    problem.solve()
    assert problem.evaluate() == pytest.approx(1.5)


def test_a_negligible_given_B_leaves_the_design_on_a_simplex_alone():
    x = cp.Variable(6)
    cost = 0.5 * cp.sum_squares(A[:, :6] @ x - A[:, :2].mean(axis=1)) + 2 * nrc.gmc(x)
    values = [
        nrc.Problem(cp.Minimize(cost + 1e-7 * nrc.tv(x, B=b)), [x >= 0, cp.sum(x) == 1]).solve()
        for b in (0.0, 1e-3)
    ]
    assert values[0] == pytest.approx(values[1], rel=1e-5)
