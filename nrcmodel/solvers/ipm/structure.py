"""The form in which the Newton system is factored, chosen by its fill and its conditioning."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from nrcmodel.linalg.arrays import Array, machine_memory
from nrcmodel.linalg.congruences import CongruenceSum
from nrcmodel.linalg.factors import narrow_order
from nrcmodel.linalg.maps import LinearMap
from nrcmodel.linalg.symmetric import fill
from nrcmodel.linalg.symmetric.banded import BandedFactoriser
from nrcmodel.linalg.symmetric.pattern import Factoriser, Pattern
from nrcmodel.linalg.symmetric.sparse import SparseFactoriser
from nrcmodel.solvers.ipm.elimination import Elimination
from nrcmodel.solvers.ipm.rows import ConeRows
from nrcmodel.solvers.ipm.saddle import Saddle

_SMALL_ORDER, _DENSE_ORDER = 120, 5000  # always dense up to the first; never above the second
_BAND = 40  # beyond it, pivoting in a band costs too much
_LONG = 64  # entries that make a row or a column long
_FEW_LONG = 32  # long rows or columns that are always worth keeping apart from the rest
_LONG_SHARE = 1 / 8  # and more of them, up to this share of the unknowns that they reach
_MOST_EXPANDED = 200  # unknowns that stand for cones; more of them are likely to be local
_FEW_SPARSE = 100  # unknowns that cost less in a dense factor than apart from it


@dataclass(frozen=True, eq=False)
class Structure:
    """A dense border, around a core that is banded or sparse. Either may be empty."""

    form: Literal["dense", "banded", "sparse"]
    elimination: Elimination
    sum: CongruenceSum
    in_border: Array
    for_core: Callable[[Pattern], Factoriser]
    seconds: float  # for one factorisation

    @property
    def pivots(self) -> bool:
        return self.form == "banded" or bool(self.in_border.all())


def structure_of(saddle: Saddle, rows: ConeRows) -> Structure | None:
    """None if the system is too large."""
    # Eliminating rows squares their condition number. Higher differences cannot bear that.
    counts = rows.argument.matrix.row_counts()
    is_higher = rows.is_linear & ~rows.is_equality & (counts > 2) & (counts <= _LONG)
    if is_higher.any() and (banded := banded_structure(saddle, rows)):
        return banded

    reduced = Elimination(saddle, rows, *_kept_apart(saddle, rows))
    total = reduced.sum
    if total is None:
        return None
    if saddle.size <= _SMALL_ORDER:
        return _dense(reduced, total, np.ones(reduced.order, dtype=bool))
    if total.is_reached.any():
        return _around_full_rows(reduced, total)
    return _sparse_or_dense(reduced, total)


def banded_structure(saddle: Saddle, rows: ConeRows) -> Structure | None:
    """Every linear row keeps its multiplier, and the factor pivots; None if no band is narrow."""
    is_kept, are_expanded = _kept_apart(saddle, rows)
    counts, pairs = rows.argument.matrix.row_counts(), zip(saddle.terms, are_expanded, strict=True)
    in_band = [counts[~is_kept], *(term.matrix.row_counts()[~mask] for term, mask in pairs)]
    if saddle.size <= _SMALL_ORDER or any(own.max(initial=0) > _BAND for own in in_band):
        return None
    is_linking = rows.is_linear & (counts > 1)
    return _banded(Elimination(saddle, rows, is_kept | is_linking, are_expanded))


def _kept_apart(saddle: Saddle, rows: ConeRows) -> tuple[Array, list[Array]]:
    """Masks of the cones' rows that are always kept, and of the smooth terms' that are expanded."""
    is_kept = rows.is_equality | _few_long_rows([rows.argument.matrix], saddle.size)[0]
    return is_kept, _few_long_rows([term.matrix for term in saddle.terms], saddle.size)


def _few_long_rows(matrices: Sequence[LinearMap], size: int) -> list[Array]:
    """A mask of each matrix's long rows, if they are few enough in all to be kept apart."""
    masks = [matrix.row_counts() > _LONG for matrix in matrices]
    count = sum(map(np.count_nonzero, masks))
    if size <= _SMALL_ORDER or count > max(_FEW_LONG, _LONG_SHARE * size):
        return [np.zeros_like(mask) for mask in masks]
    if count <= _FEW_LONG:
        return masks
    pairs = zip(matrices, masks, strict=True)
    reached = np.any([m.rows(np.flatnonzero(mask)).used_columns() for m, mask in pairs], axis=0)
    return [mask & (count <= _LONG_SHARE * np.count_nonzero(reached)) for mask in masks]


def _long_columns(elimination: Elimination, pattern: Pattern) -> Array:
    """A mask of the unknowns that link many others, if they are few enough to come last."""
    is_long = pattern.degrees > _LONG
    most = max(_FEW_LONG, _LONG_SHARE * pattern.size)
    if np.count_nonzero(elimination.is_expansion) <= _MOST_EXPANDED:
        is_long |= elimination.is_expansion
    return is_long & (np.count_nonzero(is_long) <= most)


def _dense(elimination: Elimination, total: CongruenceSum, in_border: Array) -> Structure:
    seconds = fill.dense_seconds(int(np.count_nonzero(in_border)))
    return Structure("dense", elimination, total, in_border, SparseFactoriser, seconds)


def _around_full_rows(elimination: Elimination, total: CongruenceSum) -> Structure | None:
    """Dense on the unknowns that full rows reach. Any others are eliminated first, if many."""
    in_border = total.is_reached | (total.pattern.degrees > _LONG)
    if np.count_nonzero(~in_border) < max(_FEW_SPARSE, len(in_border) / 4):
        in_border[:] = True
    too_large = np.count_nonzero(in_border) > _DENSE_ORDER
    return None if too_large else _dense(elimination, total, in_border)


def _sparse_or_dense(elimination: Elimination, total: CongruenceSum) -> Structure | None:
    pattern, nowhere = total.pattern, np.zeros(elimination.order, dtype=bool)
    is_long = _long_columns(elimination, pattern)
    ordinary = pattern.within(~is_long)[0] if is_long.any() else pattern
    expected = fill.estimated_fill(ordinary.graph, pattern.size - ordinary.size)
    seconds = fill.sparse_seconds(len(pattern), expected.flops)
    if seconds > fill.dense_seconds(pattern.size) and pattern.size <= _DENSE_ORDER:
        return _dense(elimination, total, ~nowhere)
    if expected.bytes > machine_memory():
        return None
    return Structure("sparse", elimination, total, nowhere, SparseFactoriser, seconds)


def _banded(elimination: Elimination) -> Structure | None:
    total = elimination.sum
    if total is None or total.is_reached.any():
        return None
    is_long = _long_columns(elimination, total.pattern)
    if np.count_nonzero(is_long) > _FEW_LONG:
        return None
    places, band = narrow_order(total.pattern.within(~is_long)[0].graph)
    if band > _BAND:
        return None
    for_core = partial(BandedFactoriser, places=places)
    seconds = fill.banded_seconds(len(places), band)
    return Structure("banded", elimination, total, is_long, for_core, seconds)
