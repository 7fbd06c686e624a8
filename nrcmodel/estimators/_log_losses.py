"""The classifiers' losses, as functions of the scores: a row for each sample.

Two classes have one column of scores, and more have a column each. Sample weights are included.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.sparse as sp
from scipy.special import expit

from nrcmodel.estimators._features import Features
from nrcmodel.linalg.arrays import Array, as_array


def row_dots(left: Array, right: Array) -> Array:
    return np.einsum("ik,ik->i", left, right)[:, None]


@dataclass(frozen=True, eq=False)
class Curvature:
    """Each sample's Hessian: bend·ggᵀ + spread·(diag(p) − ppᵀ). Either term may be missing."""

    bend: Array | None = None  # a column
    g: Array | None = None  # None stands for 1, with one column of scores
    spread: Array | None = None  # a column
    p: Array | None = None

    def times(self, scores: Array) -> Array:
        if self.p is None:
            return self.bend * scores
        product = self.spread * self.p * (scores - row_dots(self.p, scores))
        if self.g is not None:
            product += self.bend * row_dots(self.g, scores) * self.g
        return product

    def scaled(self, factor: float) -> Curvature:
        bend, spread = (None if c is None else factor * c for c in (self.bend, self.spread))
        return Curvature(bend, self.g, spread, self.p)

    def diagonal(self) -> Array:
        if self.p is None:
            return self.times(np.ones(1))
        own = self.spread * self.p * (1 - self.p)
        return own if self.g is None else own + self.bend * self.g**2

    def gram(self, columns: Features, classes: Array) -> Array:
        """The Hessian in the coefficients of these columns, each in its class (ascending)."""
        gram = np.zeros((len(classes),) * 2)
        if self.p is not None and self.spread is not None:
            gram -= _gram(columns, np.sqrt(self.spread) * self.p, classes)
            # A class's own block is formed directly, as p − p² cancels for a confident sample.
            roots = np.sqrt(self.spread * self.p * (1 - self.p))
            for ends in pairwise(np.searchsorted(classes, range(self.p.shape[1] + 1))):
                own = slice(*ends)
                gram[own, own] = _gram(columns[:, own], roots, classes[own])
        if self.bend is not None:
            gram += _gram(columns, np.sqrt(self.bend) * (1 if self.g is None else self.g), classes)
        return gram


def _gram(columns: Features, factors: Array, classes: Array) -> Array:
    """ZᵀZ, where Z is each column times its class's column of factors."""
    if sp.issparse(columns):
        scaled = sp.csc_array(columns, copy=True)
        scaled.data *= factors[scaled.indices, np.repeat(classes, np.diff(scaled.indptr))]
    else:
        scaled = columns * (factors if factors.shape[1] == 1 else factors[:, classes])
    return as_array(scaled.T @ scaled)


@dataclass(frozen=True, eq=False)
class Expansion:
    value: float
    slope: Array
    curvature: Curvature


@dataclass(frozen=True, eq=False)
class Logistic:
    """Σ shares·log(1 + eᵘ), where u = flips·t, extrapolated beyond ±bound if there is one."""

    flips: Array  # a column: 1 for the first class, −1 for the second
    shares: Array  # a column
    bound: Array | None = None

    def at(self, scores: Array) -> Expansion:
        odds = self.flips * scores
        near = odds if self.bound is None else np.clip(odds, -self.bound, self.bound)
        small = np.exp(-np.abs(near))
        values, slope = np.maximum(near, 0) + np.log1p(small), expit(near)
        bend = small / (1 + small) ** 2
        if self.bound is not None:
            beyond = odds - near
            values, slope = values + (slope + bend * beyond / 2) * beyond, slope + bend * beyond
        value = float(np.vdot(self.shares, values))
        return Expansion(value, self.shares * self.flips * slope, Curvature(self.shares * bend))

    @cached_property
    def floor(self) -> Curvature:
        """The least curvature at any scores."""
        assert self.bound is not None
        return self.at(self.bound).curvature


@dataclass(frozen=True, eq=False)
class Softmax:
    """Σ shares·(log Σₖ exp(tₖ) − targets·t)."""

    targets: Array  # one 1 in each row
    shares: Array  # a column

    def at(self, scores: Array) -> Expansion:
        totals, p = log_sum_exp(scores)
        value = float(np.vdot(self.shares, totals - row_dots(self.targets, scores)))
        slope = self.shares * (p - self.targets)
        return Expansion(value, slope, Curvature(spread=self.shares, p=p))


def log_sum_exp(scores: Array) -> tuple[Array, Array]:
    """log Σₖ exp(tₖ) for each row, and its gradient."""
    top = scores.max(axis=1, keepdims=True)
    p = np.exp(scores - top)
    totals = p.sum(axis=1, keepdims=True)
    return top + np.log(totals), p / totals


class Rivals:
    """The softmax loss in a form that can be extrapolated, about a pilot's scores.

    The loss is log(1 + eᵘ), where u = log Σ exp(the rivals' scores) − (the true class's score).
    Here u is linearised, and its own curvature added as a parabola. The value, the slope and the
    Hessian at the pilot stay the same. The bound on u is ``reach`` times its size at the pilot.
    """

    def __init__(self, loss: Softmax, pilot: Array, reach: float) -> None:
        totals, self.p = log_sum_exp(np.where(loss.targets, -np.inf, pilot))
        self.pilot, self.g = pilot, self.p - loss.targets
        self.odds = totals - row_dots(loss.targets, pilot)
        self.spread = loss.shares * expit(self.odds)
        bound = reach * np.abs(self.odds)
        self.logistic = Logistic(np.ones(1), loss.shares, bound)
        # The true loss bends less between the rivals as u falls, so only what it has at −bound is
        # offered. Spending all of the parabola's curvature overfits when there are many classes.
        least = loss.shares * expit(-bound)
        self.floor = Curvature(self.logistic.floor.bend, self.g, least, self.p)

    def at(self, scores: Array) -> Expansion:
        move = scores - self.pilot
        main = self.logistic.at(self.odds + row_dots(self.g, move))
        rise = Curvature(spread=self.spread, p=self.p).times(move)
        return Expansion(
            main.value + float(np.vdot(rise, move)) / 2,
            main.slope * self.g + rise,
            Curvature(main.curvature.bend, self.g, self.spread, self.p),
        )


Loss = Logistic | Softmax | Rivals
