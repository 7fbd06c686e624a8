"""Minimise ½ Σ p·v² + c·v over a fixed cone form, for many (p, c), in the current units."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from nrcmodel.linalg.arrays import Array, length
from nrcmodel.linalg.cones import Cones
from nrcmodel.linalg.maps import Sparse
from nrcmodel.solvers.conic.assembly import ConeData, ConicAnswer
from nrcmodel.solvers.conic.interfaces import ConicData, Interface, Output
from nrcmodel.solvers.conic.polishing import Conditions
from nrcmodel.solvers.conic.scaling import Scaling, by_answer, typical
from nrcmodel.solvers.outcomes import Cause, Failure, stalled
from nrcmodel.solvers.tolerances import Tolerances
from nrcmodel.verify.rays import proves_infeasible, proves_unbounded

REACHABLE_RESIDUAL = 1e-8  # the KKT residual that an interior-point method can be expected to reach
_USEFUL = 1e-5  # relative; an answer on which the solver gave up counts only if it is this good
_POLISH_ABOVE = 1e-3  # the share of the allowed error from which polishing is worth its cost
_LEAST_UNIT = 1e-4  # of the size of the solution, where the gradient there is nearly zero
_CLARABEL = Interface(cp.CLARABEL, {})  # for the proofs, whichever solver made the claim


@dataclass(frozen=True, eq=False)
class _Rough:
    objective: tuple[Array, Array]
    vector: Array
    units: Array  # in which each entry was solved for


class Backend:
    """The objective is written straight into the scaled data, so nothing is compiled again."""

    def __init__(self, form: ConeData, solver: Interface, scaling: Scaling) -> None:
        self.scaling = scaling
        self._form = form
        self._solver = solver
        columns = Sparse(form.A).scale_columns(scaling.columns).entries()
        self._A = sp.csc_array(scaling.rows @ columns)
        self._b = scaling.rows @ form.b
        self._conditions = Conditions(self._A, form.cones)
        # The last answer, from which the next solve starts.
        self._origin = np.zeros(form.size)
        self._dual: Array | None = None
        self._rough: _Rough | None = None

    def rescaled(self, scaling: Scaling) -> Backend:
        return Backend(self._form, self._solver, scaling)

    def rescaled_by_answer(self) -> Backend | None:
        """A backend in the units of the last vector, even a useless one; None without one."""
        rough = self._rough
        if rough is None:
            return None
        return self.rescaled(by_answer(self._form, *rough.objective, rough.vector, rough.units))

    def minimise(
        self, square: Array, linear: Array, tolerances: Tolerances
    ) -> ConicAnswer | Failure:
        """Solve for the change from the last answer, in a unit that makes the gradient about 1."""
        scaling, origin, conditions = self.scaling, self._origin, self._conditions
        # Tolerances apply to the objective, so it must not hold the data's large constant part.
        p = square * scaling.columns**2
        c = linear * scaling.columns + p * origin
        b = self._b - self._A @ origin
        size = length(p * origin)
        unit = scaling.unit or max(typical(c), _LEAST_UNIT * size / len(p) ** 0.5)
        data = ConicData(p, c / unit, self._A, b / unit, self._form.cones)
        start = None if self._dual is None else self._dual / unit
        self._rough = self._dual = None
        found = self._solver.run(data, tolerances, start)
        if isinstance(found, Failure):
            return found
        if found.ending in (cp.INFEASIBLE, cp.UNBOUNDED):
            return self._confirmed(found, replace(data, b=self._b / typical(self._b)), tolerances)

        # The solver's own verdict depends on options, so measure optimality here.
        move, dual, slack = unit * found.x, unit * found.dual, unit * found.slack
        error = conditions.error(p, c, b, move, dual, slack)
        scale = length(dual) + length(c) + _LEAST_UNIT**2 * size
        polishes = conditions.can_polish and not self._solver.options and math.isfinite(error)
        if polishes and error > _POLISH_ABOVE * tolerances.accuracy * scale:
            if limit := tolerances.exhausted():
                return limit
            move, dual, slack = conditions.polish(p, c, b, move, dual, slack)
            error = conditions.error(p, c, b, move, dual, slack)
        vector = scaling.columns * (origin + move)
        if math.isfinite(error):
            self._rough = _Rough((square, linear), vector, unit * scaling.columns)
        if not (math.isfinite(error) and (found.ending == cp.OPTIMAL or error <= _USEFUL * scale)):
            return stalled(f"{self._solver.name} could not reach a useful accuracy")
        self._origin, self._dual = origin + move, dual
        return ConicAnswer(
            vector, scaling.rows.T @ dual, scaling.inverse @ slack, error, length(dual)
        )

    def centre(self, tolerances: Tolerances) -> Array | Failure:
        """A point well inside the feasible set, where an interior-point method ends at no cost."""
        unit, zero = typical(self._b), np.zeros(self._form.size)
        data = ConicData(zero, zero, self._A, self._b / unit, self._form.cones)
        found = self._run_for_proof(data, tolerances)
        if isinstance(found, Failure):
            return found
        if found.ending == cp.OPTIMAL:
            return unit * self.scaling.columns * found.x
        rays = self._rays(found, data, tolerances)
        if found.ending == cp.INFEASIBLE and any(map(self._proves_infeasible, rays)):
            return Failure(Cause.INFEASIBLE)
        return stalled("no feasible point could be found")

    def _run_for_proof(self, data: ConicData, tolerances: Tolerances) -> Output | Failure:
        found = _CLARABEL.run(data, tolerances)
        is_too_large = isinstance(found, Failure) and found.cause is Cause.TOO_LARGE
        return self._solver.run(data, tolerances) if is_too_large else found

    def _confirmed(self, claim: Output, data: ConicData, tolerances: Tolerances) -> Failure:
        """Infeasible or unbounded only if a ray proves it. Bad scaling can fake either claim.

        A centre is weak evidence that the set is not empty, so ``ConicSolver`` looks again.
        """
        if claim.ending == cp.INFEASIBLE and self._proves_infeasible(claim.dual):
            return Failure(Cause.INFEASIBLE)
        tight = replace(tolerances, final=True)
        if isinstance(centre := self.centre(tight), Failure):
            return centre
        if claim.ending == cp.UNBOUNDED:
            if self._proves_unbounded(data, claim):
                return Failure(Cause.UNBOUNDED)
            # A ray does not depend on where the set lies.
            again = self._run_for_proof(replace(data, b=0 * data.b), tight)
            if isinstance(again, Failure):
                return again
            if again.ending == cp.UNBOUNDED and self._proves_unbounded(data, again):
                return Failure(Cause.UNBOUNDED)
        return stalled(f"{self._solver.name} found a step {claim.ending}, with no ray to prove it")

    def _rays(self, found: Output, data: ConicData, tolerances: Tolerances) -> Iterator[Array]:
        """The ray, then those of fewer cones: a curved one's part of a ray fades very slowly."""
        yield found.dual
        cones = data.cones
        for fewer in (replace(cones, exp=0, p3d=np.zeros(0)), Cones(cones.zero, cones.nonneg)):
            if 0 < (count := sum(fewer.counts)) < len(data.b):
                relaxed = replace(data, A=data.A[:count], b=data.b[:count], cones=fewer)
                if isinstance(again := self._run_for_proof(relaxed, tolerances), Output):
                    yield np.pad(again.dual, (0, len(data.b) - count))

    def _proves_infeasible(self, ray: Array) -> bool:
        turn = self._form.cones.rotation()
        return proves_infeasible(turn @ self._A, turn @ self._b, self._form.cones, turn @ ray)

    def _proves_unbounded(self, data: ConicData, found: Output) -> bool:
        turn = data.cones.rotation()
        return proves_unbounded(data.p, data.c, turn @ self._A, data.cones, found.x)
