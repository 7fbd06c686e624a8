"""What the given B's leave of H, by dense algebra, for models of modest order."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from nrcmodel.convexity.certify.verdict import BOUNDARY
from nrcmodel.linalg.arrays import Array, positive_or_one, require_memory
from nrcmodel.linalg.factors import dense_root
from nrcmodel.linalg.maps import Dense, LinearMap
from nrcmodel.linalg.nullspace import restricted
from nrcmodel.linalg.whitening import Whitening
from nrcmodel.model.nrc import Curvature, stacked_root

# H = RᵀR keeps no digit of a singular value of R below this share of the largest.
RESOLUTION = 1e-7


class Leftover:
    """H − K on the feasible directions, given that H ⪰ K there, in the eigenvectors of (K, H)."""

    def __init__(
        self,
        convex: Sequence[Curvature],
        concave: Sequence[Curvature],
        basis: LinearMap | None,
        width: int,
    ) -> None:
        self._basis, self._root = basis, stacked_root(convex, width)
        root = self._on_feasible(self._root)
        self._unit = positive_or_one(Dense(root).column_squares()) ** -0.5
        self._flat = ~root.any(axis=0)
        self._whitening = Whitening(root * self._unit, RESOLUTION)
        taken = self._whitening.rows(self._on_feasible(stacked_root(concave, width)) * self._unit)
        self._shares, self._axes = np.linalg.eigh(np.eye(taken.shape[1]) - taken.T @ taken)

    def root(self) -> Array:
        """R with RᵀR = H − K."""
        coordinates = self._root.adjoint(self._whitening.left).T
        return dense_root(self._shares, self._axes, BOUNDARY) @ coordinates

    def whiten(self, matrix: LinearMap) -> tuple[Array, Array]:
        """The rows in coordinates where H − K = I, and the share of each that it does not see."""
        scaled, left = self._on_feasible(matrix) * self._unit, self._shares > BOUNDARY
        rows = self._whitening.rows(scaled) @ self._axes
        spent = Dense(rows[:, ~left]).row_norms() / positive_or_one(Dense(rows).row_norms())
        leaks = np.maximum(self._whitening.leaks(scaled), spent)
        leaks[scaled[:, self._flat].any(axis=1)] = 1.0
        return rows[:, left] / np.sqrt(self._shares[left]), leaks

    def _on_feasible(self, matrix: LinearMap) -> Array:
        advice = "Let the problem design B from theta, which needs no dense matrix."
        require_memory(float(matrix.shape[0]) * matrix.shape[1], "This design", advice)
        return (matrix if self._basis is None else restricted(matrix, self._basis)).dense()
