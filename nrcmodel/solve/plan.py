"""The ways to solve a certified model, in the order of their expected cost.

DCA is cheapest where its steps are exact on a few columns or in closed form. Elsewhere its cost
depends on conditioning that nobody knows beforehand, while an interior-point method's is set by a
factorisation. So DCA gets as much work as that method would take, and then gives way to it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial

from nrcmodel.model.program import Program
from nrcmodel.solve.dca.subproblems import Subproblems
from nrcmodel.solvers.conic.single_program import LARGEST_CONE, SingleProgram
from nrcmodel.solvers.dual_gradient import DualGradient
from nrcmodel.solvers.ipm.method import InteriorPoint, least_seconds
from nrcmodel.solvers.ipm.saddle import Saddle
from nrcmodel.solvers.ipm.solver import InteriorPointSolver
from nrcmodel.solvers.pdhg.solver import Pdhg
from nrcmodel.solvers.protocol import (
    Budget,
    Solved,
    Step,
    Tolerances,
    Unsuitable,
    iteration_seconds,
)

_WORTH_A_PLAN = 0.02  # seconds of DCA before it pays to work out what the other route costs
_SWEEP_POWER = 0.72  # steps on differences take about 1 over tol to this power in sweeps
_CONE_SETUP, _CONE_FLOP = 0.1, 1.5e-9  # seconds for Clarabel, which factors a cone's dense block
_LONGEST = 600.0  # seconds; a factorisation that takes longer would not fit in memory either

Route = Callable[[Tolerances], list[Solved]]


class Routes:
    """``subproblems`` must be those of a certified model, on the native engines."""

    def __init__(self, subproblems: Subproblems, tol: float) -> None:
        self._subproblems, self._tol = subproblems, tol
        self._envelopes = [envelope for envelope in subproblems.envelopes if envelope.couplings]
        self.notes: list[str] = []

    @cached_property
    def _interior(self) -> InteriorPoint | None:
        if not self._subproblems.convex.smooth:  # it has no metric; the conic step scales better
            return None
        try:
            method = InteriorPoint(Saddle(self._subproblems.convex, self._envelopes))
        except Unsuitable:
            return None
        return method if method.seconds <= _LONGEST else None

    def budget(self) -> Budget | None:
        """The work that DCA may do first; None if another route is expected to be faster."""
        subproblems = self._subproblems
        pairs = [(subproblems.chains[0], subproblems.convex)]
        pairs += [
            (c, e.program)
            for c, e in zip(subproblems.chains[1:], subproblems.envelopes, strict=True)
            if e.couplings
        ]
        steps = [(chain.first_native(program), program) for chain, program in pairs]
        if any(step is None or isinstance(step, InteriorPointSolver) for step, _ in steps):
            return None
        expected = sum(self._expected(step, program) for step, program in steps)
        unplanned = max(_WORTH_A_PLAN, least_seconds([program for _, program in steps]))
        if expected > unplanned and self._interior and self._interior.seconds < expected:
            return None
        return Budget(unplanned, self._seconds_at_once)

    def _seconds_at_once(self) -> float:
        if self._interior:
            return self._interior.seconds
        convex = self._subproblems.convex
        orders = [sum(term.shape) for term in convex.nuclear]
        if not (
            self._envelopes and convex.is_explicit and 0 < max(orders, default=0) <= LARGEST_CONE
        ):
            return math.inf
        return _CONE_SETUP + _CONE_FLOP * sum((order**2 / 2) ** 3 for order in orders)

    def _expected(self, step: Step | None, program: Program) -> float:
        if isinstance(step, DualGradient | Pdhg):
            return self._tol**-_SWEEP_POWER * iteration_seconds(program.maps())
        return 0.0  # the others give exact zeros and gain most from warm starts, so they get a try

    def shortcuts(
        self, kkt_residual: Callable[[list[Solved]], float]
    ) -> Iterator[tuple[str, Route]]:
        """The routes that solve the whole model at once."""
        if self._interior is not None:
            yield InteriorPointSolver.name, partial(self._interior.solve, kkt_residual=kkt_residual)
        if self._envelopes:
            try:
                program = SingleProgram(self._subproblems.convex, self._envelopes)
            except Unsuitable:
                return
            yield program.name, partial(program.solve, kkt_residual=kkt_residual)
