"""The proximal gradient step, on all the columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from nrcmodel.linalg.arrays import Array
from nrcmodel.model import smooth
from nrcmodel.model.program import Program
from nrcmodel.solvers.fista import Composite, Fista
from nrcmodel.solvers.needs import is_separable_quadratic, require_native
from nrcmodel.solvers.protocol import Solution, StepFailure, Tolerances, Unsuitable
from nrcmodel.solvers.proximal import Proximal, subgradients

_RENEWALS = 30  # of the metric; a Poisson model from a flat start needs about five
_ROUGH = 1e-2  # the accuracy of a run whose metric is still changing
_SETTLED = 2  # the metric has settled once no entry changes by more than e to this power


def gains_from_working_set(program: Program) -> bool:
    terms = program.smooth
    separable = all(term.matrix.is_selector for term in terms)
    return program.is_explicit and not (
        program.nuclear or separable or any(term.loss.half_line for term in terms)
    )


class ProximalStep:
    """What the steps on smooth terms plus a proximal operator share."""

    def __init__(self, program: Program) -> None:
        require_native(program)
        self.proximal, self._weighted = Proximal(program), (program.norm, program.nuclear)
        self.descent = Fista(program.size)

    def reweigh(self, program: Program) -> bool:
        """Follow a change in the norms' weights, and say whether there was one."""
        if self._weighted[0] is program.norm and self._weighted[1] is program.nuclear:
            return False
        self.proximal, self._weighted = Proximal(program), (program.norm, program.nuclear)
        return True

    def metric(self, program: Program, weights: Sequence[Array]) -> Array:
        return self.proximal.metric(smooth.metric_of(program, weights))


class ProximalGradient(ProximalStep):
    """Smooth terms plus anything in the table of proximal operators."""

    name = "proximal gradient"

    def __init__(self, program: Program) -> None:
        super().__init__(program)
        if gains_from_working_set(program):
            raise Unsuitable("the working set runs the same iteration on fewer columns")
        self._hessian = smooth.DiagonalHessian() if is_separable_quadratic(program) else None

    def solve(self, program: Program, start: Array, tolerances: Tolerances) -> Solution:
        found = self._minimise(program, start, tolerances)
        return replace(found, multipliers=partial(subgradients, program, found.x))

    def _minimise(self, program: Program, start: Array, tolerances: Tolerances) -> Solution:
        self.reweigh(program)
        if self._hessian is not None:
            diagonal = self._hessian.of(program)
            if diagonal.all() and (self.proximal.metric(diagonal) == diagonal).all():
                return self._in_closed_form(program, diagonal)
        x = smooth.interior_start(program, start)
        if x is None:
            raise StepFailure("no point inside the domain is known")
        terms = program.smooth
        metric = self.metric(program, smooth.second_derivatives(terms, program.images(x)))
        # A metric taken at a poor start can be far off, so solve roughly until it has settled.
        settled = all(term.quadratic for term in terms)
        rough = replace(tolerances, accuracy=max(tolerances.accuracy, _ROUGH), u_norm=None)
        for _ in range(_RENEWALS):
            problem = Composite(terms, program.linear, self.proximal.prox, metric)
            found = self.descent.run(problem, x, tolerances if settled else rough)
            x, used = found.x, metric
            metric = self.metric(program, smooth.second_derivatives(terms, found.images))
            was_settled, settled = settled, bool((np.abs(np.log(metric / used)) < _SETTLED).all())
            if was_settled and settled:
                return found
        raise StepFailure("the curvature keeps changing")

    def _in_closed_form(self, program: Program, diagonal: Array) -> Solution:
        centre = smooth.centre_of(program, diagonal)
        x = self.proximal.prox(centre, 1 / diagonal)
        norms = (
            smooth.weighted_norm([diagonal], [x - centre]),
            smooth.weighted_norm([diagonal], [x]),
        )
        return Solution(x, program.images(x), 0.0, *norms)
