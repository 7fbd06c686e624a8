"""scikit-learn's scorers on the folds, and the rules that choose alpha from the scores."""

from __future__ import annotations

from copy import copy
from inspect import signature
from numbers import Real
from typing import Any

import numpy as np
from sklearn.metrics import check_scoring
from sklearn.utils import _safe_indexing, indexable

from nrcmodel import ModelError
from nrcmodel.errors import warn
from nrcmodel.estimators._fits import Fit
from nrcmodel.linalg.arrays import Array
from nrcmodel.linalg.precision import ROUNDING


class Scorer:
    """Scores fits on some rows of X and y, which stay in the user's own containers.

    ``template`` is the estimator for a single alpha, which lacks only its coefficients.
    """

    def __init__(self, scoring: Any, template: Any, X: Any, y: Any, weights: Array | None) -> None:
        self._scorer = _checked_scorer(scoring, template)
        self._template = template
        self._X, self._y = indexable(X, y)
        self._weights = weights

    def scores(self, alphas: Array, fits: list[Fit], test: Array, fold: str) -> Array:
        """A score for each alpha and its fit. ``fold`` names the fold, for an error."""
        test, keywords = self._weighted(test)
        X = _safe_indexing(self._X, test)
        y = _safe_indexing(self._y, test)
        estimators = map(self._estimator, alphas, fits)
        try:
            scores = [self._scorer(estimator, X, y, **keywords) for estimator in estimators]
        except (AttributeError, TypeError, ValueError) as error:
            raise ModelError(f"scoring failed on {fold}: {error}") from error
        for score in scores:
            if not isinstance(score, Real):
                raise ModelError(f"scoring must return one number, not {score!r}.")
        return np.array(scores, dtype=float)

    def _weighted(self, test: Array) -> tuple[Array, dict[str, Array]]:
        """The rows to score, and the scorer's keywords."""
        if self._weights is None:
            return test, {}
        if _takes_weights(self._scorer):
            return test, {"sample_weight": self._weights[test]}
        return test[self._weights[test] > 0], {}

    def _estimator(self, alpha: float, fit: Fit) -> Any:
        estimator = copy(self._template)
        estimator.alpha = float(alpha)
        return estimator._keep(fit)


def _checked_scorer(scoring: Any, estimator: Any) -> Any:
    wanted = "scoring must be None, a name from sklearn.metrics.get_scorer_names() or a callable"
    if not (isinstance(scoring, str) or callable(scoring)):
        raise ModelError(f"{wanted}, not {scoring!r}.")
    try:
        return check_scoring(estimator, scoring)
    except ValueError:
        advice = " Wrap a metric in make_scorer." if callable(scoring) else ""
        raise ModelError(f"{wanted} of (estimator, X, y), not {scoring!r}.{advice}") from None


def _takes_weights(scorer: Any) -> bool:
    # What make_scorer returns accepts the keyword whether or not its metric does.
    return "sample_weight" in signature(getattr(scorer, "_score_func", scorer)).parameters


def chosen_alpha(alphas: Array, scores: Array, rule: str) -> float:
    """``scores`` has a row for each of the descending alphas, and a column for each fold."""
    is_scored = _finite_rows(scores)
    alphas = alphas[is_scored]
    scores = scores[is_scored]
    means = scores.mean(axis=1)
    best = means.argmax()
    margin = _standard_error(scores[best]) if rule == "1se" else 0.0
    tie = ROUNDING * abs(means[best])  # so that equal fits get the strongest penalty
    return float(alphas[means >= means[best] - margin - tie][0])


def _finite_rows(scores: Array) -> Array:
    is_scored = np.asarray(np.isfinite(scores).all(axis=1))
    if not is_scored.any():
        raise ModelError(
            "No alpha has a finite score on every fold. A fold may be too small for the scoring, "
            "or lack a class that it needs."
        )
    if not is_scored.all():
        count = np.count_nonzero(~is_scored)
        warn(f"{count} of the alphas have a score that is not finite, and are passed over.")
    return is_scored


def _standard_error(scores: Array) -> float:
    return float(scores.std(ddof=1) / np.sqrt(len(scores)))
