"""constraint.dual_value against CVXPY's, and against the slope of the minimum."""

import cvxpy as cp
import numpy as np
import pytest

import nrcmodel as nrc

RNG = np.random.default_rng(0)
Y, M = 3 * RNG.standard_normal((3, 3)), RNG.standard_normal((2, 3))
CONSTRAINTS = [
    "X >= 0",
    "2 * X <= 1",
    "X[0] == 1",
    "cp.sum(X) == 1",
    "M @ X <= M",
    "M @ X == 0",
    "cp.NonNeg(X[:, 1] - 1)",
    "cp.Zero(X[1] - X[2])",
    "cp.abs(X) <= 1",
    "3 * cp.square(X - 1) <= 2",
    "cp.norm_inf(X, axis=0) <= 1",
    "cp.min(X) >= -1",
    "cp.norm(X, 'fro') <= 2",
    "2 * cp.sum_squares(M @ X) <= 1",
    "cp.norm1(X) <= 4",
    "cp.norm(X, axis=1) <= 1",
    "cp.maximum(X, -5) <= 1",
    "cp.log_sum_exp(X) <= 1",
    "X >> 0",
    "cp.SOC(X[0], X[1:])",
]


@pytest.mark.parametrize("source", CONSTRAINTS)
def test_a_dual_equals_cvxpys(source, engine):
    X = cp.Variable((3, 3))
    constraint, objective = (
        eval(source),
        cp.Maximize(-cp.sum_squares(X - Y) - cp.norm1(X - Y.T / 9)),
    )
    gap = 1e-8 if "exp" in source else 1e-9  # Clarabel gets no further on exponential cones
    cp.Problem(objective, [constraint]).solve(cp.CLARABEL, tol_gap_abs=gap, tol_gap_rel=gap)
    expected = [variable.value for variable in constraint.dual_variables]
    nrc.Problem(objective, [constraint]).solve(engine=engine, warm_start=False)
    assert any(np.abs(part).max() > 0.1 for part in expected)
    for variable, part in zip(constraint.dual_variables, expected, strict=True):
        assert np.shape(variable.value) == np.shape(part)
        np.testing.assert_allclose(variable.value, part, atol=2e-3)


def test_a_complex_equality(engine):
    z = cp.Variable(3, complex=True)
    constraint = cp.sum(z) == 1 + 2j
    nrc.Problem(cp.Minimize(cp.sum_squares(z)), [constraint]).solve(engine=engine)
    assert constraint.dual_value == pytest.approx(-2 / 3 * (1 + 2j))


@pytest.mark.parametrize("bounded", [lambda x: x[0], cp.sum, cp.norm])
def test_with_a_penalty_the_dual_is_the_slope_of_the_minimum(bounded, engine):
    x, top = cp.Variable(9), cp.Parameter(value=0.2)
    constraint = bounded(x) <= top
    cost = cp.sum_squares(x - np.abs(Y).ravel() - 1) + 2 * nrc.gmc(x)
    problem, values = nrc.Problem(cp.Minimize(cost), [constraint]), []
    for top.value in (0.199, 0.201, 0.2):
        values.append(problem.solve(engine=engine, tol=1e-8))
    assert constraint.dual_value == pytest.approx((values[0] - values[1]) / 0.002, rel=1e-3)


def test_no_dual_is_left_over():
    x, top = cp.Variable(), cp.Parameter(value=1.0)
    limits = [x <= top, x >= 0]
    problem = nrc.Problem(cp.Minimize(cp.square(x - 2)), limits)
    problem.solve()
    assert [limit.dual_value for limit in limits] == [pytest.approx(2), 0]
    top.value = -1.0
    problem.solve()
    assert [limit.dual_value for limit in limits] == [None, None]
