"""Which solvers a model gets, in what order, and why. ``make_plan`` alone decides that.

DCA is cheapest where its steps are exact on a few columns or in closed form. Elsewhere its cost
depends on conditioning that nobody knows beforehand, while an interior-point method's is set by a
factorisation. So DCA gets as much work as that method would take, and then gives way to it.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Any

from nrcmodel.linalg.maps import same
from nrcmodel.model.nrc import Envelope
from nrcmodel.model.program import Program
from nrcmodel.solve.options import Engine, Options
from nrcmodel.solve.whole import WholeModel
from nrcmodel.solvers import needs
from nrcmodel.solvers.conic import single_program
from nrcmodel.solvers.dual_gradient import DualGradient
from nrcmodel.solvers.ipm.method import least_seconds
from nrcmodel.solvers.ipm.solver import FACTORABLE, InteriorPointSolver
from nrcmodel.solvers.pdhg.solver import Pdhg
from nrcmodel.solvers.protocol import NativeSolver, Need
from nrcmodel.solvers.proximal_gradient import ProximalGradient
from nrcmodel.solvers.tolerances import iteration_seconds
from nrcmodel.solvers.tv1d import Tv1d
from nrcmodel.solvers.working_set import WorkingSet

# In order of preference. Gradient steps are slow near the edge of a domain, so there they go last.
NATIVE_SOLVERS: tuple[type[NativeSolver], ...] = (
    WorkingSet,
    ProximalGradient,
    Tv1d,
    DualGradient,
    Pdhg,
    InteriorPointSolver,
)
_FOR_DOMAINS: tuple[type[NativeSolver], ...] = (Pdhg, InteriorPointSolver, ProximalGradient)

_DUAL_GRADIENT_TOL = 2e-5  # it gains its first digits quickly, and other solvers the later ones
_CLARABEL_ORDER = 30  # on a larger semidefinite cone, SCS is far faster than Clarabel
_LEAST_BUDGET = 0.02  # seconds of DCA before it pays to work out what the next stage costs
_TOL_POWER = 0.63  # PDHG and the dual gradient take about 1 over tol to this power in iterations


class Method(Enum):
    DCA = "DCA"
    INTERIOR_POINT = InteriorPointSolver.name
    CONE_PROGRAM = "one cone program (CLARABEL)"


@dataclass(frozen=True)
class Stage:
    """A way to solve the model. The next stage runs if this one gives no accepted answer."""

    method: Method
    reason: str
    least_budget: float | None = None  # estimated seconds; None where the work has no limit


@dataclass(frozen=True, eq=False)
class Candidate:
    """One of our own solvers; or one of CVXPY's, with its options, on the engine's own data."""

    name: str
    native: type[NativeSolver] | None = None
    solver: tuple[str, Mapping[str, Any]] = ("", {})
    with_models: bool = False  # quadratic models stand for the losses on exponential cones


@dataclass(frozen=True, eq=False)
class StepPlan:
    """The solvers of one step of DCA. Each is the fallback of the one before."""

    candidates: tuple[Candidate, ...]
    passed_over: dict[str, str]  # why, by the solver's name
    engine: Engine
    basis: tuple[Any, ...]  # what else the choice rests on

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(candidate.name for candidate in self.candidates)


@dataclass(frozen=True, eq=False)
class Plan:
    stages: tuple[Stage, ...]
    steps: tuple[StepPlan, ...]  # the x-step's, then each z-step's


def make_plan(
    convex: Program,
    envelopes: Sequence[Envelope],
    options: Options,
    is_certified: bool,
    whole: WholeModel,
    earlier: Sequence[StepPlan | None],
) -> Plan:
    """``earlier`` has each step's plan from the last solve, which is kept while it holds."""
    programs = [convex, *(envelope.program for envelope in envelopes)]
    # An envelope that does not follow x is a constant. It is solved once, and is no CVXPY problem.
    repeats = [True, *(bool(envelope.couplings) for envelope in envelopes)]
    of_constants = Engine() if options.engine.name == "cvxpy" else options.engine
    steps = tuple(
        plan_step(program, options.engine if is_repeated else of_constants, options.tol, before)
        for program, is_repeated, before in zip(programs, repeats, earlier, strict=True)
    )
    if not options.accelerate:
        stages = [Stage(Method.DCA, "accelerate=False asks for the paper's iteration")]
    elif not options.engine.is_native:
        stages = [Stage(Method.DCA, "the engine or the solver was named")]
    elif not is_certified:
        stages = [Stage(Method.DCA, "only a certified model is one convex program")]
    else:
        triples = zip(programs, steps, repeats, strict=True)
        firsts = [(program, step.candidates[0]) for program, step, kept in triples if kept]
        stages = _fastest_stages(firsts, options.tol, whole)
    return Plan(tuple(stages), steps)


