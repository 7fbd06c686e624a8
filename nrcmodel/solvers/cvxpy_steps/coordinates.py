"""Between CVXPY's variables and the flat real vector of the plain model.

A variable with a structure, such as a complex or a symmetric one, has fewer or more coordinates
than entries. Its Parameters and copies are then real vectors of those coordinates.
"""

from __future__ import annotations

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from nrcmodel.canon.layout import Layout
from nrcmodel.linalg.arrays import Array
from nrcmodel.linalg.maps import LinearMap


def _of_variable(variable: cp.Variable, basis: LinearMap | None) -> cp.Expression:
    entries = variable if variable.ndim == 1 else cp.vec(variable, order="F")
    if basis is None:
        return entries
    inverse = basis.conj().T.scale_rows(1 / abs(basis).column_squares()).sparse()
    return cp.real(inverse @ entries) if variable.is_complex() else inverse @ entries


def coordinates(layout: Layout) -> cp.Expression:
    parts = [_of_variable(variable, basis) for variable, basis, _ in layout]
    return parts[0] if len(parts) == 1 else cp.hstack(parts)


def product(matrix: LinearMap, vector: cp.Expression) -> cp.Expression:
    """The product with as many of the matrix's first columns as the vector has entries."""
    if matrix.shape[1] > vector.size:
        matrix = matrix.columns(np.arange(vector.size))
    return matrix.entries() @ vector


@dataclass(frozen=True, eq=False)
class Copy:
    variable: cp.Variable
    expression: cp.Expression  # in the shape of the original


def copy_of(original: cp.Variable, keep: bool) -> Copy:
    """A new variable with the same structure but no signs or bounds, unless ``keep``."""
    if keep:
        return Copy(original, original)
    (basis,) = Layout([original]).bases
    name = f"z_{original.name()}"
    if basis is None:
        variable = cp.Variable(original.shape, name)
        return Copy(variable, variable)
    variable = cp.Variable(basis.shape[1], name)
    return Copy(variable, cp.reshape(basis.sparse() @ variable, original.shape, order="F"))


class Parameters:
    """One real Parameter for each variable of a layout, named after it by the pattern."""

    def __init__(self, layout: Layout, pattern: str) -> None:
        self._spans = layout.spans
        self._parameters = [
            cp.Parameter(
                variable.shape if basis is None else basis.shape[1], pattern.format(variable.name())
            )
            for variable, basis, _ in layout
        ]
        self.set(np.zeros(layout.size))

    def set(self, vector: Array) -> None:
        for parameter, span in zip(self._parameters, self._spans, strict=True):
            parameter.value = vector[span].reshape(parameter.shape, order="F")

    def vector(self) -> cp.Expression:
        parts = [_of_variable(parameter, None) for parameter in self._parameters]
        return parts[0] if len(parts) == 1 else cp.hstack(parts)

    def inner_product(self, layout: Layout) -> cp.Expression:
        terms = [
            cp.sum(
                cp.multiply(parameter, variable if basis is None else _of_variable(variable, basis))
            )
            for parameter, (variable, basis, _) in zip(self._parameters, layout, strict=True)
        ]
        return sum(terms[1:], terms[0]) if terms else cp.Constant(0.0)
