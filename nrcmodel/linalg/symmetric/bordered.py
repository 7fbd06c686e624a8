"""[K B; Bᵀ C] with a sparse or banded core K, by the dense Schur complement C − BᵀK⁻¹B."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from nrcmodel.linalg.arrays import Array
from nrcmodel.linalg.symmetric.dense import DenseFactoriser
from nrcmodel.linalg.symmetric.pattern import Factoriser, Pattern, Solve


class BorderedFactoriser:
    """The border may hold all the unknowns. ``signs`` are those of ``DenseFactoriser``."""

    def __init__(
        self,
        pattern: Pattern,
        in_border: Array,
        signs: Array,
        for_core: Callable[[Pattern], Factoriser],
    ) -> None:
        self._border = np.flatnonzero(in_border)
        self._rest = np.flatnonzero(~in_border)
        self._dense = DenseFactoriser(signs[in_border])
        corner, self._corner_entries = pattern.within(in_border)
        self._corner_upper = corner.rows * corner.size + corner.columns
        self._corner_lower = corner.columns * corner.size + corner.rows
        self._core = _Core(pattern, in_border, for_core) if len(self._rest) else None

    def factor(self, data: Array, block: Array | None = None) -> Solve:
        """``block`` is a dense matrix that adds to C. It is overwritten."""
        corner = np.zeros((len(self._border),) * 2) if block is None else block
        totals = corner.ravel()[self._corner_upper] + data[self._corner_entries]
        corner.ravel()[self._corner_upper] = totals
        corner.ravel()[self._corner_lower] = totals
        if self._core is None:
            return self._dense.factor(corner)

        solve_core, transposed, responses = self._core.factor(data)
        corner -= (transposed @ responses).toarray()
        solve_corner = self._dense.factor(corner)

        def solve(right: Array) -> Array:
            found = np.empty(len(right))
            alone = solve_core(right[self._rest])
            found[self._border] = of_border = solve_corner(right[self._border] - transposed @ alone)
            found[self._rest] = alone - responses @ of_border
            return found

        return solve


class _Core:
    """K and B. Columns of B that touch different connected parts of K share one solve."""

    def __init__(
        self, pattern: Pattern, in_border: Array, for_core: Callable[[Pattern], Factoriser]
    ) -> None:
        core, self._core_entries = pattern.within(~in_border)
        self._factoriser = for_core(core)
        width = pattern.size - core.size

        # B's entries, column by column.
        places = np.where(in_border, np.cumsum(in_border), np.cumsum(~in_border)) - 1
        entries = np.flatnonzero(in_border[pattern.rows] != in_border[pattern.columns])
        ends = pattern.rows[entries], pattern.columns[entries]
        rows = places[np.where(in_border[ends[0]], ends[1], ends[0])]
        columns = places[np.where(in_border[ends[0]], ends[0], ends[1])]
        order = np.argsort(columns, kind="stable")
        self._entries, self._rows, columns = entries[order], rows[order], columns[order]
        starts = np.searchsorted(columns, np.arange(width + 1))
        self._transposed = sp.csr_array((0.0 * order, self._rows, starts), (width, core.size))

        # K is block diagonal over its parts. So the k-th column of B that touches each part can
        # go into one right side, and solve number k gives K⁻¹ times each of them on its own part.
        count, parts = connected_components(core.graph, directed=False)
        touches, numbers = np.unique(
            parts[self._rows] * np.int64(width) + columns, return_inverse=True
        )
        touched, touching = np.divmod(touches, width)
        ranks = np.arange(len(touches)) - np.searchsorted(touched, touched)
        self._solve_numbers = ranks[numbers]
        self._solves = int(ranks.max(initial=0)) + 1
        answered = np.zeros((count, self._solves), dtype=int)
        answered[touched, ranks] = touching
        starts = self._solves * np.arange(core.size + 1)
        columns = answered[parts].ravel()
        self._responses = sp.csr_array((0.0 * columns, columns, starts), (core.size, width))

    def factor(self, data: Array) -> tuple[Solve, sp.csr_array, sp.csr_array]:
        """K⁻¹, Bᵀ and K⁻¹B."""
        solve = self._factoriser.factor(data[self._core_entries])
        self._transposed.data = data[self._entries]
        sides = np.zeros((self._solves, self._responses.shape[0]))
        sides[self._solve_numbers, self._rows] = self._transposed.data
        self._responses.data = np.column_stack([solve(side) for side in sides]).ravel()
        return solve, self._transposed, self._responses
