"""Anderson mixing for a fixed-point map."""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dposv

from nrcmodel.linalg.arrays import Array, length

_MEMORY = 8  # past iterates mixed
_MOST_ENTRIES, _LEAST_MEMORY = 2**21, 3  # a large image keeps fewer
_REGULARISATION = 1e-8  # Tikhonov's, which keeps the weights small as the residuals grow parallel
_REACH = 200.0  # the longest extrapolation, in residuals


class Anderson:
    def __init__(self, size: int) -> None:
        memory = min(max(_MOST_ENTRIES // max(size, 1), _LEAST_MEMORY), _MEMORY)
        self._residuals, self._outputs = np.empty((memory, size)), np.empty((memory, size))
        self._gram = np.empty((memory, memory))
        self._count = 0
        self._last: tuple[Array, Array] | None = None  # residual and output

    def forget(self) -> None:
        self._count = 0
        self._last = None

    def propose(self, given: Array, output: Array) -> Array:
        """The next input after the map took ``given`` to ``output``, which may be ``output``."""
        residual, last = output - given, self._last
        self._last = (residual, output)
        if last is None:
            return output
        change = residual - last[0]
        scale = length(change)
        if not scale:
            return output
        slot, self._count = self._count % len(self._gram), self._count + 1
        used = min(self._count, len(self._gram))
        self._residuals[slot], self._outputs[slot] = change / scale, (output - last[1]) / scale
        products = self._residuals[:used] @ self._residuals[slot]
        self._gram[slot, :used] = self._gram[:used, slot] = products
        self._gram[slot, slot] += _REGULARISATION
        _, weights, failed = dposv(self._gram[:used, :used], self._residuals[:used] @ residual)
        jump = weights @ self._outputs[:used]
        reach = length(jump)
        if failed or not 0 < reach < np.inf:
            return output
        return output - min(1.0, _REACH * length(residual) / reach) * jump
