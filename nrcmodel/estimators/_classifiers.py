"""The classifiers' scikit-learn interface."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from scipy.special import log_softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets

from nrcmodel import ModelError
from nrcmodel.estimators import _checks
from nrcmodel.estimators._base import LinearModel
from nrcmodel.estimators._classification import Classification
from nrcmodel.estimators._cross_validation import CrossValidated
from nrcmodel.estimators._fits import Fit, Settings
from nrcmodel.linalg.arrays import Array, Features


class _Classifier(ClassifierMixin, LinearModel):
    def decision_function(self, X: Any) -> Array:
        """X · coef_ᵀ + intercept_: a column for each class, or for two the second's log-odds."""
        scores = self._scores(X)
        return scores.ravel() if scores.shape[1] == 1 else scores

    def predict_log_proba(self, X: Any) -> Array:
        """The logarithm of ``predict_proba``, without underflow."""
        return _log_probabilities(self._scores(X))

    def predict_proba(self, X: Any) -> Array:
        """The softmax of the scores, with a column for each of ``classes_``."""
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: Any) -> Array:
        """The most probable class."""
        scores = self.decision_function(X)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(1)]

    def _checked(self, X: Any, y: Any, weights: Any) -> tuple[Array, Features, Array, Array]:
        """The labels, X, each sample's place among the labels, and its whole weight."""
        X, y, weights = self._validated(X, y, weights)
        check_classification_targets(y)
        labels, classes = np.unique(y, return_inverse=True)
        totals = np.bincount(classes, weights)
        weights = weights * _checks.class_weights(self.class_weight, labels, totals)[classes]
        return labels, X, classes, weights

    def _keep(self, labels: Array, fit: Fit) -> Self:
        self.classes_ = labels
        self.n_iter_ = fit.iterations
        self.coef_, self.intercept_ = fit.coef, fit.intercept
        return self


class GMCClassifier(_Classifier):
    """Logistic regression with the GMC penalty: sparse like ℓ1, with less bias.

    With weights s that are scaled to sum to 1, scores tᵢ = xᵢ·w + b, and two classes, it finds
    the global minimiser of

        Σ sᵢ fᵢ(tᵢ) + alpha · psi(w)
            − min over v, c of [alpha · psi(v) + (theta/2) Σ sᵢ hᵢ (tᵢ − xᵢ·v − c)²],

    where psi is the ℓ1 norm. fᵢ is the log-loss for |t| ≤ rᵢ and its Taylor parabola beyond, as
    from ``nrcmodel.extrapolate``, and hᵢ = fᵢ''(rᵢ) is its least curvature. The bound rᵢ is 1.5
    times the size of the sample's score in a pilot fit with ``theta=0``. The cost is convex for
    ``theta`` in [0, 1], and ``theta=0`` is ℓ1 logistic regression with C = 1/(n · alpha).

    More classes share one multinomial model. There t is the log-odds against the true class,
    linearised at the pilot fit, and a parabola makes up the rest of the loss's Hessian there.
    The factor in the bound is then 2.5; docs/estimators.md has the formula.

    ``groups`` has one label for each feature, and makes psi the sum of the groups' 2-norms; a
    group spans all the classes. ``class_weight`` is "balanced" or a dict from labels to factors
    of the sample weights. Unless the optimality conditions hold to ``tol`` · alpha within
    ``max_iter`` Newton steps, the fit gives a ``ConvergenceWarning``.

    With ``adaptive``, psi has weights from a pilot fit with ``theta=0`` at the same alpha, as in
    ``nrcmodel.enhance``. In cross-validation, each fold has pilots of its own.

    ``fit`` sets ``classes_``, ``coef_`` and ``intercept_`` (shaped as ``LogisticRegression``'s),
    ``n_iter_``, ``n_features_in_`` and, for a DataFrame, ``feature_names_in_``.
    """

    def __init__(
        self,
        alpha: float = 0.01,
        theta: float = 0.8,
        fit_intercept: bool = True,
        groups: Any = None,
        *,
        class_weight: Any = None,
        adaptive: bool = False,
        tol: float = 1e-6,
        max_iter: int = 1000,
    ) -> None:
        self.alpha = alpha
        self.theta = theta
        self.fit_intercept = fit_intercept
        self.groups = groups
        self.class_weight = class_weight
        self.adaptive = adaptive
        self.tol = tol
        self.max_iter = max_iter

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to an array, a sparse matrix or a DataFrame."""
        alpha = _checks.number(self.alpha, "alpha", zero=False)
        labels, X, classes, weights = self._checked(X, y, sample_weight)
        model = Classification(X, classes, len(labels), weights, self._settings())
        return self._keep(labels, model.fit(alpha))


class GMCClassifierCV(CrossValidated, _Classifier):
    """``GMCClassifier`` with the alpha of least cross-validated log-loss, −Σ sᵢ log p(yᵢ | xᵢ).

    ``alphas``, ``eps``, ``cv``, ``n_jobs`` and ``progress`` are as in ``GMCRegressorCV``, but
    the default folds are stratified. Each fold has pilot fits of its own.

    Besides the attributes of ``GMCClassifier``, ``fit`` sets ``alpha_``, ``alphas_`` (in
    descending order) and ``log_loss_path_`` (a row for each alpha, a column for each fold).
    """

    def __init__(
        self,
        *,
        alphas: Any = 20,
        eps: float = 1e-3,
        theta: float = 0.8,
        fit_intercept: bool = True,
        groups: Any = None,
        class_weight: Any = None,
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
        self.groups = groups
        self.class_weight = class_weight
        self.cv = cv
        self.n_jobs = n_jobs
        self.progress = progress
        self.adaptive = adaptive
        self.tol = tol
        self.max_iter = max_iter

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Self:
        """Choose alpha, then fit to all the data. The weights also weigh the folds' losses.

        With metadata routing enabled, ``params`` such as ``groups`` go to the splitter.
        """
        routed = self._routed(sample_weight, params)
        labels, X, classes, weights = self._checked(X, y, sample_weight)
        data = X, classes, len(labels), weights, self._settings()
        whole = Classification(*data)
        alphas = self._grid(whole.alpha_max)
        if not alphas.all():
            raise ModelError("alphas must be positive: at 0, separable classes have no best fit.")
        folds = self._folds(X, labels[classes], weights, routed)
        losses = self._over_folds(_log_losses, (*data, alphas), folds)
        alpha = float(alphas[np.argmin(losses.mean(axis=1))])
        self._keep(labels, whole.fit(alpha))
        self.alpha_, self.alphas_, self.log_loss_path_ = alpha, alphas, losses
        return self


def _log_probabilities(scores: Array) -> Array:
    if scores.shape[1] == 1:
        return -np.logaddexp(0, scores * [1, -1])
    return log_softmax(scores, axis=1)


def _log_losses(
    X: Features,
    classes: Array,
    count: int,
    weights: Array,
    settings: Settings,
    alphas: Array,
    train: Array,
    test: Array,
) -> Array:
    """One fold's mean log-loss at each alpha."""
    model = Classification(X[train], classes[train], count, weights[train], settings)
    total = weights[test].sum()
    # A class that the fold never saw has an infinite loss at every alpha, and so has no say.
    test = test[np.isin(classes[test], model.present)]
    X = X[test]
    truth = (np.arange(len(test)), classes[test])
    shares = weights[test] / total
    scores = (X @ fit.coef.T + fit.intercept for fit in model.path(alphas))
    return np.array([-shares @ _log_probabilities(each)[truth] for each in scores])
