"""The options of a solve, checked before any work is done."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

import clarabel
import cvxpy as cp

from nrcmodel.errors import ModelError, silenced
from nrcmodel.results import Iteration

# These tell CVXPY how to compile or what to believe, and never change an answer here.
_IGNORED = (
    "ignore_dpp",
    "enforce_dpp",
    "canon_backend",
    "use_quad_obj",
    "bibtex",
    "qcp",
    "accept_unknown",
)
# CVXPY's other modes. A convex model is its own quasiconvex program, so qcp is among the above.
_MODES = ("gp", "nlp", "requires_grad", "method")
DEFAULT_TOL = 1e-6


@dataclass(frozen=True)
class Engine:
    """The user's choice. With no ``solver``, SCS is the fallback of Clarabel."""

    is_native: bool = True
    solver: str | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    verbose: bool = False  # of the conic solver


@dataclass(frozen=True)
class Options:
    tol: float
    max_iter: int
    time_limit: float | None
    engine: Engine
    accelerate: bool
    allow_nonconvex: bool
    warm_start: bool
    verbose: bool
    callback: Callable[[Iteration], object] | None

    def __post_init__(self) -> None:
        if not (isinstance(self.tol, Real) and 0 < self.tol < math.inf):
            raise ModelError(f"tol must be a positive number, not {self.tol!r}.")
        if not (isinstance(self.max_iter, Integral) and self.max_iter >= 1):
            raise ModelError(f"max_iter must be a positive integer, not {self.max_iter!r}.")
        limit = self.time_limit
        if limit is not None and not (isinstance(limit, Real) and limit >= 0):
            raise ModelError(f"time_limit must be a number of seconds or None, not {limit!r}.")
        if self.callback is not None and not callable(self.callback):
            raise ModelError(f"callback must be a function, not {self.callback!r}.")


def checked_engine(engine: str, solver: str | None, options: Mapping[str, Any]) -> Engine:
    if engine not in ("auto", "conic"):
        raise ModelError(f"engine must be 'auto' or 'conic', not {engine!r}.")
    if solver is not None:
        name = solver.upper() if isinstance(solver, str) else None
        if name not in (cp.CLARABEL, cp.SCS) and name not in cp.installed_solvers():
            known = ", ".join(cp.installed_solvers())
            raise ModelError(f"The solver {solver!r} is not installed. These are: {known}.")
        solver = name
    for mode in _MODES:
        if options.get(mode):
            raise ModelError(
                f"{mode}={options[mode]!r} is not supported: nrcmodel solves convex models by DCA."
            )
    verbose = bool(options.get("solver_verbose"))
    own = (*_IGNORED, *_MODES, "solver_verbose")
    options = {name: value for name, value in options.items() if name not in own}
    for name, value in options.items():
        _check_option(solver or cp.CLARABEL, name, value)
    return Engine(engine == "auto" and solver is None, solver, options, verbose)


def _check_option(solver: str, name: str, value: Any) -> None:
    """A native solver would never look at the option, so a misspelling has to be caught here."""
    try:
        if solver == cp.CLARABEL:
            setattr(clarabel.DefaultSettings(), name, value)
        else:
            _probe(solver, {name: value})
    except (AttributeError, TypeError, ValueError, OverflowError) as error:
        own = [option.name for option in fields(Options)] + ["solver"]
        near = ["tol"] if name in ("eps", "abstol", "reltol") else get_close_matches(name, own, 1)
        hint = f" Did you mean {near[0]}?" if near else ""
        cause = "" if isinstance(error, AttributeError) else f" ({error})"
        raise ModelError(
            f"{name}={value!r} is not an option of solve or its solver {solver}{cause}.{hint}"
        ) from None


def _probe(solver: str, options: Mapping[str, Any]) -> None:
    x = cp.Variable()
    with silenced():
        try:
            cp.Problem(cp.Minimize(x), [x >= 1]).solve(solver=solver, **options)
        except cp.SolverError as error:
            # A limit that is too tight even for this is still a valid option.
            if isinstance(error.__cause__ or error.__context__, TypeError | ValueError):
                raise ValueError(error) from None
