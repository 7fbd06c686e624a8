"""Factor Σ MᵀJM many times, where the sum is symmetric and only the entries of each J change."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dgbtrf, dgbtrs, dgetrf, dgetrs
from scipy.sparse.linalg import splu

from nrcmodel.linalg.arrays import Array, positive_or_one
from nrcmodel.linalg.maps import Diagonal, LinearMap, identity

Form = Literal["dense", "banded", "sparse"]
Solve = Callable[[Array], Array]

_FEW = 100  # unknowns that cost less in a dense factor than apart from it
# Rows with more entries than this, and than this share of the columns, are faster as dense ones.
_FULL_COUNT, _FULL_SHARE = 24, 0.02
_SHORT_COUNT = 4  # entries in a row whose products cost no more to list than to sum


@dataclass(frozen=True, eq=False)
class Congruence:
    """MᵀJM, where the symmetric J has its entries at (first, second), or on the diagonal."""

    matrix: LinearMap
    pairs: tuple[Array, Array] | None = None

    def places(self) -> tuple[Array, Array]:
        return self.pairs or (np.arange(self.matrix.shape[0]),) * 2

    @cached_property
    def products(self) -> Array:
        """For each entry of J, the entries of the sum that it adds to."""
        counts, (first, second) = self.matrix.row_counts().astype(np.int64), self.places()
        return counts[first] * counts[second]

    @cached_property
    def is_full(self) -> bool:
        matrix = self.matrix
        if not matrix.is_sparse:
            return True
        count = matrix.stored / max(matrix.shape[0], 1)
        return count > _FULL_COUNT and count > _FULL_SHARE * int(matrix.used_columns().sum())

    def condensed(self, weights: Array) -> tuple[Congruence, Array]:
        """The same fixed product with J = MᵀWM, if that saves scattering many long rows."""
        if self.is_full or self.matrix.stored <= _SHORT_COUNT * self.matrix.shape[0]:
            return self, weights
        rows, columns, entries = self.matrix.gram(weights).triplets()
        return Congruence(identity(self.matrix.shape[1]), (rows, columns)), entries

    def scatter(self) -> tuple[Array, Array, Array, Array]:
        """For each product: its row and column in the sum, its entry of J, and its factor."""
        matrix, (first, second), products = self.matrix.sparse(), self.places(), self.products
        entry = np.repeat(np.arange(len(first)), products)
        within = np.arange(len(entry)) - np.repeat(np.cumsum(products) - products, products)
        left, right = np.divmod(within, np.diff(matrix.indptr)[second][entry])
        left += matrix.indptr[first][entry]
        right += matrix.indptr[second][entry]
        return (
            matrix.indices[left],
            matrix.indices[right],
            entry,
            matrix.data[left] * matrix.data[right],
        )

    @cached_property
    def _compact(self) -> tuple[Array, Array]:
        used = np.flatnonzero(self.matrix.used_columns())
        return used, self.matrix.columns(used).dense()

    def add_to(self, total: Array, entries: Array, places: Array) -> None:
        """``places`` gives each unknown's row and column in the total."""
        used, matrix = places[self._compact[0]], self._compact[1]
        inner = (
            Diagonal(entries)
            if self.pairs is None
            else sp.csr_array((entries, self.pairs), shape=(len(matrix),) * 2)
        )
        is_run = len(used) and used[-1] - used[0] == len(used) - 1
        block = (slice(used[0], used[-1] + 1),) * 2 if is_run else np.ix_(used, used)
        total[block] += matrix.T @ (inner @ matrix)


