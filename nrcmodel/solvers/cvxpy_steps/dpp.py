"""Make a step follow CVXPY's rules for Parameters (DPP), within the memory that they need."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp

from nrcmodel.canon.atoms import is_linear_atom, kind
from nrcmodel.canon.constants import snapshot, value_of
from nrcmodel.canon.layout import Layout
from nrcmodel.canon.trees import Node, nodes_of, replaced
from nrcmodel.errors import ModelError, silenced
from nrcmodel.linalg.arrays import machine_memory
from nrcmodel.linalg.maps import same
from nrcmodel.solvers.conic.demands import require_compilable
from nrcmodel.solvers.cvxpy_steps.models import QuadraticModels

_BYTES = 16  # that CVXPY takes to compile, for each unknown of the cone form and Parameter entry
_MEMORY_SHARE = 0.4  # of the machine's; the rest is for the data, the other steps and the solver


@dataclass(frozen=True, eq=False)
class Posed:
    problem: cp.Problem
    layout: Layout  # its variables, in the order of the step's program
    models: QuadraticModels
    basis: tuple[Any, ...]  # what else it was built from
    frozen: list[cp.Parameter]  # those that it holds as constants,
    values: tuple[Any, ...]  # with these values

    def holds_for(self, basis: tuple[Any, ...]) -> bool:
        return same(basis, self.basis) and same(snapshot(self.frozen), self.values)


def pose(
    cost: cp.Expression,
    constraints: Sequence[cp.Constraint],
    layout: Layout,
    models: QuadraticModels,
    basis: tuple[Any, ...],
    slow: Sequence[cp.Parameter],
    weights: Sequence[cp.Parameter] = (),
) -> Posed:
    """The problem, with as few Parameters as possible replaced by their present values.

    ``slow`` are the user's, and ``weights`` those of the kernels. Neither changes during a solve.
    """
    require_compilable(cost, *constraints)
    used = {parameter for node in (cost, *constraints) for parameter in node.parameters()}
    slow = [parameter for parameter in slow if parameter in used]
    arrays = [parameter for parameter in slow if parameter.size > 1]
    limit = _MEMORY_SHARE * machine_memory()
    for frozen in ([], list(weights), arrays, slow):
        problem = _with_values(cost, constraints, frozen)
        needed = _bytes_to_compile(problem)
        if needed <= limit and problem.is_dcp(dpp=True):
            break
    # The last need not be DPP, since a Parameter in a variable's bounds cannot be replaced. CVXPY
    # then compiles it at every solve.
    if needed <= limit:
        return Posed(problem, layout, models, basis, frozen, snapshot(frozen))
    raise ModelError(
        f"CVXPY would need about {needed / 2**30:.0f} GB to compile a step of this model with its "
        f"Parameters, and the limit is {limit / 2**30:.1f} GB. Use "
        "engine='auto', or engine='conic' with Clarabel or SCS, whose memory grows linearly."
    )


def _with_values(
    cost: cp.Expression, constraints: Sequence[cp.Constraint], frozen: Sequence[cp.Parameter]
) -> cp.Problem:
    values = {p: cp.Constant(value_of(p, allow_infinite=True)) for p in frozen}
    cost, *constraints = (
        replaced(replaced(node, values.get), _semidefinite) for node in (cost, *constraints)
    )
    with silenced():
        return cp.Problem(cp.Minimize(cost), constraints)


def _semidefinite(node: Node) -> Node | None:
    """We have factored the matrix of a quadratic form. CVXPY's own test of it can fail."""
    if kind(node) != "quadform" or not isinstance(node.args[1], cp.Constant):
        return None
    vector, matrix = node.args
    if not vector.is_affine():
        return None
    sign = -1 if matrix.value.diagonal().real.sum() < 0 else 1
    return sign * cp.quad_form(vector, cp.psd_wrap(cp.Constant(sign * matrix.value)))


def _bytes_to_compile(problem: cp.Problem) -> float:
    """Each atom that is not linear adds about as many unknowns as it has entries or inputs."""
    unknowns = 0
    for node in nodes_of(problem.objective.args[0], *problem.constraints):
        if isinstance(node, cp.Variable):
            unknowns += node.size * (1 + node.is_complex())
        elif kind(node) == "normnuc":
            unknowns += sum(node.args[0].shape) ** 2 // 2
        elif isinstance(node, cp.Expression) and not (node.is_constant() or is_linear_atom(node)):
            unknowns += max(node.size, *(arg.size for arg in node.args))
    return float(_BYTES) * unknowns * sum(parameter.size for parameter in problem.parameters())
