"""The regressors' scikit-learn interface."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import MultiOutputMixin, RegressorMixin

from nrcmodel.estimators import _checks
from nrcmodel.estimators._base import LinearModel
from nrcmodel.estimators._cross_validation import CrossValidated, Fold
from nrcmodel.estimators._fits import Fit, Settings
from nrcmodel.estimators._regression import Regression
from nrcmodel.estimators._scoring import Scorer, chosen_alpha
from nrcmodel.linalg.arrays import Array, Features, as_array


class _Regressor(MultiOutputMixin, RegressorMixin, LinearModel):
    def predict(self, X: Any) -> Array:
        """The predictions, ``X @ coef_.T + intercept_``.

        Args:
            X (array_like): An array, a sparse matrix or a DataFrame, with a row for each sample.
        """
        return self._scores(X)

    def _checked(self, X: Any, y: Any, weights: Any) -> tuple[Features, Array, Array, Settings]:
        features, y, weights = self._validated(X, y, weights, y_numeric=True, multi_output=True)
        y = np.asarray(as_array(y), dtype=float)
        return features, y, weights, self._settings(X, self.positive)


class GMCRegressor(_Regressor):
    """Linear regression with the GMC penalty. It is sparse like the lasso, with less bias.

    With sample weights s that are scaled to sum to 1, it finds the global minimiser of

        ½ Σ sᵢ (yᵢ − xᵢ·w − b)² + alpha · psi(w)
            − min over v of [alpha · psi(v) + (theta/2) Σ sᵢ ((xᵢ − x̄)·(w − v))²],

    where psi is the ℓ1 norm, and x̄ is the weighted mean of the rows, or 0 without an intercept.

    Args:
        alpha: The weight of the penalty.
        theta: From 0, which gives ``Lasso(alpha)``, to 1, the limit up to which the cost is convex.
        fit_intercept: Whether to fit an intercept b, which is not penalised.
        positive: Whether to keep w ≥ 0.
        groups (array_like | dict | None): One label for each feature. It makes psi the sum of the
            groups' 2-norms.
        penalty_factor (array_like | dict | None): A factor on each feature's term in psi, or on
            each group's in the order of the sorted labels. 0 leaves it unpenalised. Unlike
            glmnet's, the factors are not rescaled. A dict or a Series, here or as ``groups``, is
            matched by name.
        adaptive: Whether psi gets weights from a pilot fit with ``theta=0`` at the same alpha, as
            in ``nrcmodel.enhance``.
        tol: The tolerance of ``Problem.solve``.
        max_iter: The largest number of DC iterations.

    Attributes:
        coef_ (np.ndarray): The coefficients w, with a row for each target if there are several.
        intercept_ (float | np.ndarray): The intercept b.
        n_iter_ (int | list[int]): The number of DC iterations.
        n_features_in_ (int): The number of features.
        feature_names_in_ (np.ndarray): The names of the columns, if X is a DataFrame.
    """

    def __init__(
        self,
        alpha: float = 1.0,
        theta: float = 0.8,
        fit_intercept: bool = True,
        positive: bool = False,
        groups: Any = None,
        *,
        penalty_factor: Any = None,
        adaptive: bool = False,
        tol: float = 1e-6,
        max_iter: int = 1000,
    ) -> None:
        self.alpha = alpha
        self.theta = theta
        self.fit_intercept = fit_intercept
        self.positive = positive
        self.groups = groups
        self.penalty_factor = penalty_factor
        self.adaptive = adaptive
        self.tol = tol
        self.max_iter = max_iter

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model.

        Args:
            X (array_like): An array, a sparse matrix or a DataFrame, with a row for each sample.
            y (array_like): The targets. Each column of a matrix is fitted separately.
            sample_weight (array_like | None): A nonnegative weight for each sample.
        """
        alpha = _checks.number(self.alpha, "alpha", zero=True)
        X, y, weights, settings = self._checked(X, y, sample_weight)
        return self._keep(_joined(Regression(X, y, weights, settings).fits(alpha), y))


