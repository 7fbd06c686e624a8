"""Sparse matrices that repeat a few short rows over a grid, such as differences, by slicing.

NumPy's slices multiply several times faster than a product that looks up each index.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from nrcmodel.linalg.arrays import Array

_LEAST_ROWS = 2000  # for each stencil; below it the calls cost more than the indices
_MOST_TAPS = 4
_MOST_STENCILS = 16  # each takes a pass to find; a gradient has two for each axis at most


@dataclass(frozen=True)
class _Lattice:
    """The places start + index · ``steps``, for each index of an array of this shape."""

    shape: tuple[int, ...]
    steps: tuple[int, ...]

    def view(self, vector: Array, start: int) -> Array:
        unit = vector.itemsize
        strides = [step * unit for step in self.steps]
        return np.ndarray(self.shape, vector.dtype, vector, start * unit, strides)

    def is_one_to_one(self) -> bool:
        reach = 0
        for step, count in sorted(zip(map(abs, self.steps), self.shape, strict=True)):
            if step <= reach:
                return False
            reach += step * (count - 1)
        return True


@dataclass(frozen=True)
class _Stencil:
    """Each of the rows has values[j] in the matching one of the columns from starts[j]."""

    rows: _Lattice
    first_row: int
    columns: _Lattice
    starts: Sequence[int]
    values: Sequence[float]

    def views(self, vector: Array) -> list[Array]:
        return [self.columns.view(vector, start) for start in self.starts]


class Stencils:
    def __init__(self, parts: Sequence[_Stencil], shape: tuple[int, int]) -> None:
        self._parts, self._shape = parts, shape
        covered = sum(math.prod(part.rows.shape) for part in parts)
        self._has_empty_rows = covered < shape[0]

    def apply(self, x: Array) -> Array:
        x = np.ascontiguousarray(x)
        result = (np.zeros if self._has_empty_rows else np.empty)(self._shape[0], x.dtype)
        for part in self._parts:
            total, views = part.rows.view(result, part.first_row), part.views(x)
            _combine(total, part.values, views)
        return result

    def adjoint(self, y: Array) -> Array:
        y = np.ascontiguousarray(y)
        result = np.zeros(self._shape[1], y.dtype)
        for part in self._parts:
            own = part.rows.view(y, part.first_row)
            for view, value in zip(part.views(result), part.values, strict=True):
                _accumulate(view, value, own)
        return result


def _combine(total: Array, factors: Sequence[float], views: Sequence[Array]) -> None:
    """Set the total to Σ factor · view. A difference takes one pass."""
    if len(views) == 2 and factors[0] == -factors[1]:
        first, second = views if factors[0] > 0 else views[::-1]
        np.subtract(first, second, out=total)
        if abs(factors[0]) != 1:
            total *= abs(factors[0])
        return
    np.multiply(views[0], factors[0], out=total)
    for view, factor in zip(views[1:], factors[1:], strict=True):
        _accumulate(total, factor, view)


def _accumulate(total: Array, factor: float, values: Array) -> None:
    if factor == -1:
        total -= values
    else:
        total += values if factor == 1 else factor * values


def find_stencils(matrix: sp.csr_array) -> Stencils | None:
    """The real matrix in that form, if it has it. Rows may be empty, as at a reflecting edge."""
    most = min(matrix.shape[0] // _LEAST_ROWS, _MOST_STENCILS)
    counts = np.diff(matrix.indptr)
    rows = np.flatnonzero(counts)
    taps = int(counts.max(initial=0))
    if not (most and 0 < taps <= _MOST_TAPS and matrix.nnz == taps * len(rows)):
        return None
    columns, values = matrix.indices.reshape(-1, taps), matrix.data.reshape(-1, taps)
    patterns = [*(columns[:, tap] - columns[:, 0] for tap in range(1, taps)), *values.T]
    is_left = np.ones(len(rows), dtype=bool)
    parts = []
    for _ in range(most):
        first = int(np.argmax(is_left))
        is_alike = np.logical_and.reduce([pattern == pattern[first] for pattern in patterns])
        lattices = _lattices(np.stack([rows[is_alike], columns[:, 0][is_alike]]))
        if lattices is None:
            return None
        starts, own = columns[first].tolist(), values[first].tolist()
        parts.append(_Stencil(lattices[0], int(rows[first]), lattices[1], starts, own))
        is_left &= ~is_alike
        if not is_left.any():
            return Stencils(parts, matrix.shape)
    return None


def _lattices(places: Array) -> list[_Lattice] | None:
    """Strided views of one shape. Each visits the places in one row of these, each of them once."""
    shape: list[int] = []
    steps: list[list[int]] = []
    while (count := places.shape[1]) > 1:
        moves = np.diff(places)
        turns = (moves != moves[:, :1]).any(axis=0)
        run = int(np.argmax(turns)) + 1 if turns.any() else count
        if count % run or np.append(turns, False).reshape(-1, run)[:, :-1].any():
            return None
        shape.insert(0, run)
        steps.insert(0, moves[:, 0].tolist())
        places = places[:, ::run]
    found = [_Lattice(tuple(shape), tuple(step[i] for step in steps)) for i in range(len(places))]
    return found if all(lattice.is_one_to_one() for lattice in found) else None
