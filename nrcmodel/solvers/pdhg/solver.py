"""Smooth terms, norms of any linear maps, boxes, linear constraints and balls, by splitting."""

from __future__ import annotations

import math

import numpy as np

from nrcmodel.linalg.arrays import Array, length, ratio
from nrcmodel.linalg.maps import same
from nrcmodel.model import smooth
from nrcmodel.model.program import Program
from nrcmodel.solvers.needs import is_easy_to_factor, require_native
from nrcmodel.solvers.pdhg.form import PdhgForm
from nrcmodel.solvers.pdhg.step_sizes import Penalties
from nrcmodel.solvers.protocol import (
    ROUNDING,
    Solution,
    StepFailure,
    Tolerances,
    Unsuitable,
    iteration_seconds,
    known,
)

_LIMIT = 500_000  # sweeps for one answer
# PdhgIteration between measurements: a few, which is best for a DC step, or later a share of all so far;
# but no more than this work over the size, so that progress shows every second or so.
_LEAST_RUN, _RUN_SHARE, _RUN_WORK = 9, 40, 3e7
_RUN_SHARE_IF_CONVEX = 8  # no other step waits for this one, so it measures less often
_GUARDED, _GUARD_EVERY = 10, 4  # the first sweeps all test the metric, and later every few
# A model this large starts in single precision, if its numbers are within this factor of 1. It
# stays there for at most this many sweeps, and while its error is this many times the rounding.
_SINGLE_SIZE, _SINGLE_RANGE, _SINGLE_SWEEPS, _SINGLE_MARGIN = 5000, 1e7, 1000, 5
_SINGLE_CONTRAST = 0.03  # with less, an offset would take up the digits
# A conic solve costs about this many sweeps, plus this share of its largest dense order cubed.
# That is how long the error may take to change by the last factor.
_CONIC_SETUP, _CONIC_SHARE, _PROGRESS = 1500, 2e-3, 10
_SMALL_SIZE, _SPARE = 2000, 30  # on a small model spare digits are cheap, and x itself needs them


