"""The terms φ(Kx) that PDHG keeps apart, each with the proximal operator of φ*."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from nrcmodel.linalg.arrays import EPS, Array, length, positive_or_one
from nrcmodel.linalg.maps import LinearMap
from nrcmodel.model import smooth
from nrcmodel.model.losses import NEGATIVE_LOG
from nrcmodel.model.program import Ball, Norm, Program, Rows

_PROX_STEPS = 3  # of Newton's method on a loss, from the last iteration's answer


class DualBlock(ABC):
    """``dual`` is the multiplier y. Row i has the dual step rho · scales[i]."""

    def __init__(self, matrix: LinearMap, scales: Array | float = 1.0) -> None:
        is_even = np.ndim(scales) and np.ptp(scales) <= EPS**0.5 * np.max(scales)
        self.matrix, self.scales = matrix, float(np.max(scales)) if is_even else scales
        self.dual = np.zeros(matrix.shape[0])
        self.rho = 1.0
        self._steps: Array | float = 1.0  # rho · scales
        self._map = matrix  # in the precision of the state

    def start(self, real: type) -> None:
        """Go on in this precision."""
        self._map = self._single if real is np.float32 else self.matrix
        self.dual = self.dual.astype(real)

    @cached_property
    def _single(self) -> LinearMap:
        return self.matrix.single()

    def cast(self, values: Any) -> Any:
        """An array or a number, in a form that keeps the precision of the state."""
        return values.astype(self.dual.dtype, copy=False) if np.ndim(values) else float(values)

    def at(self, x: Array) -> Array:
        """Kx, as a new array."""
        return x.copy() if self.matrix.is_identity else self.cast(self._map @ x)

    def squared_length(self, x: Array) -> float:
        """That of Kx, in the scales."""
        image = self.at(x)
        if np.ndim(self.scales):
            return float((self.scales * image) @ image)
        return float(self.scales) * float(image @ image)

    def retune(self) -> None:
        """Follow a change in rho or in the program."""
        self._steps = self.cast(self.rho * self.scales)

    def dual_step(self, x: Array, relaxation: float) -> Array:
        """The proximal step of the multiplier at x. ``dual`` moves on past it."""
        point = self.at(x)
        point *= self._steps
        point += self.dual
        found = self.dual_prox(point, self._steps)
        self.dual -= found
        self.dual *= 1 - relaxation
        self.dual += found
        return found

    def adjoint_of_dual(self) -> Array:
        return self.dual if self.matrix.is_identity else self._map.adjoint(self.dual)

    @abstractmethod
    def follow(self, program: Program) -> None:
        """Take the weights and offsets of this program."""

    @abstractmethod
    def dual_prox(self, point: Array, steps: Array | float) -> Array:
        """The argmin over y of φ*(y) + Σ (y − point)² / (2·steps). It may overwrite the point."""

    def gap(self, image: Array, dual: Array) -> tuple[float, float]:
        """φ(image) + φ*(dual) − image·dual, and the distance of the image from φ's domain."""
        return 0.0, 0.0

    def dual_radius(self) -> float:
        """The greatest length of a multiplier, for a norm; else zero."""
        return 0.0


class LossBlock(DualBlock):
    def __init__(self, program: Program, number: int, curvature: float) -> None:
        super().__init__(program.smooth[number].matrix, curvature or 1.0)
        self._number = number
        self._term = program.smooth[number]
        self._weights, self._offset = self._term.weights, self._term.offset
        self._argument = np.ones(len(self.dual))  # where the last proximal step ended
        self.is_quadratic = self._term.quadratic
        # What the proximal step adds to its point, and its factor in a closed form.
        self._shift = self._factor = np.zeros(0)

    def follow(self, program: Program) -> None:
        self._term = term = program.smooth[self._number]
        self._weights, self._offset = self.cast(term.weights), self.cast(term.offset)

    def retune(self) -> None:
        super().retune()
        weights, steps = self._weights, self._steps
        self._shift = steps * self._offset
        self._factor = weights / (weights + steps) if self.is_quadratic else 4 * steps * weights

    def dual_prox(self, point: Array, steps: Array | float) -> Array:
        weights, loss = self._weights, self._term.loss
        point += self._shift
        if self.is_quadratic:
            point *= self._factor
            return point
        if loss is NEGATIVE_LOG:
            root = point * point
            root += self._factor
            point -= np.sqrt(root, out=root)
            point *= 0.5
            return point
        # The root t of weights·f'(t) + steps·t = point, by steps that cannot overshoot by much.
        t = self._argument
        for _ in range(_PROX_STEPS):
            excess = weights * loss.slope(t) + steps * t - point
            curvature = smooth.second_derivative(self._term, t - self._term.offset)
            moved = t - excess / (curvature + steps)
            t = np.maximum(moved, t / 4) if loss.half_line else moved
        self._argument = t
        return point - steps * t


