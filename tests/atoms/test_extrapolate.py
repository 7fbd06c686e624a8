import pickle

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import relative_error
from scipy.optimize import minimize
from scipy.special import expit, xlogy

import nrcmodel as nrc

COUNTS = np.array([3.0, 1, 4, 1, 5, 9])
# Each loss in CVXPY; the same with two derivatives in NumPy; and bounds.
LOSSES = {
    "log": (
        lambda t: t - cp.multiply(COUNTS, cp.log(t)),
        lambda t: (t - COUNTS * np.log(t), 1 - COUNTS / t, COUNTS / t**2),
        0.8,
        COUNTS / 2 + 1,
    ),
    "kl_div": (
        lambda t: cp.kl_div(COUNTS, t),
        lambda t: (xlogy(COUNTS, COUNTS / t) + t - COUNTS, 1 - COUNTS / t, COUNTS / t**2),
        0.5,
        2,
    ),
    "log1p": (
        lambda t: -cp.log1p(t),
        lambda t: (-np.log1p(t), -1 / (1 + t), (1 + t) ** -2),
        -0.5,
        1,
    ),
    "entr": (lambda t: -cp.entr(t), lambda t: (xlogy(t, t), np.log(t) + 1, 1 / t), 0.3, 1.5),
    "logistic": (
        cp.logistic,
        lambda t: (np.logaddexp(0, t), expit(t), expit(t) * expit(-t)),
        -1,
        0.5,
    ),
    "exp": (cp.exp, lambda t: (np.exp(t),) * 3, -0.5, 0.5),
    "huber": (lambda t: cp.huber(t, 2), lambda t: (t * t, 2 * t, 2 + 0 * t), -1, 1),
    "quartic": (lambda t: t**4, lambda t: (t**4, 4 * t**3, 12 * t**2), 0.3, 1),
    "power": (lambda t: cp.abs(t) ** 1.5, lambda t: (t**1.5, 1.5 * t**0.5, 0.75 * t**-0.5), 0.2, 1),
    "root": (lambda t: -cp.sqrt(t), lambda t: (-(t**0.5), -0.5 * t**-0.5, 0.25 * t**-1.5), 0.2, 1),
}


def taylor(name, t):
    _, derivatives, lower, upper = LOSSES[name]
    s = np.clip(t, lower, upper)
    value, slope, curvature = derivatives(s)
    return (
        value + slope * (t - s) + curvature * (t - s) ** 2 / 2,
        slope + curvature * (t - s),
        curvature,
    )


def extrapolated(name, t):
    loss, _, lower, upper = LOSSES[name]
    return nrc.extrapolate(cp.sum(loss(t)), lower, upper)


def data(seed=0):
    rng = np.random.default_rng(seed)
    return rng.standard_normal((6, 4)), 2 * rng.standard_normal(4)


@pytest.mark.parametrize("name", LOSSES)
def test_the_value_and_the_gradient_are_taylors_beyond_the_bounds(name):
    t = cp.Variable(6)
    t.value = np.array([-3, -0.2, 0.4, 0.9, 2, 30])
    loss, (value, slope, _) = extrapolated(name, t), taylor(name, t.value)
    assert loss.is_convex()
    assert loss.value == pytest.approx(value.sum())
    assert_allclose(loss.grad[t].toarray().ravel(), slope)


@pytest.mark.parametrize("engine", ["auto", "conic", "cvxpy"])
@pytest.mark.parametrize("name", LOSSES)
def test_every_engine_minimises_it(name, engine):
    (A, target), x = data(), cp.Variable(4)
    objective = cp.Minimize(extrapolated(name, A @ x) + cp.sum_squares(x - target))
    problem = cp.Problem(objective) if engine == "cvxpy" else nrc.Problem(objective)
    problem.solve(**{"solver": "CLARABEL"} if engine == "cvxpy" else {"engine": engine})

    def cost(x):
        value, slope, _ = taylor(name, A @ x)
        return value.sum() + np.sum((x - target) ** 2), A.T @ slope + 2 * (x - target)

    expected = minimize(cost, np.zeros(4), jac=True, tol=1e-12)
    assert problem.status == "optimal"
    assert problem.value == pytest.approx(expected.fun, rel=1e-6)
    assert relative_error(x.value, expected.x) < (1e-3 if engine == "cvxpy" else 1e-5)


