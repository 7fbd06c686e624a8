"""The directions in which x can move under affine equalities."""

from __future__ import annotations

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from nrcmodel.linalg.arrays import EPS, Array, positive_or_one
from nrcmodel.linalg.chains import MOST_GROWTH, Chain, chain_of
from nrcmodel.linalg.maps import DENSE_ABOVE, Dense, LinearMap, as_map, selection, wrap, zeros

# Rounds of sparse substitution: the first number, or the second while they are on course to finish.
# What is left then goes to a dense QR, as does a chain that proves unstable.
_ELIMINATION_ROUNDS, _MOST_ROUNDS = 20, 200
_CHAIN_ROUNDS = 3  # after which the rest may be a long chain, which one triangular solve ends
_CHAIN_ENTRIES = 2e5  # in its dense solution
_DENSE_ENTRIES = 8e6  # that QR takes about a second
_BALANCING_ROUNDS = 8  # of rows and columns in turn, before ranks are judged
_RANK_CUTOFF = 1e-7  # an equality this near to the others is left out
_EXCHANGES = 200  # each costs a pass over the dense block
_LEAST_PIVOT = 1e-4  # a smaller one would magnify rounding more than the exchange gains
_CURVATURE_RATIO = 30  # at most, of a variable solved for to those that it follows
_DENSE_BASIS = 0.05  # the share of nonzeros over which BLAS multiplies a dense matrix faster


def null_basis(
    equalities: LinearMap, is_free: Array, sizes: Array, may_be_operator: bool = False
) -> LinearMap | None:
    """A basis whose span holds the null space, on the free columns; None for the whole space.

    An equality that is too costly to use, or nearly repeats another, is left out. That only
    widens the span, so a condition that holds on the span holds on the feasible set.

    ``sizes`` is the root of each variable's curvature. The variables solved for are those with
    little of it, because one with much would spread it over the others and drown theirs.

    With ``may_be_operator``, the basis of a long chain is not formed.
    """
    free = np.flatnonzero(is_free)
    equalities = equalities if equalities.is_explicit else zeros(0, len(is_free))
    if is_free.all() and not equalities.shape[0]:
        return None
    basis = selection(free, len(is_free)).T.sparse()
    rows, sizes = equalities.sparse()[:, free], sizes[free]
    before_chain = basis, rows, sizes
    for done in range(_MOST_ROUNDS):
        rows = rows[np.flatnonzero(np.diff(rows.indptr))]
        if done <= 1:  # a single round may only change units
            before_chain = basis, rows, sizes
        elif _has_grown(basis, before_chain[0]):
            basis, rows, sizes = before_chain
            break
        if done == _CHAIN_ROUNDS and (chain := chain_of(rows, sizes)):
            if chain.stored <= _CHAIN_ENTRIES:
                basis, rows = _with_formed_chain(basis, chain, sizes), rows[:0]
                continue
            if may_be_operator:
                return _with_chain(basis, chain)
        solved, pivots = _lone_pivots(rows, sizes)
        is_slow = len(solved) * (_MOST_ROUNDS - done) < rows.shape[0]
        if not len(solved) or (done >= _ELIMINATION_ROUNDS and is_slow):
            break
        kept = np.setdiff1d(np.arange(rows.shape[1]), pivots)
        factors = -1 / rows[solved][:, pivots].diagonal()
        dependence = wrap(rows[solved][:, kept]).scale_rows(factors).sparse()
        basis = _substitute(basis, kept, pivots, dependence)
        rows = rows[np.setdiff1d(np.arange(rows.shape[0]), solved)][:, kept]
        sizes = sizes[kept]
    touched = np.unique(rows.indices)
    if len(touched) and rows.shape[0] * len(touched) <= _DENSE_ENTRIES:
        basis = _eliminate_densely(basis, rows[:, touched].toarray(), touched, sizes[touched])
    return as_map(basis)


def restricted(matrix: LinearMap, basis: LinearMap) -> LinearMap:
    """matrix @ basis, with zeros where all that cancellation left is rounding."""
    used = np.flatnonzero(matrix.used_columns())
    if len(used) < matrix.shape[1]:
        matrix, basis = matrix.columns(used), basis.rows(used)
    if not matrix.is_sparse and basis.stored > _DENSE_BASIS * basis.shape[0] * basis.shape[1]:
        basis = Dense(basis.dense())
    entries, noise = (
        matrix.entries() @ basis.entries(),
        abs(matrix).entries() @ abs(basis).entries(),
    )
    product = as_map(entries * (abs(entries) > 64 * EPS * noise))
    is_full = DENSE_ABOVE * product.shape[0] * product.shape[1] < product.stored
    return as_map(product.dense()) if is_full else product


