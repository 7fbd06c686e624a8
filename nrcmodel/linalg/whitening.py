"""Coordinates in which a quadratic form is the identity."""

from __future__ import annotations

import numpy as np

from nrcmodel.linalg.arrays import Array, positive_or_one


class Whitening:
    """Coordinates c = ΣVᵀd from the SVD of a root R = UΣVᵀ, so that ‖Rd‖ = ‖c‖.

    A root holds twice the digits of RᵀR. Singular values below ``cutoff`` times the largest
    count as zero, and ``rounding`` times the largest is added to the others.
    """

    def __init__(self, root: Array, cutoff: float, rounding: float = 0.0) -> None:
        left, values, right = np.linalg.svd(root, full_matrices=False)
        top = values.max(initial=0)
        kept = values > cutoff * top
        self.left, self.values = left[:, kept], values[kept] + rounding * top
        self._right = right[kept]

    def rows(self, matrix: Array) -> Array:
        """The matrix as it acts on c."""
        return matrix @ self._right.T / self.values

    def leaks(self, matrix: Array) -> Array:
        """The share of each row that lies outside R's row space."""
        outside = matrix - matrix @ self._right.T @ self._right
        return np.linalg.norm(outside, axis=1) / positive_or_one(np.linalg.norm(matrix, axis=1))

    def direction(self, c: Array) -> Array:
        """The shortest d with these coordinates."""
        return (c / self.values) @ self._right
