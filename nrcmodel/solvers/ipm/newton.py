"""The state of a primal-dual path, and Newton's direction from it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nrcmodel.linalg.arrays import Array
from nrcmodel.linalg.precision import TO_BOUNDARY
from nrcmodel.model import smooth
from nrcmodel.solvers.ipm.barriers import Barrier, Target
from nrcmodel.solvers.ipm.curved import Models
from nrcmodel.solvers.ipm.rows import ConeRows
from nrcmodel.solvers.ipm.saddle import Saddle
from nrcmodel.solvers.ipm.system import Factorisation, NewtonSystem


@dataclass(frozen=True, eq=False)
class Linearisation:
    gradient: Array  # of the smooth terms
    residual: Array  # of the Lagrangian
    nonsmooth_cost: float  # about the size of the norms and of what the constraints hold back
    factorisation: Factorisation


@dataclass(frozen=True, eq=False)
class Direction:
    move: Array  # of y; the barriers hold the moves of their own slacks
    change: Array  # of all the multipliers
    reach: float  # 1 over the largest share of it that stays inside the cones


class PrimalDual:
    """y, with the slacks and multipliers of each kind of cone and the models of the losses."""

    def __init__(
        self, saddle: Saddle, rows: ConeRows, y: Array, barriers: list[tuple[Barrier, slice]]
    ) -> None:
        self.y = y
        self.models = Models(saddle.terms)
        self.degree = sum(barrier.degree for barrier, _ in barriers)
        self._saddle = saddle
        self._rows = rows
        self._barriers = barriers

    def multiplier(self) -> Array:
        return np.concatenate([np.zeros(0), *(barrier.p for barrier, _ in self._barriers)])

    def misses(self) -> Array:
        """The primal residual of each row."""
        return np.concatenate([np.zeros(0), *(barrier.miss for barrier, _ in self._barriers)])

    def gap(self, share: float = 0.0) -> float:
        """The sum of the products of slack and dual, after this share of the last direction."""
        return sum(barrier.gap(share) for barrier, _ in self._barriers)

    def linearise(self, system: NewtonSystem) -> Linearisation | None:
        """None if the Newton system is singular, or has overflowed."""
        saddle, rows, models = self._saddle, self._rows, self.models
        models.linearise(self.y)
        multiplier = self.multiplier()
        slopes = map(np.multiply, saddle.term_signs, models.slopes)
        gradient = smooth.gradient_from(saddle.linear, saddle.terms, slopes)
        residual = gradient + rows.argument.matrix.adjoint(rows.signs * multiplier)
        image = rows.argument(self.y)
        diagonals = [barrier.linearise(image[span]) for barrier, span in self._barriers]
        diagonal = np.concatenate([np.zeros(0), *diagonals])
        if not (np.isfinite(diagonal).all() and np.isfinite(residual).all()):
            return None
        factorisation = system.factor(models.curvatures, diagonal, self._barriers)
        if factorisation is None:
            return None
        return Linearisation(gradient, residual, abs(float(multiplier @ image)), factorisation)

    def direction(
        self, at: Linearisation, target: Target | None, refine: bool = False
    ) -> Direction:
        """The predictor, or the corrector towards this target."""
        shifts = [barrier.shift(target) for barrier, _ in self._barriers]
        shift = np.concatenate([np.zeros(0), *shifts])
        move, image_move, change = at.factorisation.solve(-at.residual, shift)
        if refine:
            more = at.factorisation.solve(-self._residual_after(at, move, change), 0 * shift)
            move, image_move, change = move + more[0], image_move + more[1], change + more[2]
        reaches = [b.follow(image_move[span], change[span]) for b, span in self._barriers]
        return Direction(move, change, max([0.0, *reaches]))

    def _residual_after(self, at: Linearisation, move: Array, change: Array) -> Array:
        """What the linearised stationarity condition still misses after Δy and Δp."""
        saddle, rows = self._saddle, self._rows
        triples = zip(saddle.terms, saddle.term_signs, self.models.curvatures, strict=True)
        slopes = (sign * curvature * (term.matrix @ move) for term, sign, curvature in triples)
        residual = smooth.gradient_from(at.residual, saddle.terms, slopes)
        return residual + rows.argument.matrix.adjoint(rows.signs * change)

    def advance(self, direction: Direction) -> None:
        """Go as far as the cones, the domains and the models allow."""
        longest = TO_BOUNDARY / max(direction.reach, TO_BOUNDARY)
        share = self.models.advance(direction.move, longest)
        self.y = self.y + share * direction.move
        for barrier, _ in self._barriers:
            barrier.advance(share)
