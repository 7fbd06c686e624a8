"""The scikit-learn interface."""

from __future__ import annotations

from collections.abc import Iterator
from numbers import Integral
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.model_selection import check_cv
from sklearn.utils.parallel import Parallel, delayed
from sklearn.utils.validation import check_is_fitted, validate_data

from nrcmodel import ModelError
from nrcmodel.estimators import _checks
from nrcmodel.estimators._regression import Features, Fit, Regression, Settings
from nrcmodel.extras import with_progress
from nrcmodel.linalg.arrays import Array
from nrcmodel.reading.constants import refuse_mask

_FORMATS = ("csr", "csc")


class _LinearModel(RegressorMixin, BaseEstimator):
    def predict(self, X: Any) -> Array:
        """X · coef_ + intercept_."""
        check_is_fitted(self, "coef_")
        refuse_mask(X, "X")
        X = validate_data(self, X, accept_sparse=_FORMATS, dtype=float, reset=False)
        return X @ self.coef_ + self.intercept_

    def _checked(self, X: Any, y: Any, weights: Any) -> tuple[Features, Array, Array, Settings]:
        for name, value in (("X", X), ("y", y), ("sample_weight", weights)):
            refuse_mask(value, name)
        X, y = validate_data(self, X, y, accept_sparse=_FORMATS, dtype=float, y_numeric=True)
        settings = Settings(
            theta=_checks.number(self.theta, "theta", zero=True, most=1),
            fit_intercept=_checks.flag(self.fit_intercept, "fit_intercept"),
            positive=_checks.flag(self.positive, "positive"),
            labels=_checks.group_labels(self.groups, X.shape[1]),
            tol=_checks.number(self.tol, "tol", zero=False),
            max_iter=_checks.count(self.max_iter, "max_iter"),
        )
        return X, np.asarray(y, dtype=float), _checks.sample_weights(weights, len(y)), settings

    def _keep(self, fit: Fit) -> Self:
        self.coef_, self.intercept_, self.n_iter_ = fit.coef, fit.intercept, fit.iterations
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class GMCRegressor(_LinearModel):
    """Linear regression with the GMC penalty: sparse like the lasso, with less bias.

    With sample weights s that are scaled to sum to 1, it finds the global minimiser of

        ½ Σ sᵢ (yᵢ − xᵢ·w − b)² + alpha · psi(w)
            − min over v of [alpha · psi(v) + (theta/2) Σ sᵢ ((xᵢ − x̄)·(w − v))²],

    where psi is the ℓ1 norm and x̄ the weighted mean of the rows, or 0 without an intercept.
    The cost is convex for ``theta`` in [0, 1], and ``theta=0`` is ``Lasso(alpha)``.

    ``groups`` has one label for each feature, and makes psi the sum of the groups' 2-norms.
    ``positive`` keeps w ≥ 0. ``tol`` and ``max_iter`` are those of ``Problem.solve``.

    ``fit`` sets ``coef_``, ``intercept_``, ``n_iter_`` (DC iterations), ``n_features_in_``
    and, for a DataFrame, ``feature_names_in_``.
    """

    def __init__(
        self,
        alpha: float = 1.0,
        theta: float = 0.8,
        fit_intercept: bool = True,
        positive: bool = False,
        groups: Any = None,
        *,
        tol: float = 1e-6,
        max_iter: int = 1000,
    ) -> None:
        self.alpha = alpha
        self.theta = theta
        self.fit_intercept = fit_intercept
        self.positive = positive
        self.groups = groups
        self.tol = tol
        self.max_iter = max_iter

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to an array, a sparse matrix or a DataFrame."""
        alpha = _checks.number(self.alpha, "alpha", zero=True)
        return self._keep(Regression(*self._checked(X, y, sample_weight)).fit(alpha))


class GMCRegressorCV(_LinearModel):
    """``GMCRegressor`` with the alpha of least cross-validated mean squared error.

    ``alphas`` is a list of weights, or their number: then they fall geometrically from the
    least weight at which every coefficient is zero to ``eps`` times that. ``cv`` is as in
    scikit-learn (default: 5 folds). Each fold is one warm-started path and one joblib task,
    ``n_jobs`` at a time, and ``progress`` counts the folds on a bar.

    Besides the attributes of ``GMCRegressor``, ``fit`` sets ``alpha_``, ``alphas_`` (in
    descending order) and ``mse_path_`` (a row for each alpha, a column for each fold).
    """

    def __init__(
        self,
        *,
        alphas: Any = 100,
        eps: float = 1e-3,
        theta: float = 0.8,
        fit_intercept: bool = True,
        positive: bool = False,
        groups: Any = None,
        cv: Any = None,
        n_jobs: int | None = None,
        progress: bool = False,
        tol: float = 1e-6,
        max_iter: int = 1000,
    ) -> None:
        self.alphas = alphas
        self.eps = eps
        self.theta = theta
        self.fit_intercept = fit_intercept
        self.positive = positive
        self.groups = groups
        self.cv = cv
        self.n_jobs = n_jobs
        self.progress = progress
        self.tol = tol
        self.max_iter = max_iter

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Choose alpha, then fit to all the data. The weights also weigh the folds' errors."""
        X, y, weights, _ = data = self._checked(X, y, sample_weight)
        shown, whole = _checks.flag(self.progress, "progress"), Regression(*data)
        alphas, folds = self._grid(whole.alpha_max), self._folds(X, y, weights)

        def columns() -> Iterator[Array]:
            # Not every back end can yield results as they come, so only a bar asks for that.
            run = Parallel(self.n_jobs, return_as="generator" if shown else "list")
            yield from run(delayed(_errors)(*data, alphas, train, test) for train, test in folds)

        errors = np.column_stack(list(with_progress(columns(), len(folds), "folds", shown)))
        alpha = float(alphas[np.argmin(errors.mean(axis=1))])
        self._keep(whole.fit(alpha))
        self.alpha_, self.alphas_, self.mse_path_ = alpha, alphas, errors
        return self

    def _grid(self, alpha_max: float) -> Array:
        eps = _checks.number(self.eps, "eps", zero=False, most=1)
        if not isinstance(self.alphas, Integral):
            return _checks.descending_alphas(self.alphas)
        # If zero is the solution at every weight, any grid will do.
        return (alpha_max or 1.0) * np.geomspace(1, eps, _checks.count(self.alphas, "alphas"))

    def _folds(self, X: Features, y: Array, weights: Array) -> list[tuple[Array, Array]]:
        rows = np.arange(len(y))
        folds = [(rows[train], rows[test]) for train, test in check_cv(self.cv).split(X, y)]
        if not folds:
            raise ModelError("cv gave no folds. A generator of folds can be used only once.")
        for number, (train, test) in enumerate(folds):
            if not (weights[train].any() and weights[test].any()):
                raise ModelError(
                    f"Fold {number} has no sample of positive weight to train on or to test on."
                )
        return folds


def _errors(
    X: Features,
    y: Array,
    weights: Array,
    settings: Settings,
    alphas: Array,
    train: Array,
    test: Array,
) -> Array:
    """One fold's mean squared error at each alpha.

    Not through ``Problem.path``, which would absorb Ctrl-C and failures and keep every solution.
    """
    regression = Regression(X[train], y[train], weights[train], settings)
    X, y, shares = X[test], y[test], weights[test] / weights[test].sum()
    coefs, intercepts = regression.path(alphas)
    return shares @ (X @ coefs.T + intercepts - y[:, None]) ** 2
