"""Every call to a conic solver: within the memory, and open to the deadline and to Ctrl-C."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import cvxpy as cp

from nrcmodel.canon import compat
from nrcmodel.linalg.cones import Cones
from nrcmodel.solvers.conic.demands import demand_of
from nrcmodel.solvers.conic.isolation import isolated
from nrcmodel.solvers.tolerances import Tolerances

SCS_INTERRUPTED = -5
_BRIEF = 1500  # rows, columns and nonzeros, with which Clarabel ends before Ctrl-C would be missed


def call_solver(
    solver: str,
    arrays: Mapping[str, Any],
    cones: Cones,
    options: Mapping[str, Any],
    verbose: bool,
    tolerances: Tolerances,
    start: Mapping[str, Any] | None = None,
    usual: Callable[[], Any] | None = None,
) -> Any:
    """Clarabel's or SCS's own solution, or a ``Failure``.

    ``start`` is for SCS. ``usual`` makes the same call, where that needs no precaution.
    """
    A = arrays["A"]
    demand = demand_of(solver, A, arrays["b"], cones)
    if refusal := demand.refusal(solver):
        return refusal
    if solver == cp.SCS:
        call = partial(compat.call_scs, arrays, cones, options, verbose, start)
    else:
        call = partial(compat.call_clarabel, arrays, cones, options, verbose)
    if not demand.is_safe():
        return isolated(solver, partial(_portable, call), tolerances, verbose)
    if solver == cp.SCS or sum(A.shape) + A.nnz <= _BRIEF:  # SCS catches Ctrl-C itself
        return (usual or call)()
    with _deferred_interrupt() as is_interrupted:
        return compat.call_clarabel(arrays, cones, options, verbose, is_interrupted)


def _portable(call: Callable[[], Any]) -> Any:
    raw = call()
    return raw if isinstance(raw, dict) else compat.plain_clarabel_solution(raw)


@contextmanager
def _deferred_interrupt() -> Iterator[Callable[[], bool] | None]:
    """Gives a test for Ctrl-C, which is acted on afterwards: Clarabel would swallow the error."""
    handler = signal.getsignal(signal.SIGINT)
    is_main = threading.current_thread() is threading.main_thread()
    if not (is_main and callable(handler)):
        yield None
        return
    errors: list[BaseException] = []

    def defer(number: int, frame: Any) -> None:
        try:
            handler(number, frame)
        except BaseException as error:
            errors.append(error)

    signal.signal(signal.SIGINT, defer)
    try:
        yield lambda: bool(errors)
    finally:
        signal.signal(signal.SIGINT, handler)
        if errors:
            raise errors[0]


def pass_on_interrupt(solver: str, raw: Any) -> None:
    """SCS and OSQP catch Ctrl-C, and report it as a status."""
    if solver == cp.SCS and raw["info"]["status_val"] == SCS_INTERRUPTED:
        raise KeyboardInterrupt
    if solver == cp.OSQP and raw.info.status == "interrupted":
        raise KeyboardInterrupt
