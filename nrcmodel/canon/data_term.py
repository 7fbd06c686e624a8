"""The part of a cost that holds the data, and copies of the cost with other data."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TypeAlias

import cvxpy as cp
import numpy as np

from nrcmodel.canon.affine import AffineCanonicaliser
from nrcmodel.canon.atoms import (
    DeclaredAtom,
    PenaltyAtom,
    describe,
    distinct,
    is_linear_atom,
    kind,
)
from nrcmodel.canon.compat import with_arguments
from nrcmodel.canon.extrapolated import Extrapolated
from nrcmodel.canon.layout import Layout
from nrcmodel.canon.terms import is_square
from nrcmodel.canon.trees import replaced, variables_of
from nrcmodel.errors import ModelError
from nrcmodel.linalg.arrays import Array

Expression: TypeAlias = cp.Expression
Change = Callable[[Expression], Expression]

_LIKELIHOODS = ("log", "log1p", "logistic", "exp", "entr", "kl_div", "rel_entr")
_NAMED = 4  # terms in a message
_PARALLEL = 1e-9  # two rows whose images differ by less, relative, are multiples of each other


class DataTerm:
    """The atoms that hold data, each with its affine argument. An entry of that is a row.

    A likelihood has linear parts too, such as y·t in logistic(t) − y·t, which share its rows.
    """

    def __init__(
        self, cost: Expression, constraints: Sequence[cp.Constraint], parameter: cp.Parameter
    ) -> None:
        self._cost, self._parameter = cost, parameter
        self._canon = AffineCanonicaliser(Layout(*variables_of(cost, *constraints)))
        tied = {v.id for c in constraints if kind(c) == "equality" for v in c.variables()}
        # The parameter may weigh the data term instead of the regulariser.
        for self._skips_weighted in (True, False):
            atoms = [n for n in distinct(self._summands(cost)) if not n.is_affine()]
            found = {a: t for a in atoms if (t := _argument(a)) is not None}
            holding = [a for a, t in found.items() if is_likelihood(a) or _residuals(t)]
            holding = holding or [
                a for a, t in found.items() if is_square(a) and t.variables()[0].id in tied
            ]
            if holding:
                break
        smooth = [
            atom
            for atom in holding
            if is_likelihood(atom) or is_square(atom) or kind(atom) == "huber"
        ]
        self.arguments = {atom: found[atom] for atom in smooth or holding}
        if not self.arguments:
            raise ModelError(
                "tune finds no data term that is a sum over rows, such as sum_squares(A @ x - y) "
                "or a Poisson or logistic loss. The cost has only "
                f"{', '.join(map(describe, atoms[:_NAMED])) or 'affine terms'}. Give it a function "
                "that scores a solution as its method."
            )
        self.is_declared = any(isinstance(atom, DeclaredAtom) for atom in atoms)

    def _is_opaque(self, node: Expression) -> bool:
        """Whether the walk over the cost's sums and products ends at this node."""
        if node.is_constant() or not is_linear_atom(node):
            return True
        factors = (arg for arg in node.args if arg.is_constant() and kind(node) != "addexpression")
        return self._skips_weighted and any(
            self._parameter is p for f in factors for p in f.parameters()
        )

    def _summands(self, node: Expression) -> Iterator[Expression]:
        if not self._is_opaque(node):
            for arg in node.args:
                yield from self._summands(arg)
        elif not (node.is_constant() or is_linear_atom(node)):
            yield node

    def rebuilt(self, changes: Mapping[Expression, Expression], alone: bool = False) -> Expression:
        """The cost with these parts swapped. ``alone`` drops the rest, and the parameter."""

        def visit(node: Expression) -> Expression:
            if node in changes:
                return changes[node]
            if not self._is_opaque(node):
                return with_arguments(node, [visit(arg) for arg in node.args])
            if alone and not node.is_constant():
                return cp.Constant(np.zeros(node.shape))
            return replaced(
                node, lambda n: cp.Constant(1.0) if alone and n is self._parameter else None
            )

        return visit(self._cost)

    def live_rows(self, node: Expression) -> Array:
        """A mask of the entries of an affine node that depend on the variables."""
        return self._images(node).any(axis=0).reshape(node.shape, order="F")

    def _images(self, node: Expression) -> Array:
        matrix = self._canon.complex(node).matrix
        probes = np.random.default_rng(0).standard_normal((2, matrix.shape[1]))
        return np.array([matrix @ probe for probe in probes])

    def linear_parts(self) -> dict[Expression, Expression]:
        """Each affine part of the cost that shares the rows of a likelihood, and that atom."""
        images = {a: self._images(t) for a, t in self.arguments.items() if is_likelihood(a)}
        found: dict[Expression, Expression] = {}

        def visit(node: Expression) -> None:
            if node.is_constant() or (self._is_opaque(node) and not isinstance(node, cp.Variable)):
                return
            alike = [
                a for a in images if node.is_affine() and self.arguments[a].shape == node.shape
            ]
            if alike:
                own = self._images(node)
                for atom in alike:
                    first, second = own * images[atom][::-1]
                    if (
                        np.allclose(first, second, _PARALLEL, 0)
                        and not own[images[atom] == 0].any()
                    ):
                        found[node] = atom
                        return
            if isinstance(node, cp.Variable):
                raise ModelError(
                    f"Cross-validation cannot tell which rows the term that is linear in "
                    f"{node.name()} belongs to. Write it with the argument t of the loss, as in "
                    "sum(logistic(t) - multiply(y, t)) or sum(t - multiply(counts, log(t)))."
                )
            for arg in node.args:
                visit(arg)

        if images:
            visit(self._cost)
        return found

    def with_argument(self, atom: Expression, new: Expression) -> Expression:
        return replaced(atom, lambda node: new if node is self.arguments[atom] else None)

    def residuals(self) -> list[Expression]:
        """The nodes in which the data are subtracted, before any weights or mask are applied."""
        return distinct(r for t in self.arguments.values() for r in _residuals(t) or [t])


def is_likelihood(atom: Expression) -> bool:
    return kind(atom.original if isinstance(atom, Extrapolated) else atom) in _LIKELIHOODS


def has_complex_data(residual: Expression) -> bool:
    data = [arg for arg in residual.args if arg.is_constant()]
    return any(
        part.is_complex() for part in (data if kind(residual) == "addexpression" else [residual])
    )


def _argument(atom: Expression) -> Expression | None:
    """The one affine expression that the atom is a function of."""
    node = atom
    while not node.is_affine():
        inner = distinct(arg for arg in node.args if not arg.is_constant())
        if isinstance(node, PenaltyAtom) or (
            len(inner) != 1 and not isinstance(node, DeclaredAtom)
        ):
            return None
        node = inner[0]
    return node


def _residuals(node: Expression) -> list[Expression]:
    """The outermost sums, in an affine expression, that have data among their terms."""
    if node.is_constant():
        return []
    if kind(node) == "addexpression" and any(
        a.is_constant() and not a.is_zero() for a in node.args
    ):
        return [node]
    return [found for arg in node.args for found in _residuals(arg)]
