"""One solve: from a certified design to a result and the variables' values."""

from __future__ import annotations

import math
import time
from typing import Any

import cvxpy as cp
import numpy as np

from nrcmodel.canon.model import Canonicaliser
from nrcmodel.convexity.certify.certificate import Certificate
from nrcmodel.convexity.design.sharing import Design
from nrcmodel.errors import SolveError
from nrcmodel.linalg.arrays import Array
from nrcmodel.model.nrc import Penalty
from nrcmodel.model.smooth import interior_start
from nrcmodel.results import Iteration, Result
from nrcmodel.solve import report
from nrcmodel.solve.dca.driver import iterate
from nrcmodel.solve.dca.inexactness import Schedule
from nrcmodel.solve.dca.stopping import Outcome, State, Stopping, assess
from nrcmodel.solve.dca.subproblems import EmptyKernel, Point, Subproblems
from nrcmodel.solve.fallback import Chain
from nrcmodel.solve.options import Options
from nrcmodel.solve.plan import Routes
from nrcmodel.solvers.ipm.method import ITERATIONS
from nrcmodel.solvers.protocol import (
    Budget,
    Infeasible,
    OverBudget,
    Solved,
    StepFailure,
    TimeUp,
    Tolerances,
    Unbounded,
)
from nrcmodel.verify.answer import Check, check_answer

STATIONARY = "stationary"
_TIGHTER = 1e-2  # a native step whose answer is rejected gets one more try, at this share of tol
_ROUGH = Tolerances(1e-3)  # enough to tell whether a model is feasible


