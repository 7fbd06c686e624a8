"""The whole path of GMC regression from its Gram matrix, for cross-validation with few features.

With G = XᵀX and c = Xᵀy, the minimiser w and its envelope's v satisfy

    c − (1 − θ)·Gw − θ·Gv ∈ α·∂‖w‖₁,      θ·G(w − v) ∈ α·∂‖v‖₁.

While the signs of w and v stay, both are affine in α, so the path is found kink by kink, as for
the lasso.
"""

from __future__ import annotations

import numpy as np

from nrcmodel.linalg.arrays import Array
from nrcmodel.linalg.precision import RIDGE
from nrcmodel.solvers.kkt import least_subgradient
from nrcmodel.solvers.pivoting import Homotopy


def gmc_path(
    gram: Array, correlations: Array, alphas: Array, theta: float, positive: bool, tol: float
) -> Array:
    """w at each of the descending alphas; NaN where it does not meet the conditions to tol."""
    size = len(correlations)
    system = np.kron([[1 - theta, theta], [-theta, theta]], gram) if theta else gram
    right = np.pad(correlations, (0, len(system) - size))
    nonnegative = size if positive else 0
    path = _follow(system, right, alphas, nonnegative)

    lower = np.where(np.arange(len(system)) < nonnegative, 0, -np.inf)
    box = (lower, np.full(len(system), np.inf)) if positive else None
    weights = alphas[:, None]
    residuals = np.abs(least_subgradient(path @ system.T - right, weights, path, box))
    is_valid = np.all((residuals <= tol * weights) & (path >= lower), axis=1, keepdims=True)
    return np.where(is_valid, path[:, :size], np.nan)


def _follow(system: Array, right: Array, alphas: Array, nonnegative: int) -> Array:
    """A row for each alpha, which is NaN if the homotopy does not get that far."""
    zeros = np.zeros(len(right))
    homotopy = Homotopy(
        system + np.diag(RIDGE * system.diagonal()),
        right=np.column_stack([right, zeros]),
        weights=np.column_stack([zeros, np.ones(len(right))]),
        signs=zeros,
        nonnegative=nonnegative,
    )
    path = np.full((len(alphas), len(right)), np.nan)
    done = 0
    for end, line in homotopy.pieces():
        if end <= alphas[done]:
            reached = int(np.count_nonzero(alphas >= end))
            path[done:reached] = line[:, 0] + alphas[done:reached, None] * line[:, 1]
            done = reached
            if done == len(alphas):
                break
    return path
