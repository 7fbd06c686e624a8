"""What a box on x says about matrix @ x."""

from __future__ import annotations

import numpy as np

from nrcmodel.linalg.arrays import Array
from nrcmodel.linalg.maps import LinearMap, wrap


def nonnegative_product(matrix: LinearMap, values: Array) -> Array:
    """matrix @ values for a nonnegative matrix and values that may be +inf, with 0 · inf = 0."""
    infinite = np.isinf(values)
    finite = matrix @ np.where(infinite, 0.0, values)
    return np.where(matrix @ infinite.astype(float) > 0, np.inf, finite)


def image_range(matrix: LinearMap, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The least and the greatest value of each entry of matrix @ x over the box."""
    entries, sizes = matrix.entries(), abs(matrix).entries()
    plus, minus = wrap((sizes + entries) / 2), wrap((sizes - entries) / 2)
    least = -nonnegative_product(plus, -lower) - nonnegative_product(minus, upper)
    return least, nonnegative_product(plus, upper) + nonnegative_product(minus, -lower)
