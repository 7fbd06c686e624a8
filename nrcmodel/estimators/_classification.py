"""One data set's GMC logistic regression: an ℓ1 fit as a pilot, then the enhanced fit."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from sklearn.exceptions import ConvergenceWarning

from nrcmodel import ModelError, NRCWarning
from nrcmodel.adaptive.weights import entry_weights
from nrcmodel.errors import warn
from nrcmodel.estimators._features import shifted, with_ones
from nrcmodel.estimators._fits import Fit, Settings
from nrcmodel.linalg.arrays import Array, Features
from nrcmodel.model.classification import Binomial, Multinomial, ScoreHessians, ScoreLoss
from nrcmodel.solve.newton.method import NewtonResult, ProximalNewton

# Each sample's bound over the size of its log-odds in the pilot fit. A tight bound leaves more
# curvature for the envelope, but distorts the loss. docs/estimators.md has the measurements.
BINARY_REACH, MULTINOMIAL_REACH = 1.5, 2.5
# The fit of the unpenalised features alone has no alpha for ``tol`` to be relative to. It takes
# this one, which is small beside the largest alpha of standardised features, about 0.1.
_NULL_ALPHA = 1e-3


class UnfinishedFitWarning(ConvergenceWarning, NRCWarning):
    """A filter for either base class catches it."""


class Classification:
    """``classes`` holds each sample's class, a number below ``count``."""

    def __init__(
        self, X: Features, classes: Array, count: int, weights: Array, settings: Settings
    ) -> None:
        if not weights.all():
            kept = np.flatnonzero(weights)
            X, classes, weights = X[kept], classes[kept], weights[kept]
        self.present, classes = np.unique(classes, return_inverse=True)
        if len(self.present) < 2:
            raise ModelError(
                "A classifier needs samples of positive weight from two classes or more, in "
                "each fold too, but got no more than one class."
            )
        shares = weights / weights.sum()
        self._settings = settings
        self._count = count
        self._shift = np.zeros(X.shape[1])
        labels = settings.labels
        factors = settings.factors
        if settings.fit_intercept:
            X, self._shift = shifted(X, shares)
            X = with_ones(X)
            labels = None if labels is None else np.append(labels, len(factors))
            factors = np.append(factors, 0.0)
        X = sp.csc_array(X) if sp.issparse(X) else np.asfortranarray(X)  # steps pick columns
        self._loss, intercepts = _log_loss(classes, shares)
        self._newton = ProximalNewton(X, shares, len(intercepts), factors, labels)
        self._shape = (len(intercepts), X.shape[1])
        null = np.zeros(self._shape)
        null[:, len(self._shift) :] = intercepts[:, None]
        self._null = NewtonResult(null.reshape(1, -1), 0)  # the best fit without penalised features
        self._is_separated = False
        if not settings.is_penalised.all():
            self._null = self._unpenalised_fit(X, shares, null)
            self._is_separated = _separates(self._newton.scores(self._null.point[0]), classes)
        if self._is_separated:
            warn(
                "The unpenalised features separate the classes, in the data or in a fold, so no "
                "fit is best and their coefficients are arbitrarily large. Give them a positive "
                "penalty_factor.",
                UnfinishedFitWarning,
            )

    @cached_property
    def alpha_max(self) -> float:
        """The least alpha at which every penalised coefficient is zero, for every theta."""
        if self._is_separated:
            return 0.0
        return self._newton.dual_norm(self._loss, self._null.point[0])

    def fit(self, alpha: float) -> Fit:
        return next(self.path(np.array([alpha])))

    def path(self, alphas: Array) -> Iterator[Fit]:
        """A fit for each of the descending alphas, each started from the one before."""
        theta, is_adaptive = self._settings.theta, self._settings.adaptive
        is_penalised = self._newton.is_penalised
        pilot = self._null.point
        point = None
        for alpha in alphas:
            if alpha >= self.alpha_max:
                yield self._fit(self._null.point.reshape(self._shape), self._null.steps)
                continue
            found = self._solve(self._newton, self._loss, None, alpha, pilot)
            pilot, steps = found.point, found.steps
            # The envelope is flat at zero, so a pilot without penalised features is the answer.
            if (theta or is_adaptive) and pilot[0, is_penalised].any():
                if point is None:
                    point = np.concatenate([pilot, pilot * ~is_penalised]) if theta else pilot
                found = self._second_stage(pilot[0], alpha, point)
                point = found.point
                steps += found.steps
            yield self._fit(found.point[0].reshape(self._shape), steps)

    def _unpenalised_fit(self, X: Features, shares: Array, start: Array) -> NewtonResult:
        """With the penalised coefficients held at zero. ``start`` has a row for each output."""
        free = np.flatnonzero(~self._newton.is_penalised[: X.shape[1]])
        newton = ProximalNewton(X[:, free], shares, len(start), np.zeros(len(free)), None)
        found = self._solve(newton, self._loss, None, _NULL_ALPHA, start[:, free].reshape(1, -1))
        point = np.zeros(self._shape)
        point[:, free] = found.point.reshape(len(start), -1)
        return NewtonResult(point.reshape(1, -1), found.steps)

    def _second_stage(self, pilot: Array, alpha: float, start: Array) -> NewtonResult:
        newton = self._newton
        if self._settings.adaptive:
            newton = newton.reweighted(entry_weights(newton.pieces(pilot)))
        loss, concavity = self._enhanced(pilot) if self._settings.theta else (self._loss, None)
        return self._solve(newton, loss, concavity, alpha, start)

    def _enhanced(self, pilot: Array) -> tuple[ScoreLoss, ScoreHessians]:
        """The extrapolated loss, and the envelope's share of its curvature."""
        reach = BINARY_REACH if isinstance(self._loss, Binomial) else MULTINOMIAL_REACH
        loss, least = self._loss.extrapolated(self._newton.scores(pilot), reach)
        return loss, least.scaled(self._settings.theta)

    def _solve(
        self,
        newton: ProximalNewton,
        loss: ScoreLoss,
        concavity: ScoreHessians | None,
        alpha: float,
        start: Array,
    ) -> NewtonResult:
        tol, max_iter = self._settings.tol, self._settings.max_iter
        found = newton.solve(loss, concavity, alpha, start, tol, max_iter)
        if found.failure is not None:
            cause = (
                f"reached max_iter={max_iter}. Raise max_iter or tol"
                if found.steps == max_iter
                else "could make no more progress. Raise alpha or tol"
            )
            which = f"at alpha={alpha:g}" if newton.is_penalised.any() else "without a penalty"
            warn(
                f"The fit {which} does not meet its optimality conditions to "
                f"tol={tol:g}: it {cause}, or standardise the features.",
                UnfinishedFitWarning,
            )
        return found

    def _fit(self, w: Array, steps: int) -> Fit:
        coef = w[:, : len(self._shift)].copy()
        if len(w) > 1:  # softmax ignores what all the scores share
            is_free = ~self._settings.is_penalised
            coef[:, is_free] -= coef[:, is_free].mean(axis=0)
        intercept = np.zeros(len(w))
        if self._settings.fit_intercept:
            intercept = w[:, -1] - coef @ self._shift
        if len(w) > 1:
            intercept -= intercept.mean()
        if len(self.present) < self._count:
            coef, intercept = self._with_absent_classes(coef, intercept)
        return Fit(coef, intercept, max(steps, 1))  # the optimality test alone counts as one

    def _with_absent_classes(self, coef: Array, intercept: Array) -> tuple[Array, Array]:
        """A row for every class. One without weight has probability zero."""
        if len(coef) == 1:
            coef, intercept = coef * [[-0.5], [0.5]], intercept * [-0.5, 0.5]
        coefs, intercepts = np.zeros((self._count, coef.shape[1])), np.full(self._count, -np.inf)
        coefs[self.present], intercepts[self.present] = coef, intercept
        return coefs, intercepts


def _separates(scores: Array, classes: Array) -> bool:
    """Whether each sample's own class has the one highest score."""
    if scores.shape[1] == 1:
        scores = scores * [-1, 1]
    own = scores[np.arange(len(classes)), classes]
    return bool(np.count_nonzero(scores >= own[:, None]) == len(classes))


def _log_loss(classes: Array, shares: Array) -> tuple[Binomial | Multinomial, Array]:
    """The loss, and the constant scores that minimise it."""
    priors = np.log(np.bincount(classes, shares))
    if len(priors) == 2:
        return Binomial(1.0 - 2 * classes[:, None], shares[:, None]), np.diff(priors)
    return Multinomial(np.eye(len(priors))[classes], shares[:, None]), priors
