"""What a test of H ⪰ sK found, and the tolerances that all tests share."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nrcmodel.linalg.arrays import EPS, Array, length
from nrcmodel.linalg.maps import LinearMap

# A B on the boundary is computed with rounding, so a scale this close to 1 counts as 1.
BOUNDARY = 1e-9
# Once H has a unit diagonal, forming it and K leaves errors below this times their norm.
FORMING_ERROR = 16 * EPS
# That allowance may add no more than this share to a curvature that H's root resolves,
FAINT_SHARE = 1e-6
# which is one whose singular value is above this share of the largest.
RESOLVED = 1e-13
# A column of B·M below this share of the sizes of its factors is zero.
CANCELLED = 1e-12


@dataclass(frozen=True, eq=False)
class Verdict:
    scale: float  # H ⪰ scale · K is proven
    direction: Array | None = None  # the weakest direction found
    method: str = "spectral"
    sharp: bool = True  # no markedly larger scale passes

    @property
    def passes(self) -> bool:
        return self.scale >= 1 - BOUNDARY


def quotient(R: LinearMap, S: LinearMap, direction: Array) -> float:
    """dᵀHd / dᵀKd from the roots of H and K: an upper bound on the scale, good to rounding."""
    asked = length(S @ direction)
    return (length(R @ direction) / asked) ** 2 if asked > 0 else np.inf
