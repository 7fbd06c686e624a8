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
        """The scores, ``X @ coef_.T + intercept_``.

        There is a column for each class. For two classes, they are the log-odds of the second.

        Args:
            X (array_like): An array, a sparse matrix or a DataFrame, with a row for each sample.
        """
        scores = self._scores(X)
        return scores.ravel() if scores.shape[1] == 1 else scores

    def predict_log_proba(self, X: Any) -> Array:
        """The logarithm of ``predict_proba``, without underflow.

        Args:
            X (array_like): An array, a sparse matrix or a DataFrame, with a row for each sample.
        """
        return _log_probabilities(self._scores(X))

    def predict_proba(self, X: Any) -> Array:
        """The softmax of the scores, with a column for each of ``classes_``.

        Args:
            X (array_like): An array, a sparse matrix or a DataFrame, with a row for each sample.
        """
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: Any) -> Array:
        """The most probable class of each sample.

        Args:
            X (array_like): An array, a sparse matrix or a DataFrame, with a row for each sample.
        """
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
    """Logistic regression with the GMC penalty. It is sparse like ℓ1, with less bias.

    With weights s that are scaled to sum to 1, scores tᵢ = xᵢ·w + b, and two classes, it finds the
    global minimiser of

        Σ sᵢ fᵢ(tᵢ) + alpha · psi(w)
            − min over v, c of [alpha · psi(v) + (theta/2) Σ sᵢ hᵢ (tᵢ − xᵢ·v − c)²],

    where psi is the ℓ1 norm. fᵢ is the log-loss for |t| ≤ rᵢ and its Taylor parabola beyond, as
    from ``nrcmodel.extrapolate``, and hᵢ = fᵢ''(rᵢ) is its smallest second derivative. The bound rᵢ
    is 1.5 times the size of the sample's score in a pilot fit with ``theta=0``.

    More classes share one multinomial model, and the factor in the bound is then 2.5. The manual's
    page on the estimators has that formula.

    Args:
        alpha: The weight of the penalty, above 0.
        theta: From 0, which gives ℓ1 logistic regression with C = 1/(n · alpha), to 1, the limit up
            to which the cost is convex. n is the number of samples, or the sum of their weights.
        fit_intercept: Whether to fit an intercept b, which is not penalised.
        groups (array_like | dict | None): One label for each feature. It makes psi the sum of the
            groups' 2-norms. A group spans all the classes.
        class_weight (str | dict | None): "balanced", or a dict or Series from labels to factors on
            the sample weights. A class without weight gets the probability 0.
        penalty_factor (array_like | dict | None): A factor on each feature's term in psi, or on
            each group's in the order of the sorted labels. 0 leaves it unpenalised. Unlike
            glmnet's, the factors are not rescaled. A dict or a Series, here or as ``groups``, is
            matched by name.
        adaptive: Whether psi gets weights from a pilot fit with ``theta=0`` at the same alpha, as
            in ``nrcmodel.enhance``.
        tol: The fit ends when the optimality conditions hold to ``tol`` · alpha.
        max_iter: The number of Newton steps after which it gives up, with a ``ConvergenceWarning``.

    Attributes:
        classes_ (np.ndarray): The sorted labels.
        coef_ (np.ndarray): The coefficients: one row for two classes, and else one for each class.
        intercept_ (np.ndarray): The intercept of each row of ``coef_``.
        n_iter_ (int): The number of Newton steps.
        n_features_in_ (int): The number of features.
        feature_names_in_ (np.ndarray): The names of the columns, if X is a DataFrame.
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
        """Fit the model.

        Args:
            X (array_like): An array, a sparse matrix or a DataFrame, with a row for each sample.
            y (array_like): The label of each sample.
            sample_weight (array_like | None): A nonnegative weight for each sample.
        """
        alpha = _checks.number(self.alpha, "alpha", zero=False)
        labels, features, classes, weights = self._checked(X, y, sample_weight)
        fit = Classification(features, classes, len(labels), weights, self._settings(X)).fit(alpha)
        self.classes_ = labels
        return self._keep(fit)


class GMCClassifierCV(CrossValidated, _Classifier):
    """``GMCClassifier``, with alpha chosen by cross-validation.

    The default score is minus the log-loss, Σ sᵢ log p(yᵢ | xᵢ). Each fold has pilot fits of its
    own. A fold that has no sample of some class to train on gives a warning.

    Args:
        alphas (int | array_like): The weights to try, or their number. A number gives a geometric
            grid down from the smallest weight at which every penalised coefficient is zero.
        eps: The ratio of the grid's last weight to its first.
        cv (int | splitter | list | None): The folds, as in scikit-learn. ``None`` means five
            stratified folds.
        rule: "best" takes the best mean score. "1se" takes the largest alpha within one standard
            error of it.
        scoring (str | Callable | None): A scikit-learn scorer or its name. ``None`` means minus the
            log-loss.
        n_jobs: The number of folds that joblib runs at once.
        progress: Whether to count the folds on a progress bar.
        theta: As in ``GMCClassifier``.
        fit_intercept: As in ``GMCClassifier``.
        groups (array_like | dict | None): As in ``GMCClassifier``.
        class_weight (str | dict | None): As in ``GMCClassifier``.
        penalty_factor (array_like | dict | None): As in ``GMCClassifier``.
        adaptive: As in ``GMCClassifier``.
        tol: As in ``GMCClassifier``.
        max_iter: As in ``GMCClassifier``.

    Attributes:
        alpha_ (float): The weight that was chosen.
        alphas_ (np.ndarray): The weights that were tried, in descending order.
        log_loss_path_ (np.ndarray): The log-losses, with a row for each weight and a column for
            each fold.
        score_path_ (np.ndarray): The scores in the same shape; greater is better.
        classes_ (np.ndarray): The sorted labels.
        coef_ (np.ndarray): The coefficients: one row for two classes, and else one for each class.
        intercept_ (np.ndarray): The intercept of each row of ``coef_``.
        n_iter_ (int): The number of Newton steps.
        n_features_in_ (int): The number of features.
        feature_names_in_ (np.ndarray): The names of the columns, if X is a DataFrame.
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
        """Choose alpha, and then fit the model to all the data.

        Args:
            X (array_like): An array, a sparse matrix or a DataFrame, with a row for each sample.
            y (array_like): The label of each sample.
            sample_weight (array_like | None): A nonnegative weight for each sample. It also weights
                the folds' losses.
            **params (dict): Metadata for the splitter, such as ``groups``, if metadata routing is
                enabled.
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
