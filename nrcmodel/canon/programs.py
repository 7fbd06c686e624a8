"""Terms and constraints together, as a plain program."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from nrcmodel.canon.conic_terms import semidefinite_variable
from nrcmodel.canon.constraints import ConstraintCollector
from nrcmodel.canon.duals import DualRule
from nrcmodel.canon.terms import TermCollector
from nrcmodel.model.program import Affine, Program, Smooth, join_affine

_MANY = 4  # more terms than this with one loss, as a Python loop makes them, are stacked into one


def _merged(terms: Sequence[Smooth], width: int) -> tuple[Smooth, ...]:
    alike: dict[Any, list[Smooth]] = {}
    for term in terms:
        key = (term.loss, term.declared, term.matrix.is_sparse, term.matrix.is_selector)
        alike.setdefault(key, []).append(term)
    merged = []
    for group in alike.values():
        is_stacked = len(group) > _MANY and group[0].matrix.is_explicit
        merged += [_stacked(group, width)] if is_stacked else group
    return tuple(merged)


def _stacked(terms: Sequence[Smooth], width: int) -> Smooth:
    whole = join_affine([Affine(term.matrix, term.offset) for term in terms], width)
    weights = np.concatenate([term.weights for term in terms])
    label = f"{terms[0].label} and {len(terms) - 1} like it"
    return replace(terms[0], weights=weights, matrix=whole.matrix, offset=whole.offset, label=label)


def build_program(
    terms: TermCollector, constraints: Sequence[cp.Constraint], restricted: Sequence[cp.Variable]
) -> tuple[Program, list[DualRule]]:
    """The terms under the constraints and the attributes of the restricted variables."""
    canon = terms.canon
    feasible = ConstraintCollector(canon, *canon.layout.box(restricted))
    rules = [feasible.add(constraint) for constraint in (*constraints, *terms.constraints)]
    for rows in terms.domains:
        feasible.add_rows(rows)
    cones = [
        semidefinite_variable(canon, variable)
        for variable in restricted
        if variable.attributes["PSD"] or variable.attributes["NSD"]
    ]
    lower, upper = feasible.box()
    program = Program(
        linear=terms.linear,
        constant=terms.constant,
        smooth=_merged(terms.smooth, canon.layout.size),
        norm=terms.norm(),
        nuclear=tuple(terms.nuclear),
        conic=(*terms.conic, *feasible.conic, *cones),
        lower=lower,
        upper=upper,
        rows=feasible.rows(),
        balls=tuple(feasible.balls),
        implied=tuple(feasible.implied),
        grids=canon.layout.grids(),
    )
    return program, rules
