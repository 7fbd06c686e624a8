"""How accurately the steps are solved: loosely at first, as in an inexact Newton method."""

from __future__ import annotations

import math
import time
from dataclasses import replace

from nrcmodel.linalg.arrays import length, ratio
from nrcmodel.linalg.precision import ROUNDING
from nrcmodel.model.smooth import data_size
from nrcmodel.solve.dca.stopping import State
from nrcmodel.solve.dca.subproblems import Subproblems
from nrcmodel.solvers.tolerances import Budget, Tolerances

_FORCING = 0.02  # steps are solved to this share of the residual
_TIGHT, _EXACT = 0.5, 0.01  # but to no less than this share of tol; the second without acceleration
GRACE = 1.0  # seconds that the first iteration gets in any case, so that a small model has a point
# The accuracy asked falls by these, so that the steps get tight even if the residual stands still.
_SHRINK, _SHRINK_IF_NOISY = 0.9, 0.1


# Truncated steps can feed each other's errors. They work twice as long once the errors have
# grown by this factor, which a change of step size alone does not cause, or have not fallen for
# this many iterations.
_GROWTH, _WAIT, _MOST_EFFORT = 10.0, 40, 64


class Schedule:
    """``tolerances`` are those of the next iteration."""

    def __init__(
        self,
        subproblems: Subproblems,
        tol: float,
        accelerate: bool,
        deadline: float,
        budget: Budget | None = None,
    ) -> None:
        self.tol = tol
        self.accelerates = accelerate
        self._deadline = deadline
        self._final_is_costly = subproblems.final_is_costly
        self._last_residual = math.inf
        self._least_error = math.inf
        self._idle = 0  # iterations since the error was least
        self._loose = accelerate and not subproblems.is_convex
        self._tightest = max((_TIGHT if accelerate else _EXACT) * tol, ROUNDING)
        self._accuracy = _FORCING if self._loose else self._tightest
        self.tolerances = Tolerances(
            accuracy=self._accuracy,
            u_norm=None if accelerate else 0.0,
            deadline=max(deadline, time.perf_counter() + GRACE),
            final=not self._loose,
            may_truncate=accelerate,
            data_size=data_size(subproblems.convex),
            budget=budget,
        )

    def tighten(self) -> None:
        self.tolerances = replace(self.tolerances, accuracy=self._tightest, final=True)

    def _watch(self, state: State) -> None:
        error = max(state.change, state.point.error)
        self._idle = 0 if error < self._least_error else self._idle + 1
        self._least_error = min(self._least_error, error)
        if state.point.truncated and (error > _GROWTH * self._least_error or self._idle > _WAIT):
            self._least_error, self._idle = error, 0
            self.tolerances = replace(
                self.tolerances, effort=min(2 * self.tolerances.effort, _MOST_EFFORT)
            )

    def follow(self, state: State) -> None:
        if self._loose:
            self._watch(state)
            shrunk = self._accuracy * (_SHRINK_IF_NOISY if state.noisy else _SHRINK)
            self._accuracy = max(min(shrunk, _FORCING * state.residual), self._tightest)
        self.tolerances = replace(
            self.tolerances,
            accuracy=self._accuracy,
            u_norm=length(state.point.u) if len(state.point.u) else self.tolerances.u_norm,
            deadline=self._deadline,
            final=False,
        )
        if state.residual <= self.tol or (
            self._accuracy <= self._tightest and self._may_end(state)
        ):
            self.tighten()
        self._last_residual = state.residual

    def _may_end(self, state: State) -> bool:
        """Whether the next iteration may be the last: at this rate, or for lack of progress."""
        if not (self._loose and self._final_is_costly):
            return True
        rate = ratio(state.residual, self._last_residual)
        return rate >= 1 or rate * state.residual <= self.tol
