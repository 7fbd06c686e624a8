"""Start at the level of the data.

Differences do not see a constant, so nothing hurries an entry without data towards a large offset:
it moves by about the norm's weight in an iteration.
"""

from __future__ import annotations

import math

import numpy as np

from nrcmodel.linalg.arrays import Array
from nrcmodel.model.program import Program

_LEFT = 1e-2  # constants are an offset if they leave less than this share of the misfit's square
_MOST_ARRAYS = 16  # each takes a product with the data's map


def levelled(program: Program, start: Array) -> Array:
    """The start plus a constant on each of its arrays, if that is most of the way to the data."""
    terms, grids = [t for t in program.smooth if t.quadratic], program.all_grids()
    if not terms or len(grids) > _MOST_ARRAYS:
        return start
    roots = np.sqrt(np.concatenate([term.weights for term in terms]))

    def image(x: Array) -> Array:
        return roots * np.concatenate([term.matrix @ x for term in terms])

    constants = np.zeros((len(grids), program.size))
    for row, grid in zip(constants, grids, strict=True):
        row[grid.start : grid.start + math.prod(grid.shape)] = 1
    misfit = image(start) + roots * np.concatenate([term.offset for term in terms])
    images = np.column_stack([image(row) for row in constants])
    levels = np.linalg.lstsq(images.T @ images, -images.T @ misfit, rcond=None)[0]
    left = misfit + images @ levels
    if not left @ left < _LEFT * (misfit @ misfit):
        return start
    moved = np.clip(start + levels @ constants, program.lower, program.upper)
    return moved if program.value(moved) < program.value(start) else start
