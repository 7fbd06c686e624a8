"""The determinant-maximising SDP behind the largest B's, by a barrier method.

Its constraint is a sum of rank-one matrices, so a Newton step costs a few matrix products,
where a general conic solver would store one full matrix for each unknown.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from nrcmodel.linalg.arrays import Array
from nrcmodel.linalg.maps import Dense, selection

_WEIGHTS = 10.0 ** np.arange(9)  # Σ log f ends within order / weight of its maximum
_NEWTON_STEPS = 40  # for each weight; about six are needed
_CENTRED = 1e-2  # the squared Newton decrement at which the next weight takes over
_STEP_LENGTHS = 0.5 ** np.arange(30)
_ARMIJO = 0.1


def fill_identity(rows: Array, owners: Array) -> Array:
    """The f with the largest Σ log f such that Σ f[owners[i]] · rows[i]ᵀrows[i] ⪯ I."""
    sums = selection(owners, owners.max() + 1).T.sparse()
    factors = 1 / (sums @ Dense(rows).row_squares())
    factors /= 2 * _load(rows, factors[owners])
    for weight in _WEIGHTS:
        factors *= _centre(rows * np.sqrt(factors[owners])[:, None], sums, weight)
    return factors / _load(rows, factors[owners])


def _load(rows: Array, factors: Array) -> float:
    return float(np.linalg.eigvalsh(rows.T @ (factors[:, None] * rows))[-1])


def _centre(rows: Array, sums: sp.csr_array, weight: float) -> Array:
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
        if -gradient @ step < _CENTRED:
            break
        for length in _STEP_LENGTHS / max(1.0, -2 * step.min()):
            trial, trial_root = barrier(f * (1 + length * step))
            if trial < value + _ARMIJO * length * (gradient @ step):
                f, value, root = f * (1 + length * step), trial, trial_root
                break
        else:
            break
    return f
