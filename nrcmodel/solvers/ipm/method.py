"""Mehrotra's predictor-corrector method on the optimality conditions of a saddle function."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from nrcmodel.linalg.arrays import Array, ratio
from nrcmodel.linalg.precision import ROUNDING
from nrcmodel.linalg.symmetric import fill
from nrcmodel.model import smooth
from nrcmodel.model.nrc import Envelope
from nrcmodel.model.program import Program
from nrcmodel.solvers.ipm.answers import Iterate, answers
from nrcmodel.solvers.ipm.barriers import Target
from nrcmodel.solvers.ipm.lifting import lift
from nrcmodel.solvers.ipm.newton import Direction, Linearisation, PrimalDual
from nrcmodel.solvers.ipm.rows import ConeRows
from nrcmodel.solvers.ipm.saddle import Saddle
from nrcmodel.solvers.ipm.structure import banded_structure, structure_of
from nrcmodel.solvers.ipm.system import NewtonSystem
from nrcmodel.solvers.outcomes import Failure, Solved, stalled, unsuitable
from nrcmodel.solvers.tolerances import Tolerances

_MOST_ITERATIONS = 80
USUAL_ITERATIONS = 20
_OVERHEAD, _ROW_COST = 7.7e-4, 2.9e-7  # seconds for an iteration and a row; see calibration.py
_LAGGING = 0.1  # the gap waits at this share of what the models of the losses still miss
# Digits come fast at the end, so x is made _SPARE times more accurate than was asked, and the
# constraints and the value a further _SHARP times.
_SPARE, _SHARP = 2, 10
_USEFUL = 1e-3  # the relative error from which an iterate is worth returning
_CLOSED = 1e-9  # or the relative gap, where the smooth terms vanish and give errors no scale
_PATIENCE = 4  # iterations without a better useful one, before it gives up
_REFINE_BELOW = 1e-2  # the relative error from which eliminating rows has cost digits
_FULL_STEP = 0.9  # a predictor that can go this far has found the active rows
_BLOCKED = 0.1  # a first predictor that cannot go this far started with too small slacks
_DISTORTED = 1e-2  # of the gap: regularisation that costs more has begun to slow the iteration
_INSIDE = 1e-2  # a start keeps this share of a box's width from its faces


class InteriorPoint:
    """A saddle function, with all that is prepared for it before the first iteration."""

    def __init__(
        self, saddle: Saddle, rows: ConeRows, system: NewtonSystem, start: Array, metric: Array
    ) -> None:
        self._saddle = saddle
        self._rows = rows
        self._system = system
        self._start = start
        self._metric = metric
        self._may_turn_banded = True

    @property
    def seconds(self) -> float:
        """What a solve is expected to take. It only informs the plan, so a factor of 2 will do."""
        return USUAL_ITERATIONS * (self._system.seconds + seconds_beside_factors(len(self._rows)))

    def solve(
        self, tolerances: Tolerances, kkt_residual: Callable[[list[Solved]], float] | None = None
    ) -> list[Solved] | Failure:
        """Each program at the saddle point. At the deadline the answers are truncated.

        ``kkt_residual`` judges a lifted model, whose rows that tend to zero can lag behind x.
        """
        state = self._first_state(self._start, is_restart=False)
        best: Iterate | None = None
        idle = 0
        retries = _PATIENCE if self._saddle.is_lifted else 0
        for count in range(_MOST_ITERATIONS):
            linearised = self._linearised(state)
            if linearised is None:
                break
            at, predictor = linearised
            if not count and self._is_poor_start(predictor):
                state = self._first_state(state.y + predictor.move, is_restart=True)
                continue
            now = self._measure(state, at, predictor, tolerances)
            if not math.isfinite(now.error):
                break

            if best is None or not best.is_useful or now.error < best.error:
                best, idle = now, 0
            else:
                idle += 1
            is_late = time.perf_counter() > tolerances.deadline
            if is_late or idle == _PATIENCE:
                return self._answers(best, truncated=is_late and best.error > now.allowed)
            if now.error <= max(now.allowed / _SPARE, ROUNDING * (now.gradient_norm + now.size)):
                found = self._answers(best)
                if (
                    not (retries and kkt_residual)
                    or kkt_residual(found) <= _SHARP * tolerances.accuracy
                ):
                    return found
                retries -= 1

            state.advance(_corrector(state, at, predictor, now))
        if best is None or not best.is_useful:
            return stalled("the interior-point method did not converge")
        return self._answers(best)

    def _linearised(self, state: PrimalDual) -> tuple[Linearisation, Direction] | None:
        """The system at this state, and its predictor.

        Once regularisation distorts the predictor, a banded form that pivots takes over for good.
        """
        at = state.linearise(self._system)
        if at is None:
            return None
        predictor = state.direction(at, target=None)
        if not self._may_turn_banded:
            return at, predictor
        distortion = self._system.distortion(predictor.move, predictor.change)
        if not distortion <= _DISTORTED * state.gap():
            self._may_turn_banded = False
            if structure := banded_structure(self._saddle, self._rows):
                self._system = NewtonSystem(self._saddle, self._rows, structure, self._metric)
                return self._linearised(state)
        return at, predictor

    def _is_poor_start(self, predictor: Direction) -> bool:
        """Whether to start again where the predictor points, since the way there is blocked."""
        is_quadratic = all(term.quadratic for term in self._saddle.terms)
        return is_quadratic and predictor.reach > 1 / _BLOCKED

    def _first_state(self, y: Array, is_restart: bool) -> PrimalDual:
        """Slacks and multipliers whose products are all about the cost of one unknown."""
        convex, row_scales = self._saddle.programs[0], self._system.row_scales
        image = self._rows.argument(y)
        constraints = slice(self._rows.spans["limit"].stop)
        cost = smooth.data_size(convex) ** 2
        if is_restart:
            x = y[: convex.size]
            cost += sum(term.value(term.matrix @ x) for term in convex.smooth)
        cost += float(convex.linear**2 @ (1 / self._metric[: convex.size]))
        cost += float(np.sum(np.maximum(image[constraints], 0) ** 2 / row_scales[constraints]))
        product = cost / max(convex.size, 1) or 1.0
        # Curvature may be known only inside the limits, so a start inside stays there.
        stays_inside = not all(term.quadratic for term in self._saddle.terms)
        barriers = self._rows.barriers(image, product, row_scales, stays_inside)
        return PrimalDual(self._saddle, self._rows, y, barriers)

    def _measure(
        self, state: PrimalDual, at: Linearisation, predictor: Direction, tolerances: Tolerances
    ) -> Iterate:
        """The iterate with its error, for which the predictor's move stands."""
        saddle, models, gap = self._saddle, state.models, state.gap()
        x, own = saddle.spans[0], slice(len(saddle.programs[0].smooth))
        norm = smooth.weighted_norm([1 / self._metric[x]], [at.gradient[x]])
        size = smooth.weighted_norm(models.curvatures[own], models.images[own])
        if saddle.coupled:
            inverses = [1 / saddle.terms[i].weights for i in saddle.coupled]
            u_norm = smooth.weighted_norm(inverses, [models.slopes[i] for i in saddle.coupled])
            tolerances = replace(tolerances, u_norm=u_norm)
        allowed = tolerances.allowed(norm, size)
        reference = allowed / tolerances.accuracy
        left = 2 * predictor.move  # the move goes only halfway where a kink is degenerate
        unlifted = slice(saddle.lifts[0].source.size)  # the others need not be unique
        in_x = smooth.weighted_norm([self._metric[unlifted]], [left[unlifted]])
        in_terms = smooth.weighted_norm(models.curvatures, [t.matrix @ left for t in saddle.terms])
        in_rows = _SHARP * smooth.weighted_norm([1 / self._system.row_scales], [state.misses()])
        in_gap = min(ratio(_SHARP * abs(gap), reference), abs(gap) ** 0.5)
        error = float(np.max([in_x, in_terms, in_rows, in_gap]))
        relative = ratio(error, reference)

        # A move along which the cost is flat says nothing about the cost, however long it is.
        excess = abs(gap) + in_terms**2 + in_rows**2 + float(np.abs(at.residual) @ np.abs(left))
        is_closed = excess <= _CLOSED * at.nonsmooth_cost
        return Iterate(
            y=state.y,
            multiplier=state.multiplier(),
            error=error,
            allowed=allowed,
            relative_error=relative,
            is_useful=relative <= _USEFUL or is_closed,
            gradient_norm=norm,
            size=size,
            gap=gap,
            excess=excess if is_closed and relative > _USEFUL else abs(gap) + error**2,
        )

    def _answers(self, iterate: Iterate, truncated: bool = False) -> list[Solved]:
        return answers(self._saddle, self._rows, self._metric, iterate, truncated)


