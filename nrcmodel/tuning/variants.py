"""What a criterion that solves variants of the model provides."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import cvxpy as cp

from nrcmodel.linalg.arrays import Array


class Score(NamedTuple):
    value: float
    error: float  # its standard error
    is_flat: bool = False  # the regulariser is known to be zero at the estimate
    is_full: bool = False  # a weaker one is known to add no piece that the fit needs


@dataclass(frozen=True, eq=False)
class Variant:
    """A cost to solve, under some further constraints, and what to read off each solution."""

    cost: cp.Expression
    constraints: Sequence[cp.Constraint]
    outputs: Sequence[cp.Expression]


class Criterion(Protocol):
    variants: list[Variant]

    def score(self, outputs: Sequence[Sequence[Array]]) -> Score: ...
