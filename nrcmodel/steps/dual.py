"""Denoising with many linked differences, by accelerated projection on the dual."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from nrcmodel.model import matrices
from nrcmodel.model.matrices import Array
from nrcmodel.model.program import Program
from nrcmodel.steps import smooth
from nrcmodel.steps.protocol import Goal, Solution, StepFailure, Unsuitable

_LEAST_SIZE = 1500  # Newton's method is faster below this
_LIMIT = 200_000
_CHECK_EVERY = 10


class DualStep:
    """½‖x − centre‖² in a diagonal metric, plus norms of Lx, over a box."""

    name = "dual gradient"

    def __init__(self, program: Program) -> None:
        smooth.require_native(program)
        if program.norm is None or program.nuclear or len(program.rows):
            raise Unsuitable("the model is not a denoising problem")
        if not all(t.quadratic and matrices.is_selector(t.matrix) for t in program.smooth):
            raise Unsuitable("the data term is not a separable quadratic")
        self._matrix = matrix = program.norm.argument.matrix
        if not sp.issparse(matrix) or not _LEAST_SIZE <= program.size <= matrix.shape[0] / 1.5:
            raise Unsuitable("the differences are few enough to factor")
        self._dual = np.zeros(matrix.shape[0])
        self._weights: tuple[Array, ...] = ()
        self._bounded = np.isfinite(program.lower).any() or np.isfinite(program.upper).any()

    def solve(self, program: Program, start: Array, goal: Goal) -> Solution:
        norm = program.norm
        assert norm is not None
        self._prepare(program)
        groups, radii, diagonal = norm.groups, norm.weights, self._diagonal
        centre, offset = smooth.centre_of(program, diagonal), norm.argument.offset
        shift = self._steps * offset if offset.any() else None

        def primal(dual: Array) -> Array:
            x = self._backward @ dual
            np.subtract(centre, x, out=x)
            return np.clip(x, program.lower, program.upper, out=x) if self._bounded else x

        dual = groups.project(self._dual, radii)
        ahead, trail = dual, [(0, primal(dual))]
        for count in range(1, _LIMIT):
            rising = self._forward @ primal(ahead)
            rising += ahead if shift is None else ahead + shift
            new = groups.project(rising, radii)
            ahead = np.subtract(new, dual, out=rising)
            ahead *= count / (count + 4)
            ahead += new
            self._dual = dual = new
            if count % _CHECK_EVERY or count < 1.2 * trail[-1][0]:
                continue
            goal.check_time()
            x = primal(dual)
            while len(trail) > 1 and trail[1][0] <= count / 2:
                del trail[0]
            differences = norm.argument(x)
            total = float(radii @ groups.norms(differences))
            gap = max(total - float(dual @ differences), 0.0)
            force, size = smooth.energy([diagonal], [x - centre]), smooth.energy([diagonal], [x])
            # The error falls at least as 1/count, so the second half's travel bounds it. The gap,
            # which is about force · error, guards against a start too close to have moved yet.
            travel = smooth.energy([diagonal], [x - trail[0][1]])
            error = min(max(0.5 * travel, gap / force if force else 0.0), (2 * gap) ** 0.5)
            if error <= goal.allowed(force, size):
                return Solution(x, program.images(x), error, force, size, gap)
            trail.append((count, x))
        raise StepFailure(f"no convergence in {_LIMIT} dual steps")

    def _prepare(self, program: Program) -> None:
        weights = tuple(term.weights for term in program.smooth)
        if matrices.same(weights, self._weights):
            return
        diagonal = smooth.hessian_diagonal(program, weights)
        if not diagonal.all() or program.norm is None:
            raise StepFailure("some variables have no data term")
        sizes, groups = abs(self._matrix), program.norm.groups
        # Row sums of |L| D⁻¹ |L|ᵀ bound the dual's curvature, row by row.
        bounds = sizes @ (sizes.T @ np.ones(sizes.shape[0]) / diagonal)
        self._steps = 1 / matrices.positive_or_one(groups.maxima(bounds))[groups.labels]
        self._forward = matrices.scale_rows(self._matrix, self._steps)
        self._backward = matrices.scale_rows(sp.csr_array(self._matrix.T), 1 / diagonal)
        self._diagonal, self._weights = diagonal, weights
