"""Minimise the augmented Lagrangian over x, at fixed multipliers, by damped Newton steps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nrcmodel.linalg.arrays import Array
from nrcmodel.model import smooth
from nrcmodel.model.program import Program
from nrcmodel.steps.newton.multipliers import Piece
from nrcmodel.steps.newton.normal_system import NormalSystem, Sandwich
from nrcmodel.steps.protocol import Goal, StepFailure

_MOVES = 50
_FULL_MOVES = 15  # on a quadratic these need no line search, and are faster without
_HALVINGS = 40
_DAMPING = 1e-3  # the least curvature of a loss that is flat far out, as a share of its mean
_NEGLIGIBLE = 0.03  # the share of the step's allowed error that an inner problem may leave
_INEXACTNESS = 0.3  # or this share of the multipliers' change (Rockafellar's criterion B),
_LEAST_PROGRESS = 0.1  # but no more than this share of the first Newton decrement
# A slope at the end of a move, relative to that at its start: the model was exact, or good.
_EXACT, _FLAT = 1e-6, 1e-3


@dataclass(frozen=True, eq=False)
class InnerSolution:
    x: Array
    decrement: float  # Newton's, which estimates the distance to the minimiser
    finished: bool
    leaves_an_edge: bool


@dataclass(frozen=True, eq=False)
class _Trial:
    share: float  # of the move
    images: list[Array]
    slopes: list[Array]
    rate: float  # of the cost along the move


class AugmentedLagrangian:
    """The smooth terms and then the pieces, each a function of its own image of x."""

    def __init__(self, program: Program, pieces: Sequence[Piece]) -> None:
        parts = [Sandwich(term.matrix) for term in program.smooth]
        parts += [piece.sandwich for piece in pieces]
        self._system, self._pieces = NormalSystem(parts, program.size), pieces
        self._maps, self._count = [part.matrix for part in parts], len(program.smooth)

    def images(self, x: Array) -> list[Array]:
        return [matrix @ x for matrix in self._maps]

    def minimise(
        self,
        program: Program,
        x: Array,
        images: list[Array],
        proximal: Array,
        goal: Goal,
        allowed: float,
    ) -> InnerSolution:
        """The minimiser of the Lagrangian plus ½ Σ proximal · (· − x)²."""
        terms, count, anchor = program.smooth, self._count, x
        slopes, first = self._slopes(program, images), 0.0
        is_quadratic = all(term.quadratic for term in terms)
        for number in range(_MOVES):
            goal.check_time()
            gradient = program.linear + proximal * (x - anchor)
            gradient += sum(M.adjoint(s) for M, s in zip(self._maps, slopes, strict=True))
            hessians = smooth.stiffnesses(terms, images[:count], _DAMPING)
            hessians += [
                p.curvature(at) for p, at in zip(self._pieces, images[count:], strict=True)
            ]
            move = self._system.solve(proximal, hessians, -gradient)
            moves, fall = self.images(move), -float(gradient @ move)
            if not np.isfinite(fall):
                raise StepFailure("Newton's method overflowed")
            for index, piece in enumerate(self._pieces, count):
                piece.follow(slopes[index], hessians[index], moves[index])
            leaving = smooth.leaves_an_edge(terms, images, moves)

            start, bend = _Trial(0.0, images, slopes, -fall), float((proximal * move) @ move)
            end = self._search(program, start, moves, bend, is_quadratic and number < _FULL_MOVES)
            x, images, slopes = x + end.share * move, end.images, end.slopes

            decrement = max(fall, 0) ** 0.5
            first = first or decrement
            if end.share == 1 and abs(end.rate) <= _EXACT * fall:
                return InnerSolution(x, _NEGLIGIBLE * decrement, True, leaving)
            shift = sum(p.shift(s) for p, s in zip(self._pieces, slopes[count:], strict=True))
            useful = min(_LEAST_PROGRESS * first, _INEXACTNESS * shift or np.inf)
            if decrement <= max(useful, _NEGLIGIBLE * allowed) or end.share == 0:
                return InnerSolution(x, decrement, True, leaving)
        return InnerSolution(x, decrement, False, leaving)

    def _slopes(self, program: Program, images: Sequence[Array]) -> list[Array]:
        slopes = list(map(smooth.slope, program.smooth, images))
        return slopes + [
            p.slope(at) for p, at in zip(self._pieces, images[self._count :], strict=True)
        ]

    def _search(
        self, program: Program, start: _Trial, moves: list[Array], bend: float, in_full: bool
    ) -> _Trial:
        """A share of the move that lowers the cost; ``bend`` is the proximal term's curvature.

        It is judged by rates of change, which keep their digits where values of the cost do not.
        """

        def at(share: float) -> _Trial:
            images = [image + share * move for image, move in zip(start.images, moves, strict=True)]
            slopes = self._slopes(program, images)
            changes = zip(start.slopes, slopes, moves, strict=True)
            rise = sum(float((new - old) @ move) for old, new, move in changes)
            return _Trial(share, images, slopes, start.rate + rise + share * bend)

        count = self._count
        trial = at(smooth.longest_step(program.smooth, start.images[:count], moves[:count]))
        for _ in range(_HALVINGS):
            if in_full or trial.rate <= -_FLAT * start.rate:
                return trial
            half = at(trial.share / 2)
            if half.rate + trial.rate <= 0:  # by convexity, the cost has then fallen
                return trial
            trial = half
        return start
