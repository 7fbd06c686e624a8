"""The z with q − Mz ∈ ∂ψ(z), where ψ sums weighted 2-norms of groups and M is small and monotone.

The Douglas–Rachford method always converges, but slowly if M is ill-conditioned. So semismooth
Newton steps on its fixed-point equation are taken too, whenever they shorten its step.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dgesv

from nrcmodel.linalg.arrays import EPS, Array, positive_or_one
from nrcmodel.linalg.groups import Groups
from nrcmodel.solvers.proximal import shrink_groups

_ROUNDS = 30  # after these the caller takes the point as it is, and checks it
_SWEEPS = 15  # in a round: they cost about as much as its Newton step
_LENGTHS = 0.5 ** np.arange(12)  # of a Newton step; a shorter one gains no more than a sweep
_REDUCTION = 0.01  # of the residual: enough for the caller's own step, and cheap once M is factored
_METRIC_SHARE = 0.1  # of M's diagonal: between its extreme eigenvalues, where sweeps gain the most


class DouglasRachford:
    """Its state is a point whose proximal map is z. Each group has a weight, which may be zero."""

    def __init__(self, matrix: Array, right: Array, groups: Groups, weights: Array) -> None:
        self._matrix = matrix
        self._right = right
        self._groups = groups
        of_groups = _METRIC_SHARE * groups.sums(matrix.diagonal()) / groups.sizes()
        self._metric = of_groups[groups.labels]
        self._radii = weights / of_groups
        self._resolvent = np.linalg.inv(matrix + np.diag(self._metric))

    def solve(self, start: Array) -> Array:
        """z, roughly, from a nearby ``start``."""
        state = self._first_state(start)
        terms = np.abs(self._matrix) @ np.abs(start) + np.abs(self._right)
        allowed = _REDUCTION * np.abs(self._residual(state)).max() + len(start) * EPS * terms
        for _ in range(_ROUNDS):
            for _ in range(_SWEEPS):
                residual = self._residual(state)
                if (np.abs(residual) <= allowed).all():
                    return self._prox(state)
                state = state + self._resolvent @ residual
            state = self._after_newton(state)
        return self._prox(state)

    def _first_state(self, start: Array) -> Array:
        """With the subgradient nearest to the correlations, so that a solution stays put."""
        groups = self._groups
        norms = groups.norms(start)
        step = (self._right - self._matrix @ start) / self._metric
        at_kink = groups.times(step - self._prox(step), norms == 0)
        return start + at_kink + groups.times(start, self._radii / positive_or_one(norms))

    def _prox(self, state: Array) -> Array:
        return shrink_groups(state, self._groups, self._radii)

    def _prox_jacobian(self, state: Array) -> Array:
        labels = self._groups.labels
        norms = positive_or_one(self._groups.norms(state))
        cut = np.minimum(self._radii / norms, 1)[labels]
        unit = state / norms[labels]
        radial = np.outer((cut < 1) * cut * unit, unit) * (labels == labels[:, None])
        return np.diag(1 - cut) + radial

    def _residual(self, state: Array) -> Array:
        z = self._prox(state)
        return self._right - self._matrix @ z - self._metric * (state - z)

    def _merit(self, state: Array) -> float:
        """The squared length of a sweep, which no sweep increases."""
        return float(self._metric @ (self._resolvent @ self._residual(state)) ** 2)

    def _after_newton(self, state: Array) -> Array:
        metric = np.diag(self._metric)
        jacobian = (self._matrix - metric) @ self._prox_jacobian(state) + metric
        *_, move, is_singular = dgesv(jacobian, self._residual(state))
        if is_singular:
            return state
        before = self._merit(state)
        trials = (state + length * move for length in _LENGTHS)
        return next((trial for trial in trials if self._merit(trial) < before), state)
