"""The largest s with RᵀR ⪰ s·SᵀS for one large sparse block. R has unit columns.

An iteration only finds a weak direction, which refutes scales. A factorisation proves them.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from nrcmodel.convexity.verdict import BOUNDARY, ROUNDING, Verdict, quotient
from nrcmodel.model import matrices
from nrcmodel.model.factors import is_cheap_to_factor, sparse_ldl
from nrcmodel.model.matrices import Array, Matrix

_GRAM_ENTRIES = 2e8
_FACTORISATIONS = 12
_ASCENT_STEPS = 120
_CLOSE = 0.99  # a proven scale this near to a refuted one is final


def sparse_verdict(supply: Matrix, demand: Matrix, known: float) -> Verdict:
    """``known`` is a scale that is already proven."""
    fill = sum(np.square(matrices.row_counts(root), dtype=float).sum() for root in (supply, demand))
    if fill > _GRAM_ENTRIES:
        return Verdict(known, sharp=False)
    H, K = (sp.csr_array(root.T @ root) for root in (sp.csr_array(supply), sp.csr_array(demand)))
    allowance = 4 * ROUNDING * (abs(H) @ np.ones(H.shape[0])).max()
    H = H + allowance * sp.eye_array(H.shape[0])
    direction = _ascended(H, K)
    proven, refuted = known, np.inf
    trial, factor = 0.0, None
    for attempt in range(_FACTORISATIONS):
        if matrices.length(supply @ direction) ** 2 < allowance * (direction @ direction):
            return Verdict(known, direction)
        ceiling = quotient(supply, demand, direction)
        top = min(ceiling, refuted)
        open_question = proven < 1 - BOUNDARY <= ceiling
        if proven >= _CLOSE * top and not open_question:
            return Verdict(proven, direction)
        if not attempt and not is_cheap_to_factor(abs(H) + abs(K)):
            break
        if factor is not None:
            # H − trial·K is nearly singular along the weakest direction, so its factor finds it.
            closer, factor = _weak_direction(_shifted(H, K, trial), K, factor), None
            direction = closer if quotient(supply, demand, closer) < ceiling else direction
            continue
        last_chance = attempt >= _FACTORISATIONS - 2
        if attempt == 1 and refuted < np.inf:
            trial = proven  # the first direction was poor; a scale that passes gives a better one
        elif open_question and refuted > 1 and (0.998 * top < 1 or last_chance):
            trial = min(1.0, ceiling)
        elif ceiling < refuted:
            trial = 0.998 * ceiling
        else:
            trial = max(0.25 * top, (proven * top) ** 0.5)
        factor = sparse_ldl(_shifted(H, K, trial))
        proven, refuted = (proven, trial) if factor is None else (trial, refuted)
    fails = quotient(supply, demand, direction) < 1
    return Verdict(proven, direction if fails else None, sharp=False)


def _shifted(H: Matrix, K: Matrix, scale: float) -> Matrix:
    return H - scale * (1 - BOUNDARY / 4) * K


def _ascended(H: Matrix, K: Matrix) -> Array:
    """A direction with a large dᵀKd / dᵀHd, from products alone (locally optimal CG)."""
    start = K @ np.random.default_rng(0).standard_normal(H.shape[0])
    # Each of the point, the residual and the last step is kept with its products by H and K.
    space = np.zeros((3, 3, len(start)))
    space[0] = start, H @ start, K @ start
    for _ in range(_ASCENT_STEPS):
        point, offered, asked = space[0]
        residual = asked - (point @ asked) / (point @ offered) * offered
        space[1] = residual, H @ residual, K @ residual
        metric, form = space[:, 0] @ space[:, 1].T, space[:, 0] @ space[:, 2].T
        unit = matrices.positive_or_one(metric.diagonal()) ** -0.5
        values, vectors = np.linalg.eigh(metric * unit * unit[:, None])
        axes = unit[:, None] * vectors[:, values > 1e-8] / np.sqrt(values[values > 1e-8])
        if axes.shape[1] < 2 or matrices.length(residual) < 1e-8 * matrices.length(asked):
            break
        mix = axes @ np.linalg.eigh(axes.T @ form @ axes)[1][:, -1]
        space[2] = np.tensordot(mix[1:], space[1:], 1)
        space[0] *= mix[0]
        space[0] += space[2]
    return space[0, 0].copy()


def _weak_direction(H: Matrix, K: Matrix, factor: Any) -> Array:
    """The direction with the largest dᵀKd / dᵀHd, by Lanczos iteration with H's factor."""
    start = np.random.default_rng(0).standard_normal(H.shape[0])
    for _ in range(3):
        start = factor.solve(K @ start)
        start /= matrices.length(start)
    inverse = LinearOperator(H.shape, factor.solve, dtype=float)
    try:
        return eigsh(K, 1, H, which="LA", v0=start, tol=2e-3, maxiter=20, Minv=inverse)[1][:, 0]
    except ArpackError:
        return start
