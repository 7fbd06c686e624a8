"""Terms and constraints with no plain form, which are left to CVXPY."""

from __future__ import annotations

from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from nrcmodel.errors import ModelError
from nrcmodel.linalg.arrays import Array
from nrcmodel.model.program import Foreign
from nrcmodel.reading.affine import AffineReader
from nrcmodel.reading.atoms import describe, distinct, kind
from nrcmodel.reading.constants import flat, snapshot, value_of
from nrcmodel.reading.layout import holding


def foreign_term(reader: AffineReader, atom: cp.Expression, weights: Array) -> Foreign:
    """Σ weights · atom, for a convex atom and weights ≥ 0 or a concave one and weights ≤ 0."""
    expression = cp.vec(atom if atom.is_convex() else -atom, order="F")
    # Outside its domain an atom may still evaluate to a number, as x²/s does for s < 0.
    known = set(map(id, atom.variables()))
    domain = [c for c in atom.domain if known.issuperset(map(id, c.variables()))]
    return _piece(reader, atom, expression, np.abs(weights), (), measured=domain)


def foreign_constraint(reader: AffineReader, constraint: cp.Constraint) -> Foreign:
    return _piece(reader, constraint, None, np.zeros(0), (constraint,))


def semidefinite_variable(reader: AffineReader, variable: cp.Variable) -> Foreign:
    """The tie alone imposes the attribute on the solver; the cone only measures violation."""
    cone = variable >> 0 if variable.attributes["PSD"] else variable << 0
    return _piece(reader, variable, None, np.zeros(0), (), measured=(cone,))


def _refuse_hidden_parameters(node: cp.Expression | cp.Constraint) -> None:
    """A perspective does not list its Parameters, so a new value would go unnoticed."""
    if kind(node) == "perspective" and node.f.parameters():
        raise ModelError(f"The function in {describe(node)} must not depend on a Parameter.")
    for arg in getattr(node, "args", ()):
        _refuse_hidden_parameters(arg)


def _piece(
    reader: AffineReader,
    source: cp.Expression | cp.Constraint,
    expression: cp.Expression | None,
    weights: Array,
    constraints: Sequence[cp.Constraint],
    measured: Sequence[cp.Constraint] = (),
) -> Foreign:
    _refuse_hidden_parameters(source)
    for leaf in (*source.constants(), *source.parameters()):
        value_of(leaf)
    variables = distinct(source.variables())
    maps = [reader.complex(variable) for variable in variables]
    used = weights > 0

    def evaluate(x: Array) -> tuple[float, float]:
        values = [
            tie(x).reshape(v.shape, order="F") for v, tie in zip(variables, maps, strict=True)
        ]
        with holding(variables, values), np.errstate(all="ignore"):
            try:
                misses = [np.max(c.violation()) for c in (*constraints, *measured)]
                value = 0.0 if expression is None else weights[used] @ flat(expression.value)[used]
            except AssertionError:  # how a perspective declines to be evaluated at s = 0
                return np.nan, np.inf
        return float(np.real(value)), float(max(misses, default=0.0))

    ties = tuple(zip(variables, maps, strict=True))
    data = (id(source), snapshot(source.parameters()))
    return Foreign(expression, weights, tuple(constraints), ties, data, evaluate, describe(source))
