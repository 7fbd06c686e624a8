"""The cost at an iterate that the solve did not finish.

A z-step that stops early overstates its envelope, so the value that the iteration keeps may be far
below J(x), and below the minimum too.
"""

from __future__ import annotations

import math

from nrcmodel.errors import ModelError
from nrcmodel.linalg.arrays import length
from nrcmodel.model.losses import HALF_SQUARE
from nrcmodel.model.nrc import Envelope
from nrcmodel.model.smooth import data_size
from nrcmodel.solve.dca.algorithm import step_one
from nrcmodel.solve.dca.subproblems import Point, Subproblems
from nrcmodel.solve.fallback import Step
from nrcmodel.solve.options import DEFAULT_TOL
from nrcmodel.solvers.outcomes import Failure, Solved
from nrcmodel.solvers.tolerances import Tolerances


def exact_value(
    subproblems: Subproblems, point: Point, tol: float, deadline: float
) -> float | None:
    """J at the point, to the tolerance; None if its z-steps cannot be finished by the deadline.

    The steps are new ones, so the solve's own can carry on from where they stopped.
    """
    convex, envelopes = subproblems.convex, subproblems.envelopes
    steps = [Step.of(solved.program) for solved in point.steps]
    for step, solved in zip(steps, point.steps, strict=True):
        step.latest = solved.solution.x
    fresh = Subproblems(convex, envelopes, [step.solve for step in steps])
    # The point's own u may be far too large to set the accuracy.
    u_norm = min(length(point.u), point.steps[0].solution.gradient_norm)
    tolerances = Tolerances(
        max(tol, DEFAULT_TOL), u_norm, deadline, final=False, data_size=data_size(convex)
    )
    try:
        found = step_one(fresh, point.steps[0].solution, tolerances)
    except (ModelError, MemoryError):  # the point is still worth returning
        return None
    return None if isinstance(found, Failure) else found.value


def upper_bound(subproblems: Subproblems, point: Point) -> float:
    """F₁ at the point, less the least that each envelope can be. It takes no solver."""
    floors = map(_floor, subproblems.envelopes, point.steps[1:])
    return sum(point.steps[0].parts) - sum(floors)


def _floor(envelope: Envelope, found: Solved) -> float:
    """A lower bound on the envelope, from the signs of its terms; −∞ if those tell nothing."""
    if not envelope.couplings:
        return sum(found.parts)
    program = envelope.program
    kernel = program.smooth[: -len(envelope.couplings)]
    pieces = [piece.expression for piece in program.conic if piece.expression is not None]
    is_nonneg = (
        not program.linear.any()
        and all(term.quadratic for term in kernel)
        and all(piece.is_nonneg() for piece in pieces)
        and envelope.penalty.eta is HALF_SQUARE
    )
    return program.constant if is_nonneg else -math.inf
