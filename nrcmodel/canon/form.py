"""Whether a model has the form convex + Σ weight · penalty. No Parameter needs a value."""

from __future__ import annotations

from typing import Any

import cvxpy as cp

from nrcmodel.canon.atoms import DeclaredAtom, PenaltyAtom, describe, distinct, is_linear_atom, kind
from nrcmodel.canon.trees import nodes_of
from nrcmodel.errors import ModelError


def penalties_in(node: Any) -> list[PenaltyAtom]:
    if isinstance(node, PenaltyAtom):
        return [node]
    return [atom for arg in getattr(node, "args", ()) for atom in penalties_in(arg)]


def refuse_penalties(node: Any, place: str) -> None:
    for atom in penalties_in(node):
        raise ModelError(
            f"The penalty {atom.name()} is inside {place}. "
            "A penalty can only be added to the cost, times a nonnegative weight: write "
            "cp.Minimize(loss + lam * penalty), and choose lam in place of a bound on the penalty."
        )


def empty_variations(*roots: Any) -> list[str]:
    """A sentence for each ``cp.tv`` of one row or column, inside a penalty or outside."""
    specs = [atom.spec for root in roots for atom in penalties_in(root)]
    nodes = nodes_of(*roots, *(spec.psi1.expression for spec in specs))
    stacks = [node.args[0] for node in nodes if kind(node) == "pnorm" and not node.size]
    inside = nodes_of(*(stack for stack in stacks if kind(stack) == "vstack"))
    lines = distinct(node.args[0] for node in inside if kind(node) == "index" and not node.size)
    return [
        f"cp.tv of {describe(line)}, which has shape {line.shape}, is an empty sum and always "
        "zero: CVXPY takes any matrix for an image, and keeps only the pixels with a neighbour "
        f"along both axes. Write cp.tv(cp.vec({describe(line)}, order='F')), or use nrc.tv."
        for line in lines
        if line.ndim == 2 and min(line.shape) == 1 < line.size
    ]


def check_cost(node: cp.Expression, sign: int, allow_penalties: bool = True) -> None:
    """Raise unless sign · node has the form. Sign 0 leaves signs to the Parameters' values."""
    if node.is_constant() or isinstance(node, cp.Variable):
        return
    if isinstance(node, PenaltyAtom) and allow_penalties:
        if sign < 0:
            raise ModelError(f"The penalty {node.name()} has a negative weight or is maximised.")
    elif is_linear_atom(node):
        for index, arg in enumerate(node.args):
            if not arg.is_constant() and not _is_affine(arg):
                direction = int(node.is_incr(index)) - int(node.is_decr(index))
                check_cost(arg, sign * direction, allow_penalties)
    elif isinstance(node, DeclaredAtom) and sign >= 0:
        check_cost(node.args[0], 1, allow_penalties=False)
    elif kind(node) == "indicator" and sign >= 0:
        for constraint in node.args:
            check_constraint(constraint)
    else:
        refuse_penalties(node, describe(node) if allow_penalties else "a convex term")
        # Canonicalisation factors a quadratic form's matrix; CVXPY's own test can fail to converge.
        if not (kind(node) == "quadform" and node.args[0].is_affine()):
            _check_curvature(node, sign)


def _is_affine(node: cp.Expression) -> bool:
    if node.is_constant() or isinstance(node, cp.Variable):
        return True
    return is_linear_atom(node) and all(map(_is_affine, node.args))


def _check_curvature(node: cp.Expression, sign: int) -> None:
    if not node.is_dcp():
        while culprit := [arg for arg in node.args if not arg.is_dcp()]:
            node = culprit[0]
        is_product = kind(node) in ("mulexpression", "multiply")
        hint = " For a square, use cp.sum_squares or cp.square." * is_product
        raise ModelError(f"The term {describe(node)} is not convex by CVXPY's DCP rules.{hint}")
    if sign > 0 and not node.is_convex():
        raise ModelError(f"The term {describe(node)} is concave, where a convex one is needed.")
    if sign < 0 and not node.is_concave():
        raise ModelError(
            f"The convex term {describe(node)} has a negative weight, is maximised or is bounded "
            "from below, and none of these is convex."
        )


def check_constraint(constraint: Any) -> None:
    if not isinstance(constraint, cp.Constraint):
        raise ModelError(f"A constraint must be a CVXPY constraint, not {constraint!r}.")
    name, label = kind(constraint), f"the constraint {describe(constraint)}"
    refuse_penalties(constraint, label)
    if name in ("inequality", "nonpos"):
        try:
            check_cost(constraint.expr, 1)
        except ModelError as error:
            raise ModelError(f"In {label}: {error}") from None
    elif name == "finiteset" or not constraint.is_dcp():
        raise ModelError(f"The constraint {describe(constraint)} is not convex.")
