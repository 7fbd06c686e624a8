"""Where each CVXPY variable lives in the flat real vector."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from nrcmodel.canon.compat import leaf_value, save_value, sparsity_pattern
from nrcmodel.canon.constants import flat, value_of
from nrcmodel.errors import ModelError, silenced
from nrcmodel.linalg.arrays import Array
from nrcmodel.linalg.maps import Diagonal, LinearMap, as_map, selection
from nrcmodel.linalg.spectra import Grid


def _basis(variable: cp.Variable) -> LinearMap | None:
    """The map from free real coordinates to the entries; None for the identity."""
    has, size = variable.attributes, variable.size
    if has["integer"] or has["boolean"]:
        raise ModelError(f"{variable.name()} is an integer or boolean variable, so not convex.")
    is_bounded = has["bounds"] is not None or any(has[name] for name in _SIGNS)
    if is_bounded and variable.is_complex():
        raise ModelError(
            f"{variable.name()} is complex, so it cannot have a sign or bounds. Constrain its real "
            "and imaginary parts instead."
        )
    pattern = sparsity_pattern(variable)
    if pattern is None and not any(has[name] for name in (*_MIRRORED, "diag", "complex", "imag")):
        return None
    position = np.arange(size).reshape(variable.shape, order="F")

    def picking(index: Array) -> sp.csr_array:
        return selection(np.ravel(index), size).T.sparse()

    if any(has[name] for name in _MIRRORED):
        i, j = np.triu_indices(variable.shape[-1], 1)
        above, below = picking(position[..., i, j]), picking(position[..., j, i])
        parts = [picking(np.diagonal(position, axis1=-2, axis2=-1)), above + below]
        if variable.is_complex():
            imaginary = [above - below] if variable.is_hermitian() else parts
            parts = parts * (not has["imag"]) + [1j * part for part in imaginary]
    else:
        free = np.diag(position) if has["diag"] else flat(position)
        entries = picking(free if pattern is None else position[pattern])
        parts = [entries] * (not has["imag"]) + [1j * entries] * variable.is_complex()
    return as_map(sp.hstack(parts, format="csr"))


_MIRRORED = ("symmetric", "PSD", "NSD", "hermitian")
_SIGNS = ("nonneg", "pos", "nonpos", "neg")


class Layout:
    """The variables in order, each as a run of free real coordinates."""

    def __init__(
        self, variables: Sequence[cp.Variable], copies: Sequence[cp.Variable] = ()
    ) -> None:
        """``copies`` are other objects with the ids of these variables, and get their values."""
        self.variables, self._copies = tuple(variables), tuple(copies)
        self.leaves = (*variables, *copies)
        self.bases = [_basis(variable) for variable in variables]
        self.spans: list[slice] = []
        self.size = 0
        for variable, basis in zip(variables, self.bases, strict=True):
            width = variable.size if basis is None else basis.shape[1]
            self.spans.append(slice(self.size, self.size + width))
            self.size += width

    def __iter__(self) -> Iterator[tuple[cp.Variable, LinearMap | None, slice]]:
        return zip(self.variables, self.bases, self.spans, strict=True)

    def grids(self) -> tuple[Grid, ...]:
        """Each variable's array; one with a structure, such as symmetry, is a plain run."""
        found = []
        for variable, basis, span in self:
            width, is_complex = span.stop - span.start, variable.attributes["complex"]
            is_whole = basis is None or (is_complex and width == 2 * variable.size)
            shape = tuple(size for size in variable.shape if size > 1) if is_whole else ()
            found.append(
                Grid(span.start, shape, bool(is_complex)) if shape else Grid(span.start, (width,))
            )
        return tuple(grid for grid in found if math.prod(grid.shape))

    def unpack(self, x: Array) -> list[Array]:
        return [
            (x[span].copy() if basis is None else basis @ x[span]).reshape(v.shape, order="F")
            for v, basis, span in self
        ]

    def pack(self, values: Sequence[Any]) -> Array:
        """The nearest coordinates; a missing value gives NaN."""
        x = np.full(self.size, np.nan)
        for (_, basis, span), value in zip(self, values, strict=True):
            if value is None:
                continue
            if basis is None:
                x[span] = flat(value).real
            else:
                x[span] = basis.adjoint(flat(value)).real / abs(basis).column_squares()
        return x

    def current(self, count: int | None = None) -> Array:
        """The values of the first ``count`` variables, and NaN for the others."""
        values = [leaf_value(variable) for variable in self.variables[:count]]
        return self.pack(values + [None] * (len(self.variables) - len(values)))

    def store(self, x: Array | None) -> None:
        for variable, value in zip(self.leaves, self._values(x), strict=True):
            if value is not None and variable.attributes["diag"]:
                value = Diagonal(np.diag(value)).sparse()
            save_value(variable, value)

    def holding(self, x: Array) -> AbstractContextManager[None]:
        return holding(self.leaves, self._values(x))

    def _values(self, x: Array | None) -> list[Any]:
        values = [None] * len(self.variables) if x is None else self.unpack(x)
        by_id = dict(zip((variable.id for variable in self.variables), values, strict=True))
        return [*values, *(by_id[copy.id] for copy in self._copies)]

    def box(self, variables: Sequence[cp.Variable]) -> tuple[Array, Array]:
        """The bounds that the attributes of these variables set."""
        lower, upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        chosen = {variable.id for variable in variables}
        for variable, basis, span in self:
            if variable.id not in chosen:
                continue
            has = variable.attributes
            if has["bounds"] is not None:
                low, high = (_bound(variable, side) for side in (0, 1))
                entry, coordinate = (slice(None), np.arange(variable.size))
                if basis is not None:
                    entry, coordinate = basis.sparse().nonzero()
                np.maximum.at(lower[span], coordinate, low[entry])
                np.minimum.at(upper[span], coordinate, high[entry])
            if has["nonneg"] or has["pos"]:
                lower[span] = np.maximum(lower[span], 0)
            if has["nonpos"] or has["neg"]:
                upper[span] = np.minimum(upper[span], 0)
        return lower, upper


def _bound(variable: cp.Variable, side: int) -> Array:
    bound = variable.bounds[side]
    if isinstance(bound, cp.Expression):
        bound = value_of(bound, allow_infinite=True)
    return flat((-np.inf, np.inf)[side] if bound is None else bound, variable.shape).astype(float)


def bound_expressions(variable: cp.Variable) -> list[cp.Expression]:
    return [bound for bound in variable.bounds or () if isinstance(bound, cp.Expression)]


@contextmanager
def holding(variables: Sequence[cp.Variable], values: Sequence[Array | None]) -> Iterator[None]:
    """Give the variables these values for a while, then their own again."""
    before = [leaf_value(variable) for variable in variables]
    try:
        for variable, value in zip(variables, values, strict=True):
            save_value(variable, value)
        if all(sparsity_pattern(variable) is None for variable in variables):
            yield
        else:
            with silenced():  # an expression can only read these through .value, which warns
                yield
    finally:
        for variable, value in zip(variables, before, strict=True):
            patterned = value is not None and sparsity_pattern(variable) is not None
            save_value(variable, value.toarray() if patterned else value)
