"""A huge answer must not excuse constraints that contradict each other."""

import cvxpy as cp
import numpy as np
import pytest

import nrcmodel as nrc

A = np.random.default_rng(0).standard_normal((12, 6))
a, FAR = A[0], 1e6
# Each is empty exactly if the gap is positive.
SETS = {
    "slab": lambda x, gap: [a @ x >= 1, a @ x <= 1 - gap],
    "equality": lambda x, gap: [a @ x == 1, a @ x <= 1 - gap],
    "chain": lambda x, gap: [a @ x >= A[1] @ x, A[1] @ x >= 1, a @ x <= 1 - gap],
    "ball": lambda x, gap: [cp.norm(A[:2] @ x) <= 1, a @ x >= 1 + gap],
}
COSTS = {
    "linear": lambda x: a @ x,
    "enhanced": lambda x: cp.sum_squares(x - FAR) + nrc.gmc(x),
}


def solved(cost, constraints):
    x = cp.Variable(6)
    problem = nrc.Problem(cp.Minimize(cost(x)), [*constraints(x), A[2:] @ x <= FAR])
    problem.solve()
    return problem


@pytest.mark.parametrize("cost", COSTS)
@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize(("gap", "status"), [(1e-4, cp.INFEASIBLE), (-1e-3, cp.OPTIMAL)])
def test_the_status_follows_the_sign_of_the_gap(cost, name, gap, status):
    assert solved(COSTS[cost], lambda x: SETS[name](x, gap)).status == status


def test_loose_bounds_do_not_hide_the_proof_for_an_exponential_cone():
    problem = solved(COSTS["linear"], lambda x: [cp.exp(a @ x) <= np.e, a @ x >= 1 + 1e-4])
    assert problem.status == cp.INFEASIBLE


def test_a_tiny_lower_bound_casts_no_doubt_on_a_feasible_model():
    x, data = cp.Variable(4), np.array([1.0, 3, 2, 4])
    constraints = [x >= 1e-12, cp.diff(x) >= 0, cp.sum(x) == 8]
    problem = nrc.Problem(cp.Minimize(cp.sum_squares(x - data)), constraints)
    problem.solve()
    assert problem.status == cp.OPTIMAL
    np.testing.assert_allclose(x.value, [0.5, 2, 2, 3.5], atol=1e-5)


def test_an_answer_stands_if_the_second_solve_does_not_fit(monkeypatch):
    calls = []

    def no_memory(*arguments):
        calls.append(arguments)
        raise MemoryError

    monkeypatch.setattr("nrcmodel.solve.run.unless_feasible", no_memory)
    monkeypatch.setattr("nrcmodel.solve.run.may_hide_contradiction", lambda *arguments: True)
    problem = solved(COSTS["enhanced"], lambda x: SETS["equality"](x, -1e-3))
    assert problem.status == cp.OPTIMAL
    assert len(calls) == 1
