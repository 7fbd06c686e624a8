"""FISTA on all the columns, in a metric that follows the curvature."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import ClassVar

import numpy as np

from nrcmodel.linalg.arrays import Array
from nrcmodel.model import smooth
from nrcmodel.model.program import Program
from nrcmodel.solvers import needs
from nrcmodel.solvers.fista import Composite, Fista
from nrcmodel.solvers.outcomes import (
    Failure,
    Outcome,
    Solution,
    stalled,
)
from nrcmodel.solvers.protocol import Need
from nrcmodel.solvers.proximal import CLOSED_FORM, Proximal, subgradients
from nrcmodel.solvers.tolerances import Tolerances

_RENEWALS = 30  # of the metric; a Poisson model from a flat start needs about five
_ROUGH = 1e-2  # the accuracy of a run whose metric is still changing
_SETTLED = 2  # the metric has settled once no entry changes by more than e to this power


class ProximalGradient:
    """Smooth terms plus norms or nuclear norms of x itself, with bounds."""

    name: ClassVar[str] = "proximal gradient"
    needs: ClassVar[tuple[Need, ...]] = (
        *needs.COMPOSITE,
        CLOSED_FORM,
        Need(
            "a model on which a working set saves nothing",
            lambda program: not needs.gains_from_working_set(program),
        ),
    )

    def __init__(self, program: Program) -> None:
        self._proximal = Proximal(program)
        self._fista = Fista(program.size)
        self._hessian = smooth.DiagonalHessian() if needs.is_separable_quadratic(program) else None

    def solve(self, program: Program, start: Array, tolerances: Tolerances) -> Outcome:
        if not self._proximal.has_weights_of(program):
            self._proximal = Proximal(program)
        found = self._in_closed_form(program) or self._iterate(program, start, tolerances)
        if isinstance(found, Failure):
            return found
        return replace(found, multipliers=partial(subgradients, program, found.x))

    def _iterate(self, program: Program, start: Array, tolerances: Tolerances) -> Outcome:
        """A metric taken at a poor start can be far off, so runs are rough until it has settled."""
        x = smooth.interior_start(program, start)
        if x is None:
            return stalled("no point inside the domain is known")
        metric = self._metric(program, program.images(x))
        is_settled = all(term.quadratic for term in program.smooth)
        rough = replace(tolerances, accuracy=max(tolerances.accuracy, _ROUGH), u_norm=None)
        for _ in range(_RENEWALS):
            problem = Composite(program.smooth, program.linear, self._proximal.prox, metric)
            found = self._fista.run(problem, x, tolerances if is_settled else rough)
            if isinstance(found, Failure):
                return found
            x, metric = found.x, self._metric(program, found.images)
            was_settled = is_settled
            is_settled = bool((np.abs(np.log(metric / problem.metric)) < _SETTLED).all())
            if was_settled and is_settled:
                return found
        return stalled("the curvature keeps changing")

    def _metric(self, program: Program, images: Sequence[Array]) -> Array:
        weights = smooth.second_derivatives(program.smooth, images)
        return self._proximal.metric(smooth.metric_of(program, weights))

    def _in_closed_form(self, program: Program) -> Solution | None:
        """One proximal step, if the Hessian is diagonal and can serve as the metric."""
        if self._hessian is None:
            return None
        diagonal = self._hessian.of(program)
        if not (diagonal.all() and (self._proximal.metric(diagonal) == diagonal).all()):
            return None
        centre = smooth.centre_of(program, diagonal)
        x = self._proximal.prox(centre, 1 / diagonal)
        gradient_norm = smooth.weighted_norm([diagonal], [x - centre])
        size = smooth.weighted_norm([diagonal], [x])
        return Solution(x, program.images(x), 0.0, gradient_norm, size)
