"""A symbol that bounds KᵀK for differences whose weights change from place to place.

The response at the middle of the grid says nothing of such a map. A metric that is too small for
it in a few pixels makes the iteration cycle there, which no test of the whole move can see.
"""

from __future__ import annotations

from functools import cached_property
from itertools import product

import numpy as np

from nrcmodel.linalg.arrays import Array, ratio
from nrcmodel.linalg.spectra import Basis, Gram, Grid, middle_of

_LOCAL = 32  # entries in a row of weighted differences, at most
_EVEN_SHARE, _EVEN_RTOL = 0.7, 1e-3  # a diagonal is even if this much of it is this near its median
_SAMPLED_ROWS = 20_000  # enough for an average
_POWER_STEPS = 12
_MARGIN = 1.15  # for what so few steps of the power method miss
_FLOOR = 1e-9  # of the largest entry of a symbol, where the map sees nothing


class VaryingGram(Gram):
    """Its symbol is that of the mean stencil (T. Chan), times the least factor that bounds it."""

    @staticmethod
    def suits(gram: Gram) -> bool:
        matrix = gram.matrix
        if gram.is_diagonal or not matrix.is_sparse or matrix.stored > _LOCAL * matrix.shape[0]:
            return False
        diagonal = gram.diagonal[gram.diagonal > 0]
        return bool(np.isclose(diagonal, np.median(diagonal), _EVEN_RTOL, 0).mean() < _EVEN_SHARE)

    @cached_property
    def responses(self) -> list[tuple[Grid, Array, Array]]:
        count = self.matrix.shape[0]
        rows = np.random.default_rng(0).permutation(count)[:_SAMPLED_ROWS]
        weights = np.broadcast_to(self.weights, count)[rows] * (count / len(rows))
        triplets = self.matrix.rows(rows).gram(weights).triplets()
        found = []
        for grid in self.grids:
            impulse, response = np.zeros((2, self.matrix.shape[1]))
            impulse[grid.start + np.ravel_multi_index(middle_of(grid), grid.shape, order="F")] = 1
            stencil = _mean_stencil(grid, *triplets)
            response[grid.start : grid.start + len(stencil)] = stencil
            found.append((grid, impulse, response))
        return found

    def bound(self, basis: Basis) -> Array:
        """The symbol S, times the largest eigenvalue of S⁻¹KᵀK."""
        symbol = self.symbol(basis)
        inverse = 1 / np.maximum(symbol, _FLOOR * symbol.max())
        image = self(np.random.default_rng(0).standard_normal(self.matrix.shape[1]))
        factor = 1.0
        for _ in range(_POWER_STEPS):
            x = basis.backward(inverse * basis.forward(image / factor))
            in_metric = float(x @ image) / factor
            image = self(x)
            factor = ratio(float(x @ image), in_metric) or 1.0
        return _MARGIN * factor * symbol


def _mean_stencil(grid: Grid, rows: Array, columns: Array, entries: Array) -> Array:
    """The mean of a Gram matrix's rows about the middle of the grid, mirrored along every axis."""
    size = int(np.prod(grid.shape))
    inside = (np.minimum(rows, columns) >= grid.start) & (
        np.maximum(rows, columns) < grid.start + size
    )
    first, second = (
        np.unravel_index(i[inside] - grid.start, grid.shape, "F") for i in (rows, columns)
    )
    offsets = np.subtract(first, second)
    stencil = np.zeros(size)
    for signs in product((1, -1), repeat=len(grid.shape)):
        places = np.array(middle_of(grid))[:, None] + np.array(signs)[:, None] * offsets
        flat = np.ravel_multi_index(tuple(places), grid.shape, mode="wrap", order="F")
        stencil += np.bincount(flat, entries[inside], size)
    return stencil / (size * 2 ** len(grid.shape))
