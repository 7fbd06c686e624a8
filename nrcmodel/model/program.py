"""A convex program over one flat real vector x."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from nrcmodel.linalg.arrays import Array
from nrcmodel.linalg.blocks import stack_rows
from nrcmodel.linalg.groups import Groups
from nrcmodel.linalg.maps import LinearMap
from nrcmodel.linalg.nullspace import null_basis
from nrcmodel.linalg.operators import to_parts
from nrcmodel.linalg.singular import nuclear_norm, shrink
from nrcmodel.linalg.spectra import Grid
from nrcmodel.model.losses import HALF_SQUARE, Loss


@dataclass(frozen=True, eq=False)
class Affine:
    """x ↦ matrix @ x + offset."""

    matrix: LinearMap
    offset: Array

    def __call__(self, x: Array) -> Array:
        return self.matrix @ x + self.offset

    def rows(self, index: Array) -> Affine:
        return Affine(self.matrix.rows(index), self.offset[index])

    @staticmethod
    def linear(matrix: LinearMap) -> Affine:
        return Affine(matrix, np.zeros(matrix.shape[0]))


def join_affine(parts: Sequence[Affine], width: int) -> Affine:
    if len(parts) == 1:
        return parts[0]
    offsets = np.concatenate([np.zeros(0), *(part.offset for part in parts)])
    return Affine(stack_rows([part.matrix for part in parts], width), offsets)


@dataclass(frozen=True, eq=False)
class Smooth:
    """Σ weights[i] · loss((matrix @ x + offset)[i]), with nonnegative weights."""

    loss: Loss
    weights: Array
    matrix: LinearMap
    offset: Array
    label: str = ""
    declared: bool = False  # a declaration stands in for this term's curvature

    @property
    def quadratic(self) -> bool:
        return self.loss is HALF_SQUARE

    def value(self, image: Array) -> float:
        """The value given image = matrix @ x. The domain is among the program's constraints."""
        t = image + self.offset
        return float(self.weights @ self.loss.value(np.maximum(t, 0) if self.loss.half_line else t))


@dataclass(frozen=True, eq=False)
class Norm:
    """Σ weights[g] · ‖argument(x) on group g‖₂, with positive weights."""

    argument: Affine
    groups: Groups
    weights: Array

    def value(self, x: Array) -> float:
        return float(self.weights @ self.groups.norms(self.argument(x)))


@dataclass(frozen=True, eq=False)
class Nuclear:
    """weight · ‖argument(x)‖_*; a complex argument stacks real over imaginary parts."""

    argument: Affine
    shape: tuple[int, int]
    weight: float

    def as_matrix(self, entries: Array) -> Array:
        size = self.shape[0] * self.shape[1]
        if len(entries) > size:
            entries = entries[:size] + 1j * entries[size:]
        return entries.reshape(self.shape, order="F")

    def value(self, x: Array) -> float:
        return self.value_of(self.argument(x))

    def value_of(self, entries: Array) -> float:
        return self.weight * nuclear_norm(self.as_matrix(entries))

    def shrunk(
        self, entries: Array, radius: float, by: Callable[[Array, float], Array] = shrink
    ) -> Array:
        """The entries with their singular values shrunk by the radius."""
        matrix = by(self.as_matrix(entries), radius)
        return to_parts(matrix, len(entries) > matrix.size)


@dataclass(frozen=True, eq=False)
class ConicTerm:
    """Σ weights · expression under the constraints, known only by CVXPY's cone form of it."""

    expression: cp.Expression | None  # a convex vector
    weights: Array
    constraints: tuple[cp.Constraint, ...]
    ties: tuple[tuple[cp.Variable, Affine], ...]  # each variable's entries in terms of x
    data: tuple[Any, ...]  # identifies the piece and its Parameters' values
    value: Callable[[Array], float]
    violation: Callable[[Array, float], float]  # relative, with each |x| at least the number
    label: str
    squared: bool = False  # the sum is over the squares of a nonnegative expression


@dataclass(frozen=True, eq=False)
class Rows:
    """lower ≤ matrix @ x ≤ upper."""

    matrix: LinearMap
    lower: Array
    upper: Array

    def __len__(self) -> int:
        return len(self.lower)

    @staticmethod
    def between(affine: Affine, lower: Array | float, upper: Array | float) -> Rows:
        return Rows(affine.matrix, lower - affine.offset, upper - affine.offset)

    def take(self, index: Array) -> Rows:
        return Rows(self.matrix.rows(index), self.lower[index], self.upper[index])


def join_rows(parts: Sequence[Rows], width: int) -> Rows:
    return Rows(
        stack_rows([rows.matrix for rows in parts], width),
        np.concatenate([np.zeros(0), *(rows.lower for rows in parts)]),
        np.concatenate([np.zeros(0), *(rows.upper for rows in parts)]),
    )


