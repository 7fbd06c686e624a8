"""The estimators that choose alpha: their paths, their folds and metadata routing."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import sem
from sklearn import config_context
from sklearn.datasets import load_iris
from sklearn.linear_model import Lasso, LassoCV
from sklearn.metrics import get_scorer, make_scorer
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_validate
from sklearn.preprocessing import OneHotEncoder

import nrcmodel as nrc
from nrcmodel.estimators import (
    GMCClassifier,
    GMCClassifierCV,
    GMCRegressor,
    GMCRegressorCV,
)
from nrcmodel.solvers import pivoting

ALPHAS = [0.3, 0.1, 0.03, 0.01]
PATHS = {GMCRegressorCV: "mse_path_", GMCClassifierCV: "log_loss_path_"}


def sample(rows=90, columns=8, classes=0):
    rng = np.random.default_rng(1)
    X = rng.standard_normal((rows, columns))
    y = X[:, :3] @ [2, -1, 0.5] + rng.standard_normal(rows)
    return X, (y.argsort().argsort() * classes // rows if classes else y)


def searched(estimator, X, y, scoring):
    search = GridSearchCV(estimator, {"alpha": ALPHAS}, cv=3, scoring=scoring).fit(X, y)
    errors = [-search.cv_results_[f"split{fold}_test_score"] for fold in range(3)]
    return np.transpose(errors), search.best_estimator_


@pytest.mark.parametrize(
    ("rows", "columns", "options"),
    [
        (90, 8, {"positive": True}),
        (90, 8, {"fit_intercept": False}),
        (90, 8, {"theta": 1}),
        (90, 8, {"groups": np.arange(8) // 2}),
        (30, 40, {}),
    ],
)
def test_each_route_of_a_regression_path_agrees_with_single_fits(rows, columns, options):
    X, y = sample(rows, columns)
    errors, _ = searched(GMCRegressor(tol=1e-9, **options), X, y, "neg_mean_squared_error")
    model = GMCRegressorCV(alphas=ALPHAS, cv=3, tol=1e-9, **options).fit(X, y)
    assert_allclose(model.mse_path_, errors, rtol=1e-5)


def test_several_targets_share_the_alpha_of_least_mean_error():
    X, y = sample()
    Y = np.c_[y, 3 * X[:, 5] + y[::-1]]
    errors, best = searched(GMCRegressor(), X, Y, "neg_mean_squared_error")
    model = GMCRegressorCV(alphas=ALPHAS, cv=3).fit(X, Y)
    assert_allclose(model.mse_path_, errors, rtol=1e-5)
    assert_array_equal(model.coef_, best.coef_)
    assert_allclose(model.coef_[1], GMCRegressor(model.alpha_).fit(X, Y[:, 1]).coef_, atol=1e-9)


@pytest.mark.parametrize("is_sparse", [False, True])
def test_dependent_one_hot_columns_need_one_solve_in_all(monkeypatch, is_sparse):
    rng, solve, calls = np.random.default_rng(0), nrc.Problem.solve, []
    X = OneHotEncoder(sparse_output=is_sparse).fit_transform(rng.integers(5, size=(300, 3)))
    y = X @ rng.standard_normal(15) + rng.standard_normal(300)
    errors, _ = searched(GMCRegressor(), X, y, "neg_mean_squared_error")
    monkeypatch.setattr(nrc.Problem, "solve", lambda *a, **k: calls.append(solve(*a, **k)))
    assert_allclose(GMCRegressorCV(alphas=ALPHAS, cv=3).fit(X, y).mse_path_, errors, rtol=1e-5)
    assert len(calls) == 1


def test_a_path_that_goes_wrong_is_noticed_and_solved_again(monkeypatch):
    (X, y), pivot = sample(), pivoting._pivot
    expected = GMCRegressorCV(alphas=ALPHAS, cv=3).fit(X, y).mse_path_

    def inexact(table, index):
        pivot(table, index)
        table *= 1.01

    monkeypatch.setattr(pivoting, "_pivot", inexact)
    assert_allclose(GMCRegressorCV(alphas=ALPHAS, cv=3).fit(X, y).mse_path_, expected, rtol=1e-5)


@pytest.mark.parametrize("container", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("classes", [2, 3])
def test_a_classifier_path_agrees_with_a_grid_search(classes, container):
    X, y = sample(classes=classes)
    losses, best = searched(GMCClassifier(), X, y, "neg_log_loss")
    model = GMCClassifierCV(alphas=ALPHAS, cv=3).fit(container(X), y)
    assert_allclose(model.log_loss_path_, losses, rtol=1e-5)
    assert model.alpha_ == best.alpha
    assert_allclose(model.coef_, best.coef_, atol=1e-5)


@pytest.mark.parametrize("groups", [None, np.arange(8) // 2])
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("classes", [2, 3])
def test_a_classifier_grid_starts_where_the_solution_becomes_zero(classes, fit_intercept, groups):
    (X, y), options = sample(classes=classes), {"groups": groups, "fit_intercept": fit_intercept}
    model = GMCClassifierCV(alphas=1, cv=2, **options).fit(X, y)
    assert not model.coef_.any()
    assert GMCClassifier(0.999 * model.alpha_, **options).fit(X, y).coef_.any()


def test_a_class_that_a_fold_never_saw_does_not_decide_alpha():
    X, y = sample(classes=2)
    y[0] = 2
    with pytest.warns(nrc.NRCWarning, match="fold 0 has no sample of class 2 to train on"):
        model = GMCClassifierCV(alphas=ALPHAS, cv=KFold(3)).fit(X, y)
    fold = [(np.arange(30, 90), np.arange(1, 30))]
    rest = GMCClassifierCV(alphas=ALPHAS, cv=[(a - 1, b - 1) for a, b in fold]).fit(X[1:], y[1:])
    assert_allclose(model.log_loss_path_[:, :1], rest.log_loss_path_ * 29 / 30)


@pytest.mark.parametrize(
    ("rows", "folds", "message"),
    [
        (150, 3, "No fold tests on .* fold 1 has no sample of class 'versicolor'"),
        (100, 2, "two classes, but fold 0 has no sample of class 'setosa'"),
    ],
)
def test_folds_that_cannot_choose_alpha_are_refused(rows, folds, message):
    iris = load_iris()
    with pytest.raises(nrc.ModelError, match=message):
        GMCClassifierCV(cv=KFold(folds)).fit(
            iris.data[:rows], iris.target_names[iris.target[:rows]]
        )


def test_a_fold_that_tests_only_on_an_unseen_class_does_not_widen_the_standard_error():
    X, y = sample(classes=2)
    y[0] = 2
    folds = [(np.r_[0, train + 1], test + 1) for train, test in KFold(3).split(X[1:])]
    model = GMCClassifierCV(alphas=10, eps=0.03, cv=folds, rule="1se")
    expected = model.fit(X, y).alpha_
    with pytest.warns(nrc.NRCWarning, match="fold 3"):
        model.set_params(cv=[*folds, (np.arange(1, 90), [0])]).fit(X, y)
    assert model.alpha_ == expected


def test_a_scorer_that_misses_a_class_is_reported_with_its_fold():
    X, y = sample(classes=3)
    folds = [(np.arange(30, 90), np.flatnonzero(y[:30] < 2))]
    with pytest.raises(nrc.ModelError, match="fold 0, whose test samples lack 1 of the 3 classes"):
        GMCClassifierCV(alphas=ALPHAS, cv=folds, scoring="neg_log_loss").fit(X, y)


@pytest.mark.parametrize("theta", [0, 0.8])
@pytest.mark.parametrize("positive", [True, False])
def test_a_path_with_penalty_factors_needs_no_solve_for_each_alpha(monkeypatch, theta, positive):
    X, y = sample()
    X = np.c_[X * [1e6, 1, 1, 1, 1, 1, 1, 1], np.ones(90)]
    options = {
        "theta": theta,
        "positive": positive,
        "penalty_factor": [0, 0, 2, 0, 1, 0.1, 0, 5, 0],
    }
    errors, _ = searched(GMCRegressor(tol=1e-9, **options), X, y, "neg_mean_squared_error")
    solve, calls = nrc.Problem.solve, []
    monkeypatch.setattr(nrc.Problem, "solve", lambda *a, **k: calls.append(solve(*a, **k)))
    model = GMCRegressorCV(alphas=ALPHAS, cv=3, **options).fit(X, y)
    assert_allclose(model.mse_path_, errors, rtol=1e-5)
    assert len(calls) <= 5  # the unpenalised features in each fold and in all, then the last fit


def test_the_rule_of_one_standard_error_on_the_errors_of_lasso_cv():
    X, y = sample()
    model = GMCRegressorCV(theta=0, alphas=60, rule="1se").fit(X, y)
    lasso = LassoCV(alphas=model.alphas_, tol=1e-14).fit(X, y)
    means = lasso.mse_path_.mean(axis=1)
    limit = means.min() + sem(lasso.mse_path_[means.argmin()])
    assert model.alpha_ == lasso.alphas_[means <= limit].max() > lasso.alpha_
    assert_allclose(model.coef_, Lasso(model.alpha_, tol=1e-14).fit(X, y).coef_, atol=1e-7)
    assert_array_equal(model.score_path_, -model.mse_path_)


@pytest.mark.parametrize("kind", PATHS)
def test_one_fold_has_no_standard_error(kind):
    with pytest.raises(nrc.ModelError, match="two folds"):
        kind(rule="1se", cv=[(np.arange(60), np.arange(60, 90))]).fit(*sample(classes=2))


@pytest.mark.parametrize(
    ("classes", "scoring"),
    [(0, "neg_mean_absolute_error"), (2, "roc_auc"), (3, "f1_macro"), (3, "neg_log_loss")],
)
def test_weighted_scores_agree_with_scikit_learn_on_single_fits(classes, scoring):
    X, y = sample(classes=classes)
    y = np.array(list("cab"))[y] if classes else np.c_[y, X[:, 5] - y]
    weights, folds = np.arange(90) % 4, list(KFold(2).split(X))
    kind = GMCClassifierCV if classes else GMCRegressorCV
    expected = np.zeros((4, 2))
    for row, column in np.ndindex(4, 2):
        train, test = folds[column]
        single = GMCClassifier(ALPHAS[row], 0) if classes else Lasso(ALPHAS[row], tol=1e-14)
        single.fit(X[train], y[train], weights[train])
        expected[row, column] = get_scorer(scoring)(
            single, X[test], y[test], sample_weight=weights[test]
        )
    model = kind(alphas=ALPHAS, theta=0, cv=folds)
    losses = getattr(model.fit(X, y, weights), PATHS[kind])
    model.set_params(scoring=scoring).fit(sp.coo_array(X), y, weights)
    assert_allclose(model.score_path_, expected, rtol=1e-5)
    assert_allclose(getattr(model, PATHS[kind]), losses, rtol=1e-5)
    assert model.alpha_ == ALPHAS[expected.mean(axis=1).argmax()]


@pytest.mark.parametrize("kind", PATHS)
def test_a_scorer_without_weights_gets_the_rows_that_count_as_they_were_given(kind):
    X, y = sample(classes=2)
    frame, weights = pd.DataFrame(X, columns=list("abcdefgh")), np.arange(90) % 3

    def scoring(estimator, X, y):
        assert weights[X.index].all() and estimator.predict(X).shape == y.shape
        return -abs(estimator.alpha - 0.1)

    assert kind(alphas=ALPHAS, cv=2, scoring=scoring).fit(frame, y, weights).alpha_ == 0.1
    rows = make_scorer(lambda truth, _: len(truth))
    assert kind(alphas=[1], cv=2, scoring=rows).fit(frame, y, weights).score_path_.sum() == 60


def test_alphas_without_a_finite_score_are_passed_over():
    model = GMCRegressorCV(
        alphas=ALPHAS, scoring=lambda m, *_: m.alpha if m.alpha < 0.2 else np.nan
    )
    with pytest.warns(nrc.NRCWarning, match="1 of the alphas"):
        assert model.fit(*sample()).alpha_ == 0.1
    with pytest.raises(nrc.ModelError, match="No alpha has a finite score"):
        model.set_params(alphas=[0.3]).fit(*sample())


@pytest.mark.parametrize("kind", PATHS)
def test_groups_of_samples_are_routed_to_the_splitter(kind):
    (X, y), groups, weights = sample(classes=2), np.arange(90) % 7, 1 + np.arange(90) % 3
    folds = GroupKFold(3).split(X, y, groups)
    model = kind(alphas=ALPHAS, cv=GroupKFold(3))
    with pytest.raises(nrc.ModelError, match="enable_metadata_routing"):
        model.fit(X, y, groups=groups)
    with config_context(enable_metadata_routing=True):
        expected = kind(alphas=ALPHAS, cv=folds).fit(X, y, weights)
        model.fit(X, y, weights, groups=groups)
        nested = cross_validate(model, X, y, cv=GroupKFold(2), params={"groups": groups})
        with pytest.raises(TypeError, match="gruops"):
            model.fit(X, y, gruops=groups)
    assert_array_equal(getattr(model, PATHS[kind]), getattr(expected, PATHS[kind]))
    assert (nested["test_score"] > 0.3).all()
