"""Proximal Newton steps on a working set, for a classifier's loss F with the GMC penalty.

With H the Hessian that F has at least, the minimiser w and its envelope's v satisfy

    −∇F(w) + θ·H(w − v) ∈ α·∂ψ(w),      θ·H(w − v) ∈ α·∂ψ(v).

Each step solves these with F replaced by its Taylor parabola, over the entries that are nonzero
or break them most. A point counts as optimal only if all entries meet them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nrcmodel.estimators._features import Features
from nrcmodel.estimators._log_losses import Curvature, Expansion, Loss, Softmax
from nrcmodel.estimators._steps import WorkingSet
from nrcmodel.linalg.arrays import Array, positive_or_one

_ROUNDING = 1e-13  # relative error of a sum over the samples; no tolerance can be below it
_NEWCOMERS = 15  # a step takes in this many entries, or half as many as are nonzero if more
_DESCENT = 0.1  # the share of the promised fall in cost that a step must deliver
_HALVINGS = 40  # a step shorter than 2⁻⁴⁰ is lost in rounding
_RECOVERY = 4  # a full step divides the damping by this, and so restores fast convergence


@dataclass(frozen=True, eq=False)
class Outcome:
    point: Array  # w, then v if θ > 0; each has a row for each column of scores
    steps: int
    is_optimal: bool


class Newton:
    """Solves models on one matrix of features.

    ``free`` marks the columns without a penalty. ``labels`` numbers each column's group, which
    spans all the classes, and is None for the ℓ1 norm.
    """

    def __init__(self, X: Features, shares: Array, free: Array, labels: Array | None) -> None:
        self._X, self._XT, self.free, self._labels = X, X.T, free, labels
        squares = shares @ (X * X)
        self._squares = positive_or_one(squares)
        # α is in the features' units, and the intercept's column of ones is not.
        self._units = np.where(free, 1 / np.sqrt(squares[~free].max() or 1.0), 1.0)

    def scores(self, w: Array) -> Array:
        return self._X @ w.T

    def largest_correlation(self, loss: Loss, w: Array) -> float:
        """The dual norm of ∇F(w) over the penalised columns."""
        gradient = (self._XT @ loss.at(self.scores(w)).slope).T
        return float(self._sizes(gradient)[:, ~self.free].max())

    def solve(
        self, loss: Loss, alpha: float, theta: float, start: Array, tol: float, max_iter: int
    ) -> Outcome:
        point, scores = start.copy(), self.scores(start[0])
        spent = None if isinstance(loss, Softmax) or not theta else loss.floor.scaled(theta)
        allowed = tol * alpha * self._units + _ROUNDING * np.sqrt(self._squares)
        here, seen, damping = loss.at(scores), np.zeros(point.shape[1:], bool), 0.0
        for steps in range(max_iter + 1):
            pulls, hessians = [-here.slope], [here.curvature]
            if spent is not None:
                relief = spent.times(scores - self.scores(point[1]))
                pulls = [relief - here.slope, relief]
                hessians = [here.curvature.scaled(1 + damping), spent]
            correlations = np.stack([(self._XT @ pull).T for pull in pulls])
            misses = self._misses(point, correlations, alpha) / allowed
            if misses.max() <= 1:
                return Outcome(point, steps, True)
            if steps == max_iter:
                break
            chosen = self._choose(point, misses, seen)
            # v must range over one growing set, or the cost that falls would keep changing.
            seen = seen if spent is None else chosen
            now, pull = point[:, chosen], correlations[:, chosen]
            target = self._working_set(chosen).step(hessians, now, pull, alpha)
            if target is None:
                break
            move = np.zeros_like(point)
            move[:, chosen] = target - now
            found = _search(loss, here, hessians, scores, self.scores(move[0]))
            if found is None:
                break
            length, scores, here = found
            point += length * move
            # Near θ = 1 the envelope can use up all the curvature, and steps then overshoot.
            damping = damping / _RECOVERY if length == 1 else 1 - length
        return Outcome(point, steps, False)

    def _sizes(self, values: Array) -> Array:
        """The 2-norm of each entry's group."""
        if self._labels is None:
            return np.abs(values)
        rows = (values**2).sum(axis=-2).reshape(-1, values.shape[-1])
        squares = np.array([np.bincount(self._labels, row)[self._labels] for row in rows])
        return np.broadcast_to(np.sqrt(squares).reshape(*values.shape[:-2], 1, -1), values.shape)

    def _misses(self, point: Array, correlations: Array, alpha: float) -> Array:
        """The distance of the correlations from α·∂ψ: the larger of w's and v's."""
        level, sizes = np.where(self.free, 0, alpha), self._sizes(point)
        distance = self._sizes(correlations - level * (point / positive_or_one(sizes)))
        return (distance - level * (sizes == 0)).max(axis=0)

    def _choose(self, point: Array, misses: Array, seen: Array) -> Array:
        kept = (self._sizes(point) > 0).any(axis=0) | self.free | seen
        waiting = misses[~kept & (misses > 1)]
        room = max(_NEWCOMERS, int(kept.sum()) // 2)
        bar = np.partition(waiting, -room)[-room] if len(waiting) > room else 1
        chosen = kept | (misses >= bar)
        return chosen if self._labels is None else self._sizes(chosen * 1.0) > 0

    def _working_set(self, chosen: Array) -> WorkingSet:
        (classes, features), groups = np.nonzero(chosen), None
        if self._labels is not None:
            _, groups = np.unique(self._labels[features], return_inverse=True)
        squares, free = self._squares[features], self.free[features]
        return WorkingSet(self._X, classes, features, squares, free, groups)


def _search(
    loss: Loss, here: Expansion, hessians: list[Curvature], scores: Array, move: Array
) -> tuple[float, Array, Expansion] | None:
    """A step length that lowers the cost, with the scores and the loss there.

    The cost is F − (θ/2)‖·‖²_H plus a convex rest, of which the step's end gives a subgradient.
    That bounds the change in cost with no need to evaluate the envelope.
    """
    bend, *spent = (float(np.vdot(hessian.times(move), move)) for hessian in hessians)
    slope, relief = float(np.vdot(here.slope, move)), sum(spent)
    noise = _ROUNDING * (1 + abs(here.value))
    for length in 0.5 ** np.arange(_HALVINGS):
        there = loss.at(moved := scores + length * move)
        excess = there.value - here.value - length * slope - length**2 * relief / 2
        if excess <= (1 - _DESCENT) * length * (bend - relief) + noise:
            return length, moved, there
    return None
