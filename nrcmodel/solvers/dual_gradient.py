"""Denoising with many linked differences, by FISTA on the dual (Beck and Teboulle)."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from nrcmodel.linalg.arrays import Array, positive_or_one
from nrcmodel.model import smooth
from nrcmodel.model.multipliers import Multipliers
from nrcmodel.model.program import Program
from nrcmodel.solvers import needs
from nrcmodel.solvers.outcomes import (
    Failure,
    Outcome,
    Solution,
    known,
    stalled,
    unsuitable,
)
from nrcmodel.solvers.protocol import Need
from nrcmodel.solvers.tolerances import Tolerances, iteration_seconds

_LEAST_SIZE = 1500  # the interior-point method is faster below this
_LEAST_ROWS = 1.5  # for each variable; fewer differences make a chain or a tree, which factors well
_UNEVEN = 4  # with rows that differ by more, as directional weights make them, PDHG is faster
_LIMIT = 1_000_000
_LEAST_RUN, _RUN_SHARE = 20, 6  # steps between estimates: this many, or one in six of all so far
_HALFWAY = 0.55  # of a run, with room for the spacing of the estimates
_RESTART = 30  # the momentum is dropped if the data move by this many times the error


def _has_many_differences(program: Program) -> bool:
    assert program.norm is not None
    matrix = program.norm.argument.matrix
    return matrix.is_sparse and _LEAST_SIZE <= program.size <= matrix.shape[0] / _LEAST_ROWS


def _has_even_rows(program: Program) -> bool:
    """A group has one step size, which its longest row sets."""
    assert program.norm is not None
    lengths, groups = program.norm.argument.matrix.row_norms(), program.norm.groups
    is_short = _UNEVEN * lengths < groups.maxima(lengths)[groups.labels]
    return not lengths[is_short].any()


def _has_all_data(program: Program) -> bool:
    return bool(smooth.DiagonalHessian().of(program).all())


class DualGradient:
    """½‖x − centre‖² in a diagonal metric, plus norms of Lx, over a box.

    Momentum takes thousands of steps to build, so one run carries on from solve to solve.
    """

    name: ClassVar[str] = "dual gradient"
    needs: ClassVar[tuple[Need, ...]] = (
        *needs.DENOISING,
        Need(
            f"{_LEAST_SIZE} unknowns or more, and {_LEAST_ROWS} rows of the norm for each",
            _has_many_differences,
        ),
        Need("rows of about one length in each group", _has_even_rows),
        Need("a datum for every variable", _has_all_data),
    )

    def __init__(self, program: Program) -> None:
        assert program.norm is not None
        self._norm = program.norm
        self._box = (program.lower, program.upper) if program.has_bounds else None
        self._hessian = smooth.DiagonalHessian()
        # The maps of one step, which ``_scale`` fits to the Hessian's diagonal.
        self._diagonal = np.zeros(0)
        self._forward = self._backward = self._norm.argument.matrix
        self._shift: Array | None = None
        # The run.
        self._centre = np.zeros(program.size)
        self._dual = self._ahead = np.zeros(len(self._norm.argument.offset))
        self._count = 0
        self._trail: list[tuple[int, Array]] = []  # x after some of the counts
        self._error = 0.0  # of the last answer

    def _scale(self, diagonal: Array) -> None:
        self._diagonal = diagonal
        argument, groups = self._norm.argument, self._norm.groups
        sizes = abs(argument.matrix)
        # Row sums of |L| D⁻¹ |L|ᵀ bound the dual's curvature, row by row.
        bounds = sizes @ (sizes.adjoint(np.ones(sizes.shape[0])) / diagonal)
        steps = 1 / positive_or_one(groups.maxima(bounds))[groups.labels]
        self._forward = argument.matrix.scale_rows(steps)
        self._shift = steps * argument.offset if argument.offset.any() else None
        self._backward = argument.matrix.T.compact().scale_rows(1 / diagonal)

    def solve(self, program: Program, start: Array, tolerances: Tolerances) -> Outcome:
        diagonal = self._hessian.of(program)
        if diagonal is not self._diagonal:
            if not diagonal.all():
                return unsuitable("some variables have no data term")
            self._scale(diagonal)
            self._error = 0.0
        self._follow(program)
        while self._count < _LIMIT:
            if limit := self._advance(max(_LEAST_RUN, self._count // _RUN_SHARE), tolerances):
                return limit
            x = self._primal(self._dual)
            gradient_norm, size = self._length(x - self._centre), self._length(x)
            error, gap = self._estimate(x, gradient_norm)
            has_converged = error <= tolerances.allowed(gradient_norm, size)
            if has_converged or tolerances.may_truncate:
                self._error = error
                return Solution(
                    x,
                    program.images(x),
                    error,
                    gradient_norm,
                    size,
                    gap,
                    truncated=not has_converged,
                    multipliers=known(Multipliers(self._dual)),
                )
        return stalled(f"no convergence in {_LIMIT} dual steps")

    def _follow(self, program: Program) -> None:
        """Take the program's data, and restart the run unless they are near the last."""
        norm = program.norm or self._norm
        centre = smooth.centre_of(program, self._diagonal)
        has_moved = self._length(centre - self._centre) >= _RESTART * self._error
        self._centre, self._error = centre, 0.0
        if has_moved or norm is not self._norm:
            self._norm = norm
            self._ahead = self._dual = norm.groups.project(self._dual, norm.weights)
            self._count = 0
            self._trail = [(0, self._primal(self._dual))]

    def _length(self, vector: Array) -> float:
        return smooth.weighted_norm([self._diagonal], [vector])

    def _primal(self, dual: Array) -> Array:
        x = self._backward @ dual
        np.subtract(self._centre, x, out=x)
        return x if self._box is None else np.clip(x, *self._box, out=x)

    def _advance(self, steps: int, tolerances: Tolerances) -> Failure | None:
        norm, seconds = self._norm, iteration_seconds([self._forward])
        for _ in range(steps):
            if limit := tolerances.exhausted(seconds):
                return limit
            rising = self._forward @ self._primal(self._ahead)
            rising += self._ahead if self._shift is None else self._ahead + self._shift
            new = norm.groups.project(rising, norm.weights)
            self._count += 1
            self._ahead = np.subtract(new, self._dual, out=rising)
            self._ahead *= self._count / (self._count + 4)
            self._ahead += new
            self._dual = new
        return None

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
        estimate = max(0.5 * travel, gap / gradient_norm if gradient_norm else 0.0)
        return min(estimate, (2 * gap) ** 0.5), gap
