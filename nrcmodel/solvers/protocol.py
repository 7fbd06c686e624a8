"""What every step is asked and what it answers.

Errors and norms are in the units of √cost: a change d in x counts as √(dᵀHd) and a gradient g
as √(gᵀH⁻¹g), with H the Hessian or its diagonal. So no tolerance depends on the user's units.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

from nrcmodel.linalg.arrays import Array, ridged_block
from nrcmodel.linalg.maps import LinearMap
from nrcmodel.model.multipliers import Multipliers
from nrcmodel.model.program import Program
from nrcmodel.verify.optimality import Optimality, check_program

ROUNDING = 1e-14  # the relative error of a sum of many products; no step can be asked for less
# Where the envelopes' gradient u is nearly zero, errors are measured against these shares of the
# smooth terms' gradient and of x.
_GRADIENT_SHARE, _SIZE_SHARE = 1e-2, 1e-7
# Seconds for the calls of one iteration, and for each entry of a map with the vectors around it.
_CALLS, _SPARSE_ENTRY, _DENSE_ENTRY = 6e-5, 6e-9, 6e-10
_SIZE_CAP = 4  # x counts as at most this many u's, since a large mean must not loosen the rest
_GRADIENT_CAP = 100  # a gradient this far above the data is held by a constraint, and sets no scale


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


class OverBudget(Exception):
    """The steps have done as much work as another route would take."""


class Budget:
    """Work in estimated seconds, not on the clock, so that a solve always takes the same route."""

    def __init__(self, first: float, whole: Callable[[], float]) -> None:
        """``whole`` is asked for the limit only once ``first`` has been spent."""
        self._limit, self._whole, self._spent = first, whole, 0.0

    def spend(self, seconds: float) -> None:
        self._spent += seconds
        if self._spent > self._limit:
            self._limit = self._whole()
            if self._spent > self._limit:
                raise OverBudget


def iteration_seconds(maps: Iterable[LinearMap]) -> float:
    """The estimated time of one first-order iteration with these maps."""
    entries = (
        m.stored * (_SPARSE_ENTRY if m.is_sparse else _DENSE_ENTRY) for m in maps if m.is_explicit
    )
    return _CALLS + sum(entries)


def reference_norms(u_norm: float, gradient_norm: float, size: float) -> tuple[float, float]:
    """What a change in u, and an error in x, are relative to."""
    of_u = max(u_norm, _GRADIENT_SHARE * gradient_norm, _SIZE_SHARE * size)
    return of_u, max(of_u, min(size, _SIZE_CAP * of_u))


@dataclass(frozen=True)
class Tolerances:
    accuracy: float  # relative
    u_norm: float | None = 0.0  # the norm of the caller's u, if it has one yet
    deadline: float = math.inf
    final: bool = True  # the answer may be the one that is called optimal
    may_truncate: bool = False  # a long run may return early, to go on with a fresher u
    data_size: float = 0.0  # the root of a typical cost, if one is known
    budget: Budget | None = None
    effort: int = 1  # the factor on the work that a step does before it may pause

    def capped(self, gradient_norm: float, size: float) -> float:
        if not self.data_size:
            return gradient_norm
        return min(gradient_norm, _GRADIENT_CAP * (self.data_size + size))

    def allowed(self, gradient_norm: float, size: float) -> float:
        """The error at which a step may stop."""
        gradient_norm = self.capped(gradient_norm, size)
        u_norm = gradient_norm if self.u_norm is None else self.u_norm
        reference = reference_norms(u_norm, gradient_norm, size)[1]
        return self.accuracy * reference + ROUNDING * (gradient_norm + size)

    def check_time(self, seconds: float = 0.0) -> None:
        """``seconds`` is the estimated work since the last call."""
        if self.budget is not None:
            self.budget.spend(seconds)
        if time.perf_counter() > self.deadline:
            raise TimeUp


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

    def hessian(self, ridge: float) -> Array:
        return ridged_block(self.gram, self.places, ridge) * self.scales * self.scales[:, None]


def known(multipliers: Multipliers) -> Callable[[Array], Multipliers]:
    return lambda gradient: multipliers


@dataclass(frozen=True, eq=False)
class Solution:
    x: Array
    images: tuple[Array, ...]  # matrix @ x for each smooth term
    error: float = 0.0  # the estimated distance to a minimiser
    gradient_norm: float = 0.0  # of the smooth part
    size: float = 0.0  # the norm of the images
    gap: float = 0.0  # the estimated excess of the objective over its minimum
    truncated: bool = False
    face: Face | None = None
    # From the smooth terms' gradient at x. Only an answer that is checked needs them.
    multipliers: Callable[[Array], Multipliers] = field(default=known(Multipliers()))


@dataclass(frozen=True, eq=False)
class Solved:
    """A program and a step's answer to it."""

    program: Program
    solution: Solution

    @cached_property
    def parts(self) -> list[float]:
        return self.program.parts(self.solution.x, self.solution.images)

    def check(self, program: Program | None = None) -> Optimality:
        """Its optimality, or that in a program with the same nonsmooth terms."""
        found = self.solution
        return check_program(
            program or self.program, found.x, found.images, found.multipliers, self.parts
        )


class Step(Protocol):
    """Built from a program, or refused by Unsuitable; then solves any of the same structure."""

    name: str

    def solve(self, program: Program, start: Array, tolerances: Tolerances) -> Solution: ...
