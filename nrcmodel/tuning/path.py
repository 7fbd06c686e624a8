"""Solutions along a sequence of values of one Parameter."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import cvxpy as cp
import numpy as np

from nrcmodel.errors import ConvexityError, ModelError, SolveError, warn
from nrcmodel.extras import with_progress
from nrcmodel.linalg.arrays import Array, as_array
from nrcmodel.results import Result

_FAILURES = {ConvexityError: "not_certified", SolveError: "solver_error", ModelError: "model_error"}


class Solvable(Protocol):
    @property
    def result(self) -> Result | None: ...

    def variables(self) -> list[cp.Variable]: ...

    def parameters(self) -> list[cp.Parameter]: ...

    def solve(self, *arguments: Any, **options: Any) -> float: ...


@dataclass(frozen=True, eq=False, repr=False)
class Path:
    """The result of ``Problem.path``: a solution for each value of a Parameter.

    ``path[x]`` is an array with the variable x at each value along its first axis, and NaN where
    there is no solution. ``len(path)`` is the number of values.

    Attributes:
        values (np.ndarray): The Parameter's values.
        statuses: The status of each solve. It is "not_certified", "solver_error" or "model_error"
            where the solve raised an error, and "not_solved" after Ctrl-C.
        costs (np.ndarray): The objective's value at each point.
        results: The record of each solve, or ``None`` where it raised an error or did not run.
        interrupted: Whether Ctrl-C cut the path short.
    """

    values: Array
    statuses: tuple[str, ...]
    costs: Array  # the objective's value at each point
    results: tuple[Result | None, ...]
    interrupted: bool
    _solutions: Mapping[int, Array]  # by variable.id, which survives pickling

    def __getitem__(self, variable: cp.Variable) -> Array:
        if not isinstance(variable, cp.Variable) or variable.id not in self._solutions:
            raise KeyError(f"{variable!r} is not a variable of the path's problem.")
        return self._solutions[variable.id]

    def __len__(self) -> int:
        return len(self.statuses)

    def __repr__(self) -> str:
        counts = ", ".join(f"{count} {status}" for status, count in Counter(self.statuses).items())
        return f"Path({counts})"


def trace(
    problem: Solvable,
    parameter: cp.Parameter,
    values: Iterable[Any],
    progress: bool,
    options: Mapping[str, Any],
) -> Path:
    points, variables = checked_values(problem, parameter, values), problem.variables()
    solutions = {
        v.id: np.full((len(points), *v.shape), np.nan, complex if v.is_complex() else float)
        for v in variables
    }
    statuses, costs = ["not_solved"] * len(points), np.full(len(points), np.nan)
    results: list[Result | None] = [None] * len(points)
    failures, interrupted = [], False
    try:
        for index in with_progress(range(len(points)), len(points), "path", progress):
            parameter.value = points[index]
            try:
                costs[index] = problem.solve(**options)
            except (ConvexityError, SolveError, ModelError) as error:
                if isinstance(error, ModelError) and index == 0:
                    raise  # most likely a fault of every point
                statuses[index] = next(
                    s for kind, s in _FAILURES.items() if isinstance(error, kind)
                )
                failures.append(error)
                continue
            for variable in variables:
                if variable.value is not None:
                    solutions[variable.id][index] = as_array(variable.value)
            results[index] = result = problem.result
            assert result is not None
            statuses[index] = result.status
    except KeyboardInterrupt:
        interrupted = True
        warn(f"The path was interrupted with {statuses.count('not_solved')} points to go.")
    if failures:
        warn(f"{len(failures)} of the path's {len(points)} points failed. The first: {failures[0]}")
    stacked = np.array([as_array(point) for point in points])
    return Path(stacked, tuple(statuses), costs, tuple(results), interrupted, solutions)


def checked_values(problem: Solvable, parameter: cp.Parameter, values: Iterable[Any]) -> list[Any]:
    if not any(parameter is known for known in problem.parameters()):
        raise ModelError(f"{parameter!r} is not a Parameter of this problem.")
    if not np.iterable(values):
        raise ModelError(f"values must be a sequence, not {values!r}.")
    points, before = list(values), parameter.value
    try:
        for index, point in enumerate(points):
            try:
                with np.errstate(invalid="ignore"):  # CVXPY's own check may compute inf − inf
                    parameter.value = point
            except (TypeError, ValueError) as error:
                raise ModelError(
                    f"values[{index}] does not suit {parameter.name()}: {error}"
                ) from None
            if point is None or not np.isfinite(as_array(parameter.value)).all():
                raise ModelError(f"values[{index}] is None, NaN or infinity.")
    finally:
        parameter.value = before
    return points
