"""Second-order cones in Nesterov and Todd's scaling: norms, balls, and general constraints.

Each cone has a slack s = (s₀, s₁) with s₀ ≥ ‖s₁‖, and a dual z = (z₀, z₁) of the same kind. Their
linearised product reads Δs + W²·Δz = right. The scaling is W = η·H(w₀, w₁), with H a hyperbolic
rotation. The three kinds differ in which of the heads s₀ and z₀ is fixed.
"""

from __future__ import annotations

from abc import abstractmethod
from typing import NamedTuple, TypeAlias

import numpy as np

from nrcmodel.linalg.arrays import Array
from nrcmodel.linalg.groups import Groups
from nrcmodel.solvers.ipm.barriers import Barrier, Target

Pair: TypeAlias = tuple[Array, Array]  # a head for each cone, and a vector of all their tails


class RankOne(NamedTuple):
    """The terms factor·axis·axisᵀ of G⁻¹, one on each group of rows."""

    groups: Groups
    axis: Array
    factors: Array


class SecondOrder(Barrier):
    def __init__(self, tails: Groups, s: Pair, z: Pair) -> None:
        self._tails = tails
        self._s, self._z = s, z
        super().__init__(self._multiplier(), degree=tails.count)
        # The scaling, and the scaled point Wz with the root of its determinant.
        self._w0 = self._w1 = self._eta = self._root_of_point = np.zeros(0)
        self._point: Pair = s
        # The present direction: its right side, its moves, and those in the scaling.
        self._right = self._ds = self._dz = self._scaled_ds = self._scaled_dz = s

    @abstractmethod
    def rank_one(self) -> RankOne:
        """At the last ``linearise``."""

    @abstractmethod
    def _shift(self) -> Array:
        """That of the rows, for the present right side."""

    @abstractmethod
    def _moves(self, move: Array, change: Array) -> tuple[Pair, Pair]:
        """Δs and Δz, from Δt and Δp."""

    def _multiplier(self) -> Array:
        return -self._z[1]

    def linearise(self, image: Array) -> Array:
        self.miss = image - self._s[1]
        self._rescale()
        return (self._eta**2)[self._tails.labels]

    def _rescale(self) -> None:
        (s0, s1), (z0, z1), times = self._s, self._z, self._tails.times
        s_root, z_root = self._root(self._s), self._root(self._z)
        twice = np.sqrt(2 + 2 * (s0 * z0 + self._dot(s1, z1)) / (s_root * z_root))
        self._w0 = (s0 / s_root + z0 / z_root) / twice
        self._w1 = times(s1, 1 / (s_root * twice)) - times(z1, 1 / (z_root * twice))
        self._eta = np.sqrt(s_root / z_root)
        self._point = self._scaled(self._z, 1)
        self._root_of_point = np.sqrt(s_root * z_root)

    @property
    def _stretch(self) -> Array:
        """The first entry of H²."""
        return 2 * self._w0**2 - 1

    def _dot(self, first: Array, second: Array) -> Array:
        return self._tails.sums(first * second)

    def _root(self, pair: Pair) -> Array:
        lengths = self._tails.norms(pair[1])
        return np.sqrt((pair[0] - lengths) * (pair[0] + lengths))

    def _scaled(self, pair: Pair, power: int) -> Pair:
        """W·pair, or W⁻¹·pair."""
        along, factor = power * self._dot(self._w1, pair[1]), self._eta**power
        tail = pair[1] + self._tails.times(self._w1, power * (pair[0] + along / (1 + self._w0)))
        return factor * (self._w0 * pair[0] + along), self._tails.times(tail, factor)

    def shift(self, target: Target | None) -> Array:
        head, tail = -self._s[0], -self._s[1]
        if target is not None:
            extra = self._correction(target.product)
            head, tail = head + extra[0], tail + extra[1]
        self._right = (head, tail)
        return self._shift()

    def _correction(self, product: float) -> Pair:
        """W·(λ⁻¹ ∘ c) in the Jordan algebra, for the scaled point λ and c = product − Δs ∘ Δz."""
        (a0, a1), (b0, b1), (l0, l1) = self._scaled_ds, self._scaled_dz, self._point
        times = self._tails.times
        c0 = product - a0 * b0 - self._dot(a1, b1)
        c1 = -(times(a1, b0) + times(b1, a0))
        head = (l0 * c0 - self._dot(l1, c1)) / self._root_of_point**2
        return self._scaled((head, times(c1 - times(l1, head), 1 / l0)), 1)

    def follow(self, move: Array, change: Array) -> float:
        self._ds, self._dz = self._moves(move, change)
        self._scaled_ds, self._scaled_dz = self._scaled(self._ds, -1), self._scaled(self._dz, 1)
        return max(self._excursion(self._scaled_ds), self._excursion(self._scaled_dz))

    def _excursion(self, move: Pair) -> float:
        """Minus the least eigenvalue of the move, in the scaling that takes the point to 1."""
        root = self._root_of_point
        l0, l1 = self._point[0] / root, self._tails.times(self._point[1], 1 / root)
        head = l0 * move[0] - self._dot(l1, move[1])
        tail = move[1] - self._tails.times(l1, (head + move[0]) / (l0 + 1))
        return float(((self._tails.norms(tail) - head) / root).max())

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
        self.p = self._multiplier()


