"""Explicit B's for many designed penalties that each hold a few variables.

An implicit envelope minimises over all the variables, so a hundred of them would cost a hundred
solves of the whole model. The variables outside the argument can be eliminated at once: on the
columns I, what is left of H is ((H⁻¹)_II)⁻¹.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from nrcmodel.linalg.arrays import Array, positive_or_one
from nrcmodel.model.losses import HALF_SQUARE
from nrcmodel.model.nrc import Curvature, Penalty, stacked_root
from nrcmodel.model.program import Program

_MANY, _LARGEST_ORDER = 4, 3000  # penalties that pay for an inverse, and its order
_WELL_POSED = 1e-8  # of H's eigenvalues on a unit diagonal; the inverse keeps half the digits


def condensed_roots(
    penalties: Sequence[Penalty], parts: Sequence[Curvature], convex: Program
) -> dict[Penalty, tuple[Array, float]]:
    """For each, B with BᵀB that Schur complement, and its share of the trace; or for none."""
    size, is_free = (
        convex.size,
        not (len(convex.equalities()) or (convex.lower == convex.upper).any()),
    )
    if not (len(penalties) >= _MANY and size <= _LARGEST_ORDER and is_free and parts):
        return {}
    if not all(map(_picks_variables, penalties)) or not all(p.matrix.is_explicit for p in parts):
        return {}
    H = stacked_root(parts, size).gram().dense()
    unit = positive_or_one(H.diagonal()) ** -0.5
    values, vectors = np.linalg.eigh(H * unit * unit[:, None])
    if values[0] < _WELL_POSED * values[-1]:
        return {}
    root, found = unit[:, None] * vectors / np.sqrt(values), {}
    for penalty in penalties:
        picks = penalty.argument.matrix.sparse()
        rows = picks.data[:, None] * root[picks.indices]
        B = np.linalg.inv(np.linalg.cholesky(rows @ rows.T))
        found[penalty] = (
            B,
            float(np.mean(np.sum(B * B, axis=0) * picks.data**2 / H.diagonal()[picks.indices])),
        )
    return found


def _picks_variables(penalty: Penalty) -> bool:
    matrix = penalty.argument.matrix
    is_plain = (
        penalty.eta is HALF_SQUARE and penalty.scalar_design == "never" and matrix.is_selector
    )
    return (
        is_plain
        and np.count_nonzero(matrix.used_columns()) == matrix.shape[0] < matrix.shape[1] / 2
    )
