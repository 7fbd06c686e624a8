"""When a solve stops.

The change in u over an iteration is a subgradient of J. The *residual* is the larger of that
change and the steps' own error, relative to u. Only an iteration with tight steps can end a solve,
and only at a point that passes the check of ``verify/``. ``Stopping._judge`` has the rule.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

from nrcmodel.linalg.arrays import Array, length, ratio
from nrcmodel.linalg.precision import ROUNDING
from nrcmodel.solve.dca.subproblems import Point
from nrcmodel.solve.options import DEFAULT_TOL, Options
from nrcmodel.solvers.tolerances import Tolerances, reference_norms
from nrcmodel.verify.answer import Check

# The KKT residual is of first order in the error of x, with a constant that depends on the model.
# It may be this many times tol, or times the default tol, below which it would only see rounding.
_CHECK_MARGIN = 10
_PROOF = 1e-2  # a KKT residual this far within tol is enough by itself, as for a conic solver
_PATIENCE = 12  # iterations without progress; one whose steps are noisy counts for half of them
_TRUNCATED = 0.1  # and one whose steps were truncated for this share of one
_NOISY = 0.3  # a step that missed its tolerance by this share of the change in u drowns that change
_GAP_WEIGHT = 1e-2  # the steps' relative gap may be tol over this: their estimates of it are rough
_NEAR_ROUNDING = 10  # a gap within this many roundings of the value says nothing about x
_EXACT = 1e-4  # an active-set step this far within tol is tight, whatever it was asked
_ON_BOUNDARY = 1e-6  # with a smaller margin, the cost may be linear along some direction
# On a cost that falls for ever, u moves by the same amount in every iteration.
_SETTLING, _UNDIMINISHED, _CONSTANT = 5, 0.9, 0.999

_WITHIN_TOL = "The residual is within tol, and the point passes the check."
_PROVEN = "The point passes the check, and its KKT residual or its error in x is within tol."


class Decision(Enum):
    CONVERGED = auto()
    STALLED = auto()  # the point passes the check, but no iteration brings it within tol
    REJECTED = auto()  # the iteration has ended, at a point that fails the check
    TIME_LIMIT = auto()
    MAX_ITER = auto()


@dataclass(frozen=True, eq=False)
class State:
    """The best point so far, and how near to a minimiser it is."""

    point: Point
    change: float  # in u, over the iteration that gave the point
    residual: float
    residual_in_x: float  # the same, relative to the size of the solution
    noisy: bool  # the steps could not reach the accuracy asked, and their error dominates
    tight: bool  # a loose step that stands still proves nothing


def assess(u: Array, point: Point, tolerances: Tolerances, tol: float) -> State:
    """The state after an iteration took u to the point."""
    change, error, size = length(point.u - u), point.error, point.size
    gradient_norm = tolerances.capped(point.gradient_norm, size)
    # A convex model has no u, so the smooth terms' gradient, which is as large, stands in for it.
    u_norm = gradient_norm if not len(u) and tolerances.u_norm is None else length(point.u)
    of_u, of_x = reference_norms(u_norm, gradient_norm, size)
    # Where nothing gives x a scale the errors can look small, but not beside the cost itself.
    gap = max(point.gap - _NEAR_ROUNDING * point.rounding, 0.0)
    gap = _GAP_WEIGHT * ratio(gap, abs(point.value) + gradient_norm**2 + size**2)
    missed = error > max(tolerances.allowed(point.gradient_norm, size), _NOISY * change)
    return State(
        point=point,
        change=change,
        residual=max(ratio(change, of_u), ratio(error, of_x), gap),
        residual_in_x=max(ratio(max(change, error), max(of_u, gradient_norm, size)), gap),
        noisy=missed and not point.truncated,
        tight=tolerances.final or (point.faces is not None and error <= _EXACT * tol * of_u),
    )


def _proven(point: Point, check: Check) -> float:
    """How near J is to its minimum, relative, by the check and by the steps' own account."""
    return max(check.kkt_residual, ratio(point.gap, check.steps[0].scale))


