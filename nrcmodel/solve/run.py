"""One solve: follow the plan, mend a rejected answer, and give the result."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, TypeVar

import cvxpy as cp
import numpy as np

from nrcmodel.canon.model import Canonicaliser
from nrcmodel.convexity.certify.certificate import Certificate
from nrcmodel.convexity.design.sharing import Design
from nrcmodel.errors import SolveError
from nrcmodel.linalg.arrays import Array, shortage
from nrcmodel.linalg.operators import TooLarge
from nrcmodel.model.nrc import Penalty
from nrcmodel.results import Iteration, Result
from nrcmodel.solve import report
from nrcmodel.solve.checker import Checker
from nrcmodel.solve.dca.driver import run_dca
from nrcmodel.solve.dca.inexactness import GRACE, Schedule
from nrcmodel.solve.dca.stopping import Decision, State, Stopping, assess
from nrcmodel.solve.dca.subproblems import ROUGH, Point
from nrcmodel.solve.dca.valuation import exact_value, upper_bound
from nrcmodel.solve.options import Options
from nrcmodel.solve.plan import Method, Stage
from nrcmodel.solve.whole import WholeModel
from nrcmodel.solve.workspace import Workspace, starting_point
from nrcmodel.solvers.conic.solver import unless_feasible
from nrcmodel.solvers.outcomes import Cause, Failure, Solved, stalled, too_large
from nrcmodel.solvers.tolerances import Budget, Tolerances
from nrcmodel.verify.answer import Check
from nrcmodel.verify.feasibility import may_hide_contradiction

STATIONARY = "stationary"
_TIGHTER = 1e-2  # a native solver whose answer is rejected gets one more try, at this share of tol
_NEARLY = 1e-2  # the residuals up to which a rejected answer is a better start than the first
_VALUATION = 0.5  # seconds past a time limit or Ctrl-C in which the cost may still be worked out
_CHECKED = (Decision.CONVERGED, Decision.STALLED, Decision.REJECTED)  # endings with a checked point
_ONLY_A_BOUND = "The z-steps were not finished, so the value is only an upper bound on the cost."

Ending = Decision | Failure
T = TypeVar("T")


def _guarded(solve: Callable[[], T]) -> T | Failure:
    """The outcome, with the errors that another method may avoid as failures."""
    try:
        return solve()
    except np.linalg.LinAlgError as error:
        return stalled(str(error))
    except MemoryError as error:
        return too_large(shortage(error))
    except TooLarge as error:
        return too_large(str(error))


class Run:
    """``finish`` can be called however ``execute`` ended, and keeps the best iterate."""

    def __init__(
        self,
        canon: Canonicaliser,
        design: Design,
        certificate: Certificate,
        workspace: Workspace,
        options: Options,
        began: float,
    ) -> None:
        convex, envelopes = design.model.convex, design.envelopes
        self._canon = canon
        self._certificate = certificate
        self._options = options
        self._began = began
        self._deadline = math.inf if options.time_limit is None else began + options.time_limit
        self._user_errstate: dict[str, Any] = dict(np.geterr())
        self._whole = WholeModel(convex, envelopes)
        with np.errstate(all="ignore"):
            self._plan, self._steps, self._subproblems = workspace.prepare(
                design, options, certificate.certified, self._whole
            )
        self._labels = ["x-step", *(f"z-step of {e.penalty.label}" for e in envelopes)]
        self._check = Checker(canon, self._subproblems, options.tol)
        self._stopping = Stopping(options, self._deadline, certificate.margin, self._check)
        # Progress so far.
        self._method = Method.DCA
        self._stage_notes: list[str] = []
        self._history: list[Iteration] = []
        self._best: Point | None = None
        self._nearly_optimal: State | None = None  # the answer of a stage that gave way
        self._residual = math.inf
        self._is_bound = False  # the best point's value is only an upper bound on its cost
        self.status = cp.USER_LIMIT
        self.shortfall: str | None = None  # what to warn of

    def execute(self, values: Array) -> None:
        """``values`` are the variables' to start from, with NaN for those that have none."""
        if self._options.verbose:
            report.print_plan(self._plan, self._labels)
        try:
            with np.errstate(all="ignore"):
                ending = self._iterate(values)
                if ending not in (Decision.CONVERGED, Decision.STALLED):
                    self._revalue(self._deadline + _VALUATION)
                self._conclude(ending)
        except BaseException:
            self._forget()
            raise

    def _iterate(self, values: Array) -> Ending:
        try:
            ending = self._mend(self._follow_plan(values))
            if ending in _CHECKED and self._hides_contradiction():
                return Failure(Cause.INFEASIBLE)
            return ending
        except BaseException:
            self._revalue(min(self._deadline, time.perf_counter()) + _VALUATION)
            raise

    def _revalue(self, deadline: float) -> None:
        """Give a point that no check has passed its true cost, or else an upper bound on that."""
        best = self._best
        if best is None or self._subproblems.is_convex:
            return
        # The bound comes first, so that it stands if the rest is interrupted.
        self._set_value(best, upper_bound(self._subproblems, best), is_bound=True)
        if time.perf_counter() + self._iteration_seconds() > deadline:
            return
        value = exact_value(self._subproblems, best, self._options.tol, deadline)
        if value is not None:
            self._set_value(best, value, is_bound=False)

    def _set_value(self, best: Point, value: float, is_bound: bool) -> None:
        self._best, self._is_bound = replace(best, value=value), is_bound
        self._history[-1] = replace(self._history[-1], value=self._canon.sign * value)

    def _iteration_seconds(self) -> float:
        """Those of the last iteration; or none after the first, which includes all preparation."""
        latest = self._history[-2:]
        return latest[-1].seconds - latest[0].seconds

    def _follow_plan(self, values: Array) -> Ending:
        """The ending of the first stage that does not give way. The last one is DCA, and cannot."""
        convex, x_step = self._subproblems.convex, self._steps[0]
        start = starting_point(convex, values, x_step, self._certificate.certified)
        latest_start = max(self._deadline, time.perf_counter() + GRACE)  # of a further stage
        for stage, after in zip(self._plan.stages, self._plan.stages[1:], strict=False):
            self._method = stage.method
            if stage.method is Method.DCA:
                ending = self._dca(start, self._options.tol, self._budget(stage, after))
                gives_way = isinstance(ending, Failure) and ending.cause is Cause.OVER_BUDGET
            else:
                # An empty or unbounded kernel looks like such a model here, so DCA has to tell.
                ending = self._at_once(stage.method)
                gives_way = isinstance(ending, Failure) and ending.cause is not Cause.OUT_OF_TIME
            if not gives_way:
                return ending
            if isinstance(ending, Failure) and ending.cause is not Cause.UNSUITABLE:
                self._stage_notes.append(f"{stage.method.value} gave way: {ending}")
            if stage.method is Method.DCA:
                self._forget()
            if time.perf_counter() > latest_start:
                return Failure(Cause.OUT_OF_TIME)
        self._method = Method.DCA
        if self._nearly_optimal is not None:
            return self._dca(
                self._nearly_optimal.point.x, self._options.tol, after=self._nearly_optimal
            )
        return self._dca(start, self._options.tol)

    def _forget(self) -> None:
        for step in self._steps:
            step.forget()

    def _budget(self, stage: Stage, after: Stage) -> Budget:
        assert stage.least_budget is not None
        if after.method is Method.INTERIOR_POINT:
            return Budget(stage.least_budget, self._whole.interior_point_seconds)
        return Budget(stage.least_budget, self._whole.cone_program_seconds)

    def _dca(
        self, start: Array, tol: float, budget: Budget | None = None, after: State | None = None
    ) -> Ending:
        """``after`` is a state that another method reached. The first steps are as accurate."""
        options = self._options
        schedule = Schedule(self._subproblems, tol, options.accelerate, self._deadline, budget)
        if after is not None:
            schedule.follow(after)
        left = options.max_iter - len(self._history)
        ending = run_dca(self._subproblems, start, schedule, self._stopping, left, self._record)
        if isinstance(ending, Decision):
            self._residual = self._stopping.residual
        return ending

    def _at_once(self, method: Method) -> Ending:
        """Solve the whole model as one convex program. Its answer counts as one iteration."""
        subproblems, options = self._subproblems, self._options
        schedule = Schedule(subproblems, options.tol, options.accelerate, self._deadline)
        schedule.tighten()
        tolerances = schedule.tolerances

        def kkt_residual(answers: list[Solved]) -> float:
            point = subproblems.point_from(answers)
            return math.inf if isinstance(point, Failure) else self._check(point).kkt_residual

        if method is Method.INTERIOR_POINT:
            solve = self._whole.by_interior_point
        else:
            solve = partial(self._whole.by_cone_program, options.engine)
        answers = _guarded(partial(solve, tolerances, kkt_residual))
        point = answers if isinstance(answers, Failure) else subproblems.point_from(answers)
        if isinstance(point, Failure):
            return point
        state = assess(point.u, point, tolerances, options.tol)
        if point.truncated:
            self._record(state)
            return Decision.TIME_LIMIT
        if not self._stopping.accepts(state):
            if max(state.residual, self._check(point).kkt_residual) <= _NEARLY:
                self._nearly_optimal = state
            return stalled(str(self._check(point)))
        self._record(state)
        self._residual = self._stopping.residual
        return Decision.CONVERGED

    def _mend(self, ending: Ending) -> Ending:
        """While the check rejects the answer, go on: more tightly, then with other solvers."""
        tol = self._options.tol
        rejected: list[tuple[Point, Check]] = []
        while ending is Decision.REJECTED and not self._hides_contradiction():
            assert self._check.latest is not None
            point, check = self._check.latest
            rejected.append(self._check.latest)
            step = self._steps[check.weakest]
            if step.is_native and tol == self._options.tol:
                tol *= _TIGHTER
            else:
                step.fall_back(str(check))
            ending = self._dca(point.x, tol)
        feasible = [pair for pair in rejected if pair[1].infeasibility <= self._stopping.allowed]
        if not (feasible and isinstance(ending, Failure) and ending.cause is Cause.STALLED):
            return ending
        # No solver is left, but an earlier answer is usable.
        self._check.latest = min(feasible, key=lambda pair: pair[1].kkt_residual)
        self._best, self._residual = self._check.latest[0], self._check.latest[1].kkt_residual
        return Decision.STALLED

    def _hides_contradiction(self) -> bool:
        """Whether the constraints are proved infeasible, if the last checked point is suspect."""
        if self._check.latest is None:
            return False
        convex, (point, check) = self._subproblems.convex, self._check.latest
        if not (check.infeasibility and convex.is_explicit):
            return False
        is_suspect = may_hide_contradiction(convex, point.x, self._stopping.allowed)
        return is_suspect and self._is_proved_infeasible

    @cached_property
    def _is_proved_infeasible(self) -> bool:
        convex = self._subproblems.convex
        tolerances = Tolerances(self._options.tol, deadline=self._deadline)
        doubt = _guarded(partial(unless_feasible, convex, cp.CLARABEL, tolerances))
        return doubt is not None and doubt.cause is Cause.INFEASIBLE

    def _conclude(self, ending: Ending) -> None:
        """Set the status, and say what fell short."""
        options, is_certified = self._options, self._certificate.certified
        cause = ending.cause if isinstance(ending, Failure) else None
        if ending is Decision.CONVERGED:
            self.status = cp.OPTIMAL if is_certified else STATIONARY
        elif ending is Decision.STALLED:
            self.status = cp.OPTIMAL_INACCURATE if is_certified else STATIONARY
            self.shortfall = self._unfinished("the accuracy of its steps")
        elif ending is Decision.MAX_ITER:
            self.shortfall = self._unfinished(f"max_iter={options.max_iter}")
        elif ending is Decision.TIME_LIMIT or cause is Cause.OUT_OF_TIME:
            self.shortfall = self._unfinished(f"time_limit={options.time_limit}")
        elif cause is Cause.INFEASIBLE:
            self.status = cp.INFEASIBLE
        elif cause is Cause.UNBOUNDED:
            self.status = cp.UNBOUNDED
        else:
            self.status = cp.SOLVER_ERROR
            raise SolveError(str(ending))

    def _record(self, state: State) -> None:
        options, seconds = self._options, time.perf_counter() - self._began
        value = self._canon.sign * state.point.value
        row = Iteration(len(self._history) + 1, value, state.residual, seconds)
        self._best, self._residual = state.point, state.residual
        self._history.append(row)
        if options.verbose:
            report.print_iteration(row)
        if options.callback is not None:
            self._canon.layout.store(state.point.x)
            with np.errstate(**self._user_errstate):
                options.callback(row)

    def _unfinished(self, limit: str) -> str:
        if self._best is None:
            return (
                f"The solve was stopped by {limit} in its first iteration, with no point to give."
            )
        is_feasible = self._subproblems.convex.is_feasible(self._best.x, ROUGH.accuracy)
        return (
            f"The solve was stopped by {limit} at a residual of {self._residual:.1e} "
            f"(tol={self._options.tol:g}). The variables hold the best iterate"
            f"{'' if is_feasible else ', which does not yet meet the constraints'}."
            f"{f' {_ONLY_A_BOUND}' if self._is_bound else ''}"
        )

    def finish(self) -> Result:
        """Set the variables, and give the account of the solve."""
        sign, steps, value = self._canon.sign, self._steps, None
        if self.status in (cp.INFEASIBLE, cp.UNBOUNDED):
            value = sign * (math.inf if self.status == cp.INFEASIBLE else -math.inf)
            self._canon.layout.store(None)
        elif self._best is not None:
            value = float(sign * self._best.value)
            self._canon.layout.store(self._best.x)
        pairs = zip(self._labels, steps, strict=True)
        notes = [f"{label}: {note}" for label, step in pairs for note in step.notes]
        notes += [*self._stage_notes, *[_ONLY_A_BOUND] * self._is_bound]
        result = Result(
            status=self.status,
            value=value,
            iterations=len(self._history),
            residual=self._residual,
            history=tuple(self._history),
            certificate=self._certificate,
            engines=tuple(
                s.name if self._method is Method.DCA else self._method.value for s in steps
            ),
            notes=tuple(notes),
            seconds=time.perf_counter() - self._began,
            tol=self._options.tol,
        )
        if self._options.verbose:
            report.print_summary(result, self._method, self._stopping.reason, self._labels)
        return result

    def dual_values(self) -> list[Any] | None:
        """Those of the user's constraints, if the solve converged or stalled."""
        has_ended = self.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE, STATIONARY)
        if self._check.latest is None or not has_ended:
            return None
        optimality = self._check.latest[1].steps[0]
        return self._canon.dual_values(optimality.multipliers, optimality.box)

    def accuracy(self) -> tuple[float, float] | None:
        """The x-step's duality gap and the scale of its cost, if the solve is optimal."""
        if self.status != cp.OPTIMAL or self._check.latest is None:
            return None
        optimality = self._check.latest[1].steps[0]
        return optimality.excess, optimality.scale

    def idle_penalties(self) -> list[Penalty]:
        """The designed penalties that left an optimal solution as the convex model has it."""
        if self.status != cp.OPTIMAL or self._check.latest is None:
            return []
        point, check = self._check.latest
        return self._subproblems.idle_penalties(point, check.steps[0].scale)
