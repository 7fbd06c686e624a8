"""Minimise ½ Σ p·v² + c·v over a fixed cone form, for many (p, c), in the current units."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NoReturn

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from nrcmodel.linalg.arrays import Array, length
from nrcmodel.linalg.cones import Cones
from nrcmodel.linalg.maps import Sparse
from nrcmodel.solvers.conic.assembly import ConeData, ConicAnswer
from nrcmodel.solvers.conic.interfaces import ConicData, Output, Solver
from nrcmodel.solvers.conic.polishing import Conditions
from nrcmodel.solvers.conic.scaling import Scaling, typical
from nrcmodel.solvers.protocol import Infeasible, StepFailure, Tolerances, Unbounded
from nrcmodel.verify.rays import proves_infeasible, proves_unbounded

_USEFUL = 1e-5  # relative; an answer on which the solver gave up counts only if it is this good
_POLISH_ABOVE = 1e-3  # the share of the allowed error from which polishing is worth its cost
_LEAST_UNIT = 1e-4  # of the size of the solution, where the gradient there is nearly zero


class Backend:
    """The objective is written straight into the assembled data, so nothing is compiled again."""

    def __init__(self, form: ConeData, solver: Solver, scaling: Scaling) -> None:
        self._form, self._solver = form, solver
        self.rescale(scaling)

    def rescale(self, scaling: Scaling) -> None:
        self.scaling, form = scaling, self._form
        self._A = sp.csc_array(
            scaling.rows @ Sparse(form.A).scale_columns(scaling.columns).entries()
        )
        self._b = scaling.rows @ form.b
        self._conditions = Conditions(self._A, form.cones)
        self._origin = np.zeros(form.size)
        self._dual: Array | None = None
        self.rough: tuple[Array, Array] | None = None  # the last vector, and its entries' units

    def minimise(self, square: Array, linear: Array, tolerances: Tolerances) -> ConicAnswer:
        """Solve for the change from the last answer, in a unit that makes the gradient about 1."""
        scaling, origin, conditions = self.scaling, self._origin, self._conditions
        p = square * scaling.columns**2
        # Tolerances apply to the objective, so it must not hold the data's large constant part.
        b, c = self._b - self._A @ origin, linear * scaling.columns + p * origin
        size = length(p * origin)
        unit = scaling.unit or max(typical(c), _LEAST_UNIT * size / len(p) ** 0.5)
        data = ConicData(p, c / unit, self._A, b / unit, self._form.cones)
        self.rough, start, self._dual = None, self._dual, None
        found = self._solver.run(data, tolerances, None if start is None else start / unit)
        if found.ending in (cp.INFEASIBLE, cp.UNBOUNDED):
            self._confirm(found, replace(data, b=self._b / typical(self._b)), tolerances)
        move, dual, slack = unit * found.x, unit * found.dual, unit * found.slack
        if not self._solver.is_direct:
            dual, slack = conditions.in_cones(b, move, dual, slack)
        # The solver's own verdict depends on options, so measure optimality here.
        error = conditions.error(p, c, b, move, dual, slack)
        scale = length(dual) + length(c) + _LEAST_UNIT**2 * size
        polishes = conditions.can_polish and not self._solver.options and math.isfinite(error)
        if polishes and error > _POLISH_ABOVE * tolerances.accuracy * scale:
            move, dual, slack = conditions.polish(p, c, b, move, dual, slack)
            error = conditions.error(p, c, b, move, dual, slack)
        vector = scaling.columns * (origin + move)
        if math.isfinite(error):
            self.rough = (vector, unit * scaling.columns)
        if not (math.isfinite(error) and (found.ending == cp.OPTIMAL or error <= _USEFUL * scale)):
            raise StepFailure(f"{self._solver.name} could not reach a useful accuracy")
        self._origin, self._dual = origin + move, dual
        return ConicAnswer(
            vector, scaling.rows.T @ dual, scaling.inverse @ slack, error, length(dual)
        )

    def centre(self, tolerances: Tolerances) -> Array:
        """A point well inside the feasible set, where an interior-point method ends at no cost."""
        unit, zero = typical(self._b), np.zeros(self._form.size)
        data = ConicData(zero, zero, self._A, self._b / unit, self._form.cones)
        found = Solver(cp.CLARABEL, {}).run(data, tolerances)
        if found.ending == cp.INFEASIBLE and any(
            map(self._proves_infeasible, self._rays(found, data, tolerances))
        ):
            raise Infeasible
        if found.ending != cp.OPTIMAL:
            raise StepFailure("no feasible point could be found")
        return unit * self.scaling.columns * found.x

    def _confirm(self, claim: Output, data: ConicData, tolerances: Tolerances) -> NoReturn:
        """Raise Infeasible or Unbounded if a ray proves it. Bad scaling can fake either claim."""
        if claim.ending == cp.INFEASIBLE and self._proves_infeasible(claim.dual):
            raise Infeasible
        tight = replace(tolerances, final=True)
        self.centre(tight)
        if claim.ending == cp.UNBOUNDED:
            if self._proves_unbounded(data, claim):
                raise Unbounded
            # A ray does not depend on where the set lies.
            again = Solver(cp.CLARABEL, {}).run(replace(data, b=0 * data.b), tight)
            if again.ending == cp.UNBOUNDED and self._proves_unbounded(data, again):
                raise Unbounded
        raise StepFailure(
            f"{self._solver.name} found a step {claim.ending}, with no ray to prove it"
        )

    def _rays(self, found: Output, data: ConicData, tolerances: Tolerances) -> Iterator[Array]:
        """The ray, then those of fewer cones: a curved one's part of a ray fades very slowly."""
        yield found.dual
        cones = data.cones
        for fewer in (replace(cones, exp=0, p3d=np.zeros(0)), Cones(cones.zero, cones.nonneg)):
            if 0 < (count := sum(fewer.counts)) < len(data.b):
                relaxed = replace(data, A=data.A[:count], b=data.b[:count], cones=fewer)
                yield np.pad(
                    Solver(cp.CLARABEL, {}).run(relaxed, tolerances).dual, (0, len(data.b) - count)
                )

    def _proves_infeasible(self, ray: Array) -> bool:
        turn = self._form.cones.rotation()
        return proves_infeasible(turn @ self._A, turn @ self._b, self._form.cones, turn @ ray)

    def _proves_unbounded(self, data: ConicData, found: Output) -> bool:
        turn = data.cones.rotation()
        return proves_unbounded(data.p, data.c, turn @ self._A, data.cones, found.x)
