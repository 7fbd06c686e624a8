"""tune on every kind of data term, however the model is written."""

import time

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import relative_error
from scipy import ndimage, signal, special
from sklearn.model_selection import GroupKFold, KFold

import nrcmodel as nrc
from nrcmodel import plots

RNG = np.random.default_rng(0)
A = RNG.standard_normal((48, 12))
TRUTH = np.r_[2, -1.5, 1, np.zeros(9)]
Y = A @ TRUTH + 0.5 * RNG.standard_normal(48)
SIGNS = np.sign(Y)
CLASSES = np.eye(3)[np.digitize(Y, [-1, 1])]
COUNTS = RNG.poisson(np.exp(0.4 * A @ TRUTH))
STEPS = np.repeat([0.0, 3, 1, 4], 20)
NOISY = STEPS + 0.5 * RNG.standard_normal(80)
HALVES = list(KFold(2).split(A))


def weight():
    return cp.Parameter(nonneg=True, name="lam")


def lasso(penalty=cp.norm1):
    x, lam = cp.Variable(12), weight()
    return nrc.Problem(cp.Minimize(0.5 * cp.sum_squares(A @ x - Y) + lam * penalty(x))), x, lam


def adaptive(x):
    return nrc.enhance(cp.norm1(x), adaptive=True)


# Each loss on the predictions t for some rows, and the power of the rows' number by which it grows.
LOSSES = {
    "squares": (lambda t, rows: cp.sum_squares(t - Y[rows]), 1),
    "norm": (lambda t, rows: cp.norm(t - Y[rows]), 0.5),
    "l1": (lambda t, rows: cp.norm1(t - Y[rows]), 1),
    "huber": (lambda t, rows: cp.sum(cp.huber(Y[rows] - t, 0.5)), 1),
    "hinge": (lambda t, rows: cp.sum(cp.pos(1 - cp.multiply(SIGNS[rows], t))), 1),
    "pinball": (lambda t, rows: cp.sum(cp.maximum(0.3 * (Y[rows] - t), 0.7 * (t - Y[rows]))), 1),
    "two parts": (lambda t, rows: cp.sum(0.3 * cp.pos(Y[rows] - t) + cp.neg(Y[rows] - t)), 1),
    "logistic": (lambda t, rows: cp.sum(cp.logistic(-cp.multiply(SIGNS[rows], t))), 1),
    "poisson": (lambda t, rows: cp.sum(cp.exp(t)) - COUNTS[rows] @ t, 1),
    "softmax": (
        lambda t, rows: cp.sum(cp.log_sum_exp(t, axis=1)) - cp.sum(cp.multiply(CLASSES[rows], t)),
        1,
    ),
}


@pytest.mark.parametrize("name", LOSSES)
def test_own_folds_match_plain_cvxpy_on_the_rows_that_are_kept(name):
    (loss, power), lam, values = LOSSES[name], weight(), [2.1, 0.7]
    x = cp.Variable((12, 3) if name == "softmax" else 12)
    penalty = cp.sum(cp.abs(x)) + 0.1 * cp.sum_squares(x)  # the squares make the minimiser unique
    losses = np.zeros((2, 2))
    for row, value in enumerate(values):
        for column, (train, test) in enumerate(HALVES):
            cost = 2**power * loss(A[train] @ x, train) + value * penalty
            cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9)
            losses[row, column] = loss(A[test] @ x, test).value
    problem = nrc.Problem(cp.Minimize(loss(A @ x, slice(None)) + lam * penalty))
    with pytest.warns(nrc.NRCWarning, match="at an end"):
        tuning = problem.tune(lam, values, folds=HALVES, tol=1e-7)
    assert_allclose(tuning.scores, np.sum(losses ** (1 / power), axis=1) ** power, rtol=1e-3)
    if power == 1:
        assert_allclose(tuning.standard_errors, abs(losses[:, 0] - losses[:, 1]), atol=0.02)