class Pdhg:
    """All state is kept from one solve to the next, so a few sweeps can stand for a DCA step."""

    name = "splitting"

    def __init__(self, program: Program) -> None:
        require_native(program, takes_sets=True)
        if is_easy_to_factor(program):
            raise Unsuitable("the model is easier to factor")
        self._weights: tuple[Array, ...] | None = None
        self._latest: Array | None = None
        self._count = 0
        self._mark = 0, math.inf  # the count and the error when that last changed much

    def solve(self, program: Program, start: Array, tolerances: Tolerances) -> Solution:
        self._prepare(program, start, tolerances)
        split, began, seconds = self._split, self._count, iteration_seconds(program.maps())
        while self._count - began < _LIMIT:
            run = min(self._count // self._share, int(_RUN_WORK / program.size))
            for _ in range(max(_LEAST_RUN * tolerances.effort, run)):
                tolerances.check_time(seconds)
                split.sweeps.sweep(self._count < _GUARDED or self._count % _GUARD_EVERY == 0)
                self._count += 1
            found, noise = self._measure(program, tolerances)
            if noise and (found.error < _SINGLE_MARGIN * noise or self._count > _SINGLE_SWEEPS):
                split.sweeps.start(split.sweeps.x, np.float64)
                split.follow(program)
            if self._penalties.adapt(self._count):
                split.sweeps.retune()
            self._latest = found.x
            self._require_progress(program, found.error)
            if not found.truncated or tolerances.may_truncate:
                return found
        raise StepFailure(f"no convergence in {_LIMIT} sweeps")

    def _require_progress(self, program: Program, error: float) -> None:
        """PdhgIteration cannot tell that a model is infeasible, so a small one goes to a conic solver."""
        count, before = self._mark
        if not before / _PROGRESS <= error <= before * _PROGRESS or count > self._count:
            self._mark = self._count, error
        elif error:
            orders = [max(matrix.shape) for matrix in program.maps()]
            orders += [sum(term.shape) ** 2 // 2 for term in program.nuclear]
            if self._count - count > _CONIC_SETUP + _CONIC_SHARE * max(orders) ** 3:
                raise StepFailure("it was making slow progress")

    def _prepare(self, program: Program, start: Array, tolerances: Tolerances) -> None:
        weights = tuple(term.weights for term in program.smooth)
        is_new = not same(weights, self._weights)
        if is_new or start is not self._latest or not start.any():  # zero data told no scale
            inside = smooth.interior_start(program, start)
            if inside is None:
                raise StepFailure("no point inside the domain is known")
            if is_new:
                self._weights, self._split = weights, PdhgForm(program, inside)
            self._latest, self._count = inside, 0
            # DCA starts with loose steps, so a first tolerances that is final is a convex model's.
            self._share = _RUN_SHARE_IF_CONVEX if tolerances.final else _RUN_SHARE
            self._penalties = Penalties(self._split, program, inside, tolerances.final)
            sizes = np.array([self._penalties.entry, self._split.unit])
            is_large = program.size >= _SINGLE_SIZE and self._penalties.contrast > _SINGLE_CONTRAST
            fits = is_large and np.abs(np.log(sizes)).max() < math.log(_SINGLE_RANGE)
            self._split.sweeps.start(inside, np.float32 if fits else np.float64)
        self._split.follow(program)

    def _measure(self, program: Program, tolerances: Tolerances) -> tuple[Solution, float]:
        """The answer, with its error from the optimality conditions at it, in double precision;
        and the error that rounding leaves, if the sweeps are in single precision.
        """
        split, unclipped = self._split, self._split.sweeps.x.astype(float, copy=False)
        pairs = zip(split.blocks, split.sweeps.duals, strict=True)
        duals = {block: dual.astype(float, copy=False) for block, dual in pairs}
        x = np.clip(unclipped, program.lower, program.upper) if split.box else unclipped
        images, unit = program.images(x), split.unit
        error = length(x - unclipped) * unit if split.box else 0.0
        if not smooth.in_domain(program.smooth, images):
            assert self._latest is not None
            x, images = self._latest, program.images(self._latest)
        residual, gap = smooth.gradient(program, images), 0.0
        norm, size = (
            smooth.weighted_norm([split.inverse], [residual]),
            smooth.weighted_norm(split.stiffness, images),
        )
        # Rounding in Kx leaves a gap, whose root would pass for an error that never falls.
        extent = max(length(x), norm / unit)
        steepness = sum(block.dual_radius() * split.gains[block] for block in split.nonsmooth)
        for block in split.nonsmooth:
            pull = block.matrix.adjoint(duals[block])
            residual, (own, miss) = residual + pull, block.gap(block.matrix @ x, duals[block])
            gap, error = gap + max(own, 0.0), max(error, miss * unit)
            if not program.smooth:  # then the terms only balance each other
                norm, size = (
                    max(norm, smooth.weighted_norm([split.inverse], [pull])),
                    length(x) * unit,
                )
        stationarity, allowed = (
            smooth.weighted_norm([split.inverse], [residual]),
            tolerances.allowed(norm, size),
        )
        spare = _SPARE if tolerances.final and program.size < _SMALL_SIZE else 1

        def gap_error(gap: float) -> float:
            # At a kink the gap is of first order in the error, and never of less than second.
            return min(ratio(spare**0.5 * gap, allowed / tolerances.accuracy), gap**0.5)

        gap, noise = max(gap - ROUNDING * extent * steepness, 0.0), 0.0
        error = max(error, stationarity, gap_error(gap))
        if split.sweeps.real is np.float32:
            rounding = float(np.finfo(np.float32).eps) * extent
            noise = max(rounding * split.sweeps.stiffness / unit, gap_error(rounding * steepness))
        if not math.isfinite(error):
            raise StepFailure("the splitting overflowed")
        truncated = error > max(allowed / spare, ROUNDING * _SPARE * (norm + size))
        multipliers = known(split.multipliers(duals))
        gap += stationarity**2
        return Solution(x, images, error, norm, size, gap, truncated, None, multipliers), noise
