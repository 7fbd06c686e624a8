"""The determinant-maximising SDP behind the largest B's, by a barrier method.

Its constraint is a sum of rank-one matrices, so a Newton step costs a few matrix products,
where a general conic solver would store one full matrix for each unknown.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg

from nrcmodel.model import matrices
from nrcmodel.model.matrices import Array, Matrix

_WEIGHTS = 10.0 ** np.arange(9)  # Σ log f ends within order / weight of its maximum
_NEWTON_STEPS = 40


def fill_identity(rows: Array, owners: Array) -> Array:
    """The f with the largest Σ log f such that Σ f[owners[i]] · rows[i]ᵀrows[i] ⪯ I."""
    sums = matrices.selection(owners, owners.max() + 1).T
    factors = 1 / (sums @ matrices.row_norms(rows) ** 2)
    factors /= 2 * _load(rows, factors[owners])
    for weight in _WEIGHTS:
        factors *= _centre(rows * np.sqrt(factors[owners])[:, None], sums, weight)
    return factors / _load(rows, factors[owners])


def _load(rows: Array, factors: Array) -> float:
    return float(np.linalg.eigvalsh(rows.T @ (factors[:, None] * rows))[-1])


def _centre(rows: Array, sums: Matrix, weight: float) -> Array:
    """Minimise −weight · Σ log f − log det(I − Σ f · rowᵀrow), from f = 1."""

    def barrier(f: Array) -> tuple[float, Array | None]:
        room = np.eye(rows.shape[1]) - rows.T @ ((sums.T @ f)[:, None] * rows)
        try:
            root = np.linalg.cholesky(room)
        except np.linalg.LinAlgError:
            return np.inf, None
        return -weight * np.log(f).sum() - 2 * np.log(root.diagonal()).sum(), root

    f = np.ones(sums.shape[0])
    value, root = barrier(f)
    for _ in range(_NEWTON_STEPS if root is not None else 0):
        half = scipy.linalg.solve_triangular(root, rows.T * np.sqrt(sums.T @ f), lower=True)
        products = half.T @ half
        # The derivatives are with respect to relative changes in f.
        gradient = sums @ products.diagonal() - weight
        hessian = sums @ (sums @ products**2).T + weight * np.eye(len(f))
        step = -np.linalg.solve(hessian, gradient)
        if -gradient @ step < 1e-2:
            break
        for length in 0.5 ** np.arange(30) / max(1.0, -2 * step.min()):
            trial, trial_root = barrier(f * (1 + length * step))
            if trial < value + 0.1 * length * (gradient @ step):
                f, value, root = f * (1 + length * step), trial, trial_root
                break
        else:
            break
    return f
