"""Every use of CVXPY's private names, and of behaviour that it does not document."""

from __future__ import annotations

from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL
from cvxpy.reductions.solvers.conic_solvers.scs_conif import SCS

from nrcmodel.linalg.cones import Cones


def call_clarabel(
    arrays: Mapping[str, Any], cones: Cones, options: Mapping[str, Any], verbose: bool
) -> Any:
    """Clarabel's own solution of the problem with the arrays P, c, A and b."""
    return CLARABEL().solve_via_data(_data(arrays, cones), False, verbose, dict(options), None)


def call_scs(
    arrays: Mapping[str, Any],
    cones: Cones,
    options: Mapping[str, Any],
    verbose: bool,
    start: Mapping[str, Any] | None,
) -> Any:
    """The same for SCS, from the x, y and s of ``start``."""
    cache = {} if start is None else {cp.SCS: start}
    return SCS().solve_via_data(_data(arrays, cones), True, verbose, dict(options), cache)


def _data(arrays: Mapping[str, Any], cones: Cones) -> dict[str, Any]:
    lists = {name: getattr(cones, name).tolist() for name in ("soc", "psd", "p3d")}
    dims = SimpleNamespace(zero=cones.zero, nonneg=cones.nonneg, exp=cones.exp, pnd=[], **lists)
    return {**arrays, "dims": dims}
