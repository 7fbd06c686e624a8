"""Sparse matrices that repeat a few short rows over a grid, such as differences, by slicing.

NumPy's slices multiply several times faster than a product that looks up each index.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from nrcmodel.linalg.arrays import Array

_LEAST_ROWS = 2000  # for each stencil; below it the calls cost more than the indices
_MOST_TAPS = 4


@dataclass(frozen=True)
class _Stencil:
    """Row r of ``rows`` has values[j] in column starts[j] + (r in ``shape``) · ``steps``."""

    rows: slice
    starts: Sequence[int]
    values: Sequence[float]
    shape: tuple[int, ...]
    steps: tuple[int, ...]

    def views(self, vector: Array) -> list[Array]:
        unit = vector.itemsize
        strides = [step * unit for step in self.steps]
        return [
            np.ndarray(self.shape, vector.dtype, vector, start * unit, strides)
            for start in self.starts
        ]


class Stencils:
    def __init__(self, parts: Sequence[_Stencil], shape: tuple[int, int]) -> None:
        self._parts, self._shape = parts, shape

    def apply(self, x: Array) -> Array:
        x, result = np.ascontiguousarray(x), np.empty(self._shape[0], x.dtype)
        for part in self._parts:
            total, views = result[part.rows].reshape(part.shape), part.views(x)
            np.multiply(views[0], part.values[0], out=total)
            for view, value in zip(views[1:], part.values[1:], strict=True):
                _accumulate(total, value, view)
        return result

    def adjoint(self, y: Array) -> Array:
        result = np.zeros(self._shape[1], y.dtype)
        for part in self._parts:
            own = y[part.rows].reshape(part.shape)
            for view, value in zip(part.views(result), part.values, strict=True):
                _accumulate(view, value, own)
        return result


def _accumulate(total: Array, factor: float, values: Array) -> None:
    if factor == -1:
        total -= values
    else:
        total += values if factor == 1 else factor * values


def find_stencils(matrix: sp.csr_array) -> Stencils | None:
    """The real matrix in that form, if it has it."""
    height = matrix.shape[0]
    taps = matrix.nnz // max(height, 1)
    if height < _LEAST_ROWS or not 0 < taps <= _MOST_TAPS or (np.diff(matrix.indptr) != taps).any():
        return None
    columns, values = matrix.indices.reshape(height, taps), matrix.data.reshape(height, taps)
    differs = np.zeros(height - 1, dtype=bool)
    for tap in range(taps):
        for pattern in (columns[:, tap] - columns[:, 0], values[:, tap]):
            differs |= pattern[1:] != pattern[:-1]
    if (np.count_nonzero(differs) + 1) * _LEAST_ROWS > height:
        return None
    parts = []
    for first, end in pairwise([0, *(np.flatnonzero(differs) + 1).tolist(), height]):
        lattice = _lattice(columns[first:end, 0])
        if lattice is None:
            return None
        starts, own = columns[first].tolist(), values[first].tolist()
        parts.append(_Stencil(slice(first, end), starts, own, *lattice))
    return Stencils(parts, matrix.shape)


def _lattice(places: Array) -> tuple[tuple[int, ...], tuple[int, ...]] | None:
    """The shape and steps of a strided view that visits these places, each of them once."""
    shape: tuple[int, ...] = ()
    steps: tuple[int, ...] = ()
    while len(places) > 1:
        moves = np.diff(places)
        run = int(np.argmax(moves != moves[0])) + 1 if np.ptp(moves) else len(places)
        if len(places) % run or (np.diff(places.reshape(-1, run)) != moves[0]).any():
            return None
        shape, steps, places = (run, *shape), (int(moves[0]), *steps), places[::run]
    reach = 0
    for step, count in sorted(zip(map(abs, steps), shape, strict=True)):
        if step <= reach:
            return None
        reach += step * (count - 1)
    return (shape, steps) if shape else None
