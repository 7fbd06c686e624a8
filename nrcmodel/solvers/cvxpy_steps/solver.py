"""Solve a parametrised step with one of CVXPY's solvers, and have the answer measured."""

from __future__ import annotations

import math
from dataclasses import replace
from enum import Enum
from functools import partial
from typing import Any, Protocol

import cvxpy as cp
import numpy as np

from nrcmodel.canon import compat
from nrcmodel.canon.layout import holding
from nrcmodel.errors import silenced
from nrcmodel.linalg.arrays import Array
from nrcmodel.model import smooth
from nrcmodel.model.program import Program
from nrcmodel.solvers.conic.calls import call_solver, pass_on_interrupt
from nrcmodel.solvers.conic.interfaces import Interface, guarded, time_limit_option
from nrcmodel.solvers.cvxpy_steps.dpp import Posed
from nrcmodel.solvers.cvxpy_steps.misfit import misfit
from nrcmodel.solvers.cvxpy_steps.rescaling import Compiled, Rescaler
from nrcmodel.solvers.outcomes import Cause, Failure, Outcome, Solution, stalled, unsuitable
from nrcmodel.solvers.protocol import Solve
from nrcmodel.solvers.tolerances import Tolerances

# An interior-point method's error in x is about the root of its gap. Outside this range, a gap
# saves no iterations, or meets only rounding.
_TIGHTEST_GAP, _LOOSEST_GAP = 1e-11, 1e-4
# The defaults of these leave x with too few digits for the default tol.
_ACCURATE: dict[str, dict[str, Any]] = {
    cp.SCS: {"eps_abs": 1e-9, "eps_rel": 1e-9},
    cp.OSQP: {"eps_abs": 1e-10, "eps_rel": 1e-10, "max_iter": 200_000},
}
_VALUE_ERROR = 1e-9  # relative; the least that an answer has, if it is not measured
_MODELS = 100  # a Poisson model from a flat start needs about thirty
_DAMPING = 1e-2  # the least curvature of a term that is flat far out, as a share of its mean


class Attempt(Enum):
    """The ways to call a solver. It gets the next when it stalls, unless the user gave options."""

    ACCURATE = "our settings"
    PLAIN = "its own defaults"
    RESCALED = "rescaled data"


class Source(Protocol):
    def posed(self, program: Program, with_models: bool = False) -> Posed: ...


