"""The DC algorithm: its answer, its monotonicity, its statuses and its result."""

import dataclasses
from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.reductions.solvers.solving_chain import SolvingChain
from oracles import firm, forward_backward, relative_error, sparse_recovery

import nrcmodel as nrc
from nrcmodel.solvers.conic.assembly import ConeForm


def gmc_problem(A, y, lam, **keywords):
    x = cp.Variable(A.shape[1])
    return x, nrc.Problem(
        cp.Minimize(0.5 * cp.sum_squares(A @ x - y) + lam * nrc.gmc(x, **keywords))
    )


@cache
def small():
    A, y = sparse_recovery(30, 60, 6)
    return A, y, forward_backward(A, y, 2.0, 0.8)


def test_the_papers_problem_matches_forward_backward(engine):
    # Clarabel takes half a minute at the paper's size, where the benchmarks run the conic engine.
    A, y = sparse_recovery(200, 1000, 20) if engine == "auto" else sparse_recovery(100, 300, 10)
    x, problem = gmc_problem(A, y, 15.0, theta=0.5)
    problem.solve(engine=engine)
    assert problem.status == cp.OPTIMAL
    assert relative_error(x.value, forward_backward(A, y, 15.0, 0.5)) < 1e-5


@pytest.mark.parametrize("solver", ["CLARABEL", "scs", "OSQP"])
def test_a_named_solver_runs_every_step(solver):
    A, y, expected = small()
    x, problem = gmc_problem(A, y, 2.0)
    problem.solve(solver=solver)
    assert problem.status == cp.OPTIMAL
    engine = "cvxpy" if solver == "OSQP" else "conic"
    assert problem.result.engines == (f"{engine} ({solver.upper()})",) * 2
    assert relative_error(x.value, expected) < 1e-5


@pytest.mark.parametrize("solver", ["CLARABEL", "SCS"])
def test_each_conic_step_is_compiled_once(solver, monkeypatch):
    compiled, apply, assembled, assemble = [], SolvingChain.apply, [], ConeForm._assemble
    monkeypatch.setattr(ConeForm, "_assemble", lambda form: assembled.append(1) or assemble(form))
    monkeypatch.setattr(SolvingChain, "apply", lambda *a, **k: compiled.append(1) or apply(*a, **k))
    A, y, _ = small()
    x, lam, data = cp.Variable(60), cp.Parameter(nonneg=True, value=2), cp.Parameter(30, value=y)
    problem = nrc.Problem(cp.Minimize(0.5 * cp.sum_squares(A @ x - data) + lam * nrc.gmc(x)))
    problem.solve(solver=solver)
    assert problem.result.iterations > 3
    lam.value, data.value = 3.0, -y
    problem.solve(solver=solver, warm_start=False)
    assert len(assembled) == 2
    assert not compiled
    assert relative_error(x.value, forward_backward(A, -y, 3.0, 0.8)) < 1e-5


@pytest.mark.parametrize("smoothing", ["quadratic", "log"])
def test_the_plain_iteration_never_raises_the_cost(engine, smoothing):
    A, y, _ = small()
    _, problem = gmc_problem(A, y, 2.0, smoothing=smoothing)
    problem.solve(engine=engine, accelerate=False)
    values = np.array([row.value for row in problem.result.history])
    assert len(values) > 10
    assert np.diff(values).max() <= 1e-11 * values[0]


def test_the_plain_iteration_is_the_papers():
    """With A = I, each step is a soft threshold, and the k-th iterate is known."""
    y, seen = np.array([1.1, -1.2, 0.3]), []
    x, problem = gmc_problem(np.eye(3), y, 1.0, B=0.5**0.5)
    problem.solve(accelerate=False, callback=lambda row: seen.append(x.value.copy()))
    for k in range(8):
        np.testing.assert_allclose(seen[k], np.array([0.1, -0.2, 0]) * (2 - 0.5**k), atol=1e-12)


@pytest.mark.parametrize("smoothing", ["quadratic", "log"])
def test_acceleration_saves_iterations_and_keeps_the_cost_falling(engine, smoothing, only_dca):
    # Data just above the threshold lie where the penalty bends, and the plain iteration crawls.
    rng = np.random.default_rng(0)
    A, y = np.eye(20) + 1e-3 * rng.standard_normal((20, 20)), rng.uniform(1, 1.04, 20)
    _, problem = gmc_problem(A, y, 1.0, theta=0.95, smoothing=smoothing)
    plain = problem.solve(accelerate=False), problem.result.iterations
    with only_dca():
        accelerated = problem.solve(engine=engine, warm_start=False)
    assert accelerated == pytest.approx(plain[0], rel=1e-8)
    assert problem.result.iterations < 0.6 * plain[1]
    values = np.array([row.value for row in problem.result.history])
    assert np.diff(values).max() <= 1e-5 * values[0]


