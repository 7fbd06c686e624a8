"""Block LDLᵀ by the multifrontal method (Duff and Reid), for a factor with much fill.

Columns of the factor with nearly the same rows are eliminated together, in a dense *front*
[P B; Bᵀ C]. Its Schur complement C − BᵀP⁻¹B is added to the front of its parent.

Only NumPy's BLAS is used: in so many small calls, SciPy's own threads would double the time.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from nrcmodel.linalg.arrays import Array, positive_or_one
from nrcmodel.linalg.symmetric.pattern import Pattern, Solve

# What a front costs besides its arithmetic, in flops: its calls, and each entry that it hands on.
_FRONT_FLOPS, _ENTRY_FLOPS = 7e5, 100
_USUAL_PIVOTS = 50  # in a front whose calls cost as much as its arithmetic


@dataclass(frozen=True, eq=False)
class _Front:
    pivots: slice  # the unknowns that it eliminates
    boundary: Array  # the later ones that those are linked to
    size: int
    entries: slice  # those of the matrix that it holds
    parent: int  # −1 for a root
    in_parent: Array  # the boundary's places in the parent's front


class _Eliminated(NamedTuple):
    inverse: Array  # P⁻¹
    responses: Array  # P⁻¹B


class Multifrontal:
    def __init__(self, pattern: Pattern, lower: sp.csc_matrix, order: Array) -> None:
        """``lower`` is a factor of the matrix with its unknowns in this order."""
        tops = _amalgamated(lower)
        regrouped = np.argsort(tops, kind="stable")  # children still come before their parents
        renumbered = np.argsort(regrouped)
        self._order = order[regrouped]
        self._places = np.argsort(self._order)

        # An entry of the matrix goes to the front that eliminates its row or its column first.
        ends = self._places[pattern.rows], self._places[pattern.columns]
        self._entries = np.argsort(np.minimum(*ends), kind="stable")
        self._earlier = np.minimum(*ends)[self._entries]
        self._later = np.maximum(*ends)[self._entries]
        self._diagonal = np.flatnonzero(self._earlier == self._later)

        top_columns, counts = np.unique(tops, return_counts=True)
        below = (lower.indices[lower.indptr[top] : lower.indptr[top + 1]] for top in top_columns)
        boundaries = [np.sort(renumbered[rows]) for rows in below]
        self._fronts, self._in_front = _fronts(counts, boundaries, self._earlier, self._later)

    def factor(self, data: Array) -> Solve:
        # Pivots inside a front are chosen by size, so the rows must have comparable units.
        data = data[self._entries]
        unit = positive_or_one(np.abs(data[self._diagonal])) ** -0.5
        data *= unit[self._earlier] * unit[self._later]

        handed_on: list[list[tuple[Array, Array]]] = [[] for _ in self._fronts]
        factors = []
        for front, updates in zip(self._fronts, handed_on, strict=True):
            eliminated, complement = _eliminate(self._assembled(front, data, updates), front)
            factors.append(eliminated)
            updates.clear()
            if len(front.boundary):
                handed_on[front.parent].append((front.in_parent, complement))
        return lambda right: (unit * self._solve(factors, unit * right[self._order]))[self._places]

    def _assembled(self, front: _Front, data: Array, updates: list[tuple[Array, Array]]) -> Array:
        size, entries = front.size, data[front.entries]
        rows = self._earlier[front.entries] - front.pivots.start
        columns = self._in_front[front.entries]
        matrix = np.zeros((size, size))
        matrix[rows, columns] = entries
        matrix[columns, rows] = entries
        for places, complement in updates:
            targets = (size * places)[:, None] + places
            np.add.at(matrix.ravel(), targets.ravel(), complement.ravel())
        return matrix

    def _solve(self, factors: list[_Eliminated], x: Array) -> Array:
        pairs = list(zip(self._fronts, factors, strict=True))
        for front, (_, responses) in pairs:
            x[front.boundary] -= x[front.pivots] @ responses
        for front, (inverse, responses) in reversed(pairs):
            x[front.pivots] = inverse @ x[front.pivots] - responses @ x[front.boundary]
        return x


def _eliminate(matrix: Array, front: _Front) -> tuple[_Eliminated, Array]:
    """The factor of the front's pivots, and their Schur complement."""
    count = front.pivots.stop - front.pivots.start
    P, B, C = matrix[:count, :count], matrix[:count, count:], matrix[count:, count:]
    inverse = np.linalg.inv(P)
    responses = inverse @ B
    complement = B.T @ responses
    return _Eliminated(inverse, responses), np.subtract(C, complement, out=complement)


def _amalgamated(lower: sp.csc_matrix) -> Array:
    """The last column of each column's front. A front joins its parent's if that saves work."""
    heights = np.diff(lower.indptr)
    children = np.flatnonzero(heights)
    parents = np.minimum.reduceat(lower.indices, lower.indptr[children])
    boundaries, pivots = heights.tolist(), [1] * len(heights)
    flops = _front_flops(1, heights.astype(float)).tolist()
    tops = list(range(len(heights)))
    for child, parent in zip(children.tolist(), parents.tolist(), strict=True):
        joined = _front_flops(pivots[child] + pivots[parent], boundaries[parent])
        # A parent with few pivots will grow into a front anyway, so it saves only part of one.
        share = min(pivots[parent] / min(pivots[child], _USUAL_PIVOTS), 1)
        if joined < flops[child] + flops[parent] - (1 - share) * _FRONT_FLOPS:
            pivots[parent] += pivots[child]
            flops[parent] = joined
            tops[child] = parent
    for column in reversed(range(len(tops))):
        tops[column] = tops[tops[column]]
    return np.array(tops)


def _front_flops(pivots: int, boundary: Array) -> Array:
    arithmetic = 2 * pivots * (pivots * pivots / 3 + (pivots + boundary) * boundary)
    return _FRONT_FLOPS + arithmetic + _ENTRY_FLOPS * boundary * boundary


def _fronts(
    counts: Array, boundaries: list[Array], earlier: Array, later: Array
) -> tuple[list[_Front], Array]:
    """The fronts, and the column that each entry of the matrix has in its own."""
    starts = np.append(0, np.cumsum(counts))
    first_entries = np.searchsorted(earlier, starts)
    unknowns = [
        np.append(np.arange(starts[i], starts[i + 1]), boundary)
        for i, boundary in enumerate(boundaries)
    ]
    fronts, columns = [], []
    for i, boundary in enumerate(boundaries):
        parent = int(np.searchsorted(starts, boundary[0], "right")) - 1 if len(boundary) else -1
        entries = slice(first_entries[i], first_entries[i + 1])
        in_parent = np.searchsorted(unknowns[parent], boundary)
        pivots = slice(starts[i], starts[i + 1])
        fronts.append(_Front(pivots, boundary, len(unknowns[i]), entries, parent, in_parent))
        columns.append(np.searchsorted(unknowns[i], later[entries]))
    return fronts, np.concatenate(columns)
