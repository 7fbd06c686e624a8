"""A Newton step for a working set whose Hessian is too large to factor, from products alone.

It is the DC algorithm on the step's quadratic model: a lasso in v, then one in w, each solved
roughly by FISTA with restarts (O'Donoghue and Candès). The caller checks the answer.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from nrcmodel.linalg.arrays import Array, positive_or_one

_FORCING = 0.1  # a Newton step need only cut the residual by this factor
_INNER_FORCING = 0.6  # and one lasso by this, as the other one then moves its solution
_ROUNDS = 100  # of the two lassos; each round gains about a factor θ
_STEPS = 2000  # of FISTA, enough for a condition number of about a million
_BACKTRACK = 1.5  # the rise of a Lipschitz constant that a step has shown to be too small


class Lasso:
    """Quadratics with one Hessian, plus Σ levels·(the 2-norm of each group, or of each entry)."""

    def __init__(
        self,
        hessian: Callable[[Array], Array],
        diagonal: Array,
        levels: Array,
        groups: Array | None,
    ) -> None:
        if groups is not None:  # the shrinkage needs one step size for a whole group
            diagonal = (np.bincount(groups, diagonal) / np.bincount(groups))[groups]
        self.hessian, self._metric, self._levels, self._groups = hessian, diagonal, levels, groups

    def residual(self, z: Array, correlations: Array) -> float:
        """The size of a proximal gradient step, in the units of the correlations."""
        return float(np.abs(self._metric * (self._step(z, correlations) - z)).max())

    def improve(self, z: Array, correlations: Array, goal: float) -> tuple[Array, Array]:
        """A point with about this residual, and its correlations (the negative gradient)."""
        ahead, pull, age = z, correlations, 0
        for _ in range(_STEPS):
            new = self._step(ahead, pull)
            step = new - ahead
            image, force = self.hessian(step), self._metric * step
            if step @ image > step @ force:
                self._metric = _BACKTRACK * self._metric
                continue
            new_correlations, move = pull - image, new - z
            age = age + 1 if force @ move > 0 else 0
            momentum = age / (age + 3)
            ahead = new + momentum * move
            pull = new_correlations + momentum * (new_correlations - correlations)
            z, correlations = new, new_correlations
            if np.abs(force).max() <= goal:
                break
        return z, correlations

    def _step(self, z: Array, correlations: Array) -> Array:
        moved, cut = z + correlations / self._metric, self._levels / self._metric
        if self._groups is None:
            return moved - np.clip(moved, -cut, cut)
        sizes = np.sqrt(np.bincount(self._groups, moved**2))[self._groups]
        return moved * np.maximum(1 - cut / positive_or_one(sizes), 0)


def solve(lassos: list[Lasso], start: Array, correlations: Array) -> Array:
    """Better rows w and v; or w alone. The lassos have the Hessians of the loss and of θ·H."""
    residual = max(map(Lasso.residual, lassos, start, correlations))
    goal = _FORCING * residual
    if len(lassos) == 1:
        return lassos[0].improve(start[0], correlations[0], goal)[0][None]
    (loss, envelope), (w, v), (of_w, of_v) = lassos, start, correlations
    for _ in range(_ROUNDS):
        before = w
        w, of_w = loss.improve(w, of_w, _INNER_FORCING * residual)
        # Both correlations hold the term θ·H(w − v), which the lasso in w kept fixed.
        v, new = envelope.improve(v, of_v + envelope.hessian(w - before), _INNER_FORCING * residual)
        of_w, of_v = of_w + new - of_v, new
        residual = max(loss.residual(w, of_w), envelope.residual(v, of_v))
        if residual <= goal:
            break
    return np.stack([w, v])
