"""Smooth terms, norms of any linear maps, boxes, linear constraints and balls, by splitting."""

from __future__ import annotations

import math

import numpy as np

from nrcmodel.linalg.arrays import Array, length, ratio
from nrcmodel.linalg.maps import same
from nrcmodel.model import smooth
from nrcmodel.model.program import Program
from nrcmodel.steps.protocol import (
    ROUNDING,
    Goal,
    Solution,
    StepFailure,
    Unsuitable,
    known,
    sweep_seconds,
)
from nrcmodel.steps.splitting.penalties import Penalties
from nrcmodel.steps.splitting.split import Split
from nrcmodel.steps.structure import is_easy_to_factor, require_native

_LIMIT = 500_000  # sweeps for one answer
# Sweeps between measurements: a few, which is best for a DC step, or later a share of all so far;
# but no more than this work over the size, so that progress shows every second or so.
_LEAST_RUN, _RUN_SHARE, _RUN_WORK = 6, 40, 3e7
_GUARDED, _GUARD_EVERY = 10, 4  # the first sweeps all test the metric, and later every few
_SMALL_SIZE, _SPARE = 2000, 30  # on a small model spare digits are cheap, and x itself needs them


class SplittingStep:
    """All state is kept from one solve to the next, so a few sweeps can stand for a DCA step."""

    name = "splitting"

    def __init__(self, program: Program) -> None:
        require_native(program, takes_sets=True)
        if is_easy_to_factor(program):
            raise Unsuitable("the model is easier to factor")
        self._weights: tuple[Array, ...] | None = None
        self._latest: Array | None = None
        self._count = 0

    def solve(self, program: Program, start: Array, goal: Goal) -> Solution:
        self._prepare(program, start)
        split, began, seconds = self._split, self._count, sweep_seconds(program.maps())
        while self._count - began < _LIMIT:
            for _ in range(
                max(_LEAST_RUN, min(self._count // _RUN_SHARE, int(_RUN_WORK / program.size)))
            ):
                goal.check_time(seconds)
                split.sweeps.sweep(self._count < _GUARDED or self._count % _GUARD_EVERY == 0)
                self._count += 1
            found = self._measure(program, goal)
            if self._penalties.adapt(self._count):
                split.sweeps.retune()
            self._latest = found.x
            if not found.paused or goal.may_pause:
                return found
        raise StepFailure(f"no convergence in {_LIMIT} sweeps")

    def _prepare(self, program: Program, start: Array) -> None:
        weights = tuple(term.weights for term in program.smooth)
        is_new = not same(weights, self._weights)
        if is_new or start is not self._latest or not start.any():  # zero data told no scale
            inside = smooth.interior_start(program, start)
            if inside is None:
                raise StepFailure("no point inside the domain is known")
            if is_new:
                self._weights, self._split = weights, Split(program, inside)
            self._latest, self._count = inside, 0
            self._penalties = Penalties(self._split, program, inside)
            self._split.sweeps.start(inside)
        self._split.follow(program)

    def _measure(self, program: Program, goal: Goal) -> Solution:
        """The answer, with its error from the optimality conditions at it."""
        split = self._split
        duals = dict(zip(split.blocks, split.sweeps.duals, strict=True))
        x = np.clip(split.sweeps.x, program.lower, program.upper) if split.box else split.sweeps.x
        images, unit = program.images(x), split.unit
        error = length(x - split.sweeps.x) * unit if split.box else 0.0
        if not smooth.in_domain(program.smooth, images):
            assert self._latest is not None
            x, images = self._latest, program.images(self._latest)
        residual, gap = smooth.gradient(program, images), 0.0
        norm, size = (
            smooth.energy([split.inverse], [residual]),
            smooth.energy(split.stiffness, images),
        )
        # Rounding in Kx leaves a gap, whose root would pass for an error that never falls.
        rounding = ROUNDING * max(length(x), norm / unit)
        for block in split.nonsmooth:
            pull = block.matrix.adjoint(duals[block])
            residual, (own, miss) = residual + pull, block.gap(block.matrix @ x, duals[block])
            own -= rounding * block.dual_radius() * split.gains[block]
            gap, error = gap + max(own, 0.0), max(error, miss * unit)
            if not program.smooth:  # then the terms only balance each other
                norm, size = max(norm, smooth.energy([split.inverse], [pull])), length(x) * unit
        stationarity, allowed = smooth.energy([split.inverse], [residual]), goal.allowed(norm, size)
        # At a kink the gap is of first order in the error, and it is never of less than second.
        spare = _SPARE if goal.final and program.size < _SMALL_SIZE else 1
        first_order = ratio(spare**0.5 * gap, allowed / goal.accuracy)
        error = max(error, stationarity, min(first_order, gap**0.5))
        if not math.isfinite(error):
            raise StepFailure("the splitting overflowed")
        paused = error > max(allowed / spare, ROUNDING * _SPARE * (norm + size))
        multipliers = known(split.multipliers(duals))
        return Solution(
            x, images, error, norm, size, gap + stationarity**2, paused, None, multipliers
        )
