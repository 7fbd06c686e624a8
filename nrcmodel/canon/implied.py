"""The bounds on entries that follow from a constraint with no plain form, such as a p-norm ball."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from nrcmodel.canon.affine import AffineCanonicaliser
from nrcmodel.canon.atoms import kind
from nrcmodel.canon.constants import flat, value_of
from nrcmodel.canon.linear_atoms import reduced_into
from nrcmodel.canon.terms import exponent
from nrcmodel.linalg.arrays import Array
from nrcmodel.linalg.maps import LinearMap
from nrcmodel.model.program import Rows


def upper_limits(atom: cp.Expression, block: LinearMap, offset: Array) -> Array | None:
    """The upper limit on each entry of the atom, if block · atom + offset ≤ 0 says just that."""
    picks = block.real().sparse()
    if (np.diff(picks.indptr) != 1).any() or (picks.data < 0).any():
        return None
    limits = np.full(atom.size, np.inf)
    np.minimum.at(limits, picks.indices, -offset.real / picks.data)
    return limits


def implied_rows(
    canon: AffineCanonicaliser, constraint: cp.Constraint, sign: float | None
) -> list[Rows]:
    """``sign`` is that for which an inequality reads sign · expr ≤ 0, and None for a cone."""
    if kind(constraint) == "soc" and constraint.args[0].is_constant():
        radii, inner = flat(value_of(constraint.args[0])), constraint.args[1]
        if inner.ndim == 2 and constraint.axis == 1:
            radii = radii[:, None]
        return _within(canon, inner, np.broadcast_to(radii, inner.shape or (1,)).ravel("F"))
    if sign is None:
        return []
    combination = canon.expand(constraint.expr, allow_infinite=True)
    if len(combination.blocks) != 1 or not combination.nonlinear():
        return []
    ((atom, block),) = combination.nonlinear()
    name = kind(atom)
    flipped = (name == "minimum") != (sign < 0)
    limits = upper_limits(atom, -block if flipped else block, sign * combination.offset)
    if limits is None:
        return []
    if name in ("maximum", "minimum"):
        ends = (-np.inf, limits) if name == "maximum" else (-limits, np.inf)
        args = [
            a for a in atom.args if a.is_affine() and not a.is_constant() and a.shape == atom.shape
        ]
        return [Rows.between(canon.real(arg), *ends) for arg in args]
    if name in ("normnuc", "sigma_max", "abs"):
        return _within(canon, atom.args[0], np.resize(limits, atom.args[0].size))
    if name in ("norm1", "norm_inf") or (name == "pnorm" and exponent(atom) >= 1):
        return _within(canon, atom.args[0], limits[reduced_into(atom)])
    return []


def _within(canon: AffineCanonicaliser, node: cp.Expression, limits: Array) -> list[Rows]:
    limits = np.tile(limits, 2 if node.is_complex() else 1)
    return [Rows.between(canon.real(node), -limits, limits)] if node.is_affine() else []
