"""Choose a step from a program's structure, and hand over to the next when one fails."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from nrcmodel.errors import SolveError
from nrcmodel.linalg.arrays import Array
from nrcmodel.linalg.maps import same
from nrcmodel.linalg.operators import TooLarge
from nrcmodel.model.multipliers import Multipliers
from nrcmodel.model.program import Program
from nrcmodel.model.smooth import off_domain_edges
from nrcmodel.solvers.conic.interfaces import Solver
from nrcmodel.solvers.conic.solver import ConicSolver
from nrcmodel.solvers.dual_gradient import DualGradient
from nrcmodel.solvers.ipm.solver import InteriorPointSolver
from nrcmodel.solvers.needs import has_image
from nrcmodel.solvers.pdhg.solver import Pdhg
from nrcmodel.solvers.protocol import (
    Infeasible,
    Solution,
    Step,
    StepFailure,
    Tolerances,
    Unsuitable,
    known,
)
from nrcmodel.solvers.proximal_gradient import ProximalGradient
from nrcmodel.solvers.tv1d import Tv1d
from nrcmodel.solvers.working_set import WorkingSet

StepType = Callable[[Program], Step]

# In order of preference. Gradient steps are slow near the edge of a domain, so there they go last.
NATIVE_STEPS: tuple[StepType, ...] = (
    WorkingSet,
    ProximalGradient,
    Tv1d,
    DualGradient,
    Pdhg,
    InteriorPointSolver,
)
_FOR_DOMAINS: tuple[StepType, ...] = (Pdhg, InteriorPointSolver, ProximalGradient)
_INTERIOR_POINT_ORDER = 30  # on a larger semidefinite cone, SCS is far faster than Clarabel


@dataclass(frozen=True)
class Engine:
    """The user's choice. ``solver`` None lets Clarabel hand over to SCS."""

    native: bool = True
    solver: str | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    verbose: bool = False  # of the conic solver
    tight: bool = True  # then splitting is faster on an image than the dual gradient


class Chain:
    """Solves a sequence of programs, each from the last one's solution."""

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self.name = "none"
        self.notes: list[str] = []  # why no native step runs, and what has failed
        self.latest: Array | None = None
        self._structure: tuple[Any, ...] | None = None
        self._step: Step | None = None
        self._failed = False
        self._refusal: str | None = None

    def bind(self, program: Program) -> None:
        """Announce the structure of the programs to come. A step that still fits is kept."""
        structure = program.structure()
        if self._failed or not same(structure, self._structure):
            self._structure, self._step, self._failed, self.notes = structure, None, False, []
            self._remaining = self._candidates(program)
            self.is_native = True
        if self.latest is not None and len(self.latest) != program.size:
            self.latest = None

    def forget(self) -> None:
        """Drop every starting point and half-finished state, but nothing that was compiled."""
        self.latest = None
        if not isinstance(self._step, ConicSolver):
            self._structure = None

    def first_native(self, program: Program) -> Step | None:
        """The step that will get the next program, unless that is a conic one."""
        with suppress(SolveError):
            self._choose(program)
        return None if isinstance(self._step, ConicSolver) else self._step

    def _choose(self, program: Program) -> Step:
        while self._step is None:
            build = next(self._remaining, None)
            if build is None:
                raise SolveError(f"No solver could finish a step: {'; '.join(self.notes)}.")
            try:
                self._step = build(program)
            except Unsuitable as reason:
                self._refusal = str(reason)
        if self._refusal and isinstance(self._step, ConicSolver):
            self.notes.append(f"no native step fits, as {self._refusal}")
        self._refusal = None
        return self._step

    def hand_over(self, reason: str) -> None:
        """Give up the current step, and let the next one take the next program."""
        self.notes.append(f"{self.name} handed over: {reason}")
        self._step, self._failed = None, True

    def solve(self, program: Program, tolerances: Tolerances) -> Solution:
        if (program.lower > program.upper).any():
            raise Infeasible
        start = np.zeros(program.size) if self.latest is None else self.latest
        start = off_domain_edges(program, start)
        if not (program.size or program.conic or program.is_feasible(start, 0.0)):
            raise Infeasible
        if resting := _at_rest(program):
            return resting
        while True:
            step = self._choose(program)
            self.name, self.is_native = step.name, not isinstance(step, ConicSolver)
            try:
                solution = step.solve(program, start, tolerances)
            except TooLarge as error:
                if not self._failed:
                    raise
                self.notes.append(str(error))
                raise SolveError(
                    f"No solver could finish a step: {'; '.join(self.notes)}"
                ) from None
            except Unsuitable as reason:
                self._step, self._refusal = None, str(reason)
            except (StepFailure, np.linalg.LinAlgError) as failure:
                self.hand_over(str(failure))
            else:
                self.latest = solution.x
                return solution

    def _candidates(self, program: Program) -> Iterator[StepType]:
        engine = self.engine
        has_domain = any(term.loss.half_line for term in program.smooth)
        steps = list(_FOR_DOMAINS if has_domain else NATIVE_STEPS) if engine.native else []
        if engine.tight and has_image(program):
            steps = [step for step in steps if step is not DualGradient]
        has_cones = any(t.loss.has_cones and not t.loss.prefer_cones for t in program.smooth)
        # Options are written for one solver, so the other runs without them.
        solvers = [(engine.solver or cp.CLARABEL, engine.options)]
        solvers += [(cp.SCS, {})] * (engine.solver is None)
        order = max((sum(term.shape) for term in program.nuclear), default=0)
        if engine.native and not engine.options and order > _INTERIOR_POINT_ORDER:
            solvers.reverse()
        for name, options in solvers:
            for exact in (False, True) if has_cones else (False,):
                solver = Solver(name, options, engine.verbose)
                steps.append(
                    partial(ConicSolver, solver=solver, exact_cones=exact, notes=self.notes)
                )
        return iter(steps)


def _at_rest(program: Program) -> Solution | None:
    """The box's point nearest 0, if every term is at its least there.

    Such a program has no scale, so an iterative step could not tell when to stop.
    """
    has_data = any(not t.quadratic or t.offset.any() for t in program.smooth)
    if program.conic or has_data or program.linear.any():
        return None
    x = np.clip(np.zeros(program.size), program.lower, program.upper)
    images = program.images(x)
    if any(program.parts(x, images)[1:]) or not program.is_feasible(x, 0.0):
        return None
    nuclear, balls = (
        [0 * term.argument.offset for term in terms] for terms in (program.nuclear, program.balls)
    )
    return Solution(
        x, images, multipliers=known(Multipliers(nuclear=tuple(nuclear), balls=tuple(balls)))
    )
