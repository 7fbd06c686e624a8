"""A regulariser as a sum of *terms*, each of which sums *pieces* that are zero where it is sparse.

A piece is one entry of a norm atom: a modulus, or the norm of a group. The pieces of a nuclear norm
are its singular values.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import TypeAlias

import cvxpy as cp
import numpy as np

from nrcmodel.canon.atoms import OperatorAtom, describe, distinct, is_linear_atom, kind
from nrcmodel.canon.trees import Node, nodes_of, replaced
from nrcmodel.errors import ModelError

Expression: TypeAlias = cp.Expression

_NORMS = ("abs", "pnorm", "norm_inf", "max", "maximum", "normnuc")
_REARRANGING = ("index", "special_index", "reshape", "transpose", "promote", "negexpression")
_LOOP = 3  # this many norms of products with different matrices were written by one loop


def without_zero_terms(g: Expression) -> Expression:
    """g with a constant in place of each term that has a weight of zero."""

    def constant(node: Node) -> Node | None:
        is_zero = isinstance(node, cp.Expression) and node.is_zero() and not node.is_constant()
        return cp.Constant(np.zeros(node.shape)) if is_zero else None

    return replaced(g, constant)


def as_moduli(node: Expression) -> tuple[Expression, list[Expression]]:
    """An affine sum as the ℓ1 norm of its summands; and those, which must be nonnegative."""
    name = kind(node)
    if node.is_constant():
        return node, []
    if name == "addexpression" and node.size == 1:
        parts = list(map(as_moduli, node.args))
        return sum(part for part, _ in parts), [t for _, summands in parts for t in summands]
    if name in ("multiply", "divexpression") and node.size == 1:
        factor, inner = node.args if node.args[0].is_constant() else node.args[::-1]
        if factor.is_nonneg():
            moduli, summands = as_moduli(inner)
            return (moduli * factor if name == "multiply" else moduli / factor), summands
    if name in ("sum", "reshape", "index", "transpose") and node.args[0].size == 1:
        moduli, summands = as_moduli(node.args[0])
        return cp.reshape(moduli, node.shape, order="F"), summands
    if name == "sum":
        return cp.sum(cp.abs(node.args[0]), node.axis, node.keepdims), [node.args[0]]
    if name == "mulexpression" and node.args[0].ndim == node.args[1].ndim == 1:
        products = cp.multiply(*node.args)
        return cp.sum(cp.abs(products)), [products]
    if name == "mulexpression" and node.size == 1:  # a row times a column
        moduli, summands = as_moduli(cp.matmul(*(cp.vec(arg, order="F") for arg in node.args)))
        return cp.reshape(moduli, node.shape, order="F"), summands
    return cp.abs(node), [node]


def with_moduli(g: Expression) -> Expression:
    """g with an ℓ1 norm in place of each nonnegative affine term that alone holds its variables.

    As a linear function, such a term would be cancelled by its own envelope, or make that −∞.
    """
    atoms = (node for node in nodes_of(g) if node.args and not is_linear_atom(node))
    elsewhere = {variable.id for atom in atoms for variable in atom.variables()}

    def rewritten(node: Expression) -> Expression:
        is_alone = node.is_affine() and elsewhere.isdisjoint(v.id for v in node.variables())
        return as_moduli(node)[0] if is_alone and node.size == 1 and node.is_nonneg() else node

    found = _with_parts(g, rewritten)
    return found if _is_convex(found) else g


def spelled_out(g: Expression, is_nonneg: Callable[[Expression], bool]) -> Expression:
    """g with every ℓ1 norm as a sum of moduli, as is each sum of entries that are nonnegative."""
    found = _spelled_out(g, is_nonneg)
    # A sum that is subtracted would turn concave as a sum of moduli.
    return found if _is_convex(found) else _spelled_out(g, lambda summand: False)


def _spelled_out(g: Expression, is_nonneg: Callable[[Expression], bool]) -> Expression:
    def rewritten(node: Expression) -> Expression:
        if node.is_affine():
            moduli, summands = as_moduli(node)
            return moduli if not node.is_complex() and all(map(is_nonneg, summands)) else node
        name, inner = kind(node), node.args[0]
        # CVXPY writes the 1-norm of a column as the largest of one sum.
        is_trivial = name in ("abs", "max") and node.size == inner.size
        if not (name == "norm1" or is_trivial) or (is_trivial and inner.is_affine()):
            return node
        if inner.is_affine():
            entries = cp.abs(inner)
        elif inner.is_nonneg() and inner.is_convex():
            entries = _with_parts(inner, rewritten)
        else:
            return node
        if is_trivial:
            return cp.reshape(entries, node.shape, order="F")
        return cp.sum(entries, node.axis, node.keepdims)

    return _with_parts(g, rewritten)


def _with_parts(g: Expression, rewritten: Callable[[Expression], Expression]) -> Expression:
    """g with each of its outermost nonlinear atoms and affine parts rewritten, but for zeros."""

    def replacement(node: Node) -> Node | None:
        if node.is_constant() or node.is_zero():
            return node
        return None if is_linear_atom(node) and not node.is_affine() else rewritten(node)

    return replaced(g, replacement)


def _is_convex(g: Expression) -> bool:
    """By the DCP rules, if a weight whose sign is left to its Parameters is taken as positive."""

    def positive(node: Node) -> Node | None:
        if not node.is_constant():
            return None if is_linear_atom(node) else node
        is_open = node.parameters() and not (node.is_nonneg() or node.is_nonpos())
        return cp.Constant(np.ones(node.shape)) if is_open else node

    return g.is_convex() or replaced(g, positive).is_convex()


def terms_of(g: Expression) -> list[list[Expression]]:
    """The norm atoms of each term of a g that is spelled out.

    Atoms belong to one term if they differ only in which entries they take, of whichever variables,
    as those of a loop do. A lone piece is no term: it has no others to be weighed against.
    """
    terms, lone = [], []
    for group in _alike(distinct(_norm_atoms(g))):
        is_nuclear = kind(group[0]) == "normnuc"
        if not is_nuclear and all(atom.size == 1 for atom in group):
            lone += group
        elif len(group) < _LOOP and len(set(map(_products, group))) > 1:
            terms += [[atom] for atom in group if atom.size > 1 or is_nuclear]
        else:
            terms.append(group)
    return [*terms, lone] if len(lone) > 1 else terms


def _alike(atoms: Sequence[Expression]) -> list[list[Expression]]:
    """The atoms, by their kind and the skeleton of their arguments."""
    alike: dict[Hashable, list[Expression]] = {}
    for atom in atoms:
        alike.setdefault(_skeleton(atom), []).append(atom)
    for key, group in list(alike.items()):
        # CVXPY writes the norm of a group of one as a modulus.
        if kind(group[0]) == "abs" and len(group) < _LOOP and all(a.size == 1 for a in group):
            of_groups = ("pnorm", _skeleton(group[0].args[0]))
            if of_groups in alike:
                alike[of_groups] += alike.pop(key)
    return list(alike.values())


def require_pieces(convex: Expression) -> None:
    """Refuse a regulariser that has nothing to weight, whatever the constraints will be."""
    if not terms_of(spelled_out(convex, is_nonneg=lambda summand: True)):
        raise nothing_to_weight(convex)


def nothing_to_weight(convex: Expression) -> ModelError:
    hint = ""
    if any(kind(node) == "trace" for node in nodes_of(convex)):
        hint = " For the trace of a positive semidefinite S, write cp.normNuc(S), which equals it."
    return ModelError(
        f"adaptive=True finds nothing to weight in {describe(convex)}. It needs a sum of several "
        "moduli or norms, such as cp.norm1(x), cp.tv(x), cp.sum(cp.norm(X, 2, axis=1)), "
        "cp.normNuc(X), or cp.sum(x) with x >= 0. Write one of those, or leave adaptive out." + hint
    )


def refuse_epigraph(summands: Sequence[Expression], constraints: Sequence[cp.Constraint]) -> None:
    """Refuse summands that stand in for a norm, as t does with abs(x) <= t."""
    variables = {variable.id for summand in summands for variable in summand.variables()}
    for norm, bound in (c.args for c in constraints if kind(c) == "inequality"):
        if list(_norm_atoms(norm)) and any(v.id in variables for v in bound.variables()):
            raise ModelError(
                f"The regulariser sums {describe(bound)}, which only bounds {describe(norm)}. "
                "Write the norm itself, as in enhance(cp.norm1(x)), and drop that constraint."
            ) from None


def _norm_atoms(node: Expression) -> Iterator[Expression]:
    if node.is_constant() or isinstance(node, cp.Variable):
        return
    if is_linear_atom(node):
        for arg in node.args:
            yield from _norm_atoms(arg)
    elif kind(node) in _NORMS and node.is_nonneg() and node.is_convex():
        yield node


def _skeleton(node: Expression) -> Hashable:
    """The tree without its leaves, and without the atoms that only pick or move entries."""
    args: Sequence[Expression] = [arg for arg in node.args if not arg.is_constant()]
    if kind(node) in _REARRANGING or (kind(node) == "addexpression" and len(args) == 1):
        return _skeleton(args[0])
    return (kind(node), *map(_skeleton, args)) if args else None


def _products(atom: Expression) -> frozenset[int]:
    """Which products with a matrix or an operator the atom takes its entries from."""
    nodes = (node for node in nodes_of(atom) if not node.is_constant())
    return frozenset(
        id(node)
        for node in nodes
        if kind(node) == "mulexpression" or isinstance(node, OperatorAtom)
    )