def test_no_row_that_is_left_out_reaches_the_pilot():
    problem, x, lam = lasso(adaptive)
    values, expected = [8.0, 1.0, 0.1], np.zeros(3)
    for train, test in HALVES:
        alone = nrc.Problem(
            cp.Minimize(cp.sum_squares(A[train] @ x - Y[train]) + lam * adaptive(x))
        )
        expected += 0.5 * np.sum((alone.path(lam, values)[x] @ A[test].T - Y[test]) ** 2, axis=1)
    assert_allclose(
        problem.tune(lam, [*values, 99], folds=KFold(2), tol=1e-7).scores[:3], expected, rtol=1e-4
    )


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("loss", "method"),
    [(cp.sum_squares, "cv"), (cp.sum_squares, "sure"), (cp.sum_squares, "ic"), (cp.norm1, "ic")],
)
def test_the_estimate_does_not_depend_on_how_the_model_is_written(loss, method, seed):
    rng = np.random.default_rng(seed)
    y, (unit, factor) = A @ TRUTH + 0.5 * rng.standard_normal(48), 10 ** rng.uniform(-4, 4, 2)
    x, r, lam = cp.Variable(12), cp.Variable(48), weight()
    penalty = adaptive(x) if method == "ic" else cp.norm1(x)

    def estimate(cost, unit=1.0, constraints=()):
        problem = nrc.Problem(cp.Minimize(cost), list(constraints))
        problem.tune(lam, method=method, sigma=0.5 * unit if method == "sure" else None)
        assert problem.status == "optimal"
        return x.value / unit

    plain = estimate(loss(A @ x - y) + lam * penalty)
    others = [
        estimate(loss(A @ x - unit * y) + lam * penalty, unit),
        estimate(factor * (loss(y - A @ x) / 48 + lam * penalty)),
        estimate(lam * loss(A @ x - y) + factor * penalty),
    ]
    if method != "sure":
        others.append(estimate(loss(r) + lam * penalty, constraints=[r == A @ x - y]))
    assert relative_error(plain, TRUTH) < 0.2
    assert_allclose(others, [plain] * len(others), atol=2e-3)


def test_the_mean_of_a_likelihood_gets_the_weight_of_its_sum_over_the_rows():
    x, lam = cp.Variable(12), weight()
    loss = -cp.sum(cp.multiply(SIGNS > 0, A @ x) - cp.logistic(A @ x))
    of_sum, of_mean = (
        nrc.Problem(cp.Minimize(loss / rows + lam * cp.norm1(x))).tune(lam).best for rows in (1, 48)
    )
    assert 0.1 < of_sum < 5 and of_mean == pytest.approx(of_sum / 48)


@pytest.mark.parametrize("sigma", [None, 0.5])
def test_the_information_criterion_counts_the_nonzeros(sigma):
    y, values = np.r_[4, -3, 5, 0.5 * np.random.default_rng(1).normal(size=57)], [0.8, 1.3, 3.5]
    x, lam = cp.Variable(60), weight()
    problem = nrc.Problem(cp.Minimize(0.5 * cp.sum_squares(x - y) + lam * cp.norm1(x)))
    tuning = problem.tune(lam, [0.3, *values], method="ic", sigma=sigma, tol=1e-8)
    squares = np.sum(np.minimum(abs(y), np.c_[values]) ** 2, axis=1)
    k = np.sum(abs(y) > np.c_[values], axis=1)
    expected = squares / 0.25 + 4 * k if sigma else 60 * np.log(squares / 60 / (1 - k / 30) ** 2)
    assert tuning.method == "ic"
    assert_allclose(tuning.scores[1:], expected, rtol=1e-6)


def test_the_information_criterion_of_a_likelihood_is_its_deviance_and_a_count():
    x, lam = cp.Variable(12), weight()
    signs = np.sign(A @ TRUTH + np.random.default_rng(5).logistic(size=48))
    loss = cp.sum(cp.logistic(-cp.multiply(signs, A @ x))) / 48
    problem = nrc.Problem(cp.Minimize(loss + lam * cp.norm1(x)))
    tuning = problem.tune(lam, method="ic", tol=1e-7)
    deviance = -2 * special.log_expit(signs * (A @ x.value)).sum()
    expected = deviance + 4 * np.sum(abs(x.value) > 1e-5)
    assert tuning.scores[tuning.values == tuning.best] == pytest.approx(expected, rel=1e-4)


def test_the_search_stops_once_the_classes_are_separated():
    x, lam = cp.Variable(12), weight()
    loss = cp.sum(cp.logistic(-cp.multiply(SIGNS, A @ x)))
    with pytest.warns(nrc.NRCWarning, match="separable"):
        tuning = nrc.Problem(cp.Minimize(loss + lam * cp.norm1(x))).tune(lam, method="ic")
    assert tuning.values.min() > 1e-3


def test_an_adaptive_model_finds_the_jumps_without_sigma():
    x, lam = cp.Variable(80), weight()
    cost = 0.5 * cp.sum_squares(x - NOISY) + lam * nrc.enhance(cp.tv(x), adaptive=True)
    assert nrc.Problem(cp.Minimize(cost)).tune(lam).method == "ic"
    assert list(np.flatnonzero(abs(np.diff(x.value)) > 1e-4)) == [19, 39, 59]


