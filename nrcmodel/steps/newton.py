"""A semismooth Newton method on the augmented Lagrangian (after Li, Sun and Toh)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from nrcmodel.model.matrices import Array
from nrcmodel.model.program import Program
from nrcmodel.steps import smooth
from nrcmodel.steps.multipliers import Limits, Norms, Piece
from nrcmodel.steps.normal_system import NormalSystem, Sandwich
from nrcmodel.steps.protocol import Goal, Solution, StepFailure, Unsuitable

_FIRST_PENALTY = 100.0
_LAST_PENALTY = 1e9
_ROUNDS = 60
_MOVES = 50
_BOLD_MOVES = 15  # on a quadratic these need no line search, and are faster without


class NewtonStep:
    """Smooth terms, norms of any affine map, bounds and linear constraints."""

    name = "Newton"

    def __init__(self, program: Program) -> None:
        smooth.require_native(program)
        if program.nuclear:
            raise Unsuitable("a nuclear norm has no sparse Hessian")
        self._norms = Norms(program.norm) if program.norm else None
        pieces = (self._norms, Limits(program))
        self._pieces: list[Piece] = [p for p in pieces if p is not None and len(p.multiplier)]
        parts = [Sandwich(term.matrix) for term in program.smooth]
        parts += [piece.sandwich for piece in self._pieces]
        self._system = NormalSystem(parts, program.size)
        self._matrices = [part.matrix for part in parts]
        self._transposes = [matrix.T for matrix in self._matrices]
        self._penalty = _FIRST_PENALTY
        self._leaving = False  # the last move was away from a sticky edge
        self._weights: list[Array] = []
        self._latest: tuple[Array, Array] | None = None  # as returned, and as iterated

    def solve(self, program: Program, start: Array, goal: Goal) -> Solution:
        x = self._starting_point(program, start)
        count, self._latest = len(program.smooth), None
        images = [matrix @ x for matrix in self._matrices]
        allowed, previous = 0.0, np.inf
        for _ in range(_ROUNDS):
            self._measure(program, images[:count])
            for piece in self._pieces:
                piece.begin(program, self._penalty)
            before = x
            x, moves, decrement = self._minimise(program, x, images, goal, 0.03 * allowed)
            images = [matrix @ x for matrix in self._matrices]
            force, size = self._sizes(program, images[:count])
            pairs = zip(self._pieces, images[count:], strict=True)
            violations, slacks = np.sum([(0, 0), *(p.finish(image) for p, image in pairs)], axis=0)
            # The rounds converge fast, so one round's travel bounds what is left after it.
            error = max(violations, decrement, smooth.energy([self._metric], [x - before]))
            if not np.isfinite(error + force + size):
                break
            # Spare digits are cheap here, and they keep the constraints and the value sharp.
            allowed = max(goal.allowed(force, size) / (1 + 9 * goal.final), 1e-12 * (size + force))
            if error <= allowed and not self._leaving:
                return self._solution(program, x, error, force, size, slacks + error**2)
            if moves == _MOVES:
                self._penalty = max(self._penalty / 10, _FIRST_PENALTY)
            elif error > 0.02 * previous:
                self._penalty = min(10 * self._penalty, _LAST_PENALTY)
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
        weights = [smooth.stiffness(*pair) for pair in zip(program.smooth, images, strict=True)]
        if self._weights and all(
            new is old or (np.abs(new - old) <= 0.3 * old).all()
            for new, old in zip(weights, self._weights, strict=True)
        ):
            return
        self._weights, self._metric = weights, smooth.metric_of(program, weights, linked=True)
        for piece in self._pieces:
            piece.measure(self._metric)

    def _sizes(self, program: Program, images: Sequence[Array]) -> tuple[float, float]:
        triples = zip(self._transposes, program.smooth, images, strict=False)
        gradient = program.linear + sum(T @ smooth.slope(term, at) for T, term, at in triples)
        return float(gradient @ (gradient / self._metric)) ** 0.5, smooth.energy(
            self._weights, images
        )

    def _slopes(self, program: Program, images: Sequence[Array]) -> list[Array]:
        count = len(program.smooth)
        slopes = [smooth.slope(*pair) for pair in zip(program.smooth, images[:count], strict=True)]
        return slopes + [p.slope(at) for p, at in zip(self._pieces, images[count:], strict=True)]

    def _minimise(
        self, program: Program, x: Array, images: list[Array], goal: Goal, enough: float
    ) -> tuple[Array, int, float]:
        """The inner problem; a proximal term keeps its Hessian definite."""
        terms, count, anchor = program.smooth, len(program.smooth), x
        tether = max(0.1 * self._penalty**-2, 1e-14 * self._penalty) * self._metric
        slopes, first = self._slopes(program, images), 0.0
        for number in range(1, _MOVES + 1):
            goal.check_time()
            plain = program.linear + tether * (x - anchor)
            gradient = plain + sum(T @ s for T, s in zip(self._transposes, slopes, strict=True))
            entries = [smooth.stiffness(t, at, 1e-3) for t, at in zip(terms, images, strict=False)]
            entries += [p.curvature(at) for p, at in zip(self._pieces, images[count:], strict=True)]
            move = self._system.solve(tether, entries, -gradient)
            moves, fall = [matrix @ move for matrix in self._matrices], -float(gradient @ move)
            if not np.isfinite(fall):
                raise StepFailure("Newton's method overflowed")
            for index, piece in enumerate(self._pieces, count):
                piece.follow(slopes[index], entries[index], moves[index])
            self._leaving = smooth.leaves_an_edge(terms, images, moves)
            bold = number <= _BOLD_MOVES and all(term.quadratic for term in terms)
            share, images, slopes, left = self._search(
                program, images, slopes, moves, fall, float((tether * move) @ move), bold
            )
            x, decrement = x + share * move, max(fall, 0) ** 0.5
            first = first or decrement
            if left <= 1e-6 * fall:  # the quadratic model was exact along the move
                return x, number, 0.03 * decrement
            # The new multipliers are of use only if their change outweighs their error.
            shifts = [p.shift(slope) for p, slope in zip(self._pieces, slopes[count:], strict=True)]
            useful = 0.1 * min([first, 3 * sum(shifts) or first])
            if decrement <= max(useful, enough) or share == 0:
                return x, number, decrement
        return x, _MOVES, decrement

    def _search(
        self,
        program: Program,
        images: list[Array],
        slopes: list[Array],
        moves: list[Array],
        fall: float,
        tether: float,
        bold: bool,
    ) -> tuple[float, list[Array], list[Array], float]:
        """A share of the move that lowers the cost, the images and slopes there, and |rate| there.

        It is judged by rates of change, which keep their digits where values of the cost do not.
        """
        count = len(program.smooth)

        def trial(share: float) -> tuple[float, list[Array], list[Array]]:
            moved = [image + share * move for image, move in zip(images, moves, strict=True)]
            new = self._slopes(program, moved)
            rise = sum(float((b - a) @ m) for a, b, m in zip(slopes, new, moves, strict=True))
            return rise + share * tether - fall, moved, new

        share = smooth.longest_step(program.smooth, images[:count], moves[:count])
        rate, moved, new = trial(share)
        for _ in range(40):
            if not (bold or rate <= 1e-3 * fall):
                half = trial(share / 2)
                if not half[0] + rate <= 0:
                    share, (rate, moved, new) = share / 2, half
                    continue
            return share, moved, new, abs(rate) if share == 1 else np.inf
        return 0.0, images, slopes, np.inf

    def _solution(
        self, program: Program, x: Array, error: float, force: float, size: float, slack: float
    ) -> Solution:
        for point in (self._norms.snap(x) if self._norms else x, x):
            answer = np.clip(point, program.lower, program.upper)
            images = program.images(answer)
            if smooth.in_domain(program.smooth, images):
                self._latest = (answer, x)
                return Solution(answer, images, error, force, size, slack + force * error)
        raise StepFailure("the solution lies on the edge of a term's domain")
