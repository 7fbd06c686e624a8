"""What a fit is asked for, and what it gives."""

from __future__ import annotations

from dataclasses import dataclass

from nrcmodel.linalg.arrays import Array


@dataclass(frozen=True, eq=False)
class Settings:
    theta: float
    adaptive: bool
    fit_intercept: bool
    positive: bool
    labels: Array | None  # each feature's group, numbered from 0
    tol: float
    max_iter: int


@dataclass(frozen=True, eq=False)
class Fit:
    coef: Array
    intercept: float | Array
    iterations: int
