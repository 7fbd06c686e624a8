"""The regressors' scikit-learn interface."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from sklearn.base import MultiOutputMixin, RegressorMixin

from nrcmodel.estimators import _checks
from nrcmodel.estimators._base import LinearModel
from nrcmodel.estimators._cross_validation import CrossValidated
from nrcmodel.estimators._fits import Settings
from nrcmodel.estimators._regression import Regression
from nrcmodel.linalg.arrays import Array, Features, as_array


class _Regressor(MultiOutputMixin, RegressorMixin, LinearModel):
    def predict(self, X: Any) -> Array:
        """X · coef_ᵀ + intercept_."""
        return self._scores(X)

    def _checked(self, X: Any, y: Any, weights: Any) -> tuple[Features, Array, Array, Settings]:
        X, y, weights = self._validated(X, y, weights, y_numeric=True, multi_output=True)
        return X, np.asarray(as_array(y), dtype=float), weights, self._settings(self.positive)

    def _fit(self, regression: Regression, alpha: float, y: Array) -> Self:
        """Set the attributes, in the shapes that ``Lasso`` gives them for this y."""
        fits = regression.fits(alpha)
        self.coef_, self.intercept_ = fits[0].coef, fits[0].intercept
        self.n_iter_: int | list[int] = fits[0].iterations
        if y.ndim == 2:
            self.intercept_ = np.array([fit.intercept for fit in fits])
        if len(fits) > 1:
            self.coef_ = np.array([fit.coef for fit in fits])
            self.n_iter_ = [fit.iterations for fit in fits]
        return self


class GMCRegressor(_Regressor):
    """Linear regression with the GMC penalty: sparse like the lasso, with less bias.

    With sample weights s that are scaled to sum to 1, it finds the global minimiser of

        ½ Σ sᵢ (yᵢ − xᵢ·w − b)² + alpha · psi(w)
            − min over v of [alpha · psi(v) + (theta/2) Σ sᵢ ((xᵢ − x̄)·(w − v))²],

    where psi is the ℓ1 norm and x̄ the weighted mean of the rows, or 0 without an intercept.
    The cost is convex for ``theta`` in [0, 1], and ``theta=0`` is ``Lasso(alpha)``.

    ``groups`` has one label for each feature, and makes psi the sum of the groups' 2-norms.
    ``positive`` keeps w ≥ 0. ``tol`` and ``max_iter`` are those of ``Problem.solve``.

    With ``adaptive``, psi has weights from a pilot fit with ``theta=0`` at the same alpha, as in
    ``nrcmodel.enhance``. In cross-validation, each fold has pilots of its own.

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
        adaptive: bool = False,
        tol: float = 1e-6,
        max_iter: int = 1000,
    ) -> None:
        self.alpha = alpha
        self.theta = theta
        self.fit_intercept = fit_intercept
        self.positive = positive
        self.groups = groups
        self.adaptive = adaptive
        self.tol = tol
        self.max_iter = max_iter

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to an array, a sparse matrix or a DataFrame. Each column of y is fitted alone."""
        alpha = _checks.number(self.alpha, "alpha", zero=True)
        X, y, weights, settings = self._checked(X, y, sample_weight)
        return self._fit(Regression(X, y, weights, settings), alpha, y)


class GMCRegressorCV(CrossValidated, _Regressor):
    """``GMCRegressor`` with the alpha of least cross-validated mean squared error.

    ``alphas`` is a list of weights, or their number: then they fall geometrically from the
    least weight at which every coefficient is zero to ``eps`` times that. ``cv`` is as in
    scikit-learn (default: 5 folds). Each fold is one warm-started path and one joblib task,
    ``n_jobs`` at a time, and ``progress`` counts the folds on a bar. Several targets share one
    alpha, chosen by the mean of their errors.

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
        adaptive: bool = False,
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
        self.adaptive = adaptive
        self.tol = tol
        self.max_iter = max_iter

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Self:
        """Choose alpha, then fit to all the data. The weights also weigh the folds' errors.

        With metadata routing enabled, ``params`` such as ``groups`` go to the splitter.
        """
        routed = self._routed(sample_weight, params)
        X, y, weights, _ = data = self._checked(X, y, sample_weight)
        whole = Regression(*data)
        alphas = self._grid(whole.alpha_max)
        folds = self._folds(X, y, weights, routed)
        errors = self._over_folds(_errors, (*data, alphas), folds)
        alpha = float(alphas[np.argmin(errors.mean(axis=1))])
        self._fit(whole, alpha, y)
        self.alpha_, self.alphas_, self.mse_path_ = alpha, alphas, errors
        return self


def _errors(
    X: Features,
    y: Array,
    weights: Array,
    settings: Settings,
    alphas: Array,
    train: Array,
    test: Array,
) -> Array:
    """One fold's mean squared error at each alpha."""
    regression = Regression(X[train], y[train], weights[train], settings)
    X = X[test]
    shares = weights[test] / weights[test].sum()
    errors = []
    for target, values in enumerate(y[test].reshape(len(test), -1).T):
        coefs, intercepts = regression.path(target, alphas)
        residuals = X @ coefs.T
        residuals += intercepts
        residuals -= values[:, None]
        errors.append(shares @ np.square(residuals, out=residuals))
    return np.mean(errors, axis=0)
