"""From values of the Parameter to scores: on variants of the model, or on the model itself."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from nrcmodel.errors import ModelError, NRCError, muted
from nrcmodel.tuning.anatomy import Anatomy
from nrcmodel.tuning.dimension import dimension
from nrcmodel.tuning.information import InformationCriterion
from nrcmodel.tuning.trials import Replicas, require_point
from nrcmodel.tuning.variants import Criterion, Score

FAILED = Score(math.inf, math.nan)


class Scorer:
    """It keeps the errors of the values that failed, and the status of every solve."""

    def __init__(self) -> None:
        self.failures: list[NRCError] = []
        self.statuses: list[str | None] = []

    def scores(self, values: Sequence[Any], options: Mapping[str, Any]) -> list[Score]:
        """``options`` go to each solve."""
        raise NotImplementedError


class OnVariants(Scorer):
    def __init__(self, criterion: Criterion, replicas: Replicas) -> None:
        super().__init__()
        self._criterion = criterion
        self._replicas = replicas

    def scores(self, values: Sequence[Any], options: Mapping[str, Any]) -> list[Score]:
        found = []
        for trials in self._replicas.run(values, options):
            self.statuses += [trial.status for trial in trials]
            if failures := [trial.failure for trial in trials if trial.failure]:
                self.failures.append(failures[0])
                found.append(FAILED)
                continue
            with np.errstate(all="ignore"):
                score = self._criterion.score([trial.outputs or [] for trial in trials])
            found.append(score if math.isfinite(score.value) else FAILED)
        return found


class OnSolution(Scorer):
    """It solves the model itself, and judges the solution that the variables then hold."""

    def __init__(self, problem: Any, parameter: cp.Parameter) -> None:
        super().__init__()
        self._problem = problem
        self._parameter = parameter

    def _judge(self) -> Score:
        raise NotImplementedError

    def scores(self, values: Sequence[Any], options: Mapping[str, Any]) -> list[Score]:
        return [self._score(value, options) for value in values]

    def _score(self, value: Any, options: Mapping[str, Any]) -> Score:
        self._parameter.value = value
        try:
            with muted():
                self._problem.solve(**options)
            require_point(self._problem)
        except NRCError as failure:
            self.failures.append(failure)
            return FAILED
        self.statuses.append(self._problem.status)
        return self._judge()


class ByFunction(OnSolution):
    def __init__(
        self, problem: Any, parameter: cp.Parameter, function: Callable[[Any], float]
    ) -> None:
        super().__init__(problem, parameter)
        self._function = function

    def _judge(self) -> Score:
        score = self._function(self._problem)
        if np.size(score) != 1 or np.asarray(score).dtype.kind not in "biuf" or np.isnan(score):
            raise ModelError(f"The method must return one real number, not {score!r}.")
        return Score(float(np.asarray(score).item()), math.nan)


class ByInformation(OnSolution):
    def __init__(
        self, problem: Any, parameter: cp.Parameter, anatomy: Anatomy, sigma: float | None
    ) -> None:
        super().__init__(problem, parameter)
        self._anatomy = anatomy
        self.criterion = InformationCriterion(
            anatomy.data, anatomy.canon.sign, sigma, anatomy.is_adaptive
        )

    def _judge(self) -> Score:
        anatomy, loss = self._anatomy, self.criterion.loss()
        weight = float(np.mean(self._parameter.value)) if anatomy.data.is_weighted else 1.0
        x = anatomy.canon.layout.current()
        found = dimension(anatomy.regulariser(), x, weight * self.criterion.row_loss(loss))
        score = self.criterion.score(loss, found)
        is_full = found.free == len(x) or self.criterion.separates(loss)
        return score._replace(is_flat=not found.pieces, is_full=is_full)
