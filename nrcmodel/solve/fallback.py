"""Run one step of DCA on the first of its planned solvers that has not failed."""

from __future__ import annotations

import numpy as np

from nrcmodel.errors import UnfitSolver
from nrcmodel.linalg.arrays import Array, shortage
from nrcmodel.linalg.operators import TooLarge
from nrcmodel.model.multipliers import Multipliers
from nrcmodel.model.program import Program
from nrcmodel.model.smooth import off_domain_edges
from nrcmodel.solve.options import DEFAULT_TOL, Engine
from nrcmodel.solve.plan import Candidate, StepPlan, plan_step
from nrcmodel.solvers.conic.interfaces import Interface
from nrcmodel.solvers.conic.solver import ConicSolver
from nrcmodel.solvers.cvxpy_steps.solver import CvxpySolver, Source
from nrcmodel.solvers.ipm.solver import InteriorPointSolver
from nrcmodel.solvers.outcomes import Cause, Failure, Outcome, Solution, known, stalled, too_large
from nrcmodel.solvers.protocol import Solver
from nrcmodel.solvers.tolerances import Tolerances


class Step:
    """Solves a sequence of programs of one structure, each from the last one's solution."""

    def __init__(self, plan: StepPlan, source: Source | None = None) -> None:
        """``source`` has the step as a CVXPY problem, for the engine that solves it so."""
        self.plan = plan
        self.name = "none"  # of the solver that ran last
        self.notes: list[str] = []  # why no native solver runs, and what has failed
        self.latest: Array | None = None
        self._source = source
        self._place = 0  # among the plan's candidates
        self._solver: Solver | None = None
        self._has_failed = False
        self._shortages: list[str] = []  # of the solvers that had too little memory
        if plan.passed_over and not self.is_native:
            reason = plan.passed_over[InteriorPointSolver.name]  # it needs the least
            self._note(f"DCA needs a conic solver here, as even its interior-point step {reason}")

    @staticmethod
    def of(program: Program, engine: Engine | None = None) -> Step:
        """A step of its own, for a program outside a solve."""
        return Step(plan_step(program, engine or Engine(), DEFAULT_TOL))

    @property
    def is_native(self) -> bool:
        candidates = self.plan.candidates[self._place :]
        return bool(candidates) and candidates[0].native is not None

    def following(self, plan: StepPlan, source: Source | None) -> Step:
        """The step for another solve: this one, unless the plan is new or a solver has failed."""
        if (
            plan is self.plan
            and source is self._source
            and not (self._has_failed or self._shortages)
        ):
            return self
        step = Step(plan, source)
        step.latest = self.latest
        return step

    def forget(self) -> None:
        """Drop every starting point and half-finished state, but nothing that was compiled."""
        self.latest = None
        if self.is_native:
            self._solver = None

    def fall_back(self, reason: str) -> None:
        """Give up the present solver, so that the next one gets the next program."""
        self.notes.append(f"{self.name} failed: {reason}")
        self._has_failed = True
        self._advance()

    def solve(self, program: Program, tolerances: Tolerances) -> Outcome:
        """It has stalled only if every solver has."""
        start = np.zeros(program.size) if self.latest is None else self.latest
        start = off_domain_edges(program, start)
        if settled := _without_solver(program):
            return settled
        while self._place < len(self.plan.candidates):
            try:
                found = self._run(program, start, tolerances)
            except TooLarge as error:
                if not self._has_failed:  # then the model itself is at fault
                    raise
                self.notes.append(str(error))
                break
            if isinstance(found, Solution):
                self.latest = found.x
                self._note(found.note)
                return found
            if found.cause is Cause.UNSUITABLE:
                self._note(f"{self.name} does not suit: {found}")
                self._advance()
            elif found.cause is Cause.TOO_LARGE:
                self._shortages.append(found.reason)
                self._note(f"{self.name} does not fit: {found}")
                self._advance()
            elif found.cause is Cause.STALLED:
                self.fall_back(found.reason)
            else:
                return found
        if self._shortages and not self._has_failed:
            raise TooLarge(f"A step is too large: {'; '.join(dict.fromkeys(self._shortages))}.")
        if not self._has_failed:
            raise UnfitSolver("; ".join(self.notes))
        return stalled(f"No solver could finish a step: {'; '.join(self.notes)}.")

    def _run(self, program: Program, start: Array, tolerances: Tolerances) -> Outcome:
        candidate = self.plan.candidates[self._place]
        self.name = candidate.name
        try:
            if self._solver is None:
                self._solver = self._build(candidate, program)
            return self._solver.solve(program, start, tolerances)
        except np.linalg.LinAlgError as error:
            return stalled(str(error))
        except MemoryError as error:
            return too_large(f"in {self.name}, {shortage(error)}")

    def _build(self, candidate: Candidate, program: Program) -> Solver:
        if candidate.native is not None:
            return candidate.native(program)
        interface = Interface(*candidate.solver, self.plan.engine.verbose)
        if self._source is None:
            return ConicSolver(program, interface, exact_cones=not candidate.with_models)
        judge, prover = Step.of(program).solve, Step.of(program, Engine("conic")).solve
        return CvxpySolver(self._source, interface, candidate.with_models, judge, prover)

    def _advance(self) -> None:
        self._place += 1
        self._solver = None

    def _note(self, note: str) -> None:
        if note and note not in self.notes:
            self.notes.append(note)


def _without_solver(program: Program) -> Outcome | None:
    """The outcome if the box is empty, or if every term is least at the box's point nearest 0.

    Such a program has no scale, so an iterative solver could not tell when to stop.
    """
    if (program.lower > program.upper).any():
        return Failure(Cause.INFEASIBLE)
    if not (program.size or program.conic or program.is_feasible(np.zeros(0), 0.0)):
        return Failure(Cause.INFEASIBLE)
    has_data = any(not term.quadratic or term.offset.any() for term in program.smooth)
    if program.conic or has_data or program.linear.any():
        return None
    x = np.clip(np.zeros(program.size), program.lower, program.upper)
    images = program.images(x)
    if any(program.parts(x, images)[1:]) or not program.is_feasible(x, 0.0):
        return None
    multipliers = Multipliers(
        nuclear=tuple(0 * term.argument.offset for term in program.nuclear),
        balls=tuple(0 * ball.argument.offset for ball in program.balls),
    )
    return Solution(x, images, multipliers=known(multipliers))
