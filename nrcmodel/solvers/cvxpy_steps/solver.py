"""Solve a parametrised step with one of CVXPY's solvers, and have the answer measured."""

from __future__ import annotations

import math
from dataclasses import replace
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

    def solve(self, program: Program, start: Array, tolerances: Tolerances) -> Outcome:
        posed = self._source.posed(program, self._with_models)
        if posed.models:
            x = self._by_newton_steps(posed, program, start, tolerances)
        else:
            x = self._minimiser(posed, program, tolerances)
        if isinstance(x, Failure):
            return self._confirmed(x, program, tolerances)
        images = program.images(x)
        gap = max(_VALUE_ERROR, _gap_for(tolerances)) * sum(map(abs, program.parts(x, images)))
        found = Solution(x, images, 0.0, *smooth.norms_at(program, images), gap)
        return self._measured(found, program, tolerances) if tolerances.final else found

    def _minimiser(self, posed: Posed, program: Program, tolerances: Tolerances) -> Array | Failure:
        """One call of CVXPY. The user's variables keep their values until the whole solve ends."""
        if limit := tolerances.exhausted():
            return limit
        options = {**self._defaults(tolerances), **self._options}
        problem, variables = posed.problem, posed.layout.variables
        with silenced(), holding(variables, [None] * len(variables)):
            call = partial(self._call, problem, options, tolerances)
            called = guarded(self._name, self._options, call)
            x = posed.layout.current()
        if isinstance(called, Failure):
            if called.cause is Cause.STALLED and problem.compilation_time is None:
                return unsuitable(f"{self._name} cannot solve this model's steps. {called}")
            return tolerances.exhausted() or called
        if problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return np.clip(np.nan_to_num(x), program.lower, program.upper)
        if "infeasible" in problem.status or "unbounded" in problem.status:
            return Failure(Cause.INFEASIBLE, f"{self._name} found a step {problem.status}")
        return tolerances.exhausted() or stalled(f"{self._name} ended with {problem.status}")

    def _call(
        self, problem: cp.Problem, options: dict[str, Any], tolerances: Tolerances
    ) -> Failure | None:
        """``Problem.solve`` in its three parts, so that the data are seen before the solver."""
        name, verbose = self._name, self._verbose
        data, chain, inverse = problem.get_problem_data(name, verbose=verbose, solver_opts=options)
        usual = partial(compat.call_chain, problem, data, chain, options, verbose)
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
        if not self._options and not distance <= max(allowed, 2 * reference.error):
            return replace(
                reference,
                face=None,
                note=f"the default solvers polished {self._name}'s last answers",
            )
        excess = abs(sum(program.parts(found.x, found.images)) - program.value(reference.x))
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
