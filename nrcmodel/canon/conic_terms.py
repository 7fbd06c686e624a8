"""Terms and constraints with no plain form, which are left to CVXPY."""

from __future__ import annotations

import math
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cache, partial

import cvxpy as cp
import numpy as np

from nrcmodel.canon.affine import AffineCanonicaliser
from nrcmodel.canon.atoms import describe, kind
from nrcmodel.canon.compat import perspective_function
from nrcmodel.canon.constants import flat, snapshot, value_of
from nrcmodel.canon.layout import holding
from nrcmodel.canon.trees import (
    UNEVALUABLE,
    Node,
    domain_of,
    evaluated,
    nodes_of,
    parameters_of,
    variables_of,
)
from nrcmodel.canon.violations import worst_violation
from nrcmodel.errors import ModelError
from nrcmodel.linalg.arrays import Array
from nrcmodel.model.program import ConicTerm


def conic_term(
    canon: AffineCanonicaliser, atom: cp.Expression, weights: Array, squared: bool = False
) -> ConicTerm:
    """Σ weights · atom, or atom², for a convex atom and weights ≥ 0 or a concave one and ≤ 0."""
    expression = cp.vec(atom if atom.is_convex() else -atom, order="F")
    if atom.is_affine():  # on its domain, so its weights may have either sign
        expression = cp.multiply(np.where(weights < 0, -1.0, 1.0), expression)
    return replace(
        _piece(canon, atom, expression, np.abs(weights), (), (), 1 + squared), squared=squared
    )


def conic_constraint(canon: AffineCanonicaliser, constraint: cp.Constraint) -> ConicTerm:
    return _piece(canon, constraint, None, np.zeros(0), (constraint,), (constraint,))


def semidefinite_variable(canon: AffineCanonicaliser, variable: cp.Variable) -> ConicTerm:
    """The tie alone imposes the attribute on the solver; the cone only measures violation."""
    cone = variable >> 0 if variable.attributes["PSD"] else variable << 0
    return _piece(canon, variable, None, np.zeros(0), (), (cone,))


def _piece(
    canon: AffineCanonicaliser,
    source: Node,
    expression: cp.Expression | None,
    weights: Array,
    constraints: tuple[cp.Constraint, ...],
    measured: tuple[cp.Constraint, ...],
    power: int = 1,
) -> ConicTerm:
    for node in nodes_of(source):
        # A perspective does not list its Parameters, so a new value would go unnoticed.
        if kind(node) == "perspective" and perspective_function(node).parameters():
            raise ModelError(f"The function in {describe(node)} must not depend on a Parameter.")
    parameters = parameters_of(source)
    for leaf in (*source.constants(), *parameters):
        value_of(leaf)
    variables, copies = variables_of(source)
    ties = tuple((variable, canon.complex(variable)) for variable in (*variables, *copies))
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
    return ConicTerm(
        expression, weights, constraints, ties, data, value, violation, describe(source)
    )
