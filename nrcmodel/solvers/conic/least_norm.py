"""Whether a program's constraints can be met, as shown by their point of least norm.

Any other point may be so far out, as with loose bounds, that its size excuses a violation.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nrcmodel.linalg.arrays import length, positive_or_one
from nrcmodel.linalg.maps import identity
from nrcmodel.model.losses import HALF_SQUARE
from nrcmodel.model.program import Program, Rows, Smooth
from nrcmodel.solvers.outcomes import Cause, Failure, Outcome, Solution, stalled
from nrcmodel.verify.feasibility import may_hide_contradiction

ACCURACY = 1e-7  # relative; the miss of a point that shows that the constraints can be met
_GAP = 0.5  # of that point's cost; a larger gap leaves its size in doubt
_GROWTH = 100  # times the last point's norm: the limits within that distance are taken in next
UNDECIDED = (Cause.STALLED, Cause.TOO_LARGE)  # the failures after which another try may succeed


def find_doubt(program: Program, solve: Callable[[Program], Outcome]) -> Failure | None:
    """None if a point meets the constraints; else a proof that none does, or why neither is known.

    Limits that are far from the origin ruin a solver's scaling, so they are left out until the
    point comes near them. If fewer limits cannot be met, neither can all.
    """
    radius = 0.0
    while True:
        found = solve(_least_norm(program, radius))
        if isinstance(found, Failure) and found.cause not in UNDECIDED:
            return found
        if isinstance(found, Solution) and _is_witness(program, found):
            return None
        norm = length(found.x) if isinstance(found, Solution) else 0.0
        if radius == math.inf:
            return stalled("no point was found that shows that the constraints can be met")
        radius = _GROWTH * norm if norm > radius else math.inf


def _is_witness(program: Program, found: Solution) -> bool:
    """Whether the point is feasible, and not only because it is needlessly large."""
    if not program.is_feasible(found.x, ACCURACY):
        return False
    is_least = found.gap <= _GAP * length(found.x) ** 2 / 2
    return is_least or not may_hide_contradiction(program, found.x, ACCURACY)


def _least_norm(program: Program, radius: float) -> Program:
    """Minimise ½‖x‖², without the linear limits that hold throughout the ball of this radius."""
    zero, rows = np.zeros(program.size), program.rows
    extent = radius * positive_or_one(rows.matrix.row_norms())
    lower = np.where(rows.lower < -extent, -np.inf, rows.lower)
    upper = np.where(rows.upper > extent, np.inf, rows.upper)
    has_limit = np.isfinite(lower) | np.isfinite(upper)
    return replace(
        program,
        linear=zero,
        smooth=(Smooth(HALF_SQUARE, np.ones(program.size), identity(program.size), zero),),
        norm=None,
        nuclear=(),
        conic=tuple(replace(piece, weights=0 * piece.weights) for piece in program.conic),
        lower=np.where(program.lower < -radius, -np.inf, program.lower),
        upper=np.where(program.upper > radius, np.inf, program.upper),
        rows=Rows(rows.matrix, lower, upper).take(np.flatnonzero(has_limit)),
    )
