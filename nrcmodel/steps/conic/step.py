"""The general step: any program, on a conic solver."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from nrcmodel.linalg.arrays import Array, positive_or_one
from nrcmodel.linalg.maps import same
from nrcmodel.model.program import Program, Smooth
from nrcmodel.steps import smooth
from nrcmodel.steps.conic.backends import ParametrisedBackend, PatchedBackend
from nrcmodel.steps.conic.cone_program import ConeProgram
from nrcmodel.steps.protocol import Goal, Solution, StepFailure

_MODELS = 100


class ConicStep:
    """Exponential cones cost digits and fail on large counts, so by default a loss that is not
    quadratic is minimised through a sequence of quadratic models. ``exact_cones`` is the retry.
    """

    def __init__(
        self, program: Program, solver: str, options: Mapping[str, Any], exact_cones: bool = False
    ) -> None:
        self.name = f"conic ({solver})"
        self._solver, self._options = solver, options
        self._in_cones = [
            term.loss.cone_form is not None and (exact_cones or term.loss.prefer_cones)
            for term in program.smooth
        ]
        self._compiled: tuple[Any, ConeProgram, PatchedBackend | ParametrisedBackend] | None = None
        self._latest: Array | None = None
        self._damping = 1e-2

    def solve(self, program: Program, start: Array, goal: Goal) -> Solution:
        x, images = self._starting_point(program, start)
        form, backend = self._compile(program, images)
        curved = [i for i, t in enumerate(program.smooth) if not (t.quadratic or self._in_cones[i])]
        terms, previous = [program.smooth[i] for i in curved], np.inf
        for _ in range(_MODELS):
            models = self._models(program, images)
            answer = backend.minimise(*form.objective(program, models), goal, self._options)
            target = np.clip(form.point(answer.vector), program.lower, program.upper)
            targets = program.images(target)
            at, moves = [images[i] for i in curved], [targets[i] - images[i] for i in curved]
            weights = [model[0] for i, model in enumerate(models) if model and i in curved]
            share, decrement = (
                _descent_share(terms, at, moves, weights),
                smooth.energy(weights, moves),
            )
            x = x + share * (target - x) if share < 1 else target
            images = [a + share * (b - a) for a, b in zip(images, targets, strict=True)]
            self._damping = float(np.clip(self._damping * (0.1 if share == 1 else 10), 1e-6, 1))
            if share < 1 and decrement > answer.error:
                continue
            gradient_norm, size = self._sizes(program, images)
            gradient_norm = max(
                gradient_norm, 1e-3 * answer.gradient_norm
            )  # all else is noise where the data are zero
            # A model that was right over the move leaves less error than the move's length.
            error = max(
                answer.error, _model_error(terms, at, moves, weights) if share == 1 else decrement
            )
            stalled = previous <= 2 * error and error <= 1e-6 * (gradient_norm + size)
            if error <= max(goal.allowed(gradient_norm, size), answer.error) or stalled:
                self._latest = x
                return Solution(
                    x, program.images(x), error, gradient_norm, size, answer.gap + error**2
                )
            previous = error
        raise StepFailure(f"no convergence in {_MODELS} quadratic models on {self._solver}")

    def _starting_point(self, program: Program, start: Array) -> tuple[Array, list[Array]]:
        """The images are where the first models are made; they need not be those of x."""
        x = start if start is self._latest else smooth.interior_start(program, start)
        if x is not None and smooth.in_domain(program.smooth, images := program.images(x)):
            return x, list(images)
        return start, [float(term.loss.half_line) - term.offset for term in program.smooth]

    def _compile(
        self, program: Program, images: Sequence[Array]
    ) -> tuple[ConeProgram, PatchedBackend | ParametrisedBackend]:
        triples = list(zip(program.smooth, images, self._in_cones, strict=True))
        key = tuple((term.loss, term.offset) for term, _, in_cones in triples if in_cones)
        if self._compiled is None or not same(key, self._compiled[0]):
            weights = [None if cones else smooth.stiffness(t, at) for t, at, cones in triples]
            form = ConeProgram(program, weights)
            if self._solver in (cp.CLARABEL, cp.SCS):
                self._compiled = (key, form, PatchedBackend(form, self._solver))
            else:
                self._compiled = (
                    key,
                    form,
                    ParametrisedBackend(form, self._solver, all(self._in_cones)),
                )
        return self._compiled[1:]

    def _models(
        self, program: Program, images: Sequence[Array]
    ) -> list[tuple[Array, Array] | None]:
        models: list[tuple[Array, Array] | None] = []
        for term, image, in_cones in zip(program.smooth, images, self._in_cones, strict=True):
            if in_cones:
                models.append(None)
            elif term.quadratic:
                models.append((term.weights, term.weights * term.offset))
            else:
                weights = smooth.stiffness(term, image, self._damping)
                models.append((weights, smooth.slope(term, image) - weights * image))
        return models

    def _sizes(self, program: Program, images: Sequence[Array]) -> tuple[float, float]:
        gradient, weights = program.linear, []
        for term, image, in_cones in zip(program.smooth, images, self._in_cones, strict=True):
            # On the edge of its domain a term may have an infinite slope.
            slope, stiffness = smooth.slope(term, image), smooth.stiffness(term, image)
            usable = np.isfinite(slope + stiffness) | (not in_cones)
            gradient = gradient + term.matrix.T @ np.where(usable, slope, 0)
            weights.append(np.where(usable, stiffness, 0))
        metric = smooth.metric_of(program, weights)
        return smooth.energy([1 / metric], [gradient]), smooth.energy(weights, images)


def _slope_changes(
    terms: Sequence[Smooth], images: Sequence[Array], moves: Sequence[Array], share: float
) -> list[Array]:
    triples = zip(terms, images, moves, strict=True)
    return [smooth.slope(t, at + share * move) - smooth.slope(t, at) for t, at, move in triples]


def _descent_share(
    terms: Sequence[Smooth],
    images: Sequence[Array],
    moves: Sequence[Array],
    weights: Sequence[Array],
) -> float:
    """A share of the move to the model's minimiser that lowers the true cost."""

    def bend(share: float) -> float:
        changes = _slope_changes(terms, images, moves, share)
        return sum(float(change @ move) for change, move in zip(changes, moves, strict=True))

    share, modelled = smooth.longest_step(terms, images, moves), smooth.energy(weights, moves) ** 2
    for _ in range(60):
        if bend(share / 2) + bend(share) <= 1.9 * modelled:
            break
        share /= 2
    return share


def _model_error(
    terms: Sequence[Smooth],
    images: Sequence[Array],
    moves: Sequence[Array],
    weights: Sequence[Array],
) -> float:
    """How far the true slopes are from the models' after the full move."""
    changes = _slope_changes(terms, images, moves, 1.0)
    misses = [change - w * move for change, w, move in zip(changes, weights, moves, strict=True)]
    return smooth.energy([1 / positive_or_one(w) for w in weights], misses)
