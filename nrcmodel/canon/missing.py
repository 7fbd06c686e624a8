"""Data with NaN in entries that the model never uses, as in ``(X - Y)[seen]``."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from nrcmodel.canon.atoms import Kernel, PenaltyAtom, PenaltySpec, is_linear_atom, kind
from nrcmodel.canon.compat import AxisAtom, Elementwise
from nrcmodel.canon.constants import flat
from nrcmodel.canon.linear_atoms import reduced_into
from nrcmodel.canon.trees import Node, all_replaced, replaced
from nrcmodel.linalg.arrays import Array, as_array

_FILL = 1.0  # lies in the domain of every elementwise atom, and changes nothing as a factor


def filled(root: Node, is_missing: Callable[[Array], Array] = np.isnan) -> Node:
    """The tree with a number in place of each missing entry of its constants."""
    return replaced(root, partial(_filling, is_missing=is_missing))


def _filling(node: Node, is_missing: Callable[[Array], Array] = np.isnan) -> Node | None:
    if isinstance(node, PenaltyAtom):  # it was filled when it was made, and is known by identity
        return node
    if not isinstance(node, cp.Constant) or sp.issparse(node.value):
        return None
    missing = is_missing(node.value)
    return cp.Constant(np.where(missing, _FILL, node.value)) if missing.any() else None


def filled_penalty(args: Sequence[cp.Expression], spec: PenaltySpec) -> PenaltyAtom:
    """The penalty, with its NaN filled if neither kernel uses them."""
    written = [*args, *spec.psi1.points, *spec.psi1.pieces(), *spec.psi2.pieces()]
    written += spec.nonnegative
    new = dict(zip(written, all_replaced(written, _filling), strict=True))
    if all(new[node] is node for node in written):
        return PenaltyAtom(*args, spec)
    at_args = all_replaced(spec.psi2.pieces(), dict(zip(spec.psi2.points, args, strict=True)).get)
    if any(map(uses_missing, (*spec.psi1.pieces(), *at_args))):
        return PenaltyAtom(*args, spec)

    def kernel(old: Kernel) -> Kernel:
        points = tuple(new.get(point, point) for point in old.points)
        return Kernel(points, new[old.expression], tuple(map(new.get, old.constraints)), old.own)

    nonnegative = tuple(map(new.get, spec.nonnegative))
    spec = replace(spec, psi1=kernel(spec.psi1), psi2=kernel(spec.psi2), nonnegative=nonnegative)
    return PenaltyAtom(*map(new.get, args), spec)


def marked(node: cp.Expression, is_missing: Array) -> cp.Expression:
    """The node, with NaN in these entries. Once it is filled, it equals the node again."""
    return cp.multiply(np.where(is_missing, np.nan, _FILL), node) if is_missing.any() else node


def uses_missing(node: Node) -> bool:
    """Whether any NaN in the data reaches the value of this expression or constraint."""
    roots = node.args if isinstance(node, cp.Constraint) else [node]
    return any(missing_entries(root).any() for root in roots)


def missing_entries(node: cp.Expression) -> Array:
    """A mask of the entries that depend on a NaN."""
    if isinstance(node, cp.Constant):
        value = node.value
        return (
            np.full(node.shape, np.isnan(value.data).any())
            if sp.issparse(value)
            else np.isnan(value)
        )
    if kind(node) == "indicator":
        return np.array(any(map(uses_missing, node.args)))
    if not all(isinstance(arg, cp.Expression) for arg in node.args):
        return np.array(False)  # it holds a whole problem, in which nothing is filled
    masks = [missing_entries(arg) for arg in node.args]
    if not any(mask.any() for mask in masks):
        return np.zeros(node.shape, dtype=bool)
    if kind(node) in ("mulexpression", "multiply"):
        first, second = (_support(arg) for arg in node.args)
        counts = node.numeric([1.0 * masks[0], second]) + node.numeric([first, 1.0 * masks[1]])
    elif isinstance(node, Elementwise) or kind(node) in ("divexpression", "imag"):
        counts = sum(masks)
    elif is_linear_atom(node) and kind(node) not in ("kron", "conv", "convolve") and kind(node):
        counts = node.numeric([1.0 * mask for mask in masks])
    elif _is_reduction(node):
        counts = np.bincount(reduced_into(node), flat(masks[0]), node.size)
    else:
        counts = 1
    return flat(counts, node.shape).reshape(node.shape, order="F") != 0


def _is_reduction(node: cp.Expression) -> bool:
    """Whether each entry of the argument enters one result, even if the axis has only one."""
    if not isinstance(node, AxisAtom) or len(node.args) != 1:
        return False
    return node.size < node.args[0].size or not kind(node).startswith("cum")


def _support(factor: cp.Expression) -> Array:
    """1 where the factor may be other than zero, now or with other values of the Parameters."""
    if factor.variables() or factor.parameters():
        return np.ones(factor.shape)
    return 1.0 * (as_array(factor.value) != 0)
