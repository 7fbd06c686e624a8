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
    gigabytes: float | None = None

    def __str__(self) -> str:
        ratio = self.ours.seconds / self.theirs.seconds
        result = f"{ratio:.2g}×" if ratio < 10 else f"{ratio:.0f}×"
        if self.gigabytes is not None:
            result += f", in {self.gigabytes:.2f} GB"
        sides = [
            f"{side.seconds:.3g} s" + ("" if side.error is None else f" ({side.error:.0e})")
            for side in (self.ours, self.theirs)
        ]
        return f"| {' | '.join([self.model, self.peer, *sides, result])} |"


HEADER = "| model | peer | nrcmodel (error) | peer (error) | ratio |\n|---|---|---|---|---|"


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