def test_outliers_are_counted_because_folds_cannot_judge_them():
    y = Y + 8 * (np.arange(48) % 12 == 0)
    x, outliers, lam = cp.Variable(12), cp.Variable(48), weight()
    problem = nrc.Problem(
        cp.Minimize(cp.sum_squares(A @ x + outliers - y) + lam * nrc.gmc(outliers))
    )
    assert problem.tune(lam).method == "ic"
    assert list(np.flatnonzero(abs(outliers.value) > 1)) == [0, 12, 24, 36]
    with pytest.warns(nrc.NRCWarning) as caught:
        problem.tune(lam, [1, 5], method="cv")
    assert "cannot judge" in str(caught[0].message) and "method='ic'" in str(caught[0].message)


def test_clusters_are_found_with_adaptive_weights_and_warned_of_without():
    truth = np.repeat([[5.0, 0], [0, 5], [-5, 0]], 6, axis=0)
    X, lam = cp.Variable(truth.shape), weight()
    fit = cp.sum_squares(X - truth - 0.5 * np.random.default_rng(2).normal(size=truth.shape))
    first, second = np.triu_indices(18, 1)
    pairs = cp.sum(cp.norm(X[first] - X[second], 2, axis=1))
    nrc.Problem(cp.Minimize(fit + lam * nrc.enhance(pairs, adaptive=True))).tune(lam)
    assert len(np.unique(X.value.round(3), axis=0)) == 3 and relative_error(X.value, truth) < 0.1
    with pytest.warns(nrc.NRCWarning) as caught:
        nrc.Problem(cp.Minimize(fit + lam * pairs)).tune(lam, [0.1, 1])
    assert "as in clustering" in str(caught[0].message)


@pytest.mark.parametrize("method", ["cv", "ic"])
@pytest.mark.parametrize("y", [np.random.default_rng(0).normal(size=100), np.full(100, 3.0)])
def test_a_flat_answer_is_an_answer(y, method):
    x, lam = cp.Variable(100), weight()
    nrc.Problem(cp.Minimize(0.5 * cp.sum_squares(x - y) + lam * nrc.tv(x))).tune(lam, method=method)
    assert_allclose(x.value, y.mean(), atol=1e-4)


def test_correlated_noise_is_named_and_blocks_mend_it():
    truth, white = np.repeat([0.0, 3, 1, 4], 100), np.random.default_rng(3).normal(size=400)
    y = truth + 0.5 * signal.lfilter([0.866], [1, -0.5], white)
    x, lam = cp.Variable(400), weight()
    problem = nrc.Problem(cp.Minimize(0.5 * cp.sum_squares(x - y) + lam * cp.tv(x)))
    with pytest.warns(nrc.NRCWarning, match="share their noise.*block=k"):
        problem.tune(lam)
    by_rows = relative_error(x.value, truth)
    problem.tune(lam, block=4)
    assert relative_error(x.value, truth) < by_rows / 2


def test_blocks_of_an_image_are_square():
    truth = np.kron([[0, 1], [1, 0.4]], np.ones((14, 14)))
    white = np.random.default_rng(4).normal(size=truth.shape)
    X, lam = cp.Variable(truth.shape), weight()
    fit = cp.sum_squares(X - truth - 0.3 * ndimage.uniform_filter(white, 2))
    problem = nrc.Problem(cp.Minimize(fit + lam * cp.tv(X)))
    values = [0.002, 0.02, 0.06, 0.2, 0.6, 6]
    errors = np.linalg.norm(problem.path(lam, values, tol=1e-3)[X] - truth, axis=(1, 2))
    with pytest.warns(nrc.NRCWarning, match="at an end"):
        problem.tune(lam, values, tol=1e-3)
    assert problem.tune(lam, values, block=2, tol=1e-3).best == values[errors.argmin()]