def _fastest_stages(
    steps: Sequence[tuple[Program, Candidate]], tol: float, whole: WholeModel
) -> list[Stage]:
    """``steps`` has the programs that DCA would solve again and again, with their first solvers."""
    programs = [program for program, _ in steps]
    at_once = _whole_model_stages(programs)
    if not at_once:
        return [Stage(Method.DCA, "no method takes the whole model at once")]
    last = Stage(Method.DCA, "the last resort, from any nearly converged answer")
    if any(first.native in (None, InteriorPointSolver) for _, first in steps):
        return [*at_once, last]  # one such step costs about as much as the whole model

    least = max(_LEAST_BUDGET, least_seconds(programs))
    if at_once[0].method is Method.INTERIOR_POINT:
        # The other solvers give exact zeros and gain most from warm starts, so they get a try.
        slow = [p for p, first in steps if first.native in (DualGradient, Pdhg)]
        expected = tol**-_TOL_POWER * sum(iteration_seconds(program.maps()) for program in slow)
        if expected > least and whole.interior_point_seconds() < expected:
            return [*at_once, last]
    elif whole.cone_program_seconds() == math.inf:
        return [Stage(Method.DCA, "its steps are cheap, and one cone program is not")]
    reason = "its steps are cheap; it gets as much work as the next stage would take"
    return [Stage(Method.DCA, reason, least), *at_once, last]


def _whole_model_stages(programs: Sequence[Program]) -> list[Stage]:
    """``programs`` has F₁, then the envelopes that follow x."""
    stages = []
    # Without a smooth term the interior-point method has no metric, and cones scale better.
    has_metric = any(term.loss.native for term in programs[0].smooth)
    if has_metric and not any(_unmet(FACTORABLE, program) for program in programs):
        stages.append(
            Stage(Method.INTERIOR_POINT, "about twenty factorisations solve the whole model")
        )
    if programs[1:] and not any(_unmet(single_program.NEEDS, program) for program in programs):
        stages.append(
            Stage(
                Method.CONE_PROGRAM, "Clarabel takes the whole model, with its envelopes dualised"
            )
        )
    return stages


def plan_step(
    program: Program, engine: Engine, tol: float, earlier: StepPlan | None = None
) -> StepPlan:
    """The native solvers whose needs the program meets, then the conic ones."""
    known: dict[Need, str | None] = {}
    is_native = engine.is_native and program.size > 0
    is_tight = is_native and tol <= _DUAL_GRADIENT_TOL
    # Other programs keep their plan, and so their solvers' state, when only tol changes.
    is_too_tight = is_tight and not _unmet(DualGradient.needs, program, known)
    basis = (is_too_tight, program.structure())
    if earlier is not None and earlier.engine == engine and same(earlier.basis, basis):
        return earlier
    order = _FOR_DOMAINS if needs.has_domain(program) else NATIVE_SOLVERS
    candidates, passed_over = [], {}
    for solver in order if is_native else ():
        reason = _unmet(solver.needs, program, known)
        if solver is DualGradient and is_too_tight:
            reason = f"is slow unless tol is above {_DUAL_GRADIENT_TOL:g}"
        if reason is None:
            candidates.append(Candidate(solver.name, native=solver))
        else:
            passed_over[solver.name] = reason
    return StepPlan((*candidates, *_conic_candidates(program, engine)), passed_over, engine, basis)


def _conic_candidates(program: Program, engine: Engine) -> list[Candidate]:
    solvers = list(engine.solvers)
    order = max((sum(term.shape) for term in program.nuclear), default=0)
    if engine.is_native and order > _CLARABEL_ORDER:
        solvers.reverse()
    # Exponential cones cost digits and fail on large counts, so quadratic models come first,
    # except on the engine that poses the user's own expressions.
    label, forms = ("cvxpy", [False, True]) if engine.name == "cvxpy" else ("conic", [True, False])
    if not any(term.loss.has_cones and not term.loss.prefer_cones for term in program.smooth):
        forms = [False]
    return [
        Candidate(f"{label} ({solver[0]})", solver=solver, with_models=with_models)
        for solver in solvers
        for with_models in forms
    ]


def _unmet(
    wanted: Iterable[Need], program: Program, known: dict[Need, str | None] | None = None
) -> str | None:
    """The first of these needs that the program lacks. A need may assume those before it."""
    known = {} if known is None else known
    for need in wanted:
        if need not in known:
            known[need] = need.unmet(program)
        if known[need]:
            return known[need]
    return None
