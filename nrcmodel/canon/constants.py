"""Numeric values of constant expressions."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from nrcmodel.canon.atoms import describe
from nrcmodel.canon.compat import leaf_value
from nrcmodel.canon.trees import replaced
from nrcmodel.errors import ModelError
from nrcmodel.linalg.arrays import Array, as_array


class MissingData(ModelError):
    """Some data holds NaN. The model may yet turn out not to use those entries."""


def snapshot(parameters: list[cp.Parameter]) -> tuple[Any, ...]:
    """Copies of the values, which a user may later change in place."""
    values = [leaf_value(parameter) for parameter in parameters]
    for parameter, value in zip(parameters, values, strict=True):
        if value is None:
            raise ModelError(f"The Parameter {parameter.name()} has no value.")
    return tuple(sp.csr_array(v, copy=True) if sp.issparse(v) else np.array(v) for v in values)


def value_of(node: cp.Expression, allow_infinite: bool = False) -> Any:
    """The value in double precision, dense or sparse, checked for NaN and infinity."""
    with np.errstate(all="ignore"):
        value = leaf_value(_whatever_the_variables(node) if node.variables() else node)
        if value is None:
            snapshot(node.parameters())
        value = (
            value.tocsr() if sp.issparse(value) and value.ndim == 2 else np.asarray(as_array(value))
        )
        precision = complex if value.dtype.kind == "c" else float
        value = value.astype(precision, copy=not isinstance(node, cp.Constant))
        entries: Any = value.data if sp.issparse(value) else value
        # A product is the fastest pass over a large matrix, and keeps any NaN or infinity.
        total = entries @ np.ones(entries.shape[1]) if entries.ndim == 2 else entries
    if not np.isfinite(total).all():
        has_nan = np.isnan(entries).any()
        if has_nan or (not allow_infinite and np.isinf(entries).any()):
            fault = "NaN" if has_nan else "infinity (inf)"
            error = MissingData if has_nan else ModelError
            raise error(f"The data {describe(node)} holds {fault}; it must be finite.")
    return value


def _whatever_the_variables(node: cp.Expression) -> cp.Expression:
    """A constant such as x**0 has no value while x has none."""
    return replaced(
        node, lambda n: cp.Constant(np.ones(n.shape)) if isinstance(n, cp.Variable) else None
    )


def refuse_mask(value: Any, name: str) -> None:
    if np.ma.is_masked(value):
        raise ModelError(
            f"{name} is a masked array, and its mask would be lost. Index with ~mask to leave "
            "those entries out, or use .filled(...)."
        )


def flat(value: Any, shape: tuple[int, ...] | None = None) -> Array:
    """The entries in column-major order, after broadcasting to the shape."""
    array = np.asarray(as_array(value))
    if shape is not None and array.shape != shape:
        fits = array.size == np.prod(shape)
        array = array.reshape(shape, order="F") if fits else np.broadcast_to(array, shape)
    return array.ravel(order="F")
