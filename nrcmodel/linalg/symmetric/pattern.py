"""The places of a symmetric matrix's entries, and what all its factorisations have in common."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from nrcmodel.linalg.arrays import Array

Solve = Callable[[Array], Array]


class Factoriser(Protocol):
    def factor(self, data: Array) -> Solve:
        """``data`` has the pattern's entries. Raises LinAlgError if the matrix is singular.

        The result is valid until the next call.
        """


@dataclass(frozen=True, eq=False)
class Pattern:
    """The upper triangle, column by column, with every entry of the diagonal."""

    rows: Array
    columns: Array
    size: int

    @staticmethod
    def of(rows: Array, columns: Array, size: int) -> tuple[Pattern, Array]:
        """The pattern of these places, which may repeat, and the number of each one in it."""
        keys, numbers = np.unique(rows + size * columns.astype(np.int64), return_inverse=True)
        columns, rows = np.divmod(keys, size)
        return Pattern(rows, columns, size), numbers

    def __len__(self) -> int:
        return len(self.rows)

    def upper(self, data: Array) -> sp.csc_matrix:
        starts = np.searchsorted(self.columns, np.arange(self.size + 1))
        return sp.csc_matrix((data, self.rows, starts), shape=(self.size, self.size))

    @cached_property
    def graph(self) -> sp.csr_array:
        """Both triangles, as a matrix of booleans."""
        upper = self.upper(np.ones(len(self), dtype=bool))
        return sp.csr_array(upper + upper.T)

    @cached_property
    def degrees(self) -> Array:
        """The number of entries off the diagonal in each row."""
        return np.bincount(self.rows) + np.bincount(self.columns) - 2

    def within(self, is_chosen: Array) -> tuple[Pattern, Array]:
        """The pattern on these unknowns, and the numbers that its entries have here."""
        entries = np.flatnonzero(is_chosen[self.rows] & is_chosen[self.columns])
        places = np.cumsum(is_chosen) - 1
        size = int(np.count_nonzero(is_chosen))
        return Pattern(places[self.rows[entries]], places[self.columns[entries]], size), entries
