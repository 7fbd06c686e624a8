"""Expressions as linear combinations of their variables and nonlinear atoms."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from nrcmodel.errors import ModelError
from nrcmodel.model import matrices
from nrcmodel.model.matrices import Array
from nrcmodel.model.program import Affine
from nrcmodel.reading.atoms import describe, is_linear_atom, kind
from nrcmodel.reading.constants import flat, value_of
from nrcmodel.reading.layout import Layout
from nrcmodel.reading.linear_atoms import TOO_DENSE, Block, argument_maps


@dataclass(frozen=True)
class Combination:
    """vec(expression) = Σ block · leaf + offset.

    A leaf is a variable's real coordinates or a nonlinear atom's entries. As the leaves are
    real, real(), imag() and conj() act on the blocks alone.
    """

    blocks: dict[int, tuple[cp.Expression, Block]]
    offset: Array

    def map(self, function: Callable[[Any], Any]) -> Combination:
        blocks = {key: (leaf, function(block)) for key, (leaf, block) in self.blocks.items()}
        return Combination(blocks, function(self.offset))

    def nonlinear(self) -> list[tuple[cp.Expression, Block]]:
        return [pair for pair in self.blocks.values() if not isinstance(pair[0], cp.Variable)]


def as_matrix(block: Block) -> matrices.Matrix:
    return matrices.diagonal(block) if block.ndim == 1 else block


def _compose(outer: Block, inner: Block, atom: cp.Expression) -> Block:
    for factors, other in ((outer, inner), (inner, outer)):
        if factors.ndim == 1 and (factors == 1).all():
            return other
    if outer.ndim == 1:
        return outer * inner if inner.ndim == 1 else matrices.scale_rows(inner, outer)
    if inner.ndim == 1:
        return matrices.scale_columns(outer, inner)
    if matrices.is_selector(outer) and outer.nnz < 0.4 * outer.shape[0]:
        inner = sp.csr_array(inner)  # most rows of the result are empty
    entries = matrices.product_entries(outer, inner)
    if entries > 1e7:
        matrices.require_memory(entries, describe(atom), TOO_DENSE)
    return outer @ inner


def _add(first: Block, second: Block) -> Block:
    if first.ndim == second.ndim == 1:
        return first + second
    return as_matrix(first) + as_matrix(second)


def real_rows(affine: Affine, is_complex: bool) -> Affine:
    """The map with real parts stacked over imaginary parts, if it is complex."""
    matrix, offset = affine.matrix, affine.offset
    if is_complex:
        parts = [matrices.compact(matrix.real.copy()), matrices.compact(matrix.imag.copy())]
        stacked = matrices.stack_rows(parts, matrix.shape[1])
        return Affine(stacked, np.concatenate([offset.real, offset.imag]))
    if matrix.dtype.kind == "c" or offset.dtype.kind == "c":
        return Affine(matrices.compact(matrix.real.copy()), offset.real.copy())
    return affine


def on_real_rows(matrix: matrices.Matrix, is_complex: bool) -> matrices.Matrix:
    """The real matrix that acts as this one does, on a real or a stacked complex vector."""
    if matrix.dtype.kind != "c" and not is_complex:
        return matrix
    real, imag = matrices.compact(matrix.real.copy()), matrices.compact(matrix.imag.copy())
    halves = [[real, -imag], [imag, real]] if is_complex else [[real], [imag]]
    rows = [matrices.stack_columns(half) for half in halves]
    return matrices.stack_rows(rows, rows[0].shape[1])


class AffineReader:
    """Reads expressions against a layout, at the Parameters' current values."""

    def __init__(self, layout: Layout, aliases: dict[int, cp.Expression] | None = None) -> None:
        self.layout = layout
        self._aliases = aliases or {}
        self._bases = {id(variable): basis for variable, basis, _ in layout}
        self._read: dict[int, tuple[cp.Expression, Affine]] = {}

    def forget_parameters(self) -> None:
        """Keep only what no Parameter can change, so that those matrices keep their identity."""
        if any(alias.parameters() for alias in self._aliases.values()):
            self._read.clear()  # an expression does not list the Parameters behind an alias
        self._read = {key: pair for key, pair in self._read.items() if not pair[0].parameters()}

    def real(self, node: cp.Expression) -> Affine:
        """An affine expression as a real map; a complex one has twice the rows."""
        node = self._aliases.get(id(node), node)
        if id(node) not in self._read:
            self._read[id(node)] = (node, real_rows(self.complex(node), node.is_complex()))
        return self._read[id(node)][1]

    def complex(self, node: cp.Expression) -> Affine:
        combination = self.expand(node)
        for atom, block in combination.nonlinear():
            # CVXPY calls 0 * abs(x) and a zero quadratic form affine; dropping those is right.
            if abs(block).sum() and not atom.is_zero():
                raise ModelError(f"The term {describe(atom)} cannot be read as an affine one.")
        return self.assemble(combination)

    def assemble(self, combination: Combination) -> Affine:
        """The part of a combination that is affine in the variables."""
        rows, parts, end = len(combination.offset), [], 0
        for variable, _, span in self.layout:
            if id(variable) in combination.blocks:
                if span.start > end:
                    parts.append(sp.csr_array((rows, span.start - end)))
                parts.append(as_matrix(combination.blocks[id(variable)][1]))
                end = span.stop
        if end < self.layout.size or not parts:
            parts.append(sp.csr_array((rows, self.layout.size - end)))
        return Affine(matrices.compact(matrices.stack_columns(parts)), combination.offset)

    def expand(self, node: cp.Expression, allow_infinite: bool = False) -> Combination:
        node = self._aliases.get(id(node), node)
        if node.is_constant():
            return Combination(
                {}, flat(value_of(node, allow_infinite)) if node.size else np.zeros(0)
            )
        if not is_linear_atom(node):
            basis = self._bases.get(id(node))
            block = np.ones(node.size) if basis is None else basis
            return Combination({id(node): (node, block)}, np.zeros(node.size))
        if kind(node) in _PARTS:
            return self.expand(node.args[0]).map(_PARTS[kind(node)])
        blocks: dict[int, tuple[cp.Expression, Block]] = {}
        offset = np.zeros(node.size)
        for arg, outer in argument_maps(node):
            inner = self.expand(arg, allow_infinite and outer.ndim == 1)
            if inner.offset.any():
                offset = offset + (
                    outer * inner.offset if outer.ndim == 1 else outer @ inner.offset
                )
            for key, (leaf, block) in inner.blocks.items():
                composed = _compose(outer, block, node)
                blocks[key] = (leaf, _add(blocks[key][1], composed) if key in blocks else composed)
        return Combination(blocks, offset)


_PARTS: dict[str, Callable[[Any], Any]] = {
    "real": lambda block: block.real.copy(),
    "imag": lambda block: block.imag.copy(),
    "conj": lambda block: block.conj(),
}