class CongruenceSum:
    """``fixed`` are the congruences whose J never changes, with its entries.

    The dense form holds the unknowns that full congruences reach, and eliminates any others first.
    """

    def __init__(
        self,
        parts: Sequence[Congruence],
        fixed: Sequence[tuple[Congruence, Array]],
        size: int,
        form: Form,
        places: Array | None = None,
    ) -> None:
        """``places`` gives each unknown's place in a banded order."""
        self._size, self._form, self._parts = size, form, parts
        every = [*parts, *(part for part, _ in fixed)]
        self._full = {part for part in every if form == "dense" and part.is_full}
        is_dense = dense_unknowns(every, size) if form == "dense" else np.zeros(size, dtype=bool)
        self._order = np.argsort(~is_dense if places is None else places, kind="stable")
        self._places, self._dense = np.argsort(self._order), int(is_dense.sum())
        light = [part for part in every if part not in self._full]
        starts, scattered = (
            np.cumsum([0] + [len(part.products) for part in light]),
            [p.scatter() for p in light],
        )
        rows, columns, _, factors = map(np.concatenate, zip(*scattered, strict=True))
        entries = np.concatenate(
            [found[2] + start for found, start in zip(scattered, starts, strict=False)]
        )
        targets, count = self._targets(self._places[rows], self._places[columns])
        known = np.concatenate([np.zeros(0), *(J for part, J in fixed if part not in self._full)])
        varying = entries < starts[-1] - len(known)
        self._scatter = (targets[varying], entries[varying], factors[varying])
        values = factors[~varying] * known[entries[~varying] - (starts[-1] - len(known))]
        self._constant = np.bincount(targets[~varying], values, count).astype(float)
        self._block = np.zeros((self._dense, self._dense))
        for part, J in fixed:
            if part in self._full:
                part.add_to(self._block, J, self._places)
        self._shuffle: tuple[Array, Array, Array, Array] | None = None

    def _targets(self, rows: Array, columns: Array) -> tuple[Array, int]:
        """Each entry's place in the storage, and the length of that."""
        size = self._size
        if self._form == "banded":
            self._band = band = int(np.abs(rows - columns).max())
            return 2 * band + rows - columns + (3 * band + 1) * columns, (3 * band + 1) * size
        keys, targets = np.unique(rows + size * columns, return_inverse=True)
        self._keys, self._pattern = (
            keys,
            (keys % size, np.searchsorted(keys, size * np.arange(size + 1))),
        )
        return targets, len(keys)

    def factor(self, entries: Sequence[Array]) -> Solve:
        """Raises LinAlgError if the sum is singular."""
        pairs = list(zip(self._parts, entries, strict=True))
        (targets, picks, factors), data = self._scatter, self._constant.copy()
        np.add.at(
            data,
            targets,
            factors * np.concatenate([J for p, J in pairs if p not in self._full])[picks],
        )
        if self._form == "sparse":
            return self._factor_sparse(data)
        if self._form == "banded":
            band = self._band
            factor, pivots, failed = dgbtrf(
                data.reshape(self._size, -1).T, band, band, overwrite_ab=True
            )
            if failed:
                raise np.linalg.LinAlgError("the system is singular")
            return lambda right: dgbtrs(factor, band, band, right[self._order], pivots)[0][
                self._places
            ]
        block = self._block.copy()
        for part, J in pairs:
            if part in self._full:
                part.add_to(block, J, self._places)
        if self._dense == self._size:
            block.ravel()[self._keys] += data
            return _dense_solver(block)
        return self._factor_mixed(block, sp.csc_array((data, *self._pattern), (self._size,) * 2))

    def _factor_mixed(self, block: Array, matrix: sp.csc_array) -> Solve:
        count = self._dense
        border, rest = matrix[count:, :count], _superlu(matrix[count:, count:], "MMD_AT_PLUS_A")
        responses = rest.solve(border.toarray(order="F"))
        schur = _dense_solver(block + matrix[:count, :count] - border.T @ responses)

        def solve(right: Array) -> Array:
            right = right[self._order]
            alone = rest.solve(right[count:])
            first = schur(right[:count] - border.T @ alone)
            return np.append(first, alone - responses @ first)[self._places]

        return solve

    def _factor_sparse(self, data: Array) -> Solve:
        """A quasi-definite matrix needs no pivoting, so the first fill-reducing order is kept."""
        shape = (self._size, self._size)
        if self._shuffle is None:
            matrix, ordering = sp.csc_array((data, *self._pattern), shape), "MMD_AT_PLUS_A"
        else:
            matrix, ordering = (
                sp.csc_array((data[self._shuffle[0]], *self._shuffle[1:3]), shape),
                "NATURAL",
            )
        factor = _superlu(matrix, ordering)
        if self._shuffle is not None:
            places, order = self._shuffle[3], self._order
            return lambda right: factor.solve(right[order])[places]
        self._order = np.argsort(factor.perm_c)
        numbers = sp.csc_array((np.arange(1, len(data) + 1), *self._pattern), shape)[self._order][
            :, self._order
        ]
        numbers.sort_indices()
        self._shuffle = (numbers.data - 1, numbers.indices, numbers.indptr, factor.perm_c.copy())
        return factor.solve


def dense_unknowns(parts: Sequence[Congruence], size: int) -> Array:
    """A mask of those that a dense form holds: all, unless full parts reach only some."""
    reached = np.any(
        [np.zeros(size, dtype=bool), *(p.matrix.used_columns() for p in parts if p.is_full)], axis=0
    )
    return reached | (not reached.any() or size - reached.sum() < max(_FEW, size / 4))


def _dense_solver(matrix: Array) -> Solve:
    # Pivots are chosen by size, so the rows must have comparable units.
    unit = positive_or_one(np.abs(matrix.diagonal())) ** -0.5
    matrix *= unit
    matrix *= unit[:, None]
    factor, pivots, failed = dgetrf(matrix.T, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("the system is singular")
    return lambda right: unit * dgetrs(factor, pivots, unit * right)[0]


def _superlu(matrix: sp.csc_array, ordering: str) -> Any:
    options = {"SymmetricMode": True, "Equil": False}
    try:  # its padded supernodes would cost these matrices up to four times the work
        return splu(matrix, ordering, 0.0, relax=1, panel_size=4, options=options)
    except RuntimeError as error:
        raise np.linalg.LinAlgError("the system is singular") from error