@dataclass(frozen=True, eq=False)
class Ball:
    """‖argument(x)‖_order ≤ radius, for order 1 or 2."""

    argument: Affine
    order: int
    radius: float

    def dual_norm(self, multiplier: Array) -> float:
        """The dual norm of the argument's multiplier, which is the multiplier of the radius."""
        return float(np.linalg.norm(multiplier, 2 if self.order == 2 else np.inf))


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise constant + linear·x + the terms, over the box, the rows and the balls."""

    linear: Array
    constant: float
    smooth: tuple[Smooth, ...]
    norm: Norm | None
    nuclear: tuple[Nuclear, ...]
    conic: tuple[ConicTerm, ...]
    lower: Array
    upper: Array
    rows: Rows
    balls: tuple[Ball, ...]
    implied: tuple[Rows, ...] = ()  # by the conic terms; they only help to find intervals
    grids: tuple[Grid, ...] = ()  # the arrays that x is made of, in order

    @staticmethod
    def zero(size: int) -> Program:
        """No cost and no constraints."""
        free, rows = np.full(size, np.inf), join_rows([], size)
        return Program(np.zeros(size), 0.0, (), None, (), (), -free, free, rows, ())

    @property
    def size(self) -> int:
        return len(self.linear)

    @property
    def has_bounds(self) -> bool:
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    def all_grids(self) -> tuple[Grid, ...]:
        return self.grids or (Grid(0, (self.size,)),)

    def maps(self) -> list[LinearMap]:
        arguments = [term.argument for term in (self.norm, *self.nuclear, *self.balls) if term]
        return [*(t.matrix for t in self.smooth), *(a.matrix for a in arguments), self.rows.matrix]

    @property
    def is_explicit(self) -> bool:
        """Whether it holds no operator."""
        return all(matrix.is_explicit for matrix in self.maps())

    def unused(self) -> Array:
        """A mask of the unknowns that nothing but the box bears on."""
        ties = [tie.matrix for piece in self.conic for _, tie in piece.ties]
        used = [abs(matrix).used_columns() for matrix in (*self.maps(), *ties)]
        return ~np.any([self.linear != 0, *used], axis=0)

    def equalities(self) -> Rows:
        """The rows that are equalities; the box holds those on a single coordinate."""
        return self.rows.take(np.flatnonzero(self.rows.lower == self.rows.upper))

    def free_directions(self, sizes: Array) -> LinearMap | None:
        """A basis that spans the directions open under the equalities; see ``null_basis``."""
        equalities = self.equalities() if len(self.rows) else self.rows
        return null_basis(equalities.matrix, self.lower != self.upper, sizes)

    def images(self, x: Array) -> tuple[Array, ...]:
        return tuple(term.matrix @ x for term in self.smooth)

    def parts(self, x: Array, images: Sequence[Array]) -> list[float]:
        """The summands of the objective; their sizes tell how much rounding the sum holds."""
        parts = [self.constant, float(self.linear @ x)]
        parts += [term.value(image) for term, image in zip(self.smooth, images, strict=True)]
        parts += [term.value(x) for term in (self.norm, *self.nuclear) if term is not None]
        return parts + [piece.value(x) for piece in self.conic]

    def value(self, x: Array) -> float:
        return sum(self.parts(x, self.images(x)))

    def is_feasible(self, x: Array, tolerance: float, typical: float = 0.0) -> bool:
        """Whether x meets the constraints, to the tolerance relative to its size or ``typical``."""
        reach = float(np.abs(x).max(initial=typical)) or 1.0
        margin = tolerance * reach
        # Solutions keep to the box exactly, so there a large entry need not excuse a small one.
        own = tolerance * (np.abs(x) + min(reach, 1.0))
        if (x < self.lower - own).any() or (x > self.upper + own).any():
            return False
        image, margins = self.rows.matrix @ x, margin * self.rows.matrix.row_norms()
        if (image < self.rows.lower - margins).any() or (image > self.rows.upper + margins).any():
            return False
        return all(
            np.linalg.norm(ball.argument(x), ball.order) <= ball.radius + tolerance * ball.radius
            for ball in self.balls
        ) and all(piece.violation(x, reach) <= tolerance for piece in self.conic)

    def structure(self) -> tuple[Any, ...]:
        """All that a solver may build on: everything but weights, smooth offsets and linear."""
        norm = self.norm
        return (
            tuple((t.matrix, t.quadratic, t.loss.half_line, t.loss.native) for t in self.smooth),
            (norm.argument.matrix, norm.argument.offset, norm.groups.labels) if norm else (),
            tuple((t.argument.matrix, t.argument.offset, t.shape) for t in self.nuclear),
            tuple(
                (piece.data, tuple((tie.matrix, tie.offset) for _, tie in piece.ties))
                for piece in self.conic
            ),
            (self.lower, self.upper, self.rows.matrix, self.rows.lower, self.rows.upper),
            tuple((b.argument.matrix, b.argument.offset, b.order, b.radius) for b in self.balls),
        )
