"""What a solver returns: a ``Solution``, or a ``Failure`` with its cause.

Errors and norms are in the units of √cost: a change d in x counts as √(dᵀHd) and a gradient g
as √(gᵀH⁻¹g), with H the Hessian or its diagonal. So no tolerance depends on the user's units.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property
from typing import TypeAlias

from nrcmodel.linalg.arrays import Array, ridged_block
from nrcmodel.linalg.maps import LinearMap
from nrcmodel.linalg.precision import RIDGE
from nrcmodel.model.multipliers import Multipliers
from nrcmodel.model.program import Program
from nrcmodel.verify.optimality import Optimality, check_program


class Cause(Enum):
    STALLED = "stalled"  # the solver can get no further
    UNSUITABLE = "unsuitable"  # the data lack something that the structure did not show
    TOO_LARGE = "too large"  # for the memory that the process may use
    OUT_OF_TIME = "out of time"
    OVER_BUDGET = "over budget"  # it has done as much work as the plan's next stage would take
    INFEASIBLE = "infeasible"  # proved, as is
    UNBOUNDED = "unbounded"


@dataclass(frozen=True)
class Failure:
    """The end of a run that has no point to give."""

    cause: Cause
    reason: str = ""

    def __str__(self) -> str:
        return self.reason or self.cause.value


def stalled(reason: str) -> Failure:
    return Failure(Cause.STALLED, reason)


def too_large(reason: str) -> Failure:
    return Failure(Cause.TOO_LARGE, reason)


def unsuitable(reason: str) -> Failure:
    return Failure(Cause.UNSUITABLE, reason)


@dataclass(frozen=True, eq=False)
class Face:
    """The coordinates at no kink or bound, on which a program is exactly quadratic."""

    free: Array
    scales: Array  # the roots of the Hessian's diagonal
    gram: Array  # holds the Hessian, scaled to a unit diagonal, at ``places``
    places: Array
    gathered: Mapping[LinearMap, LinearMap]  # some columns of each, the free ones at ``places``

    def columns(self, matrix: LinearMap) -> LinearMap:
        known = self.gathered.get(matrix)
        return matrix.columns(self.free) if known is None else known.columns(self.places)

    def hessian(self) -> Array:
        return ridged_block(self.gram, self.places, RIDGE) * self.scales * self.scales[:, None]


def known(multipliers: Multipliers) -> Callable[[Array], Multipliers]:
    return lambda gradient: multipliers


@dataclass(frozen=True, eq=False)
class Solution:
    """A point that has converged to the tolerances, unless it is ``truncated``."""

    x: Array
    images: tuple[Array, ...]  # matrix @ x for each smooth term
    error: float = 0.0  # the estimated distance to a minimiser
    gradient_norm: float = 0.0  # of the smooth part
    size: float = 0.0  # the norm of the images
    gap: float = 0.0  # the estimated excess of the objective over its minimum
    truncated: bool = False  # the run was cut short, and another would get further
    face: Face | None = None
    note: str = ""  # what failed on the way
    # From the smooth terms' gradient at x. Only an answer that is checked needs them.
    multipliers: Callable[[Array], Multipliers] = field(default=known(Multipliers()))


Outcome: TypeAlias = Solution | Failure


@dataclass(frozen=True, eq=False)
class Solved:
    """A program and a solution of it."""

    program: Program
    solution: Solution

    @cached_property
    def parts(self) -> list[float]:
        return self.program.parts(self.solution.x, self.solution.images)

    def check(self, program: Program | None = None, data_size: float = 0.0) -> Optimality:
        """Its optimality, or that in a program with the same nonsmooth terms."""
        found = self.solution
        return check_program(
            program or self.program, found.x, found.images, found.multipliers, self.parts, data_size
        )
