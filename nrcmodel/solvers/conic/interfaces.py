"""Calls to the conic solvers, on data that is already scaled."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from nrcmodel.canon import compat
from nrcmodel.canon.compiling import compile_problem
from nrcmodel.errors import ModelError, NRCError, silenced
from nrcmodel.linalg.arrays import Array
from nrcmodel.linalg.cones import Cones
from nrcmodel.linalg.maps import same
from nrcmodel.solvers.outcomes import (
    Failure,
    stalled,
)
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
_SCS_INTERRUPTED = -5
SCS_ENDINGS = {
    **dict.fromkeys((1, 2), cp.OPTIMAL),  # the second of each pair is "inaccurate"
    **dict.fromkeys((-2, -7), cp.INFEASIBLE),
    **dict.fromkeys((-1, -6), cp.UNBOUNDED),
    **dict.fromkeys((0, -3, -4, _SCS_INTERRUPTED)),  # unfinished, indeterminate, failed
}
_TIGHTEST, _LOOSE = 1e-11, 1e-9  # Clarabel's tolerances; below the first it only meets rounding
_SCS_LOOSEST, _SCS_SHARE = 1e-5, 1e-3  # of the accuracy: its residuals are per entry, ours a norm
_LEAST_SECONDS = 1e-3  # a limit of zero would mean none
_TIGHT: dict[str, dict[str, Any]] = {
    "OSQP": {"eps_abs": 1e-10, "eps_rel": 1e-10, "max_iter": 200_000}
}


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
    """One of CVXPY's solvers. Clarabel and SCS take the data as it is."""

    def __init__(self, name: str, options: Mapping[str, Any], verbose: bool = False) -> None:
        self.name = name
        self.options = options
        self._verbose = verbose
        self.is_direct = name in (cp.CLARABEL, cp.SCS)
        self._posed: _Posed | None = None

    def run(
        self, data: ConicData, tolerances: Tolerances, dual: Array | None = None
    ) -> Output | Failure:
        """``dual`` is a starting point, with x = 0."""
        if not len(data.b):
            return self._run_unconstrained(data, tolerances)
        if not self.is_direct and (self._posed is None or not self._posed.fits(data)):
            self._posed = _Posed(data, self.name)
        try:
            if self._posed is not None:
                return self._posed.solve(
                    data, {**_TIGHT.get(self.name, {}), **self.options}, self._verbose
                )
            if self.name == cp.CLARABEL:
                return self._clarabel(data, tolerances)
            return self._scs(data, tolerances, dual)
        except (KeyboardInterrupt, SystemExit, MemoryError, NRCError):
            raise
        except BaseException as error:  # a panic in Clarabel's Rust code is no Exception
            if isinstance(error, TypeError | ValueError | AttributeError) and self.options:
                raise ModelError(
                    f"{self.name} refused the options {dict(self.options)}: {error}"
                ) from None
            return stalled(f"{self.name} failed: {error}")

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
        settings["time_limit"] = _seconds_left(tolerances)
        order = data.cones.clarabel_order()
        if len(data.cones.psd):
            data = replace(data, A=data.A[order], b=data.b[order])
        options = {**settings, **self.options}
        raw = compat.call_clarabel(data.arrays(), data.cones, options, self._verbose)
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
        if tolerances.deadline < math.inf:
            settings["time_limit_secs"] = _seconds_left(tolerances)
        start = None if dual is None else {"x": np.zeros(len(data.c)), "y": dual, "s": data.b}
        options = {**settings, **self.options}
        raw = compat.call_scs(data.arrays(), data.cones, options, self._verbose, start)
        status = raw["info"]["status_val"]
        if status == _SCS_INTERRUPTED:
            raise KeyboardInterrupt
        if limit := tolerances.exhausted():
            return limit
        ending = SCS_ENDINGS.get(status)
        if ending is None:
            return stalled(f"{self.name} ended with {raw['info']['status']}")
        return Output(ending, raw["x"], raw["y"], raw["s"])


