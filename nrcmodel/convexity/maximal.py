"""The largest B's that the LMI allows, by SDP."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from nrcmodel.convexity.design import Design, demands
from nrcmodel.convexity.envelopes import demand_of
from nrcmodel.convexity.lmi import largest_scale
from nrcmodel.convexity.maxdet import fill_identity
from nrcmodel.convexity.whitening import Whitening, stacked_root
from nrcmodel.errors import ModelError, SolveError
from nrcmodel.model import matrices
from nrcmodel.model.factors import short_root
from nrcmodel.model.matrices import Array
from nrcmodel.model.nrc import Curvature, Penalty

_LARGEST_ORDER = 1000
_LARGEST_ROWS = 4000
_LEAK = 1e-7  # the root of a matrix with rounding errors has errors of this size


def largest_diagonal(design: Design, penalty: Penalty) -> Array:
    """The diagonal of BᵀB, with the other given B's as they are."""
    fixed = demands([envelope for envelope in design.given if envelope.penalty is not penalty])
    unit = demand_of(penalty, 1.0).bound
    entries = np.arange(len(unit.weights))
    owners = entries % (len(entries) // 2) if penalty.is_complex else entries
    return _largest_factors(design, fixed, unit, owners)


def largest_scales(design: Design, penalties: Sequence[Penalty]) -> Array:
    """A factor on BᵀB for each of these penalties, with the other given B's as they are."""
    fixed = demands([envelope for envelope in design.given if envelope.penalty not in penalties])
    parts = [demand_of(penalty, penalty.B).bound for penalty in penalties]
    width = design.model.convex.size
    roots = [part.root() for part in parts]
    if width <= _LARGEST_ORDER:
        roots = [root if root.shape[0] <= 2 * width else short_root(root) for root in roots]
    root = matrices.stack_rows(roots, width)
    owners = np.repeat(np.arange(len(roots)), [root.shape[0] for root in roots])
    return _largest_factors(design, fixed, Curvature(root, np.ones(len(owners))), owners)


def _largest_factors(
    design: Design, fixed: Sequence[Curvature], unit: Curvature, owners: Array
) -> Array:
    """Maximise Σ log f subject to H ⪰ K_fixed + Σ f[owners[i]] · (row i of unit)².

    The logarithm makes the answer independent of units and leaves no factor needlessly zero.
    """
    supply, basis, width = design.supply.parts, design.basis, design.model.convex.size
    if not largest_scale(supply, fixed, basis, "spectral").passes:
        raise ModelError("The other given B's already exceed the curvature of the cost.")
    rank = min(width, sum(len(part.weights) for part in supply))
    if rank > _LARGEST_ORDER or len(owners) > _LARGEST_ROWS:
        raise ModelError(
            f"Design by SDP is limited to curvature of rank {_LARGEST_ORDER} and to B's with "
            f"{_LARGEST_ROWS} rows. Use theta, or scale a B by the certificate's max_scale."
        )
    factors = np.zeros(owners.max() + 1)
    if not supply:
        return factors
    whitening = Whitening(supply, basis, width)
    taken = whitening.rows(stacked_root(fixed, width))[0]
    room, axes = np.linalg.eigh(np.eye(taken.shape[1]) - taken.T @ taken)
    rows, leaks = whitening.rows(unit.root())
    rows, has_room = rows @ axes, room > 1e-9
    lengths, squares = matrices.row_norms(rows), matrices.row_norms(unit.root()) ** 2
    leaks = np.maximum(leaks, matrices.row_norms(rows[:, ~has_room]) / np.maximum(lengths, 1e-300))
    # A factor stays zero if its rows reach a direction with no curvature left.
    allowed = np.bincount(owners, squares * leaks**2) <= _LEAK**2 * np.bincount(owners, squares)
    rows = rows[:, has_room] / np.sqrt(room[has_room])
    chosen = allowed & (np.bincount(owners, matrices.row_norms(rows)) > 0)
    if not chosen.any():
        return factors
    factors[chosen] = fill_identity(
        rows[chosen[owners]], (np.cumsum(chosen) - 1)[owners][chosen[owners]]
    )
    for loss in (1e-10, 1e-7, 1e-4, 1e-2):
        demand = [*fixed, unit.times((1 - loss) * factors[owners])]
        if largest_scale(supply, demand, basis, "spectral").passes:
            return (1 - loss) * factors
    raise SolveError("The designed B could not be certified: the curvature is too ill-conditioned.")