@pytest.mark.parametrize("engine", ["auto", "conic"])
@pytest.mark.parametrize("name", LOSSES)
def test_a_penalty_spends_the_least_curvature_between_the_bounds(name, engine):
    (A, _), x, (_, derivatives, lower, upper) = data(1), cp.Variable(4), LOSSES[name]
    weight = 0.2 * np.abs(A.T @ taylor(name, np.zeros(6))[1] + 1).max()
    cost = extrapolated(name, A @ x) + cp.sum(x) + weight * nrc.enhance(cp.norm1(x))
    problem = nrc.Problem(cp.Minimize(cost))
    problem.solve(engine=engine)

    least = np.minimum(*(derivatives(np.full(6, 1.0) * end)[2] for end in (lower, upper)))
    K, own, v = 0.8 * A.T @ (least[:, None] * A), np.zeros(4), np.zeros(4)
    most = np.maximum.reduce([taylor(name, np.full(6, t))[2] for t in np.linspace(-5, 5, 201)])
    step = 0.2 / np.linalg.norm(A.T @ (most[:, None] * A), 2)
    for _ in range(100_000):  # forward-backward on the saddle function
        pull = K @ (own - v)
        moved = own - step * (A.T @ taylor(name, A @ own)[1] + 1 - pull), v + step * pull
        new, v = (z - np.clip(z, -step * weight, step * weight) for z in moved)
        own, change = new, np.abs(new - own).max()
        if change < 1e-11 and own.any():
            break
    assert problem.status == "optimal" and problem.result.certificate.certified
    assert "extrapolated" in str(problem.result.certificate)
    assert own.any() and relative_error(x.value, own) < 1e-4


def test_rows_without_a_lower_bound_keep_their_domain():
    x, lower = cp.Variable(3), np.array([0, 0, 1.0])
    loss = nrc.extrapolate(cp.sum(x - cp.multiply([0, 2, 2], cp.log(x))), lower, 5)
    problem = nrc.Problem(cp.Minimize(loss + 0.5 * cp.sum_squares(x + 10)))
    problem.solve()
    # Below 1 the last row's slope is −1 + 2(t − 1).
    assert problem.status == "optimal"
    assert_allclose(x.value, [0, (np.sqrt(129) - 11) / 2, -7 / 3], atol=1e-5)


def test_counts_may_be_a_parameter_and_the_problem_pickles():
    x, counts = cp.Variable((2, 2)), cp.Parameter((2, 2), nonneg=True)
    loss = nrc.extrapolate(cp.sum(cp.kl_div(counts, x)), upper=np.array([10, 2]))
    problem, plain = nrc.Problem(cp.Minimize(loss)), cp.Problem(cp.Minimize(loss))
    for value in (3.0, 6.0):
        counts.value = np.full((2, 2), value)
        # Newton's step from the bound 2, where the count is beyond it.
        expected = np.tile([value, 4 - 4 / value], (2, 1))
        problem.solve()
        assert_allclose(x.value, expected, rtol=1e-5)
        plain.solve(solver="CLARABEL", ignore_dpp=True)
        assert_allclose(x.value, expected, rtol=1e-3)
    assert pickle.loads(pickle.dumps(problem)).solve() == pytest.approx(problem.value)


def test_a_log_likelihood_can_be_maximised():
    (A, _), x, y = data(), cp.Variable(4), np.array([1, 0, 0, 1, 1, 0])
    likelihood = nrc.extrapolate(y @ (A @ x) - cp.sum(cp.logistic(A @ x)), -2, 2)
    loss = nrc.extrapolate(cp.sum(cp.logistic(cp.multiply(1 - 2 * y, A @ x))), -2, 2)
    least = nrc.Problem(cp.Minimize(loss + 0.3 * nrc.gmc(x))).solve()
    assert nrc.Problem(cp.Maximize(likelihood - 0.3 * nrc.gmc(x))).solve() == pytest.approx(-least)


def test_the_warning_about_missing_curvature_points_to_it():
    x = cp.Variable(4)
    problem = nrc.Problem(cp.Minimize(cp.sum(cp.kl_div(np.arange(1, 5), x)) + nrc.gmc(x)))
    with pytest.warns(nrc.NRCWarning, match="adaptive=True.*nrc.extrapolate"):
        problem.solve()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda x: nrc.extrapolate(cp.norm(x), 0, 1), "cannot read"),
        (lambda x: nrc.extrapolate(cp.sum(cp.exp(cp.abs(x))), 0, 1), "cannot read"),
        (lambda x: nrc.extrapolate(cp.sum(cp.exp(x)), 2, 1), "above upper"),
        (lambda x: nrc.extrapolate(cp.sum(cp.exp(x)), np.zeros(2)), "shape"),
        (lambda x: nrc.extrapolate(cp.sum(cp.exp(x)), np.nan), "NaN"),
        (lambda x: nrc.extrapolate(cp.sum(cp.exp(x)), cp.Parameter()), "number or an array"),
        (lambda x: nrc.extrapolate(-cp.sum(cp.log(x)), upper=[1, 0, 2]), "must be positive"),
        (lambda x: nrc.extrapolate(cp.sum(cp.exp(x)) + nrc.gmc(x), 0), "penalty"),
    ],
)
def test_bad_arguments_are_refused(build, message):
    with pytest.raises(nrc.ModelError, match=message):
        build(cp.Variable(3))


def test_a_request_without_effect_gets_a_warning():
    x = cp.Variable(3)
    with pytest.warns(nrc.NRCWarning, match="no finite bound"):
        nrc.extrapolate(cp.sum(cp.logistic(x)))
    with pytest.warns(nrc.NRCWarning, match="is quadratic"):
        nrc.extrapolate(cp.sum_squares(x - 1) + cp.sum(x**2), -1, 1)