def _seconds_left(tolerances: Tolerances) -> float:
    return max(tolerances.deadline - time.perf_counter(), _LEAST_SECONDS)


class _Posed:
    """The data as a CVXPY problem whose objective is Parameters, which CVXPY compiles once."""

    def __init__(self, data: ConicData, solver: str) -> None:
        self._data, self._solver, size, cones = data, solver, len(data.c), data.cones
        self._x, self._curved = cp.Variable(size), np.flatnonzero(data.p)
        self._linear = cp.Parameter(size, value=np.ones(size))
        self._limits = cp.Parameter(len(data.b), value=np.ones(len(data.b)))
        cost = self._linear @ self._x
        if count := len(self._curved):
            self._roots = cp.Parameter(count, nonneg=True, value=np.ones(count))
            cost += 0.5 * cp.sum_squares(cp.multiply(self._roots, self._x[self._curved]))
        slack, every = self._limits - data.A @ self._x, np.arange(len(data.b))
        # Each constraint comes with the rows of its arguments, and a factor on their duals.
        self._parts: list[tuple[cp.Constraint, list[Array], Array | float]] = []
        if cones.zero:
            self._parts.append((-slack[cones.spans[0]] == 0, [every[cones.spans[0]]], 1.0))
        if cones.nonneg:
            self._parts.append((slack[cones.spans[1]] >= 0, [every[cones.spans[1]]], 1.0))
        for height in np.unique(cones.soc):
            heads = cones.heads[cones.soc == height]
            tails = heads + np.arange(1, height)[:, None]
            self._parts.append((cp.SOC(slack[heads], slack[tails], axis=0), [heads, tails], 1.0))
        for span, rows, columns in cones.triangles():
            places = np.empty((rows[-1] + 1,) * 2, dtype=int)
            places[rows, columns] = places[columns, rows] = every[span]
            factors = np.where(np.eye(len(places)), 1, 2**0.5)
            self._parts.append((slack[places] / factors >> 0, [places], factors))
        for span, cone in (
            (cones.spans[4], cp.ExpCone),
            (cones.spans[5], partial(cp.PowCone3D, alpha=cones.p3d)),
        ):
            if span.stop > span.start:
                triple = list(every[span].reshape(-1, 3).T)
                self._parts.append((cone(*(slack[rows] for rows in triple)), triple, 1.0))
        self._problem = cp.Problem(cp.Minimize(cost), [part[0] for part in self._parts])
        compile_problem(self._problem, solver)

    def fits(self, data: ConicData) -> bool:
        return same(data.A, self._data.A) and not np.delete(data.p, self._curved).any()

    def solve(self, data: ConicData, options: Mapping[str, Any], verbose: bool) -> Output | Failure:
        self._linear.value, self._limits.value = data.c, data.b
        if len(self._curved):
            self._roots.value = np.sqrt(data.p[self._curved])
        with silenced():
            posed, chain, inverse = self._problem.get_problem_data(self._solver, solver_opts={})
        raw = chain.solver.solve_via_data(posed, False, verbose, dict(options), {})
        with silenced():
            solution = chain.invert(raw, inverse)
        x, dual = np.zeros(len(data.c)), np.zeros(len(data.b))
        if solution.status in cp.settings.INF_OR_UNB:
            return Output(
                cp.UNBOUNDED if "unbounded" in solution.status else cp.INFEASIBLE, x, dual, dual
            )
        if solution.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return stalled(f"{self._solver} ended with the status {solution.status}")
        self._problem.unpack(solution)
        for constraint, places, factors in self._parts:
            for variable, rows in zip(constraint.dual_variables, places, strict=True):
                dual[rows] = factors * np.reshape(variable.value, rows.shape)
        return Output(cp.OPTIMAL, self._x.value, dual, data.b - data.A @ self._x.value)
