"""The endless DC iteration. Stopping is left to the caller."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from nrcmodel.dca.acceleration import Accelerator
from nrcmodel.dca.mapping import Mapping, Point
from nrcmodel.model.matrices import Array, length
from nrcmodel.steps.protocol import Goal, Unbounded, yardsticks
from nrcmodel.steps.smooth import data_size

_LOOSEST = 0.02  # steps are solved to this share of the residual
_TIGHTEST = 0.5  # but to no less than this share of the tolerance
_ROUNDING = 1e-14  # no step can be asked for more
_RUNAWAY = 1e200  # a cost this low is on its way to overflow


@dataclass(frozen=True, eq=False)
class State:
    """The best point so far.

    The change in the tilt over its step gives a subgradient of J there. ``residual`` is the
    larger of that change and the steps' errors, relative to the tilt.
    """

    point: Point
    change: float
    residual: float
    residual_in_x: float  # the same, relative to the size of the solution
    noisy: bool  # the steps could not reach the accuracy asked, and their error dominates
    final: bool  # the steps were solved tightly; a loose one that stands still proves nothing


def iterate(
    mapping: Mapping, start: Array, tol: float, accelerate: bool, deadline: float, last: int
) -> Iterator[State]:
    """The first iteration ignores the deadline, so that there is always a point to return.

    Iteration number ``last`` is plain and tight, so that its point is feasible and its value true.
    """
    has_tilt = any(envelope.couplings for envelope in mapping.envelopes)
    loose = accelerate and (has_tilt or deadline < np.inf)
    tightest = max(_TIGHTEST * tol if accelerate else 0.01 * tol, _ROUNDING)
    goal = Goal(_LOOSEST, None, final=False, may_pause=True) if loose else Goal(tightest)
    goal = replace(goal, data_size=data_size(mapping.convex))
    tilt = mapping.at(start, goal).tilt if has_tilt else np.zeros(0)
    accelerator = Accelerator(mapping, len(tilt)) if accelerate and has_tilt else None
    best: State | None = None
    accuracy = goal.accuracy
    for number in count(1):
        if number == last:
            goal = replace(goal, accuracy=tightest, final=True)
            tilt = tilt if best is None else best.point.tilt
        extrapolated = best is not None and tilt is not best.point.tilt
        try:
            point: Point | None = mapping.step(tilt, goal)
        except Unbounded:
            if not extrapolated:
                raise
            point = None
        if best is not None and extrapolated and (point is None or _rose(best.point, point)):
            assert accelerator is not None
            tilt = accelerator.retreat()
        else:
            assert point is not None
            if point.value < -_RUNAWAY:
                raise Unbounded
            best = _assess(point, tilt, goal, tol)
            tilt = point.tilt if accelerator is None else accelerator.propose(tilt, point)
        yield best
        if loose:
            shrunk = accuracy * (0.1 if best.noisy else 0.9)
            accuracy = max(min(shrunk, _LOOSEST * best.residual), tightest)
        final = accuracy <= tightest or best.residual <= tol
        scale = length(best.point.tilt)
        goal = Goal(tightest if final else accuracy, scale, deadline, final, loose, goal.data_size)


def _rose(before: Point, after: Point) -> bool:
    return not after.value <= before.value + before.slack + after.slack


def _assess(point: Point, tilt: Array, goal: Goal, tol: float) -> State:
    change = length(point.tilt - tilt)
    force = goal.felt(point.force, point.size)
    unit, unit_of_x = yardsticks(length(point.tilt), force, point.size)
    # Where nothing gives x a scale the errors can look small, but not beside the cost itself.
    doubt = 0.01 * _ratio(point.slack, abs(point.value) + force**2 + point.size**2)
    noisy = point.error > max(goal.allowed(point.force, point.size), 0.3 * change)
    return State(
        point=point,
        change=change,
        residual=max(_ratio(change, unit), _ratio(point.error, unit_of_x), doubt),
        residual_in_x=max(_ratio(max(change, point.error), max(unit, force, point.size)), doubt),
        noisy=noisy and not point.paused,
        final=goal.final or (point.faces is not None and point.error <= 1e-4 * tol * unit),
    )


def _ratio(part: float, whole: float) -> float:
    return part / whole if whole else float(part > 0)
