"""What every step is asked and what it answers.

Errors and sizes are in the units of √cost: a change d in x counts as √(dᵀHd) and a gradient g
as √(gᵀH⁻¹g), with H the Hessian or its diagonal. So no tolerance depends on the user's units.
"""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import scipy.sparse as sp

from nrcmodel.model import matrices
from nrcmodel.model.matrices import Array, Matrix
from nrcmodel.model.program import Program


class Unsuitable(Exception):
    """The program lacks the structure that the step needs."""


class StepFailure(Exception):
    """The step could not finish."""


class Infeasible(Exception):
    """The program has no feasible point."""


class Unbounded(Exception):
    """The program is not bounded below."""


class TimeUp(Exception):
    """The deadline has passed."""


def yardsticks(tilt: float, force: float, size: float) -> tuple[float, float]:
    """The lengths against which a change in the tilt, and an error in x, are measured.

    The size of x counts only so far, since a large mean must not loosen everything else.
    """
    unit = max(tilt, 1e-2 * force, 1e-7 * size)
    return unit, max(unit, min(size, 4 * unit))


@dataclass(frozen=True)
class Goal:
    accuracy: float
    scale: float | None = 0.0  # the length of the caller's tilt, if it has one yet
    deadline: float = math.inf
    final: bool = True  # the answer may be the one that is called optimal
    may_pause: bool = False  # a long run may return early, to go on with a fresher tilt
    data_size: float = 0.0  # the root of a typical cost, if one is known

    def felt(self, force: float, size: float) -> float:
        """The force that counts. One far above the data rests on a constraint and sets no scale."""
        return min(force, 100 * (self.data_size + size)) if self.data_size else force

    def allowed(self, force: float, size: float) -> float:
        """The error at which a step may stop."""
        force = self.felt(force, size)
        unit = yardsticks(force if self.scale is None else self.scale, force, size)[1]
        return self.accuracy * unit + 1e-14 * (force + size)

    def check_time(self) -> None:
        if time.perf_counter() > self.deadline:
            raise TimeUp


@dataclass(frozen=True, eq=False)
class Face:
    """The coordinates at no kink or bound, on which a program is exactly quadratic."""

    free: Array
    scales: Array  # the roots of the Hessian's diagonal
    gram: Array  # holds the Hessian, scaled to a unit diagonal, at ``places``
    places: Array
    gathered: Mapping[int, Matrix]  # by id(matrix): columns that hold the free ones at ``places``

    def columns(self, matrix: Matrix) -> Matrix:
        known = self.gathered.get(id(matrix))
        picked = matrices.columns(matrix, self.free) if known is None else known[:, self.places]
        return picked.tocsr() if sp.issparse(picked) else picked

    def hessian(self, ridge: float) -> Array:
        block = matrices.ridged_block(self.gram, self.places, ridge)
        return block * self.scales * self.scales[:, None]


@dataclass(frozen=True, eq=False)
class Solution:
    x: Array
    images: tuple[Array, ...]  # matrix @ x for each smooth term
    error: float  # the estimated distance to a minimiser
    force: float  # the size of the smooth part's gradient
    size: float  # the size of the images
    slack: float  # the estimated excess of the objective over its minimum
    paused: bool = False
    face: Face | None = None


class Step(Protocol):
    """Built from a program, or refused by Unsuitable; then solves any of the same structure."""

    name: str

    def solve(self, program: Program, start: Array, goal: Goal) -> Solution: ...
