"""What a box on x says about matrix @ x."""

from __future__ import annotations

import numpy as np

from nrcmodel.linalg.arrays import Array
from nrcmodel.linalg.maps import LinearMap, wrap

_TRANSFORM_ROUNDING = 1e-13  # a fast transform spreads the rounding of its largest entry over all


def nonnegative_product(matrix: LinearMap, values: Array) -> Array:
    """matrix @ values for a nonnegative matrix and values that may be +inf, with 0 · inf = 0."""
    if not matrix.is_explicit:
        return _operator_range(matrix, 0 * np.isinf(values), values)[1]
    infinite = np.isinf(values)
    finite = matrix @ np.where(infinite, 0.0, values)
    return np.where(matrix @ infinite.astype(float) > 0, np.inf, finite)


def _operator_range(matrix: LinearMap, lower: Array, upper: Array) -> tuple[Array, Array]:
    """A range that holds the true one; the whole line if no bound on the entries is at hand."""
    used, anything = matrix.used_columns(), np.full(matrix.shape[0], np.inf)
    lower, upper = np.where(used, lower, 0), np.where(used, upper, 0)
    if matrix.is_nonnegative:
        least, greatest = (
            matrix @ side if np.isfinite(side).all() else None for side in (lower, upper)
        )
    elif np.isfinite(upper - lower).all() and (sizes := matrix.bound()) is not None:
        centre, radius = matrix @ ((lower + upper) / 2), sizes @ ((upper - lower) / 2)
        least, greatest = centre - radius, centre + radius
    else:
        least = greatest = None
    return (
        -anything if least is None else least - _TRANSFORM_ROUNDING * np.abs(least).max(),
        anything if greatest is None else greatest + _TRANSFORM_ROUNDING * np.abs(greatest).max(),
    )


def image_range(matrix: LinearMap, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The least and the greatest value of each entry of matrix @ x over the box."""
    if not matrix.is_explicit:
        return _operator_range(matrix, lower, upper)
    entries, sizes = matrix.entries(), abs(matrix).entries()
    plus, minus = wrap((sizes + entries) / 2), wrap((sizes - entries) / 2)
    least = -nonnegative_product(plus, -lower) - nonnegative_product(minus, upper)
    return least, nonnegative_product(plus, upper) + nonnegative_product(minus, -lower)
