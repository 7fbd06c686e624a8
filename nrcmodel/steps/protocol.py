"""What every step is asked and what it answers.

Errors and sizes are in the units of √cost: a change d in x counts as √(dᵀHd) and a gradient g
as √(gᵀH⁻¹g), with H the Hessian or its diagonal. So no tolerance depends on the user's units.
"""

from __future__ import annotations

import math
import time
from dataclasses import dataclass
from typing import Protocol

from nrcmodel.model.matrices import Array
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


@dataclass(frozen=True)
class Goal:
    accuracy: float
    scale: float = 0.0  # the size against which the caller measures its own progress
    deadline: float = math.inf
    final: bool = True  # the answer may be the one that is called optimal

    def allowed(self, force: float, size: float) -> float:
        """The error at which a step may stop."""
        unit = min(max(self.scale, 1e-2 * force), force)
        return self.accuracy * max(unit, 1e-7 * size) + 1e-14 * (force + size)

    def check_time(self) -> None:
        if time.perf_counter() > self.deadline:
            raise TimeUp


@dataclass(frozen=True, eq=False)
class Solution:
    x: Array
    images: tuple[Array, ...]  # matrix @ x for each smooth term
    error: float  # the estimated distance to a minimiser
    force: float  # the size of the smooth part's gradient
    size: float  # the size of the images
    slack: float  # the estimated excess of the objective over its minimum


class Step(Protocol):
    """Built from a program, or refused by Unsuitable; then solves any of the same structure."""

    name: str

    def solve(self, program: Program, start: Array, goal: Goal) -> Solution: ...
