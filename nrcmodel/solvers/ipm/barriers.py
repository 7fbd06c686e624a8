"""The slacks and multipliers of each kind of cone, and their part in a Newton step.

Each kind holds some rows of an image t = My + offset, with the multiplier p. Linearised, its
conditions read G·Δp = Δt + shift, where G is diagonal but for one rank-one term in each group.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from nrcmodel.linalg.arrays import Array

_OF_THE_WAY = 0.8  # to zero, that a corrector takes a degenerate row; the rest keeps it inside


class Target(NamedTuple):
    """What a corrector aims at."""

    product: float  # of each slack and its dual
    is_local: bool  # the predictor went nearly all the way, so the solution is close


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
    def shift(self, target: Target | None) -> Array:
        """That of the predictor, or of the corrector towards this target."""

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

    def shift(self, target: Target | None) -> Array:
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

    def shift(self, target: Target | None) -> Array:
        if target is None:
            self._free = -self._s
            return self._image
        second_order = self._ds * self._dz
        if target.is_local:
            # Where slack and dual both tend to zero, Newton's step only halves each. A correction
            # that is larger by 1/fall² takes both to zero, and leaves the other rows as they were.
            fall = np.maximum(np.abs(self._ds / self._s), np.abs(self._dz / self._z))
            second_order *= np.maximum(_OF_THE_WAY / np.maximum(fall, 0.5) ** 2, 1)
        aim = (target.product - second_order) / self._z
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
