"""Maps side by side, and the block structure of their rows and columns."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from itertools import pairwise
from operator import add

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from nrcmodel.linalg.arrays import EPS, Array, positive_or_one
from nrcmodel.linalg.maps import DENSE_ABOVE, Dense, LinearMap, Sparse, selection, zeros

# Operators are compared on this many random vectors, up to a transform's rounding.
_PROBES, _PROBED = 4, 1e-13
_PARALLEL = 32 * EPS  # the rounding of a product, a quotient and the sums behind the factor


def stack_rows(maps: Sequence[LinearMap], width: int) -> LinearMap:
    maps = [part for part in maps if part.shape[0]]
    if len(maps) <= 1:
        return maps[0] if maps else zeros(0, width)
    if not all(part.is_explicit for part in maps):
        return reduce(
            add, (place.T @ part for place, part in zip(_places(maps, 0), maps, strict=True))
        )
    if _mostly_dense(maps):
        return Dense(np.vstack([part.dense() for part in maps]))
    return Sparse(sp.vstack([part.sparse() for part in maps], format="csr"))


def stack_columns(maps: Sequence[LinearMap]) -> LinearMap:
    if len(maps) == 1:
        return maps[0]
    if not all(part.is_explicit for part in maps):
        return reduce(
            add, (part @ place for place, part in zip(_places(maps, 1), maps, strict=True))
        )
    if _mostly_dense(maps):
        return Dense(np.hstack([part.dense() for part in maps]))
    return Sparse(sp.hstack([part.sparse() for part in maps], format="csr"))


def _places(maps: Sequence[LinearMap], axis: int) -> list[LinearMap]:
    """For each map, the selection of its rows or columns among those of all."""
    ends = np.cumsum([0] + [part.shape[axis] for part in maps])
    return [selection(np.arange(*span), ends[-1]) for span in pairwise(ends)]


def _mostly_dense(maps: Sequence[LinearMap]) -> bool:
    held = sum(part.stored for part in maps if not part.is_sparse)
    return bool(held > DENSE_ABOVE * sum(part.shape[0] * part.shape[1] for part in maps))


def widen(matrix: LinearMap, width: int) -> LinearMap:
    """The map with zero columns appended up to the width."""
    rows, present = matrix.shape
    return matrix if present == width else stack_columns([matrix, zeros(rows, width - present)])


def product_entries(left: LinearMap, right: LinearMap) -> float:
    """An upper bound on the entries stored in left @ right."""
    if (left.is_selector and right.is_selector) or not (left.is_explicit and right.is_explicit):
        return float(left.shape[0])
    full = float(left.shape[0]) * right.shape[1]
    if not (left.is_sparse and right.is_sparse):
        return full
    return min(full, float(right.row_counts()[left.sparse().indices].sum(dtype=float)))


def row_multiples(matrix: LinearMap, base: LinearMap) -> Array:
    """c with matrix[i] = c[i] · base[i] in every entry, up to rounding; NaN where there is none."""
    if matrix is base:
        return np.ones(matrix.shape[0])
    if not (matrix.is_explicit and base.is_explicit):
        probes = np.random.default_rng(0).standard_normal((_PROBES, matrix.shape[1]))
        first, second = (np.array([part @ probe for probe in probes]) for part in (matrix, base))
        noises = [_PROBED * np.abs(images).max(initial=0) for images in (first, second)]
        second *= np.abs(second).max(axis=0) > noises[1]
        factors = (first * second).sum(axis=0) / positive_or_one((second * second).sum(axis=0))
        return np.where((np.abs(first - factors * second) > noises[0]).any(axis=0), np.nan, factors)
    if matrix.is_sparse != base.is_sparse:
        matrix, base = Sparse(matrix.sparse()), Sparse(base.sparse())
    entries, ones = matrix.entries(), np.ones(matrix.shape[1])
    factors = (entries * base.entries()) @ ones / positive_or_one(base.row_squares())
    excess = abs(entries - base.scale_rows(factors).entries()) - _PARALLEL * abs(entries)
    return np.where((excess > 0) @ ones > 0, np.nan, factors)


def column_blocks(maps: Sequence[LinearMap], width: int) -> Array:
    """A label for each column, shared by the columns that some row links."""
    links = [
        part if part.is_sparse else Sparse(sp.csr_array(part.used_columns()[None, :] * 1.0))
        for part in maps
        if not part.is_selector
    ]
    stacked = stack_rows(links, width).sparse()
    counts = np.diff(stacked.indptr)
    leaders = np.repeat(stacked.indices[stacked.indptr[:-1][counts > 0]], counts[counts > 0])
    graph = sp.coo_array((np.ones(len(leaders)), (leaders, stacked.indices)), shape=(width, width))
    return connected_components(graph, directed=False)[1]


def row_blocks(matrix: LinearMap, labels: Array) -> Array:
    """The label of each row, or one for all rows, given ``column_blocks`` that it entered."""
    if not labels.any():
        return np.zeros(1, dtype=int)
    if not matrix.is_sparse:
        return labels[[np.argmax(matrix.used_columns())]]
    entries = matrix.sparse()
    return labels[np.append(entries.indices, 0)[entries.indptr[:-1]]]
