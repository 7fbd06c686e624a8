"""What a fit is asked for, and what it gives."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from nrcmodel.linalg.arrays import Array


@dataclass(frozen=True, eq=False)
class Settings:
    theta: float
    adaptive: bool
    fit_intercept: bool
    positive: bool
    labels: Array | None  # each feature's group, numbered from 0
    factors: Array  # of the penalty, for each group or else for each feature
    tol: float
    max_iter: int

    @property
    def is_penalised(self) -> Array:
        """For each feature."""
        return (self.factors if self.labels is None else self.factors[self.labels]) > 0


@dataclass(frozen=True, eq=False)
class Fit:
    coef: Array
    intercept: float | Array
    iterations: Any  # a count, or a list with one for each target