class GMCRegressorCV(CrossValidated, _Regressor):
    """``GMCRegressor``, with alpha chosen by cross-validation.

    Several targets share one alpha, which is chosen by the mean of their errors. With ``adaptive``,
    each fold has pilot fits of its own.

    Args:
        alphas (int | array_like): The weights to try, or their number. A number gives a geometric
            grid down from the smallest weight at which every penalised coefficient is zero.
        eps: The ratio of the grid's last weight to its first.
        cv (int | splitter | list | None): The folds, as in scikit-learn. ``None`` means five folds.
        rule: "best" takes the best mean score. "1se" takes the largest alpha within one standard
            error of it.
        scoring (str | Callable | None): A scikit-learn scorer or its name. ``None`` means minus the
            mean squared error.
        n_jobs: The number of folds that joblib runs at once.
        progress: Whether to count the folds on a progress bar.
        theta: As in ``GMCRegressor``.
        fit_intercept: As in ``GMCRegressor``.
        positive: As in ``GMCRegressor``.
        groups (array_like | dict | None): As in ``GMCRegressor``.
        penalty_factor (array_like | dict | None): As in ``GMCRegressor``.
        adaptive: As in ``GMCRegressor``.
        tol: As in ``GMCRegressor``.
        max_iter: As in ``GMCRegressor``.

    Attributes:
        alpha_ (float): The weight that was chosen.
        alphas_ (np.ndarray): The weights that were tried, in descending order.
        mse_path_ (np.ndarray): The mean squared errors, with a row for each weight and a column for
            each fold.
        score_path_ (np.ndarray): The scores in the same shape; greater is better.
        coef_ (np.ndarray): The coefficients w, with a row for each target if there are several.
        intercept_ (float | np.ndarray): The intercept b.
        n_iter_ (int | list[int]): The number of DC iterations.
        n_features_in_ (int): The number of features.
        feature_names_in_ (np.ndarray): The names of the columns, if X is a DataFrame.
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
        rule: str = "best",
        scoring: Any = None,
        n_jobs: int | None = None,
        progress: bool = False,
        penalty_factor: Any = None,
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
        self.rule = rule
        self.scoring = scoring
        self.n_jobs = n_jobs
        self.progress = progress
        self.penalty_factor = penalty_factor
        self.adaptive = adaptive
        self.tol = tol
        self.max_iter = max_iter

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Self:
        """Choose alpha, and then fit the model to all the data.

        Args:
            X (array_like): An array, a sparse matrix or a DataFrame, with a row for each sample.
            y (array_like): The targets. Each column of a matrix is fitted separately.
            sample_weight (array_like | None): A nonnegative weight for each sample. It also weights
                the folds' losses.
            **params (dict): Metadata for the splitter, such as ``groups``, if metadata routing is
                enabled.
        """
        routed = self._routed(sample_weight, params)
        features, targets, weights, _ = data = self._checked(X, y, sample_weight)
        scorer = self._scorer(GMCRegressor(), X, y, sample_weight, len(weights))
        folds = self._folds(features, targets, weights, routed)
        rule = self._rule(len(folds))
        whole = Regression(*data)
        alphas = self._grid(whole.alpha_max)
        errors, scores = self._over_folds(_evaluate, (*data, alphas, scorer), folds)
        alpha = chosen_alpha(alphas, scores, rule)
        self._keep(_joined(whole.fits(alpha), targets))
        self.alpha_, self.alphas_ = alpha, alphas
        self.mse_path_, self.score_path_ = errors, scores
        return self


def _joined(fits: Sequence[Fit], y: Array) -> Fit:
    """The targets' fits as one, in the shapes that ``Lasso`` gives for this y."""
    if y.ndim == 1:
        return fits[0]
    intercepts = np.array([fit.intercept for fit in fits])
    if len(fits) == 1:
        return replace(fits[0], intercept=intercepts)
    return Fit(np.array([fit.coef for fit in fits]), intercepts, [fit.iterations for fit in fits])


def _evaluate(
    X: Features,
    y: Array,
    weights: Array,
    settings: Settings,
    alphas: Array,
    scorer: Scorer | None,
    fold: Fold,
) -> tuple[Array, Array]:
    """One fold's mean squared error and score at each alpha."""
    name, train, test = fold
    regression = Regression(X[train], y[train], weights[train], settings)
    X = X[test]
    shares = weights[test] / weights[test].sum()
    of_targets = []
    paths = []
    for target, values in enumerate(y[test].reshape(len(test), -1).T):
        coefs, intercepts = regression.path(target, alphas)
        residuals = X @ coefs.T
        residuals += intercepts
        residuals -= values[:, None]
        of_targets.append(shares @ np.square(residuals, out=residuals))
        if scorer is not None:  # else one target's path at a time is all that is stored
            paths.append([Fit(*point, 1) for point in zip(coefs, intercepts, strict=True)])
    errors = np.mean(of_targets, axis=0)
    if scorer is None:
        return errors, -errors
    fits = [_joined(at_alpha, y) for at_alpha in zip(*paths, strict=True)]
    return errors, scorer.scores(alphas, fits, test, name)
