"""Solve a step with its data at a moderate size, for a solver with absolute thresholds.

Dividing a cone program's vectors by a unit divides its solution by that unit.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from nrcmodel.canon import compat
from nrcmodel.canon.atoms import kind
from nrcmodel.canon.compiling import compile_problem
from nrcmodel.canon.trees import Node, replaced

_SIZE = 100  # of the largest datum; HiGHS can fail at 1, and 10 to 1000 suit it and ECOS

Compiled = tuple[Any, Any, Any]  # the data, chain and inverse data of ``get_problem_data``


class Rescaler:
    def __init__(self, solver: str) -> None:
        self._solver = solver
        self._latest: tuple[cp.Problem, float, cp.Problem] | None = None  # saves compilations

    def rescaled(self, problem: cp.Problem) -> tuple[cp.Problem, Compiled, float]:
        """An equivalent problem, its rescaled data, and the unit of that data's solution."""
        unit = _unit_of(compile_problem(problem, self._solver)[0])
        if self._latest is None or self._latest[0] is not problem or self._latest[1] != unit:
            self._latest = (problem, unit, _balanced(problem, unit))
        balanced = self._latest[2]
        data, chain, inverse = compile_problem(balanced, self._solver)
        scaled = {key: vector / unit for key, vector in compat.vectors_of(data).items()}
        return balanced, (data | scaled, chain, inverse), unit


def _unit_of(data: Mapping[str, Any]) -> float:
    """A power of ten, so that it seldom changes from one iteration to the next."""
    vectors = compat.vectors_of(data).values()
    largest = max((np.abs(v[np.isfinite(v)]).max(initial=0) for v in vectors), default=0)
    return 10.0 ** math.floor(math.log10(largest / _SIZE)) if largest else 1.0


def _balanced(problem: cp.Problem, unit: float) -> cp.Problem:
    """The cone of ‖r‖² has sides of the sizes 1 and ‖r‖². Here both have the size of the unit."""

    def balanced(node: Node) -> Node | None:
        if kind(node) != "quad_over_lin" or not isinstance(node.args[1], cp.Constant):
            return None
        return unit / node.args[1] * compat.with_arguments(node, [node.args[0], cp.Constant(unit)])

    cost, *constraints = (
        replaced(node, balanced) for node in (problem.objective.args[0], *problem.constraints)
    )
    return cp.Problem(cp.Minimize(cost), constraints)