def test_theta_one_is_hard_thresholding(engine):
    y = np.array([3.0, 1.2, 0.8, -0.5, -2.0])
    x, problem = gmc_problem(np.eye(5), y, 1.0, theta=1)
    problem.solve(engine=engine)
    assert problem.status == cp.OPTIMAL
    np.testing.assert_allclose(x.value, y * (np.abs(y) > 1), atol=1e-6)


def test_the_result_is_frozen_and_complete():
    A, y, _ = small()
    _, problem = gmc_problem(A, y, 2.0)
    assert problem.status is problem.value is problem.result is None
    value, result = problem.solve(), problem.result
    assert value == problem.value == result.value == result.history[-1].value
    assert [row.number for row in result.history] == list(range(1, result.iterations + 1))
    assert result.residual <= 1e-6
    assert result.certificate.certified
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.status = "other"


def test_an_uncertified_model_is_refused_or_only_stationary(engine):
    x, problem = gmc_problem(np.eye(2), np.array([0.9, 3.0]), 1.0, B=2.0)
    with pytest.raises(nrc.ConvexityError) as refusal:
        problem.solve(engine=engine)
    assert refusal.value.certificate.max_scale == pytest.approx(0.25)
    assert x.value is None
    # 0 and 0.9 are both local minimisers of the first entry, and the start picks one.
    for start in (0.0, 0.9):
        x.value = np.array([start, 0.0])
        problem.solve(engine=engine, allow_nonconvex=True)
        assert problem.status == "stationary"
        np.testing.assert_allclose(x.value, [start, 3.0], atol=1e-6)


def test_a_refusal_clears_the_last_status():
    b = cp.Parameter(value=0.5)
    _, problem = gmc_problem(np.eye(2), np.ones(2), 1.0, B=b)
    problem.solve()
    b.value = 2.0
    with pytest.raises(nrc.ConvexityError):
        problem.solve()
    assert problem.status is None


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("case", ["box", "rows", "equalities", "ball", "domain"])
def test_an_infeasible_model(engine, case, sense):
    x = cp.Variable(3, value=np.ones(3))
    cost = cp.sum_squares(x - 1) + nrc.gmc(x) - (cp.sum(cp.log(x)) if case == "domain" else 0)
    constraints = {
        "box": [x >= 1, x[1] <= 0],
        "rows": [x >= 0, cp.sum(x) <= -1],
        "equalities": [cp.sum(x) == 1, 2 * cp.sum(x) == 3],
        "ball": [cp.norm(x) <= 1, x >= 1],
        "domain": [x[0] + x[1] <= -1],
    }[case]
    problem = nrc.Problem(cp.Minimize(cost) if sense > 0 else cp.Maximize(-cost), constraints)
    assert problem.solve(engine=engine) == sense * np.inf
    assert problem.status == cp.INFEASIBLE
    assert x.value is None


@pytest.mark.parametrize("case", ["free variable", "null space", "no smooth term"])
def test_an_unbounded_model(engine, case):
    A, y, _ = small()
    x, t = cp.Variable(60), cp.Variable()
    cost = {
        "free variable": cp.sum_squares(A @ x - y) + nrc.gmc(x) + t,
        "null space": cp.sum_squares(A @ x - y) + nrc.gmc(x) + 5 * cp.sum(x),
        "no smooth term": nrc.gmc(x, theta=0) + 2 * x[0],
    }[case]
    problem = nrc.Problem(cp.Minimize(cost))
    assert problem.solve(engine=engine) == -np.inf
    assert problem.status == cp.UNBOUNDED
    assert x.value is None


def test_a_cost_that_falls_along_a_flat_direction_is_never_optimal():
    x = cp.Variable(2)
    cost = 0.5 * cp.sum_squares(x - 1) + nrc.binary_image(x, alpha=0.5, beta=0)
    problem = nrc.Problem(cp.Minimize(cost))
    with pytest.warns(nrc.NRCWarning, match="max_iter"):
        problem.solve(tol=1e-2, max_iter=300)
    assert problem.status == cp.USER_LIMIT


def test_the_error_follows_the_tolerance(engine):
    y = np.random.default_rng(0).standard_normal(50)
    for tol in (1e-2, 1e-5, 1e-9):
        x, problem = gmc_problem(np.eye(50), y, 1.0, theta=0.5)
        problem.solve(engine=engine, tol=tol, accelerate=False)
        assert tol / 100 < relative_error(x.value, firm(y, 1.0, 0.5)) < 2 * tol


def test_a_tolerance_below_the_noise_floor_is_noticed():
    A, y, _ = small()
    _, problem = gmc_problem(A, y, 2.0, smoothing="log")
    with pytest.warns(nrc.NRCWarning, match="accuracy"):
        problem.solve(engine="conic", tol=1e-20)
    assert problem.status == cp.OPTIMAL_INACCURATE
    assert problem.result.iterations < 60
