import tracemalloc

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from oracles import forward_backward, one_convex_program, relative_error
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import Lasso, LassoCV, LinearRegression
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import nrcmodel as nrc
from nrcmodel.estimators import GMCRegressor, GMCRegressorCV
from nrcmodel.solvers import pivoting

GROUPS = np.array([2, 0, 2, 1, 1, 3, 0, 2, 3, 3, 4, 3])


@pytest.fixture
def data():
    """Columns from a fifth full to full, and uneven weights, some zero. All are read-only."""
    rng = np.random.default_rng(0)
    X = (1 + rng.standard_normal((60, 12))) * (rng.random((60, 12)) < np.linspace(1, 0.2, 12))
    y = X[:, :5] @ [2, -3, 1, 0, 0.5] + 4 + 0.5 * rng.standard_normal(60)
    arrays = X, y, rng.integers(0, 4, 60).astype(float)
    for array in arrays:
        array.setflags(write=False)
    return arrays


def whitened(X, y, weights):
    roots = np.sqrt(weights / weights.sum())
    X, y = (array - np.average(array, 0, weights) for array in (X, y))
    return roots[:, None] * X, roots * y


@pytest.mark.parametrize("estimator", [GMCRegressor(), GMCRegressorCV(alphas=3, eps=0.05, cv=2)])
def test_scikit_learn_accepts_the_estimator(estimator):
    results = check_estimator(estimator, on_skip=None)
    passed = {result["check_name"] for result in results if result["status"] == "passed"}
    assert "check_sample_weight_equivalence_on_sparse_data" in passed


@pytest.mark.parametrize("container", [np.asarray, sp.csr_matrix, sp.coo_array])
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("positive", [True, False])
def test_theta_zero_is_the_lasso(data, container, fit_intercept, positive):
    X, y, weights = data
    options = {"alpha": 0.1, "fit_intercept": fit_intercept, "positive": positive}
    ours = GMCRegressor(theta=0, **options).fit(container(X), y, weights)
    lasso = Lasso(tol=1e-14, **options).fit(X, y, weights)
    assert_allclose(ours.coef_, lasso.coef_, atol=1e-7)
    assert_array_equal(ours.coef_ == 0, lasso.coef_ == 0)
    assert_allclose(ours.predict(container(X)), lasso.predict(X), atol=1e-6)


