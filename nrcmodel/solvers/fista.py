"""FISTA (Beck and Teboulle), in a diagonal metric, with backtracking and adaptive restarts."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from nrcmodel.linalg.arrays import EPS, Array
from nrcmodel.linalg.precision import LEAST_CURVATURE
from nrcmodel.model import smooth
from nrcmodel.model.program import Smooth
from nrcmodel.solvers.outcomes import Outcome, Solution, stalled
from nrcmodel.solvers.tolerances import Tolerances, iteration_seconds

# The estimate of the Lipschitz constant is near 1 in a metric from the Hessian's diagonal. It is
# let fall between runs. It rises slowly after a near miss, and otherwise doubles.
_DECAY = 0.9
_LEAST_LIPSCHITZ, _MOST_LIPSCHITZ = 1e-3, 1e30
_GROWTH, _NEAR_MISS = 1.25, 4
_ROUNDING_MARGIN = 1 + 1e-9  # an exact estimate must not fail the test of descent
_CHECK_EVERY = 8  # steps between renewals of the norms
_REFRESH_EVERY = 16  # steps between renewals of the images, in which rounding builds up
# A small program falls back early; for a large one the other solvers are no faster.
_SMALL_SIZE, _SMALL_LIMIT, _LARGE_LIMIT = 1500, 1500, 20_000
_NO_DESCENT = "no step length gave descent"


@dataclass(frozen=True, eq=False)
class Composite:
    """linear·x + the terms + a function with the given proximal operator."""

    terms: Sequence[Smooth]
    linear: Array
    prox: Callable[[Array, Array], Array]
    metric: Array

    def images(self, x: Array) -> list[Array]:
        return [term.matrix @ x for term in self.terms]


@dataclass(slots=True)
class _Step:
    """A proximal gradient step, with its move d."""

    x: Array  # where it ends
    gradient_mapping: Array  # metric · d
    squared_length: float  # of d, in the metric
    curvature: float  # d · (the change in the gradient)
    image_moves: list[Array]


@dataclass(slots=True)
class _FistaState:
    step: _Step
    images: list[Array]  # where the step ends
    gradient: Array  # where it begins, at the extrapolated point
    ahead_images: Sequence[Array]  # there
    last_images: Sequence[Array]  # where the step before ended


class Fista:
    """It keeps its estimate of the Lipschitz constant from run to run."""

    def __init__(self, size: int) -> None:
        self._limit = _SMALL_LIMIT if size <= _SMALL_SIZE else _LARGE_LIMIT
        self._lipschitz = 1.0

    def run(
        self, problem: Composite, x: Array, tolerances: Tolerances, least_norm: float = 0.0
    ) -> Outcome:
        """``least_norm`` stands in for the gradient's norm while that is less."""
        seconds = _CHECK_EVERY * iteration_seconds(term.matrix for term in problem.terms)
        self._lipschitz = max(_DECAY * self._lipschitz, _LEAST_LIPSCHITZ)
        for count, now in enumerate(self._iterations(problem, x, problem.images(x))):
            if count % _CHECK_EVERY == 0:
                if limit := tolerances.exhausted(seconds):
                    return limit
                weights = smooth.second_derivatives(problem.terms, now.last_images)
                size = smooth.weighted_norm(weights, now.ahead_images)
                norm = max(least_norm, float(now.gradient @ (now.gradient / problem.metric)) ** 0.5)
                allowed = tolerances.allowed(norm, size)
            error = self._error(now.step)
            if error <= allowed or now.step.squared_length**0.5 <= 4 * EPS * (size + norm):
                exact = tuple(problem.images(now.step.x))
                return Solution(now.step.x, exact, error, norm, size, gap=(2 * error) ** 2)
            if count + 1 == self._limit:
                return stalled(f"no convergence in {self._limit} gradient steps")
        return stalled(_NO_DESCENT)

    def _iterations(
        self, problem: Composite, x: Array, images: Sequence[Array]
    ) -> Iterator[_FistaState]:
        """They end only if no step length gives descent."""
        terms = problem.terms
        inverse = 1 / problem.metric
        ahead, ahead_images = x, images  # the extrapolated point
        age = 0  # steps since the last restart
        for count in itertools.count(1):
            slopes = list(map(smooth.slope, terms, ahead_images))
            gradient = smooth.gradient_from(problem.linear, terms, slopes)
            step = self._backtrack(
                problem, ahead, ahead_images, slopes, gradient * inverse, inverse
            )
            if step is None:
                return
            new_images = list(map(np.add, ahead_images, step.image_moves))
            yield _FistaState(step, new_images, gradient, ahead_images, images)

            if count % _REFRESH_EVERY == 0:
                images, new_images = problem.images(x), problem.images(step.x)
            stride = step.x - x
            age = age + 1 if step.gradient_mapping @ stride > 0 else 0
            momentum = age / (age + 3)
            ahead = step.x + momentum * stride
            ahead_images = [b + momentum * (b - a) for a, b in zip(images, new_images, strict=True)]
            if not smooth.in_domain(terms, ahead_images):
                ahead, ahead_images = step.x, new_images
                age = 0
            x, images = step.x, new_images

    def _backtrack(
        self,
        problem: Composite,
        x: Array,
        images: Sequence[Array],
        slopes: Sequence[Array],
        scaled_gradient: Array,
        inverse_metric: Array,
    ) -> _Step | None:
        """The first step from x whose curvature the Lipschitz estimate covers."""
        while self._lipschitz < _MOST_LIPSCHITZ:
            lipschitz = self._lipschitz
            new = problem.prox(x - scaled_gradient / lipschitz, inverse_metric / lipschitz)
            move = new - x
            mapping = problem.metric * move
            squared = float(mapping @ move)
            image_moves = problem.images(move)
            curvature = _curvature_along(problem.terms, images, image_moves, slopes)
            if curvature <= lipschitz * squared * _ROUNDING_MARGIN or not squared:
                return _Step(new, mapping, squared, curvature, image_moves)
            self._lipschitz *= _GROWTH if curvature < _NEAR_MISS * lipschitz * squared else 2
        return None

    def _error(self, step: _Step) -> float:
        """Slow modes dominate the last move, so its curvature converts residual to distance."""
        if not step.squared_length:
            return 0.0
        curvature = min(max(step.curvature / step.squared_length, LEAST_CURVATURE), 1.0)
        return self._lipschitz * step.squared_length**0.5 / curvature**0.5


def _curvature_along(
    terms: Sequence[Smooth],
    images: Sequence[Array],
    moves: Sequence[Array],
    slopes: Sequence[Array],
) -> float:
    """move · (the change in the gradient over the move); infinite outside the domain."""
    total = 0.0
    for term, image, move, slope in zip(terms, images, moves, slopes, strict=True):
        if term.quadratic:
            total += float((term.weights * move) @ move)
        elif smooth.in_domain([term], [image + move]):
            total += float((smooth.slope(term, image + move) - slope) @ move)
        else:
            return np.inf
    return total
