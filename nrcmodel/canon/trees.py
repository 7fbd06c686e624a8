"""Walks over expression trees, and copies of them with some nodes replaced."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np

from nrcmodel.canon.atoms import distinct, kind
from nrcmodel.canon.compat import Atom, is_half_line, own_domain, with_arguments
from nrcmodel.errors import ModelError
from nrcmodel.linalg.arrays import as_array

Node: TypeAlias = Any  # an expression or a constraint


# How atoms decline to be evaluated: on the edge of their domain, or when an inner solve fails.
UNEVALUABLE = (AssertionError, ValueError, cp.SolverError)


def nodes_of(*roots: Node, through: Callable[[Node], bool] | None = None) -> Iterator[Node]:
    """Each node once, however often it is used. ``through`` picks the nodes to descend into."""
    seen, stack = set(), list(reversed(roots))
    while stack:
        node = stack.pop()
        if isinstance(node, cp.Expression | cp.Constraint) and node not in seen:
            seen.add(node)
            yield node
            if through is None or through(node):
                stack += reversed(node.args)


def replaced(node: Node, replacement: Callable[[Node], Node | None]) -> Node:
    """The tree with each node for which there is a replacement swapped. The rest is shared."""
    return _replaced(node, replacement, {})


def all_replaced(roots: Iterable[Node], replacement: Callable[[Node], Node | None]) -> list[Node]:
    """The same for several trees, which go on sharing the nodes that they shared."""
    done: dict[Node, Node] = {}
    return [_replaced(root, replacement, done) for root in roots]


def _replaced(
    node: Node, replacement: Callable[[Node], Node | None], done: dict[Node, Node]
) -> Node:
    if not isinstance(node, cp.Expression | cp.Constraint):
        return node
    if node not in done:
        new = replacement(node)
        if new is None:
            args = [_replaced(arg, replacement, done) for arg in node.args]
            changed = any(a is not b for a, b in zip(args, node.args, strict=True))
            new = with_arguments(node, args) if changed else node
        done[node] = new
    return done[node]


def variables_of(*roots: Node) -> tuple[list[cp.Variable], list[cp.Variable]]:
    """The variables, and further objects with their ids, which CVXPY takes for the same ones."""
    first: dict[int, cp.Variable] = {}
    for variable in (variable for root in roots for variable in root.variables()):
        first.setdefault(variable.id, variable)
    found = (node for node in nodes_of(*roots) if isinstance(node, cp.Variable))
    copies = [node for node in found if first.get(node.id, node) is not node]
    for copy in copies:
        if copy.shape != first[copy.id].shape:
            raise ModelError(
                f"The variables {copy.name()} and {first[copy.id].name()} have one CVXPY id, as "
                "can happen when they come from different processes. Pickle a model as a whole."
            )
    return list(first.values()), copies


def parameters_of(*roots: Node) -> list[cp.Parameter]:
    """With those that CVXPY does not list, such as the exponent of a power cone."""
    exponents = [node.alpha for node in nodes_of(*roots) if kind(node).startswith("powcone")]
    return distinct(parameter for root in (*roots, *exponents) for parameter in root.parameters())


def domain_of(node: Node) -> list[cp.Constraint]:
    """Where the node's atoms are defined. Outside it they may still evaluate to a number."""
    known = {variable.id for variable in node.variables()}
    domain = [constraint for atom in nodes_of(node) for constraint in domain_of_atom(atom)]
    return [c for c in domain if known.issuperset(v.id for v in c.variables())]


def domain_of_atom(node: Node) -> list[cp.Constraint]:
    """The same for the node alone, without the atoms in its arguments."""
    if kind(node) == "power":
        return [node.args[0] >= 0] if is_half_line(node) else []
    return own_domain(node) if isinstance(node, Atom) and not node.is_constant() else []


def evaluated(node: cp.Expression) -> Any:
    """``node.value``, with each atom's value in its own shape.

    CVXPY evaluates upper_tri as a vector where it is a column, and then broadcasts it wrongly.
    """
    if not (isinstance(node, Atom) and hasattr(node, "numeric")) or 0 in node.shape:
        return node.value
    value = node.numeric([evaluated(arg) for arg in node.args])
    misshapen = np.shape(value) != node.shape and np.size(value) == node.size
    return np.reshape(as_array(value), node.shape, order="F") if misshapen else value
