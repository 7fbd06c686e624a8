"""Factor Σ MᵀJM many times, where the sum is symmetric and only the entries of each J change."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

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


class Products(NamedTuple):
    """Terms factor · J[entry], each of which adds to one row and column of a sum."""

    rows: Array
    columns: Array
    entries: Array
    factors: Array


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

    def scatter(self) -> Products:
        matrix, (first, second), products = self.matrix.sparse(), self.places(), self.products
        entry = np.repeat(np.arange(len(first)), products)
        within = np.arange(len(entry)) - np.repeat(np.cumsum(products) - products, products)
        left, right = np.divmod(within, np.diff(matrix.indptr)[second][entry])
        left += matrix.indptr[first][entry]
        right += matrix.indptr[second][entry]
        factors = matrix.data[left] * matrix.data[right]
        return Products(matrix.indices[left], matrix.indices[right], entry, factors)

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
    """``fixed`` are the parts whose J never changes, with its entries.

    Full parts of a dense form are multiplied out. The others are scattered into the storage.
    """

    def __init__(
        self,
        varying: Sequence[Congruence],
        fixed: Sequence[tuple[Congruence, Array]],
        size: int,
        form: Form,
        places: Array | None = None,
    ) -> None:
        """``places`` gives each unknown's place in a banded order."""
        every = [*varying, *(part for part, _ in fixed)]
        self._varying = varying
        self._full = {part for part in every if form == "dense" and part.is_full}
        products = _joined([part for part in every if part not in self._full])
        self._storage: _Banded | _Sparse | _Dense
        if places is not None:
            self._storage = _Banded(products, places)
        elif form == "sparse":
            self._storage = _Sparse(products, size)
        else:
            full = [(part, J) for part, J in fixed if part in self._full]
            self._storage = _Dense(products, dense_unknowns(every, size), full)

        count = sum(len(part.products) for part in varying if part not in self._full)
        varies, targets = products.entries < count, self._storage.targets
        self._targets = targets[varies]
        self._entries = products.entries[varies]
        self._factors = products.factors[varies]
        known = np.concatenate([np.zeros(0), *(J for part, J in fixed if part not in self._full)])
        values = products.factors[~varies] * known[products.entries[~varies] - count]
        self._constant = np.bincount(targets[~varies], values, self._storage.length).astype(float)

    def factor(self, entries: Sequence[Array]) -> Solve:
        """With these entries of the varying J's. Raises LinAlgError if the sum is singular."""
        pairs = list(zip(self._varying, entries, strict=True))
        scattered = np.concatenate([J for part, J in pairs if part not in self._full])
        data = self._constant.copy()
        np.add.at(data, self._targets, self._factors * scattered[self._entries])
        if isinstance(self._storage, _Dense):
            return self._storage.factor(data, [pair for pair in pairs if pair[0] in self._full])
        return self._storage.factor(data)


def _joined(parts: Sequence[Congruence]) -> Products:
    """The products of all the parts, whose J's entries are laid end to end."""
    shifted, start = [], 0
    for part in parts:
        own = part.scatter()
        shifted.append(own._replace(entries=own.entries + start))
        start += len(part.products)
    return Products(*map(np.concatenate, zip(*shifted, strict=True)))


class _Banded:
    """LAPACK's band storage, with room for pivoting. ``targets`` has each product's place in it."""

    def __init__(self, products: Products, places: Array) -> None:
        rows, columns = places[products.rows], places[products.columns]
        self._places, self._order = places, np.argsort(places)
        self._band = int(np.abs(rows - columns).max())
        height = 3 * self._band + 1
        self.targets = 2 * self._band + rows - columns + height * columns
        self.length = height * len(places)

    def factor(self, data: Array) -> Solve:
        band, bands = self._band, data.reshape(len(self._places), -1).T
        factor, pivots, failed = dgbtrf(bands, band, band, overwrite_ab=True)
        if failed:
            raise np.linalg.LinAlgError("the system is singular")
        return lambda right: dgbtrs(factor, band, band, right[self._order], pivots)[0][self._places]


class _Compressed:
    """Storage by compressed columns."""

    def __init__(self, rows: Array, columns: Array, size: int) -> None:
        keys = rows + size * columns.astype(np.int64)
        self._keys, self.targets = np.unique(keys, return_inverse=True)
        self.length = len(self._keys)
        self._pattern = (self._keys % size, np.searchsorted(self._keys, size * np.arange(size + 1)))
        self._shape = (size, size)

    def matrix(self, data: Array) -> sp.csc_array:
        return sp.csc_array((data, *self._pattern), self._shape)


class _Sparse(_Compressed):
    """A quasi-definite matrix needs no pivoting, so the first fill-reducing order is kept."""

    def __init__(self, products: Products, size: int) -> None:
        super().__init__(products.rows, products.columns, size)
        self._places = self._order = np.arange(size)
        self._permuted: sp.csc_array | None = None  # holds each entry's number in the data, from 1

    def factor(self, data: Array) -> Solve:
        if self._permuted is None:
            first = _superlu(self.matrix(data), "MMD_AT_PLUS_A")
            self._places = first.perm_c.copy()
            self._order = np.argsort(self._places)
            self._permuted = self.matrix(np.arange(1, len(data) + 1))[self._order][:, self._order]
            self._permuted.sort_indices()
            return first.solve
        numbers = self._permuted
        matrix = sp.csc_array(
            (data[numbers.data - 1], numbers.indices, numbers.indptr), self._shape
        )
        factor = _superlu(matrix, "NATURAL")
        return lambda right: factor.solve(right[self._order])[self._places]


class _Dense(_Compressed):
    """A dense block on the unknowns that full parts reach. Any others are eliminated first."""

    def __init__(
        self, products: Products, is_dense: Array, fixed: Sequence[tuple[Congruence, Array]]
    ) -> None:
        self._order = np.argsort(~is_dense, kind="stable")
        self._places = np.argsort(self._order)
        super().__init__(self._places[products.rows], self._places[products.columns], len(is_dense))
        self._block = np.zeros((np.count_nonzero(is_dense),) * 2)
        for part, J in fixed:
            part.add_to(self._block, J, self._places)

    def factor(self, data: Array, full: Sequence[tuple[Congruence, Array]]) -> Solve:
        block, count = self._block.copy(), len(self._block)
        for part, J in full:
            part.add_to(block, J, self._places)
        if block.shape == self._shape:
            block.ravel()[self._keys] += data
            return _dense_solver(block)
        matrix = self.matrix(data)
        border, rest = matrix[count:, :count], _superlu(matrix[count:, count:], "MMD_AT_PLUS_A")
        responses = rest.solve(border.toarray(order="F"))
        schur = _dense_solver(block + matrix[:count, :count] - border.T @ responses)

        def solve(right: Array) -> Array:
            right = right[self._order]
            alone = rest.solve(right[count:])
            first = schur(right[:count] - border.T @ alone)
            return np.append(first, alone - responses @ first)[self._places]

        return solve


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
