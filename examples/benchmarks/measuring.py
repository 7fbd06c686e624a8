"""Timing, accuracy and memory, measured alike for nrcmodel and its peers."""

from __future__ import annotations

import resource
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

Run = Callable[[], Any]

_SECONDS, _TURN = 6.0, 0.2  # for a row, and for one side at a time


@dataclass(frozen=True)
class Timing:
    seconds: float
    error: float | None = None


@dataclass(frozen=True)
class Row:
    model: str
    peer: str
    ours: Timing
    theirs: Timing
    limit: float | None = None  # the target, as the largest allowed ratio of our time to the peer's
    gigabytes: float | None = None
    memory_limit: float | None = None

    def __str__(self) -> str:
        ratio = self.ours.seconds / self.theirs.seconds
        result = f"{ratio:.2g}× the time" if ratio < 10 else f"{ratio:.0f}× the time"
        target, met = "none", True
        if self.limit is not None:
            target, met = f"≤ {self.limit:g}× the time", ratio <= self.limit
            if self.limit < 1:
                result, target = f"{1 / ratio:.1f}× as fast", f"{1 / self.limit:.0f}× as fast"
        if self.gigabytes is not None and self.memory_limit is not None:
            result += f", {self.gigabytes:.2f} GB"
            target += f", < {self.memory_limit:g} GB"
            met &= self.gigabytes < self.memory_limit
        sides = [
            f"{side.seconds:.3g} s" + ("" if side.error is None else f" ({side.error:.0e})")
            for side in (self.ours, self.theirs)
        ]
        verdict = "" if self.limit is None else "met" if met else "**missed**"
        cells = [self.model, self.peer, *sides, result, target, verdict]
        return f"| {' | '.join(cells)} |"


HEADER = (
    "| model | peer | nrcmodel (error) | peer (error) | result | target | |\n"
    "|---|---|---|---|---|---|---|"
)


def error(found: np.ndarray, reference: np.ndarray) -> float:
    return float(np.linalg.norm(found - reference) / np.linalg.norm(reference))


def in_turns(ours: Run, theirs: Run, *references: np.ndarray) -> tuple[Timing, Timing]:
    """The median time of each. They take turns, so that a change in the machine's speed hits both.

    Errors are taken against one reference, or against one each.
    """
    times: tuple[list[float], list[float]] = ([], [])
    answers, began = [None, None], time.perf_counter()
    while time.perf_counter() - began < _SECONDS:
        for side, run in enumerate((ours, theirs)):
            turn = time.perf_counter()
            while (start := time.perf_counter()) - turn < _TURN:
                answers[side] = run()
                times[side].append(time.perf_counter() - start)
    first, second = (
        Timing(
            statistics.median(times[i]), error(answers[i], references[-i]) if references else None
        )
        for i in (0, 1)
    )
    return first, second


def loosest(solve: Callable[[float], np.ndarray], reference: np.ndarray, goal: float) -> Run:
    """``solve(tol)`` at the loosest tol, of eight to a decade, that is within the goal."""
    for tol in goal * 10 ** np.arange(2, -3, -0.125):
        if error(solve(tol), reference) <= goal:
            return partial(solve, tol)
    raise RuntimeError(f"No tolerance reached an error of {goal}.")


def until(iterates: Callable[[], Iterator[np.ndarray]], reference: np.ndarray, goal: float) -> Run:
    """A loop up to its first iterate within the goal, with no cost for any stopping test."""
    count = next(k for k, x in enumerate(iterates()) if error(x, reference) <= goal)
    return lambda: next(islice(iterates(), count, None))


def peak_gigabytes() -> float:
    """The most memory that this process has held, interpreter and data included."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