def _has_grown(basis: sp.csr_array, earlier: sp.csr_array) -> bool:
    """Along an unstable chain the columns turn parallel, and rounding hides feasible directions."""
    return bool((abs(basis).sum(axis=1) > MOST_GROWTH * abs(earlier).sum(axis=1)).any())


def _lone_pivots(rows: sp.csr_array, sizes: Array) -> tuple[Array, Array]:
    """Rows that hold a variable found in no other row, and the least curved such one of each."""
    entries = rows.tocoo()
    lone = np.flatnonzero(np.bincount(entries.col, minlength=rows.shape[1])[entries.col] == 1)
    factors = np.abs(entries.data[lone])
    lone = lone[np.lexsort((-factors, sizes[entries.col[lone]] / factors))]
    solved, first = np.unique(entries.row[lone], return_index=True)
    return solved, entries.col[lone[first]]


def _substitute(
    basis: sp.csr_array, kept: Array, pivots: Array, dependence: sp.csr_array
) -> sp.csr_array:
    """The basis once x[pivots] = dependence @ x[kept]."""
    return sp.csr_array(basis[:, kept] + basis[:, pivots] @ dependence)


def _eliminate_densely(
    basis: sp.csr_array, rows: Array, touched: Array, sizes: Array
) -> sp.csr_array:
    scales = np.ones(len(touched))
    for _ in range(_BALANCING_ROUNDS):
        rows = rows / positive_or_one(np.linalg.norm(rows, axis=1))[:, None]
        lengths = np.linalg.norm(rows, axis=0)
        rows, scales = rows / lengths, scales * lengths
    triangle, order = scipy.linalg.qr(rows, mode="r", pivoting=True)
    rank = int((np.abs(triangle.diagonal()) > _RANK_CUTOFF * abs(triangle[0, 0])).sum())
    dependence = -scipy.linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:])
    dependence[np.abs(dependence) < 16 * EPS] = 0
    _exchange_curved_pivots(dependence, order, (sizes / scales))
    dependence *= scales[order[rank:]] / scales[order[:rank], None]
    return _with_dependence(basis, dependence, touched[order])


def _with_dependence(basis: sp.csr_array, dependence: Array, order: Array) -> sp.csr_array:
    """The basis once the first variables in this order are ``dependence`` times the others."""
    pivots, others = np.split(order, [len(dependence)])
    kept = np.setdiff1d(np.arange(basis.shape[1]), pivots)
    own = sp.csr_array(dependence)
    spread = (own.data, np.searchsorted(kept, others)[own.indices], own.indptr)
    return _substitute(basis, kept, pivots, sp.csr_array(spread, (len(pivots), len(kept))))


def _with_formed_chain(basis: sp.csr_array, chain: Chain, sizes: Array) -> sp.csr_array:
    dependence, order = chain.dense(), np.append(chain.pivots, chain.others)
    _exchange_curved_pivots(dependence, order, sizes)
    return _with_dependence(basis, dependence, order)


def _with_chain(basis: sp.csr_array, chain: Chain) -> LinearMap:
    kept = np.setdiff1d(np.arange(basis.shape[1]), chain.pivots)
    others = selection(np.searchsorted(kept, chain.others), len(kept))
    return wrap(basis[:, chain.pivots]) @ chain @ others + wrap(basis[:, kept])


def _exchange_curved_pivots(dependence: Array, order: Array, sizes: Array) -> None:
    """Pivot in place until no variable solved for is far more curved than one that it follows."""
    rank = len(dependence)
    for _ in range(min(2 * rank, _EXCHANGES) if sizes[order[rank:]].any() and rank else 0):
        inverse = 1 / np.where(sizes[order[rank:]] > 0, sizes[order[rank:]], np.inf)
        usable = np.where(np.abs(dependence) > _LEAST_PIVOT, np.abs(dependence), 0)
        ratios = usable * sizes[order[:rank], None] * inverse
        i, j = np.unravel_index(np.argmax(ratios), ratios.shape)
        if ratios[i, j] < _CURVATURE_RATIO:
            return
        row, column = -dependence[i] / dependence[i, j], dependence[:, j].copy()
        row[j], dependence[:, j] = 1 / column[i], 0
        change = np.outer(column, row)
        dependence += change
        dependence[np.abs(dependence) < 16 * EPS * np.abs(change)] = 0
        dependence[i] = row
        order[[i, rank + j]] = order[[rank + j, i]]
