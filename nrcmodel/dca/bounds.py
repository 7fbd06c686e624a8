"""The cost at a given point, and a bound on how far that is above the minimum."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nrcmodel.convexity.intervals import Intervals
from nrcmodel.dca.mapping import Mapping, Point
from nrcmodel.model.matrices import Array, length
from nrcmodel.model.nrc import Envelope
from nrcmodel.model.program import Program
from nrcmodel.steps.chain import Chain, Engine
from nrcmodel.steps.protocol import Goal, Infeasible, Unbounded
from nrcmodel.steps.smooth import data_size, hessian_diagonal

_TIGHT = Goal(1e-7)
_FEASIBLE_WITHIN = 1e-6
_PASSES = 4


def measure(
    convex: Program, envelopes: Sequence[Envelope], x: Array
) -> tuple[Mapping, Point | None]:
    """J at x, or None if x is infeasible, and the fresh mapping that evaluated it."""
    mapping = Mapping(convex, envelopes, [Chain(Engine()) for _ in range(len(envelopes) + 1)])
    whole = _completion(convex, x)
    if whole is None:
        return mapping, None
    for _ in range(_PASSES):  # each pass starts where the last ended, and gains digits
        point = mapping.at(whole, _TIGHT)
        if point.slack <= 1e-7 * abs(point.value):
            break
    return mapping, point


def _completion(convex: Program, x: Array) -> Array | None:
    """x with its NaNs, which are kernels' own variables, at their best; None if infeasible."""
    given = ~np.isnan(x)
    if not given.all():
        margin = _FEASIBLE_WITHIN * np.abs(x[given]).max(initial=0)
        if (x < convex.lower - margin).any() or (x > convex.upper + margin).any():
            return None
        rows = convex.rows.take(np.flatnonzero(abs(convex.rows.matrix) @ (1.0 - given)))
        lower, upper = np.where(given, x, convex.lower), np.where(given, x, convex.upper)
        program, chain = replace(convex, lower=lower, upper=upper, rows=rows), Chain(Engine(False))
        chain.bind(program)
        try:
            x = chain.solve(program, _TIGHT).x
        except Infeasible:
            return None
    # A solution at zero holds only noise, so the data must give the scale.
    stiffest = hessian_diagonal(convex, [term.weights for term in convex.smooth]).max(initial=0)
    typical = 1e-2 * data_size(convex) / stiffest**0.5 if stiffest else 0.0
    return x if convex.is_feasible(x, _FEASIBLE_WITHIN, typical) else None


def gap_bound(mapping: Mapping, here: Point, max_scale: float) -> float | None:
    """An upper bound on J(x) − min J, for H ⪰ max_scale · K with max_scale ≥ 1.

    Let G be F₁ minus the envelopes' tangent at x, and x⁺ its minimiser. Then for every y,
    J(y) − J(x) ≥ G(x⁺) − G(x) + ½‖y − x⁺‖²_H − ½‖y − x‖²_K, and the last two terms sum to at
    least −½‖x⁺ − x‖²_K · s/(s − 1). On a bounded set a subgradient at x⁺ gives a bound too.
    """
    convex = mapping.convex
    mapping.chains[0].latest = here.x
    try:
        ahead = mapping.step(here.tilt, _TIGHT)
    except (Unbounded, Infeasible):
        return math.inf
    slack, bounds = here.slack + ahead.slack, []
    travel = mapping.images(ahead.x - here.x)
    if max_scale > 1 + 1e-6:
        fall = convex.value(here.x) - convex.value(ahead.x) + float(here.tilt @ travel)
        bounds.append(fall + 0.5 * (length(travel) + ahead.error) ** 2 / (1 - 1 / max_scale))
    lower, upper = Intervals(convex).box
    reach = mapping.reach(np.maximum(upper - lower, 0))
    if reach < math.inf:
        subgradient = mapping.gradient(here.tilt - ahead.tilt)
        corner = np.where(subgradient > 0, lower, np.where(subgradient < 0, upper, 0))
        descent = float(subgradient @ (ahead.x - corner)) + ahead.error * reach
        bounds.append(here.value - ahead.value + descent)
    return float(max(min(bounds), 0.0) + slack) if bounds else None
