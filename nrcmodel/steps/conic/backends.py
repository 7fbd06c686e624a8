"""Minimise ½ Σ p·v² + c·v under fixed CVXPY constraints, compiled once, for many (p, c)."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from nrcmodel.errors import ModelError, silenced
from nrcmodel.linalg.arrays import Array, length
from nrcmodel.reading.layout import holding
from nrcmodel.steps.conic.cone_program import ConeProgram
from nrcmodel.steps.conic.optimality import Conditions
from nrcmodel.steps.protocol import Goal, Infeasible, StepFailure, Unbounded

_CLARABEL_ENDINGS = {
    "Solved": cp.OPTIMAL,
    "AlmostSolved": cp.OPTIMAL,
    "PrimalInfeasible": cp.INFEASIBLE,
    "DualInfeasible": cp.UNBOUNDED,
    # Rounding stopped it, perhaps at a good point.
    "InsufficientProgress": cp.OPTIMAL_INACCURATE,
    "NumericalError": cp.OPTIMAL_INACCURATE,
}
_SCS_ENDINGS = {1: cp.OPTIMAL, 2: cp.OPTIMAL, -2: cp.INFEASIBLE, -1: cp.UNBOUNDED}
_SCS_INTERRUPTED = -5


@dataclass(frozen=True, eq=False)
class Answer:
    vector: Array
    error: float
    gap: float
    gradient_norm: float  # the size of the multipliers


@contextmanager
def _guarded(solver: str, options: Mapping[str, Any]) -> Iterator[None]:
    """Silence CVXPY, whose warnings are about our problem and not the user's, and sort errors."""
    with silenced():
        try:
            yield
        except (KeyboardInterrupt, SystemExit, MemoryError):
            raise
        # A panic in Clarabel's Rust code is a BaseException.
        except BaseException as error:
            if isinstance(error, TypeError | ValueError | AttributeError) and options:
                raise ModelError(f"{solver} refused the options {dict(options)}: {error}") from None
            raise StepFailure(f"{solver} failed: {error}") from error


def _compile(problem: cp.Problem, solver: str, **keywords: Any) -> tuple[Any, Any, Any]:
    # CVXPY derives starting points from the variables' values, and fails on some stale ones.
    variables = problem.variables()
    with silenced(), holding(variables, [None] * len(variables)):
        try:
            return problem.get_problem_data(solver, solver_opts={}, **keywords)
        except cp.SolverError as error:
            raise ModelError(
                f"The solver {solver} cannot solve this model's steps: {error}"
            ) from None


class PatchedBackend:
    """Clarabel or SCS. The objective is written straight into the compiled data.

    A cp.Parameter would do the same, but compiling one takes memory of order size².
    """

    def __init__(self, form: ConeProgram, solver: str) -> None:
        size = form.variable.size
        numbering = cp.Minimize(np.arange(1.0, size + 1) @ form.variable)
        data, chain, _ = _compile(cp.Problem(numbering, form.constraints), solver, ignore_dpp=True)
        self._data = {key: data[key] for key in ("A", "b", "dims")}
        self._interface, self._solver = chain.solver, solver
        self._conditions = Conditions(data["A"], data["dims"])
        self._places = np.argsort(data["c"])[-size:]
        self._origin = np.zeros(len(data["c"]))
        self._dual: Array | None = None

    def minimise(
        self, square: Array, linear: Array, goal: Goal, options: Mapping[str, Any]
    ) -> Answer:
        """Solve for the change from the last answer, in a unit that makes the forces about 1."""
        A, origin = self._data["A"], self._origin
        p, c = np.zeros(len(origin)), np.zeros(len(origin))
        p[self._places], c[self._places] = square, linear
        b, c = self._data["b"] - A @ origin, c + p * origin
        # Tolerances apply to the objective, so it must not hold the data's large constant part.
        unit = max(_typical(c), 1e-4 * length(p * origin) / len(p) ** 0.5)
        data = {**self._data, "P": sp.diags_array(p, format="csc"), "b": b / unit, "c": c / unit}
        run = self._run_clarabel if self._solver == cp.CLARABEL else self._run_scs
        *parts, ending = run(data, unit, goal, options)
        move, dual, slack = (unit * np.asarray(part) for part in parts)
        if ending in (cp.INFEASIBLE, cp.UNBOUNDED):
            # Bad scaling can fake either verdict, so check it in a way that scaling cannot touch.
            self._dual = None
            if ending == cp.UNBOUNDED and length(move[p > 0]) <= 1e-4 * length(move):
                rays = {**data, "b": 0 * b}  # a ray does not depend on where the set lies
                if run(rays, 1.0, goal, options)[3] == cp.UNBOUNDED:
                    raise Unbounded
            if ending == cp.INFEASIBLE:
                limits = self._data["b"] / _typical(self._data["b"])
                bare = {**data, "P": 0 * data["P"], "b": limits, "c": 0 * c}
                if run(bare, 1.0, goal, options)[3] == cp.INFEASIBLE:
                    raise Infeasible
            raise StepFailure(f"{self._solver} wrongly found a step {ending}")
        # The solver's own verdict depends on options, so measure optimality here.
        error = self._conditions.error(p, c, b, move, dual, slack)
        scale = length(dual) + length(c) + length(p * origin) * 1e-6
        if self._conditions.can_polish and not options and error > 1e-3 * goal.accuracy * scale:
            move, dual = self._conditions.polish(p, c, b, move, dual)
            error = self._conditions.error(p, c, b, move, dual, slack)
        if not (math.isfinite(error) and (ending == cp.OPTIMAL or error <= 1e-5 * scale)):
            raise StepFailure(f"{self._solver} could not reach a useful accuracy")
        self._origin, self._dual = origin + move, dual
        return Answer(self._origin[self._places], error, error * length(dual), length(dual))

    def _run_clarabel(
        self, data: dict[str, Any], unit: float, goal: Goal, options: Mapping[str, Any]
    ) -> tuple[Any, Any, Any, str]:
        tolerance = 1e-11 if goal.final else 1e-9
        settings = {"tol_gap_abs": tolerance, "tol_gap_rel": tolerance, "tol_feas": tolerance}
        settings["time_limit"] = max(goal.deadline - time.perf_counter(), 1e-3)
        with _guarded(self._solver, options):
            raw = self._interface.solve_via_data(data, False, False, {**settings, **options}, None)
        goal.check_time()
        if str(raw.status) not in _CLARABEL_ENDINGS:
            raise StepFailure(f"{self._solver} ended with {raw.status}")
        return raw.x, raw.z, raw.s, _CLARABEL_ENDINGS[str(raw.status)]

    def _run_scs(
        self, data: dict[str, Any], unit: float, goal: Goal, options: Mapping[str, Any]
    ) -> tuple[Any, Any, Any, str]:
        tolerance = min(max(1e-3 * goal.accuracy, 1e-11), 1e-5)
        settings: dict[str, Any] = (
            {} if "eps" in options else {"eps_abs": tolerance, "eps_rel": 1e-3 * tolerance}
        )
        if goal.deadline < math.inf:
            settings["time_limit_secs"] = max(goal.deadline - time.perf_counter(), 1e-3)
        cache = {}
        if self._dual is not None:
            cache[cp.SCS] = {"x": np.zeros(len(data["c"])), "y": self._dual / unit, "s": data["b"]}
        with _guarded(self._solver, options):
            raw = self._interface.solve_via_data(data, True, False, {**settings, **options}, cache)
        goal.check_time()
        status = raw["info"]["status_val"]
        if status == _SCS_INTERRUPTED:
            raise KeyboardInterrupt
        if status not in _SCS_ENDINGS:
            raise StepFailure(f"{self._solver} ended with {raw['info']['status']}")
        return raw["x"], raw["y"], raw["s"], _SCS_ENDINGS[status]


