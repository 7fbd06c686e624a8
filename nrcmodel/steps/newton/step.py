"""A semismooth Newton method on the augmented Lagrangian (after Li, Sun and Toh)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from nrcmodel.linalg.arrays import Array
from nrcmodel.model import smooth
from nrcmodel.model.multipliers import Multipliers
from nrcmodel.model.program import Program
from nrcmodel.steps.newton.lagrangian import AugmentedLagrangian
from nrcmodel.steps.newton.multipliers import Limits, Norms, Piece
from nrcmodel.steps.protocol import ROUNDING, Goal, Solution, StepFailure, Unsuitable, known
from nrcmodel.steps.structure import require_native

# The penalty, in units of the curvature. Above the last, the Hessian loses too many digits.
_FIRST_PENALTY, _LAST_PENALTY, _PENALTY_FACTOR = 100.0, 1e9, 10
_FAST_RATE = 0.02  # the penalty stays while each round leaves less than this share of the error
_ROUNDS = 60  # of multiplier updates; a dozen are usual
_SPARE_DIGIT = 10  # it is cheap here, and keeps a final answer's constraints and value sharp
_FLOOR = 100 * ROUNDING  # what the factorisations leave
_STALE = 0.3  # the metric is renewed when a curvature has changed by this share


class NewtonStep:
    """Smooth terms, norms of any affine map, bounds and linear constraints."""

    name = "Newton"

    def __init__(self, program: Program) -> None:
        require_native(program)
        if not program.is_explicit:
            raise Unsuitable("an operator has no Hessian to factor")
        if program.nuclear:
            raise Unsuitable("a nuclear norm has no sparse Hessian")
        self._norms = Norms(program.norm) if program.norm else None
        self._limits = Limits(program)
        pieces = (self._norms, self._limits)
        self._pieces: list[Piece] = [p for p in pieces if p is not None and len(p.multiplier)]
        self._lagrangian = AugmentedLagrangian(program, self._pieces)
        self._penalty = _FIRST_PENALTY
        self._weights: list[Array] = []
        self._latest: tuple[Array, Array] | None = None  # as returned, and as iterated

    def solve(self, program: Program, start: Array, goal: Goal) -> Solution:
        x, lagrangian = self._starting_point(program, start), self._lagrangian
        count, self._latest = len(program.smooth), None
        images, allowed, previous = lagrangian.images(x), 0.0, np.inf
        for _ in range(_ROUNDS):
            self._measure(program, images[:count])
            for piece in self._pieces:
                piece.begin(program, self._penalty)
            # A proximal term keeps the Hessian definite, and must outweigh its rounding.
            proximal = max(0.1 * self._penalty**-2, ROUNDING * self._penalty) * self._metric
            inner = lagrangian.minimise(program, x, images, proximal, goal, allowed)
            travel, x = smooth.energy([self._metric], [inner.x - x]), inner.x
            images = lagrangian.images(x)
            norm = smooth.energy([1 / self._metric], [smooth.gradient(program, images[:count])])
            size = smooth.energy(self._weights, images[:count])
            pairs = zip(self._pieces, images[count:], strict=True)
            violation, gap = np.sum([(0, 0), *(p.finish(image) for p, image in pairs)], axis=0)
            # The rounds converge fast, so one round's travel bounds what is left after it.
            error = max(violation, inner.decrement, travel)
            if not np.isfinite(error + norm + size):
                break
            allowed = goal.allowed(norm, size) / (_SPARE_DIGIT if goal.final else 1)
            allowed = max(allowed, _FLOOR * (size + norm))
            if error <= allowed and not inner.leaves_an_edge:
                answer, at = self._answer(program, x)
                duals = self._limits.multiplier
                multipliers = Multipliers(
                    norm=self._norms.multiplier if self._norms else None,
                    rows=duals[len(duals) - len(program.rows) :],
                )
                gap += error * (error + norm)
                return Solution(answer, at, error, norm, size, gap, multipliers=known(multipliers))
            if not inner.finished:
                self._penalty = max(self._penalty / _PENALTY_FACTOR, _FIRST_PENALTY)
            elif error > _FAST_RATE * previous:
                self._penalty = min(_PENALTY_FACTOR * self._penalty, _LAST_PENALTY)
            previous = error
        raise StepFailure(f"no convergence in {_ROUNDS} rounds of Newton's method")

    def _starting_point(self, program: Program, start: Array) -> Array:
        if self._latest is not None and start is self._latest[0]:
            x = self._latest[1]
            if smooth.in_domain(program.smooth, program.images(x)):
                return x
        found = smooth.interior_start(program, start)
        if found is None:
            raise StepFailure("no point inside the domain is known")
        return found

    def _measure(self, program: Program, images: Sequence[Array]) -> None:
        weights = smooth.stiffnesses(program.smooth, images)
        if self._weights and all(
            new is old or (np.abs(new - old) <= _STALE * old).all()
            for new, old in zip(weights, self._weights, strict=True)
        ):
            return
        self._weights, self._metric = weights, smooth.metric_of(program, weights, linked=True)
        for piece in self._pieces:
            piece.measure(self._metric)

    def _answer(self, program: Program, x: Array) -> tuple[Array, tuple[Array, ...]]:
        """The iterate inside the box, with exact zeros if the domains allow, and its images."""
        for point in (self._norms.snap(x) if self._norms else x, x):
            answer = np.clip(point, program.lower, program.upper)
            images = program.images(answer)
            if smooth.in_domain(program.smooth, images):
                self._latest = (answer, x)
                return answer, images
        raise StepFailure("the solution lies on the edge of a term's domain")
