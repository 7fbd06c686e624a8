"""Cone forms of what is left to CVXPY, from its own compiler."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from nrcmodel.canon.affine import real_rows
from nrcmodel.canon.compat import cones_of, constraint_duals, first_column, has_long_power_cones
from nrcmodel.canon.layout import holding
from nrcmodel.errors import ModelError, silenced
from nrcmodel.linalg.arrays import Array
from nrcmodel.linalg.maps import as_map, selection
from nrcmodel.model.losses import Loss
from nrcmodel.model.multipliers import ConeBlock
from nrcmodel.model.program import Affine, ConicTerm, join_affine


@dataclass(frozen=True, eq=False)
class Compiled:
    """The block's first own variables are the epigraphs of the pieces' expressions."""

    block: ConeBlock
    argument: Affine
    duals_of: Callable[[Array], Mapping[int, Any]]


def compile_problem(problem: cp.Problem, solver: str, **keywords: Any) -> tuple[Any, Any, Any]:
    # CVXPY derives starting points from the variables' values, and fails on some stale ones.
    variables = problem.variables()
    with silenced(), holding(variables, [None] * len(variables)):
        try:
            return problem.get_problem_data(solver, solver_opts={}, **keywords)
        except cp.SolverError as error:
            raise ModelError(
                f"The solver {solver} cannot solve this model's steps: {error}"
            ) from None


def compile_conic_terms(pieces: Sequence[ConicTerm], width: int) -> Compiled:
    """All the pieces as one block, whose argument is the entries of their variables."""
    ties = {variable.id: (variable, tie) for piece in pieces for variable, tie in piece.ties}
    entries, maps = [], []
    for variable, tie in ties.values():
        flattened = cp.vec(variable, order="F")
        entries += (
            [cp.real(flattened), cp.imag(flattened)] if variable.is_complex() else [flattened]
        )
        maps.append(real_rows(tie, variable.is_complex()))
    argument = join_affine(maps, width)
    inputs = len(argument.offset)
    vector = cp.Variable(inputs + sum(len(piece.weights) for piece in pieces) + 1)
    constraints, start = [vector[-1] == 0], inputs  # a solver may need a constraint
    if entries:
        constraints.append(cp.hstack(entries) == vector[:inputs])
    for piece in pieces:
        constraints += piece.constraints
        if piece.expression is not None:
            constraints.append(piece.expression <= vector[start : start + len(piece.weights)])
            start += len(piece.weights)
    problem = _numbering(vector, constraints)
    data, chain, inverse = compile_problem(problem, cp.CLARABEL, ignore_dpp=True)
    is_scs = has_long_power_cones(data)
    if is_scs:  # for SCS, CVXPY breaks these cones into common ones
        data, chain, inverse = compile_problem(problem, cp.SCS, ignore_dpp=True)
    order = _numbered_first(data)
    block, restore = _block_of(data, order, inputs, is_scs, substitute=True)

    def duals_of(dual: Array) -> Mapping[int, Any]:
        return constraint_duals(restore @ dual, len(order), chain, inverse)

    return Compiled(block, argument, duals_of)


@lru_cache
def compile_loss(loss: Loss) -> tuple[ConeBlock, Array, Array]:
    """f(t) of one number t as a block, and the linear and square costs of its own variables."""
    assert loss.cone_form is not None
    t, copy = cp.Variable(1), cp.Variable(1)
    problem = cp.Problem(cp.Minimize(cp.sum(loss.cone_form(copy))), [copy == t])
    data = compile_problem(problem, cp.SCS)[0]
    first, size = first_column(data, t), len(data["c"])
    order = np.append(first, np.delete(np.arange(size), first))
    square = data["P"].diagonal() if "P" in data else np.zeros(size)
    return (
        _block_of(data, order, 1, is_scs=True, substitute=False)[0],
        data["c"][order[1:]],
        square[order[1:]],
    )


def compile_rows(loss: Loss, count: int) -> ConeBlock:
    """A loss that differs from row to row. The block's first own variables are its values."""
    assert loss.epigraph is not None
    vector = cp.Variable(2 * count)
    value, constraints = loss.epigraph(vector[:count])
    problem = _numbering(vector, [value <= vector[count:], *constraints])
    data = compile_problem(problem, cp.SCS)[0]
    return _block_of(data, _numbered_first(data), count, is_scs=True, substitute=False)[0]


def _numbering(vector: cp.Variable, constraints: list[cp.Constraint]) -> cp.Problem:
    """A problem whose cost numbers the vector's entries, so that its data shows their columns."""
    return cp.Problem(cp.Minimize(np.arange(1.0, vector.size + 1) @ vector), constraints)


def _numbered_first(data: Mapping[str, Any]) -> Array:
    """The columns of such a problem: the vector's in order, and then the others."""
    return np.argsort(np.where(data["c"] > 0, data["c"], np.inf), kind="stable")


def _block_of(
    data: Mapping[str, Any], order: Array, inputs: int, is_scs: bool, substitute: bool
) -> tuple[ConeBlock, sp.csr_array]:
    """A solver's data with its columns in this order, and the map from the block's dual to its."""
    cones, matrix, offset = cones_of(data), as_map(-data["A"][:, order]).sparse(), data["b"]
    if substitute:
        matrix = _without_copies(matrix, cones.zero, inputs)
    kept = (np.diff(matrix.indptr) > 0) | (offset != 0) | (np.arange(len(offset)) >= cones.zero)
    cones = replace(cones, zero=int(kept[: cones.zero].sum()))
    height, rows = len(kept), np.flatnonzero(kept)
    rows = rows if is_scs else rows[np.argsort(cones.clarabel_order())]
    matrix, offset = matrix[rows], offset[rows]
    # CVXPY writes a rotated cone as (a + b, a − b, w), so its first two rows differ only in signs.
    long = np.flatnonzero(cones.soc > 2)
    first, second = abs(matrix[cones.heads[long]]), abs(matrix[cones.heads[long] + 1])
    cones = replace(cones, rotated=long[(first.multiply(second).sum(axis=1) > 0)])
    rotation = cones.rotation()
    block = ConeBlock(as_map(rotation @ matrix).sparse(), rotation @ offset, cones, inputs)
    return block, selection(rows, height).T.sparse() @ rotation


def _without_copies(matrix: sp.csr_array, equalities: int, inputs: int) -> sp.csr_array:
    """The matrix with the inputs in place of the variables that an equality sets equal to one."""
    rows = matrix[:equalities]
    rows = rows[np.flatnonzero(np.diff(rows.indptr) == 2)]
    columns, entries = rows.indices.reshape(-1, 2), rows.data.reshape(-1, 2)
    ties = (columns[:, 0] < inputs) & (columns[:, 1] >= inputs)
    size = matrix.shape[1]
    sources, factors = np.arange(size), np.ones(size)
    sources[columns[ties, 1]] = columns[ties, 0]
    factors[columns[ties, 1]] = -entries[ties, 0] / entries[ties, 1]
    remaining, sources = np.unique(sources, return_inverse=True)
    return as_map(matrix @ selection(sources, len(remaining), factors).sparse()).sparse()
