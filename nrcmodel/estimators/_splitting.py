"""The z with q − Mz ∈ α·∂ψ(z), where ψ sums the 2-norms of groups and M is small and monotone."""

from __future__ import annotations

import numpy as np

from nrcmodel.linalg.arrays import Array, positive_or_one

_SWEEPS = 5000  # after these the caller takes the point as it is, and checks it
_FORCING = 0.01  # a Newton step need only cut the residual by this factor
_MARGIN = 0.1  # of the tolerance, so that the caller's own check passes
_STIFFNESS = 0.1  # of M's diagonal: between its extreme eigenvalues, where splitting is fastest


def solve(
    matrix: Array, right: Array, alpha: float, free: Array, groups: Array, start: Array, tol: float
) -> Array:
    """z, roughly, by Douglas–Rachford splitting from ``start``. ``free`` means unpenalised."""
    stiffness = _STIFFNESS * (np.bincount(groups, matrix.diagonal()) / np.bincount(groups))[groups]
    inverse = np.linalg.inv(matrix + np.diag(stiffness))
    cut = np.where(free, 0, alpha) / stiffness

    def sizes(values: Array) -> Array:
        return positive_or_one(np.sqrt(np.bincount(groups, values**2)))[groups]

    # Begin at the subgradient nearest to the correlations, so that a solution stays where it is.
    pull = (right - matrix @ start) / stiffness
    is_zero = np.bincount(groups, start != 0)[groups] == 0
    state = start + np.where(
        is_zero, pull * np.minimum(cut / sizes(pull), 1), cut * start / sizes(start)
    )
    goal = None
    for _ in range(_SWEEPS):
        z = state * np.maximum(1 - cut / sizes(state), 0)
        residual = right - matrix @ z - stiffness * (state - z)
        miss = np.abs(residual).max()
        goal = goal or max(
            _FORCING * miss, _MARGIN * tol * alpha / np.bincount(groups).max() ** 0.5
        )
        if miss <= goal:
            break
        state += inverse @ residual
    return z