class NormBlock(DualBlock):
    def __init__(self, norm: Norm) -> None:
        matrix, groups = norm.argument.matrix, norm.groups
        lengths = groups.maxima(matrix.row_norms()) if matrix.is_explicit else 1.0
        super().__init__(
            matrix, (norm.weights / positive_or_one(np.asarray(lengths)))[groups.labels]
        )
        self._shift = norm.argument.offset if norm.argument.offset.any() else None
        self._norm, self._radii = norm, norm.weights

    def follow(self, program: Program) -> None:
        assert program.norm is not None
        self._norm, self._radii = program.norm, self.cast(program.norm.weights)

    def dual_prox(self, point: Array, steps: Array | float) -> Array:
        if self._shift is not None:
            point += steps * self._shift
        return self._norm.groups.project(point, self._radii, overwrite=True)

    def gap(self, image: Array, dual: Array) -> tuple[float, float]:
        image = image if self._shift is None else image + self._shift
        return float(self._norm.weights @ self._norm.groups.norms(image) - dual @ image), 0.0

    def dual_radius(self) -> float:
        return length(self._norm.weights)


class NuclearBlock(DualBlock):
    def __init__(self, program: Program, number: int) -> None:
        super().__init__(program.nuclear[number].argument.matrix)
        self._number = number
        self._term = program.nuclear[number]

    def follow(self, program: Program) -> None:
        self._term = program.nuclear[self._number]

    def dual_prox(self, point: Array, steps: Array | float) -> Array:
        point += steps * self._term.argument.offset
        return point - self._term.shrunk(point, self._term.weight)

    def gap(self, image: Array, dual: Array) -> tuple[float, float]:
        image = image + self._term.argument.offset
        return self._term.value_of(image) - float(dual @ image), 0.0

    def dual_radius(self) -> float:
        return self._term.weight * min(self._term.shape) ** 0.5


class RangeBlock(DualBlock):
    def __init__(self, rows: Rows) -> None:
        matrix = rows.matrix
        super().__init__(
            matrix, 1 / positive_or_one(matrix.row_squares()) if matrix.is_explicit else 1.0
        )
        self._lower, self._upper = rows.lower, rows.upper
        self._limits = rows.lower, rows.upper  # in the precision of the state

    def follow(self, program: Program) -> None:
        """The limits belong to the structure."""
        self._limits = self.cast(self._lower), self.cast(self._upper)

    def dual_prox(self, point: Array, steps: Array | float) -> Array:
        image = point / steps
        image -= np.minimum(np.maximum(image, self._limits[0]), self._limits[1])
        image *= steps
        return image

    def gap(self, image: Array, dual: Array) -> tuple[float, float]:
        limits = np.where(dual > 0, self._upper, np.where(dual < 0, self._lower, image))
        miss = (image - np.clip(image, self._lower, self._upper)) * np.sqrt(self.scales)
        return float(np.abs(dual) @ np.abs(limits - image)), length(miss)


class BallBlock(DualBlock):
    def __init__(self, ball: Ball) -> None:
        super().__init__(ball.argument.matrix)
        self._ball = ball

    def follow(self, program: Program) -> None:
        """The ball belongs to the structure."""

    def dual_prox(self, point: Array, steps: Array | float) -> Array:
        point += steps * self._ball.argument.offset
        radius = float(steps) * self._ball.radius
        if self._ball.order == 2:
            return point * max(1 - radius / (length(point) or 1.0), 0.0)
        sizes = -np.sort(-np.abs(point))
        level = max(float(np.max((np.cumsum(sizes) - radius) / np.arange(1, len(sizes) + 1))), 0.0)
        return np.clip(point, -level, level)

    def gap(self, image: Array, dual: Array) -> tuple[float, float]:
        ball, image = self._ball, image + self._ball.argument.offset
        size = float(np.linalg.norm(image, ball.order))
        miss = max(size - ball.radius, 0.0) / (size or 1.0) * length(image)
        return abs(ball.dual_norm(dual) * ball.radius - float(dual @ image)), miss
