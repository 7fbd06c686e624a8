"""One data set's GMC logistic regression: an ℓ1 fit as a pilot, then the enhanced fit."""

from __future__ import annotations

import warnings
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from sklearn.exceptions import ConvergenceWarning

from nrcmodel import ModelError, NRCWarning
from nrcmodel.estimators._features import Features, shifted
from nrcmodel.estimators._fits import Fit, Settings
from nrcmodel.estimators._log_losses import Logistic, Loss, Rivals, Softmax
from nrcmodel.estimators._newton import Newton, Outcome
from nrcmodel.linalg.arrays import Array

# Each sample's bound over the size of its log-odds in the pilot fit. A tight bound leaves more
# curvature to spend, but distorts the loss. docs/estimators.md has the measurements.
BINARY_REACH, MULTINOMIAL_REACH = 1.5, 2.5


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
        shares, (rows, columns), labels = weights / weights.sum(), X.shape, settings.labels
        self._settings, self._count, self._shift = settings, count, np.zeros(columns)
        if settings.fit_intercept:
            X, self._shift = shifted(X, shares)
            X = (sp.hstack if sp.issparse(X) else np.hstack)([X, np.ones((rows, 1))])
            labels = None if labels is None else np.append(labels, labels.max() + 1)
        X = sp.csc_array(X) if sp.issparse(X) else np.asfortranarray(X)  # steps pick columns
        self._newton = Newton(X, shares, np.arange(X.shape[1]) >= columns, labels)
        priors = np.log(np.bincount(classes, shares))
        self._loss: Logistic | Softmax
        if len(priors) == 2:
            self._loss = Logistic(1.0 - 2 * classes[:, None], shares[:, None])
            priors = np.diff(priors)
        else:
            self._loss = Softmax(np.eye(len(priors))[classes], shares[:, None])
        self._null = np.zeros((1, len(priors), X.shape[1]))  # the best fit without features
        self._null[0, :, columns:] = priors[:, None]

    @property
    def alpha_max(self) -> float:
        """The least alpha at which every coefficient is zero, for every theta."""
        return self._newton.largest_correlation(self._loss, self._null[0])

    def fit(self, alpha: float) -> Fit:
        return next(self.path(np.array([alpha])))

    def path(self, alphas: Array) -> Iterator[Fit]:
        """A fit for each of the descending alphas, each started from the one before."""
        theta, pilot, point = self._settings.theta, self._null, None
        for alpha in alphas:
            outcome = self._solve(self._loss, alpha, 0.0, pilot)
            pilot, steps = outcome.point, outcome.steps
            # The envelope is flat at zero, so a pilot without features is the answer.
            if theta and pilot[0, :, : len(self._shift)].any():
                if point is None:
                    point = np.concatenate([pilot, pilot * self._newton.free])
                outcome = self._solve(self._extrapolated(pilot[0]), alpha, theta, point)
                point, steps = outcome.point, steps + outcome.steps
            yield self._fit(outcome.point[0], steps)

    def _extrapolated(self, pilot: Array) -> Loss:
        loss, scores = self._loss, self._newton.scores(pilot)
        if isinstance(loss, Softmax):
            return Rivals(loss, scores, MULTINOMIAL_REACH)
        return Logistic(loss.flips, loss.shares, BINARY_REACH * np.abs(scores))

    def _solve(self, loss: Loss, alpha: float, theta: float, start: Array) -> Outcome:
        tol, max_iter = self._settings.tol, self._settings.max_iter
        outcome = self._newton.solve(loss, alpha, theta, start, tol, max_iter)
        if not outcome.is_optimal:
            cause = (
                f"reached max_iter={max_iter}. Raise max_iter or tol"
                if outcome.steps == max_iter
                else "could make no more progress. Raise alpha or tol"
            )
            warnings.warn(
                f"The fit at alpha={alpha:g} does not meet its optimality conditions to "
                f"tol={tol:g}: it {cause}, or standardise the features.",
                UnfinishedFitWarning,
                stacklevel=5,  # the caller of GMCClassifier.fit
            )
        return outcome

    def _fit(self, w: Array, steps: int) -> Fit:
        coef, intercept = w[:, : len(self._shift)].copy(), np.zeros(len(w))
        if self._settings.fit_intercept:
            intercept = w[:, -1] - coef @ self._shift
        if len(w) > 1:
            intercept -= intercept.mean()  # softmax ignores what all the scores share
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
