"""Data with NaN in entries that the model never uses, as in ``(X - Y)[seen]``."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from nrcmodel.canon.atoms import Kernel, PenaltyAtom, PenaltySpec, is_linear_atom, kind
from nrcmodel.canon.compat import AxisAtom, Elementwise, with_arguments
from nrcmodel.canon.constants import flat, value_of
from nrcmodel.canon.linear_atoms import reduced_into
from nrcmodel.canon.trees import Node, all_replaced, domain_of_atom, nodes_of, replaced
from nrcmodel.linalg.arrays import Array, as_array

_FILL = 1.0  # lies in the domain of every elementwise atom, and changes nothing as a factor


def filled(root: Node) -> Node:
    """The tree with a number in place of each NaN."""
    return _all_filled([root])[0]


def _all_filled(roots: Sequence[Node]) -> list[Node]:
    """The same for several trees. An entry that depends on a NaN also loses its domain.

    Otherwise log(x − Y)[seen] would keep the unseen entries of x above the filled-in number.
    """
    if not any(map(_holds_nan, nodes_of(*roots))):
        return list(roots)
    restricted = {arg for node in nodes_of(*roots) for arg in _restricted_arguments(node)}

    def filling(node: Node) -> Node | None:
        if isinstance(node, PenaltyAtom):  # it was filled when made, and is known by identity
            return node
        if _holds_nan(node):
            return cp.Constant(np.where(np.isnan(node.value), _FILL, node.value))
        if node in restricted and (missing := missing_entries(node)).any():
            whole = with_arguments(node, all_replaced(node.args, filling))
            return cp.multiply(1.0 * ~missing, whole) + _FILL * missing
        return None

    return all_replaced(roots, filling)


def _holds_nan(node: Node) -> bool:
    is_dense = isinstance(node, cp.Constant) and not sp.issparse(node.value)
    return is_dense and bool(np.isnan(node.value).any())


def _restricted_arguments(node: Node) -> list[cp.Expression]:
    """Those that may leave the domain of a CVXPY atom. An extrapolated loss has ``marked`` ones."""
    if not (kind(node) and domain_of_atom(node)):
        return []
    return [arg for arg in node.args if not (arg.is_constant() or arg.is_nonneg())]


def filled_penalty(args: Sequence[cp.Expression], spec: PenaltySpec) -> PenaltyAtom:
    """The penalty, with its NaN filled if neither kernel uses them."""
    written = [*args, *spec.psi1.points, *spec.psi1.pieces(), *spec.psi2.pieces()]
    written += spec.nonnegative
    new = dict(zip(written, _all_filled(written), strict=True))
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


def infinities_as_missing(root: cp.Expression) -> cp.Expression:
    """The tree with NaN wherever the value of a constant part is infinite."""

    def with_nan(node: Node) -> Node | None:
        if not (isinstance(node, cp.Expression) and node.is_constant()):
            return None
        value = value_of(node, allow_infinite=True)
        if not np.isinf(value.data if sp.issparse(value) else value).any():
            return node
        return cp.Constant(np.nan_to_num(as_array(value), posinf=np.nan, neginf=np.nan))

    return replaced(root, with_nan)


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
