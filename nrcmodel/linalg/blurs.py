"""Sparse matrices that blur an image, and may keep only some of its pixels, as convolutions.

A transform then takes the place of millions of entries, in the products and in every copy.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from nrcmodel.linalg.arrays import Array
from nrcmodel.linalg.maps import LinearMap, identity, same, selection, zeros
from nrcmodel.linalg.matrix_free import MatrixFree, OperatorSum
from nrcmodel.linalg.operators import BOUNDARIES, FORMED_NONZEROS, Convolution, convolution

_LEAST_TAPS = 16  # entries for each pixel; with fewer, their product is as fast as the transforms
_SAMPLED = np.array([0.382, 0.541, 0.618, 0.707])  # of the rows; one is likely far from the edges
_LARGEST_KERNEL = 0.25  # of the image's side; a row that spreads further is no blur
_SAME = 1e-13  # the rounding of a transform, against the sizes of the terms of a sum


class Blur(MatrixFree):
    """A sparse matrix that is applied as a convolution and a choice of pixels."""

    def __init__(self, matrix: sp.sparray, operator: Convolution, picks: Array) -> None:
        self._matrix, self.shape = matrix, matrix.shape
        is_whole = same(picks, np.arange(self.shape[1]))
        outer = identity(len(picks)) if is_whole else selection(picks, self.shape[1])
        terms = [(outer, operator, identity(self.shape[1]))]
        self._product = OperatorSum(terms, zeros(*self.shape))
        self._convolution = operator

    def apply(self, x: Array) -> Array:
        return self._product.apply(x)

    def adjoint(self, y: Array) -> Array:
        return self._product.adjoint(y)

    def entries(self) -> sp.sparray:
        return self._matrix

    @property
    def has_entries(self) -> bool:
        return True

    @property
    def is_nonnegative(self) -> bool:
        return self._convolution.is_nonnegative

    def bound(self) -> LinearMap | None:
        return self if self.is_nonnegative else self._product.bound()

    def equals(self, other: LinearMap) -> bool:
        return isinstance(other, Blur) and same(self._matrix, other._matrix)


def as_convolution(matrix: sp.sparray) -> LinearMap | None:
    """The matrix as an operator, if it is a large blur. One row gives a guess, which is tested."""
    is_large = matrix.nnz > max(FORMED_NONZEROS, _LEAST_TAPS * matrix.shape[1])
    if not is_large or matrix.dtype.kind == "c":
        return None
    rows = sp.csr_array(matrix)
    row = _inner_row(rows)
    picks = None if row is None else _picks(rows, row)
    if row is None or picks is None:
        return None
    kernel = _kernel(row, int(picks[row.number]))
    if kernel is None:
        return None
    probe = np.random.default_rng(0).uniform(-1, 1, rows.shape[1])
    image, rounding = rows @ probe, _SAME * np.abs(kernel).sum()
    for boundary in BOUNDARIES:
        blur = Blur(rows, convolution(row.shape, kernel, boundary, False), picks)
        if np.abs(blur @ probe - image).max() <= rounding:
            return OperatorSum.of(blur)
    return None


@dataclass(frozen=True)
class _Row:
    """A row of the matrix, with its columns read as the pixels of an image of this shape."""

    number: int
    columns: Array
    values: Array
    shape: tuple[int, int]

    @property
    def places(self) -> Array:
        return np.array(np.unravel_index(self.columns, self.shape, order="F"))

    @property
    def extents(self) -> Array:
        return np.ptp(self.places, axis=1) + 1


def _divisors(number: int) -> list[int]:
    candidates = np.arange(2, number // 2 + 1)
    return candidates[number % candidates == 0].tolist()


def _inner_row(matrix: sp.csr_array) -> _Row | None:
    """Of a few full rows and all shapes, the one whose pixels lie closest together."""
    counts, size = np.diff(matrix.indptr), matrix.shape[1]
    full = np.flatnonzero(counts == counts.max())
    shapes = [(side, size // side) for side in _divisors(size)]
    rows = []
    for number in full[(_SAMPLED * len(full)).astype(int)].tolist():
        span = slice(*matrix.indptr[number : number + 2])
        rows += [_Row(number, matrix.indices[span], matrix.data[span], shape) for shape in shapes]
    best = min(rows, key=lambda row: (row.extents.prod(), row.extents.min()), default=None)
    # A signal's blur is banded, and suits the solvers that use its entries.
    return best if best is not None and best.extents.min() > 1 else None


def _picks(matrix: sp.csr_array, row: _Row) -> Array | None:
    """The pixel of each row, if the rows run over a lattice in the order of the pixels."""

    def shift(rows: int) -> int:
        """How far the pixels lie from this row's, so many rows on."""
        span = matrix.indptr[row.number + rows : row.number + rows + 2]
        if len(span) < 2 or span[1] - span[0] != len(row.columns):
            return 0
        return int(matrix.indices[slice(*span)].min() - row.columns.min())

    count, (height, width) = matrix.shape[0], row.shape
    # The rows in one column of the lattice: so many rows on, the pixels lie whole columns further.
    run = next((d for d in _divisors(count) if shift(d) > 0 and shift(d) % height == 0), None)
    if run is None:
        return None
    down, across = shift(1) * np.arange(run), shift(run) // height * np.arange(count // run)
    if not 0 < down[-1] < height or across[-1] >= width:
        return None
    return (down + height * across[:, None]).ravel()


def _kernel(row: _Row, pixel: int) -> Array | None:
    """The kernel whose convolution has this row at this pixel; None if it is too large."""
    offsets = np.array(np.unravel_index(pixel, row.shape, order="F"))[:, None] - row.places
    radii = np.abs(offsets).max(axis=1)
    if (radii > _LARGEST_KERNEL * np.array(row.shape)).any():
        return None
    kernel = np.zeros(2 * radii + 1)
    np.add.at(kernel, tuple(offsets + radii[:, None]), row.values)
    return kernel
