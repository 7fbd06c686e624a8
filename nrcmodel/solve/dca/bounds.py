"""The cost at a given point, and a bound on how far that is above the minimum."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nrcmodel.convexity.curvature.intervals import Intervals
from nrcmodel.errors import SolveError
from nrcmodel.linalg.arrays import Array, length
from nrcmodel.model.nrc import Envelope
from nrcmodel.model.program import Program
from nrcmodel.model.smooth import data_size, hessian_diagonal
from nrcmodel.solve.dca.algorithm import dc_iteration, point_at
from nrcmodel.solve.dca.subproblems import Point, Subproblems
from nrcmodel.solve.fallback import Step
from nrcmodel.solve.options import Engine
from nrcmodel.solvers.outcomes import (
    Cause,
    Failure,
)
from nrcmodel.solvers.tolerances import Tolerances

_TIGHT = Tolerances(1e-7)  # a digit beyond the default tol
_FEASIBLE_WITHIN = 1e-6  # relative; what a solve at the default tol leaves
_TYPICAL_SHARE = 1e-2  # of the x that would fit the data, as the least scale for feasibility
_PASSES = 4
_OFF_BOUNDARY = 1 + 1e-6  # nearer to 1, a scale is too uncertain to divide by its excess


def measure(
    convex: Program, envelopes: Sequence[Envelope], x: Array
) -> tuple[Subproblems, Point | None]:
    """J at x, or None if x is infeasible, and the fresh subproblems that evaluated it."""
    programs = [convex, *(envelope.program for envelope in envelopes)]
    steps = list(map(Step.of, programs))
    subproblems = Subproblems(convex, envelopes, [step.solve for step in steps])
    whole = _completion(convex, x)
    if whole is None:
        return subproblems, None
    steps[0].latest = whole
    for _ in range(_PASSES):  # each pass starts where the last ended, and gains digits
        point = point_at(subproblems, whole, _TIGHT)
        if isinstance(point, Failure):
            if point.cause is Cause.INFEASIBLE:
                return subproblems, None
            raise SolveError(str(point))
        if point.gap <= _TIGHT.accuracy * abs(point.value):
            break
    assert isinstance(point, Point)
    return subproblems, point


def _completion(convex: Program, x: Array) -> Array | None:
    """x with its NaNs, which are kernels' own variables, at their best; None if infeasible."""
    given = ~np.isnan(x)
    if not given.all():
        margin = _FEASIBLE_WITHIN * np.abs(x[given]).max(initial=0)
        if (x < convex.lower - margin).any() or (x > convex.upper + margin).any():
            return None
        rows = convex.rows.take(np.flatnonzero(abs(convex.rows.matrix) @ (1.0 - given)))
        lower, upper = np.where(given, x, convex.lower), np.where(given, x, convex.upper)
        program = replace(convex, lower=lower, upper=upper, rows=rows)
        found = Step.of(program, Engine("conic")).solve(program, _TIGHT)
        if isinstance(found, Failure):
            if found.cause is Cause.INFEASIBLE:
                return None
            raise SolveError(str(found))
        x = found.x
    # A solution at zero holds only noise, so the data must give the scale.
    largest = hessian_diagonal(convex, [term.weights for term in convex.smooth]).max(initial=0)
    typical = _TYPICAL_SHARE * data_size(convex) / largest**0.5 if largest else 0.0
    return x if convex.is_feasible(x, _FEASIBLE_WITHIN, typical) else None


def gap_bound(subproblems: Subproblems, here: Point, max_scale: float) -> float | None:
    """An upper bound on J(x) − min J, for H ⪰ max_scale · K with max_scale ≥ 1.

    Let G be F₁ minus the envelopes' tangent at x, and x⁺ its minimiser. Then for every y,
    J(y) − J(x) ≥ G(x⁺) − G(x) + ½‖y − x⁺‖²_H − ½‖y − x‖²_K, and the last two terms sum to at
    least −½‖x⁺ − x‖²_K · s/(s − 1). On a bounded set a subgradient at x⁺ gives a bound too.
    """
    convex = subproblems.convex
    ahead = dc_iteration(subproblems, here.u, _TIGHT)
    if isinstance(ahead, Failure):
        return math.inf
    checks = subproblems.check(ahead, here.u) + subproblems.check_z_steps(here)
    gap, bounds = here.gap + ahead.gap + sum(check.excess for check in checks), []
    if not gap < math.inf or checks[0].infeasibility > _FEASIBLE_WITHIN:
        return math.inf
    travel = subproblems.images(ahead.x - here.x)
    if max_scale > _OFF_BOUNDARY:
        fall = convex.value(here.x) - convex.value(ahead.x) + float(here.u @ travel)
        bounds.append(fall + 0.5 * (length(travel) + ahead.error) ** 2 / (1 - 1 / max_scale))
    lower, upper = Intervals(convex).box
    reach = subproblems.reach(np.maximum(upper - lower, 0))
    if reach < math.inf:
        subgradient = subproblems.gradient(here.u - ahead.u)
        corner = np.where(subgradient > 0, lower, np.where(subgradient < 0, upper, 0))
        descent = float(subgradient @ (ahead.x - corner)) + ahead.error * reach
        bounds.append(here.value - ahead.value + descent)
    return float(max(min(bounds), 0.0) + gap) if bounds else None
