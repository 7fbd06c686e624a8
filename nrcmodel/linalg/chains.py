"""Equalities that can be solved one after another, as those of a state-space model can."""

from __future__ import annotations

import heapq

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from nrcmodel.linalg.arrays import Array
from nrcmodel.linalg.matrix_free import MatrixFree

MOST_GROWTH = 1e7  # a chain that magnifies its inputs more would lose half of their digits


class Chain(MatrixFree):
    """The map from x[others] to x[pivots], for rows that are triangular on the pivots."""

    def __init__(self, rows: sp.csr_array, pivots: Array) -> None:
        self.pivots = pivots
        self.others = np.setdiff1d(rows.indices, pivots)
        self.shape = (len(pivots), len(self.others))
        self._triangle = splu(sp.csc_matrix(rows[:, pivots]), "NATURAL", diag_pivot_thresh=0.0)
        self._inputs = rows[:, self.others]

    def apply(self, x: Array) -> Array:
        return -self._triangle.solve(self._inputs @ x)

    def adjoint(self, y: Array) -> Array:
        return -(self._inputs.T @ self._triangle.solve(y, trans="T"))

    def entries(self) -> Array:
        return -self._triangle.solve(self._inputs.toarray(order="F"))


def chain_of(rows: sp.csr_array, sizes: Array) -> Chain | None:
    """None unless all the rows form a stable chain. Variables of a small size are pivots first."""
    solved, pivots = _triangular_order(rows, sizes)
    if not 0 < len(solved) == rows.shape[0]:
        return None
    chain = Chain(rows[solved], np.array(pivots))
    probe = np.random.default_rng(0).standard_normal(chain.shape[1])
    return chain if np.abs(chain @ probe).max() <= MOST_GROWTH else None


def _triangular_order(rows: sp.csr_array, sizes: Array) -> tuple[list[int], list[int]]:
    """Round after round, the rows that hold a variable which no other unsolved row does."""
    entries, columns, starts = rows.tocoo(), rows.indices.tolist(), rows.indptr.tolist()
    counts = np.bincount(entries.col, minlength=len(sizes)).tolist()
    # For a variable that is left in one row, the sum of its rows' numbers is that row's.
    owners = np.bincount(entries.col, entries.row, len(sizes)).astype(int).tolist()
    lone = sorted((0, sizes[column], column) for column, count in enumerate(counts) if count == 1)
    solved, pivots = [], []
    while lone:
        rounds, _, pivot = heapq.heappop(lone)
        if not counts[pivot]:
            continue
        row = owners[pivot]
        solved.append(row)
        pivots.append(pivot)
        for column in columns[starts[row] : starts[row + 1]]:
            counts[column] -= 1
            owners[column] -= row
            if counts[column] == 1:
                heapq.heappush(lone, (rounds + 1, sizes[column], column))
    return solved, pivots