class Run:
    """``finish`` can be called however ``execute`` ended, and keeps the best iterate."""

    def __init__(
        self,
        design: Design,
        certificate: Certificate,
        chains: dict[int | None, Chain],
        canon: Canonicaliser,
        sign: int,
        options: Options,
        began: float,
    ) -> None:
        self._certificate, self._layout, self._sign = certificate, canon.layout, sign
        self._canon = canon
        self._options, self._began = options, began
        for key in (None, *(envelope.penalty.key for envelope in design.envelopes)):
            if key not in chains or chains[key].engine != options.engine:
                chains[key] = Chain(options.engine)
            if not options.warm_start:
                chains[key].forget()
        used = [chains[None], *(chains[envelope.penalty.key] for envelope in design.envelopes)]
        self._subproblems = Subproblems(design.model.convex, design.envelopes, used)
        self._steps = ["x-step", *(f"z-step of {e.penalty.label}" for e in design.envelopes)]
        self._best: Point | None = None
        self._residual = math.inf
        self._route: str | None = None  # what solved the whole model at once
        self._route_notes: list[str] = []
        self._checked: tuple[Point, Check] | None = None
        self._history: list[Iteration] = []
        self.status = cp.USER_LIMIT
        self.shortfall: str | None = None  # what to warn of

    def execute(self) -> None:
        try:
            try:
                self._iterate()
            except EmptyKernel:
                # The kernel inherits the model's equalities, so the model may be what is empty.
                self._subproblems.chains[0].solve(self._subproblems.convex, _ROUGH)
                raise
        except Infeasible:
            self.status = cp.INFEASIBLE
        except Unbounded:
            self.status = cp.UNBOUNDED
        except TimeUp:
            self.shortfall = self._unfinished(f"time_limit={self._options.time_limit}")
        except BaseException:
            for chain in self._subproblems.chains:
                chain.forget()
            raise

    def _iterate(self) -> None:
        options, margin = self._options, self._certificate.margin
        deadline = math.inf if options.time_limit is None else self._began + options.time_limit
        stopping = Stopping(options.tol, options.max_iter, deadline, margin, self._check)
        outcome, tol = self._first_outcome(deadline, stopping), options.tol
        rejected: list[tuple[Point, Check]] = []
        while outcome == "rejected":
            assert self._checked is not None
            rejected.append(self._checked)
            point, check = self._checked
            chain = self._subproblems.chains[check.weakest]
            if chain.is_native and tol == options.tol:
                tol *= _TIGHTER
            else:
                chain.hand_over(str(check))
            try:
                outcome = self._descend(point.x, tol, deadline, stopping)
            except SolveError:
                feasible = [pair for pair in rejected if pair[1].infeasibility <= stopping.allowed]
                if not feasible:
                    raise
                self._best, check = self._checked = min(
                    feasible, key=lambda pair: pair[1].kkt_residual
                )
                outcome, self._residual = "stalled", check.kkt_residual
        if outcome in ("max_iter", "time_limit"):
            self.shortfall = self._unfinished(f"{outcome}={getattr(options, outcome)}")
            return
        if outcome == "stalled":
            self.shortfall = self._unfinished("the accuracy of its steps")
        reached = cp.OPTIMAL if outcome == "converged" else cp.OPTIMAL_INACCURATE
        self.status = reached if self._certificate.certified else STATIONARY

    def _first_outcome(self, deadline: float, stopping: Stopping) -> Outcome:
        """That of the cheapest route: DCA within a budget, the whole model at once, or DCA."""
        options, start = self._options, self._start()
        # A user who allows only a few iterations wants DCA's own iterates.
        wants_dca = (
            not (options.engine.native and options.accelerate) or options.max_iter < ITERATIONS
        )
        if wants_dca or options.engine.options or not self._certificate.certified:
            return self._descend(start, options.tol, deadline, stopping)
        routes = Routes(self._subproblems, options.tol)
        with np.errstate(all="ignore"):
            budget = routes.budget()
        if budget is not None:
            try:
                return self._descend(start, options.tol, deadline, stopping, budget)
            except OverBudget:
                self._route_notes.append("DCA was left, as it was making slow progress")
                for chain in self._subproblems.chains:
                    chain.forget()
        outcome = self._at_once(routes, deadline, stopping)
        if outcome is None:
            self._route = None
            self._subproblems.bind()
        return outcome or self._descend(start, options.tol, deadline, stopping)

    def _at_once(self, routes: Routes, deadline: float, stopping: Stopping) -> Outcome | None:
        schedule = Schedule(self._subproblems, self._options.tol, True, deadline)
        schedule.tighten()
        tolerances, subproblems = schedule.tolerances, self._subproblems

        def kkt_residual(answers: list[Solved]) -> float:
            return self._check(subproblems.whole(answers, tolerances)).kkt_residual

        with np.errstate(all="ignore"):
            for self._route, solve in routes.shortcuts(kkt_residual):
                try:
                    point = subproblems.whole(solve(tolerances), tolerances)
                except (StepFailure, Infeasible, Unbounded, np.linalg.LinAlgError) as failure:
                    # An empty or unbounded kernel looks the same here, so DCA has to tell.
                    self._route_notes.append(
                        f"{self._route} handed over: {failure or 'no solution'}"
                    )
                    continue
                state = assess(point.u, point, tolerances, self._options.tol)
                if point.truncated or stopping.accepts(state):
                    self._record(state)
                    self._residual = state.residual if point.truncated else stopping.residual
                    return "time_limit" if point.truncated else "converged"
                self._route_notes.append(f"{self._route} handed over: {self._check(point)}")
        return None

    def _descend(
        self,
        start: Array,
        tol: float,
        deadline: float,
        stopping: Stopping,
        budget: Budget | None = None,
    ) -> Outcome:
        left, accelerate = self._options.max_iter - len(self._history), self._options.accelerate
        schedule = Schedule(self._subproblems, tol, accelerate, deadline, budget)
        states = iterate(self._subproblems, start, schedule, accelerate, left)
        while True:
            with np.errstate(all="ignore"):
                state = next(states)
            self._record(state)
            with np.errstate(all="ignore"):
                outcome = stopping.outcome(state)
            if outcome is not None:
                self._residual = stopping.residual
                return outcome

    def _check(self, point: Point) -> Check:
        if self._checked is None or self._checked[0] is not point:
            steps = self._subproblems.check(point, point.u)
            check = check_answer(
                self._canon, point.x, point.steps[0].parts, steps, self._options.tol
            )
            self._checked = (point, check)
        return self._checked[1]

    def dual_values(self) -> list[Any] | None:
        """Those of the user's constraints, if the solve came to rest."""
        if self._checked is None or self.status not in (
            cp.OPTIMAL,
            cp.OPTIMAL_INACCURATE,
            STATIONARY,
        ):
            return None
        optimality = self._checked[1].steps[0]
        return self._canon.dual_values(optimality.multipliers, optimality.box)

    def idle_penalties(self) -> list[Penalty]:
        """The designed penalties that left an optimal solution as the convex model has it."""
        if self.status != cp.OPTIMAL or self._checked is None:
            return []
        point, check = self._checked
        return self._subproblems.idle_penalties(point, check.steps[0].scale)

    def _start(self) -> Array:
        """The variables' values, unless they are stale and the start cannot change the answer."""
        convex, chain = self._subproblems.convex, self._subproblems.chains[0]
        origin = np.clip(np.zeros(convex.size), convex.lower, convex.upper)
        values = self._layout.current() if self._options.warm_start else origin * np.nan
        known = np.isfinite(values)
        if not known.any():
            return origin
        values = np.clip(np.where(known, values, 0), convex.lower, convex.upper)
        if not self._certificate.certified:
            return values
        with np.errstate(all="ignore"):
            plain = interior_start(convex, origin)
            worst = math.inf if plain is None else convex.value(plain)
            # A nonconvex penalty leaves F₁ a little high at a good point, hence the margin.
            usable = convex.value(values) <= worst + abs(worst)
        if chain.latest is None or not (usable and np.array_equal(chain.latest, values)):
            chain.latest = values if usable else None
        return values if usable else origin

    def _record(self, state: State) -> None:
        options, seconds = self._options, time.perf_counter() - self._began
        row = Iteration(
            len(self._history) + 1, self._sign * state.point.value, state.residual, seconds
        )
        self._best, self._residual = state.point, state.residual
        self._history.append(row)
        if options.verbose:
            if row.number == 1:
                report.print_engines(self._steps, self._engines(), self._notes())
            report.print_iteration(row)
        if options.callback is not None:
            self._layout.store(state.point.x)
            options.callback(row)

    def _unfinished(self, limit: str) -> str:
        if self._best is None:
            return (
                f"The solve was stopped by {limit} in its first iteration, with no point to give."
            )
        with np.errstate(all="ignore"):
            is_feasible = self._subproblems.convex.is_feasible(self._best.x, _ROUGH.accuracy)
        return (
            f"The solve was stopped by {limit} at a residual of {self._residual:.1e} "
            f"(tol={self._options.tol:g}). The variables hold the best iterate"
            f"{'' if is_feasible else ', which does not yet meet the constraints'}."
        )

    def _engines(self) -> tuple[str, ...]:
        return tuple(self._route or chain.name for chain in self._subproblems.chains)

    def _notes(self) -> tuple[str, ...]:
        pairs = zip(self._steps, self._subproblems.chains, strict=True)
        return (
            *(f"{step}: {note}" for step, chain in pairs for note in chain.notes),
            *self._route_notes,
        )

    def finish(self) -> Result:
        value = None
        if self.status in (cp.INFEASIBLE, cp.UNBOUNDED):
            value = self._sign * (math.inf if self.status == cp.INFEASIBLE else -math.inf)
            self._layout.store(None)
        elif self._best is not None:
            value = float(self._sign * self._best.value)
            self._layout.store(self._best.x)
        result = Result(
            status=self.status,
            value=value,
            iterations=len(self._history),
            residual=self._residual,
            history=tuple(self._history),
            certificate=self._certificate,
            engines=self._engines(),
            notes=self._notes(),
            seconds=time.perf_counter() - self._began,
        )
        if self._options.verbose:
            report.print_summary(result)
        return result
