"""Curvature everywhere, for a loss that is flat far out."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np

from nrcmodel.atoms import arguments
from nrcmodel.canon.atoms import describe, is_linear_atom
from nrcmodel.canon.compat import leaf_value
from nrcmodel.canon.constants import refuse_mask
from nrcmodel.canon.extrapolated import Extrapolated
from nrcmodel.canon.form import check_cost, refuse_penalties
from nrcmodel.canon.loss_table import LOSSES, loss_argument
from nrcmodel.canon.missing import filled, marked, missing_entries, uses_missing
from nrcmodel.canon.terms import is_square
from nrcmodel.canon.trees import Node, replaced
from nrcmodel.errors import ModelError, warn
from nrcmodel.linalg.arrays import Array


def extrapolate(loss: Any, lower: Any = None, upper: Any = None) -> cp.Expression:
    """Continue a loss beyond given bounds by its Taylor parabola, so that it is curved everywhere.

    Each loss f(t) in the sum becomes

        f(s) + f'(s)·(t − s) + ½ f''(s)·(t − s)²,   where s = clip(t, lower, upper).

    Its second derivative is never below the minimum of f'' between the bounds, so an enhanced
    penalty can act without a constraint on the variables. The certificate and the minimiser are
    then those of the new loss, and not of f. Data and bounds may be NaN in entries that the model
    does not use.

    Args:
        loss (cp.Expression): A sum of ``log``, ``log1p``, ``kl_div``, ``rel_entr``, ``entr``,
            ``logistic``, ``exp``, ``huber`` or ``power`` terms. t is the affine argument of each,
            as you wrote it.
        lower (float | array_like | None): The lower bound on t: a number, or an array of its shape.
        upper (float | array_like | None): The upper bound on t. The Poisson loss needs ``upper``,
            and the logistic loss needs both bounds.

    Returns:
        A convex expression.
    """
    loss = arguments.as_expression(loss, "loss")
    refuse_penalties(loss, "extrapolate")
    check_cost(loss, 0)
    limits = [_bound(lower, "lower", -np.inf), _bound(upper, "upper", np.inf)]
    if loss.is_zero():  # as with a weight of zero
        return loss

    def replacement(node: Node) -> Node | None:
        if node.is_affine() or is_square(node):  # a parabola is its own Taylor expansion
            return node
        return None if is_linear_atom(node) else _extrapolated(node, *limits)

    result = replaced(loss, replacement)
    if result is loss or not any(np.isfinite(limit).any() for limit in limits):
        cause = f"{describe(loss)} is quadratic" if result is loss else "it has no finite bound"
        warn(f"extrapolate has no effect, as {cause}.")
        return loss
    return result if uses_missing(result) else filled(result)  # a plain cp.Problem fills nothing


def _bound(value: Any, name: str, default: float) -> Array:
    refuse_mask(value, name)
    try:
        bound = np.asarray(default if value is None else value)
        if isinstance(value, cp.Expression) or bound.dtype.kind not in "biuf":
            raise TypeError
    except (TypeError, ValueError):
        raise ModelError(f"{name} must be a real number or an array, not {value!r}.") from None
    if np.isnan(bound).all() or (bound == -default).any():
        raise ModelError(f"{name} holds NaN, or {-default}.")
    return bound.astype(float)


def _extrapolated(atom: cp.Expression, lower: Array, upper: Array) -> Extrapolated:
    whole = filled(atom)
    label, argument = describe(atom), loss_argument(whole)
    if argument is None:
        raise ModelError(
            f"extrapolate cannot read {label} as a loss of one real affine argument. It knows "
            f"{', '.join(LOSSES)}. Keep other terms outside it."
        )
    try:
        lower, upper = (np.broadcast_to(b, atom.shape).ravel(order="F") for b in (lower, upper))
    except ValueError:
        raise ModelError(
            f"The bounds have the shapes {lower.shape} and {upper.shape}, but {label} has the "
            f"shape {atom.shape}."
        ) from None
    if (lower > upper).any():
        raise ModelError("lower must not be above upper.")
    if argument.shape != atom.shape:
        argument = cp.multiply(np.ones(atom.shape), argument)
    # The mask may come outside this call, so the argument keeps the NaN for the model to judge.
    is_unknown = (np.isnan(lower) | np.isnan(upper)).reshape(atom.shape, order="F")
    argument = marked(argument, is_unknown | missing_entries(atom))
    lower = np.where(np.isnan(lower), -np.inf, lower)
    upper = np.where(np.isnan(upper), np.inf, upper)
    found = Extrapolated(argument, whole, lower, upper)
    if all(leaf_value(parameter) is not None for parameter in atom.parameters()):
        form = found.form()
        ends = np.concatenate(form.bounds)
        ends = ends[np.isfinite(ends)]
        with np.errstate(all="ignore"):
            is_smooth = np.isfinite(form.loss.curvature(ends)).all()
        if not is_smooth or (form.loss.half_line and (ends <= 0).any()):
            raise ModelError(
                f"A bound lies where {label} has no finite second derivative. For counts, "
                "upper must be positive even where the count is zero."
            )
    return found
