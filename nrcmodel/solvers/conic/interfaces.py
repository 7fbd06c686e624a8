"""Calls to the conic solvers, on data that is already scaled."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from nrcmodel.errors import ModelError, NRCError
from nrcmodel.linalg.arrays import Array, shortage
from nrcmodel.linalg.cones import Cones
from nrcmodel.solvers.conic.calls import SCS_INTERRUPTED, call_solver, pass_on_interrupt
from nrcmodel.solvers.outcomes import Failure, stalled, too_large
from nrcmodel.solvers.tolerances import Tolerances

# Every status of Clarabel's SolverStatus and of SCS's glbopts.h, with None for "no answer". A
# claim that a step is infeasible or unbounded is believed only if its ray passes our own check.
CLARABEL_ENDINGS = {
    **dict.fromkeys(("Solved", "AlmostSolved"), cp.OPTIMAL),
    **dict.fromkeys(("PrimalInfeasible", "AlmostPrimalInfeasible"), cp.INFEASIBLE),
    **dict.fromkeys(("DualInfeasible", "AlmostDualInfeasible"), cp.UNBOUNDED),
    # Rounding stopped it, perhaps at a good point.
    **dict.fromkeys(("InsufficientProgress", "NumericalError"), cp.OPTIMAL_INACCURATE),
    **dict.fromkeys(("Unsolved", "MaxIterations", "MaxTime", "CallbackTerminated")),
}
SCS_ENDINGS = {
    **dict.fromkeys((1, 2), cp.OPTIMAL),  # the second of each pair is "inaccurate"
    **dict.fromkeys((-2, -7), cp.INFEASIBLE),
    **dict.fromkeys((-1, -6), cp.UNBOUNDED),
    **dict.fromkeys((0, -3, -4, SCS_INTERRUPTED)),  # unfinished, indeterminate, failed
}
_TIGHTEST, _LOOSE = 1e-11, 1e-9  # Clarabel's tolerances; below the first it only meets rounding
_SCS_LOOSEST, _SCS_SHARE = 1e-5, 1e-3  # of the accuracy: its residuals are per entry, ours a norm
_TIME_LIMITS = {
    cp.CLARABEL: "time_limit",
    cp.SCS: "time_limit_secs",
    cp.OSQP: "time_limit",
    "HIGHS": "time_limit",
}
_LEAST_SECONDS = 1e-3  # a limit of zero would mean none

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class ConicData:
    """Minimise ½ Σ p·x² + c·x subject to b − Ax ∈ cones, none of them rotated."""

    p: Array
    c: Array
    A: sp.csc_array
    b: Array
    cones: Cones

    def arrays(self) -> dict[str, Any]:
        return {"P": sp.diags_array(self.p, format="csc"), "c": self.c, "A": self.A, "b": self.b}


@dataclass(frozen=True, eq=False)
class Output:
    """For an infeasible problem the dual is a ray, and for an unbounded one x is; if known."""

    ending: str
    x: Array
    dual: Array
    slack: Array


class Interface:
    """A solver with the user's options. ``run`` is for Clarabel and SCS, which take cone data."""

    def __init__(self, name: str, options: Mapping[str, Any], verbose: bool = False) -> None:
        self.name = name
        self.options = options
        self.verbose = verbose

    def run(
        self, data: ConicData, tolerances: Tolerances, dual: Array | None = None
    ) -> Output | Failure:
        """``dual`` is a starting point, with x = 0."""
        if not len(data.b):
            return self._run_unconstrained(data, tolerances)
        if self.name == cp.CLARABEL:
            return guarded(self.name, self.options, lambda: self._clarabel(data, tolerances))
        return guarded(self.name, self.options, lambda: self._scs(data, tolerances, dual))

    def _run_unconstrained(self, data: ConicData, tolerances: Tolerances) -> Output | Failure:
        """SCS needs a constraint, so it gets 0 ≤ 1."""
        row = sp.csc_array((1, len(data.c)))
        found = self.run(replace(data, A=row, b=np.ones(1), cones=Cones(nonneg=1)), tolerances)
        if isinstance(found, Failure):
            return found
        return replace(found, dual=found.dual[:0], slack=found.slack[:0])

    def _clarabel(self, data: ConicData, tolerances: Tolerances) -> Output | Failure:
        names = ("tol_gap_abs", "tol_gap_rel", "tol_feas", "tol_infeas_abs", "tol_infeas_rel")
        settings = dict.fromkeys(names, _TIGHTEST if tolerances.final else _LOOSE)
        settings |= time_limit_option(self.name, tolerances)
        order = data.cones.clarabel_order()
        if len(data.cones.psd):
            data = replace(data, A=data.A[order], b=data.b[order])
        options = {**settings, **self.options}
        raw = call_solver(self.name, data.arrays(), data.cones, options, self.verbose, tolerances)
        if isinstance(raw, Failure):
            return raw
        ending = CLARABEL_ENDINGS.get(str(raw.status))
        if ending is None:
            return tolerances.exhausted() or stalled(f"{self.name} ended with {raw.status}")
        back = np.argsort(order)
        return Output(ending, np.array(raw.x), np.array(raw.z)[back], np.array(raw.s)[back])

    def _scs(self, data: ConicData, tolerances: Tolerances, dual: Array | None) -> Output | Failure:
        tolerance = min(max(_SCS_SHARE * tolerances.accuracy, _TIGHTEST), _SCS_LOOSEST)
        settings: dict[str, Any] = {"eps_infeas": _LOOSE}
        if "eps" not in self.options:
            settings |= {"eps_abs": tolerance, "eps_rel": _SCS_SHARE * tolerance}
        settings |= time_limit_option(self.name, tolerances)
        start = None if dual is None else {"x": np.zeros(len(data.c)), "y": dual, "s": data.b}
        options = {**settings, **self.options}
        raw = call_solver(
            self.name, data.arrays(), data.cones, options, self.verbose, tolerances, start
        )
        if isinstance(raw, Failure):
            return raw
        pass_on_interrupt(self.name, raw)
        if limit := tolerances.exhausted():
            return limit
        ending = SCS_ENDINGS.get(raw["info"]["status_val"])
        if ending is None:
            return stalled(f"{self.name} ended with {raw['info']['status']}")
        return Output(ending, raw["x"], raw["y"], raw["s"])


def time_limit_option(solver: str, tolerances: Tolerances) -> dict[str, float]:
    """The option that stops this solver at the deadline, if we know of one."""
    if tolerances.deadline == math.inf or solver not in _TIME_LIMITS:
        return {}
    return {_TIME_LIMITS[solver]: max(tolerances.deadline - time.perf_counter(), _LEAST_SECONDS)}


def guarded(solver: str, options: Mapping[str, Any], call: Callable[[], T]) -> T | Failure:
    """The result of a call to a solver, or its crash as a failure."""
    try:
        return call()
    except (KeyboardInterrupt, SystemExit, NRCError):
        raise
    except MemoryError as error:
        return too_large(f"in {solver}, {shortage(error)}")
    except BaseException as error:  # a panic in Clarabel's Rust code is no Exception
        if "allocation" in str(error):  # SCS's word for a lack of memory
            return too_large(f"in {solver}, {shortage(MemoryError(error))}")
        if isinstance(error, TypeError | ValueError | AttributeError) and options:
            raise ModelError(f"{solver} refused the options {dict(options)}: {error}") from None
        return stalled(f"{solver} failed: {error}")
