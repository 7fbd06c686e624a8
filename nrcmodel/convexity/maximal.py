"""The largest B's that the LMI allows, by SDP."""

from __future__ import annotations

from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from nrcmodel.convexity.dense import solve_sdp
from nrcmodel.convexity.design import Design, demands
from nrcmodel.convexity.envelopes import demand_of
from nrcmodel.convexity.lmi import largest_scale
from nrcmodel.convexity.whitening import Whitening, stacked_root
from nrcmodel.errors import ModelError, SolveError
from nrcmodel.model import matrices
from nrcmodel.model.matrices import Array
from nrcmodel.model.nrc import Curvature, Penalty

_LARGEST_ORDER = 300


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
    root = stacked_root(parts, design.model.convex.size)
    owners = np.repeat(np.arange(len(parts)), [len(part.weights) for part in parts])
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
    if min(width, sum(len(part.weights) for part in supply)) > _LARGEST_ORDER:
        raise ModelError(
            f"Design by SDP is limited to curvature of rank {_LARGEST_ORDER}. "
            "Use theta, or scale a B by the certificate's max_scale."
        )
    whitening = Whitening(supply, basis, width)
    taken = whitening.rows(stacked_root(fixed, width))[0]
    room, axes = np.linalg.eigh(np.eye(taken.shape[1]) - taken.T @ taken)
    rows, allowed = whitening.rows(unit.root())
    rows, has_room = rows @ axes, room > 1e-9
    allowed &= matrices.row_norms(rows[:, ~has_room]) <= 1e-9 * matrices.row_norms(rows)
    rows = rows[:, has_room] / np.sqrt(room[has_room])
    sizes = np.bincount(owners, matrices.row_norms(rows) ** 2)
    chosen = np.flatnonzero((np.bincount(owners, ~allowed) == 0) & (sizes > 0))
    factors = np.zeros(len(sizes))
    if not len(chosen):
        return factors
    loads = [rows[owners == owner].T @ rows[owners == owner] / sizes[owner] for owner in chosen]
    factors[chosen] = _fill_identity(np.array(loads)) / sizes[chosen]
    for loss in (1e-10, 1e-7, 1e-4, 1e-2):
        demand = [*fixed, unit.times((1 - loss) * factors[owners])]
        if largest_scale(supply, demand, basis, "spectral").passes:
            return (1 - loss) * factors
    raise SolveError("The designed B could not be certified: the curvature is too ill-conditioned.")


def _fill_identity(loads: Array) -> Array:
    """The f with Σ f[i] · loads[i] ⪯ I and the largest Σ log f."""
    count, order = loads.shape[:2]
    factors = cp.Variable(count)
    total = cp.reshape(loads.reshape(count, -1).T @ factors, (order, order), order="F")
    problem = cp.Problem(cp.Maximize(cp.sum(cp.log(factors))), [np.eye(order) - total >> 0])
    if not solve_sdp(problem, 5000):
        raise SolveError("SCS could not solve the design SDP.")
    found = np.maximum(factors.value, 0)
    # SCS is approximate, so move its answer exactly on to the boundary.
    return found / np.linalg.eigvalsh(np.tensordot(found, loads, 1))[-1]
