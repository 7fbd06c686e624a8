"""The part of a cost that holds the data, and copies of the cost with other data."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

import cvxpy as cp
import numpy as np

from nrcmodel.canon.affine import AffineCanonicaliser, leaf_key
from nrcmodel.canon.atoms import (
    DeclaredAtom,
    PenaltyAtom,
    describe,
    distinct,
    is_linear_atom,
    kind,
)
from nrcmodel.canon.compat import with_arguments
from nrcmodel.canon.extrapolated import original_of
from nrcmodel.canon.layout import Layout
from nrcmodel.canon.terms import exponent, is_square
from nrcmodel.canon.trees import evaluated, replaced
from nrcmodel.errors import ModelError
from nrcmodel.linalg.arrays import Array, as_array
from nrcmodel.model.program import Affine

Expression: TypeAlias = cp.Expression
# Squares and their root; losses that grow linearly in a residual; and those on a fixed scale.
Family = Literal["squares", "norm", "robust", "hinge", "likelihood", "other"]

_LIKELIHOODS = ("log", "log1p", "logistic", "exp", "entr", "kl_div", "rel_entr", "log_sum_exp")
_NAMED = 4  # terms in a message
_PARALLEL = 1e-9  # two rows whose images differ by less, relative, are multiples of each other


@dataclass(eq=False)
class Block:
    """The parts of a cost that share one array of rows, such as logistic(t) and y·t."""

    atoms: list[Expression]
    arguments: list[Expression]  # the affine nodes inside those atoms, all of one shape
    linear: list[Expression] = field(default_factory=list)  # affine nodes outside them

    @property
    def shape(self) -> tuple[int, ...]:
        return self.arguments[0].shape

    @property
    def nodes(self) -> list[Expression]:
        return distinct([*self.arguments, *self.linear])

    @property
    def class_axis(self) -> int | None:
        """That of a softmax, along which the entries make one row."""
        is_softmax = kind(self.atoms[0]) == "log_sum_exp"
        return self.atoms[0].axis if is_softmax else None

    @property
    def family(self) -> Family:
        atom, name = self.atoms[0], kind(self.atoms[0])
        if is_likelihood(atom):
            return "likelihood"
        if is_square(atom):
            return "squares"
        if name == "pnorm" and exponent(atom) == 2 and atom.size == 1:
            return "norm"
        if name == "maximum" and len(self.atoms) == len(self.nodes) == 1:
            return "hinge" if atom.args[0].is_affine() and atom.args[1].is_affine() else "robust"
        return "robust" if name in ("abs", "norm1", "huber", "maximum") else "other"

    @property
    def has_fixed_scale(self) -> bool:
        """Whether the loss sets the scale of its argument, so that there is no noise level."""
        return self.family in ("hinge", "likelihood")


class DataTerm:
    """The atoms that hold data, in blocks. Each entry of a block's arguments is a row."""

    def __init__(
        self,
        cost: Expression,
        constraints: Sequence[cp.Constraint],
        parameter: cp.Parameter,
        layout: Layout,
    ) -> None:
        self.canon = AffineCanonicaliser(layout)
        self._cost = cost
        self._parameter = parameter
        self._equalities = [c.expr for c in constraints if kind(c) == "equality"]
        self.is_weighted = False  # the parameter weighs the data term, and not the regulariser
        atoms = self._data_atoms()
        if not atoms:
            self.is_weighted = True
            atoms = self._data_atoms()
        every = [node for node in distinct(self._summands(cost)) if not node.is_affine()]
        if not atoms:
            terms = ", ".join(map(describe, every[:_NAMED])) or "affine terms"
            raise ModelError(
                "tune finds no data term that is a sum over rows, such as sum_squares(A @ x - y) "
                f"or a Poisson or logistic loss. The cost has only {terms}. Pass a function that "
                "scores a solution, such as its loss on other data: "
                "problem.tune(lam, method=lambda problem: held_out_loss.value)."
            )
        self.is_declared = any(isinstance(atom, DeclaredAtom) for atom in every)
        self.blocks = self._in_blocks(atoms)
        self.unplaced = self._place_linear_parts()  # a variable in a linear term of no block

    def _data_atoms(self) -> list[Expression]:
        """Those with data in their argument, or in an equality on it. Smooth ones come first."""
        atoms = [node for node in distinct(self._summands(self._cost)) if _arguments(node)]
        holding = [a for a in atoms if is_likelihood(a) or any(map(_residuals, _arguments(a)))]
        if not holding:
            tied = {v.id for e in self._equalities if _residuals(e) for v in e.variables()}
            holding = [atom for atom in atoms if atom.variables()[0].id in tied]
            bare = [atom for atom in holding if isinstance(_arguments(atom)[0], cp.Variable)]
            holding = bare or holding
        smooth = [a for a in holding if is_likelihood(a) or is_square(a) or kind(a) == "huber"]
        return smooth or holding

    def _is_opaque(self, node: Expression) -> bool:
        """Whether the walk over the cost's sums and products ends at this node."""
        if node.is_constant() or not is_linear_atom(node):
            return True
        if self.is_weighted or kind(node) == "addexpression":
            return False
        factors = (arg for arg in node.args if arg.is_constant())
        return any(self._parameter is p for factor in factors for p in factor.parameters())

    def _summands(self, node: Expression) -> Iterator[Expression]:
        if not self._is_opaque(node):
            for arg in node.args:
                yield from self._summands(arg)
        elif not (node.is_constant() or is_linear_atom(node)):
            yield node

    def _in_blocks(self, atoms: Sequence[Expression]) -> list[Block]:
        """An atom joins the one before if their rows are parallel, as in τ·pos(r) + σ·neg(r)."""
        blocks: list[Block] = []
        for atom in atoms:
            arguments = _arguments(atom)
            last = blocks[-1] if blocks and not is_square(atom) else None
            if last and last.family != "squares" and self._shares_rows(arguments[0], last):
                last.atoms.append(atom)
                last.arguments = distinct([*last.arguments, *arguments])
            else:
                blocks.append(Block([atom], arguments))
        return blocks

    def _shares_rows(self, node: Expression, block: Block) -> bool:
        """Whether each entry of the node is a multiple of the block's own."""
        if node.shape != block.shape:
            return False
        with_data = block.family != "likelihood"  # else y·t shares the rows of exp(t + offset)
        own, theirs = (self._images(n, with_data) for n in (node, block.arguments[0]))
        first, second = own * theirs[::-1]
        return bool(np.allclose(first, second, _PARALLEL, 0) and not own[theirs == 0].any())

    def _images(self, node: Expression, with_data: bool = False) -> Array:
        affine = self.canon.complex(node)
        probes = np.random.default_rng(0).standard_normal((2, affine.matrix.shape[1]))
        return np.array([affine.matrix @ probe + with_data * affine.offset for probe in probes])

    def _place_linear_parts(self) -> cp.Variable | None:
        blocks = [block for block in self.blocks if block.family in ("likelihood", "robust")]
        unplaced = []
        stack = [self._cost] if blocks else []
        while stack:
            node = stack.pop()
            if node.is_constant() or (self._is_opaque(node) and not isinstance(node, cp.Variable)):
                continue
            sharing = (b for b in blocks if node.is_affine() and self._shares_rows(node, b))
            if block := next(sharing, None):
                block.linear = distinct([*block.linear, node])
            elif isinstance(node, cp.Variable):
                unplaced.append(node)
            else:
                stack += node.args
        return unplaced[0] if unplaced and blocks[0].family == "likelihood" else None

    def rebuilt(self, changes: Mapping[Expression, Expression], alone: bool = False) -> Expression:
        """The cost with these parts swapped. ``alone`` drops the rest, and the parameter."""

        def visit(node: Expression) -> Expression:
            if node in changes:
                return changes[node]
            if not self._is_opaque(node):
                return with_arguments(node, [visit(arg) for arg in node.args])
            if not alone:
                return node
            if not node.is_constant():
                return cp.Constant(np.zeros(node.shape))
            return replaced(node, lambda n: cp.Constant(1.0) if n is self._parameter else None)

        return visit(self._cost)

    def changes(
        self,
        inside: Callable[[Block, Expression], Expression],
        outside: Callable[[Block, Expression], Expression] = lambda block, part: part,
    ) -> dict[Expression, Expression]:
        """For ``rebuilt``: each affine node goes through one function, and each part the other."""
        found: dict[Expression, Expression] = {}
        for block in self.blocks:
            new = {node: inside(block, node) for node in block.nodes}
            found |= {atom: outside(block, replaced(atom, new.get)) for atom in block.atoms}
            found |= {node: outside(block, new[node]) for node in block.linear}
        return found

    def value(self, changes: Mapping[Expression, Expression]) -> float:
        """That of the data term alone, if the changes leave no variable in it."""
        return float(np.real(as_array(evaluated(self.rebuilt(changes, alone=True)))).item())

    def filled(self, level: float) -> dict[Expression, Expression]:
        """The changes that put this number in each affine node."""
        return self.changes(lambda _, node: cp.Constant(np.full(node.shape, level)))

    def value_at(self, level: float) -> float:
        """That of the data term alone, with this number in each of its affine nodes."""
        return self.value(self.filled(level))

    def rest(self) -> Expression:
        """The cost without the data term."""
        parts = [part for block in self.blocks for part in (*block.atoms, *block.linear)]
        return self.rebuilt({part: cp.Constant(np.zeros(part.shape)) for part in parts})

    def factors(self) -> Array:
        """Those on the entries of the atoms, in the cost."""
        atoms = [atom for block in self.blocks for atom in block.atoms]
        blocks = self.canon.expand(self.rebuilt({atom: atom for atom in atoms}, alone=True)).blocks
        return np.concatenate(
            [blocks[leaf_key(atom)][1].adjoint(np.ones(1)).real for atom in atoms]
        )

    def live_rows(self, node: Expression) -> Array:
        """A mask of the entries of an affine node that depend on the variables."""
        return self._images(node).any(axis=0).reshape(node.shape, order="F")

    def orientation(self, node: Expression) -> int:
        """1 or −1, whichever an affine node's negative does not have."""
        images = self._images(node)[0].real
        return -1 if (images[images != 0][:1] < 0).any() else 1

    def residuals(self) -> list[Expression]:
        """The nodes in which the data are subtracted, before any weights or mask are applied."""
        arguments = [argument for block in self.blocks for argument in block.arguments]
        return distinct(r for t in arguments for r in _residuals(t) or [t])

    def model_of(self, block: Block) -> Affine:
        """The block's rows in the other unknowns, if an equality defines them; else as they are."""
        own = self.canon.real(block.arguments[0])
        if not own.matrix.is_selector:
            return own
        is_regularised = {variable.id for variable in self.rest().variables()}
        ids = {variable.id for variable in block.arguments[0].variables()} - is_regularised
        for equality in self._equalities:
            if equality.shape == block.shape and ids & {v.id for v in equality.variables()}:
                tie = self.canon.real(equality)
                return Affine(tie.matrix.scale_columns(1.0 - own.matrix.used_columns()), tie.offset)
        return own