@pytest.mark.parametrize("container", [np.asarray, sp.csc_array])
@pytest.mark.parametrize("positive", [True, False])
def test_fit_agrees_with_forward_backward(data, container, positive):
    X, y, weights = data
    model = GMCRegressor(0.3, positive=positive).fit(container(X), y, weights)
    expected = forward_backward(*whitened(*data), 0.3, 0.8, lower=0 if positive else -np.inf)
    assert relative_error(model.coef_, expected) < 1e-5
    assert np.average(y - model.predict(X), weights=weights) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("container", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("positive", [True, False])
def test_groups_agree_with_one_convex_program(data, container, positive):
    X, y, weights = data
    (A, b), w, members = whitened(*data), cp.Variable(12), [g == GROUPS for g in range(5)]
    penalty = (
        0.6,
        sum(cp.norm(w[group]) for group in members),
        lambda u: (0, [cp.norm(u[group]) <= 1 for group in members]),
        np.sqrt(0.8 / 0.6) * A,
        np.eye(12),
    )
    expected, _ = one_convex_program(w, A, b, [penalty], [w >= 0] * positive)
    names = np.array(list("abcde"))[GROUPS]
    model = GMCRegressor(0.6, positive=positive, groups=names).fit(container(X), y, weights)
    assert relative_error(model.coef_, expected) < 1e-5
    assert_array_equal(model.coef_ == 0, np.abs(expected) < 1e-7)


@pytest.mark.parametrize("container", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("groups", [None, GROUPS])
def test_large_means_move_only_the_intercept(data, container, groups):
    X, y, weights = data
    moved = X + np.r_[1e8, -1e6, 1e4, np.zeros(9)]
    plain = GMCRegressor(0.2, groups=groups).fit(X, y, weights)
    model = GMCRegressor(0.2, groups=groups).fit(container(moved), y + 1e7, weights)
    assert relative_error(model.coef_, plain.coef_) < 1e-5
    assert relative_error(model.predict(moved) - 1e7, plain.predict(X)) < 1e-5


def test_sparse_input_stays_sparse_and_unchanged():
    rng, shape = np.random.default_rng(0), (4000, 5000)
    places = tuple(rng.integers(size, size=40_000) for size in shape)
    X = sp.csr_array((rng.uniform(1, 2, 40_000), places), shape=shape)
    y, before = 3 + X[:, :5] @ np.full(5, 10.0) + 0.1 * rng.standard_normal(4000), X.copy()
    tracemalloc.start()
    try:
        model = GMCRegressorCV(alphas=3, eps=0.05, cv=2).fit(X, y)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 0.1 * 8 * np.prod(shape)
    assert_array_equal(np.flatnonzero(model.coef_), range(5))
    assert (before != X).nnz == 0


@pytest.mark.parametrize("container", [np.asarray, sp.csr_array])
def test_alpha_zero_is_least_squares_and_ignores_a_constant_column(data, container):
    X, y, weights = data
    model = GMCRegressor(0).fit(container(np.c_[X, np.full(60, 0.1)]), y, weights)
    assert_allclose(model.coef_, [*LinearRegression().fit(*data).coef_, 0], atol=1e-7)


@pytest.mark.parametrize("container", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("groups", [None, GROUPS])
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("positive", [True, False])
def test_grid_starts_where_the_solution_becomes_zero(
    data, container, groups, fit_intercept, positive
):
    X, y, weights = data
    options = {"groups": groups, "fit_intercept": fit_intercept, "positive": positive}
    model = GMCRegressorCV(alphas=1, cv=2, **options).fit(container(X), y, weights)
    assert not model.coef_.any()
    # The estimator does not solve at the top of its grid, so a Problem has to confirm it.
    w, b = cp.Variable(12), cp.Variable() if fit_intercept else 0
    misfit = cp.sum_squares(cp.multiply(np.sqrt(weights / weights.sum()), X @ w + b - y)) / 2
    penalty = nrc.gmc(w) if groups is None else nrc.group_gmc(w, groups)
    for factor in (1.001, 0.999):
        cost = misfit + factor * model.alpha_ * penalty
        nrc.Problem(cp.Minimize(cost), [w >= 0] * positive).solve()
        assert w.value.any() == (factor < 1)


@pytest.mark.parametrize("container", [np.asarray, sp.csr_array])
def test_cross_validation_at_theta_zero_is_lasso_cv(data, container):
    X, y, weights = data
    ours = GMCRegressorCV(theta=0, alphas=8, cv=3).fit(container(X), y, weights)
    theirs = LassoCV(alphas=ours.alphas_, cv=3, tol=1e-14).fit(*data)
    assert_allclose(ours.alphas_[1:] / ours.alphas_[:-1], 1e-3 ** (1 / 7))
    assert_allclose(ours.mse_path_, theirs.mse_path_, rtol=1e-6)
    assert ours.alpha_ == theirs.alpha_
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-7)


def test_cross_validation_agrees_with_a_grid_search(data):
    (X, y, _), alphas = data, [1.0, 0.3, 0.1, 0.01]
    ours = GMCRegressorCV(alphas=alphas[::-1], cv=3).fit(X, y)
    search = GridSearchCV(GMCRegressor(), {"alpha": alphas}, cv=3, scoring="neg_mean_squared_error")
    search.fit(X, y)
    assert_array_equal(ours.alphas_, alphas)
    assert_allclose(ours.mse_path_.mean(axis=1), -search.cv_results_["mean_test_score"], rtol=1e-5)
    assert_array_equal(ours.coef_, search.best_estimator_.coef_)


def test_a_pipeline_passes_feature_names_through_a_search(data):
    frame = pd.DataFrame(data[0], columns=list("abcdefghijkl"))
    scaler = StandardScaler().set_output(transform="pandas")
    pipeline = make_pipeline(scaler, GMCRegressorCV(alphas=4, cv=2))
    search = GridSearchCV(pipeline, {"gmcregressorcv__positive": [True, False]}, cv=2)
    model = search.fit(frame, pd.Series(data[1])).best_estimator_[-1]
    assert not model.positive and search.best_score_ > 0.9
    assert list(model.feature_names_in_) == list(frame)
    with pytest.raises(ValueError, match="feature names"):
        model.predict(frame.iloc[:, ::-1])


@pytest.mark.parametrize("estimator", [GMCRegressor(0.05), GMCRegressorCV(alphas=5)])
def test_select_from_model_keeps_every_nonzero_feature(data, estimator):
    selector = SelectFromModel(estimator).fit(*data[:2])
    sizes = np.abs(selector.estimator_.coef_)
    assert 0 < sizes[sizes > 0].min() < sizes.mean() and not sizes.all()
    assert_array_equal(selector.get_support(), sizes > 0)


@pytest.mark.parametrize("container", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("targets", [1, 3])
def test_columns_of_y_give_the_values_and_shapes_of_the_lasso(data, container, targets):
    X, y, weights = data
    Y = np.c_[y, X[:, 7] - y, np.ones(60)][:, :targets]
    ours = GMCRegressor(0.1, theta=0).fit(container(X), Y, weights)
    lasso = Lasso(0.1, tol=1e-14).fit(X, Y, weights)
    assert np.shape(ours.n_iter_) == np.shape(lasso.n_iter_)
    for read in (lambda m: m.coef_, lambda m: m.intercept_, lambda m: m.predict(X)):
        assert read(ours).shape == read(lasso).shape
        assert_allclose(read(ours), read(lasso), atol=1e-6)


def factors_for(groups):
    """Under ``positive``, one unpenalised coefficient of each kind rests on its bound."""
    factors = np.array([1, 0, 0, 2, 0.2, 1, 0, 3, 0.5, 1, 1, 9.0])
    factors = factors if groups is None else np.array([0, 0.3, 1.5, 4, 0])
    factors.setflags(write=False)
    return factors


def weighted_gmc(A, b, alpha, theta, labels, factors, positive):
    w, members = cp.Variable(12), [labels == label for label in range(len(factors))]
    pairs = list(zip(members, factors, strict=True))
    penalty = (
        alpha,
        sum(factor * cp.norm(w[group]) for group, factor in pairs),
        lambda u: (0, [cp.norm(u[group]) <= f if f else u[group] == 0 for group, f in pairs]),
        np.sqrt(theta / alpha) * A,
        np.eye(12),
    )
    return one_convex_program(w, A, b, [penalty], [w >= 0] * positive)[0]


@pytest.mark.parametrize("adaptive", [False, True])
@pytest.mark.parametrize("groups", [None, GROUPS])
@pytest.mark.parametrize("positive", [True, False])
def test_penalty_factors_agree_with_one_convex_program(data, positive, groups, adaptive):
    X, y, weights = data
    labels = np.arange(12) if groups is None else groups
    given = factors = factors_for(groups)
    if adaptive:
        pilot = weighted_gmc(*whitened(*data), 0.1, 0, labels, given, positive)
        pieces = given * np.sqrt(np.bincount(labels, pilot**2))
        factors = given * 16 / (1 + pieces * pieces.sum() / (pieces @ pieces)) ** 5
    expected = weighted_gmc(*whitened(*data), 0.1, 0.8, labels, factors, positive)
    model = GMCRegressor(0.1, 0.8, True, positive, groups, penalty_factor=given, adaptive=adaptive)
    for container in (np.asarray, sp.csr_array):
        model.fit(container(X), np.c_[X[:, 7] - y, y], weights)
        assert relative_error(model.coef_[1], expected) < 1e-5
        assert_array_equal(model.coef_[1] == 0, np.abs(expected) < 1e-7)


@pytest.mark.parametrize("container", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("groups", [None, GROUPS])
@pytest.mark.parametrize("positive", [True, False])
def test_grid_starts_where_only_unpenalised_features_remain(data, container, groups, positive):
    X, y, weights = data
    factors = factors_for(groups)
    labels = np.arange(12) if groups is None else groups
    is_free = factors[labels] == 0
    options = {"groups": groups, "positive": positive, "penalty_factor": factors}
    model = GMCRegressorCV(alphas=1, cv=2, **options).fit(container(X), y, weights)
    plain = LinearRegression(positive=positive).fit(X[:, is_free], y, weights)
    assert not model.coef_[~is_free].any()
    assert_allclose(model.predict(X), plain.predict(X[:, is_free]), atol=1e-7)
    for share in (1.001, 0.999):
        w = weighted_gmc(*whitened(*data), share * model.alpha_, 0.8, labels, factors, positive)
        assert (np.abs(w[~is_free]).max() > 1e-6) == (share < 1)


@pytest.mark.parametrize("container", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("adaptive", [False, True])
def test_without_any_penalty_the_fit_is_least_squares(data, container, adaptive):
    X, y, weights = data
    model = GMCRegressorCV(alphas=3, cv=2, penalty_factor=np.zeros(13), adaptive=adaptive)
    model.fit(container(np.c_[X, np.full(60, 0.1)]), y, weights)
    assert_allclose(model.coef_, [*LinearRegression().fit(*data).coef_, 0], atol=1e-7)
    assert model.alpha_ == 1


def test_a_target_that_unpenalised_features_explain_gets_no_grid_of_rounding_errors(data):
    X = data[0]
    model = GMCRegressorCV(alphas=3, penalty_factor=np.arange(12) > 0).fit(X, 3 * X[:, 0])
    assert model.alphas_[0] == 1 and not model.coef_[1:].any()


@pytest.mark.parametrize("columns", [list("lkjihgfedcba"), list(range(12))[::-1], None])
def test_named_arguments_are_matched_to_the_columns_and_the_labels(data, columns):
    X, y, _ = data
    frame = X if columns is None else pd.DataFrame(X, columns=columns)
    labels = np.array(list("vwxyz"))
    groups = pd.Series(labels[GROUPS], columns).sample(frac=1, random_state=0)
    of_groups = pd.Series(factors_for(GROUPS), labels)[::-1]
    of_features = pd.Series(factors_for(None), columns).sample(frac=1, random_state=0)
    grouped = GMCRegressor(0.3, groups=GROUPS, penalty_factor=factors_for(GROUPS)).fit(X, y)
    single = GMCRegressor(0.3, penalty_factor=factors_for(None)).fit(X, y)
    for kind in (pd.Series, dict):
        model = GMCRegressor(0.3, groups=kind(groups), penalty_factor=kind(of_groups))
        assert_allclose(model.fit(frame, y).coef_, grouped.coef_, atol=1e-9)
        model = GMCRegressor(0.3, penalty_factor=kind(of_features))
        assert_allclose(model.fit(frame, y).coef_, single.coef_, atol=1e-9)


def test_a_series_that_only_counts_is_read_by_position(data):
    frame = pd.DataFrame(data[0], columns=list("abcdefghijkl"))
    model = GMCRegressor(0.3, groups=pd.Series(GROUPS)).fit(frame, data[1])
    assert_array_equal(model.coef_, GMCRegressor(0.3, groups=GROUPS).fit(frame, data[1]).coef_)


@pytest.mark.parametrize(
    ("options", "is_frame", "message"),
    [
        ({"groups": pd.Series(1, list("abd"))}, True, "lacks 'c' and has the unknown 'd'"),
        ({"groups": {"a": "x", "b": np.nan, "c": "x"}}, True, "all numbers or all strings"),
        ({"groups": pd.Series(1, list("abc"))}, False, "no column names"),
        ({"penalty_factor": pd.Series(1, list("abca"))}, True, "repeats 'a'"),
        ({"penalty_factor": {0: 1, 1: 1, 2: 1}}, True, "feature names"),
        ({"groups": list("xxy"), "penalty_factor": {"x": 1}}, True, "in groups, but it lacks 'y'"),
        ({"groups": list("xxy"), "penalty_factor": [1, 1, 1]}, True, "each of the 2 groups"),
    ],
)
def test_names_that_do_not_match_are_refused(data, options, is_frame, message):
    frame = pd.DataFrame(data[0][:, :3], columns=list("abc"))
    with pytest.raises(nrc.ModelError, match=message):
        GMCRegressor(**options).fit(frame if is_frame else frame.to_numpy(), data[1])


def test_a_constant_target_is_fitted_by_the_intercept(data):
    model = GMCRegressorCV(alphas=3).fit(data[0], np.full(60, 0.1))
    assert model.intercept_ == 0.1
    assert not model.coef_.any() and not model.mse_path_.any()


def test_progress_counts_folds_only_on_request(data, capsys):
    quiet = GMCRegressorCV(alphas=3, cv=3).fit(*data)
    assert capsys.readouterr() == ("", "")
    shown = GMCRegressorCV(alphas=3, cv=3, progress=True).fit(*data)
    assert "3/3" in capsys.readouterr().err
    assert_array_equal(shown.mse_path_, quiet.mse_path_)


@pytest.mark.parametrize("error", [KeyboardInterrupt, nrc.SolveError])
@pytest.mark.parametrize(
    ("groups", "owner", "name"), [(GROUPS, nrc.Problem, "solve"), (None, pivoting, "_pivot")]
)
def test_cross_validation_stops_at_ctrl_c_or_a_failure(
    data, monkeypatch, error, groups, owner, name
):
    """A path with groups is a series of solves, and one without is a series of pivots."""
    original, calls = getattr(owner, name), []

    def third_fails(*arguments, **options):
        calls.append(arguments)
        if len(calls) == 3:
            raise error
        return original(*arguments, **options)

    monkeypatch.setattr(owner, name, third_fails)
    model = GMCRegressorCV(alphas=6, groups=groups)
    with pytest.raises(error):
        model.fit(*data)
    assert len(calls) == 3 and not hasattr(model, "alpha_")


def test_an_unfinished_fit_warns(data):
    with pytest.warns(nrc.NRCWarning, match="max_iter=1"):
        assert GMCRegressor(0.3, max_iter=1).fit(*data).n_iter_ == 1


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        (GMCRegressor, "alpha", -1),
        (GMCRegressor, "alpha", np.inf),
        (GMCRegressor, "alpha", "1"),
        (GMCRegressor, "theta", 1.1),
        (GMCRegressor, "theta", np.nan),
        (GMCRegressor, "positive", [True] * 12),
        (GMCRegressor, "fit_intercept", "no"),
        (GMCRegressor, "groups", [0, 1]),
        (GMCRegressor, "groups", [[0, 1], [2]]),
        (GMCRegressor, "groups", [np.nan] * 12),
        (GMCRegressor, "penalty_factor", 1.0),
        (GMCRegressor, "penalty_factor", [1, 1]),
        (GMCRegressor, "penalty_factor", [[1, 1], [1]]),
        (GMCRegressor, "penalty_factor", [-1] * 12),
        (GMCRegressor, "penalty_factor", [np.nan] * 12),
        (GMCRegressor, "penalty_factor", [np.inf] * 12),
        (GMCRegressor, "penalty_factor", ["1"] * 12),
        (GMCRegressor, "penalty_factor", np.ma.masked_equal(np.arange(12), 3)),
        (GMCRegressor, "tol", 0),
        (GMCRegressor, "max_iter", 1.5),
        (GMCRegressorCV, "alphas", 0),
        (GMCRegressorCV, "alphas", 0.1),
        (GMCRegressorCV, "alphas", []),
        (GMCRegressorCV, "alphas", [1, -1]),
        (GMCRegressorCV, "alphas", "auto"),
        (GMCRegressorCV, "eps", 0),
        (GMCRegressorCV, "cv", []),
        (GMCRegressorCV, "rule", "min"),
        (GMCRegressorCV, "scoring", "r3"),
        (GMCRegressorCV, "scoring", ["r2"]),
        (GMCRegressorCV, "scoring", r2_score),
        (GMCRegressorCV, "scoring", "accuracy"),
        (GMCRegressorCV, "scoring", lambda *_: {"r2": 1.0}),
    ],
)
def test_a_bad_setting_is_named(data, kind, name, value):
    with pytest.raises(nrc.ModelError, match=f"^{name} "):
        kind(**{name: value}).fit(*data)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (-np.ones(60), "negative"),
        (np.full(60, np.nan), "NaN"),
        (np.ones(59), "60 rows"),
        (np.arange(60) >= 20, "Fold 0"),
    ],
)
def test_bad_sample_weights_are_refused(data, weights, message):
    with pytest.raises(ValueError, match=message):
        GMCRegressorCV(cv=KFold(3)).fit(*data[:2], weights)
