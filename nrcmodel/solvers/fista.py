"""Accelerated proximal gradient steps (Beck and Teboulle), in a diagonal metric, with restarts."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from nrcmodel.linalg.arrays import EPS, Array
from nrcmodel.model import smooth
from nrcmodel.model.program import Smooth
from nrcmodel.solvers.protocol import Solution, StepFailure, Tolerances, iteration_seconds

# The estimate of the Lipschitz constant, which is near 1 in a metric from the Hessian's diagonal:
_DECAY, _LEAST_LIPSCHITZ, _MOST_LIPSCHITZ = 0.9, 1e-3, 1e30  # it is let fall between runs,
_GROWTH, _NEAR_MISS = 1.25, 4  # and rises slowly after a near miss, else doubles
_ROUNDING_MARGIN = 1 + 1e-9  # an exact estimate must not fail the test of descent
_LEAST_CURVATURE = 1e-6  # a flatter direction is not told from a flat one
_CHECK_EVERY, _REFRESH_EVERY = 8, 16  # steps between renewals of the norms, and of the images
# A small program hands over early; for a large one the other steps are no faster.
_SMALL_SIZE, _SMALL_LIMIT, _LARGE_LIMIT = 1500, 1500, 20_000


@dataclass(frozen=True, eq=False)
class Composite:
    """linear·x + the terms + a function with the given proximal operator."""

    terms: Sequence[Smooth]
    linear: Array
    prox: Callable[[Array, Array], Array]
    metric: Array


class Fista:
    """The iteration. It keeps its estimate of the Lipschitz constant from run to run."""

    def __init__(self, size: int) -> None:
        self._limit = _SMALL_LIMIT if size <= _SMALL_SIZE else _LARGE_LIMIT
        self._lipschitz = 1.0

    def run(
        self, problem: Composite, x: Array, tolerances: Tolerances, least_norm: float = 0.0
    ) -> Solution:
        """``least_norm`` stands in for the gradient's norm while that is less."""
        terms, inverse = problem.terms, 1 / problem.metric
        images = [term.matrix @ x for term in terms]
        ahead, ahead_images, momentum = x, images, 0
        self._lipschitz = max(_DECAY * self._lipschitz, _LEAST_LIPSCHITZ)
        for count in range(self._limit):
            slopes = [smooth.slope(*pair) for pair in zip(terms, ahead_images, strict=True)]
            gradient = smooth.gradient_from(problem.linear, terms, slopes)
            scaled = gradient * inverse
            while True:
                new = problem.prox(ahead - scaled / self._lipschitz, inverse / self._lipschitz)
                move = new - ahead
                pull = problem.metric * move
                squared, moves = float(pull @ move), [term.matrix @ move for term in terms]
                bend = _bend(terms, ahead_images, moves, slopes)
                if bend <= self._lipschitz * squared * _ROUNDING_MARGIN or not squared:
                    break
                self._lipschitz *= _GROWTH if bend < _NEAR_MISS * self._lipschitz * squared else 2
                if not self._lipschitz < _MOST_LIPSCHITZ:
                    raise StepFailure("no step length gave descent")
            if count % _CHECK_EVERY == 0:
                tolerances.check_time(
                    _CHECK_EVERY * iteration_seconds(term.matrix for term in terms)
                )
                size = smooth.weighted_norm(smooth.second_derivatives(terms, images), ahead_images)
                norm = max(least_norm, float(gradient @ scaled) ** 0.5)
                allowed = tolerances.allowed(norm, size)
            residual = self._lipschitz * squared**0.5
            # Slow modes dominate the last move, so its curvature converts residual to distance.
            curvature = min(max(bend / squared, _LEAST_CURVATURE), 1.0) if squared else 1.0
            error = residual / curvature**0.5
            if error <= allowed or residual <= 4 * EPS * self._lipschitz * (size + norm):
                exact = tuple(term.matrix @ new for term in terms)
                return Solution(new, exact, error, norm, size, (2 * error) ** 2)
            new_images = [image + moved for image, moved in zip(ahead_images, moves, strict=True)]
            if (count + 1) % _REFRESH_EVERY == 0:  # rounding would otherwise build up in them
                images, new_images = ([term.matrix @ at for term in terms] for at in (x, new))
            stride = new - x
            momentum = momentum + 1 if pull @ stride > 0 else 0
            share = momentum / (momentum + 3)
            ahead = new + share * stride
            ahead_images = [b + share * (b - a) for a, b in zip(images, new_images, strict=True)]
            if not smooth.in_domain(terms, ahead_images):
                ahead, ahead_images, momentum = new, new_images, 0
            x, images = new, new_images
        raise StepFailure(f"no convergence in {self._limit} gradient steps")


def _bend(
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
