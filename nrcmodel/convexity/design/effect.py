"""Penalties that can do nothing: the constraints fix them, or the curvature bound is too slack."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import structural_rank

from nrcmodel.convexity.curvature.bound import CurvatureBound
from nrcmodel.linalg.arrays import EPS, Array
from nrcmodel.linalg.maps import LinearMap
from nrcmodel.model.nrc import Penalty, diagonal_of
from nrcmodel.model.program import Program, Smooth

_CANCELLED = 1e-11  # a change in the argument that is this share of its terms is rounding
# An envelope removes about that share of the bias which the bound is of the true curvature.
NEGLIGIBLE_SHARE = 1e-2
_BEST_ROWS = 0.9  # the quantile of that share, over a term's rows, that speaks for the term


def fixed_penalties(penalties: Sequence[Penalty], convex: Program) -> list[Penalty]:
    """Those whose argument has one value wherever the equality constraints hold."""
    is_free = convex.lower != convex.upper
    if is_free.all() and not len(convex.rows):
        return []
    equalities = convex.equalities().matrix
    suspects = [p for p in penalties if _may_be_fixed(p.argument.matrix, equalities, is_free)]
    basis = convex.free_directions(np.ones(convex.size)) if suspects else None
    if basis is None:
        return []
    move = basis @ np.random.default_rng(0).standard_normal(basis.shape[1])
    return [p for p in suspects if _is_blind_to(p.argument.matrix, move)]


def _may_be_fixed(argument: LinearMap, equalities: LinearMap, is_free: Array) -> bool:
    """A test by counting, which spares most models a basis of the null space."""
    used = argument.used_columns()
    if not (used.any() and argument.is_explicit):
        return False
    moving = used & is_free
    if (moving & ~equalities.used_columns()).any():
        return False
    least_rank = np.count_nonzero(moving) / argument.row_counts().max()
    if least_rank > equalities.shape[0] or not equalities.is_explicit:
        return False
    # An equality that can be solved for an unknown outside the argument does not restrict it.
    entries = equalities.sparse()[:, np.flatnonzero(is_free & ~used)].tocoo()
    # Built anew, it has the 32-bit indices that older SciPy needs.
    outside = sp.csr_matrix((entries.data, (entries.row, entries.col)), entries.shape)
    return bool(least_rank <= equalities.shape[0] - (outside.nnz and structural_rank(outside)))


def _is_blind_to(matrix: LinearMap, move: Array) -> bool:
    return bool((np.abs(matrix @ move) <= _CANCELLED * matrix.magnitudes(np.abs(move))).all())


def loosely_bounded(
    penalties: Sequence[Penalty], bound: CurvatureBound, x: Array
) -> dict[Penalty, str]:
    """Those for which H is a negligible share of the curvature at x, with the term to blame."""
    shares = {part: _proven_share(*source, x) for part, source in bound.from_intervals.items()}
    loose = [part for part, share in shares.items() if share < NEGLIGIBLE_SHARE]
    if not loose:
        return {}
    proven = diagonal_of(bound.parts, len(x))
    actual = {part: diagonal_of([part], len(x)) / shares.get(part, 1.0) for part in bound.parts}
    is_slack = proven < NEGLIGIBLE_SHARE * sum(actual.values())
    found = {}
    for penalty in penalties:
        columns = penalty.argument.matrix.used_columns() & (proven > 0)
        if not columns.any():  # equalities carry the curvature to it
            columns = proven > 0
        if columns.any() and is_slack[columns].all():
            found[penalty] = loose[np.argmax([actual[part][columns].sum() for part in loose])].label
    return found


def _proven_share(term: Smooth, least: Array, x: Array) -> float:
    """``least`` has the bound on each row's second derivative. Rows without one do not count."""
    if not term.loss.native:  # that of |t|^1.5 is infinite at zero, whatever the bounds are
        return 1.0
    with np.errstate(all="ignore"):
        actual = term.weights * term.loss.curvature(term.matrix @ x + term.offset)
        shares = np.fmin(least / actual, 1.0)[least > 0]
    return max(float(np.quantile(shares, _BEST_ROWS)), EPS)
