"""The classifiers' scikit-learn interface."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from scipy.special import log_softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets

from nrcmodel import ModelError
from nrcmodel.errors import warn
from nrcmodel.estimators import _checks
from nrcmodel.estimators._base import LinearModel
from nrcmodel.estimators._classification import Classification
from nrcmodel.estimators._cross_validation import CrossValidated, Fold
from nrcmodel.estimators._fits import Settings
from nrcmodel.estimators._names import listed
from nrcmodel.estimators._scoring import Scorer, chosen_alpha
from nrcmodel.linalg.arrays import Array, Features

_GAPS_SHOWN = 5  # folds named in one message: all of the default ones
_STRATIFY = "Use stratified or shuffled folds, or merge the rare classes."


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

    ``penalty_factor`` multiplies each feature's term in psi, or each group's in the order of the
    sorted labels; 0 leaves it unpenalised. Unlike glmnet's, the factors are not rescaled. A dict or
    a Series, here or as ``groups``, is matched by name to the columns or the labels.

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
        penalty_factor: Any = None,
        adaptive: bool = False,
        tol: float = 1e-6,
        max_iter: int = 1000,
    ) -> None:
        self.alpha = alpha
        self.theta = theta
        self.fit_intercept = fit_intercept
        self.groups = groups
        self.class_weight = class_weight
        self.penalty_factor = penalty_factor
        self.adaptive = adaptive
        self.tol = tol
        self.max_iter = max_iter

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to an array, a sparse matrix or a DataFrame."""
        alpha = _checks.number(self.alpha, "alpha", zero=False)
        labels, features, classes, weights = self._checked(X, y, sample_weight)
        fit = Classification(features, classes, len(labels), weights, self._settings(X)).fit(alpha)
        self.classes_ = labels
        return self._keep(fit)


class GMCClassifierCV(CrossValidated, _Classifier):
    """``GMCClassifier`` with the alpha of least cross-validated log-loss, −Σ sᵢ log p(yᵢ | xᵢ).

    ``alphas``, ``eps``, ``cv``, ``rule``, ``scoring``, ``n_jobs`` and ``progress`` are as in
    ``GMCRegressorCV``, but the default folds are stratified. Each fold has pilot fits of its own.
    A fold that has no sample of some class to train on gives a warning.

    Besides the attributes of ``GMCClassifier``, ``fit`` sets ``alpha_``, ``alphas_`` (in
    descending order), ``log_loss_path_`` (a row for each alpha, a column for each fold) and, in the
    same shape, ``score_path_``, which is ``-log_loss_path_`` without ``scoring``.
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
        self.groups = groups
        self.class_weight = class_weight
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
        """Choose alpha, then fit to all the data. The weights also weigh the folds' losses.

        With metadata routing enabled, ``params`` such as ``groups`` go to the splitter.
        """
        routed = self._routed(sample_weight, params)
        labels, features, classes, weights = self._checked(X, y, sample_weight)
        data = features, classes, len(labels), weights, self._settings(X)
        single = GMCClassifier()
        single.classes_ = labels
        scorer = self._scorer(single, X, y, sample_weight, len(weights))
        whole = Classification(*data)
        alphas = self._grid(whole.alpha_max)
        if not alphas.all():
            raise ModelError("alphas must be positive: at 0, separable classes have no best fit.")
        folds = self._folds(features, labels[classes], weights, routed)
        has_say = _check_classes(folds, labels, classes, weights)
        rule = self._rule(sum(has_say))
        losses, scores = self._over_folds(_evaluate, (*data, alphas, scorer), folds)
        alpha = chosen_alpha(alphas, scores[:, has_say], rule)
        self._keep(whole.fit(alpha))
        self.classes_ = labels
        self.alpha_, self.alphas_ = alpha, alphas
        self.log_loss_path_, self.score_path_ = losses, scores
        return self


def _check_classes(folds: list[Fold], labels: Array, classes: Array, weights: Array) -> list[bool]:
    """Report the classes that folds never train on. Say whether each tests on one that it does."""

    def present(rows: Array | slice) -> Array:
        return np.bincount(classes[rows], weights[rows], len(labels)) > 0

    in_all = present(slice(None))
    gaps = []
    has_say = []
    for name, train, test in folds:
        is_trained = present(train)
        has_say.append(bool((is_trained & present(test)).any()))
        if lacking := labels[in_all & ~is_trained].tolist():
            gaps.append(f"{name} has no sample of class {listed(lacking)} to train on")
        if is_trained.sum() < 2:
            raise ModelError(f"A fit needs two classes, but {gaps[-1]}. {_STRATIFY}")
    found = "; ".join(gaps[:_GAPS_SHOWN]) + ("; and so on" if len(gaps) > _GAPS_SHOWN else "")
    if not any(has_say):
        raise ModelError(f"No fold tests on a class that it trains on: {found}. {_STRATIFY}")
    if gaps:
        warn(f"A class has no say in alpha where it is not trained on: {found}. {_STRATIFY}")
    return has_say


def _log_probabilities(scores: Array) -> Array:
    if scores.shape[1] == 1:
        return -np.logaddexp(0, scores * [1, -1])
    return log_softmax(scores, axis=1)


def _evaluate(
    X: Features,
    classes: Array,
    count: int,
    weights: Array,
    settings: Settings,
    alphas: Array,
    scorer: Scorer | None,
    fold: Fold,
) -> tuple[Array, Array]:
    """One fold's mean log-loss and score at each alpha."""
    name, train, test = fold
    model = Classification(X[train], classes[train], count, weights[train], settings)
    fits = list(model.path(alphas))
    # A class that the fold never saw has an infinite loss at every alpha, and so has no say.
    seen = test[np.isin(classes[test], model.present)]
    X = X[seen]
    truth = (np.arange(len(seen)), classes[seen])
    shares = weights[seen] / weights[test].sum()
    decisions = (X @ fit.coef.T + fit.intercept for fit in fits)
    losses = np.array([-shares @ _log_probabilities(each)[truth] for each in decisions])
    if scorer is None:
        return losses, -losses
    if untested := np.setdiff1d(np.arange(count), classes[test]).size:
        name += f", whose test samples lack {untested} of the {count} classes"
    return losses, scorer.scores(alphas, fits, test, name)
