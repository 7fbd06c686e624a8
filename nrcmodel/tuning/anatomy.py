"""A model as tuning sees it: a data term, a regulariser, and the weight between them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import cvxpy as cp
import numpy as np

from nrcmodel.adaptive.images import pixels_of
from nrcmodel.canon.atoms import OperatorAtom, PenaltyAtom, kind
from nrcmodel.canon.data_term import DataTerm
from nrcmodel.canon.model import Canonicaliser
from nrcmodel.canon.programs import build_program
from nrcmodel.canon.terms import TermCollector
from nrcmodel.canon.trees import Node, nodes_of, replaced
from nrcmodel.convexity.design.sharing import Design
from nrcmodel.linalg.blocks import stack_rows
from nrcmodel.linalg.maps import LinearMap
from nrcmodel.model.program import Program
from nrcmodel.solvers.needs import has_image
from nrcmodel.tuning.dimension import least_dimension

_SMOOTHED = 0.1  # of the rows: more unknowns than this, counted as fitted, distort the noise level
_CROWD = 12  # norms that hold one unknown; with more, the others predict it whatever the weight

# Why folds can be blind to the weight.
OUTLIERS = "no other row predicts the unknowns that belong to one row, as outliers do"
CLUSTERS = "each row is tied to many others, as in clustering, which hides its fit"


class Anatomy:
    def __init__(
        self, canon: Canonicaliser, constraints: Sequence[cp.Constraint], parameter: cp.Parameter
    ) -> None:
        self.canon = canon
        self.constraints = constraints
        self.cost = replaced(canon.cost, _formed)
        self.data = DataTerm(self.cost, constraints, parameter, canon.layout)
        self.is_adaptive = any(atom.spec.is_adaptive for atom in canon.penalties)

    def regulariser(self) -> Program:
        """The cost without its data term, with the constraints, at the Parameters' values."""
        terms = TermCollector(self.data.canon)
        self.data.canon.forget_parameters()
        terms.add(self.data.rest(), np.array([float(self.canon.sign)]))
        return build_program(terms, self.constraints, self.canon.layout.variables)[0]

    @cached_property
    def _program(self) -> Program:
        return self.regulariser()

    @cached_property
    def design_matrix(self) -> LinearMap:
        """From the unknowns to the rows."""
        maps = [self.data.model_of(block).matrix for block in self.data.blocks]
        return stack_rows(maps, self.canon.layout.size)

    @property
    def is_image(self) -> bool:
        """Whether the regulariser holds the differences of an image, whose pieces are not few."""
        norm = self._program.norm
        if norm is None or not has_image(self._program):
            return False
        matrix = norm.argument.matrix
        return not matrix.is_selector and matrix.shape[0] < _CROWD * matrix.shape[1] / 2

    @property
    def is_series(self) -> bool:
        """Whether the rows are the samples of one signal."""
        blocks = self.data.blocks
        is_line = len(blocks) == 1 and sum(side > 1 for side in blocks[0].shape) == 1
        return is_line and self.design_matrix.is_sparse and bool(self._is_private.any())

    def uncountable(self) -> str | None:
        """Why the pieces of an estimate cannot be counted, if they cannot."""
        program = self._program
        if any(term.expression is not None for term in program.conic):
            return f"it cannot count the pieces of {program.conic[0].label}"
        if not (program.norm or program.nuclear or (program.linear.any() and program.has_bounds)):
            return "the regulariser has no ℓ1, group or nuclear norm, whose pieces it counts"
        maps = [program.rows.matrix, *([program.norm.argument.matrix] if program.norm else [])]
        return (
            None if all(m.is_explicit for m in maps) else "a norm or a constraint holds an operator"
        )

    def overcounted(self) -> str | None:
        """Why a count of the free unknowns is far too high, if it is."""
        if not self._program.smooth:
            return None
        count = least_dimension(self._program)
        if count <= _SMOOTHED * self.design_matrix.shape[0]:
            return None
        return f"it cannot tell how far {self._program.smooth[0].label} smooths {count} unknowns"

    @cached_property
    def _is_private(self) -> np.ndarray:
        """A mask of the unknowns that only one row of the data depends on."""
        matrix = self.design_matrix
        if not matrix.is_sparse:
            is_single = (
                np.count_nonzero(matrix.dense(), axis=0) == 1 if matrix.is_explicit else False
            )
            return np.broadcast_to(is_single, matrix.shape[1])
        return np.bincount(matrix.sparse().indices, minlength=matrix.shape[1]) == 1

    @cached_property
    def blindness(self) -> str | None:
        """Why folds cannot judge the weight, if they cannot."""
        norm, is_private = self._program.norm, self._is_private
        rows = self.design_matrix.shape[0]
        if norm is None or not norm.argument.matrix.is_sparse or 2 * is_private.sum() < rows:
            return None
        entries = norm.argument.matrix.sparse()
        counts = np.diff(entries.indptr)
        links = (counts > 1) | (norm.groups.sizes()[norm.groups.labels] > 1)
        degrees = np.bincount(entries.indices, minlength=len(is_private))
        linked = np.bincount(entries.indices, np.repeat(links, counts), len(is_private)) > 0
        for term in self._program.nuclear:
            linked |= term.argument.matrix.used_columns()
        if 2 * np.count_nonzero(is_private & (degrees > 0) & ~linked) >= rows:
            return OUTLIERS
        if 2 * np.count_nonzero(is_private & (degrees > _CROWD)) >= rows:
            return CLUSTERS
        return None

    def stand_ins(self, with_folds: bool) -> dict[cp.Expression, cp.Expression]:
        """The penalties that the trials replace by their convex parts, which want the same weight.

        That holds for the adaptive weights of an image. It also holds for a scalar B, which alters
        the penalty little, and which no fold can have, as it needs curvature at every pixel.
        """
        chosen = [atom for atom in self.canon.penalties if self._has_directions(atom)]
        if with_folds and any(a.spec.scalar_design == "prefer" for a in self.canon.penalties):
            designed = Design(self.canon.model()).designed
            scalar = {e.penalty.key for e in designed if e.B is not None}
            chosen += [
                a
                for a in self.canon.penalties
                if a.id in scalar and a.spec.scalar_design == "prefer" and not a.spec.is_adaptive
            ]
        return {atom: atom.spec.psi1.expression for atom in chosen}

    def _has_directions(self, atom: PenaltyAtom) -> bool:
        if not (atom.spec.is_adaptive and atom.spec.has_default_theta):
            return False
        norms = (node for node in nodes_of(atom.spec.psi1.expression) if kind(node) == "pnorm")
        return any(pixels_of(node, self.data.canon) for node in norms)


def _formed(node: Node) -> Node | None:
    if isinstance(node, PenaltyAtom):
        return node
    if isinstance(node, OperatorAtom) and node.operator.is_worth_forming(is_reused=True):
        return node.operator.entries() @ replaced(node.args[0], _formed)
    return None
