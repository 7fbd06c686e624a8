"""The options of a solve, checked before any work is done."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any, Literal, cast

import clarabel
import cvxpy as cp

from nrcmodel.errors import ModelError, SolveError, silenced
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
    """The user's choice."""

    name: Literal["auto", "conic", "cvxpy"] = "auto"
    # Each solver with its options, in the order in which they are tried.
    solvers: tuple[tuple[str, Mapping[str, Any]], ...] = ((cp.CLARABEL, {}), (cp.SCS, {}))
    verbose: bool = False  # of those solvers

    @property
    def is_native(self) -> bool:
        return self.name == "auto"


@dataclass(frozen=True)
class Options:
    tol: float = DEFAULT_TOL
    max_iter: int = 1000
    time_limit: float | None = None
    engine: Engine = field(default_factory=Engine)
    accelerate: bool = True
    allow_nonconvex: bool = False
    warm_start: bool = True
    verbose: bool = False
    callback: Callable[[Iteration], object] | None = None
    has_default_tol: bool = False  # the user named no tol, so the model may have its own default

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


def checked_engine(
    engine: str, solver: Any, solver_path: Any, options: Mapping[str, Any]
) -> Engine:
    if engine not in ("auto", "conic", "cvxpy"):
        raise ModelError(f"engine must be 'auto', 'conic' or 'cvxpy', not {engine!r}.")
    for mode in _MODES:
        if options.get(mode):
            raise ModelError(
                f"{mode}={options[mode]!r} is not supported: nrcmodel solves convex models by DCA."
            )
    verbose = bool(options.get("solver_verbose"))
    if solver_path is not None:
        if solver is not None:
            raise ModelError("Give either solver or solver_path, not both.")
        path = [_with_options(name, {**options, **own}) for name, own in _installed(solver_path)]
        return Engine("cvxpy", tuple(path), verbose)
    if solver is None:
        # Options are written for one solver, so the other runs without them.
        solvers = (_with_options(cp.CLARABEL, options), _with_options(cp.SCS, {}))
        return Engine(cast(Any, engine), solvers, verbose)
    if not _is_installed(solver):
        known = ", ".join(cp.installed_solvers())
        raise ModelError(f"The solver {solver!r} is not installed. These are: {known}.")
    is_direct = solver.upper() in (cp.CLARABEL, cp.SCS) and engine != "cvxpy"
    return Engine("conic" if is_direct else "cvxpy", (_with_options(solver, options),), verbose)


def _is_installed(solver: Any) -> bool:
    name = solver.upper() if isinstance(solver, str) else None
    return name in (cp.CLARABEL, cp.SCS) or name in cp.installed_solvers()


def _installed(solver_path: Any) -> list[tuple[str, Mapping[str, Any]]]:
    """The entries of a path with their options. As in CVXPY, a missing solver is passed over."""
    wanted = "solver_path must be a list of names, or of (name, options) pairs"
    if not isinstance(solver_path, list) or not solver_path:
        raise ModelError(f"{wanted}, with at least one solver, not {solver_path!r}.")
    entries: list[Any] = [(entry, {}) if isinstance(entry, str) else entry for entry in solver_path]
    for entry in entries:
        is_pair = isinstance(entry, tuple) and len(entry) == 2
        if not (is_pair and isinstance(entry[0], str) and isinstance(entry[1], Mapping)):
            raise ModelError(f"{wanted}, but holds {entry!r}.")
    found = [entry for entry in entries if _is_installed(entry[0])]
    if not found:
        known = ", ".join(cp.installed_solvers())
        raise SolveError(f"No solver of {solver_path!r} is installed. These are: {known}.")
    return found


def _with_options(solver: str, options: Mapping[str, Any]) -> tuple[str, Mapping[str, Any]]:
    """The solver's name, and the options that are meant for it, checked."""
    ours = (*_IGNORED, *_MODES, "solver_verbose")
    options = {name: value for name, value in options.items() if name not in ours}
    for name, value in options.items():
        _check_option(solver.upper(), name, value)
    return solver.upper(), options


def _check_option(solver: str, name: str, value: Any) -> None:
    """A native solver would never look at the option, so a misspelling has to be caught here."""
    try:
        if solver == cp.CLARABEL:
            setattr(clarabel.DefaultSettings(), name, value)
        else:
            _probe(solver, {name: value})
    except (AttributeError, TypeError, ValueError, OverflowError) as error:
        own = [o.name for o in fields(Options) if o.name != "has_default_tol"] + ["solver"]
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
