"""The whole path of GMC regression from its Gram matrix, for cross-validation with few features.

With G = XᵀX and c = Xᵀy, the minimiser w and its envelope's v satisfy

    c − (1 − θ)·Gw − θ·Gv ∈ α·∂‖w‖₁,      θ·G(w − v) ∈ α·∂‖v‖₁.

While the signs of w and v stay, both are affine in α, so the path is found kink by kink, as for
the lasso (Osborne, Presnell and Turlach).
"""

from __future__ import annotations

import math

import numpy as np

from nrcmodel.linalg.arrays import Array

_RIDGE = 1e-13  # relative to the diagonal; repeated columns make a face singular
_TIE = 1e-9  # a correlation that only keeps pace with α, as a dependent column's does, stays out
_KINKS = 20  # for each unknown, before the path is given up as cycling


def gmc_path(
    gram: Array, pull: Array, alphas: Array, theta: float, positive: bool, tol: float
) -> Array:
    """w at each of the descending alphas; NaN where it does not meet the conditions to ``tol``."""
    size = len(pull)
    system = np.kron([[1 - theta, theta], [-theta, theta]], gram) if theta else gram
    right, count = np.pad(pull, (0, len(system) - size)), len(system)
    ridged = system + np.diag(_RIDGE * system.diagonal())
    may_fall = np.arange(count) >= size * positive
    signs, path = np.zeros(count), np.full((len(alphas), count), np.nan)
    alpha, done, last = math.inf, 0, -1
    for _ in range(_KINKS * count):
        active = np.flatnonzero(signs)
        solved = np.zeros((count, 2))  # the solution is its first column less α times its second
        try:
            solved[active] = np.linalg.solve(
                ridged[active][:, active], np.column_stack([right, signs])[active]
            )
        except np.linalg.LinAlgError:
            break
        images = system @ solved
        base, rate = right - images[:, 0], images[:, 1]  # the correlations are base + α·rate
        with np.errstate(all="ignore"):
            rising = np.where(rate < 1 - _TIE, base / (1 - rate), 0)
            falling = np.where(may_fall & (rate > _TIE - 1), -base / (1 + rate), 0)
            leaving = np.where(signs * solved[:, 1] < 0, solved[:, 0] / solved[:, 1], 0)
        kinks = np.where(signs == 0, np.maximum(rising, falling), leaving)
        if last >= 0 and kinks[last] > alpha * (1 - _TIE):
            kinks[last] = 0
        last = int(np.argmax(kinks))
        alpha = min(alpha, float(kinks[last]))
        reached = int(np.searchsorted(-alphas, -alpha, side="right"))
        path[done:reached], done = solved[:, 0] - alphas[done:reached, None] * solved[:, 1], reached
        if done == len(alphas):
            break
        signs[last] = 0 if signs[last] else 1 if rising[last] >= falling[last] else -1
    correlations, level = right - path @ system.T, alphas[:, None]
    outside = np.where(may_fall, np.abs(correlations), correlations) - level
    misses = np.where(path == 0, outside, np.abs(correlations - level * np.sign(path)))
    is_valid = (misses <= tol * level).all(axis=1) & (path[:, ~may_fall] >= 0).all(axis=1)
    return np.where(is_valid[:, None], path[:, :size], np.nan)
