"""Fast orthonormal bases, in which a shift-invariant map is diagonal."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Literal

import numpy as np
import scipy.fft

from nrcmodel.linalg.arrays import Array, length, ratio
from nrcmodel.linalg.maps import LinearMap
from nrcmodel.linalg.operators import from_parts, to_parts

Kind = Literal["identity", "fourier", "cosine"]
_EXACT = 1e-11  # the relative miss, on a random vector, of a map that is diagonal but for rounding
# Rows a multiple of this many bytes apart compete for the same lines of the cache, which halves
# the speed of a transform down the columns. So many entries more set them apart.
_ALIASED, _PADDING = 2048, 16
_HOLE = 0.1  # a diagonal entry below this share of the mean does not stand for the map


@dataclass(frozen=True)
class Grid:
    """A run of coordinates that holds an array by columns, real over imaginary parts."""

    start: int
    shape: tuple[int, ...]
    is_complex: bool = False

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + math.prod(self.shape) * (1 + self.is_complex))


class Basis:
    """One transform of each grid. Cosines suit reflecting edges, and Fourier's basis periodic."""

    def __init__(self, kind: Kind, grids: Sequence[Grid]) -> None:
        self.kind, self._grids = kind, grids
        self.size = grids[-1].span.stop
        shapes = [grid.shape[::-1] for grid in grids]
        counts = [self._counts(grid, shape) for grid, shape in zip(grids, shapes, strict=True)]
        self._shapes = [count.shape for count in counts]
        self._spans = [slice(*e) for e in pairwise(np.cumsum([0] + [c.size for c in counts]))]
        # The transform of real data keeps one of each pair of conjugates, which counts twice.
        self.counts = np.concatenate([count.ravel() for count in counts])

    def _counts(self, grid: Grid, shape: tuple[int, ...]) -> Array:
        if self.kind != "fourier":
            return np.ones((1 + grid.is_complex, *shape))
        if grid.is_complex:
            return np.ones(shape)
        half = np.arange(shape[-1] // 2 + 1)
        return np.broadcast_to(
            2.0 - ((half == 0) | (2 * half == shape[-1])), (*shape[:-1], len(half))
        )

    def forward(self, x: Array) -> Array:
        if self.kind == "identity":
            return x
        parts = []
        for grid, shape in zip(self._grids, self._shapes, strict=True):
            if self.kind == "cosine":
                array = _cosines(scipy.fft.dctn, x[grid.span].reshape(shape))
            else:
                transform = scipy.fft.fftn if grid.is_complex else scipy.fft.rfftn
                array = transform(from_parts(x[grid.span], grid.shape).T, norm="ortho")
            parts.append(array.ravel())
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def backward(self, coefficients: Array, overwrite: bool = False) -> Array:
        if self.kind == "identity":
            return coefficients
        parts = []
        for grid, shape, span in zip(self._grids, self._shapes, self._spans, strict=True):
            array = coefficients[span].reshape(shape)
            if self.kind == "cosine":
                parts.append(_cosines(scipy.fft.idctn, array))
            elif grid.is_complex:
                parts.append(to_parts(scipy.fft.ifftn(array, norm="ortho").T, True))
            else:
                parts.append(_real_waves(array, grid.shape[0], overwrite))
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def squares(self, coefficients: Array) -> Array:
        """The share of each coefficient in the squared length of its vector."""
        if self.kind != "fourier":
            return coefficients * coefficients
        return self.counts * (coefficients.real**2 + coefficients.imag**2)

    def spread(self, diagonal: Array) -> Array:
        """The symbol of a diagonal map, with its mean in place of it on each grid."""
        if self.kind == "identity":
            return diagonal
        means = [diagonal[grid.span].mean() for grid in self._grids]
        return np.repeat(means, [span.stop - span.start for span in self._spans])

    def spans_of(self, grid: Grid) -> slice:
        return self._spans[list(self._grids).index(grid)]


def _cosines(transform: Callable[..., Array], array: Array) -> Array:
    """The transform along all axes but the first, flattened."""
    axes = range(1, array.ndim)
    if array.ndim < 3 or array.shape[-1] * array.itemsize % _ALIASED:
        return transform(array, axes=axes, norm="ortho").ravel()
    padded = np.empty((*array.shape[:-1], array.shape[-1] + _PADDING), array.dtype)
    rows = padded[..., :-_PADDING]
    rows[...] = array
    return transform(rows, axes=axes, norm="ortho", overwrite_x=True).ravel()


def _real_waves(half: Array, length: int, overwrite: bool) -> Array:
    """``irfftn`` with this last length, flattened, without the copy that it would make."""
    if half.ndim > 1:
        half = scipy.fft.ifftn(half, axes=range(half.ndim - 1), norm="ortho", overwrite_x=overwrite)
    return scipy.fft.irfft(half, length, norm="ortho").ravel()


def _meets_every_cosine(place: int, size: int) -> bool:
    return math.gcd(2 * place + 1, size) == 1


def _middle(size: int) -> int:
    """The place nearest to the middle at which no cosine of the basis vanishes."""
    return next(place for place in range(size // 2, -1, -1) if _meets_every_cosine(place, size))


def middle_of(grid: Grid) -> list[int]:
    return list(map(_middle, grid.shape))


class Gram:
    """Mᵀ diag(weights) M, with the responses from which its symbol in any basis follows."""

    def __init__(self, matrix: LinearMap, weights: Array | float, grids: Sequence[Grid]) -> None:
        self.matrix, self.weights, self.grids = matrix, weights, grids
        self.is_diagonal = matrix.is_selector
        self._symbols: dict[Basis, Array] = {}

    def __call__(self, x: Array) -> Array:
        return self.matrix.adjoint(self.weights * (self.matrix @ x))

    @cached_property
    def diagonal(self) -> Array:
        return self.matrix.column_squares(np.broadcast_to(self.weights, self.matrix.shape[0]))

    @cached_property
    def responses(self) -> list[tuple[Grid, Array, Array]]:
        return [(grid, *self._typical_response(grid)) for grid in self.grids]

    def _typical_response(self, grid: Grid) -> tuple[Array, Array]:
        """That at the middle; or, if a mask has a hole there, where the map is seen to act."""
        probe, image = (vector[grid.span] for vector in self._probe)
        impulse, response = self._response(grid, middle_of(grid))
        if impulse @ response >= _HOLE * (probe @ image) / (probe @ probe):
            return impulse, response
        axes = [[p for p in range(size) if _meets_every_cosine(p, size)] for size in grid.shape]
        sizes = np.abs(from_parts(image, grid.shape))[np.ix_(*axes)]
        largest = np.unravel_index(np.argmax(sizes), sizes.shape)
        return self._response(grid, [axis[i] for axis, i in zip(axes, largest, strict=True)])

    def _response(self, grid: Grid, place: Sequence[int]) -> tuple[Array, Array]:
        impulse = np.zeros(self.matrix.shape[1])
        impulse[grid.start + np.ravel_multi_index(place, grid.shape, order="F")] = 1
        return impulse, self(impulse)

    @cached_property
    def _probe(self) -> tuple[Array, Array]:
        probe = np.random.default_rng(0).random(self.matrix.shape[1]) - 0.5
        return probe, self(probe)

    def symbol(self, basis: Basis) -> Array:
        """The diagonal in the basis of the shift-invariant map that acts as this one mid-grid."""
        if basis not in self._symbols:
            self._symbols[basis] = self._symbol(basis)
        return self._symbols[basis]

    def _symbol(self, basis: Basis) -> Array:
        if basis.kind == "identity" or self.matrix.is_selector:
            return basis.spread(self.diagonal)
        parts = []
        for grid, impulse, response in self.responses:
            given, found = (basis.forward(v)[basis.spans_of(grid)] for v in (impulse, response))
            if basis.kind == "cosine" and grid.is_complex:
                given, found = (np.tile(v[: len(v) // 2], 2) for v in (given, found))
            parts.append(np.maximum((found / given).real, 0))
        return np.concatenate(parts)

    def miss(self, basis: Basis, symbol: Array) -> float:
        """How far the symbol is from the map on a random vector, relative; 0 if it is exact."""
        if self.is_diagonal:
            return float(
                basis.kind != "identity" and any(np.ptp(self.diagonal[g.span]) for g in self.grids)
            )
        probe, image = self._probe
        miss = ratio(length(basis.backward(symbol * basis.forward(probe)) - image), length(image))
        return (
            miss
            if miss > _EXACT * (math.sqrt(len(probe)) if basis.kind == "cosine" else 1)
            else 0.0
        )
