"""Denoising with many linked differences, by accelerated projection on the dual."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from nrcmodel.linalg.arrays import Array, positive_or_one
from nrcmodel.model import smooth
from nrcmodel.model.multipliers import Multipliers
from nrcmodel.model.program import Norm, Program
from nrcmodel.solvers.needs import require_denoising
from nrcmodel.solvers.protocol import (
    Solution,
    StepFailure,
    Tolerances,
    Unsuitable,
    iteration_seconds,
    known,
)

_LEAST_SIZE = 1500  # the interior-point method is faster below this
_LEAST_ROWS = 1.5  # for each variable; fewer differences make a chain or a tree, which factors well
_LIMIT = 1_000_000
_LEAST_RUN, _RUN_SHARE = 20, 6  # steps between estimates: this many, or one in six of all so far
_HALFWAY = 0.55  # of a run, with room for the spacing of the estimates
_RESTART = 30  # the momentum is dropped if the data move by this many times the error


class DualGradient:
    """½‖x − centre‖² in a diagonal metric, plus norms of Lx, over a box.

    Momentum takes thousands of steps to build, so one run carries on from solve to solve.
    """

    name = "dual gradient"

    def __init__(self, program: Program) -> None:
        self._norm = require_denoising(program)
        matrix = self._norm.argument.matrix
        if not matrix.is_sparse or not _LEAST_SIZE <= program.size <= matrix.shape[0] / _LEAST_ROWS:
            raise Unsuitable("the differences are few enough to factor")
        self._hessian = smooth.DiagonalHessian()
        self._prepare(program)
        bounded = np.isfinite(program.lower).any() or np.isfinite(program.upper).any()
        self._box = (program.lower, program.upper) if bounded else None
        self._dual, self._centre = np.zeros(matrix.shape[0]), np.zeros(program.size)
        self._error = 0.0

    def _prepare(self, program: Program) -> None:
        self._diagonal = diagonal = self._hessian.of(program)
        if not diagonal.all():
            raise Unsuitable("some variables have no data term")
        argument, groups = self._norm.argument, self._norm.groups
        sizes = abs(argument.matrix)
        # Row sums of |L| D⁻¹ |L|ᵀ bound the dual's curvature, row by row.
        bounds = sizes @ (sizes.adjoint(np.ones(sizes.shape[0])) / diagonal)
        steps = 1 / positive_or_one(groups.maxima(bounds))[groups.labels]
        self._forward = argument.matrix.scale_rows(steps)
        self._shift = steps * argument.offset if argument.offset.any() else None
        self._backward = argument.matrix.T.compact().scale_rows(1 / diagonal)

    def solve(self, program: Program, start: Array, tolerances: Tolerances) -> Solution:
        norm, error, self._error = program.norm or self._norm, self._error, 0.0
        if self._hessian.of(program) is not self._diagonal:
            self._prepare(program)
            error = 0.0
        centre, before = smooth.centre_of(program, self._diagonal), self._centre
        self._centre = centre
        if norm is not self._norm or self._length(centre - before) >= _RESTART * error:
            self._norm = norm
            self._ahead = self._dual = norm.groups.project(self._dual, norm.weights)
            self._count, self._trail = 0, [(0, self._primal(self._dual))]
        while self._count < _LIMIT:
            self._advance(norm, max(_LEAST_RUN, self._count // _RUN_SHARE), tolerances)
            x = self._primal(self._dual)
            gradient_norm, size = self._length(x - centre), self._length(x)
            error, gap = self._estimate(x, gradient_norm)
            finished = error <= tolerances.allowed(gradient_norm, size)
            if finished or tolerances.may_truncate:
                self._error = error
                found = Solution(
                    x, program.images(x), error, gradient_norm, size, gap, not finished
                )
                return replace(found, multipliers=known(Multipliers(self._dual)))
        raise StepFailure(f"no convergence in {_LIMIT} dual steps")

    def _length(self, vector: Array) -> float:
        return smooth.weighted_norm([self._diagonal], [vector])

    def _primal(self, dual: Array) -> Array:
        x = self._backward @ dual
        np.subtract(self._centre, x, out=x)
        return x if self._box is None else np.clip(x, *self._box, out=x)

    def _advance(self, norm: Norm, steps: int, tolerances: Tolerances) -> None:
        seconds = iteration_seconds([self._forward])
        for _ in range(steps):
            tolerances.check_time(seconds)
            rising = self._forward @ self._primal(self._ahead)
            rising += self._ahead if self._shift is None else self._ahead + self._shift
            new, self._count = norm.groups.project(rising, norm.weights), self._count + 1
            self._ahead = np.subtract(new, self._dual, out=rising)
            self._ahead *= self._count / (self._count + 4)
            self._ahead += new
            self._dual = new

    def _estimate(self, x: Array, gradient_norm: float) -> tuple[float, float]:
        """The error in x, and the duality gap."""
        differences, trail = self._norm.argument(x), self._trail
        total = float(self._norm.weights @ self._norm.groups.norms(differences))
        gap = max(total - float(self._dual @ differences), 0.0)
        while len(trail) > 1 and trail[1][0] <= _HALFWAY * self._count:
            del trail[0]
        travel = self._length(x - trail[0][1])
        trail.append((self._count, x))
        # The error falls about as count^-1.5, so it is half the travel of the run's second half.
        # The gap guards against a run too short to have moved; √(2·gap) is a proven bound.
        return min(
            max(0.5 * travel, gap / gradient_norm if gradient_norm else 0.0), (2 * gap) ** 0.5
        ), gap
