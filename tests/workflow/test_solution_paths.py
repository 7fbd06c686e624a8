import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import firm, relative_error, sparse_recovery

import nrcmodel as nrc

Y = np.array([3.0, -1.1, 0.4, 2.0])


def denoising(constraints=lambda x: [], **keywords):
    x, lam = cp.Variable(4), cp.Parameter(nonneg=True)
    cost = 0.5 * cp.sum_squares(x - Y) + lam * nrc.gmc(x, **keywords)
    return nrc.Problem(cp.Minimize(cost), constraints(x)), x, lam


def test_a_path_equals_cold_solves(engine):
    (A, y), x, lam = sparse_recovery(20, 30, 3), cp.Variable(30), cp.Parameter(nonneg=True)
    misfit, values = 0.5 * cp.sum_squares(A @ x - y), [4.0, 2.0, 0.5, 3.0]
    path = nrc.Problem(cp.Minimize(misfit + lam * nrc.gmc(x))).path(lam, values, engine=engine)
    assert path.statuses == ("optimal",) * 4 and not path.interrupted
    assert all(("conic" in result.engines[0]) == (engine == "conic") for result in path.results)
    assert_array_equal(path.values, values)
    for value, point, cost in zip(values, path[x], path.costs, strict=True):
        cold = nrc.Problem(cp.Minimize(misfit + value * nrc.gmc(x))).solve(warm_start=False)
        assert relative_error(point, x.value) < 1e-5
        assert cost == pytest.approx(cold, rel=1e-6)


def test_each_point_starts_from_the_last():
    (A, y), x, lam = sparse_recovery(40, 80, 8), cp.Variable(80), cp.Parameter(nonneg=True)
    problem = nrc.Problem(cp.Minimize(0.5 * cp.sum_squares(A @ x - y) + lam * nrc.gmc(x)))
    first, again = problem.path(lam, [3, 3]).results
    assert again.iterations <= 2 < first.iterations


def test_a_path_over_theta():
    theta = cp.Parameter(nonneg=True)
    problem, x, lam = denoising(theta=theta)
    lam.value, shares = 1, [0, 0.5, 0.8, 0]
    path = problem.path(theta, iter(shares))
    assert_allclose(path[x], [firm(Y, 1, share) for share in shares], atol=1e-5)


@pytest.mark.parametrize("is_complex", [False, True])
def test_a_path_over_matrices(is_complex):
    real, imaginary = 2 * np.random.default_rng(0).standard_normal((2, 4, 2, 3))
    values = real + 1j * imaginary if is_complex else real
    X, data = cp.Variable((2, 3), complex=is_complex), cp.Parameter((2, 3), complex=is_complex)
    path = nrc.Problem(cp.Minimize(0.5 * cp.sum_squares(X - data) + nrc.gmc(X))).path(data, values)
    assert_array_equal(path.values, values)
    assert_allclose(path[X], firm(values, 1, 0.8), atol=1e-5)


def test_an_infeasible_point_has_its_status_and_no_solution():
    floor = cp.Parameter()
    problem, x, lam = denoising(lambda x: [x >= floor, x <= 5])
    lam.value = 1
    path = problem.path(floor, [0, 6, 4])
    assert path.statuses == ("optimal", "infeasible", "optimal")
    assert_allclose(path[x], [[3, 0, 0, 2], [np.nan] * 4, [4] * 4], atol=1e-6)
    assert repr(path) == "Path(2 optimal, 1 infeasible)"


def test_points_around_an_uncertified_one_are_kept():
    problem, x, lam = denoising(B=1)
    with pytest.warns(nrc.NRCWarning, match="1 of the path's 3 points failed.*not certified"):
        path = problem.path(lam, [0.5, 2, 0.8])
    assert path.statuses == ("optimal", "not_certified", "optimal")
    assert path.results[1] is None and np.isnan(path.costs[1])
    assert_allclose(path[x], [firm(Y, 0.5, 0.5), [np.nan] * 4, firm(Y, 0.8, 0.8)], atol=1e-5)


def test_a_value_that_spoils_the_model_fails_only_its_point():
    theta = cp.Parameter(nonneg=True)
    problem, _, lam = denoising(theta=theta)
    lam.value = 1
    with pytest.warns(nrc.NRCWarning, match="theta"):
        assert problem.path(theta, [0.5, 2, 0]).statuses == ("optimal", "model_error", "optimal")


def raising_at(lam, value, error):
    def callback(_):
        if lam.value == value:
            raise error

    return callback


def test_the_path_goes_on_after_a_solver_fails():
    problem, x, lam = denoising()
    with pytest.warns(nrc.NRCWarning, match="broken"):
        path = problem.path(lam, [2, 1, 0.5], callback=raising_at(lam, 1, nrc.SolveError("broken")))
    assert path.statuses == ("optimal", "solver_error", "optimal")
    assert_allclose(path[x], [firm(Y, 2, 0.8), [np.nan] * 4, firm(Y, 0.5, 0.8)], atol=1e-5)


def test_ctrl_c_keeps_the_points_solved_and_a_usable_problem():
    problem, x, lam = denoising()
    with pytest.warns(nrc.NRCWarning, match="2 points to go"):
        path = problem.path(lam, [2, 1, 0.5], callback=raising_at(lam, 1, KeyboardInterrupt))
    assert path.interrupted and path.statuses == ("optimal", "not_solved", "not_solved")
    assert_allclose(path[x], [firm(Y, 2, 0.8), [np.nan] * 4, [np.nan] * 4], atol=1e-5)
    assert_allclose(problem.path(lam, path.values[1:])[x][0], firm(Y, 1, 0.8), atol=1e-5)


def test_progress_counts_points_only_on_request(capsys):
    problem, _, lam = denoising()
    problem.path(lam, [2, 1])
    assert capsys.readouterr() == ("", "")
    problem.path(lam, [2, 1], progress=True)
    assert "2/2" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (1.0, "sequence"),
        (np.array(1.0), "sequence"),
        ([1, -1], r"values\[1\]"),
        ([1, np.inf], r"values\[1\]"),
        ([1, None], r"values\[1\]"),
        ([1, [1, 2]], r"values\[1\]"),
    ],
)
def test_bad_values_are_refused_before_any_solve(values, message):
    problem, x, lam = denoising()
    lam.value = 7
    with pytest.raises(nrc.ModelError, match=message):
        problem.path(lam, values)
    assert x.value is None and lam.value == 7


def test_strangers_and_misspelt_options_are_refused():
    problem, _, lam = denoising()
    with pytest.raises(nrc.ModelError, match="not a Parameter of this problem"):
        problem.path(cp.Parameter(), [1])
    with pytest.raises(nrc.ModelError, match="max_iters"):
        problem.path(lam, [2, 1], max_iters=5)
    with pytest.raises(KeyError, match="not a variable"):
        problem.path(lam, [1])[cp.Variable(4)]
