"""When a solve stops.

The change in u over an iteration is a subgradient of J. The *residual* is the larger of that
change and the steps' own error, relative to u. A solve has *converged* at the first iteration
with tight steps whose residual is at most ``tol``, unless J may be falling without bound. It has
*stalled* when neither the residual nor J has improved for a while; that still counts as converged
if the residual relative to x is at most ``tol``, or if J is shown to be within ``tol``/100 of its
minimum. Either way the point must then pass the check of ``verify/``, or it is *rejected* and the
solve goes on with better steps. Otherwise it stops at ``max_iter`` or at the deadline.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from nrcmodel.linalg.arrays import Array, length, ratio
from nrcmodel.solve.dca.subproblems import Point
from nrcmodel.solvers.protocol import ROUNDING, Tolerances, reference_norms
from nrcmodel.verify.answer import Check

Outcome = Literal["converged", "stalled", "rejected", "max_iter", "time_limit"]

# The check's kkt_residual is of first order in the error of x, with a constant that depends on the model.
# It may be this many times tol, or times the default tol, below which it would only see rounding.
_CHECK_MARGIN, _CHECK_FLOOR = 10, 1e-6
_PROOF = 1e-2  # a kkt_residual this far within tol is enough by itself, as it is for a conic solver
_PATIENCE = 12  # iterations without progress; one whose steps are noisy counts for half of them
_TRUNCATED = 0.1  # and one whose steps truncated, with more to give, for this share of one
_NOISY = (
    0.3  # a step that missed its tolerances by this share of the change in u drowns that change
)
_GAP_WEIGHT = 1e-2  # the steps' relative gap may be tol over this: their estimates of it are rough
_NEAR_ROUNDING = 10  # a gap within this many roundings of the value says nothing about x
_EXACT = 1e-4  # an active-set step this far within tol is tight, whatever it was asked
_ON_BOUNDARY = 1e-6  # with a smaller margin, the cost may be linear along some direction
# On a cost that falls for ever, u moves by the same amount in every iteration.
_SETTLING, _UNDIMINISHED, _CONSTANT = 5, 0.9, 0.999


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
        self,
        tol: float,
        max_iter: int,
        deadline: float,
        margin: float,
        check: Callable[[Point], Check],
    ) -> None:
        self._check, self.allowed = check, _CHECK_MARGIN * max(tol, _CHECK_FLOOR)
        self.residual = math.inf  # the measure by which the last state was judged
        self._tol, self._max_iter, self._deadline = tol, max_iter, deadline
        self._on_boundary = 0 <= margin < _ON_BOUNDARY
        self._least_residual = self._least_value = math.inf
        self._largest_change = self._last_small_change = 0.0
        self._idle, self._count = 0.0, 0

    def outcome(self, state: State) -> Outcome | None:
        """Called once for each iteration; None means go on."""
        self._count += 1
        self._largest_change = max(self._largest_change, state.change)
        self.residual = state.residual
        outcome = self._judge(state) if state.tight else None
        if outcome in ("converged", "stalled"):
            return outcome
        if time.perf_counter() > self._deadline:
            return "time_limit"
        return "max_iter" if self._count == self._max_iter else outcome

    def accepts(self, state: State) -> bool:
        """Whether the answer of a route that takes no DC iterations has converged."""
        self.residual = state.residual
        check = self._check(state.point)
        if check.kkt_residual > self.allowed:
            return False
        self.residual = min(state.residual, _proven(state.point, check) / _PROOF)
        return self.residual <= self._tol

    def _judge(self, state: State) -> Outcome | None:
        drifting, point = self._is_drifting(state), state.point
        converged = state.residual <= self._tol and not drifting
        stalled = not converged and self._has_stalled(state)
        is_convex = not (
            len(point.u) or point.truncated
        )  # then no further iteration has more to give
        # Where u is zero at the solution, nothing can be small beside it.
        largest = max(length(point.u), state.change, point.error)
        is_settled = largest <= _PROOF * self._tol * point.gradient_norm
        if not (converged or stalled or state.noisy or is_convex or is_settled):
            return None
        check = self._check(point)
        if check.kkt_residual > self.allowed:
            return self._reject() if stalled or (converged and not point.truncated) else None
        # The measures below are relative to x or to the data, which an offset can make huge. So
        # they are only for steps that have no more to give.
        if converged or (self._on_boundary and drifting) or (point.truncated and not is_settled):
            return "converged" if converged else "stalled" if stalled else None
        proven = _proven(point, check) / (1 if is_convex and stalled else _PROOF)
        # u is often far smaller than x, so noise in it can still leave x accurate.
        self.residual = min(state.residual, proven, state.residual_in_x if stalled else math.inf)
        return "converged" if self.residual <= self._tol else "stalled" if stalled else None

    def _reject(self) -> Outcome:
        self._least_residual = self._least_value = math.inf
        self._idle = 0
        return "rejected"

    def _is_drifting(self, state: State) -> bool:
        """Whether the residual may be small only because u keeps growing."""
        drifting = self._count > _SETTLING and state.change > _UNDIMINISHED * self._largest_change
        if self._on_boundary and state.residual <= self._tol:
            noise = max(state.point.error / _NOISY, 10 * ROUNDING * length(state.point.u))
            drifting |= state.change > max(noise, _CONSTANT * self._last_small_change)
            self._last_small_change = state.change
        return drifting

    def _has_stalled(self, state: State) -> bool:
        point = state.point
        smaller = state.residual < self._least_residual / (2 if state.noisy else 1)
        if smaller or point.value + point.gap < self._least_value:
            self._idle = 0
        else:
            self._idle += _PATIENCE / 2 if state.noisy else _TRUNCATED if point.truncated else 1
        self._least_residual = min(self._least_residual, state.residual)
        self._least_value = min(self._least_value, point.value - point.gap)
        return self._idle >= _PATIENCE
