"""The steps as parametrised CVXPY problems; and those as the reference for our own solvers."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.reductions.solvers.qp_solvers.osqp_qpif import OSQP
from cvxpy.reductions.solvers.solving_chain import SolvingChain
from oracles import forward_backward, relative_error, sparse_recovery
from scipy.sparse.linalg import aslinearoperator

import nrcmodel as nrc

A, Y = sparse_recovery(12, 20, 3)
RNG = np.random.default_rng(0)
STEPS = np.repeat([1.0, 4, 2, 5], 5) + 0.3 * RNG.standard_normal(20)
COUNTS = RNG.poisson(np.repeat([2.0, 20, 5, 12], 5))
FOURIER = np.exp(2j * np.pi * np.outer(RNG.random(12), np.arange(20)))
TONES = FOURIER[:, [2, 9]] @ [2j, 1 - 1j] + 0.1 * RNG.standard_normal(12)
SQUARE = np.outer(STEPS[3:8], STEPS[3:8]) + RNG.standard_normal((5, 5))
BLUR = aslinearoperator(2 * np.eye(20) + np.eye(20, k=1))
PSEUDO_HUBER = nrc.Smoothing(lambda t: np.hypot(1, t) - 1, lambda t: t / np.hypot(1, t), 1.0)


def fit(x):
    return 0.5 * cp.sum_squares(A @ x - Y)


def two_components(x):
    spikes = cp.Variable(20)
    return cp.sum_squares(x + spikes - STEPS) + nrc.tv(x) + 0.9 * nrc.gmc(spikes), []


def residual_variable(x):
    rest = cp.Variable(12)
    return cp.sum_squares(rest) + 3 * nrc.gmc(x), [rest == A @ x - Y, x[0] == 0.5]


def own_variable(z):
    t = cp.Variable(z.shape)
    return cp.sum(t), [t >= z, t >= -2 * z]


MODELS = {
    "designed B": ({}, lambda x: (fit(x) + 2 * nrc.gmc(x), [x >= -1])),
    "given B": ({}, lambda x: (fit(x) + 2 * nrc.gmc(x, B=0.6 * A), [])),
    "scalar B": ({}, lambda x: (cp.sum_squares(x - STEPS) + nrc.tv(x, B=0.6), [])),
    "groups": ({}, lambda x: (fit(x) + 2 * nrc.group_gmc(x, np.arange(20) // 4), [])),
    "sum": ({}, lambda x: (fit(x) + nrc.enhance(cp.norm1(x) + cp.tv(x)), [cp.sum(x) == 1])),
    "joined": ({}, two_components),
    "equalities": ({}, residual_variable),
    "own variable": ({}, lambda x: (fit(x) + nrc.ligme(own_variable, x), [])),
    "log": ({}, lambda x: (fit(x) + 2 * nrc.gmc(x, smoothing="log"), [])),
    "huber": ({}, lambda x: (fit(x) + 2 * nrc.gmc(x, B=0.6 * A, smoothing="huber"), [])),
    "own smoothing": ({}, lambda x: (fit(x) + 2 * nrc.gmc(x, smoothing=PSEUDO_HUBER), [])),
    # At a weight of 0.5, the cost would be flat along a count of zero.
    "poisson": ({}, lambda x: (cp.sum(cp.kl_div(COUNTS, x)) + 0.4 * nrc.tv(x), [x <= 25])),
    "operator": ({}, lambda x: (cp.sum_squares(nrc.apply(BLUR, x) - STEPS) + nrc.tv(x), [])),
    "complex": (
        {"complex": True},
        lambda x: (cp.sum_squares(FOURIER @ x - TONES) + 4 * nrc.gmc(x), []),
    ),
    "complex B": (
        {"complex": True},
        lambda x: (cp.sum_squares(FOURIER @ x - TONES) + 4 * nrc.gmc(x, B=0.6 * FOURIER), []),
    ),
    "symmetric": (
        {"shape": (5, 5), "symmetric": True},
        lambda X: (cp.sum_squares(X - SQUARE) + 4 * nrc.nuclear(X), []),
    ),
}


def built(name):
    attributes, build = MODELS[name]
    x = cp.Variable(**{"shape": 20, "name": "x", **attributes})
    cost, constraints = build(x)
    return x, nrc.Problem(cp.Minimize(cost), constraints)


@pytest.fixture
def compilations(monkeypatch):
    seen, apply = [], SolvingChain.apply
    monkeypatch.setattr(SolvingChain, "apply", lambda *a, **k: seen.append(a[1]) or apply(*a, **k))
    return seen


@pytest.mark.parametrize("name", MODELS)
def test_it_is_the_reference_for_the_default_solvers(name, compilations, unformed):
    x, problem = built(name)
    value = problem.solve()
    expected, duals = x.value, [constraint.dual_value for constraint in problem.constraints]
    # With an option of the user's, no answer is polished: every point is CVXPY's own.
    assert problem.solve(engine="cvxpy", warm_start=False, tol=1e-4, max_step_fraction=0.99) == (
        pytest.approx(value, rel=1e-6)
    )
    assert problem.status == cp.OPTIMAL
    assert set(problem.result.engines) == {"cvxpy (CLARABEL)"}
    assert not problem.result.notes
    assert relative_error(x.value, expected) < 1e-3
    for constraint, dual in zip(problem.constraints, duals, strict=True):
        np.testing.assert_allclose(constraint.dual_value, dual, atol=1e-2)
    steps = problem.subproblems()
    assert all(step.is_dpp() for step in steps)
    assert [sum(step is seen for seen in compilations) for step in steps] == [1] * len(steps)


@pytest.mark.parametrize("name", MODELS)
def test_it_reaches_the_default_tol(name):
    x, problem = built(name)
    problem.solve(tol=1e-7)
    expected = x.value
    problem.solve(engine="cvxpy", warm_start=False)
    assert problem.status == cp.OPTIMAL
    assert relative_error(x.value, expected) < 2e-5


def test_the_steps_are_the_users_and_can_be_run_by_hand():
    x, problem = built("designed B")
    x_step, z_step = problem.subproblems()
    assert x_step.variables() == [x]
    assert x_step.constraints[0] is problem.constraints[0]
    for _ in range(80):
        x_step.solve(cp.CLARABEL)
        z_step.param_dict["x_now"].value = x.value
        z_step.solve(cp.CLARABEL)
        x_step.param_dict["u_x"].value = 0.8 * A.T @ A @ (x.value - z_step.var_dict["z_x"].value)
    assert relative_error(x.value, forward_backward(A, Y, 2.0, 0.8, lower=-1)) < 1e-5


WEIGHTED = {
    "penalty": lambda x, y, lam: 0.5 * cp.sum_squares(A @ x - y) + lam * nrc.gmc(x),
    "inside": lambda x, y, lam: 0.5 * cp.sum_squares(A @ x - y) + nrc.enhance(lam * cp.norm1(x)),
    "data term": lambda x, y, lam: lam / 9 * 0.5 * cp.sum_squares(A @ x - Y) + nrc.gmc(x),
}


@pytest.mark.parametrize("place", WEIGHTED)
def test_a_new_weight_or_new_data_compiles_nothing(place, compilations):
    x, lam, y = cp.Variable(20), cp.Parameter(nonneg=True, value=2), cp.Parameter(12, value=-Y)
    problem = nrc.Problem(cp.Minimize(WEIGHTED[place](x, y, lam)))
    problem.solve(engine="cvxpy")
    assert problem.result.iterations > 3
    lam.value, y.value = 3.0, Y
    problem.solve(engine="cvxpy")
    assert len(compilations) == 2
    assert relative_error(x.value, forward_backward(A, Y, 3.0, 0.8)) < 1e-5


def test_a_model_that_is_not_dpp_compiles_once_for_each_value(compilations):
    x, matrix, lam = cp.Variable(20), cp.Parameter(A.shape, value=-A), cp.Parameter(value=1)
    problem = nrc.Problem(cp.Minimize(lam * cp.sum_squares(matrix @ x - Y) + 4 * nrc.gmc(x)))
    problem.solve(engine="cvxpy")
    assert len(compilations) == 2
    matrix.value = A
    problem.solve(engine="cvxpy")
    assert len(compilations) == 4
    assert relative_error(x.value, forward_backward(A, Y, 2.0, 0.8)) < 1e-5


@pytest.mark.parametrize("solver", ["OSQP", "HIGHS", "PIQP"])
@pytest.mark.parametrize("name", ["designed B", "log", "poisson"])
def test_other_solvers_go_through_it(solver, name):
    if solver not in cp.installed_solvers():
        pytest.skip(f"{solver} is not installed")
    x, problem = built(name)
    problem.solve(tol=1e-7)
    expected = x.value
    problem.solve(solver, warm_start=False)
    assert problem.status == cp.OPTIMAL
    assert problem.result.engines == (f"cvxpy ({solver})",) * 2
    assert problem.solver_stats.solver_name == solver
    assert relative_error(x.value, expected) < 2e-5


OTHER = np.random.default_rng(0)
TALL = OTHER.standard_normal((30, 12))
DATA = TALL[:, [0, 1, 2, 7]] @ [2, -1.5, 1, 3] + 0.3 * OTHER.standard_normal(30)
LINEAR = {
    "deviations": lambda x: (cp.norm1(TALL @ x - DATA) + nrc.gmc(x, adaptive=True), [x[0] == 1]),
    "hinge": lambda x: (cp.sum(cp.pos(1 - cp.multiply(np.sign(DATA), TALL @ x))) + cp.norm1(x), []),
}


@pytest.mark.parametrize("name", LINEAR)
def test_a_solver_that_stalls_under_our_settings_gets_others(name):
    if OSQP.STATUS_MAP[7] != cp.USER_LIMIT:
        pytest.skip("this CVXPY drops OSQP's iterate at its limit on iterations")
    cost, constraints = LINEAR[name](cp.Variable(12))
    problem = nrc.Problem(cp.Minimize(cost), constraints)
    value = problem.solve()
    assert problem.solve("OSQP", warm_start=False) == pytest.approx(value, rel=1e-6)
    assert problem.status == cp.OPTIMAL
    with pytest.raises(nrc.SolveError, match="user_limit"):
        nrc.Problem(cp.Minimize(cost), constraints).solve(solver_path=[("OSQP", {"max_iter": 1})])


@pytest.mark.parametrize("solver", ["CLARABEL", "SCS", "OSQP"])
def test_the_call_after_a_stall_is_cold_and_has_no_settings(solver, monkeypatch):
    calls, solve = [], SolvingChain.solve_via_data

    def stalling(self, problem, data, warm_start, verbose, options):
        calls.append((warm_start and bool(problem._solver_cache), dict(options)))
        answer = solve(self, problem, data, warm_start, verbose, options)
        if len(calls) == 1:
            problem._solver_cache.setdefault(solver, answer)
            raise cp.SolverError("injected")
        return answer

    monkeypatch.setattr(SolvingChain, "solve_via_data", stalling)
    x = cp.Variable(20)
    problem = nrc.Problem(cp.Minimize(cp.sum_squares(x - STEPS)), [x <= 3])
    problem.solve(solver, engine="cvxpy")
    assert problem.status == cp.OPTIMAL
    assert relative_error(x.value, np.minimum(STEPS, 3)) < 1e-5
    assert calls[1] == (False, {})


def test_ctrl_c_in_a_call_on_rescaled_data_is_passed_on(monkeypatch):
    calls, solve = [], SolvingChain.solve_via_data

    def interrupted(*arguments):
        calls.append(solve(*arguments))
        calls[-1]["info"]["status_val"] = -5 if len(calls) == 3 else -4  # interrupted, or failed
        return calls[-1]

    monkeypatch.setattr(SolvingChain, "solve_via_data", interrupted)
    problem = nrc.Problem(cp.Minimize(cp.norm1(cp.Variable(20) - STEPS)))
    with pytest.raises(KeyboardInterrupt):
        problem.solve("SCS", engine="cvxpy")


@pytest.mark.parametrize(("solver", "unit"), [("HIGHS", 1e-2), ("ECOS", 1e4)])
def test_a_solver_that_stalls_in_the_users_units_gets_others(solver, unit):
    if solver not in cp.installed_solvers():
        pytest.skip(f"{solver} is not installed")
    x = cp.Variable(12)
    cost = 0.5 * cp.sum_squares(TALL @ x - unit * DATA) + 2 * unit * nrc.gmc(x)
    problem = nrc.Problem(cp.Minimize(cost), [total := cp.sum(x) == 3 * unit])
    problem.solve()
    expected, dual = x.value, total.dual_value
    problem.solve(solver, warm_start=False)
    assert problem.status == cp.OPTIMAL
    assert relative_error(x.value, expected) < 2e-5
    assert total.dual_value == pytest.approx(dual, rel=1e-4)


@pytest.mark.parametrize("earlier", [[], [{"engine": "cvxpy"}]])
def test_an_unfit_solver_is_told_the_cone_and_a_solver_that_has_it(earlier):
    _, problem = built("groups")
    for options in earlier:
        problem.solve(**options)
    with pytest.raises(nrc.ModelError, match=r"need second-order cones\. .* CLARABEL") as refusal:
        problem.solve("OSQP")
    assert str(refusal.value).count("cannot solve") == 1


def test_a_solver_path_takes_the_first_solver_that_succeeds():
    _, problem = built("groups")
    value = problem.solve()
    path = ["NOSUCH", "OSQP", ("CLARABEL", {"max_iter": 1}), "SCS", "CLARABEL"]
    assert problem.solve(solver_path=path, warm_start=False) == pytest.approx(value, rel=1e-6)
    assert (problem.status, problem.result.engines) == (cp.OPTIMAL, ("cvxpy (SCS)",) * 2)


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"solver_path": []}, ValueError),
        ({"solver_path": "SCS"}, ValueError),
        ({"solver_path": [("SCS",)]}, ValueError),
        ({"solver_path": ["SCS"], "solver": "SCS"}, ValueError),
        ({"solver_path": [("SCS", {"epsilon": 1})]}, ValueError),
        ({"solver_path": ["NOSUCH"]}, cp.SolverError),
        ({"solver_path": ["OSQP", "SCIPY"]}, cp.SolverError),
    ],
)
def test_a_bad_solver_path_raises_what_cvxpy_does(options, error):
    x, problem = built("groups")
    with pytest.raises(error):
        problem.solve(**options)
    assert x.value is None


def test_a_model_too_large_for_parameters_is_refused_before_any_compilation(compilations):
    X = cp.Variable((512, 512))
    problem = nrc.Problem(cp.Minimize(cp.sum_squares(X - np.eye(512)) + nrc.tv(X)))
    with pytest.raises(nrc.ModelError, match=r"GB.*engine='conic'"):
        problem.solve(engine="cvxpy")
    assert not compilations
    assert problem.status is X.value is None
