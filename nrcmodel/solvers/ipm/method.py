"""Mehrotra's predictor-corrector method on the optimality conditions of a saddle function."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from nrcmodel.linalg.arrays import Array, ratio
from nrcmodel.linalg.groups import Groups
from nrcmodel.model import smooth
from nrcmodel.model.multipliers import Multipliers
from nrcmodel.model.program import Program, join_affine
from nrcmodel.solvers.ipm.barriers import Equalities, Orthant, SecondOrder
from nrcmodel.solvers.ipm.curved import Models
from nrcmodel.solvers.ipm.saddle import Saddle, Source
from nrcmodel.solvers.ipm.system import NewtonSystem, dissection_seconds
from nrcmodel.solvers.protocol import (
    ROUNDING,
    Solution,
    Solved,
    StepFailure,
    Tolerances,
    Unsuitable,
    known,
)

ITERATIONS = 80  # at most; about twenty are usual
_USUAL_ITERATIONS, _OVERHEAD, _ROW_COST = 20, 6e-4, 3e-7  # seconds for each, and for each row in it
_TO_BOUNDARY = 0.99
_LAGGING = 0.1  # the gap waits at this share of what the models of the losses still miss
# Digits come fast at the end, so x gets a spare factor, and the constraints and the value more.
_SPARE, _SHARP = 2, 10
_PATIENCE, _USEFUL = 4, 1e-3  # it gives up after so many idle iterations, near the end
_REFINE_BELOW = 1e-2  # the relative error from which eliminating rows has cost digits
_INSIDE = 1e-2  # a start keeps this share of a box's width from its faces
_ZERO = 1e-3  # a norm's argument is zero if its multiplier is this far inside its ball
_CONES = ("equality", "limit", "modulus", "norm", "ball")


@dataclass(frozen=True, eq=False)
class _Iterate:
    y: Array
    multiplier: Array
    error: float
    relative_error: float
    gradient_norm: float
    size: float
    gap: float


class InteriorPoint:
    def __init__(self, saddle: Saddle) -> None:
        self._saddle, programs = saddle, saddle.programs
        self._terms = [term for term, _ in saddle.terms]
        self._curved = [i for i, term in enumerate(self._terms) if not term.quadratic]
        self._start = np.concatenate([_inside(program) for program in programs])
        found = [item for number in range(len(programs)) for item in saddle.sources(number)]
        found.sort(key=lambda item: _CONES.index(item[0]))
        self._sources = [source for _, source, _ in found]
        self._argument = join_affine([source.argument for source in self._sources], saddle.size)
        counts = [len(given) for _, _, given in found]
        kinds = np.repeat([_CONES.index(cone) for cone, _, _ in found], counts)
        self._spans = [slice(*e) for e in pairwise(np.searchsorted(kinds, range(len(_CONES) + 1)))]
        self._given = np.concatenate([np.zeros(0), *(given for _, _, given in found)])
        self._signs = np.repeat([saddle.signs[source.number] for source in self._sources], counts)
        self._grouped = np.arange(self._spans[3].start, len(kinds))
        self._labels = self._group_labels(found)
        stiffness = iter(
            smooth.second_derivatives(self._terms, [t.matrix @ self._start for t in self._terms])
        )
        weights = [[next(stiffness) for _ in program.smooth] for program in programs]
        self._metric = np.concatenate(
            [smooth.metric_of(p, w, linked=True) for p, w in zip(programs, weights, strict=True)]
        )
        self._system = NewtonSystem(
            saddle,
            self._argument.matrix,
            self._signs,
            kinds == 0,
            (self._grouped, self._labels),
            self._metric,
        )
        # What a solve is expected to take. It only chooses a route, so a factor of 2 will do.
        self.seconds = _USUAL_ITERATIONS * (
            self._system.seconds + _OVERHEAD + _ROW_COST * len(kinds)
        )

    def _group_labels(self, found: Sequence[tuple[str, Source, Array]]) -> Array:
        labels, count = [np.zeros(0, int)], 0
        for cone, source, given in found:
            norm = self._saddle.programs[source.number].norm
            if cone in ("norm", "ball"):
                own = (
                    norm.groups.labels[source.index]
                    if norm and cone == "norm"
                    else np.zeros(len(given))
                )
                labels.append(count + np.unique(own, return_inverse=True)[1])
                count = labels[-1].max() + 1
        return np.concatenate(labels)

    def _barriers(self, image: Array) -> list[tuple[Equalities, slice]]:
        """Slacks and multipliers whose products are all about the cost of one unknown."""
        convex, spans = self._saddle.programs[0], self._system.spans
        cost = smooth.data_size(convex) ** 2 + float(
            convex.linear**2 @ (1 / self._metric[: convex.size])
        )
        breaches = np.maximum(image, 0 if self._spans[1].stop else -np.inf)[: self._spans[1].stop]
        cost += float(np.sum(breaches**2 / spans[: len(breaches)]))
        product = cost / max(convex.size, 1) or 1.0
        barriers: list[tuple[Equalities, slice]] = []
        for cone, span in zip(_CONES, self._spans, strict=True):
            t, given = image[span], self._given[span]
            if not len(t):
                continue
            if cone == "equality":
                barrier = Equalities(t)
            elif cone == "limit":
                # Curvature may be known only inside the limits, so a start inside stays there.
                least = np.where((t < 0) & bool(self._curved), 0, np.sqrt(product * spans[span]))
                barrier = Orthant.limits(t, least, product)
            elif cone == "modulus":
                barrier = Orthant.moduli(t, given, product)
            else:
                labels = self._labels[span.start - self._spans[3].start :][: len(t)]
                groups = Groups(labels - labels.min(), int(np.ptp(labels)) + 1)
                barrier = SecondOrder(t, groups, groups.maxima(given), cone == "ball", product)
            barriers.append((barrier, span))
        return barriers

    def solve(
        self, tolerances: Tolerances, kkt_residual: Callable[[list[Solved]], float] | None = None
    ) -> list[Solved]:
        """Each program at the saddle point. At the deadline they are truncated.

        ``kkt_residual`` judges a lifted model's answer, whose rows that tend to zero can lag behind x.
        """
        retries = _PATIENCE * any(lift.program is not lift.source for lift in self._saddle.lifts)
        y, idle, self._models = self._start, 0, Models(self._terms)
        best: _Iterate | None = None
        self._cones = cones = self._barriers(self._argument(y))
        for _ in range(ITERATIONS):
            residual = self._linearise(y)
            move, reach = self._direction(residual, None, refine=False)
            gap, p = sum(cone.gap() for cone, _ in cones), self._multiplier()
            tolerances = (
                replace(tolerances, u_norm=self._u_norm())
                if len(self._saddle.programs) > 1
                else tolerances
            )
            error, norm, size = self._measure(move, gap, tolerances)
            allowed = tolerances.allowed(norm, size)
            if not math.isfinite(error):
                break
            relative = ratio(error, allowed / tolerances.accuracy)
            idle = 0 if best is None or error < best.error or relative > _USEFUL else idle + 1
            if best is None or error < best.error or best.relative_error > _USEFUL:
                best = _Iterate(y, p, error, relative, norm, size, gap)
            is_late = time.perf_counter() > tolerances.deadline
            enough = max(allowed / _SPARE, ROUNDING * (norm + size))
            if error <= enough or idle == _PATIENCE or is_late:
                answers = self._answers(best, truncated=is_late and best.error > allowed)
                is_last = is_late or idle == _PATIENCE or not retries
                if (
                    is_last
                    or kkt_residual is None
                    or kkt_residual(answers) <= _SHARP * tolerances.accuracy
                ):
                    return answers
                retries -= 1
            if degree := sum(cone.degree for cone, _ in cones):
                left = sum(cone.gap(1 / max(reach, 1.0)) for cone, _ in cones) / gap
                target = max(left**3 * gap, min(gap / 2, _LAGGING * self._models.miss() ** 2))
                move, reach = self._direction(residual, target / degree, relative < _REFINE_BELOW)
            share = self._models.advance(move, _TO_BOUNDARY / max(reach, _TO_BOUNDARY))
            y = y + share * move
            for cone, _ in cones:
                cone.advance(share)
        if best is None or best.relative_error > _USEFUL:
            raise StepFailure("the interior-point method did not converge")
        return self._answers(best, truncated=False)

    def _multiplier(self) -> Array:
        return np.concatenate([np.zeros(0), *(cone.p for cone, _ in self._cones)])

    def _linearise(self, y: Array) -> Array:
        """Factor the Newton system at y, and give the gradient of the Lagrangian."""
        terms, signs = self._terms, [sign for _, sign in self._saddle.terms]
        self._models.linearise(y)
        self._gradient = smooth.gradient_from(
            self._saddle.linear, terms, map(np.multiply, signs, self._models.slopes)
        )
        image, axis, factors = self._argument(y), np.zeros(len(self._signs)), [np.zeros(0)]
        compliance = np.concatenate(
            [np.zeros(0), *(cone.linearise(image[span]) for cone, span in self._cones)]
        )
        for cone, span in self._cones:
            if isinstance(cone, SecondOrder):
                axis[span] = cone.axis
                factors.append(cone.factors)
        with suppress(np.linalg.LinAlgError):
            if np.isfinite(compliance).all():
                curvatures = [signs[i] * self._models.curvatures[i] for i in self._curved]
                self._system.factor(curvatures, compliance, axis, np.concatenate(factors))
                return self._gradient + self._argument.matrix.adjoint(
                    self._signs * self._multiplier()
                )
        return np.full(len(y), np.nan)

    def _coupled(self, values: Array) -> Array:
        found = np.zeros(len(values))
        for cone, span in self._cones:
            if isinstance(cone, SecondOrder):
                found[span] = cone.groups.times(
                    cone.axis, cone.factors * cone.groups.sums(cone.axis * values[span])
                )
        return found

    def _direction(
        self, residual: Array, target: float | None, refine: bool
    ) -> tuple[Array, float]:
        """Δy, and 1 over the largest share of the step that stays inside the cones."""
        if not np.isfinite(residual).all():
            return residual, 0.0
        shift = np.concatenate([np.zeros(0), *(cone.shift(target) for cone, _ in self._cones)])
        found = self._system.solve(-residual, shift, self._coupled)
        if refine:
            pairs = zip(self._saddle.terms, self._models.curvatures, strict=True)
            bends = (
                sign * curvature * (term.matrix @ found[0]) for (term, sign), curvature in pairs
            )
            left = smooth.gradient_from(residual, self._terms, bends)
            left += self._argument.matrix.adjoint(self._signs * found[2])
            more = self._system.solve(-left, 0 * shift, self._coupled)
            found = (found[0] + more[0], found[1] + more[1], found[2] + more[2])
        reaches = [cone.follow(found[1][span], found[2][span]) for cone, span in self._cones]
        return found[0], max([0.0, *reaches])

    def _measure(
        self, move: Array, gap: float, tolerances: Tolerances
    ) -> tuple[float, float, float]:
        """The error, for which the predictor's move stands; the gradient's norm; that of x."""
        x, count = self._saddle.spans[0], len(self._saddle.programs[0].smooth)
        norm = smooth.weighted_norm([1 / self._metric[x]], [self._gradient[x]])
        size = smooth.weighted_norm(self._models.curvatures[:count], self._models.images[:count])
        misses = np.concatenate([np.zeros(0), *(cone.miss for cone, _ in self._cones)])
        left = 2 * move  # the move goes only halfway where a kink is degenerate
        errors = [
            smooth.weighted_norm([self._metric[x]], [left[x]]),
            smooth.weighted_norm(
                self._models.curvatures, [term.matrix @ left for term in self._terms]
            ),
            _SHARP * smooth.weighted_norm([1 / self._system.spans], [misses]),
            min(
                ratio(_SHARP * abs(gap), tolerances.allowed(norm, size) / tolerances.accuracy),
                abs(gap) ** 0.5,
            ),
        ]
        return float(np.max(errors)), norm, size

    def _u_norm(self) -> float:
        ends = np.cumsum([len(program.smooth) for program in self._saddle.programs])
        coupled = [
            i
            for end, own in zip(ends, self._saddle.couplings, strict=True)
            for i in range(end - len(own), end)
        ]
        return smooth.weighted_norm(
            [1 / self._terms[i].weights for i in coupled], [self._models.slopes[i] for i in coupled]
        )

    def _answers(self, best: _Iterate, truncated: bool) -> list[Solved]:
        ends = np.cumsum([len(source.argument.offset) for source in self._sources])
        found = list(zip(self._sources, np.split(best.multiplier, ends), strict=False))
        y, error, gap, answers = best.y.copy(), best.error, abs(best.gap) + best.error**2, []
        for number, span in enumerate(self._saddle.spans):
            program = self._saddle.program_at(number, y)
            multipliers = self._saddle.multipliers(number, y, found)
            span = slice(span.start, span.start + program.size)
            # The barrier of a lone bound pushes an unknown that costs nothing ever further away.
            is_loose = np.isfinite(program.lower) != np.isfinite(program.upper)
            if number == 0 and is_loose.any():
                y[span][is_loose & program.unused()] = 0
            inside = np.clip(y[span], program.lower, program.upper)
            prices = self._saddle.box_prices(number, found)[: program.size]
            snapped = _snapped(program, inside, multipliers, prices, self._metric[span], error)
            y[span] = (
                snapped if smooth.in_domain(program.smooth, program.images(snapped)) else inside
            )
            solution = Solution(
                y[span],
                program.images(y[span]),
                error,
                best.gradient_norm,
                best.size,
                gap,
                truncated,
            )
            answers.append(Solved(program, replace(solution, multipliers=known(multipliers))))
        return answers


def least_seconds(programs: Sequence[Program]) -> float:
    """About the least that ``InteriorPoint.seconds`` can be, with no plan of the factorisation."""
    rows = sum(len(p.rows) + (len(p.norm.argument.offset) if p.norm else 0) for p in programs)
    # Differences along every axis of an array leave a band as wide as its least cross-section.
    shapes = [g.shape for p in programs if p.norm for g in p.grids if g.shape]
    band = max((math.prod(shape) // max(shape) for shape in shapes), default=0)
    return _USUAL_ITERATIONS * (_OVERHEAD + _ROW_COST * rows + dissection_seconds(band))


def _inside(program: Program) -> Array:
    """A starting point near zero, clear of the box's faces where a loss needs that."""
    x = np.clip(np.zeros(program.size), program.lower, program.upper)
    if all(term.quadratic for term in program.smooth):
        return x
    found = smooth.interior_start(program, x)
    if found is None:
        raise Unsuitable("no point inside the domain is known")
    width = program.upper - program.lower
    margin = _INSIDE * np.where(np.isfinite(width), width, np.abs(found).max())
    inside = np.clip(found, program.lower + margin, program.upper - margin)
    return inside if smooth.in_domain(program.smooth, program.images(inside)) else found


def _snapped(
    program: Program, x: Array, multipliers: Multipliers, prices: Array, metric: Array, error: float
) -> Array:
    """x, exactly on the bounds that hold it and at the kinks whose multiplier is interior."""
    bounds = np.where(prices > 0, program.upper, program.lower)
    snapped, norm = np.where(metric * np.abs(bounds - x) < np.abs(prices), bounds, x), program.norm
    if norm is not None and multipliers.norm is not None:
        argument, groups = norm.argument, norm.groups
        interior = groups.norms(multipliers.norm) < norm.weights * (1 - _ZERO)
        rows = np.flatnonzero(interior[groups.labels] & (argument.matrix.row_counts() == 1))
        picks = argument.matrix.rows(rows).sparse()
        snapped[picks.indices] = 0.0 - argument.offset[rows] / picks.data
    snapped = np.clip(snapped, program.lower, program.upper)
    return snapped if smooth.weighted_norm([metric], [snapped - x]) <= 2 * error else x
