"""A program as conic data on one flat vector, with a separable quadratic objective.

The vector holds x, the images of the smooth terms, and an epigraph for everything else. So all
that changes between solves is in the objective.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from nrcmodel.canon.compiling import compile_conic_terms, compile_loss, compile_rows
from nrcmodel.linalg.arrays import Array
from nrcmodel.linalg.cones import Cones, join_cones
from nrcmodel.linalg.maps import LinearMap, as_map, identity, selection
from nrcmodel.model.multipliers import ConeBlock, ConeSolution, Multipliers
from nrcmodel.model.program import Affine, Program, Smooth
from nrcmodel.solvers.conic.blocks import (
    ball_block,
    copy_block,
    norm_block,
    nuclear_block,
    range_block,
    repeated_block,
)
from nrcmodel.solvers.conic.demands import conic_nodes, require_compilable

# A smooth term's quadratic model ½ Σ a·image² + b·image, as (a, b); None if it is in cones.
QuadraticModel = tuple[Array, Array] | None


class ConeData(Protocol):
    """b − Av ∈ cones, on a vector of this size."""

    A: sp.csr_array
    b: Array
    cones: Cones
    size: int


@dataclass(frozen=True, eq=False)
class ConicAnswer:
    vector: Array
    dual: Array
    slack: Array
    error: float  # in the units of √cost
    dual_norm: float  # likewise


@dataclass(frozen=True, eq=False)
class _Placed:
    block: ConeBlock
    argument: Affine
    rows: slice  # among the blocks' rows, laid end to end
    own: slice  # in the vector

    def multiplier(self, dual: Array) -> Array:
        return -(self.block.matrix.T @ dual[self.rows])[: self.block.inputs]


class ConeForm:
    """b − Av ∈ cones. ``in_cones`` says which smooth terms are written with cones."""

    def __init__(self, program: Program, in_cones: Sequence[bool]) -> None:
        self.unknowns = self.size = program.size
        self._placed: list[_Placed] = []
        self._smooth = list(map(self._place_smooth, program.smooth, in_cones))
        norm = program.norm
        self._norm = self._place(norm_block(norm.groups), norm.argument) if norm else None
        self._nuclear = []
        for term in program.nuclear:
            block, costs = nuclear_block(term.shape, len(term.argument.offset))
            self._nuclear.append((self._place(block, term.argument), costs))
        self._balls = [
            self._place(ball_block(len(b.argument.offset), b.order, b.radius), b.argument)
            for b in program.balls
        ]
        self._conic = None
        if program.conic:
            require_compilable(*conic_nodes(program))
            compiled = compile_conic_terms(program.conic, program.size)
            self._conic = (self._place(compiled.block, compiled.argument), compiled.duals_of)
        rows = program.rows
        self._rows = self._place(range_block(rows.lower, rows.upper), Affine.linear(rows.matrix))
        self._place(
            range_block(program.lower, program.upper), Affine.linear(identity(program.size))
        )
        self.cones, self._order = join_cones([placed.block.cones for placed in self._placed])
        self.A, self.b = self._assemble()

    def objective(self, program: Program, models: Sequence[QuadraticModel]) -> tuple[Array, Array]:
        """(p, c) in ½ Σ p·v² + c·v."""
        square, linear = np.zeros(self.size), np.zeros(self.size)
        linear[: self.unknowns] = program.linear
        for term, model, placed in zip(program.smooth, models, self._smooth, strict=True):
            if placed is None:
                assert model is not None
                square[: self.unknowns] += term.matrix.column_squares(model[0])
                linear[: self.unknowns] += term.matrix.adjoint(model[1])
            elif model is None and term.loss.epigraph:
                linear[placed.own][: len(term.weights)] = term.weights
            elif model is None:
                costs = (
                    np.outer(term.weights, cost).ravel() for cost in compile_loss(term.loss)[1:]
                )
                linear[placed.own], square[placed.own] = costs
            else:
                square[placed.own], linear[placed.own] = model
        if self._norm and program.norm:
            linear[self._norm.own] = program.norm.weights
        for nuclear, (placed, trace) in zip(program.nuclear, self._nuclear, strict=True):
            linear[placed.own] = nuclear.weight * trace
        start = self._conic[0].own.start if self._conic else 0
        for piece in program.conic:
            epigraph = slice(start, start + len(piece.weights))
            if piece.squared:
                square[epigraph] = 2 * piece.weights
            else:
                linear[epigraph] = piece.weights
            start = epigraph.stop
        return square, linear

    def multipliers(self, objective: tuple[Array, Array], answer: ConicAnswer) -> Multipliers:
        dual, slack = np.empty(len(self.b)), np.empty(len(self.b))
        dual[self._order], slack[self._order] = answer.dual, answer.slack
        in_cones = None
        if self._conic:
            (placed, duals_of), (square, linear) = self._conic, objective
            own, rows = placed.own, placed.rows
            in_cones = ConeSolution(
                placed.block,
                placed.argument,
                linear[own],
                square[own],
                answer.vector[own],
                slack[rows],
                dual[rows],
                duals_of,
            )
        return Multipliers(
            norm=self._norm.multiplier(dual) if self._norm else None,
            nuclear=tuple(placed.multiplier(dual) for placed, _ in self._nuclear),
            rows=self._rows.multiplier(dual),
            balls=tuple(placed.multiplier(dual) for placed in self._balls),
            conic=in_cones,
        )

    def image_of(self, program: Program, matrix: LinearMap) -> sp.csr_array:
        """The map from the vector to matrix @ x, through a term's own variables if it has them."""
        for term, placed in zip(program.smooth, self._smooth, strict=True):
            if placed and term.quadratic and term.matrix is matrix:
                return selection(np.arange(placed.own.start, placed.own.stop), self.size).sparse()
        return matrix.sparse()

    def _place_smooth(self, term: Smooth, in_cones: bool) -> _Placed | None:
        count = len(term.offset)
        if in_cones:
            loss = term.loss
            block = (
                compile_rows(loss, count)
                if loss.epigraph
                else repeated_block(compile_loss(loss)[0], count)
            )
            return self._place(block, Affine(term.matrix, term.offset))
        if term.matrix.is_selector:
            return None
        return self._place(copy_block(count), Affine.linear(term.matrix))

    def _place(self, block: ConeBlock, argument: Affine) -> _Placed:
        start = self._placed[-1].rows.stop if self._placed else 0
        rows, own = slice(start, start + len(block.offset)), slice(self.size, self.size + block.own)
        self._placed.append(_Placed(block, argument, rows, own))
        self.size = own.stop
        return self._placed[-1]

    def _assemble(self) -> tuple[sp.csr_array, Array]:
        """One product of the blocks, side by side, with what each of their columns stands for."""
        places, start = np.argsort(self._order), 0
        outer, inner, shifts = [], [], []
        for placed in self._placed:
            block, own = placed.block.matrix.tocoo(), np.arange(placed.own.start, placed.own.stop)
            argument = placed.argument.matrix.sparse().tocoo()
            outer.append((block.data, places[placed.rows.start + block.row], start + block.col))
            inner.append((argument.data, start + argument.row, argument.col))
            inner.append(
                (np.ones(len(own)), start + placed.block.inputs + np.arange(len(own)), own)
            )
            shifts += [placed.argument.offset, np.zeros(len(own))]
            start += block.shape[1]
        left, right = _joined(outer, (len(places), start)), _joined(inner, (start, self.size))
        offset = np.concatenate([placed.block.offset for placed in self._placed])[self._order]
        return as_map(-(left @ right)).sparse(), offset + left @ np.concatenate(shifts)


def _joined(triplets: Sequence[tuple[Array, Array, Array]], shape: tuple[int, int]) -> sp.csr_array:
    entries, rows, columns = map(np.concatenate, zip(*triplets, strict=True))
    return sp.csr_array((entries, (rows, columns)), shape=shape)
