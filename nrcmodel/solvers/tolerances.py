"""What a solver is asked for: an accuracy, within limits on time and work."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from nrcmodel.linalg.maps import LinearMap
from nrcmodel.linalg.precision import ROUNDING
from nrcmodel.solvers.outcomes import Cause, Failure

# Where the envelopes' gradient u is nearly zero, errors are measured against these shares of the
# smooth terms' gradient and of x.
_GRADIENT_SHARE = 1e-2
_SIZE_SHARE = 1e-7
_SIZE_CAP = 4  # x counts as at most this many u's, since a large mean must not loosen the rest
_GRADIENT_CAP = 100  # a gradient this far above the data is held by a constraint, and sets no scale
# Seconds for the calls of one iteration, and for each entry of a map with the vectors around it.
_CALLS = 6e-5
_SPARSE_ENTRY = 6e-9
_DENSE_ENTRY = 6e-10


class Budget:
    """Work in estimated seconds, not on the clock, so that the machine's load changes nothing."""

    def __init__(self, least: float, whole: Callable[[], float]) -> None:
        """``whole`` is costly, so it is asked for the limit only once ``least`` has been spent."""
        self._limit = least
        self._whole = whole
        self._spent = 0.0

    def covers(self, seconds: float) -> bool:
        """Spend the seconds, and say whether the total is still within the limit."""
        self._spent += seconds
        if self._spent > self._limit:
            self._limit = self._whole()
        return self._spent <= self._limit


def iteration_seconds(maps: Iterable[LinearMap]) -> float:
    """The estimated time of one first-order iteration with these maps."""
    entries = (
        m.stored * (_SPARSE_ENTRY if m.is_sparse else _DENSE_ENTRY) for m in maps if m.is_explicit
    )
    return _CALLS + sum(entries)


def reference_norms(u_norm: float, gradient_norm: float, size: float) -> tuple[float, float]:
    """What a change in u, and an error in x, are relative to."""
    of_u = max(u_norm, _GRADIENT_SHARE * gradient_norm, _SIZE_SHARE * size)
    of_x = max(of_u, min(size, _SIZE_CAP * of_u))
    return of_u, of_x


@dataclass(frozen=True)
class Tolerances:
    accuracy: float  # relative
    u_norm: float | None = 0.0  # the norm of the caller's u, if it has one yet
    deadline: float = math.inf
    final: bool = True  # the answer may be the one that is called optimal
    may_truncate: bool = False  # a long run may return early, to go on with a fresher u
    data_size: float = 0.0  # the root of a typical cost, if one is known
    budget: Budget | None = None
    effort: int = 1  # the factor on the work that a solver does before it may return early

    def capped(self, gradient_norm: float, size: float) -> float:
        if not self.data_size:
            return gradient_norm
        return min(gradient_norm, _GRADIENT_CAP * (self.data_size + size))

    def allowed(self, gradient_norm: float, size: float) -> float:
        """The error at which a solver may stop."""
        gradient_norm = self.capped(gradient_norm, size)
        u_norm = gradient_norm if self.u_norm is None else self.u_norm
        _, reference = reference_norms(u_norm, gradient_norm, size)
        return self.accuracy * reference + ROUNDING * (gradient_norm + size)

    def exhausted(self, seconds: float = 0.0) -> Failure | None:
        """The limit that has been reached, if any, after this much more estimated work."""
        if self.budget is not None and not self.budget.covers(seconds):
            return Failure(Cause.OVER_BUDGET)
        if time.perf_counter() > self.deadline:
            return Failure(Cause.OUT_OF_TIME)
        return None
