"""Limits, interruptions, options, and solvers that fail."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL
from cvxpy.reductions.solvers.conic_solvers.scs_conif import SCS
from oracles import forward_backward, relative_error, sparse_recovery

import nrcmodel as nrc

A, Y = sparse_recovery(20, 40, 6)
EXPECTED = forward_backward(A, Y, 2.0, 0.8)


@pytest.fixture
def model():
    x = cp.Variable(40)
    return x, nrc.Problem(cp.Minimize(0.5 * cp.sum_squares(A @ x - Y) + 2 * nrc.gmc(x)))


@pytest.fixture
def inject(monkeypatch):
    """Replace a solver's answer by fault(answer) on the chosen calls; returns the list of calls."""

    def install(interface, fault, when=lambda count: True):
        calls, solve = [], interface.solve_via_data

        def faulty(self, data, warm_start, verbose, options, *rest):
            calls.append(dict(options))
            answer = solve(self, data, warm_start, verbose, options, *rest)
            return fault(answer) if when(len(calls)) else answer

        monkeypatch.setattr(interface, "solve_via_data", faulty)
        return calls

    return install


def crash(answer):
    raise cp.SolverError("injected")


def interrupt(answer):
    raise KeyboardInterrupt


def altered(status, factor=1.0):
    return lambda raw: SimpleNamespace(status=status, x=factor * np.array(raw.x), z=raw.z, s=raw.s)


FAULTS = {
    "exception": crash,
    "iteration limit": altered("MaxIterations"),
    "NaN": altered("Solved", np.nan),
    "false infeasible": altered("PrimalInfeasible"),
    "false unbounded": altered("DualInfeasible"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_one_failure_is_retried(model, inject, fault):
    x, problem = model
    inject(CLARABEL, FAULTS[fault], lambda count: count == 4)
    problem.solve(engine="conic")
    assert problem.status == cp.OPTIMAL
    assert "failed" in problem.result.notes[0]
    assert relative_error(x.value, EXPECTED) < 1e-5


def test_scs_takes_over_from_clarabel(model, inject):
    x, problem = model
    inject(CLARABEL, crash, lambda count: count > 3)
    problem.solve(engine="conic")
    assert problem.result.engines == ("conic (SCS)",) * 2
    assert relative_error(x.value, EXPECTED) < 1e-5


def test_exact_cones_take_over_from_quadratic_models(inject):
    x, counts = cp.Variable(3), np.array([4.0, 9.0, 1.0])
    problem = nrc.Problem(cp.Minimize(cp.sum(cp.kl_div(counts, x)) + cp.norm1(x)))
    inject(CLARABEL, crash, lambda count: count == 1)
    problem.solve(solver=cp.CLARABEL, tol=1e-4)
    np.testing.assert_allclose(x.value, counts / 2, rtol=1e-4)


def test_a_named_solver_is_not_replaced(model, inject):
    inject(CLARABEL, crash)
    others = inject(SCS, crash)
    with pytest.raises(nrc.SolveError, match="injected"):
        model[1].solve(solver=cp.CLARABEL)
    assert not others


def test_when_all_fail_the_best_iterate_is_kept(model, inject, monkeypatch):
    x, problem = model
    inject(CLARABEL, crash, lambda count: count > 5)
    inject(SCS, crash)
    with pytest.raises(cp.SolverError, match=r"CLARABEL.*SCS"):
        problem.solve(engine="conic")
    assert (problem.status, problem.result.iterations) == (cp.SOLVER_ERROR, 2)
    monkeypatch.undo()
    assert problem.evaluate() == pytest.approx(problem.value)
    problem.solve(engine="conic")
    assert problem.result.engines == ("conic (CLARABEL)",) * 2
    assert relative_error(x.value, EXPECTED) < 1e-5


def stop_at_second(row):
    if row.number == 2:
        raise KeyboardInterrupt


@pytest.mark.parametrize(
    "limit", [{"max_iter": 2}, {"time_limit": 0}, {"callback": stop_at_second}]
)
def test_a_limit_keeps_the_best_iterate_and_the_next_solve_carries_on(model, engine, limit):
    x, problem = model
    problem.solve(engine=engine, accelerate=False)
    whole = [row.value for row in problem.result.history]
    stop = pytest.raises(KeyboardInterrupt) if "callback" in limit else pytest.warns(nrc.NRCWarning)
    with stop:
        problem.solve(engine=engine, accelerate=False, warm_start=False, **limit)
    assert problem.status == cp.USER_LIMIT
    done = problem.result.iterations
    assert problem.evaluate() == pytest.approx(problem.value)
    problem.solve(engine=engine, accelerate=False)
    assert abs(problem.result.history[0].value - whole[done]) < 0.01 * (
        whole[done - 1] - whole[done]
    )
    assert problem.status == cp.OPTIMAL
    assert relative_error(x.value, EXPECTED) < 1e-5


def test_ctrl_c_inside_a_solver(model, inject):
    x, problem = model
    inject(CLARABEL, interrupt, lambda count: count == 6)
    with pytest.raises(KeyboardInterrupt):
        problem.solve(engine="conic")
    assert problem.status == cp.USER_LIMIT
    assert problem.evaluate() == pytest.approx(problem.value)
    problem.solve(engine="conic")
    assert relative_error(x.value, EXPECTED) < 1e-5


def test_the_options_of_a_second_solve_take_effect(model, inject):
    calls = inject(CLARABEL, lambda answer: answer)
    model[1].solve(engine="conic", max_step_fraction=0.9)
    assert {call["max_step_fraction"] for call in calls} == {0.9}
    calls.clear()
    model[1].solve(engine="conic", equilibrate_enable=False)
    assert calls
    assert all("max_step_fraction" not in call and not call["equilibrate_enable"] for call in calls)


@pytest.mark.parametrize(
    "options",
    [
        {"solver": "CLARABEL", "tol_gap_abs": 0.1, "tol_gap_rel": 0.1, "tol_feas": 0.1},
        {"solver": "SCS", "eps_abs": 0.1, "eps_rel": 0.1},
        {"solver": "SCS", "max_iters": 3},
        {"solver": "OSQP", "eps_abs": 0.1, "eps_rel": 0.1, "polishing": False},
    ],
)
def test_loose_solver_options_never_give_a_false_optimal(model, options):
    x, problem = model
    with pytest.warns(nrc.NRCWarning, match="accuracy"):
        problem.solve(max_iter=100, **options)
    assert relative_error(x.value, EXPECTED) > 1e-5
    assert problem.status == cp.OPTIMAL_INACCURATE


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"max_iters": 5}, "Did you mean max_iter"),
        ({"tolerance": 1e-3}, "tolerance"),
        ({"solver": "SCS", "epsilon": 1.0}, "epsilon"),
        ({"tol_feas": "tight"}, "tol_feas"),
        ({"solver": "OSQP", "eps_abss": 1.0}, "eps_abss"),
        ({"solver": "NOSUCH"}, "NOSUCH"),
        ({"solver": "SCIPY"}, "SCIPY cannot solve"),
        ({"engine": "fast"}, "engine"),
        ({"tol": 0}, "tol"),
        ({"max_iter": 1.5}, "max_iter"),
        ({"time_limit": -1}, "time_limit"),
        ({"callback": 3}, "callback"),
    ],
)
def test_a_bad_option_is_refused_by_name(model, options, cause):
    x, problem = model
    with pytest.raises(nrc.ModelError, match=cause):
        problem.solve(**options)
    assert x.value is None
    assert problem.status is None
