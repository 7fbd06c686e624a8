"""The whole path of GMC regression from its Gram matrix, for cross-validation with few features.

With G = XᵀX and c = Xᵀy, the minimiser w and its envelope's v satisfy

    c − (1 − θ)·Gw − θ·Gv ∈ α·∂‖w‖₁,      θ·G(w − v) ∈ α·∂‖v‖₁.

While the signs of w and v stay, both are affine in α, so the path is found kink by kink, as for
the lasso.
"""

from __future__ import annotations

import numpy as np

from nrcmodel.estimators._fits import Settings
from nrcmodel.estimators._pivoting import pieces
from nrcmodel.linalg.arrays import Array

_RIDGE = 1e-13  # relative to the diagonal; repeated columns make a face singular


def gmc_path(gram: Array, pull: Array, alphas: Array, settings: Settings) -> Array:
    """w at each of the descending alphas; NaN where it does not meet the conditions to tol."""
    size, theta = len(pull), settings.theta
    system = np.kron([[1 - theta, theta], [-theta, theta]], gram) if theta else gram
    count, nonnegative = len(system), size * settings.positive
    right, path, done = np.pad(pull, (0, count - size)), np.full((len(alphas), count), np.nan), 0
    for end, line in pieces(
        system + np.diag(_RIDGE * system.diagonal()),
        np.column_stack([right, np.zeros(count)]),
        (0.0, 1.0),
        np.zeros(count),
        np.zeros(count, bool),
        nonnegative,
    ):
        if end <= alphas[done]:
            reached = int(np.count_nonzero(alphas >= end))
            path[done:reached] = line[:, 0] + alphas[done:reached, None] * line[:, 1]
            if (done := reached) == len(alphas):
                break
    correlations, level = right - path @ system.T, alphas[:, None]
    outside = np.where(np.arange(count) < nonnegative, correlations, np.abs(correlations)) - level
    misses = np.where(path == 0, outside, np.abs(correlations - level * np.sign(path)))
    is_valid = (misses <= settings.tol * level).all(axis=1)
    is_valid &= (path[:, :nonnegative] >= 0).all(axis=1)
    return np.where(is_valid[:, None], path[:, :size], np.nan)