def _typical(values: Array) -> float:
    sizes = np.abs(values)
    return float(np.median(sizes[sizes > 1e-7 * sizes.max()])) if sizes.any() else 1.0


_TIGHT: dict[str, dict[str, Any]] = {
    "OSQP": {"eps_abs": 1e-10, "eps_rel": 1e-10, "max_iter": 200_000},
}


class ParametrisedBackend:
    """Any other solver, through cp.Parameter, which CVXPY compiles once."""

    def __init__(self, form: ConeProgram, solver: str, is_linear: bool) -> None:
        self._form, self._solver = form, solver
        size = form.variable.size
        self._square, self._linear = cp.Parameter(size, nonneg=True), cp.Parameter(size)
        self._square.value, self._linear.value = np.ones(size), np.ones(size)
        cost = self._linear @ form.variable
        if not is_linear:
            cost += 0.5 * cp.sum_squares(cp.multiply(self._square, form.variable))
        self._problem = cp.Problem(cp.Minimize(cost), form.constraints)
        _compile(self._problem, solver)
        self._auditor: PatchedBackend | None = None

    def minimise(
        self, square: Array, linear: Array, goal: Goal, options: Mapping[str, Any]
    ) -> Answer:
        self._square.value, self._linear.value = np.sqrt(square), linear
        with _guarded(self._solver, options):
            data, chain, inverse = self._problem.get_problem_data(self._solver, solver_opts={})
            settings = {**_TIGHT.get(self._solver, {}), **options}
            raw = chain.solver.solve_via_data(data, False, False, settings, {})
            solution = chain.invert(raw, inverse)
        goal.check_time()
        if solution.status in (cp.INFEASIBLE, cp.UNBOUNDED):
            raise Infeasible if solution.status == cp.INFEASIBLE else Unbounded
        if solution.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            raise StepFailure(f"{self._solver} ended with the status {solution.status}")
        vector = np.ravel(solution.primal_vars[self._form.variable.id])
        error = 0.0
        if goal.final and (options or solution.status != cp.OPTIMAL):
            # Options may have loosened the solver, and its residuals are not to hand.
            self._auditor = self._auditor or PatchedBackend(self._form, cp.CLARABEL)
            check = self._auditor.minimise(square, linear, goal, {})
            change = vector - check.vector
            error = (
                check.error
                + length(np.sqrt(square) * change)
                + abs((linear + square * check.vector) @ change) / (length(linear) or 1.0)
            )
        return Answer(vector, error, 1e-8 * float(np.abs(linear) @ np.abs(vector)), length(linear))
