"""The error on a nearly singular face, from the data: they hold twice the digits of the Gram."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from nrcmodel.linalg.arrays import Array, length
from nrcmodel.linalg.precision import ROUNDING
from nrcmodel.linalg.whitening import Whitening
from nrcmodel.model.program import Program
from nrcmodel.solvers.outcomes import (
    Face,
)

_ENTRIES = 2e7  # the SVD of more would cost far more than the solve
_BEYOND_GRADIENTS = 1e-8  # along a weaker direction, no gradient shows how far there is to go


def hidden_descent(
    program: Program, weights: Array, face: Face, x: Array, images: Sequence[Array]
) -> tuple[float, bool]:
    """For least squares plus Σ weights·|x|: the root of what a Newton step on the face would gain
    up to its first kink or bound, and whether other steps would be blind to that.
    """
    terms, free = program.smooth, face.free
    if not 0 < len(free) * sum(map(len, images)) <= _ENTRIES:
        return 0.0, False
    roots = np.sqrt(np.concatenate([term.weights for term in terms]))
    data = np.vstack([face.columns(term.matrix).dense() for term in terms])
    misfit = roots * np.concatenate([a + t.offset for a, t in zip(images, terms, strict=True)])
    whitening = Whitening(roots[:, None] * data / face.scales, ROUNDING)
    signs = np.sign(x[free]) * (weights[free] > 0)
    linear = (program.linear[free] + weights[free] * signs) / face.scales
    gradient = misfit @ whitening.left + whitening.rows(linear)
    move, values = -whitening.direction(gradient) / face.scales, whitening.values
    low = np.maximum(program.lower[free], np.where(signs > 0, 0, -np.inf))
    high = np.minimum(program.upper[free], np.where(signs < 0, 0, np.inf))
    overshoot = np.max(np.abs(move / (np.where(move > 0, high, low) - x[free])), initial=1.0)
    blind = len(values) == len(free) and values[-1] < _BEYOND_GRADIENTS * values[0]
    return length(gradient) / float(overshoot) ** 0.5, bool(blind)
