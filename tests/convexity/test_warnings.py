"""Each warning names its cause and a remedy. Any other warning fails the test."""

import cvxpy as cp
import numpy as np
import pytest

import nrcmodel as nrc

RNG = np.random.default_rng(0)
A, Y = RNG.standard_normal((40, 8)), 3 * RNG.standard_normal(8)
COUNTS, SIGNS = 1 + RNG.poisson(5, 8), np.sign(A @ Y + 3 * RNG.logistic(size=40))


def solve(cost, constraints=()):
    problem = nrc.Problem(cp.Minimize(cost), constraints)
    problem.solve()
    assert problem.status == cp.OPTIMAL


FIXED = {
    "sum": lambda x: (nrc.gmc(cp.sum(x)), [cp.sum(x) == 1]),
    "given B": lambda x: (nrc.gmc(cp.sum(x), B=0.1), [2 * cp.sum(x) == 1]),
    "entries": lambda x: (nrc.enhance(cp.norm1(x[:3])), [x[:3] == 1]),
    "combination": lambda x: (nrc.gmc((A[:2] + A[2]) @ x), [A[:3] @ x == 1]),
    "differences": lambda x: (nrc.tv(x), [x[1:] == x[0]]),
}
FREE = {
    "simplex": lambda x: (nrc.gmc(x), [x >= 0, cp.sum(x) == 1]),
    "one row more": lambda x: (nrc.gmc(A[:4] @ x), [A[:3] @ x == 1]),
    "nearly": lambda x: (nrc.gmc(cp.sum(x) + 1e-3 * x[0], B=0.1), [cp.sum(x) == 1]),
    "active bound": lambda x: (nrc.gmc(cp.sum(x)), [cp.sum(x) >= 100]),
    "adaptive": lambda x: (nrc.gmc(x[:3], adaptive=True), [x[:3] == 1]),
    "no weight": lambda x: (0 * nrc.gmc(cp.sum(x)), [cp.sum(x) == 1]),
}


@pytest.mark.parametrize("name", FIXED)
def test_a_penalty_that_the_constraints_fix(name):
    x = cp.Variable(8)
    penalty, constraints = FIXED[name](x)
    with pytest.warns(nrc.NRCWarning, match="the constraints fix its argument.*leave free"):
        solve(cp.sum_squares(x - Y) + penalty, constraints)


@pytest.mark.parametrize("name", FREE)
def test_a_penalty_that_they_do_not_fix(name):
    x = cp.Variable(8)
    penalty, constraints = FREE[name](x)
    solve(cp.sum_squares(x - Y) + penalty, constraints)


@pytest.mark.parametrize("shape", [(8, 1), (1, 8)])
def test_cvxpy_tv_of_a_column_or_a_row(shape):
    x, message = cp.Variable(shape, "x"), r"cp.tv of x.*empty.*cp.tv\(cp.vec\(x"
    fit = cp.sum_squares(x - Y.reshape(shape))
    with pytest.raises(nrc.ModelError, match=message):
        nrc.enhance(2 * cp.tv(x))
    for term in (cp.tv(x), nrc.enhance(cp.tv(x) + cp.norm1(x)), nrc.ligme(cp.tv, x)):
        with pytest.warns(nrc.NRCWarning, match=message):
            nrc.Problem(cp.Minimize(fit + term))
    solve(fit + nrc.enhance(cp.tv(cp.vec(x, order="F"))) + nrc.tv(x))


def test_penalties_that_are_joined_at_the_smaller_theta():
    x, s = cp.Variable(8, "x"), cp.Variable(8, "s")
    fit = cp.sum_squares(x + s - Y)
    with pytest.warns(nrc.NRCWarning, match=r"smallest theta, 0.3, in place of 0.8 in tv\(s\)"):
        solve(fit + nrc.gmc(x, theta=0.3) + nrc.tv(s))
    solve(fit + nrc.gmc(x, theta=0.3) + nrc.tv(s, theta=0.3))
    solve(fit + cp.sum_squares(x) + nrc.gmc(x, theta=0.3) + nrc.tv(s))  # they are not joined


def poisson(x):
    return cp.sum(cp.kl_div(COUNTS, x))


def logistic(x):
    return cp.sum(cp.logistic(cp.multiply(-SIGNS, A @ x)))


def on_a_copy(x, bound):
    rate = cp.Variable(8)
    return poisson(rate), [rate == x, x <= bound]


# A model with a bound, a value that is tight, and one that is loose.
BOUNDED = {
    "counts": (lambda x, b: (poisson(x), [x <= b]), 20, 1e4),
    "counts on a copy": (on_a_copy, 20, 1e4),
    "labels": (lambda x, b: (logistic(x), [cp.abs(A @ x) <= b]), 3, 100),
    "extrapolated": (lambda x, b: (nrc.extrapolate(logistic(x), -b, b), []), 3, 30),
}


@pytest.mark.parametrize("name", BOUNDED)
def test_bounds_so_loose_that_the_curvature_is_as_good_as_none(name):
    x, (model, tight, loose) = cp.Variable(8), BOUNDED[name]
    loss, constraints = model(x, loose)
    with pytest.warns(nrc.NRCWarning, match="almost no effect.*so loose.*adaptive=True"):
        solve(loss + 0.3 * nrc.gmc(x), constraints)
    solve(loss + 0.3 * nrc.gmc(x, adaptive=True), constraints)
    solve(loss + cp.sum_squares(x) + 0.3 * nrc.gmc(x), constraints)  # another term has curvature
    loss, constraints = model(x, tight)
    solve(loss + 0.3 * nrc.gmc(x), constraints)


def test_a_warning_points_at_the_users_line():
    x = cp.Variable(3)
    with pytest.warns(nrc.NRCWarning, match="no curvature") as caught:
        nrc.Problem(cp.Minimize(cp.norm1(x - 1) + 0.5 * nrc.gmc(x))).solve()
    assert [warning.filename for warning in caught] == [__file__]