class Stopping:
    """``margin`` is the certificate's, and ``check`` the common check of a point."""

    def __init__(
        self, options: Options, deadline: float, margin: float, check: Callable[[Point], Check]
    ) -> None:
        self.allowed = _CHECK_MARGIN * max(options.tol, DEFAULT_TOL)  # of the KKT residual
        self.residual = math.inf  # the measure by which the last state was judged
        self.reason = ""  # why the solve has converged, once it has
        self._tol = options.tol
        self._deadline = deadline
        self._check = check
        self._drift = _Drift(options.tol, on_boundary=0 <= margin < _ON_BOUNDARY)
        self._progress = _Progress()

    def decide(self, state: State) -> Decision | None:
        """Called once for each iteration; None means go on."""
        self.residual = state.residual
        self._drift.observe(state)
        decision = self._judge(state) if state.tight else None
        if decision in (Decision.CONVERGED, Decision.STALLED):
            return decision
        if decision is Decision.REJECTED:
            self._progress = _Progress()
        return Decision.TIME_LIMIT if time.perf_counter() > self._deadline else decision

    def accepts(self, state: State) -> bool:
        """Whether the answer of a method that takes no DC iterations has converged."""
        self.residual = state.residual
        check = self._check(state.point)
        if check.kkt_residual > self.allowed:
            return False
        self.residual = min(state.residual, _proven(state.point, check) / _PROOF)
        if self.residual <= self._tol:
            self.reason = _WITHIN_TOL if state.residual <= self._tol else _PROVEN
        return self.residual <= self._tol

    def _judge(self, state: State) -> Decision | None:
        point = state.point

        # 1. The residual is within tol, and not just because u keeps growing.
        is_drifting = self._drift.is_drifting(state)
        if state.residual <= self._tol and not is_drifting:
            if self._passes(point):
                self.reason = _WITHIN_TOL
                return Decision.CONVERGED
            return None if point.truncated else Decision.REJECTED

        # 2. Otherwise go on while further iterations can lower the residual.
        has_stalled = self._progress.has_stalled(state)
        is_convex = not (len(point.u) or point.truncated)  # then one exact x-step is all there is
        # Where u is zero at the solution, nothing can be small beside it.
        largest = max(length(point.u), state.change, point.error)
        u_vanishes = largest <= _PROOF * self._tol * point.gradient_norm
        if not (has_stalled or state.noisy or is_convex or u_vanishes):
            return None
        if not self._passes(point):
            return Decision.REJECTED if has_stalled else None

        # 3. They cannot, so a bound on J, or the residual relative to x, may stand in. An offset
        # can make x and the data huge, so those are only for steps that have no more to give.
        may_fall_for_ever = self._drift.on_boundary and is_drifting
        if not may_fall_for_ever and (u_vanishes or not point.truncated):
            proven = _proven(point, self._check(point))
            self.residual = min(
                self.residual, proven if is_convex and has_stalled else proven / _PROOF
            )
            if has_stalled:  # u is often far smaller than x, so noise in it can leave x accurate
                self.residual = min(self.residual, state.residual_in_x)
            if self.residual <= self._tol:
                self.reason = _PROVEN
                return Decision.CONVERGED

        # 4. No measure is within tol.
        return Decision.STALLED if has_stalled else None

    def _passes(self, point: Point) -> bool:
        return self._check(point).kkt_residual <= self.allowed


class _Drift:
    """Tells whether the residual may be small only because u keeps growing."""

    def __init__(self, tol: float, on_boundary: bool) -> None:
        self.on_boundary = on_boundary
        self._tol = tol
        self._count = 0
        self._largest_change = 0.0
        self._last_small_change = 0.0  # at the last residual within tol

    def observe(self, state: State) -> None:
        self._count += 1
        self._largest_change = max(self._largest_change, state.change)

    def is_drifting(self, state: State) -> bool:
        drifts = self._count > _SETTLING and state.change > _UNDIMINISHED * self._largest_change
        if self.on_boundary and state.residual <= self._tol:
            noise = max(state.point.error / _NOISY, 10 * ROUNDING * length(state.point.u))
            drifts |= state.change > max(noise, _CONSTANT * self._last_small_change)
            self._last_small_change = state.change
        return drifts


class _Progress:
    """Tells whether neither the residual nor J has improved for a while."""

    def __init__(self) -> None:
        self._least_residual = math.inf
        self._least_value = math.inf
        self._idle = 0.0

    def has_stalled(self, state: State) -> bool:
        point = state.point
        is_smaller = state.residual < self._least_residual / (2 if state.noisy else 1)
        if is_smaller or point.value + point.gap < self._least_value:
            self._idle = 0
        elif state.noisy:
            self._idle += _PATIENCE / 2
        else:
            self._idle += _TRUNCATED if point.truncated else 1
        self._least_residual = min(self._least_residual, state.residual)
        self._least_value = min(self._least_value, point.value - point.gap)
        return self._idle >= _PATIENCE
