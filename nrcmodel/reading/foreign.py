"""Terms and constraints with no plain form, which are left to CVXPY."""

from __future__ import annotations

import math
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cache, partial

import cvxpy as cp
import numpy as np

from nrcmodel.errors import ModelError
from nrcmodel.linalg.arrays import Array
from nrcmodel.model.program import Foreign
from nrcmodel.reading.affine import AffineReader
from nrcmodel.reading.atoms import describe, kind
from nrcmodel.reading.constants import flat, snapshot, value_of
from nrcmodel.reading.layout import holding
from nrcmodel.reading.trees import (
    UNEVALUABLE,
    Node,
    domain_of,
    evaluated,
    nodes_of,
    parameters_of,
    variables_of,
)
from nrcmodel.reading.violations import worst_violation


def foreign_term(
    reader: AffineReader, atom: cp.Expression, weights: Array, squared: bool = False
) -> Foreign:
    """Σ weights · atom, or atom², for a convex atom and weights ≥ 0 or a concave one and ≤ 0."""
    expression = cp.vec(atom if atom.is_convex() else -atom, order="F")
    if atom.is_affine():  # on its domain, so its weights may have either sign
        expression = cp.multiply(np.where(weights < 0, -1.0, 1.0), expression)
    return replace(
        _piece(reader, atom, expression, np.abs(weights), (), (), 1 + squared), squared=squared
    )


def foreign_constraint(reader: AffineReader, constraint: cp.Constraint) -> Foreign:
    return _piece(reader, constraint, None, np.zeros(0), (constraint,), (constraint,))


def semidefinite_variable(reader: AffineReader, variable: cp.Variable) -> Foreign:
    """The tie alone imposes the attribute on the solver; the cone only measures violation."""
    cone = variable >> 0 if variable.attributes["PSD"] else variable << 0
    return _piece(reader, variable, None, np.zeros(0), (), (cone,))


def _piece(
    reader: AffineReader,
    source: Node,
    expression: cp.Expression | None,
    weights: Array,
    constraints: tuple[cp.Constraint, ...],
    measured: tuple[cp.Constraint, ...],
    power: int = 1,
) -> Foreign:
    for node in nodes_of(source):
        # A perspective does not list its Parameters, so a new value would go unnoticed.
        if kind(node) == "perspective" and node.f.parameters():
            raise ModelError(f"The function in {describe(node)} must not depend on a Parameter.")
    parameters = parameters_of(source)
    for leaf in (*source.constants(), *parameters):
        value_of(leaf)
    variables, copies = variables_of(source)
    ties = tuple((variable, reader.complex(variable)) for variable in (*variables, *copies))
    used, domain = weights > 0, cache(partial(domain_of, source))

    def at(x: Array) -> AbstractContextManager[None]:
        return holding(
            [v for v, _ in ties], [tie(x).reshape(v.shape, order="F") for v, tie in ties]
        )

    def value(x: Array) -> float:
        if expression is None:
            return 0.0
        with at(x), np.errstate(all="ignore"):
            try:
                return float(np.real(weights[used] @ flat(evaluated(expression))[used] ** power))
            except UNEVALUABLE:
                return math.nan

    def violation(x: Array, floor: float) -> float:
        return worst_violation([*measured, *domain()], at, x, lambda: floor)[0]

    data = (getattr(source, "id", None) or source, snapshot(parameters))
    return Foreign(expression, weights, constraints, ties, data, value, violation, describe(source))
