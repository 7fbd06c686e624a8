"""Factor Σ MᵀJM many times, where the sum is symmetric and only the entries of each J change."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dgbtrf, dgbtrs, dgetrf, dgetrs
from scipy.sparse.linalg import splu

from nrcmodel.linalg.arrays import Array, positive_or_one
from nrcmodel.linalg.maps import LinearMap

Form = Literal["dense", "banded", "sparse"]
Solve = Callable[[Array], Array]

_FULL_COUNT = 24  # rows with more entries than this multiply faster as dense ones


@dataclass(frozen=True, eq=False)
class Sandwich:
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

    @property
    def is_full(self) -> bool:
        return not self.matrix.is_sparse or self.matrix.stored > _FULL_COUNT * self.matrix.shape[0]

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

    def add_to(self, total: Array, entries: Array) -> None:
        used, matrix = self._compact
        inner = sp.csr_array((entries, self.places()), shape=(len(matrix),) * 2)
        is_run = len(used) and used[-1] - used[0] == len(used) - 1
        block = (slice(used[0], used[-1] + 1),) * 2 if is_run else np.ix_(used, used)
        total[block] += matrix.T @ (inner @ matrix)


class SandwichSum:
    """``fixed`` are the sandwiches whose J never changes, with its entries."""

    def __init__(
        self,
        parts: Sequence[Sandwich],
        fixed: Sequence[tuple[Sandwich, Array]],
        size: int,
        form: Form,
        places: Array | None = None,
    ) -> None:
        """``places`` gives each unknown's place in a banded order."""
        self._size, self._form, self._parts = size, form, parts
        self._places = np.arange(size) if places is None else places
        self._in_full = [
            form == "dense" and part.is_full for part in (*parts, *(p for p, _ in fixed))
        ]
        listed = [*parts, *(part for part, _ in fixed)]
        scattered = [
            part.scatter() for part, full in zip(listed, self._in_full, strict=True) if not full
        ]
        counts = [
            len(part.products) for part, full in zip(listed, self._in_full, strict=True) if not full
        ]
        starts = np.cumsum([0, *counts])
        rows, columns, _, factors = map(np.concatenate, zip(*scattered, strict=True))
        entries = np.concatenate(
            [found[2] + start for found, start in zip(scattered, starts, strict=False)]
        )
        rows, columns = self._places[rows].astype(np.int64), self._places[columns].astype(np.int64)
        if form == "banded":
            self._band = int(np.abs(rows - columns).max())
            targets, length_ = (
                2 * self._band + rows - columns + (3 * self._band + 1) * columns,
                (3 * self._band + 1) * size,
            )
        elif form == "dense":
            targets, length_ = rows + size * columns, size * size
        else:
            keys, targets = np.unique(rows + size * columns, return_inverse=True)
            self._pattern, length_ = (
                (keys % size, np.searchsorted(keys, size * np.arange(size + 1))),
                len(keys),
            )
        self._length, self._order = length_, np.argsort(self._places)
        varying = entries < sum(counts[: self._in_full[: len(parts)].count(False)])
        self._scatter = (targets[varying], entries[varying], factors[varying])
        known = [
            J for (_, J), full in zip(fixed, self._in_full[len(parts) :], strict=True) if not full
        ]
        values = np.concatenate([np.zeros(starts[-1] - sum(map(len, known))), *known])
        self._constant = np.bincount(
            targets[~varying], (factors * values[entries])[~varying], length_
        ).astype(float)
        for (part, J), full in zip(fixed, self._in_full[len(parts) :], strict=True):
            if full:
                part.add_to(self._constant.reshape(size, size), J)
        self._shuffle: tuple[Array, Array, Array, Array] | None = None

    def factor(self, entries: Sequence[Array]) -> Solve:
        """Raises LinAlgError if the sum is singular."""
        pairs, size = list(zip(self._parts, entries, self._in_full, strict=False)), self._size
        (targets, picks, factors), flat = self._scatter, self._constant.copy()
        np.add.at(
            flat, targets, factors * np.concatenate([J for _, J, full in pairs if not full])[picks]
        )
        if self._form == "sparse":
            return self._factor_sparse(flat)
        if self._form == "dense":
            total = flat.reshape(size, size)
            for part, J, full in pairs:
                if full:
                    part.add_to(total, J)
            # Pivots are chosen by size, so the rows must have comparable units.
            unit = positive_or_one(np.abs(total.diagonal())) ** -0.5
            total *= unit
            total *= unit[:, None]
            factor, pivots, failed = dgetrf(total.T, overwrite_a=True)
            if failed:
                raise np.linalg.LinAlgError("the system is singular")
            return lambda right: unit * dgetrs(factor, pivots, unit * right)[0]
        band = self._band
        factor, pivots, failed = dgbtrf(flat.reshape(size, -1).T, band, band, overwrite_ab=True)
        if failed:
            raise np.linalg.LinAlgError("the system is singular")
        return lambda right: dgbtrs(factor, band, band, right[self._order], pivots)[0][self._places]

    def _factor_sparse(self, data: Array) -> Solve:
        """A quasi-definite matrix needs no pivoting, so the first fill-reducing order is kept."""
        shape, options = (self._size, self._size), {"SymmetricMode": True, "Equil": False}
        if self._shuffle is None:
            matrix, ordering = sp.csc_array((data, *self._pattern), shape), "MMD_AT_PLUS_A"
        else:
            matrix, ordering = (
                sp.csc_array((data[self._shuffle[0]], *self._shuffle[1:3]), shape),
                "NATURAL",
            )
        try:
            factor = splu(matrix, ordering, diag_pivot_thresh=0.0, options=options)
        except RuntimeError as error:
            raise np.linalg.LinAlgError("the system is singular") from error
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
