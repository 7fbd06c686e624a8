"""The DC iteration, with inexact steps and safeguarded acceleration."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from nrcmodel.linalg.arrays import Array
from nrcmodel.solve.dca.acceleration import Accelerator
from nrcmodel.solve.dca.algorithm import dc_iteration, point_at
from nrcmodel.solve.dca.inexactness import Schedule
from nrcmodel.solve.dca.stopping import Decision, State, Stopping, assess
from nrcmodel.solve.dca.subproblems import Point, Subproblems
from nrcmodel.solvers.outcomes import Cause, Failure

_RUNAWAY = 1e200  # a cost this low is on its way to overflow


def run_dca(
    subproblems: Subproblems,
    start: Array,
    schedule: Schedule,
    stopping: Stopping,
    iterations: int,
    record: Callable[[State], None],
) -> Decision | Failure:
    """Iterate until the stopping rule decides, or a step fails. ``record`` gets each best state."""
    u = np.zeros(0)
    if not subproblems.is_convex:
        first = point_at(subproblems, start, schedule.tolerances)
        if isinstance(first, Failure):
            return first
        u = first.u
    accelerator = Accelerator(subproblems, len(u), schedule.accelerates)
    best: State | None = None

    for number in range(1, iterations + 1):
        is_last = number == iterations
        if is_last:  # plain and tight, so that its point is feasible and its value true
            schedule.tighten()
            u = u if best is None else best.point.u

        point = dc_iteration(subproblems, u, schedule.tolerances)
        if best is not None and u is not best.point.u and _is_worse(point, best.point):
            u = accelerator.retreat()
        elif isinstance(point, Failure):
            return point
        elif point.value < -_RUNAWAY and not point.truncated:
            return Failure(Cause.UNBOUNDED)
        else:
            best = assess(u, point, schedule.tolerances, schedule.tol)
            u = accelerator.propose(u, point)

        record(best)
        decision = stopping.decide(best)
        if decision is not None and not (is_last and decision is Decision.REJECTED):
            return decision
        schedule.follow(best)
    return Decision.MAX_ITER


def _is_worse(point: Point | Failure, best: Point) -> bool:
    """An extrapolated u need not be a gradient of the envelopes, so its x-step may be unbounded."""
    if isinstance(point, Failure):
        return point.cause is Cause.UNBOUNDED
    return not point.value <= best.value + best.gap + point.gap
