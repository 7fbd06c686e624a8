"""Which entries each Newton step may change."""

from __future__ import annotations

import numpy as np

from nrcmodel.linalg.arrays import Array
from nrcmodel.linalg.groups import Groups
from nrcmodel.solvers.kkt import with_their_groups, worst_violators

# A step admits this many entries, or half as many as it holds if that is more. It forms its Gram
# matrix anew, so faster growth costs up to half again where most of them stay zero.
_LEAST_ENTERING = 15
_CROWDED = 0.9  # a set of which this share is nonzero is far too small, and the next may triple it
_PROGRESS = 0.5  # the fall in the residual after which a set with an envelope drops its zeros


class Selection:
    """The working sets of one solve, as masks.

    With an envelope, v must range over one growing set, or the cost would keep changing. So zeros
    leave only when the residual has halved, which it can do only a few times.
    """

    def __init__(self, is_penalised: Array, groups: Groups | None, scores: int) -> None:
        self._is_free = ~is_penalised
        self._groups = groups
        # As a set nears the number of scores its Hessian turns singular, so it grows more slowly.
        self._largest_tripled = scores // 2
        self._chosen = np.ones_like(is_penalised)  # the last set; the start may have used any entry
        self._residual = np.inf  # the largest, when zeros last left

    def next(self, point: Array, residuals: Array, is_damped: bool) -> Array:
        """The held entries and the worst violators, in whole groups. A residual of 1 is allowed.

        A damped step stops short of its zeros, and so says nothing of how crowded its set is.
        """
        held = self._is_free | point.any(axis=0)
        is_crowded = np.count_nonzero(held) >= _CROWDED * np.count_nonzero(self._chosen)
        if len(point) == 1 or residuals.max() < _PROGRESS * self._residual:
            self._residual = residuals.max()
        else:
            held |= self._chosen
        count = int(np.count_nonzero(held))
        may_triple = is_crowded and not is_damped and 3 * count <= self._largest_tripled
        room = max(_LEAST_ENTERING, 2 * count if may_triple else count // 2)
        violators = np.flatnonzero(~held & (residuals > 1))
        held[worst_violators(violators, residuals[violators], room)] = True
        self._chosen = held if self._groups is None else with_their_groups(held, self._groups)
        return self._chosen
