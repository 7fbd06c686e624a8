"""Checks on what a user passes to a penalty."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Integral
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from nrcmodel.canon.atoms import Kernel, describe, distinct
from nrcmodel.canon.constants import refuse_mask, value_of
from nrcmodel.canon.form import check_constraint, check_cost, refuse_penalties
from nrcmodel.canon.model import checked_theta
from nrcmodel.errors import ModelError
from nrcmodel.linalg.arrays import as_array, length
from nrcmodel.linalg.operators import Operator, Wrapped

KernelFunction = Callable[[cp.Expression], Any]

DEFAULT_THETA = 0.8  # most of the gain, while DCA's rate of about theta is still fast


def as_expression(value: Any, name: str) -> cp.Expression:
    """An expression, or any array-like as a constant that shares no memory with it."""
    if isinstance(value, cp.Expression):
        return value
    if value is None or isinstance(value, str):
        raise ModelError(f"{name} must be numeric, not {value!r}.")
    if isinstance(value, list | tuple) and any(isinstance(v, cp.Expression) for v in value):
        raise ModelError(f"{name} is a list of expressions: join them with cp.hstack or cp.vstack.")
    refuse_mask(value, name)
    if not (sp.issparse(value) and value.ndim == 2):
        try:
            value = np.asarray(as_array(value))
            value = value.astype(complex if value.dtype.kind == "c" else float)
        except (TypeError, ValueError) as error:
            raise ModelError(f"{name} must be numeric: {error}.") from None
    if 0 in value.shape:
        raise ModelError(f"{name} has no entries.")
    constant = cp.Constant(sp.csc_array(value, copy=True) if sp.issparse(value) else value)
    try:
        value_of(constant)
    except ModelError as error:
        raise ModelError(f"{name}: {error}") from None
    return constant


def as_data(value: Any, name: str) -> cp.Expression:
    data = as_expression(value, name)
    if not data.is_constant():
        raise ModelError(f"{name} must be data or a Parameter, but it depends on a variable.")
    return data


def nonnegative(value: Any, name: str, scalar: bool = True) -> cp.Expression:
    data = as_data(value, name)
    if scalar and data.size != 1:
        raise ModelError(f"{name} must be a scalar, but it has shape {data.shape}.")
    if not data.is_nonneg():
        hint = " Declare the Parameter with nonneg=True." if data.parameters() else ""
        raise ModelError(f"{name} must not be negative.{hint}")
    return as_scalar(data) if scalar else data


def share(theta: Any) -> cp.Expression:
    """theta as a scalar expression."""
    data = as_data(DEFAULT_THETA if theta is None else theta, "theta")
    if data.size != 1 or data.is_complex():
        raise ModelError("theta must be one real number in [0, 1].")
    if not data.parameters():
        checked_theta(as_scalar(data).value)
    return as_scalar(data)


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ModelError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def axis_of(arg: cp.Expression, axis: Any, name: str) -> int:
    if not (isinstance(axis, Integral) and -arg.ndim <= int(axis) < arg.ndim):
        raise ModelError(f"{name}={axis!r} is not an axis of arg, which has shape {arg.shape}.")
    return int(axis) % arg.ndim


def as_scalar(node: cp.Expression) -> cp.Expression:
    return node if node.shape == () else cp.sum(node)


def affine(arg: Any) -> cp.Expression:
    arg = as_expression(arg, "arg")
    refuse_penalties(arg, "another penalty")
    if not arg.is_affine():
        raise ModelError(f"arg must be affine, and {describe(arg)} is not.")
    if arg.size == 0:
        raise ModelError("arg has no entries.")
    return arg


def convex_scalar(value: Any, name: str) -> cp.Expression:
    if callable(value):
        raise ModelError(f"{name} must be an expression, not a function.")
    node = as_expression(value, name)
    if node.size != 1 or node.is_complex():
        fault = "is complex" if node.size == 1 else f"has shape {node.shape}"
        raise ModelError(f"{name} must be a real scalar, but {describe(node)} {fault}.")
    try:
        check_cost(node, 1, allow_penalties=False)
    except ModelError as error:
        raise ModelError(f"{name} is not convex. {error}") from None
    return as_scalar(node)


def apply_kernel(function: KernelFunction, point: cp.Expression) -> Kernel:
    if not callable(function):
        raise ModelError("A kernel must be a function of an expression, such as cp.norm1.")
    result = function(point)
    constraints: tuple[cp.Constraint, ...] = ()
    if isinstance(result, tuple | list) and len(result) == 2:
        result, listed = result
        constraints = tuple(listed) if isinstance(listed, tuple | list) else (listed,)
    if isinstance(result, cp.Constraint | tuple | list):
        raise ModelError("A kernel must return an expression or (expression, constraints).")
    expression = convex_scalar(result, "The kernel")
    for constraint in constraints:
        check_constraint(constraint)
    given = {id(variable) for variable in point.variables()}
    used = distinct(
        variable for node in (expression, *constraints) for variable in node.variables()
    )
    return Kernel((point,), expression, constraints, tuple(v for v in used if id(v) not in given))


def operator(op: Any, arg: cp.Expression, name: str) -> Operator:
    """A SciPy or PyLops operator on arg, once its adjoint has passed the dot test."""
    if not (hasattr(op, "matvec") and len(getattr(op, "shape", ())) == 2):
        raise ModelError(f"{name} must be a SciPy LinearOperator or a PyLops operator, not {op!r}.")
    dims = tuple(getattr(op, "dims", ()))
    if op.shape[1] != arg.size or (min(len(dims), arg.ndim) > 1 and dims != arg.shape):
        raise ModelError(
            f"{name} takes the shape {dims or op.shape[1:]}, but arg has shape {arg.shape}."
        )
    rng = np.random.default_rng(0)
    found = Wrapped(op, arg.shape, arg.is_complex(), True)
    if not arg.is_complex() and found.forward(rng.standard_normal(arg.shape)).dtype.kind != "c":
        found = Wrapped(op, arg.shape, False, False)
    x, y = rng.standard_normal(found.shape[1]), rng.standard_normal(found.shape[0])
    forward, backward = found @ x, found.adjoint(y)
    # Either product is about this large; its rounding is that of the operator's own precision.
    size = max(length(forward), length(backward))
    precision = float(np.finfo(np.result_type(op.dtype, np.float32)).eps)
    if abs(forward @ y - x @ backward) > precision**0.5 / 2 * size:
        raise ModelError(
            f"The adjoint of {found.name} is wrong, or it is not linear: for random x and y, "
            f"⟨matvec(x), y⟩ = {forward @ y:.8g} but ⟨x, rmatvec(y)⟩ = {x @ backward:.8g}."
        )
    return found


def steering(
    B: Any, arg: cp.Expression, role: str
) -> cp.Expression | tuple[cp.Expression, ...] | Operator:
    """B as a scalar, a matrix, an operator, or one matrix for each column of arg, in this role."""
    if hasattr(B, "matvec"):
        return operator(B, arg, "B")
    target = f"{role} has shape {arg.shape}"
    if isinstance(B, list | tuple) and arg.ndim == 2:
        items = [as_data(item, "B") for item in B]
        if all(item.ndim != 1 for item in items):  # else they are the rows of one matrix
            if len(B) != arg.shape[1]:
                raise ModelError(f"B lists {len(B)} matrices, but {target}.")
            return tuple(_acting_on(item, arg.shape[0], target) for item in items)
    return _acting_on(as_data(B, "B"), arg.size, target)


def _acting_on(B: cp.Expression, columns: int, target: str) -> cp.Expression:
    if B.shape not in ((), (1,)) and (B.ndim != 2 or B.shape[1] != columns):
        hint = " For a diagonal B, pass scipy.sparse.diags_array(b)." if B.ndim == 1 else ""
        raise ModelError(
            f"B has shape {B.shape}, but {target}: "
            f"B must be a scalar or a matrix with {columns} columns.{hint}"
        )
    return B if B.ndim == 2 else as_scalar(B)
