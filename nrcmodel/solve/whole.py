"""A certified model as one convex program, with its envelopes dualised; and what that costs."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property

from nrcmodel.linalg.arrays import shortage
from nrcmodel.model.nrc import Envelope
from nrcmodel.model.program import Program
from nrcmodel.solve.options import Engine
from nrcmodel.solvers.conic.interfaces import Interface
from nrcmodel.solvers.conic.single_program import LARGEST_CONE, single_program
from nrcmodel.solvers.ipm.method import InteriorPoint, prepare
from nrcmodel.solvers.outcomes import Failure, Solved, too_large, unsuitable
from nrcmodel.solvers.tolerances import Tolerances

_CONE_SETUP, _CONE_FLOP = 0.1, 1.5e-9  # seconds for Clarabel, which factors a cone's dense block
_LONGEST = 120.0  # seconds; nearly a third of that can pass in one call, which nothing interrupts

Residual = Callable[[list[Solved]], float]  # the KKT residual of the steps' answers


class WholeModel:
    """Nothing is prepared until it is asked for, which the plan does only if the needs are met."""

    def __init__(self, convex: Program, envelopes: Sequence[Envelope]) -> None:
        self._convex = convex
        self._envelopes = [envelope for envelope in envelopes if envelope.couplings]

    @cached_property
    def _interior_point(self) -> InteriorPoint | Failure:
        try:
            method = prepare(self._convex, self._envelopes)
        except MemoryError as error:
            return too_large(shortage(error))
        if isinstance(method, InteriorPoint) and method.seconds > _LONGEST:
            return unsuitable("the Hessian is too large to factor")
        return method

    def interior_point_seconds(self) -> float:
        method = self._interior_point
        return math.inf if isinstance(method, Failure) else method.seconds

    def cone_program_seconds(self) -> float:
        """Known only where small semidefinite cones set the cost; else infinite."""
        orders = [sum(term.shape) for term in self._convex.nuclear]
        if not 0 < max(orders, default=0) <= LARGEST_CONE:
            return math.inf
        return _CONE_SETUP + _CONE_FLOP * sum((order**2 / 2) ** 3 for order in orders)

    def by_interior_point(
        self, tolerances: Tolerances, residual: Residual
    ) -> list[Solved] | Failure:
        method = self._interior_point
        if isinstance(method, Failure):
            return method
        return tolerances.exhausted() or method.solve(tolerances, residual)

    def by_cone_program(
        self, engine: Engine, tolerances: Tolerances, residual: Residual
    ) -> list[Solved] | Failure:
        program = single_program(self._convex, self._envelopes)
        if isinstance(program, Failure):
            return program
        clarabel = Interface(*engine.solvers[0], engine.verbose)
        return tolerances.exhausted() or program.solve(clarabel, tolerances, residual)
