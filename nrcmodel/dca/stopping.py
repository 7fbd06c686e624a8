"""When the iteration has converged, and when it can get no further."""

from __future__ import annotations

import math
from typing import Literal

from nrcmodel.dca.iteration import State
from nrcmodel.model.matrices import length

Outcome = Literal["converged", "stalled"]

_PATIENCE = 12


class Stopping:
    def __init__(self, tol: float, on_boundary: bool) -> None:
        """On the boundary of the condition, the cost may be linear along some direction."""
        self._tol, self._on_boundary = tol, on_boundary
        self._last_small_change = 0.0
        self._least_residual = self._least_value = math.inf
        self._idle = self._count = 0
        self._largest_change = 0.0

    def outcome(self, state: State) -> Outcome | None:
        self._count += 1
        self._largest_change = max(self._largest_change, state.change)
        if not state.final:
            return None
        # On a cost that falls for ever the residual shrinks only because the tilt grows.
        drifting = self._count > 5 and state.change > 0.9 * self._largest_change
        point = state.point
        if state.residual <= self._tol:
            if self._on_boundary:
                noise = max(3 * point.error, 1e-13 * length(point.tilt))
                drifting |= state.change > max(noise, 0.999 * self._last_small_change)
                self._last_small_change = state.change
            if not drifting:
                return "converged"
        gain = 0.5 if state.noisy else 1.0
        if (
            state.residual < gain * self._least_residual
            or point.value + point.slack < self._least_value
        ):
            self._idle = 0
        else:
            self._idle += _PATIENCE // 2 if state.noisy else 1
        self._least_residual = min(self._least_residual, state.residual)
        self._least_value = min(self._least_value, point.value - point.slack)
        if self._idle < _PATIENCE:
            return None
        # The tilt is often far smaller than x, so noise in it can still leave x accurate.
        creeping = self._on_boundary and drifting
        return "converged" if state.residual_in_x <= self._tol and not creeping else "stalled"
