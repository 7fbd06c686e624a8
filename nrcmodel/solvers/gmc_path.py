"""The whole path of GMC regression from its Gram matrix, for cross-validation with few features.

With G = XᵀX and c = Xᵀy, the minimiser w and its envelope's v satisfy

    c − (1 − θ)·Gw − θ·Gv ∈ α·∂ψ(w),      θ·G(w − v) ∈ α·∂ψ(v),

where ψ is a weighted ℓ1 norm. While the signs of w and v stay, both are affine in α, so the path is
found kink by kink, as for the lasso.
"""

from __future__ import annotations

import numpy as np

from nrcmodel.linalg.arrays import Array, positive_or_one
from nrcmodel.linalg.precision import RIDGE
from nrcmodel.solvers.kkt import least_subgradient
from nrcmodel.solvers.pivoting import Homotopy

# The homotopy never lets go of an entry without a weight, as it must of one that reaches its bound.
# Such entries take this weight, which is far below any tolerance, and the check is made without it.
_FAINT_WEIGHT = 1e-13


def gmc_path(
    gram: Array,
    correlations: Array,
    factors: Array,
    alphas: Array,
    theta: float,
    positive: bool,
    tol: float,
) -> Array:
    """w at each of the descending alphas; NaN where it does not meet the conditions to tol.

    ``factors`` are the weights in ψ, and may be zero.
    """
    units = _units(gram, factors)
    gram = gram / units / units[:, None]
    return _unit_path(gram, correlations / units, factors > 0, alphas, theta, positive, tol) / units


def _units(gram: Array, factors: Array) -> Array:
    """Divisors of the columns, after which each weight is 1 or 0 and one tolerance suits all."""
    is_penalised = factors > 0
    sizes = np.sqrt(positive_or_one(gram.diagonal()))
    largest = (sizes / positive_or_one(factors)).max(initial=0, where=is_penalised) or 1.0
    return np.where(is_penalised, factors, sizes / largest)


def _unit_path(
    gram: Array,
    correlations: Array,
    is_penalised: Array,
    alphas: Array,
    theta: float,
    positive: bool,
    tol: float,
) -> Array:
    size = len(correlations)
    system = np.kron([[1 - theta, theta], [-theta, theta]], gram) if theta else gram
    right = np.pad(correlations, (0, len(system) - size))
    nonnegative = size if positive else 0
    factors = np.tile(is_penalised, len(system) // size).astype(float)
    path = _follow(system, right, factors, alphas, nonnegative)

    lower = np.where(np.arange(len(system)) < nonnegative, 0, -np.inf)
    box = (lower, np.full(len(system), np.inf)) if positive else None
    weights = np.outer(alphas, factors)
    residuals = np.abs(least_subgradient(path @ system.T - right, weights, path, box))
    allowed = tol * alphas[:, None]
    is_valid = np.all((residuals <= allowed) & (path >= lower), axis=1, keepdims=True)
    return np.where(is_valid, path[:, :size], np.nan)


def _follow(system: Array, right: Array, factors: Array, alphas: Array, nonnegative: int) -> Array:
    """A row for each alpha, which is NaN if the homotopy does not get that far."""
    zeros = np.zeros(len(right))
    rates = factors.copy()
    rates[:nonnegative] = np.maximum(factors[:nonnegative], _FAINT_WEIGHT)
    homotopy = Homotopy(
        system + np.diag(RIDGE * positive_or_one(system.diagonal())),
        right=np.column_stack([right, zeros]),
        weights=np.column_stack([zeros, rates]),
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
