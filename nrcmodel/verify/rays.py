"""Proofs that min ½ Σ p·x² + c·x subject to b − Ax ∈ cones is infeasible or unbounded.

Each equation must hold relative to the sizes of its own terms (Oettli and Prager), so that no
choice of units can make a ray pass. A solver's ray has noise where it should be zero, so its small
entries are dropped first; what is left is the proof, whatever was dropped.

A cone form may have large moves that change nothing, as dotsort's and a repeated equality's have.
Any small gain could hide in the tolerance on those, so a ray that gains little must be more exact.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from nrcmodel.linalg.arrays import EPS, Array, positive_or_one
from nrcmodel.linalg.cones import Cones

_RTOL = 1e-7  # the relative change in A under which the ray is exact
_MARGIN = 1e-11  # the ray must gain this share of its terms, and more than that change could undo
_WORTH = 10  # the gain must be this many times what the misses could explain at the largest cost
_NOISE_LEVELS = (0, 1e-12, 1e-10, 1e-8, 1e-6, 1e-4, 1e-2)  # of the largest entry


def _cleaned(ray: Array) -> Iterator[Array]:
    sizes = np.abs(ray)
    if np.isfinite(sizes).all() and sizes.any():
        yield from (np.where(sizes > level * sizes.max(), ray, 0.0) for level in _NOISE_LEVELS)


def _tolerance(costs: Array, ray: Array, terms: Array) -> float:
    """The relative miss that cannot explain the gain −costs·ray, in equations with these terms."""
    at_stake = np.abs(costs[ray != 0]).max(initial=0) * terms.sum()
    gain = float(-costs @ ray)
    return _RTOL if gain >= _WORTH * _RTOL * at_stake else gain / (_WORTH * (at_stake or 1.0))


def proves_infeasible(A: sp.sparray, b: Array, cones: Cones, ray: Array) -> bool:
    """Farkas's lemma: y in the dual cone with Aᵀy = 0 and b·y < 0."""
    sizes = abs(A)
    for y in _cleaned(ray):
        terms = sizes.T @ np.abs(y)
        rtol = _tolerance(b, y, terms)
        miss = np.max(np.abs(A.T @ y) / positive_or_one(terms), initial=EPS)
        gains = -b @ y > max(_MARGIN, 2 * miss) * (np.abs(b) @ np.abs(y))
        if miss <= rtol and gains and cones.contains(y, rtol, dual=True):
            return True
    return False


def proves_unbounded(p: Array, c: Array, A: sp.sparray, cones: Cones, ray: Array) -> bool:
    """A direction d with p·d = 0, −Ad in the cone and c·d < 0. The set must not be empty."""
    sizes = abs(A)
    for d in _cleaned(np.where(p > 0, 0.0, ray)):
        image, terms = -(A @ d), sizes @ np.abs(d)
        rtol = _tolerance(c, d, terms)
        image[np.abs(image) <= rtol * terms] = 0
        gains = rtol >= EPS and -c @ d > 2 * _RTOL * (np.abs(c) @ np.abs(d))
        if gains and not image[: cones.zero].any() and cones.contains(image, rtol):
            return True
    return False
