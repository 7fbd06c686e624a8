"""Solve the variants of a model at trial values of a Parameter, here or through joblib."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from nrcmodel.canon.atoms import OperatorAtom
from nrcmodel.canon.compat import leaf_value
from nrcmodel.canon.layout import holding
from nrcmodel.canon.trees import evaluated, nodes_of
from nrcmodel.errors import NRCError, SolveError, muted
from nrcmodel.extras import require
from nrcmodel.linalg.arrays import Array, as_array
from nrcmodel.tuning.path import Solvable


@dataclass(frozen=True, eq=False)
class Trial:
    outputs: list[Array] | None  # None if the solve raised
    status: str | None
    failure: NRCError | None = None


@dataclass(frozen=True, eq=False)
class Replica:
    """One variant as a problem of its own, which keeps what it compiled and its last solution."""

    problem: Solvable
    parameter: cp.Parameter
    outputs: Sequence[cp.Expression]

    def run(
        self, values: Sequence[Any], start: Sequence[Any], options: Mapping[str, Any]
    ) -> tuple[list[Trial], list[Any]]:
        """The trials, and the variables' values after the last."""
        variables = self.problem.variables()
        with holding(variables, start), muted():
            trials = [self._trial(value, options) for value in values]
            return trials, [as_array(leaf_value(variable)) for variable in variables]

    def _trial(self, value: Any, options: Mapping[str, Any]) -> Trial:
        self.parameter.value = value
        try:
            self.problem.solve(**options)
            require_point(self.problem)
        except NRCError as failure:
            return Trial(None, None, failure)
        assert self.problem.result is not None
        with np.errstate(all="ignore"):
            outputs = [np.array(as_array(evaluated(node))) for node in self.outputs]
        return Trial(outputs, self.problem.result.status)


def require_point(problem: Solvable) -> None:
    result = problem.result
    assert result is not None
    if result.value is None or not np.isfinite(result.value):
        raise SolveError(f"The solve ended as {result.status}, with no solution to score.")


class Replicas:
    def __init__(self, replicas: Sequence[Replica], jobs: int | None) -> None:
        self._replicas, self._jobs = list(replicas), jobs
        self._starts = [[as_array(leaf_value(v)) for v in r.problem.variables()] for r in replicas]
        if jobs is not None:
            self._joblib = require("joblib", "parallel", "joblib")
            self._replicas = list(map(_apart, replicas))

    def run(self, values: Sequence[Any], options: Mapping[str, Any]) -> list[tuple[Trial, ...]]:
        """For each value, the trial of each replica."""
        pairs = zip(self._replicas, self._starts, strict=True)
        if self._jobs is None:
            found = [replica.run(values, start, options) for replica, start in pairs]
        else:
            tasks = (
                self._joblib.delayed(replica.run)(values, start, options)
                for replica, start in pairs
            )
            found = self._joblib.Parallel(self._jobs)(tasks)
        self._starts = [start for _, start in found]
        return list(zip(*(trials for trials, _ in found), strict=True))


def _apart(replica: Replica) -> Replica:
    """A copy with variables of its own, since joblib may use threads. The data stay shared."""
    nodes = nodes_of(*replica.outputs)
    shared = [
        n.operator if isinstance(n, OperatorAtom) else n
        for n in nodes
        if isinstance(n, OperatorAtom | cp.Constant)
    ]
    return copy.deepcopy(replica, {id(item): item for item in shared})
