"""Data with NaN in entries that the model never uses, as in ``(X - Y)[seen]``."""

from __future__ import annotations

from collections.abc import Callable

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from nrcmodel.canon.atoms import PenaltyAtom, is_linear_atom, kind
from nrcmodel.canon.compat import AxisAtom, Elementwise
from nrcmodel.canon.constants import flat
from nrcmodel.canon.linear_atoms import reduced_into
from nrcmodel.canon.trees import Node, replaced
from nrcmodel.linalg.arrays import Array, as_array

_FILL = 1.0  # lies in the domain of every atom that acts entry by entry


def filled(root: Node, is_missing: Callable[[Array], Array] = np.isnan) -> Node:
    """The tree with a number in place of each missing entry of its constants."""

    def replacement(node: Node) -> Node | None:
        if isinstance(node, PenaltyAtom):
            return node
        if not isinstance(node, cp.Constant) or sp.issparse(node.value):
            return None
        missing = is_missing(node.value)
        return cp.Constant(np.where(missing, _FILL, node.value)) if missing.any() else None

    return replaced(root, replacement)


def uses_missing(node: Node) -> bool:
    """Whether any NaN in the data reaches the value of this expression or constraint."""
    roots = node.args if isinstance(node, cp.Constraint) else [node]
    return any(_reached(root).any() for root in roots)


def _reached(node: Node) -> Array:
    """A mask of the entries that depend on a NaN."""
    if isinstance(node, cp.Constant):
        value = node.value
        return (
            np.full(node.shape, np.isnan(value.data).any())
            if sp.issparse(value)
            else np.isnan(value)
        )
    if not isinstance(node, cp.Expression) or not all(
        isinstance(a, cp.Expression) for a in node.args
    ):
        return np.array(isinstance(node, cp.Constraint) and uses_missing(node))
    masks = [_reached(arg) for arg in node.args]
    if not any(mask.any() for mask in masks):
        return np.zeros(node.shape, dtype=bool)
    if kind(node) in ("mulexpression", "multiply"):
        first, second = (_support(arg) for arg in node.args)
        counts = node.numeric([1.0 * masks[0], second]) + node.numeric([first, 1.0 * masks[1]])
    elif isinstance(node, Elementwise) or kind(node) in ("divexpression", "imag"):
        counts = sum(masks)
    elif is_linear_atom(node) and kind(node) not in ("kron", "conv", "convolve") and kind(node):
        counts = node.numeric([1.0 * mask for mask in masks])
    elif isinstance(node, AxisAtom) and node.size < node.args[0].size and len(masks) == 1:
        counts = np.bincount(reduced_into(node), flat(masks[0]), node.size)
    else:
        counts = 1
    return flat(counts, node.shape).reshape(node.shape, order="F") != 0


def _support(factor: cp.Expression) -> Array:
    """1 where the factor may be other than zero, now or with other values of the Parameters."""
    if factor.variables() or factor.parameters():
        return np.ones(factor.shape)
    return 1.0 * (as_array(factor.value) != 0)
