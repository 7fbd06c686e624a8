import pickle

import cvxpy as cp
import joblib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import relative_error

import nrcmodel as nrc
from nrcmodel import plots

RNG = np.random.default_rng(0)
A = RNG.standard_normal((60, 20))
TRUTH = np.r_[2, -1.5, 1, np.zeros(17)]
Y = A @ TRUTH + 0.5 * RNG.standard_normal(60)
STEPS = np.repeat([0.0, 3, 1, 4], 25)
NOISY = STEPS + 0.5 * RNG.standard_normal(100)
LABELS = 1.0 * (A @ TRUTH + RNG.logistic(size=60) > 0)
COUNTS = RNG.poisson(3 + 6 * STEPS)


def regression(penalty=nrc.gmc):
    x, lam = cp.Variable(20), cp.Parameter(nonneg=True, name="lam")
    return nrc.Problem(cp.Minimize(0.5 * cp.sum_squares(A @ x - Y) + lam * penalty(x))), x, lam


def loss_in_decibels(problem, lam, error, **arguments):
    """How much worse the tuned estimate is than the best on a grid around it."""
    best = problem.tune(lam, **arguments).best
    assert problem.status == "optimal" and lam.value == best
    tuned, errors = error(), []
    for lam.value in best * 2.0 ** np.arange(3, -3.1, -0.5):
        problem.solve(tol=1e-3)
        errors.append(error())
    return 20 * np.log10(tuned / min(errors))


@pytest.mark.parametrize("kind", ["real", "complex", "weighted", "masked"])
def test_sure_estimates_the_error_of_the_fit(kind):
    rng, n, sigma = np.random.default_rng(1), 20_000, 0.5
    truth = 2.0 * (rng.random(n) < 0.1) * (1j if kind == "complex" else 1)
    parts = rng.standard_normal((2, n))
    y = truth + sigma * ((parts[0] + 1j * parts[1]) / 2**0.5 if kind == "complex" else parts[0])
    seen = rng.random(n) < (0.6 if kind == "masked" else 1)
    x, lam = cp.Variable(n, complex=kind == "complex"), cp.Parameter(nonneg=True)
    data = {
        "weighted": lambda: cp.sum_squares((y - x) / sigma) * sigma**2,
        "masked": lambda: cp.sum_squares(cp.multiply(seen, x) - seen * y),
    }.get(kind, lambda: cp.sum_squares(x - y))()
    values = np.array([0.3, 1.0, 2.0])
    tuning = nrc.Problem(cp.Minimize(data / 2 + lam * nrc.gmc(x, theta=0.5))).tune(
        lam, values, sigma=sigma
    )
    firm = np.clip(2 * (np.abs(y) - values[:, None]), 0, np.abs(y)) * y / np.abs(y)
    assert (tuning.method, tuning.best) == ("sure", 1.0)
    assert_allclose(tuning.scores, np.mean(np.abs(firm - truth)[:, seen] ** 2, axis=1), atol=0.015)
    assert relative_error(x.value[seen], firm[1][seen]) < 1e-5


def test_leaving_one_out_matches_a_loop_over_smaller_problems():
    x, lam, values = cp.Variable(3), cp.Parameter(nonneg=True), [6.0, 0.3, 0.01]

    def problem(rows, factor):
        data = 0.5 * factor * cp.sum_squares(A[rows, :3] @ x - Y[rows])
        return nrc.Problem(cp.Minimize(data + lam * nrc.gmc(x)))

    expected = np.zeros(3)
    for row in range(8):
        path = problem(np.delete(np.arange(8), row), 8 / 7).path(lam, values)
        expected += 0.5 * (path[x] @ A[row, :3] - Y[row]) ** 2
    tuning = problem(np.arange(8), 1).tune(lam, values, folds=8, tol=1e-7)
    assert tuning.method == "cv" and list(tuning.values) == values
    assert_allclose(tuning.scores, expected, rtol=1e-5)


@pytest.mark.parametrize("sigma", [None, 0.5])
@pytest.mark.parametrize("unit", [1e-4, 1, 1e5])
def test_it_finds_its_own_range_in_any_units(sigma, unit):
    x, lam = cp.Variable(100), cp.Parameter(nonneg=True)
    problem = nrc.Problem(
        cp.Minimize(cp.sum_squares(x - unit * NOISY) + lam * nrc.enhance(cp.tv(x)))
    )
    error = lambda: relative_error(x.value, unit * STEPS)  # noqa: E731
    assert loss_in_decibels(problem, lam, error, sigma=sigma and sigma * unit) < 1


