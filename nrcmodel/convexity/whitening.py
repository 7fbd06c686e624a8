"""Coordinates in which H is the identity, for designs on models of modest order."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from nrcmodel.convexity.nullspace import restricted
from nrcmodel.model import matrices
from nrcmodel.model.factors import dense_root
from nrcmodel.model.matrices import Array, Matrix
from nrcmodel.model.nrc import Curvature


def stacked_root(parts: Sequence[Curvature], width: int) -> Matrix:
    return matrices.stack_rows([part.root() for part in parts], width)


class Whitening:
    """Coordinates c on the feasible directions that H sees, in which dᵀHd = ‖c‖²."""

    def __init__(self, supply: Sequence[Curvature], basis: Matrix | None, width: int) -> None:
        self._basis = basis
        self._root = stacked_root(supply, width)
        root = self._on_feasible(self._root)
        self._unit = matrices.positive_or_one(matrices.column_squares(root)) ** -0.5
        self._flat = ~root.any(axis=0)
        left, values, right = np.linalg.svd(root * self._unit, full_matrices=False)
        kept = values > 1e-7 * values.max(initial=0)
        self._left, self._values, self._right = left[:, kept], values[kept], right[kept]

    def _on_feasible(self, matrix: Matrix) -> Array:
        advice = "Let the problem design B from theta, which needs no dense matrix."
        matrices.require_memory(float(matrix.shape[0]) * matrix.shape[1], "This design", advice)
        return matrices.dense(matrix if self._basis is None else restricted(matrix, self._basis))

    def rows(self, matrix: Matrix) -> tuple[Array, Array]:
        """The rows in the coordinates c, and the share of each that H does not see."""
        scaled = self._on_feasible(matrix) * self._unit
        inside = scaled @ self._right.T
        leaks = matrices.row_norms(scaled - inside @ self._right)
        shares = leaks / matrices.positive_or_one(matrices.row_norms(scaled))
        return inside / self._values, np.where(scaled[:, self._flat].any(axis=1), 1.0, shares)

    def coordinates(self) -> Array:
        """The map from a direction to c."""
        return (self._root.T @ self._left).T


def leftover_root(
    supply: Sequence[Curvature], demand: Sequence[Curvature], basis: Matrix | None
) -> Array:
    """R with RᵀR = H − K on the feasible directions, given that H ⪰ K there."""
    width = supply[0].matrix.shape[1]
    whitening = Whitening(supply, basis, width)
    taken = whitening.rows(stacked_root(demand, width))[0]
    values, vectors = np.linalg.eigh(np.eye(taken.shape[1]) - taken.T @ taken)
    return dense_root(values, vectors, 1e-9) @ whitening.coordinates()
