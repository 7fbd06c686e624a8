"""The classifiers' losses, as functions of the scores: a row for each sample.

Two classes have one column of scores, and more have a column each. Sample weights are included.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.special import expit

from nrcmodel.linalg.arrays import Array, Features, as_array, positive_or_one
from nrcmodel.linalg.precision import ROUNDING
from nrcmodel.model.extrapolation import extrapolated
from nrcmodel.model.losses import LOGISTIC, Loss

# Of the mean curvature. A sample far on the wrong side has none, and asks for an endless step.
_DAMPING_FLOOR = 0.1


@dataclass(frozen=True, eq=False)
class ScoreHessians:
    """Each sample's Hessian, Cᵀ diag(weights) C, where C = I − 1pᵀ centres its scores.

    With the weights p that is the softmax's diag(p) − ppᵀ. One column of scores has no p or C.
    """

    weights: Array
    p: Array | None = None

    def scaled(self, factor: float) -> ScoreHessians:
        return ScoreHessians(factor * self.weights, self.p)

    def damped(self, share: float) -> ScoreHessians:
        """Larger by this share of themselves and of a floor."""
        floor = _DAMPING_FLOOR * self.weights.mean()
        return ScoreHessians(self.weights + share * (self.weights + floor), self.p)

    def times(self, scores: Array) -> Array:
        if self.p is None:
            return self.weights * scores
        return centring_adjoint(self.p, self.weights * centred(self.p, scores))

    def along(self, move: Array) -> float:
        """The second derivative of the whole loss along a move of the scores."""
        move = move if self.p is None else centred(self.p, move)
        return float(np.vdot(self.weights * move, move))

    def diagonal(self) -> Array:
        if self.p is None:
            return self.weights
        others = np.maximum(_row_sums(self.weights) - self.weights, 0)
        return self.weights * (1 - self.p) ** 2 + others * self.p**2

    def gram(self, columns: Features, classes: Array) -> Array:
        """The Hessian in the coefficients of these columns, each in its class (ascending)."""
        roots = np.sqrt(self.diagonal())
        if self.p is None:
            return _gram(columns, roots, classes)
        gram = self._between_classes(self.p, columns, classes)
        for ends in pairwise(np.searchsorted(classes, range(self.p.shape[1] + 1))):
            own = slice(*ends)
            gram[own, own] = _gram(columns[:, own], roots, classes[own])
        return gram

    def _between_classes(self, p: Array, columns: Features, classes: Array) -> Array:
        """Off its diagonal a Hessian is (ddᵀ − wwᵀ)/s, for weights w of sum s and d = w − s·p."""
        sums = _row_sums(self.weights)
        roots = np.sqrt(positive_or_one(sums))
        gram = -_gram(columns, self.weights / roots, classes)
        deviation = self.weights - sums * p
        if np.abs(deviation).max() > ROUNDING * sums.max():  # the softmax itself has none
            gram += _gram(columns, deviation / roots, classes)
        return gram


@dataclass(frozen=True, eq=False)
class Expansion:
    """A loss to second order, at some scores."""

    value: float
    slope: Array
    hessians: ScoreHessians


@dataclass(frozen=True, eq=False)
class Binomial:
    """Σ shares·loss(signs·t), where the loss is log(1 + eᵘ) or an extrapolation of it."""

    signs: Array  # a column: 1 for the first class, −1 for the second
    shares: Array  # a column
    loss: Loss = LOGISTIC

    def at(self, scores: Array) -> Expansion:
        values, slopes, curvatures = self.loss.taylor(self.signs * scores)
        value = float(np.vdot(self.shares, values))
        hessians = ScoreHessians(self.shares * curvatures)
        return Expansion(value, self.shares * self.signs * slopes, hessians)

    def extrapolated(self, pilot: Array, reach: float) -> tuple[Binomial, ScoreHessians]:
        """The loss with bounds at ``reach`` times these scores, and its least Hessians."""
        bound = reach * np.abs(pilot)
        loss = extrapolated(self.loss, -bound, bound)
        least = ScoreHessians(self.shares * self.loss.curvature(bound))
        return Binomial(self.signs, self.shares, loss), least


@dataclass(frozen=True, eq=False)
class Multinomial:
    """Σ shares·(log Σₖ exp(tₖ) − targets·t)."""

    targets: Array  # one 1 in each row
    shares: Array  # a column

    def at(self, scores: Array) -> Expansion:
        totals, p = _log_sum_exp(scores)
        value = float(np.vdot(self.shares, totals - _row_dots(self.targets, scores)))
        slope = self.shares * (p - self.targets)
        return Expansion(value, slope, ScoreHessians(self.shares * p, p))

    def extrapolated(
        self, pilot: Array, reach: float
    ) -> tuple[LinearisedMultinomial, ScoreHessians]:
        """The loss with bounds at ``reach`` times these scores' log-odds, and its least Hessians.

        The true loss curves less between the rivals as the log-odds fall, so only what it has at
        the lower bound counts. Using all of the parabola's curvature overfits with many classes.
        """
        totals, p = _log_sum_exp(np.where(self.targets, -np.inf, pilot))
        odds = totals - _row_dots(self.targets, pilot)
        of_odds, least = Binomial(np.ones(1), self.shares).extrapolated(odds, reach)
        parabola = self.shares * expit(odds) * p
        loss = LinearisedMultinomial(self.targets, pilot, odds, p, of_odds, parabola)
        between_rivals = self.shares * expit(-reach * np.abs(odds)) * p
        return loss, ScoreHessians(between_rivals + least.weights * self.targets, p)


@dataclass(frozen=True, eq=False)
class LinearisedMultinomial:
    """The multinomial loss in a form that can be extrapolated, about a pilot's scores.

    The loss is log(1 + eᵘ), where u = log Σ exp(the rivals' scores) − (the true class's score).
    Here u is linearised, and its own curvature added as a parabola. The value, the slope and the
    Hessian at the pilot stay the same.
    """

    targets: Array
    pilot: Array
    odds: Array  # u at the pilot
    p: Array  # the pilot's probabilities among the rivals, and 0 for the true class
    of_odds: Binomial
    parabola: Array  # its weights on the centred move from the pilot

    def at(self, scores: Array) -> Expansion:
        move = centred(self.p, scores - self.pilot)
        main = self.of_odds.at(self.odds - _row_dots(self.targets, move))
        rise = self.parabola * move
        return Expansion(
            main.value + float(np.vdot(rise, move)) / 2,
            centring_adjoint(self.p, rise - main.slope * self.targets),
            ScoreHessians(self.parabola + main.hessians.weights * self.targets, self.p),
        )


ScoreLoss: TypeAlias = Binomial | Multinomial | LinearisedMultinomial


def centred(p: Array, scores: Array) -> Array:
    """Each row less its mean under p."""
    return scores - _row_dots(p, scores)


def centring_adjoint(p: Array, values: Array) -> Array:
    return values - p * _row_sums(values)


def _row_dots(left: Array, right: Array) -> Array:
    return np.einsum("ik,ik->i", left, right)[:, None]


def _row_sums(values: Array) -> Array:
    return values @ np.ones((values.shape[1], 1))  # ``sum`` is slow along short rows


def _log_sum_exp(scores: Array) -> tuple[Array, Array]:
    """log Σₖ exp(tₖ) for each row, and its gradient."""
    top = scores.max(axis=1, keepdims=True)
    p = np.exp(scores - top)
    totals = _row_sums(p)
    return top + np.log(totals), p / totals


def _gram(columns: Features, factors: Array, classes: Array) -> Array:
    """ZᵀZ, where Z is each column times its class's column of factors."""
    if sp.issparse(columns):
        scaled = sp.csc_array(columns, copy=True)
        scaled.data *= factors[scaled.indices, np.repeat(classes, np.diff(scaled.indptr))]
    else:
        scaled = columns * (factors if factors.shape[1] == 1 else factors[:, classes])
    return as_array(scaled.T @ scaled)
