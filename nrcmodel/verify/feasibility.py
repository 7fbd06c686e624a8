"""Whether an answer is good evidence that the constraints can be met at all.

A violation is judged relative to the size of x. So if the cost or a loose bound puts x far out, its
size can excuse constraints that contradict each other.
"""

from __future__ import annotations

import numpy as np

from nrcmodel.linalg.arrays import Array, positive_or_one
from nrcmodel.model.program import Program

_FAR = 100  # times what the constraints ask of x; nearer in, the usual check loses only two digits


def may_hide_contradiction(program: Program, x: Array, tolerance: float) -> bool:
    """Whether x is far larger than the constraints require, and misses them on their own scale."""
    reach = float(np.abs(x).max(initial=0))
    required = _distance(program, np.zeros_like(x), reach)
    return 0 < _FAR * required < reach and _distance(program, x, reach) > tolerance * required


def _distance(program: Program, x: Array, reach: float) -> float:
    """About how far x is from the constraint that it misses most. ``reach`` is a size of x."""
    rows = program.rows
    image = rows.matrix @ x
    misses = np.maximum(rows.lower - image, image - rows.upper)
    distances = [
        np.maximum(program.lower - x, x - program.upper).max(initial=0),
        (misses / positive_or_one(rows.matrix.row_norms())).max(initial=0),
    ]
    for ball in program.balls:
        miss = np.linalg.norm(ball.argument(x), ball.order) - ball.radius
        distances.append(miss / (np.linalg.norm(ball.argument.matrix.row_norms()) or 1.0))
    distances += [reach * term.violation(x, reach) for term in program.conic]
    return float(max(distances))