def is_likelihood(atom: Expression) -> bool:
    name = kind(original_of(atom))
    return name in _LIKELIHOODS and (name != "log_sum_exp" or atom.axis is not None)


def has_complex_data(residual: Expression) -> bool:
    data = [arg for arg in residual.args if arg.is_constant()]
    return any(
        part.is_complex() for part in (data if kind(residual) == "addexpression" else [residual])
    )


def _arguments(atom: Expression) -> list[Expression]:
    """The affine expressions that the atom is a function of, row by row; none if it has no rows."""
    if atom.is_affine() or kind(atom) in ("log_det", "normnuc", "sigma_max", "lambda_max"):
        return []
    node = atom
    while not node.is_affine():
        inner = distinct(arg for arg in node.args if not arg.is_constant())
        if isinstance(node, PenaltyAtom) or not inner:
            return []
        if len(inner) > 1 and not isinstance(node, DeclaredAtom):
            is_rowwise = kind(node) == "maximum" and all(a.shape == node.shape for a in inner)
            return inner if is_rowwise and all(arg.is_affine() for arg in inner) else []
        # The linear atoms between two others, as in pos(abs(r) − 1), belong to the loss.
        node = inner[0]
    return [node]


def _residuals(node: Expression) -> list[Expression]:
    """The outermost sums, in an affine expression, that have data among their terms."""
    if node.is_constant():
        return []
    has_data = any(arg.is_constant() and not arg.is_zero() for arg in node.args)
    if kind(node) == "addexpression" and has_data:
        return [node]
    return [found for arg in node.args for found in _residuals(arg)]