SPELLINGS = {
    "one sum": lambda t: cp.Minimize(cp.sum(cp.logistic(t) - cp.multiply(LABELS, t))),
    "a product": lambda t: cp.Minimize(cp.sum(cp.logistic(t)) - LABELS @ (t + 0)),
    "signs": lambda t: cp.Minimize(cp.sum(cp.logistic(cp.multiply(1 - 2 * LABELS, t)))),
    "maximised": lambda t: cp.Maximize(cp.sum(cp.multiply(LABELS, t) - cp.logistic(t))),
}


def test_every_spelling_of_a_likelihood_has_the_same_folds():
    scores = []
    for spelling in SPELLINGS.values():
        x, lam = cp.Variable(20), cp.Parameter(nonneg=True)
        objective = spelling(A @ x)
        sign = 1 if isinstance(objective, cp.Minimize) else -1
        cost = nrc.extrapolate(objective.args[0], -3, 3) + sign * lam * nrc.gmc(x)
        scores.append(nrc.Problem(type(objective)(cost)).tune(lam, [100, 4, 0.3], tol=1e-6).scores)
    assert scores[0][0] == pytest.approx(60 * np.log(2))
    assert_allclose(scores, [scores[0]] * 4, rtol=1e-4)


def poisson(counts, spelling, run=1):
    """An intensity that is constant on runs of this many counts."""
    levels, lam = cp.Variable(100 // run), cp.Parameter(nonneg=True)
    x = levels[np.arange(100) // run]
    loss = cp.sum(cp.kl_div(counts, x)) if spelling == "kl_div" else cp.sum(x) - counts @ cp.log(x)
    loss = nrc.extrapolate(loss, upper=35) if spelling == "extrapolated" else loss
    box = [levels <= 35] * (spelling != "extrapolated")
    return (
        nrc.Problem(cp.Minimize(loss + lam * nrc.tv(levels)), box),
        lam,
        lambda: relative_error(x.value, 3 + 6 * STEPS),
    )


def test_counts_are_cross_validated():
    draws = [COUNTS, *(np.random.default_rng(seed).poisson(3 + 6 * STEPS) for seed in range(1, 7))]
    assert np.mean([loss_in_decibels(*poisson(counts, "kl_div")) for counts in draws]) < 1


def test_the_scores_of_counts_do_not_depend_on_the_spelling():
    changes = []
    for spelling in ("log", "kl_div", "extrapolated"):
        # Runs make the prediction unique; a lone sample may lie anywhere between its neighbours.
        problem, lam, _ = poisson(COUNTS, spelling, run=10)
        changes.append(np.diff(problem.tune(lam, [0.1, 0.6, 5, 50], tol=1e-6).scores))
    assert_allclose(changes, [changes[0]] * 3, rtol=1e-3)


def test_completion_with_nan_in_the_entries_not_seen():
    rng = np.random.default_rng(2)
    truth, seen = np.outer(*rng.standard_normal((2, 16))), rng.random((16, 16)) < 0.7
    data = np.where(seen, truth + 0.2 * rng.standard_normal(truth.shape), np.nan)
    X, lam = cp.Variable(truth.shape), cp.Parameter(nonneg=True)
    problem = nrc.Problem(cp.Minimize(cp.sum_squares((X - data)[seen]) + lam * nrc.nuclear(X)))
    assert loss_in_decibels(problem, lam, lambda: relative_error(X.value, truth)) < 1


@pytest.mark.parametrize("sigma", [None, 0.3])
def test_an_operator_model_with_complex_data(sigma):
    rng, truth = np.random.default_rng(3), np.r_[5, 4j, np.zeros(125), -6]
    data = np.fft.fft(truth, norm="ortho") + 0.3 * rng.standard_normal((128, 2)) @ [1, 1j] / 2**0.5
    x, lam = cp.Variable(128, complex=True), cp.Parameter(nonneg=True)
    problem = nrc.Problem(cp.Minimize(cp.sum_squares(nrc.fft(x) - data) + lam * nrc.gmc(x)))
    assert loss_in_decibels(problem, lam, lambda: relative_error(x.value, truth), sigma=sigma) < 1


def test_an_image_is_cross_validated_for_the_design_that_it_will_have():
    truth = np.kron([[0, 1], [1, 0.4]], np.ones((10, 10)))
    X, lam = cp.Variable(truth.shape), cp.Parameter(nonneg=True)
    noisy = truth + 0.15 * np.random.default_rng(4).standard_normal(truth.shape)
    problem = nrc.Problem(cp.Minimize(cp.sum_squares(X - noisy) + lam * nrc.enhance(cp.tv(X))))
    assert loss_in_decibels(problem, lam, lambda: relative_error(X.value, truth)) < 2


@pytest.mark.parametrize("form", ["residual variable", "loop", "ridge", "huber", "weighted data"])
def test_other_forms_of_the_data_term(form):
    x, r, lam = cp.Variable(20), cp.Variable(60), cp.Parameter(nonneg=True)
    fit, penalty = cp.sum_squares(A @ x - Y), nrc.gmc(x, theta=0 if form == "huber" else 0.8)
    cost = {
        "residual variable": lambda: cp.sum_squares(r) + lam * penalty,
        "loop": lambda: sum((A[i] @ x - Y[i]) ** 2 for i in range(60)) + lam * penalty,
        "ridge": lambda: fit + 1e-9 * cp.sum_squares(x) + lam * penalty,
        "huber": lambda: cp.sum(cp.huber(A @ x - Y, 100)) + lam * penalty,
        "weighted data": lambda: lam * fit + 20 * penalty,
    }[form]()
    problem = nrc.Problem(cp.Minimize(cost), [r == A @ x - Y] * (form == "residual variable"))
    values = np.array([200, 12, 0.1])
    found = problem.tune(lam, 20 / values if form == "weighted data" else values, tol=1e-6)
    plain = nrc.Problem(cp.Minimize(fit + lam * penalty)).tune(lam, values, tol=1e-6)
    assert_allclose(found.scores, plain.scores, rtol=1e-4)


def test_a_bound_on_the_pixel_that_tv_ignores_does_not_upset_the_folds():
    noisy = 1 + np.pad(np.ones((8, 8)), 4) + 0.1 * np.random.default_rng(1).normal(size=(16, 16))
    X, lam = cp.Variable(noisy.shape), cp.Parameter(nonneg=True)
    objective = cp.Minimize(0.5 * cp.sum_squares(X - noisy) + lam * nrc.enhance(cp.tv(X)))
    free, bounded = (nrc.Problem(objective, box).tune(lam) for box in ([], [X >= 0]))
    assert bounded.best == pytest.approx(free.best)
    assert_allclose(bounded.scores, free.scores, rtol=0.02)


def test_sure_does_not_depend_on_how_the_squares_are_written():
    x, lam = cp.Variable(20), cp.Parameter(nonneg=True)
    blocks = [A[:25] @ x - Y[:25], A[25:] @ x - Y[25:]]
    apart = sum(map(cp.sum_squares, blocks)) + cp.sum_squares(0.5 * x)
    spellings = [apart, apart - 100, cp.sum_squares(cp.hstack([*blocks, 0.5 * x]))]
    problems = (nrc.Problem(cp.Minimize(fit + lam * nrc.gmc(x))) for fit in spellings)
    scores = [problem.tune(lam, [100, 20, 1], sigma=0.5, tol=1e-8).scores for problem in problems]
    assert_allclose(scores, [scores[0]] * 3, rtol=1e-5)


def test_a_function_scores_the_solved_problem():
    problem, x, lam = regression()

    def distance(solved):
        assert solved is problem and solved.status == "optimal"
        return np.linalg.norm(x.value - TRUTH)

    tuning = problem.tune(lam, method=distance)
    assert tuning.method is distance and "distance" in repr(tuning)
    assert distance(problem) == pytest.approx(tuning.scores.min(), rel=1e-4)
    assert (np.diff(tuning.values) > 0).all()
    assert tuning.scores.min() < 1.01 * np.linalg.norm(
        np.linalg.lstsq(A[:, :3], Y, rcond=None)[0] - TRUTH[:3]
    )


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_joblib_gives_the_serial_result(backend, capsys):
    problem, _, lam = regression()
    serial = problem.tune(lam, tol=1e-7)
    with joblib.parallel_config(backend=backend):
        spread = problem.tune(lam, n_jobs=2, progress=True, tol=1e-7)
    assert_allclose(spread.scores, serial.scores, rtol=1e-5)
    assert "tune" in capsys.readouterr().err


def test_a_given_b_is_tuned_where_it_is_certified():
    x, lam = cp.Variable(100), cp.Parameter(nonneg=True)
    problem = nrc.Problem(cp.Minimize(0.5 * cp.sum_squares(x - NOISY) + lam * nrc.tv(x, B=0.5)))
    with pytest.warns(nrc.NRCWarning, match="can be solved"):
        tuning = problem.tune(lam, sigma=0.5)
    assert 0.7 < tuning.best <= 1 and np.isinf(tuning.scores[tuning.values > 1.01]).all()
    with pytest.raises(nrc.ModelError, match="Leave B out"):
        problem.tune(lam, [0.1, 0.5])


def failing(_):
    raise KeyboardInterrupt


REFUSED = {
    "no data term": (lambda x: cp.sum_squares(x) + cp.sum(x), {}),
    "SURE needs least squares": (
        lambda x: cp.sum(cp.huber(A @ x - Y)),
        {"sigma": 1, "method": "sure"},
    ),
    "which rows": (lambda x: cp.sum(cp.logistic(A @ x)) - LABELS @ A @ x, {}),
    "ic' cannot judge": (lambda x: cp.norm(A @ x - Y, 3), {"method": "ic"}),
    "strongly_convex": (lambda x: nrc.strongly_convex(cp.sum_squares(x - 1), x, 2), {}),
    "too few": (lambda x: cp.sum_squares(A[:3] @ x - 1), {}),
    "sigma must": (None, {"method": "sure"}),
    "method must": (None, {"method": "aic"}),
    "folds must": (None, {"folds": 1}),
    "is empty": (None, {"values": []}),
    "does not suit": (None, {"values": [1, -1]}),
    "tol must": (None, {"tol": -1}),
    "one real number": (None, {"method": lambda problem: None}),
    "": (None, {"method": failing}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_refusal_says_why_and_loses_nothing(message):
    (data, arguments), x, lam = (
        REFUSED[message],
        cp.Variable(20),
        cp.Parameter(nonneg=True, value=3),
    )
    constraint = x <= 1
    cost = (data(x) if data else cp.sum_squares(A @ x - Y)) + lam * cp.norm1(x)
    problem = nrc.Problem(cp.Minimize(cost), [constraint])
    problem.solve()
    before = x.value.copy(), constraint.dual_value.copy(), problem.result
    with pytest.raises(nrc.ModelError if message else KeyboardInterrupt, match=message or None):
        problem.tune(lam, **arguments)
    assert lam.value == 3 and problem.result is before[2]
    assert np.array_equal(x.value, before[0]) and np.array_equal(constraint.dual_value, before[1])


def test_a_best_value_at_an_end_gets_a_warning():
    problem, _, lam = regression()
    with pytest.warns(nrc.NRCWarning, match="at an end"):
        assert problem.tune(lam, [40, 20, 80]).best == 20


def test_an_argument_without_effect_gets_a_warning():
    problem, _, lam = regression()
    with pytest.warns(nrc.NRCWarning, match="sigma has no effect"):
        problem.tune(lam, method="cv", sigma=1)


def test_a_tuning_prints_pickles_and_is_drawn():
    problem, _, lam = regression()
    tuning = pickle.loads(pickle.dumps(problem.tune(lam, sigma=0.5)))
    assert str(tuning).count("(best)") == 1 and f"{tuning.best:.4g}" in repr(tuning)
    for item in (tuning, problem, problem.result, problem.result.certificate):
        assert item._repr_html_().startswith("<div>")
    assert "optimal" in problem._repr_html_() and "certified" in problem.certify()._repr_html_()
    curve, mark = plots.tuning_curve(tuning).lines
    plt.close("all")
    assert_allclose(curve.get_xydata(), np.column_stack([tuning.values, tuning.scores]))
    assert mark.get_xdata()[0] == tuning.best
