"""The z with q − Mz ∈ α·∂ψ(z), where ψ sums the 2-norms of groups and M is small and monotone.

Douglas–Rachford splitting always converges, but slowly if M is ill-conditioned. So semismooth
Newton steps on its fixed-point equation are taken too, whenever they shorten its step.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dgesv

from nrcmodel.linalg.arrays import EPS, Array, positive_or_one

_ROUNDS = 30  # after these the caller takes the point as it is, and checks it
_SWEEPS = 15  # of splitting in a round: they cost about as much as its Newton step
_LENGTHS = 0.5 ** np.arange(12)  # of a Newton step; a shorter one gains no more than a sweep
_FORCING = 0.01  # the caller's own step need only cut the residual by this factor
_STIFFNESS = 0.1  # of M's diagonal: between its extreme eigenvalues, where splitting is fastest


def solve(
    matrix: Array, right: Array, alpha: float, free: Array, groups: Array, start: Array
) -> Array:
    """z, roughly, from a nearby ``start``. The ``free`` entries have no penalty."""
    stiffness = _STIFFNESS * (np.bincount(groups, matrix.diagonal()) / np.bincount(groups))[groups]
    inverse = np.linalg.inv(matrix + np.diag(stiffness))
    cut = np.where(free, 0, alpha) / stiffness

    def sizes(values: Array) -> Array:
        return positive_or_one(np.sqrt(np.bincount(groups, values**2)))[groups]

    def shrunk(state: Array) -> Array:
        return state * np.maximum(1 - cut / sizes(state), 0)

    def residual(state: Array) -> Array:
        z = shrunk(state)
        return right - matrix @ z - stiffness * (state - z)

    def merit(state: Array) -> float:
        """The squared length of a sweep, which no sweep increases."""
        return float(stiffness @ (inverse @ residual(state)) ** 2)

    def after_newton(state: Array) -> Array:
        size = sizes(state)
        share, unit = np.minimum(cut / size, 1), state / size
        radial = np.outer((share < 1) * share * unit, unit) * (groups == groups[:, None])
        slope = np.diag(1 - share) + radial  # of ``shrunk``
        jacobian = matrix @ slope + np.diag(stiffness) - stiffness[:, None] * slope
        *_, move, is_singular = dgesv(jacobian, residual(state))
        before, trials = merit(state), (state + length * move for length in _LENGTHS)
        return state if is_singular else next((t for t in trials if merit(t) < before), state)

    # Begin at the subgradient nearest to the correlations, so that a solution stays where it is.
    pull = (right - matrix @ start) / stiffness
    is_zero = np.bincount(groups, start != 0)[groups] == 0
    state = start + np.where(
        is_zero, pull * np.minimum(cut / sizes(pull), 1), cut * start / sizes(start)
    )
    rounding = len(start) * EPS * (np.abs(matrix) @ np.abs(start) + np.abs(right))
    goal = _FORCING * np.abs(residual(state)).max() + rounding
    for _ in range(_ROUNDS):
        for _ in range(_SWEEPS):
            if (np.abs(miss := residual(state)) <= goal).all():
                return shrunk(state)
            state = state + inverse @ miss
        state = after_newton(state)
    return shrunk(state)