def _corrector(
    state: PrimalDual, at: Linearisation, predictor: Direction, now: Iterate
) -> Direction:
    """Mehrotra's rule aims at the gap times the cube of the share that the predictor leaves."""
    if not state.degree:
        return predictor
    left = state.gap(1 / max(predictor.reach, 1.0)) / now.gap
    lagging = min(now.gap / 2, _LAGGING * state.models.miss() ** 2)
    product = max(left**3 * now.gap, lagging) / state.degree
    target = Target(product, is_local=predictor.reach < 1 / _FULL_STEP)
    return state.direction(at, target, refine=now.relative_error < _REFINE_BELOW)


def prepare(convex: Program, envelopes: Sequence[Envelope] = ()) -> InteriorPoint | Failure:
    """The method for F₁ less these envelopes, or why it does not suit them."""
    lifts, starts = [], []
    for program in (convex, *(envelope.program for envelope in envelopes)):
        lifted = lift(program)
        if lifted is None:
            return unsuitable("a term needs more than second-order cones")
        inside = _inside(lifted.program)
        if inside is None:
            return unsuitable("no point inside the domain is known")
        lifts.append(lifted)
        starts.append(inside)
    saddle, start = Saddle(lifts, envelopes), np.concatenate(starts)
    rows, metric = ConeRows(saddle), _metric(saddle, start)
    structure = structure_of(saddle, rows)
    if structure is None:
        return unsuitable("the Hessian is too large to factor")
    return InteriorPoint(saddle, rows, NewtonSystem(saddle, rows, structure, metric), start, metric)


