"""Proofs that min ½ Σ p·x² + c·x subject to b − Ax ∈ cones is infeasible or unbounded.

Each equation must hold relative to the sizes of its own terms (Oettli and Prager), so that no
choice of units can make a ray pass. A solver's ray has noise where it should be zero, so its small
entries are dropped first; what is left is the proof, whatever was dropped.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from nrcmodel.linalg.arrays import Array, positive_or_one
from nrcmodel.linalg.cones import Cones

_RTOL = 1e-7  # the relative change in A under which the ray is exact
_MARGIN = 1e-11  # the ray must gain this share of its terms, and more than that change could undo
_NOISE_LEVELS = (0, 1e-12, 1e-10, 1e-8, 1e-6, 1e-4, 1e-2)  # of the largest entry


def _cleaned(ray: Array) -> Iterator[Array]:
    sizes = np.abs(ray)
    if np.isfinite(sizes).all() and sizes.any():
        yield from (np.where(sizes > level * sizes.max(), ray, 0.0) for level in _NOISE_LEVELS)


def proves_infeasible(A: sp.sparray, b: Array, cones: Cones, ray: Array) -> bool:
    """Farkas's lemma: y in the dual cone with Aᵀy = 0 and b·y < 0."""
    sizes = abs(A)
    for y in _cleaned(ray):
        miss = np.max(np.abs(A.T @ y) / positive_or_one(sizes.T @ np.abs(y)), initial=0)
        gains = -b @ y > max(_MARGIN, 2 * miss) * (np.abs(b) @ np.abs(y))
        if miss <= _RTOL and gains and cones.contains(y, _RTOL, dual=True):
            return True
    return False


def proves_unbounded(p: Array, c: Array, A: sp.sparray, cones: Cones, ray: Array) -> bool:
    """A direction d with p·d = 0, −Ad in the cone and c·d < 0. The set must not be empty."""
    sizes = abs(A)
    for d in _cleaned(np.where(p > 0, 0.0, ray)):
        image = -(A @ d)
        image[np.abs(image) <= _RTOL * (sizes @ np.abs(d))] = 0
        gains = -c @ d > 2 * _RTOL * (np.abs(c) @ np.abs(d))
        if gains and not image[: cones.zero].any() and cones.contains(image, _RTOL):
            return True
    return False
