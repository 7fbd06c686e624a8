"""How much of the curvature a designed envelope can use.

The envelope min over v of g(Lv) + ½‖R(x − v)‖² does not see a change in Rx that v can copy
without changing Lv. If variables outside the penalty can absorb every change, it is constant.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from nrcmodel.convexity.design.envelopes import linking_equalities
from nrcmodel.linalg.arrays import EPS, Array, length, positive_or_one
from nrcmodel.linalg.blocks import stack_rows
from nrcmodel.linalg.maps import LinearMap, identity
from nrcmodel.linalg.nullspace import null_basis
from nrcmodel.linalg.whitening import Whitening
from nrcmodel.model.nrc import Curvature, Penalty, diagonal_of, stacked_root
from nrcmodel.model.program import Program

_PROBES = 8  # random directions; the share is only printed to two digits
_DENSE_WORK = 2e8  # flops for an exact projection, about a tenth of a second
_LSQR_STEPS = 200
_NOTHING = 1e-20  # a share that is rounding, in an exact projection or a converged one
_FADING = 1e-4  # or one that is this small while the iteration is still lowering it
_SMALL = 60  # unknowns; in a larger model a null space of L counts only if it is sizeable,
_SIZEABLE = 0.9  # which it is if L has fewer rows than this share of its columns


def usable_share(penalty: Penalty, parts: Sequence[Curvature], convex: Program) -> float:
    """The share of ‖Rd‖² that cannot be absorbed, for random changes d in the argument."""
    L, is_free = penalty.argument.matrix, convex.lower != convex.upper
    inside, curvature = L.used_columns(), diagonal_of(parts, convex.size)
    equalities = (
        linking_equalities(penalty, convex).matrix if len(convex.rows) else convex.rows.matrix
    )
    has_null_space = (
        not L.is_selector
        and L.is_explicit
        and (convex.size <= _SMALL or L.shape[0] < _SIZEABLE * np.count_nonzero(inside))
    )
    if not equalities.shape[0]:
        if not curvature[inside & is_free].any():
            return 0.0
        if not (has_null_space or curvature[is_free & ~inside].any()):
            return 1.0
    sizes, R = np.sqrt(curvature), stacked_root(parts, convex.size)
    absorbing = None
    if has_null_space:
        absorbing = _exact_null_basis(stack_rows([equalities, L], convex.size), is_free, sizes)
    absorbing = absorbing or _exact_null_basis(equalities, is_free & ~inside, sizes)
    if absorbing is None:
        return 1.0
    moves = np.random.default_rng(0).standard_normal((convex.size, _PROBES))
    if equalities.shape[0] and equalities.used_columns()[inside].any():
        basis = null_basis(equalities, is_free, sizes, may_be_operator=True) or identity(
            convex.size
        )
        # Moves that leave the argument alone are absorbed, and if steep they would drown the rest.
        diagonal = positive_or_one(basis.column_squares(curvature))
        factors = (basis.column_squares(1.0 * inside) > 0) / np.sqrt(diagonal)
        moves = np.column_stack([basis @ (factors * move[: len(factors)]) for move in moves.T])
    else:
        moves *= ((inside & is_free) / positive_or_one(sizes))[:, None]
    return _left_over(R @ absorbing, np.column_stack([R @ move for move in moves.T]))


def _exact_null_basis(equalities: LinearMap, is_free: Array, sizes: Array) -> LinearMap | None:
    """None if some equalities were too costly to use, so that the basis spans too much."""
    basis = null_basis(equalities, is_free, sizes, may_be_operator=True) or identity(len(is_free))
    probe = basis @ np.random.default_rng(0).standard_normal(basis.shape[1])
    is_null = (np.abs(equalities @ probe) <= EPS**0.5 * equalities.magnitudes(np.abs(probe))).all()
    return basis if is_null else None


def _left_over(absorbers: LinearMap, changes: Array) -> float:
    """The share of the changes that lies outside the range of the absorbers."""
    total, (rows, columns) = float(np.sum(changes**2)), absorbers.shape
    if not (total and columns):
        return float(total > 0)
    scaled = absorbers.scale_columns(positive_or_one(absorbers.column_squares()) ** -0.5)
    if scaled.is_explicit and rows * columns * min(rows, columns) <= _DENSE_WORK:
        axes = Whitening(scaled.dense(), _NOTHING**0.5).left
        share = float(np.sum((changes - axes @ (axes.T @ changes)) ** 2)) / total
        return share if share > _NOTHING else 0.0
    operator = LinearOperator(scaled.shape, scaled.apply, scaled.adjoint, dtype=float)
    accuracy = _NOTHING**0.5
    found = lsqr(operator, changes[:, 0], atol=accuracy, btol=accuracy, iter_lim=_LSQR_STEPS)
    share, is_projection = (found[3] / length(changes[:, 0])) ** 2, found[1] in (0, 2, 5)
    return float(share) if share > (_NOTHING if is_projection else _FADING) else 0.0