class CvxpySolver:
    """CVXPY gives no multipliers for the terms of a cost, and no estimate of the error.

    So a final answer is measured against that of the ``judge``, our default solvers, whose
    multipliers then serve for the check. If it has too few digits, and no option of the user's is
    the cause, it is polished: the judge's takes its place. A claim that a step is infeasible or
    unbounded goes to the ``prover``, which checks a ray.
    """

    def __init__(
        self,
        source: Source,
        interface: Interface,
        with_models: bool,
        judge: Solve,
        prover: Solve,
    ) -> None:
        self._source = source
        self._name = interface.name
        self._options = interface.options
        self._verbose = interface.verbose
        self._with_models = with_models
        self._judge = judge
        self._prover = prover
        self._attempts = [Attempt.ACCURATE] if self._options else list(Attempt)  # the present first
        self._rescaler = Rescaler(self._name)

    def solve(self, program: Program, start: Array, tolerances: Tolerances) -> Outcome:
        posed = self._source.posed(program, self._with_models)
        x = self._by_any_attempt(posed, program, start, tolerances)
        if isinstance(x, Failure):
            return x
        images = program.images(x)
        gap = max(_VALUE_ERROR, _gap_for(tolerances)) * sum(map(abs, program.parts(x, images)))
        found = Solution(x, images, 0.0, *smooth.norms_at(program, images), gap)
        if self._attempts[0] is not Attempt.ACCURATE:
            note = f"{self._name} stalled, and went on with {self._attempts[0].value}"
            found = replace(found, note=note)
        return self._measured(found, program, tolerances) if tolerances.final else found

    def _by_any_attempt(
        self, posed: Posed, program: Program, start: Array, tolerances: Tolerances
    ) -> Array | Failure:
        """The attempt that succeeds comes first from then on, since a stall can take long."""
        stalls = []
        for _ in range(len(self._attempts)):
            if posed.models:
                x = self._by_newton_steps(posed, program, start, tolerances)
            else:
                x = self._minimiser(posed, program, tolerances)
            if not isinstance(x, Failure):
                return x
            failure = self._confirmed(x, program, tolerances)
            if failure.cause is not Cause.STALLED:
                return failure
            stalls.append(failure)
            self._attempts.append(self._attempts.pop(0))
        return stalls[0]

    def _minimiser(self, posed: Posed, program: Program, tolerances: Tolerances) -> Array | Failure:
        """One call of CVXPY. The user's variables keep their values until the whole solve ends."""
        if limit := tolerances.exhausted():
            return limit
        variables = posed.layout.variables
        with silenced(), holding(variables, [None] * len(variables)):
            called = guarded(
                self._name, self._options, lambda: self._attempt(posed.problem, tolerances)
            )
            x = posed.layout.current()
        if isinstance(called, Failure):
            if called.cause is not Cause.STALLED:
                return called
            reason = guarded(self._name, {}, lambda: misfit(posed.problem, self._name))
            return unsuitable(str(reason)) if reason else tolerances.exhausted() or called
        status, unit = called
        # The last attempt may give its iterate at its own limit, as a final one is measured.
        is_last = status == cp.USER_LIMIT and self._attempts[0] is Attempt.RESCALED
        is_usable = is_last and np.isfinite(x).all() and not tolerances.exhausted()
        if status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE) or is_usable:
            return np.clip(np.nan_to_num(unit * x), program.lower, program.upper)
        if "infeasible" in status or "unbounded" in status:  # only a claim; the prover says which
            return Failure(Cause.INFEASIBLE, f"{self._name} found a step {status}")
        return tolerances.exhausted() or stalled(f"{self._name} ended with {status}")

    def _attempt(self, problem: cp.Problem, tolerances: Tolerances) -> tuple[str, float] | Failure:
        """The status, and the unit of the variables' values."""
        options = {**self._defaults(tolerances), **self._options}
        if self._attempts[0] is Attempt.RESCALED:
            problem, compiled, unit = self._rescaler.rescaled(problem)
        else:
            unit = 1.0
            compiled = problem.get_problem_data(
                self._name, verbose=self._verbose, solver_opts=options
            )
        return self._call(problem, compiled, options, tolerances) or (problem.status, unit)

    def _call(
        self,
        problem: cp.Problem,
        compiled: Compiled,
        options: dict[str, Any],
        tolerances: Tolerances,
    ) -> Failure | None:
        """The rest of ``Problem.solve``, with the data seen before the solver gets them."""
        name, verbose = self._name, self._verbose
        data, chain, inverse = compiled
        # A problem caches its solver, which would keep our settings and the state it stalled in.
        cache = problem if self._attempts[0] is Attempt.ACCURATE else cp.Problem(cp.Minimize(0))
        usual = partial(compat.call_chain, cache, data, chain, options, verbose)
        if name in (cp.CLARABEL, cp.SCS) and not compat.has_long_power_cones(data):
            arrays = {key: data[key] for key in "PcAb" if key in data}
            cones = compat.cones_of(data)
            raw = call_solver(name, arrays, cones, options, verbose, tolerances, usual=usual)
        else:
            raw = usual()
        if isinstance(raw, Failure):
            return raw
        pass_on_interrupt(name, raw)
        problem.unpack_results(raw, chain, inverse)
        return None

    def _defaults(self, tolerances: Tolerances) -> dict[str, Any]:
        options: dict[str, Any] = time_limit_option(self._name, tolerances)
        if self._attempts[0] is not Attempt.ACCURATE:
            return options
        if self._name == cp.CLARABEL:
            names = ("tol_gap_abs", "tol_gap_rel", "tol_feas")
            return options | dict.fromkeys(names, _gap_for(tolerances))
        return options if "eps" in self._options else options | _ACCURATE.get(self._name, {})

    def _by_newton_steps(
        self, posed: Posed, program: Program, start: Array, tolerances: Tolerances
    ) -> Array | Failure:
        """Proximal Newton steps, until the models are right over a full step or stop improving."""
        x = smooth.interior_start(program, start)
        if x is None:
            return stalled("no point inside the domain is known")
        terms = [program.smooth[number] for number in posed.models.numbers]
        previous = math.inf
        for _ in range(_MODELS):
            images = program.images(x)
            curvatures = posed.models.renew(program, images, _DAMPING)
            target = self._minimiser(posed, program, tolerances)
            if isinstance(target, Failure):
                return target
            at = [images[number] for number in posed.models.numbers]
            moves = [term.matrix @ (target - x) for term in terms]
            share = smooth.descent_share(terms, at, moves, curvatures)
            x = x + share * (target - x) if share < 1 else target
            if share == 1:
                error = smooth.model_error(terms, at, moves, curvatures)
                norm, size = smooth.norms_at(program, program.images(x))
                is_noise = previous <= error <= _VALUE_ERROR**0.5 * (norm + size)
                if error <= tolerances.allowed(norm, size) or is_noise:
                    return x
                previous = error
        return stalled(f"no convergence in {_MODELS} quadratic models on {self._name}")

    def _measured(self, found: Solution, program: Program, tolerances: Tolerances) -> Outcome:
        reference = self._judge(program, replace(tolerances, may_truncate=False))
        if isinstance(reference, Failure):
            return reference
        weights = smooth.second_derivatives(program.smooth, reference.images)
        moves = list(map(np.subtract, found.images, reference.images))
        distance = float(np.nan_to_num(smooth.weighted_norm(weights, moves), nan=np.inf))
        allowed = tolerances.allowed(reference.gradient_norm, reference.size)
        parts = program.parts(found.x, found.images)
        excess = abs(sum(parts) - program.value(reference.x))
        # The distance sees only the smooth terms, of which a linear program has none.
        is_accurate = (
            distance <= max(allowed, 2 * reference.error)
            and excess <= max(tolerances.accuracy * sum(map(abs, parts)), 2 * reference.gap)
            and program.is_feasible(found.x, tolerances.accuracy)
        )
        if not self._options and not is_accurate:
            return replace(
                reference,
                face=None,
                note=f"the default solvers polished {self._name}'s last answers",
            )
        return replace(
            found,
            error=max(distance, reference.error),
            gap=excess + reference.gap,
            gradient_norm=reference.gradient_norm,
            multipliers=reference.multipliers,
        )

    def _confirmed(self, failure: Failure, program: Program, tolerances: Tolerances) -> Failure:
        """Bad scaling can fake a claim that a step is infeasible or unbounded."""
        if failure.cause is not Cause.INFEASIBLE:
            return failure
        verdict = self._prover(program, tolerances)
        return verdict if isinstance(verdict, Failure) else stalled(f"{failure}, which it is not")


def _gap_for(tolerances: Tolerances) -> float:
    return min(max(tolerances.accuracy**2, _TIGHTEST_GAP), _LOOSEST_GAP)
