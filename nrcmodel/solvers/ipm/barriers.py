"""The slacks and multipliers of each kind of cone, and their part in a Newton step.

Each kind holds some rows of an image t = My + offset, with the multiplier p. Linearised, its
conditions read G·Δp = Δt + shift, where G is diagonal but for one rank-one term in each group.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TypeAlias

import numpy as np

from nrcmodel.linalg.arrays import Array
from nrcmodel.linalg.groups import Groups


class Barrier(ABC):
    """An iteration calls ``linearise``, ``shift`` and ``follow``, and then ``advance``."""

    def __init__(self, p: Array, degree: int) -> None:
        self.p = p
        self.degree = degree
        self.miss = np.zeros(len(p))  # the primal residual, at the last ``linearise``
        self._change = np.zeros(len(p))  # Δp, at the last ``follow``

    @abstractmethod
    def linearise(self, image: Array) -> Array:
        """The diagonal of G."""

    @abstractmethod
    def shift(self, target: float | None) -> Array:
        """That of the predictor, or of the corrector towards this product of slack and dual."""

    @abstractmethod
    def follow(self, move: Array, change: Array) -> float:
        """Take Δt and Δp; the largest share of them that stays inside is 1 over the result."""

    @abstractmethod
    def gap(self, share: float = 0.0) -> float:
        """The sum of the products, after this share of the move."""

    def advance(self, share: float) -> None:
        self.p = self.p + share * self._change


class Equalities(Barrier):
    """t = 0."""

    def __init__(self, image: Array) -> None:
        super().__init__(np.zeros(len(image)), degree=0)

    def linearise(self, image: Array) -> Array:
        self.miss = image
        return np.zeros(len(image))

    def shift(self, target: float | None) -> Array:
        return self.miss

    def follow(self, move: Array, change: Array) -> float:
        self._change = change
        return 0.0

    def gap(self, share: float = 0.0) -> float:
        return 0.0


class Orthant(Barrier):
    """t + Σ signs·s = 0 with s ≥ 0, whose duals z move by signs·Δp.

    With one slack that is t ≤ 0. With two, t is their difference and weight·|t| their cost.
    """

    def __init__(self, slacks: Array, duals: Array, p: Array) -> None:
        super().__init__(p, degree=slacks.size)
        self._s, self._z = slacks, duals
        self._signs = np.array([[1.0], [-1.0]])[: len(slacks)]
        # Of the present iteration: t, s/z, the part of Δs that Δp does not set, Δs and Δz.
        self._image = self._ratios = self._free = self._ds = self._dz = np.zeros(0)

    @staticmethod
    def limits(image: Array, least: Array, product: float) -> Orthant:
        slacks = np.maximum(-image, least)[None, :]
        return Orthant(slacks, product / slacks, product / slacks[0])

    @staticmethod
    def moduli(image: Array, weights: Array, product: float) -> Orthant:
        slacks = np.maximum([-image, image], 0) + product / weights
        return Orthant(slacks, np.array([weights, weights]), np.zeros(len(image)))

    def linearise(self, image: Array) -> Array:
        self._image, self._ratios = image, self._s / self._z
        self.miss = image + self._signed(self._s)
        return self._ratios.sum(axis=0)

    def _signed(self, values: Array) -> Array:
        return values[0] if len(values) == 1 else values[0] - values[1]

    def shift(self, target: float | None) -> Array:
        if target is None:
            self._free = -self._s
            return self._image
        aim = (target - self._ds * self._dz) / self._z
        self._free = aim - self._s
        return self._image + self._signed(aim)

    def follow(self, move: Array, change: Array) -> float:
        self._change, self._dz = change, self._signs * change
        self._ds = self._free - self._ratios * self._dz
        return -min(float((self._ds / self._s).min()), float((self._dz / self._z).min()))

    def gap(self, share: float = 0.0) -> float:
        if not share:
            return float(np.vdot(self._s, self._z))
        return float(np.vdot(self._s + share * self._ds, self._z + share * self._dz))

    def advance(self, share: float) -> None:
        super().advance(share)
        self._s, self._z = self._s + share * self._ds, self._z + share * self._dz


Pair: TypeAlias = tuple[Array, Array]  # a number for each group, and a vector on the groups


class SecondOrder(Barrier):
    """s = (height, t) and z = (bound, −p) in second-order cones, in Nesterov and Todd's scaling.

    For a norm the bound is its weight, and for a ball the height is its radius. G⁻¹ is
    1/η² + ``factors``·wwᵀ on each group, with w its ``axis``.
    """

    def __init__(
        self, image: Array, groups: Groups, sizes: Array, is_ball: bool, product: float
    ) -> None:
        """``sizes`` has each group's weight, or its radius."""
        super().__init__(np.zeros(len(image)), degree=groups.count)
        self.groups = groups
        self._is_ball = is_ball
        lengths, unset = groups.norms(image), np.zeros(0)
        if is_ball:
            self._s = (sizes, groups.times(image, sizes / np.maximum(2 * lengths, sizes)))
            self._z = (product / sizes, self.p)
        else:
            self._s = (2 * lengths + product / sizes, image)
            self._z = (sizes, self.p)
        # The scaling W = η·H(w₀, axis), with 2w₀² − 1, and the scaled point Wz with its root.
        self.axis = self.factors = self._w0 = self._eta = self._stretch = unset
        self._point: Pair = (unset, unset)
        self._root_of_point = unset
        # The present direction: its right side, its moves, and those in the scaling.
        self._head = self._shift = unset
        self._ds = self._dz = self._scaled_ds = self._scaled_dz = self._point

    def _dot(self, first: Array, second: Array) -> Array:
        return self.groups.sums(first * second)

    def _root(self, pair: Pair) -> Array:
        lengths = self.groups.norms(pair[1])
        return np.sqrt((pair[0] - lengths) * (pair[0] + lengths))

    def linearise(self, image: Array) -> Array:
        (s0, s1), (z0, z1), times = self._s, self._z, self.groups.times
        self.miss = image - s1
        s_root, z_root = self._root(self._s), self._root(self._z)
        twice = np.sqrt(2 + 2 * (s0 * z0 + self._dot(s1, z1)) / (s_root * z_root))
        self._w0 = (s0 / s_root + z0 / z_root) / twice
        self.axis = times(s1, 1 / (s_root * twice)) - times(z1, 1 / (z_root * twice))
        self._eta, self._stretch = np.sqrt(s_root / z_root), 2 * self._w0**2 - 1
        self._point, self._root_of_point = self._scaled(self._z, 1), np.sqrt(s_root * z_root)
        self.factors = 2 / self._eta**2 * (1 if self._is_ball else -1 / self._stretch)
        return (self._eta**2)[self.groups.labels]

    def _scaled(self, pair: Pair, power: int) -> Pair:
        """W·pair, or W⁻¹·pair."""
        along, factor = power * self._dot(self.axis, pair[1]), self._eta**power
        tail = pair[1] + self.groups.times(self.axis, power * (pair[0] + along / (1 + self._w0)))
        return factor * (self._w0 * pair[0] + along), self.groups.times(tail, factor)

    def shift(self, target: float | None) -> Array:
        (head, tail), times = (-self._s[0], -self._s[1]), self.groups.times
        if target is not None:
            (a0, a1), (b0, b1), (l0, l1) = self._scaled_ds, self._scaled_dz, self._point
            c0, c1 = target - a0 * b0 - self._dot(a1, b1), -(times(a1, b0) + times(b1, a0))
            first = (l0 * c0 - self._dot(l1, c1)) / self._root_of_point**2
            extra = self._scaled((first, times(c1 - times(l1, first), 1 / l0)), 1)
            head, tail = head + extra[0], tail + extra[1]
        self._head, self._shift = head, self.miss - tail
        if self._is_ball:
            self._shift = self._shift + times(self.axis, 2 * self._w0 * head / self._stretch)
        return self._shift

    def follow(self, move: Array, change: Array) -> float:
        self._change, still = change, np.zeros(self.groups.count)
        if self._is_ball:
            along = 2 * self._w0 * self._dot(self.axis, change)
            self._ds = (still, move + self.miss)
            self._dz = ((self._head / self._eta**2 + along) / self._stretch, -change)
        else:
            along = 2 * self._w0 * self._dot(self.axis, move + self._shift)
            self._ds = (self._head + along / self._stretch, move + self.miss)
            self._dz = (still, -change)
        self._scaled_ds, self._scaled_dz = self._scaled(self._ds, -1), self._scaled(self._dz, 1)
        return max(self._excursion(self._scaled_ds), self._excursion(self._scaled_dz))

    def _excursion(self, move: Pair) -> float:
        """Minus the least eigenvalue of the move, in the scaling that takes the point to 1."""
        root = self._root_of_point
        l0, l1 = self._point[0] / root, self.groups.times(self._point[1], 1 / root)
        head = l0 * move[0] - self._dot(l1, move[1])
        tail = move[1] - self.groups.times(l1, (head + move[0]) / (l0 + 1))
        return float(((self.groups.norms(tail) - head) / root).max())

    def _moved(self, share: float) -> tuple[Pair, Pair]:
        s, z = (
            (v[0] + share * d[0], v[1] + share * d[1])
            for v, d in ((self._s, self._ds), (self._z, self._dz))
        )
        return s, z

    def gap(self, share: float = 0.0) -> float:
        s, z = self._moved(share) if share else (self._s, self._z)
        return float(s[0] @ z[0] + s[1] @ z[1])

    def advance(self, share: float) -> None:
        self._s, self._z = self._moved(share)
        self.p = -self._z[1]
