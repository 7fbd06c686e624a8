"""Norms and linear constraints, smoothed by an augmented Lagrangian.

Each piece is a function of image = matrix @ x. With its multiplier y and penalties σ it has a
Lipschitz gradient, which at the inner minimiser is the next multiplier.
"""

from __future__ import annotations

import numpy as np

from nrcmodel.linalg.arrays import Array, length, positive_or_one
from nrcmodel.linalg.maps import LinearMap, selection
from nrcmodel.model import smooth
from nrcmodel.model.program import Norm, Program, Rows, join_rows
from nrcmodel.steps.newton.normal_system import Sandwich
from nrcmodel.steps.protocol import Unsuitable

_PAIRS = 2e7  # entries in the groups' blocks of the Hessian
_INTERIOR = 1 - 1e-9  # of a multiplier's ball; one that was projected lies on it to rounding


class Piece:
    def __init__(self, matrix: LinearMap) -> None:
        self.sandwich = Sandwich(matrix)
        self.multiplier = np.zeros(matrix.shape[0])

    def measure(self, metric: Array) -> None:
        self.spans = positive_or_one(smooth.row_spans(self.sandwich.matrix, metric))

    def begin(self, program: Program, penalty: float) -> None:
        """Start an inner problem."""
        self.penalties = penalty / self.spans

    def slope(self, image: Array) -> Array:
        raise NotImplementedError

    def curvature(self, image: Array) -> Array:
        """The entries of J in the sandwich."""
        raise NotImplementedError

    def follow(self, slope: Array, entries: Array, move: Array) -> None:
        """Take note of a Newton move."""

    def shift(self, slope: Array) -> float:
        """The distance of a slope from the multiplier."""
        return smooth.energy([1 / self.penalties], [slope - self.multiplier])

    def finish(self, image: Array) -> tuple[float, float]:
        """Update the multiplier; return the violation and its effect on the objective."""
        slope = self.slope(image)
        violation = (slope - self.multiplier) / self.penalties
        self.multiplier = slope
        return length(violation / np.sqrt(self.spans)), self._gap(violation)

    def _gap(self, violation: Array) -> float:
        return float(np.abs(self.multiplier) @ np.abs(violation))


class Limits(Piece):
    """The box and the rows."""

    def __init__(self, program: Program) -> None:
        bounded = np.flatnonzero(np.isfinite(program.lower) | np.isfinite(program.upper))
        picks = selection(bounded, program.size)
        box = Rows(picks, program.lower[bounded], program.upper[bounded])
        self._rows = join_rows([box, program.rows], program.size)
        super().__init__(self._rows.matrix)

    def slope(self, image: Array) -> Array:
        shifted = image + self.multiplier / self.penalties
        inside = np.minimum(np.maximum(shifted, self._rows.lower), self._rows.upper)
        return self.penalties * (shifted - inside)

    def curvature(self, image: Array) -> Array:
        shifted = image + self.multiplier / self.penalties
        return self.penalties * ((shifted <= self._rows.lower) | (shifted >= self._rows.upper))


class Norms(Piece):
    """The group norms, with the primal-dual Hessian of Chan, Golub and Mulet.

    That Hessian uses a running estimate of the multiplier, which lets full steps succeed.
    """

    def __init__(self, norm: Norm) -> None:
        super().__init__(norm.argument.matrix)
        self._norm, groups = norm, norm.groups
        if not groups.singletons:
            if np.square(groups.sizes(), dtype=float).sum() > _PAIRS:
                raise Unsuitable("the groups are too large to factor")
            members = selection(groups.labels, groups.count)
            pairs = members.T.gram().sparse().tocoo()
            self.sandwich = Sandwich(norm.argument.matrix, (pairs.row, pairs.col))
            self._on_diagonal = (pairs.row == pairs.col).astype(float)

    def measure(self, metric: Array) -> None:
        super().measure(metric)
        self.spans = self._norm.groups.maxima(self.spans)[self._norm.groups.labels]

    def begin(self, program: Program, penalty: float) -> None:
        super().begin(program, penalty)
        self._norm = program.norm or self._norm
        self._base = self.multiplier + self.penalties * self._norm.argument.offset
        self._estimate = self._norm.groups.project(self.multiplier, self._norm.weights)

    def slope(self, image: Array) -> Array:
        return self._norm.groups.project(self._base + self.penalties * image, self._norm.weights)

    def curvature(self, image: Array) -> Array:
        groups, radii = self._norm.groups, self._norm.weights
        pull = self._base + self.penalties * image
        lengths = np.maximum(groups.norms(pull), radii)
        scales = groups.times(self.penalties, radii / lengths)
        normal = groups.times(pull, (lengths > radii) / (lengths * radii))
        if self.sandwich.pairs is None:
            return scales * np.maximum(1 - self._estimate * normal, 0)
        first, second = self.sandwich.pairs
        crossed = self._estimate[first] * normal[second] + self._estimate[second] * normal[first]
        return scales[first] * (self._on_diagonal - 0.5 * crossed)

    def follow(self, slope: Array, entries: Array, move: Array) -> None:
        if self.sandwich.pairs is None:
            change = entries * move
        else:
            first, second = self.sandwich.pairs
            change = np.bincount(first, entries * move[second], len(move))
        self._estimate = self._norm.groups.project(slope + change, self._norm.weights)

    def _gap(self, violation: Array) -> float:
        return 2 * float(self._norm.weights @ self._norm.groups.norms(violation))

    def snap(self, x: Array) -> Array:
        """x with exact zeros in the groups of plain coordinates whose multiplier is interior."""
        argument, groups = self._norm.argument, self._norm.groups
        interior = groups.norms(self.multiplier) < self._norm.weights * _INTERIOR
        rows = np.flatnonzero(interior[groups.labels] & (argument.matrix.row_counts() == 1))
        picks, x = argument.matrix.rows(rows).sparse(), x.copy()
        x[picks.indices] = 0.0 - argument.offset[rows] / picks.data
        return x