@pytest.mark.parametrize("is_on_data", [False, True])
def test_the_rule_of_one_standard_error_takes_the_strongest_regularisation(is_on_data):
    x, lam, grid = cp.Variable(12), weight(), np.geomspace(1, 40, 12)
    fit = 0.5 * cp.sum_squares(A @ x - Y)
    cost = lam * fit + cp.norm1(x) if is_on_data else fit + lam * cp.norm1(x)
    problem, power = nrc.Problem(cp.Minimize(cost)), -1 if is_on_data else 1
    tuning = problem.tune(lam, grid**power, rule="1se")
    least = tuning.scores.argmin()
    near = tuning.scores <= tuning.scores[least] + tuning.standard_errors[least]
    assert tuning.best**power == pytest.approx(grid[near].max()) and grid[near].max() > grid[least]
    assert problem.tune(lam, rule="1se").best ** power == pytest.approx(grid[near].max(), rel=0.5)
    assert len(plots.tuning_curve(tuning).collections) == 1
    plt.close("all")


def test_a_total_time_limit_keeps_the_best_value_so_far(monkeypatch):
    problem, x, lam = lasso()
    clock, delay = time.perf_counter, [0]
    monkeypatch.setattr(time, "perf_counter", lambda: clock() + delay[0])

    def slow_score(_):
        delay[0] += 1000
        return np.linalg.norm(x.value - TRUTH)

    with pytest.warns(nrc.NRCWarning, match="stopped the search after 2 values"):
        tuning = problem.tune(lam, [50, 20, 5, 1], method=slow_score, total_time_limit=2500)
    assert (tuning.best, lam.value, problem.status) == (20, 20, "optimal")


def test_a_cost_of_shape_one_is_tuned_as_a_scalar_one_is():
    x, lam, found = cp.Variable(12), weight(), []
    for b in (cp.Variable(), cp.Variable(1)):
        cost = 0.5 * cp.sum_squares(A @ x + b - Y) + 0.01 * cp.square(b) + lam * nrc.gmc(x)
        found.append(nrc.Problem(cp.Minimize(cost)).tune(lam).best)
    assert found[1] == pytest.approx(found[0])


def test_a_loss_without_rows_is_told_how_to_pass_a_score():
    S, lam = cp.Variable((3, 3), PSD=True), weight()
    loss = cp.trace(np.cov(A[:, :3].T) @ S) - cp.log_det(S)
    with pytest.raises(nrc.ModelError, match=r"log_det.*method=lambda problem"):
        nrc.Problem(cp.Minimize(loss + lam * cp.norm1(S))).tune(lam)


REFUSED = {
    "rule must": {"rule": "min"},
    "block must": {"block": 0},
    "too few for block": {"block": 30},
    "not both": {"block": 2, "folds": HALVES},
    "does not index": {"folds": [([0, 1], [48])]},
    "rows that it trains on": {"folds": [([0, 1], [1])]},
    "none to test on": {"folds": [([0, 1], [])]},
    r"splitter.split\(X, y, groups\)": {"folds": GroupKFold(2)},
    "total_time_limit must": {"total_time_limit": -1},
    "needs standard errors": {"rule": "1se", "method": lambda problem: 0},
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_bad_argument_is_named(message):
    problem, _, lam = lasso()
    with pytest.raises(nrc.ModelError, match=message):
        problem.tune(lam, **REFUSED[message])


@pytest.mark.parametrize("kind", ["process noise", "baseline"])
def test_unknowns_that_another_term_smooths_are_not_counted_as_fitted(kind):
    noise, lam = 0.3 * np.random.default_rng(0).standard_normal(120), cp.Parameter(nonneg=True)
    x = cp.Variable(120)
    if kind == "process noise":
        truth, sparse = np.repeat([0.0, 3, 1, 4], 30), cp.Variable(119)
        fit, smoothness = x, 100 * cp.sum_squares(cp.diff(x) - sparse)
    else:
        peak = np.exp(-0.5 * ((np.arange(120)[:, None] - np.arange(0, 120, 3)) / 2) ** 2)
        truth, sparse = np.sin(np.arange(120) / 40) + 4 * peak[:, [9, 25]].sum(1), cp.Variable(40)
        fit, smoothness = x + peak @ sparse, 1e4 * cp.sum_squares(cp.diff(x, 2))
    penalty = lam * nrc.enhance(cp.norm1(sparse), adaptive=True)
    problem = nrc.Problem(cp.Minimize(cp.sum_squares(fit - truth - noise) + smoothness + penalty))
    with pytest.raises(nrc.ModelError, match="smooths 120 unknowns"):
        problem.tune(lam, method="ic")
    assert problem.tune(lam).method == "cv"
    assert np.linalg.norm(fit.value - truth) < 0.6 * np.linalg.norm(noise)
    assert problem.tune(lam, sigma=0.3).method == "ic"
    assert np.linalg.norm(fit.value - truth) < 0.6 * np.linalg.norm(noise)
