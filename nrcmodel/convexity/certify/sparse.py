"""The largest s with RᵀR ⪰ s·SᵀS for one large sparse block. R has unit columns.

An iteration only finds a weak direction, which refutes scales. A factorisation proves them.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh, lobpcg

from nrcmodel.convexity.certify.verdict import BOUNDARY, FORMING_ERROR, Verdict, quotient
from nrcmodel.errors import silenced
from nrcmodel.linalg.arrays import EPS, Array, length
from nrcmodel.linalg.factors import is_cheap_to_factor, sparse_ldl
from nrcmodel.linalg.maps import LinearMap

_GRAM_ENTRIES = 2e8  # about 2.4 GB as a sparse matrix
_TRIALS = 8  # each costs a factorisation; bisection has reached _CLOSE by then
_LOBPCG_STEPS = 120  # enough to come within _MARGIN of the scale on a 512×512 grid
_CLOSE = 0.99  # a proven scale this near to a refuted one is final
_MARGIN = 2e-3  # the accuracy asked of a direction, and so how far below its quotient we try


def sparse_verdict(R: LinearMap, S: LinearMap, known: float) -> Verdict:
    """``known`` is a scale that is already proven."""
    if sum(np.square(root.row_counts(), dtype=float).sum() for root in (R, S)) > _GRAM_ENTRIES:
        return Verdict(known, sharp=False)
    H, K = R.gram().sparse(), S.gram().sparse()
    allowance = 4 * FORMING_ERROR * (abs(H) @ np.ones(H.shape[0])).max()
    H = H + allowance * sp.eye_array(H.shape[0])
    direction, proven, refuted = _first_direction(H, K), known, np.inf
    for number in range(_TRIALS + 1):
        if length(R @ direction) ** 2 < allowance * (direction @ direction):
            return Verdict(known, direction)  # H has no curvature along it
        ceiling = quotient(R, S, direction)
        undecided = proven < 1 - BOUNDARY <= ceiling
        if proven >= _CLOSE * min(ceiling, refuted) and not undecided:
            return Verdict(proven, direction)
        if number == _TRIALS or not (number or is_cheap_to_factor(abs(H) + abs(K))):
            break
        trial = _next_trial(proven, refuted, ceiling, undecided, number)
        shifted = H - trial * (1 - BOUNDARY / 4) * K
        factor = sparse_ldl(shifted)
        if factor is None:
            refuted = trial
            continue
        proven = trial
        if proven < _CLOSE * min(ceiling, refuted) or proven < 1 - BOUNDARY <= ceiling:
            # H − trial·K is nearly singular along the weakest direction, so its factor finds it.
            closer = _weakest_direction(shifted, K, factor)
            direction = closer if quotient(R, S, closer) < ceiling else direction
    return Verdict(proven, direction if quotient(R, S, direction) < 1 else None, sharp=False)


def _next_trial(
    proven: float, refuted: float, ceiling: float, undecided: bool, number: int
) -> float:
    """The scale to factor at, between one that is proven and two upper bounds."""
    top = min(ceiling, refuted)
    if number == 1 and refuted < np.inf:
        return proven  # the first direction was poor; a scale that passes gives a better one
    if undecided and refuted > 1 and ((1 - _MARGIN) * top < 1 or number == _TRIALS - 1):
        return min(1.0, ceiling)  # what matters most is which side of 1 the scale lies on
    if ceiling < refuted:
        return (1 - _MARGIN) * ceiling
    return max(top / 4, (proven * top) ** 0.5)


def _first_direction(H: sp.sparray, K: sp.sparray) -> Array:
    """A direction with a large dᵀKd / dᵀHd, from products alone."""
    start = K @ np.random.default_rng(0).standard_normal((H.shape[0], 1))
    with silenced():  # it reports that it has not converged, which it need not
        try:
            found = lobpcg(K, start.copy(), H, tol=EPS, maxiter=_LOBPCG_STEPS)[1]
        except (ValueError, np.linalg.LinAlgError):
            found = start
    return found[:, 0]


def _weakest_direction(H: sp.sparray, K: sp.sparray, factor: Any) -> Array:
    """The direction with the largest dᵀKd / dᵀHd, by Lanczos iteration with H's factor."""
    start = np.random.default_rng(0).standard_normal(H.shape[0])
    for _ in range(3):  # inverse iteration, which is all there is if Lanczos fails
        start = factor.solve(K @ start)
        start /= length(start)
    inverse = LinearOperator(H.shape, factor.solve, dtype=float)
    try:
        return eigsh(K, 1, H, which="LA", v0=start, tol=_MARGIN, maxiter=20, Minv=inverse)[1][:, 0]
    except ArpackError:
        return start
