"""A loss that is continued beyond two bounds by its Taylor parabolas (Yata and Yamada)."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import cvxpy as cp
import numpy as np

from nrcmodel.linalg.arrays import Array
from nrcmodel.linalg.maps import selection
from nrcmodel.model.losses import Loss, Taylor


def extrapolated(loss: Loss, lower: Array, upper: Array) -> Loss:
    """f(s) + f'(s)·(t − s) + ½f''(s)·(t − s)², with s the point of [lower, upper] nearest to t.

    There is a bound for each row. The result has a domain if a row lacks a lower bound.
    """

    def nearest(t: Array) -> Array:
        return np.minimum(np.maximum(t, lower), upper)

    def beyond(t: Array, s: Array, term: Array) -> Array:
        return np.where(t == s, 0.0, term)  # inside, a derivative may be infinite

    def taylor(t: Array) -> Taylor:
        s = nearest(t)
        value, slope, curvature = loss.taylor(s)
        past = t - s
        rise = beyond(t, s, curvature * past)
        return value + beyond(t, s, (slope + rise / 2) * past), slope + rise, curvature

    def slope(t: Array) -> Array:
        s = nearest(t)
        return loss.slope(s) + beyond(t, s, loss.curvature(s) * (t - s))

    half_line = loss.half_line and bool(np.isinf(lower).any())
    return replace(
        loss,
        value=lambda t: taylor(t)[0],
        slope=slope,
        curvature=lambda t: loss.curvature(nearest(t)),
        least_curvature=lambda lo, hi: loss.least_curvature(nearest(lo), nearest(hi)),
        fused=taylor,
        cone_form=None,
        epigraph=partial(extrapolated_epigraph, loss, lower, upper),
        half_line=half_line,
        finite_at_edge=loss.finite_at_edge and half_line,
    )


def extrapolated_epigraph(
    loss: Loss, lower: Array, upper: Array, t: cp.Expression
) -> tuple[cp.Expression, list[cp.Constraint]]:
    """The same in CVXPY: t is a point s of the interval, plus a move past each of its ends."""
    assert loss.cone_form is not None
    s = cp.Variable(t.size)
    value, total, constraints = loss.cone_form(s), s, []
    for bound, sign in ((lower, -1), (upper, 1)):
        if len(rows := np.flatnonzero(np.isfinite(bound))):
            move, at = cp.Variable(len(rows)), bound[rows]
            spread = selection(rows, t.size).T.sparse()
            rise = cp.multiply(sign * loss.slope(at), move)
            value = value + spread @ (rise + cp.multiply(loss.curvature(at) / 2, cp.square(move)))
            total = total + sign * (spread @ move)
            constraints += [move >= 0, sign * (s[rows] - at) <= 0]
    return value, [total == t, *constraints]
