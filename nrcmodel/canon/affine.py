"""Expressions as linear combinations of their variables and nonlinear atoms."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import methodcaller

import cvxpy as cp
import numpy as np

from nrcmodel.canon.atoms import describe, is_linear_atom, kind
from nrcmodel.canon.cancellation import (
    product_of_maps,
    product_with_vector,
    sum_of_entries,
    sum_of_maps,
    sum_of_vectors,
    without_stray_parts,
)
from nrcmodel.canon.constants import flat, value_of
from nrcmodel.canon.layout import Layout
from nrcmodel.canon.linear_atoms import TOO_DENSE, argument_maps, positions
from nrcmodel.errors import ModelError
from nrcmodel.linalg.arrays import Array, require_memory
from nrcmodel.linalg.blocks import product_entries, stack_columns, stack_rows
from nrcmodel.linalg.maps import Diagonal, LinearMap, identity, zeros
from nrcmodel.linalg.products import EXPANDED_ENTRIES, factored, is_worth_factoring, parts_of, times
from nrcmodel.model.program import Affine

_FEW = 32  # entries; small dense blocks cost far less to make than sparse ones of full width
_SMALL = 2000  # entries in all the blocks of a map that is faster to make entry by entry


@dataclass(frozen=True)
class Combination:
    """vec(expression) = Σ block · leaf + offset.

    A leaf is a variable's real coordinates, a few of them, or a nonlinear atom's entries. As the
    leaves are real, real(), imag() and conj() act on the blocks alone.
    """

    blocks: dict[int, tuple[cp.Expression, LinearMap]]  # by leaf_key
    offset: Array

    def map(
        self, of_block: Callable[[LinearMap], LinearMap], of_offset: Callable[[Array], Array]
    ) -> Combination:
        blocks = {key: (leaf, of_block(block)) for key, (leaf, block) in self.blocks.items()}
        return Combination(blocks, of_offset(self.offset))

    def nonlinear(self) -> list[tuple[cp.Expression, LinearMap]]:
        return [pair for pair in self.blocks.values() if not _is_coordinates(pair[0])]


def _is_coordinates(leaf: cp.Expression) -> bool:
    return isinstance(leaf, cp.Variable) or _is_pick(leaf)


def _is_pick(node: cp.Expression) -> bool:
    """Whether the node is a few entries of a variable, as a Python loop takes them."""
    return kind(node) == "index" and node.size <= _FEW and isinstance(node.args[0], cp.Variable)


def _compose(outer: LinearMap, inner: LinearMap, atom: cp.Expression) -> LinearMap:
    if not outer.is_explicit:
        terms = [times(unit, outer @ part) for unit, part in parts_of(inner)]
        return sum(terms[1:], terms[0])
    if inner.is_explicit and _would_swell(outer, inner):
        return factored(outer, inner)
    if not (outer.is_selector or inner.is_selector):
        require_memory(product_entries(outer, inner), describe(atom), TOO_DENSE)
    return product_of_maps(outer, inner)


def _would_swell(outer: LinearMap, inner: LinearMap) -> bool:
    """Whether the product is large, and far larger than its factors. Cheap tests come first."""
    is_small = float(outer.shape[0]) * inner.shape[1] <= EXPANDED_ENTRIES
    if is_small or isinstance(outer, Diagonal) or (outer.is_sparse and inner.is_selector):
        return False
    entries = min(product_entries(outer, inner), float(outer.stored) * inner.shape[1])
    return is_worth_factoring(entries, outer.stored + inner.stored)


def real_rows(affine: Affine, is_complex: bool) -> Affine:
    """The map with real parts stacked over imaginary parts, if it is complex."""
    matrix, offset = without_stray_parts(affine.matrix), affine.offset
    if is_complex:
        stacked = stack_rows([matrix.real(), matrix.imag()], matrix.shape[1])
        return Affine(stacked, np.concatenate([offset.real, offset.imag]))
    if matrix.is_complex or offset.dtype.kind == "c":
        return Affine(matrix.real(), offset.real.copy())
    return affine


def on_real_rows(matrix: LinearMap, is_complex: bool) -> LinearMap:
    """The real matrix that acts as this one does, on a real or a stacked complex vector."""
    if not (matrix.is_complex or is_complex):
        return matrix
    real, imag = matrix.real(), matrix.imag()
    halves = [[real, -imag], [imag, real]] if is_complex else [[real], [imag]]
    rows = [stack_columns(half) for half in halves]
    return stack_rows(rows, rows[0].shape[1])


class AffineCanonicaliser:
    """Turns affine expressions into maps on a layout, at the Parameters' current values."""

    def __init__(
        self, layout: Layout, aliases: dict[cp.Expression, cp.Expression] | None = None
    ) -> None:
        self.layout = layout
        self._aliases = aliases or {}
        self._bases = {variable.id: basis for variable, basis, _ in layout}
        self._known: dict[cp.Expression, Affine] = {}
        self._starts = {variable.id: span.start for variable, _, span in layout}
        self._positions: dict[int, Array] = {}

    def forget_parameters(self) -> None:
        """Keep only what no Parameter can change, so that those matrices keep their identity."""
        if any(alias.parameters() for alias in self._aliases.values()):
            self._known.clear()  # an expression does not list the Parameters behind an alias
        self._known = {node: found for node, found in self._known.items() if not node.parameters()}

    def real(self, node: cp.Expression) -> Affine:
        """An affine expression as a real map; a complex one has twice the rows."""
        node = self._aliases.get(node, node)
        if node not in self._known:
            self._known[node] = real_rows(self.complex(node), node.is_complex())
        return self._known[node]

    def complex(self, node: cp.Expression) -> Affine:
        combination = self.expand(node)
        for atom, block in combination.nonlinear():
            # CVXPY calls 0 * abs(x) and a zero quadratic form affine; dropping those is right.
            if (not block.is_explicit or block.sparse().nnz) and not atom.is_zero():
                raise ModelError(f"The term {describe(atom)} cannot be read as an affine one.")
        return self.assemble(combination)

    def assemble(self, combination: Combination) -> Affine:
        """The part of a combination that is affine in the variables."""
        rows, parts, end = len(combination.offset), [], 0
        pairs = [pair for pair in combination.blocks.values() if _is_coordinates(pair[0])]
        picks = [pair for pair in pairs if _is_pick(pair[0])]
        are_explicit = len(pairs) > 1 and all(block.is_explicit for _, block in pairs)
        if are_explicit and sum(block.stored for _, block in pairs) <= _SMALL:
            picks = pairs
        if picks:
            scattered = self._scattered(picks, rows)
            if len(picks) == len(pairs):
                return Affine(scattered, combination.offset)
        for variable, _, span in self.layout:
            if variable.id in combination.blocks:
                if span.start > end:
                    parts.append(zeros(rows, span.start - end))
                parts.append(combination.blocks[variable.id][1])
                end = span.stop
        if end < self.layout.size or not parts:
            parts.append(zeros(rows, self.layout.size - end))
        matrix = stack_columns(parts).compact()
        return Affine(
            sum_of_maps([matrix, scattered]).compact() if picks else matrix, combination.offset
        )

    def _scattered(
        self, pairs: Sequence[tuple[cp.Expression, LinearMap]], height: int
    ) -> LinearMap:
        """The sum of these blocks, each on the columns of its leaf."""
        triplets = []
        for leaf, block in pairs:
            variable = leaf if isinstance(leaf, cp.Variable) else leaf.args[0]
            rows, columns, entries = block.triplets()
            if variable is not leaf:
                if variable.id not in self._positions:
                    self._positions[variable.id] = positions(variable)
                columns = flat(leaf.numeric([self._positions[variable.id]])).astype(int)[columns]
            triplets.append((rows, columns + self._starts[variable.id], entries))
        rows, columns, entries = map(np.concatenate, zip(*triplets, strict=True))
        return sum_of_entries(rows, columns, entries, (height, self.layout.size))

    def _widened(self, combination: Combination) -> Combination:
        """The same with whole variables for leaves, so that an operator runs once on each."""
        blocks = dict(combination.blocks)
        for key, (leaf, _) in combination.blocks.items():
            if _is_pick(leaf):
                ((variable, picking),) = argument_maps(leaf)
                wide = blocks.pop(key)[1] @ picking
                if variable.id in blocks:
                    wide = blocks[variable.id][1] + wide
                blocks[variable.id] = (variable, wide)
        return Combination(blocks, combination.offset)

    def _is_plain(self, variable: cp.Variable) -> bool:
        return variable not in self._aliases and self._bases.get(variable.id, True) is None

    def expand(self, node: cp.Expression, allow_infinite: bool = False) -> Combination:
        node = self._aliases.get(node, node)
        if node.is_constant():
            return Combination(
                {}, flat(value_of(node, allow_infinite)) if node.size else np.zeros(0)
            )
        if _is_pick(node) and self._is_plain(node.args[0]):
            return Combination({leaf_key(node): (node, identity(node.size))}, np.zeros(node.size))
        if not is_linear_atom(node):
            block = self._bases.get(leaf_key(node)) or identity(node.size)
            return Combination({leaf_key(node): (node, block)}, np.zeros(node.size))
        if kind(node) in _PARTS:
            return self.expand(node.args[0]).map(methodcaller(kind(node)), _PARTS[kind(node)])
        parts: dict[int, tuple[cp.Expression, list[LinearMap]]] = {}
        offsets = []
        for arg, outer in argument_maps(node):
            inner = self.expand(arg, allow_infinite and outer.is_selector)
            if inner.offset.any():
                offsets.append(product_with_vector(outer, inner.offset))
            if not outer.is_explicit:
                inner = self._widened(inner)
            for key, (leaf, block) in inner.blocks.items():
                block = block if outer.is_explicit or arg.is_complex() else block.real()
                parts.setdefault(key, (leaf, []))[1].append(_compose(outer, block, node))
        blocks = {key: (leaf, sum_of_maps(maps)) for key, (leaf, maps) in parts.items()}
        return Combination(blocks, sum_of_vectors(offsets, node.size))


def leaf_key(node: cp.Expression) -> int:
    """CVXPY knows a variable by its id, so copies of one are one. An atom is only itself."""
    return node.id if isinstance(node, cp.Variable) else -id(node)


_PARTS: dict[str, Callable[[Array], Array]] = {"real": np.real, "imag": np.imag, "conj": np.conj}
