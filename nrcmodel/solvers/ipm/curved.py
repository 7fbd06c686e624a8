"""Newton's models of the terms that are not quadratic, and how far they can be trusted."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from nrcmodel.linalg.arrays import Array, positive_or_one
from nrcmodel.model import smooth
from nrcmodel.model.program import Smooth

_LEAST_DAMPING = 1e-4  # the least curvature of a loss that is flat far out, as a share of its mean
_TRUSTED = 0.75  # a step is halved until slopes follow their model to this share,
_MOST_CUTS = 8  # but only this often


class Models:
    """Newton's method overshoots on a loss that is flat far out, such as Huber's. So each row
    keeps the slope that its last model foresaw, and as far as that was wrong it takes the mean
    curvature between 0 and the point: the primal-dual method of Chan, Golub and Mulet.
    """

    def __init__(self, terms: Sequence[Smooth]) -> None:
        self._terms = terms
        self._at_zero = [smooth.slope(t, -t.offset) if _is_damped(t) else 0.0 for t in terms]
        self._foreseen = list(self._at_zero)
        # Of each term, at the last ``linearise``.
        self.images: list[Array] = []
        self.slopes: list[Array] = []
        self.curvatures: list[Array] = []

    def linearise(self, y: Array) -> None:
        self.images = [term.matrix @ y for term in self._terms]
        self.slopes = list(map(smooth.slope, self._terms, self.images))
        dampings = map(self._damping, range(len(self._terms)))
        self.curvatures = list(map(smooth.second_derivative, self._terms, self.images, dampings))

    def _damping(self, index: int) -> Array | float:
        if not _is_damped(self._terms[index]):
            return 0.0
        slopes = self.slopes[index]
        rise = positive_or_one(np.abs(slopes - self._at_zero[index]))
        shortfall = np.sign(slopes - self._at_zero[index]) * (slopes - self._foreseen[index]) / rise
        return np.clip(shortfall, _LEAST_DAMPING, 1)

    def miss(self) -> float:
        """How far the slopes are from those that the last models foresaw, in the units of √cost."""
        curved = [i for i, term in enumerate(self._terms) if not term.quadratic]
        inverses = [1 / positive_or_one(self.curvatures[i]) for i in curved]
        return smooth.weighted_norm(inverses, [self.slopes[i] - self._foreseen[i] for i in curved])

    def advance(self, move: Array, share: float) -> float:
        """The share of the move, at most this one, that stays inside the domains and the models."""
        moves = {i: t.matrix @ move for i, t in enumerate(self._terms) if not t.quadratic}
        steep = [i for i in moves if not self._is_flattening(i, share * moves[i])]
        terms, images = [self._terms[i] for i in steep], [self.images[i] for i in steep]
        weights, own = [self.curvatures[i] for i in steep], [moves[i] for i in steep]
        share = min(share, smooth.longest_step(terms, images, own))
        for _ in range(_MOST_CUTS if steep else 0):
            steps = [share * step for step in own]
            miss = smooth.model_error(terms, images, steps, weights)
            if miss <= _TRUSTED * smooth.weighted_norm(weights, steps):
                break
            share /= 2
        for i, step in moves.items():
            change = self.slopes[i] + self.curvatures[i] * step - self._foreseen[i]
            self._foreseen[i] = self._foreseen[i] + share * change
        return share

    def _is_flattening(self, index: int, move: Array) -> bool:
        term = self._terms[index]
        if not _is_damped(term):
            return False
        t = self.images[index] + term.offset + move
        return bool((term.loss.curvature(t) <= term.loss.curvature(0 * t)).all())


def _is_damped(term: Smooth) -> bool:
    return not (term.quadratic or term.loss.half_line)
