"""The endless DC iteration, with inexact steps and safeguarded acceleration."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import count

import numpy as np

from nrcmodel.linalg.arrays import Array
from nrcmodel.solve.dca.acceleration import Accelerator
from nrcmodel.solve.dca.algorithm import dc_iteration, point_at
from nrcmodel.solve.dca.inexactness import Schedule
from nrcmodel.solve.dca.stopping import State, assess
from nrcmodel.solve.dca.subproblems import Point, Subproblems
from nrcmodel.solvers.protocol import Tolerances, Unbounded

_RUNAWAY = 1e200  # a cost this low is on its way to overflow


def iterate(
    subproblems: Subproblems, start: Array, schedule: Schedule, accelerate: bool, last: int
) -> Iterator[State]:
    """The best state after each iteration. An extrapolation that raises J is rejected.

    Iteration number ``last`` is plain and tight, so that its point is feasible and its value true.
    """
    u = (
        np.zeros(0)
        if subproblems.is_convex
        else point_at(subproblems, start, schedule.tolerances).u
    )
    accelerator = Accelerator(subproblems, len(u), accelerate)
    best: State | None = None
    for number in count(1):
        if number == last:
            schedule.tighten()
            u = u if best is None else best.point.u
        if best is None or u is best.point.u:
            point: Point | None = dc_iteration(subproblems, u, schedule.tolerances)
        else:
            point = _if_no_worse(subproblems, u, schedule.tolerances, best.point)
        if point is None:
            u = accelerator.retreat()
        elif point.value < -_RUNAWAY and not point.truncated:
            raise Unbounded
        else:
            best, u = (
                assess(u, point, schedule.tolerances, schedule.tol),
                accelerator.propose(u, point),
            )
        assert best is not None
        yield best
        schedule.follow(best)


def _if_no_worse(
    subproblems: Subproblems, u: Array, tolerances: Tolerances, best: Point
) -> Point | None:
    """The iteration from an extrapolated u, which need not be a gradient of the envelopes."""
    try:
        point = dc_iteration(subproblems, u, tolerances)
    except Unbounded:
        return None
    return point if point.value <= best.value + best.gap + point.gap else None
