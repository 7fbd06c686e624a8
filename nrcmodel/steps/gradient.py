"""Accelerated proximal gradient steps (Beck and Teboulle), in a diagonal metric, with restarts."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nrcmodel.model import matrices
from nrcmodel.model.matrices import Array
from nrcmodel.model.program import Program, Smooth
from nrcmodel.steps import smooth
from nrcmodel.steps.protocol import Goal, Solution, StepFailure, Unsuitable
from nrcmodel.steps.proximal import Proximal

_RENEWALS = 30


@dataclass(frozen=True, eq=False)
class Composite:
    """linear·x + the terms + a function with the given proximal operator."""

    terms: Sequence[Smooth]
    linear: Array
    prox: Callable[[Array, Array], Array]
    metric: Array


class Descent:
    """The iteration. It keeps its estimate of the Lipschitz constant from run to run."""

    def __init__(self, limit: int) -> None:
        self._limit, self._lipschitz = limit, 1.0

    def run(self, problem: Composite, x: Array, goal: Goal, force: float = 0.0) -> Solution:
        """``force`` stands in for the size of the gradient while that is less."""
        terms, inverse = problem.terms, 1 / problem.metric
        transposes = [term.matrix.T for term in terms]
        images = [term.matrix @ x for term in terms]
        ahead, ahead_images, momentum = x, images, 0
        self._lipschitz = max(0.9 * self._lipschitz, 1e-3)
        for count in range(self._limit):
            slopes = [smooth.slope(*pair) for pair in zip(terms, ahead_images, strict=True)]
            gradient = problem.linear + sum(T @ s for T, s in zip(transposes, slopes, strict=True))
            scaled = gradient * inverse
            while True:
                new = problem.prox(ahead - scaled / self._lipschitz, inverse / self._lipschitz)
                move = new - ahead
                pull = problem.metric * move
                squared, moves = float(pull @ move), [term.matrix @ move for term in terms]
                bend = _bend(terms, ahead_images, moves, slopes)
                if bend <= self._lipschitz * squared * (1 + 1e-9) or not squared:
                    break
                self._lipschitz *= 1.25 if bend < 4 * self._lipschitz * squared else 2
                if not self._lipschitz < 1e30:
                    raise StepFailure("no step length gave descent")
            if count % 8 == 0:
                goal.check_time()
                weights = [smooth.stiffness(*pair) for pair in zip(terms, images, strict=True)]
                size = smooth.energy(weights, ahead_images)
                largest = max(force, float(gradient @ scaled) ** 0.5)
                allowed = goal.allowed(largest, size)
            residual = self._lipschitz * squared**0.5
            # Slow modes dominate the last move, so its curvature converts residual to distance.
            error = residual / min(max(bend / squared, 1e-6), 1.0) ** 0.5 if squared else 0.0
            if error <= allowed or residual <= 1e-15 * self._lipschitz * (size + largest):
                exact = tuple(term.matrix @ new for term in terms)
                return Solution(new, exact, error, largest, size, 4 * error**2)
            new_images = [image + moved for image, moved in zip(ahead_images, moves, strict=True)]
            if count % 16 == 15:  # rounding would otherwise build up in the images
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


def iteration_limit(program: Program) -> int:
    """A small program hands over early; for a large one the other steps are no faster."""
    return 1500 if program.size <= 1500 else 20000


def gains_from_working_set(program: Program) -> bool:
    terms = program.smooth
    separable = all(matrices.is_selector(term.matrix) for term in terms)
    return not (program.nuclear or separable or any(term.loss.half_line for term in terms))


class GradientStep:
    """Smooth terms plus anything in the table of proximal operators."""

    name = "proximal gradient"

    def __init__(self, program: Program) -> None:
        smooth.require_native(program)
        if gains_from_working_set(program):
            raise Unsuitable("the working set runs the same iteration on fewer columns")
        self._hessian = smooth.DiagonalHessian() if smooth.is_separable_quadratic(program) else None
        self._descent = Descent(iteration_limit(program))
        self._table = (program, Proximal(program))

    def solve(self, program: Program, start: Array, goal: Goal) -> Solution:
        built_for, table = self._table
        if built_for.norm is not program.norm or built_for.nuclear is not program.nuclear:
            table = Proximal(program)
            self._table = (program, table)
        if self._hessian is not None:
            diagonal = self._hessian.of(program)
            if diagonal.all() and (table.metric(diagonal) == diagonal).all():
                return _in_closed_form(program, table, diagonal)
        x = smooth.interior_start(program, start)
        if x is None:
            raise StepFailure("no point inside the domain is known")
        terms = program.smooth
        metric = _metric(program, table, program.images(x))
        # A metric taken at a poor start can be far off, so solve roughly until it has settled.
        settled = all(term.quadratic for term in terms)
        for _ in range(_RENEWALS):
            stage = (
                goal if settled else replace(goal, accuracy=max(goal.accuracy, 1e-2), scale=None)
            )
            found = self._descent.run(
                Composite(terms, program.linear, table.prox, metric), x, stage
            )
            x, used, metric = found.x, metric, _metric(program, table, found.images)
            was_settled, settled = settled, bool((np.abs(np.log(metric / used)) < 2).all())
            if was_settled and settled:
                return found
        raise StepFailure("the curvature keeps changing")


def _metric(program: Program, table: Proximal, images: Sequence[Array]) -> Array:
    weights = [smooth.stiffness(*pair) for pair in zip(program.smooth, images, strict=True)]
    return table.metric(smooth.metric_of(program, weights))


def _in_closed_form(program: Program, table: Proximal, diagonal: Array) -> Solution:
    centre = smooth.centre_of(program, diagonal)
    x = table.prox(centre, 1 / diagonal)
    force, size = smooth.energy([diagonal], [x - centre]), smooth.energy([diagonal], [x])
    return Solution(x, program.images(x), 0.0, force, size, 0.0)
