"""What a box on x says about matrix @ x."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from nrcmodel.model.matrices import Array, Matrix


def signed_parts(matrix: Matrix) -> tuple[Matrix, Matrix]:
    """(P, N), both nonnegative, with matrix = P − N."""
    if sp.issparse(matrix):
        return matrix.maximum(0), (-matrix).maximum(0)
    return np.maximum(matrix, 0), np.maximum(-matrix, 0)


def nonnegative_product(matrix: Matrix, values: Array) -> Array:
    """matrix @ values for a nonnegative matrix and values that may be +inf, with 0 · inf = 0."""
    infinite = np.isinf(values)
    finite = matrix @ np.where(infinite, 0.0, values)
    return np.where(matrix @ infinite.astype(float) > 0, np.inf, finite)


def image_range(matrix: Matrix, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The least and the greatest value of each entry of matrix @ x over the box."""
    plus, minus = signed_parts(matrix)
    least = -nonnegative_product(plus, -lower) - nonnegative_product(minus, upper)
    return least, nonnegative_product(plus, upper) + nonnegative_product(minus, -lower)
