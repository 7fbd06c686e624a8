"""The estimators that choose alpha: their paths, their folds and metadata routing."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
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
    model = GMCClassifierCV(alphas=ALPHAS, cv=KFold(3)).fit(X, y)
    fold = [(np.arange(30, 90), np.arange(1, 30))]
    rest = GMCClassifierCV(alphas=ALPHAS, cv=[(a - 1, b - 1) for a, b in fold]).fit(X[1:], y[1:])
    assert_allclose(model.log_loss_path_[:, :1], rest.log_loss_path_ * 29 / 30)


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
