"""The largest B's that the LMI allows, by SDP."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from nrcmodel.convexity.certify.lmi import largest_scale
from nrcmodel.convexity.design.envelopes import coupling_of
from nrcmodel.convexity.design.leftover import RESOLUTION, Leftover
from nrcmodel.convexity.design.maxdet import fill_identity
from nrcmodel.convexity.design.sharing import Design
from nrcmodel.errors import ModelError, SolveError
from nrcmodel.linalg.arrays import Array
from nrcmodel.linalg.blocks import stack_rows
from nrcmodel.linalg.factors import short_root
from nrcmodel.linalg.maps import Dense
from nrcmodel.model.nrc import Curvature, Penalty, concavity

# Each of some fifty Newton steps takes about a second at these sizes.
_LARGEST_ORDER, _LARGEST_ROWS = 1000, 4000
_SHORTFALLS = (1e-10, 1e-7, 1e-4, 1e-2)  # shares taken off the answer until it is certified


def largest_diagonal(design: Design, penalty: Penalty) -> Array:
    """The diagonal of BᵀB, with the other given B's as they are."""
    fixed = concavity([envelope for envelope in design.given if envelope.penalty is not penalty])
    unit = coupling_of(penalty, 1.0).bound
    entries = np.arange(len(unit.weights))
    owners = entries % (len(entries) // 2) if penalty.is_complex else entries
    return _largest_factors(design, fixed, unit, owners)


def largest_scales(design: Design, penalties: Sequence[Penalty]) -> Array:
    """A factor on BᵀB for each of these penalties, with the other given B's as they are."""
    fixed = concavity([envelope for envelope in design.given if envelope.penalty not in penalties])
    parts = [coupling_of(p, p.B).bound for p in penalties if p.B is not None]
    width = design.model.convex.size
    roots = [part.root() for part in parts]
    if width <= _LARGEST_ORDER:
        roots = [root if root.shape[0] <= 2 * width else Dense(short_root(root)) for root in roots]
    root = stack_rows(roots, width)
    owners = np.repeat(np.arange(len(roots)), [root.shape[0] for root in roots])
    return _largest_factors(design, fixed, Curvature(root, np.ones(len(owners))), owners)


def _largest_factors(
    design: Design, fixed: Sequence[Curvature], unit: Curvature, owners: Array
) -> Array:
    """Maximise Σ log f subject to H ⪰ K_fixed + Σ f[owners[i]] · (row i of unit)².

    The logarithm makes the answer independent of units and leaves no factor needlessly zero.
    """
    H, basis, width = design.bound.parts, design.basis, design.model.convex.size
    if not largest_scale(H, fixed, basis, "spectral").passes:
        raise ModelError("The other given B's already exceed the curvature of the cost.")
    rank = min(width, sum(len(part.weights) for part in H))
    if rank > _LARGEST_ORDER or len(owners) > _LARGEST_ROWS:
        raise ModelError(
            f"Design by SDP is limited to curvature of rank {_LARGEST_ORDER} and to B's with "
            f"{_LARGEST_ROWS} rows. Use theta, or scale a B by the certificate's max_scale."
        )
    factors = np.zeros(owners.max() + 1)
    if not H:
        return factors
    rows, leaks = Leftover(H, fixed, basis, width).whiten(unit.root())
    # A factor stays zero if its rows reach a direction with no curvature left.
    squares = unit.root().row_squares()
    allowed = np.bincount(owners, squares * leaks**2) <= RESOLUTION**2 * np.bincount(
        owners, squares
    )
    chosen = allowed & (np.bincount(owners, Dense(rows).row_norms()) > 0)
    if not chosen.any():
        return factors
    factors[chosen] = fill_identity(
        rows[chosen[owners]], (np.cumsum(chosen) - 1)[owners][chosen[owners]]
    )
    for loss in _SHORTFALLS:
        K = [*fixed, unit.times((1 - loss) * factors[owners])]
        if largest_scale(H, K, basis, "spectral").passes:
            return (1 - loss) * factors
    raise SolveError("The designed B could not be certified: the curvature is too ill-conditioned.")
