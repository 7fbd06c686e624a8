"""The errors and the warning that nrcmodel raises."""

from __future__ import annotations

import contextlib
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType
from typing import Any

import cvxpy as cp


class NRCError(Exception):
    """The root of every error that nrcmodel raises."""


class ModelError(NRCError, ValueError):
    """The model, its data or an option is not valid. It is also a ``ValueError``."""


class ConvexityError(NRCError):
    """``solve`` refuses the model, because its cost is not proven to be convex.

    Attributes:
        certificate (Certificate): The reason, and what to change.
    """

    def __init__(self, certificate: Any) -> None:
        super().__init__(certificate)
        self.certificate = certificate

    def __str__(self) -> str:
        return f"{self.certificate}\nsolve(allow_nonconvex=True) looks for a stationary point."


class SolveError(NRCError, cp.SolverError):
    """No solver could finish a step. The variables keep the best iterate.

    It is also a ``cp.SolverError``.
    """


class UnfitSolver(ModelError, cp.SolverError):
    """No solver that was asked for takes the model's cones."""


class NRCWarning(UserWarning):
    """A ``UserWarning`` that the answer may not be the one that you asked for."""


_FILTERS = threading.RLock()


@contextmanager
def silenced() -> Iterator[None]:
    """Hide what CVXPY and SciPy say of the problems that we pose, which are not the user's.

    Python keeps one list of filters for all threads. Two that saved and restored it in turns
    would leave ours in it, hence the lock.
    """
    with _FILTERS, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"(cvxpy|scipy|nrcmodel)\b")
        yield


_MUTED = ContextVar("muted", default=False)


@contextmanager
def muted() -> Iterator[None]:
    """Hold back our own warnings in this thread, for solves that the user did not ask for."""
    token = _MUTED.set(True)
    try:
        yield
    finally:
        _MUTED.reset(token)


def warn(message: str, category: type[NRCWarning] = NRCWarning) -> None:
    """Issue an NRCWarning that points at the caller's code."""
    if _MUTED.get():
        return
    ours = (str(Path(__file__).parent), contextlib.__file__)  # the second wraps Problem's methods
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(ours):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
