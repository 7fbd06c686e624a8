"""Smooth terms, norms of any linear maps, boxes, linear constraints and balls, by PDHG."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from nrcmodel.linalg.arrays import Array, length, ratio
from nrcmodel.linalg.maps import same
from nrcmodel.linalg.precision import ROUNDING
from nrcmodel.model import smooth
from nrcmodel.model.program import Program
from nrcmodel.solvers import needs
from nrcmodel.solvers.outcomes import (
    Failure,
    Outcome,
    Solution,
    known,
    stalled,
)
from nrcmodel.solvers.pdhg.form import PdhgForm
from nrcmodel.solvers.pdhg.levels import levelled
from nrcmodel.solvers.pdhg.step_sizes import StepSizes
from nrcmodel.solvers.protocol import Need
from nrcmodel.solvers.tolerances import Tolerances, iteration_seconds

_LIMIT = 500_000  # iterations for one answer
# Iterations between measurements: a few, which is best for a DC step, or later a share of all so
# far; but no more than this work over the size, so that progress shows every second or so.
_LEAST_RUN, _RUN_SHARE, _RUN_WORK = 9, 40, 3e7
_RUN_SHARE_IF_CONVEX = 8  # no other step waits for this one, so it measures less often
# A model this large starts in single precision, if its numbers are within this factor of 1. It
# stays there for at most this many iterations, and while its error is this many roundings.
_SINGLE_SIZE, _SINGLE_RANGE, _SINGLE_ITERATIONS, _SINGLE_MARGIN = 5000, 1e7, 1000, 5
_SINGLE_CONTRAST = 0.03  # with less, an offset would take up the digits
# A conic solve costs about this many iterations, plus this share of its largest dense order cubed.
# That is how long the error may take to change by the last factor.
_CONIC_SETUP, _CONIC_SHARE, _PROGRESS = 1500, 2e-3, 10
_SMALL_SIZE, _SPARE = 2000, 30  # on a small model spare digits are cheap, and x itself needs them


class Pdhg:
    """A run is kept from one solve to the next, so a few iterations can stand for a DCA step."""

    name: ClassVar[str] = "PDHG"
    needs: ClassVar[tuple[Need, ...]] = (
        needs.NATIVE_TERMS,
        needs.SMOOTH_LOSSES,
        Need("a model that is hard to factor", lambda p: not needs.is_easy_to_factor(p)),
    )

    def __init__(self, program: Program) -> None:
        self._weights: tuple[Array, ...] | None = None  # of the smooth terms in the run's form
        self._run: _Run | None = None

    def solve(self, program: Program, start: Array, tolerances: Tolerances) -> Outcome:
        run = self._resume(program, start, tolerances)
        if run is None:
            return stalled("no point inside the domain is known")
        run.form.follow(program)
        last = run.count + _LIMIT
        while run.count < last:
            if limit := run.advance(program, tolerances):
                return limit
            measured = _measure(run, program, tolerances)
            found = measured.solution
            if not math.isfinite(found.error):
                return stalled("the iteration overflowed")
            run.adapt(program, measured)
            if run.is_stuck(program, found.error):
                return stalled("it was making slow progress")
            if not found.truncated or tolerances.may_truncate:
                return found
        return stalled(f"no convergence in {_LIMIT} iterations")

    def _resume(self, program: Program, start: Array, tolerances: Tolerances) -> _Run | None:
        """The last run if it ended at the start, else a new one."""
        weights = tuple(term.weights for term in program.smooth)
        run = self._run if same(weights, self._weights) else None
        if run and start is run.latest and start.any():  # zero data told no scale
            return run
        inside = smooth.interior_start(program, levelled(program, start))
        if inside is None:
            return None
        form = run.form if run else PdhgForm(program, inside)
        # DCA starts with loose steps, so first tolerances that are final are a convex model's.
        self._run = _Run(form, program, inside, is_alone=tolerances.final)
        self._weights = weights
        return self._run


@dataclass(frozen=True)
class _Measurement:
    solution: Solution
    noise: float  # the error that rounding leaves, if the iteration is in single precision
    imbalance: float  # the error in the nonsmooth terms' conditions, over that in stationarity


class _Run:
    """The iterations from one starting point."""

    def __init__(self, form: PdhgForm, program: Program, start: Array, is_alone: bool) -> None:
        self.form = form
        self.latest = start
        self.count = 0
        self._share = _RUN_SHARE_IF_CONVEX if is_alone else _RUN_SHARE
        self._step_sizes = StepSizes(form, program, start, is_alone)
        self._mark = (0, math.inf)  # the count and the error when that last changed much
        form.iteration.start(start, np.float32 if self._fits_single(program) else np.float64)

    def _fits_single(self, program: Program) -> bool:
        if program.size < _SINGLE_SIZE or self._step_sizes.contrast <= _SINGLE_CONTRAST:
            return False
        sizes = np.array([self._step_sizes.entry, self.form.unit])
        return bool(np.abs(np.log(sizes)).max() < math.log(_SINGLE_RANGE))

    def advance(self, program: Program, tolerances: Tolerances) -> Failure | None:
        """Iterate until the next measurement is due."""
        seconds = iteration_seconds(program.maps())
        due = min(self.count // self._share, int(_RUN_WORK / program.size))
        for _ in range(max(_LEAST_RUN * tolerances.effort, due)):
            if limit := tolerances.exhausted(seconds):
                return limit
            self.form.iteration.step()
            self.count += 1
        return None

    def adapt(self, program: Program, measured: _Measurement) -> None:
        """Fit the precision and the step sizes to what was measured."""
        iteration, found, noise = self.form.iteration, measured.solution, measured.noise
        if noise and (found.error < _SINGLE_MARGIN * noise or self.count > _SINGLE_ITERATIONS):
            iteration.start(iteration.answer(), np.float64)
            self.form.follow(program)
        if self._step_sizes.adapt(self.count, measured.imbalance):
            iteration.retune()
        self.latest = found.x

    def is_stuck(self, program: Program, error: float) -> bool:
        """PDHG cannot tell that a model is infeasible, so a small one goes to a conic solver."""
        count, before = self._mark
        if not before / _PROGRESS <= error <= before * _PROGRESS:
            self._mark = (self.count, error)
            return False
        orders = [max(matrix.shape) for matrix in program.maps()]
        orders += [sum(term.shape) ** 2 // 2 for term in program.nuclear]
        return error > 0 and self.count - count > _CONIC_SETUP + _CONIC_SHARE * max(orders) ** 3


def _measure(run: _Run, program: Program, tolerances: Tolerances) -> _Measurement:
    """The iterate with its error, from the KKT conditions in double precision."""
    form, iteration, unit = run.form, run.form.iteration, run.form.unit
    pairs = zip(form.blocks, iteration.duals, strict=True)
    duals = {block: dual.astype(float, copy=False) for block, dual in pairs}
    x, images, infeasibility = _feasible_point(run, program)

    residual = smooth.gradient(program, images)
    norm = smooth.weighted_norm([form.inverse], [residual])
    size = smooth.weighted_norm(form.second_derivatives, images)
    extent = max(length(x), norm / unit)
    gap = 0.0
    for block in form.nonsmooth:
        subgradient = block.matrix.adjoint(duals[block])
        residual = residual + subgradient
        own_gap, miss = block.gap(block.matrix @ x, duals[block])
        gap += max(own_gap, 0.0)
        infeasibility = max(infeasibility, miss * unit)
        if not program.smooth:  # then the terms only balance each other
            norm = max(norm, smooth.weighted_norm([form.inverse], [subgradient]))
            size = length(x) * unit
    stationarity = smooth.weighted_norm([form.inverse], [residual])

    allowed = tolerances.allowed(norm, size)
    spare = _SPARE if tolerances.final and program.size < _SMALL_SIZE else 1

    def error_of(gap: float) -> float:
        # At a kink the gap is of first order in the error, and never of less than second.
        return min(ratio(spare**0.5 * gap, allowed / tolerances.accuracy), gap**0.5)

    # Rounding in Kx leaves a gap, whose root would pass for an error that never falls.
    steepness = sum(block.dual_radius() * form.gains[block] for block in form.nonsmooth)
    gap = max(gap - ROUNDING * extent * steepness, 0.0)
    error = float(np.max([infeasibility, stationarity, error_of(gap)]))
    noise = 0.0
    if iteration.real is np.float32:
        rounding = float(np.finfo(np.float32).eps) * extent
        noise = max(rounding * iteration.mean_curvature / unit, error_of(rounding * steepness))
    solution = Solution(
        x,
        images,
        error,
        norm,
        size,
        gap + stationarity**2,
        truncated=error > max(allowed / spare, ROUNDING * _SPARE * (norm + size)),
        multipliers=known(form.multipliers(duals)),
    )
    return _Measurement(solution, noise, ratio(max(infeasibility, error_of(gap)), stationarity))


def _feasible_point(run: _Run, program: Program) -> tuple[Array, tuple[Array, ...], float]:
    """The iterate in the box, or the last one inside the domains; its images; the box's miss."""
    x = run.form.iteration.answer().astype(float, copy=False)
    miss = 0.0
    if run.form.box:
        clipped = np.clip(x, program.lower, program.upper)
        miss = length(clipped - x) * run.form.unit
        x = clipped
    images = program.images(x)
    if smooth.in_domain(program.smooth, images):
        return x, images, miss
    return run.latest, program.images(run.latest), miss