class Norms(SecondOrder):
    """Σ weight·‖t‖ over the groups. The head of each dual is its weight."""

    def __init__(self, image: Array, groups: Groups, weights: Array, product: float) -> None:
        heads = 2 * groups.norms(image) + product / weights
        super().__init__(groups, (heads, image), (weights, np.zeros(len(image))))

    def rank_one(self) -> RankOne:
        return RankOne(self._tails, self._w1, -2 / (self._eta**2 * self._stretch))

    def _shift(self) -> Array:
        return self.miss - self._right[1]

    def _moves(self, move: Array, change: Array) -> tuple[Pair, Pair]:
        along = 2 * self._w0 * self._dot(self._w1, move + self._shift())
        head = self._right[0] + along / self._stretch
        return (head, move + self.miss), (np.zeros(self.degree), -change)


class Balls(SecondOrder):
    """‖t‖ ≤ radius on each group. The head of each slack is its radius."""

    def __init__(self, image: Array, groups: Groups, radii: Array, product: float) -> None:
        inside = groups.times(image, radii / np.maximum(2 * groups.norms(image), radii))
        super().__init__(groups, (radii, inside), (product / radii, np.zeros(len(image))))

    def rank_one(self) -> RankOne:
        return RankOne(self._tails, self._w1, 2 / self._eta**2)

    def _shift(self) -> Array:
        head, tail = self._right
        return self.miss - tail + self._tails.times(self._w1, 2 * self._w0 * head / self._stretch)

    def _moves(self, move: Array, change: Array) -> tuple[Pair, Pair]:
        along = 2 * self._w0 * self._dot(self._w1, change)
        head = (self._right[0] / self._eta**2 + along) / self._stretch
        return (np.zeros(self.degree), move + self.miss), (head, -change)


class Constraints(SecondOrder):
    """t₀ ≥ ‖t₁‖ on each group, whose rows are consecutive with t₀ first. Neither head is fixed."""

    def __init__(self, image: Array, groups: Groups, least: Array, product: float) -> None:
        """``least`` is how far inside its cone each slack starts."""
        self._groups = groups
        self._is_head = np.diff(groups.labels, prepend=-1) > 0
        tails = Groups(groups.labels[~self._is_head], groups.count)
        head, tail = self._split(image)
        head = np.maximum(head, 2 * tails.norms(tail) + least)
        super().__init__(tails, (head, tail), (product / head, np.zeros(len(tail))))

    def _split(self, values: Array) -> Pair:
        return values[self._is_head], values[~self._is_head]

    def _joined(self, head: Array, tail: Array) -> Array:
        values = np.empty(len(self._is_head))
        values[self._is_head], values[~self._is_head] = head, tail
        return values

    def _multiplier(self) -> Array:
        return -self._joined(*self._z)

    def linearise(self, image: Array) -> Array:
        self.miss = image - self._joined(*self._s)
        self._rescale()
        return self._joined(-(self._eta**2), (self._eta**2)[self._tails.labels])

    def rank_one(self) -> RankOne:
        return RankOne(self._groups, self._joined(self._w0, -self._w1), 2 / self._eta**2)

    def _shift(self) -> Array:
        return self.miss - self._joined(*self._right)

    def _moves(self, move: Array, change: Array) -> tuple[Pair, Pair]:
        return self._split(move + self.miss), self._split(-change)