def seconds_beside_factors(rows: int) -> float:
    """What an iteration takes besides its factorisation and its solves."""
    return _OVERHEAD + _ROW_COST * rows


def least_seconds(programs: Sequence[Program]) -> float:
    """About the least that ``InteriorPoint.seconds`` can be, with nothing prepared."""
    rows = sum(len(p.rows) + (len(p.norm.argument.offset) if p.norm else 0) for p in programs)
    # Differences along every axis of an array leave a band as wide as its least cross-section.
    shapes = [g.shape for p in programs if p.norm for g in p.grids if g.shape]
    band = max((math.prod(shape) // max(shape) for shape in shapes), default=0)
    return USUAL_ITERATIONS * (seconds_beside_factors(rows) + fill.sparse_seconds(rows, band**3))


def _metric(saddle: Saddle, y: Array) -> Array:
    """Each program's diagonal metric at y."""
    images = [term.matrix @ y for term in saddle.terms]
    weights = iter(smooth.second_derivatives(saddle.terms, images))
    metrics = [
        smooth.metric_of(program, [next(weights) for _ in program.smooth], linked=True)
        for program in saddle.programs
    ]
    return np.concatenate(metrics)


def _inside(program: Program) -> Array | None:
    """A starting point near zero, clear of the box's faces where a loss needs that."""
    x = np.clip(np.zeros(program.size), program.lower, program.upper)
    if all(term.quadratic for term in program.smooth):
        return x
    found = smooth.interior_start(program, x)
    if found is None:
        return None
    width = program.upper - program.lower
    margin = _INSIDE * np.where(np.isfinite(width), width, np.abs(found).max())
    inside = np.clip(found, program.lower + margin, program.upper - margin)
    return inside if smooth.in_domain(program.smooth, program.images(inside)) else found
