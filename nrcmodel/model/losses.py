"""Convex functions of one real number, with what the certifier and the steps need of each."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import cvxpy as cp
import numpy as np
from scipy.special import expit, xlogy

from nrcmodel.linalg.arrays import Array

Elementwise = Callable[[Array], Array]
Taylor = tuple[Array, Array, Array]  # f, f' and f''

_OUTWARD_ROUNDING = 1e-12  # by which an interval that ends on a threshold may overshoot it


@dataclass(frozen=True, eq=False)
class Loss:
    """A convex f with f', f'' and ``least_curvature(lo, hi)`` ≤ f'' on [lo, hi]."""

    value: Elementwise
    slope: Elementwise
    curvature: Elementwise
    least_curvature: Callable[[Array, Array], Array]
    cone_form: Callable[[cp.Expression], cp.Expression] | None = None
    # For a loss that differs from row to row: all the rows, with variables of their own.
    epigraph: Callable[[cp.Expression], tuple[cp.Expression, list[cp.Constraint]]] | None = None
    half_line: bool = False  # the domain is t ≥ 0
    finite_at_edge: bool = False  # f is finite at the edge, so a point near it can look converged
    native: bool = True  # f' is locally Lipschitz, and infinite at the domain's edge
    prefer_cones: bool = False  # the cone form beats a sequence of quadratic models
    needs: str = "an upper and a lower bound"  # what makes the least curvature positive
    fused: Callable[[Array], Taylor] | None = None  # a faster way to all three at once

    def taylor(self, t: Array) -> Taylor:
        return self.fused(t) if self.fused else (self.value(t), self.slope(t), self.curvature(t))

    @property
    def has_cones(self) -> bool:
        return bool(self.cone_form or self.epigraph)


def _at_ends(curvature: Elementwise) -> Callable[[Array, Array], Array]:
    """The bound for an f'' that has no interior minimum."""
    return lambda lo, hi: np.minimum(curvature(lo), curvature(hi))


def _at_top(curvature: Elementwise) -> Callable[[Array, Array], Array]:
    """The bound for an f'' that falls on t > 0."""
    return lambda lo, hi: curvature(np.where(hi > 0, hi, np.inf))


def _logistic_curvature(t: Array) -> Array:
    return expit(t) * expit(-t)


def _logistic_taylor(t: Array) -> Taylor:
    small = np.exp(-np.abs(t))
    larger = 1 / (1 + small)  # of the two probabilities
    smaller = small * larger
    slope = np.maximum(smaller, larger * (t > 0))
    return np.maximum(t, 0) + np.log1p(small), slope, smaller * larger


HALF_SQUARE = Loss(lambda t: 0.5 * t * t, lambda t: t, np.ones_like, _at_ends(np.ones_like))
NEGATIVE_LOG = Loss(
    lambda t: -np.log(t),
    lambda t: -1 / t,
    lambda t: t**-2.0,
    _at_top(lambda t: t**-2.0),
    lambda t: -cp.log(t),
    half_line=True,
    needs="an upper bound",
)
NEGATIVE_ENTROPY = Loss(
    lambda t: xlogy(t, t),
    lambda t: np.log(t) + 1,
    lambda t: 1 / t,
    _at_top(lambda t: 1 / t),
    lambda t: -cp.entr(t),
    half_line=True,
    finite_at_edge=True,
    prefer_cones=True,
    needs="an upper bound",
)
LOGISTIC = Loss(
    lambda t: np.logaddexp(0, t),
    expit,
    _logistic_curvature,
    _at_ends(_logistic_curvature),
    cp.logistic,
    fused=_logistic_taylor,
)
EXPONENTIAL = Loss(np.exp, np.exp, np.exp, _at_ends(np.exp), cp.exp, needs="a lower bound")


@cache
def huber(threshold: float) -> Loss:
    """t²/2 for |t| ≤ threshold, and linear beyond."""

    def slope(t: Array) -> Array:
        return np.clip(t, -threshold, threshold)

    def curvature(t: Array) -> Array:
        return (np.abs(t) <= threshold * (1 + _OUTWARD_ROUNDING)).astype(float)

    return Loss(
        lambda t: slope(t) * (t - 0.5 * slope(t)),
        slope,
        curvature,
        _at_ends(curvature),
        lambda t: 0.5 * cp.huber(t, threshold),
        prefer_cones=True,
        needs=f"bounds within ±{threshold:g}",
    )


@cache
def power(p: float, half_line: bool) -> Loss:
    """|t|^p, negated for 0 < p < 1 to make it convex."""
    sign = -1.0 if 0 < p < 1 else 1.0

    def curvature(t: Array) -> Array:
        return sign * p * (p - 1) * np.abs(t) ** (p - 2)

    def least_curvature(lo: Array, hi: Array) -> Array:
        lo = np.maximum(lo, 0) if half_line else lo
        if p > 2:
            return curvature(np.clip(0, lo, hi))
        farthest = np.maximum(-lo, hi)
        return curvature(np.where(farthest > 0, farthest, np.inf))

    return Loss(
        lambda t: sign * np.abs(t) ** p,
        lambda t: sign * p * np.sign(t) * np.abs(t) ** (p - 1),
        curvature,
        least_curvature,
        lambda t: sign * cp.power(t if half_line else cp.abs(t), p),
        half_line=half_line,
        finite_at_edge=0 < p < 1,
        native=p < 1 or (p > 2 and not half_line),
        prefer_cones=p > 0,
        needs="a bound away from zero" if p > 2 else "an upper bound" if half_line else Loss.needs,
    )


def stretched(loss: Loss, factors: Array) -> Loss:
    """t ↦ f(a·t)/a², which has the curvature of f; ``factors`` holds one nonzero a per row."""
    if loss is HALF_SQUARE:
        return loss
    return Loss(
        lambda t: loss.value(factors * t) / factors**2,
        lambda t: loss.slope(factors * t) / factors,
        lambda t: loss.curvature(factors * t),
        lambda lo, hi: np.zeros_like(lo),
    )
