"""The table from a CVXPY atom to its loss, and so to its curvature bound over an interval."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy.special import xlogy

from nrcmodel.canon.atoms import describe, kind
from nrcmodel.canon.compat import is_half_line
from nrcmodel.canon.constants import flat, value_of
from nrcmodel.errors import ModelError
from nrcmodel.linalg.arrays import Array
from nrcmodel.model import losses


@dataclass(frozen=True)
class LossForm:
    """atom = factor · loss(t + shift) + slope · t + constant, entry by entry, at t = argument."""

    loss: losses.Loss
    argument: cp.Expression
    factor: Array | float = 1.0
    shift: float = 0.0
    slope: Array | float = 0.0
    constant: Array | float = 0.0
    bounds: tuple[Array, ...] = ()  # on t + shift, beyond which the loss is extrapolated


def _power(atom: cp.Expression) -> LossForm | None:
    p, argument = float(value_of(atom.p)), atom.args[0]
    if p in (0, 1):
        return None
    half_line = is_half_line(atom)
    if kind(argument) == "abs" and p > 1:
        argument, half_line = argument.args[0], False
    return LossForm(losses.power(p, half_line), argument, -1.0 if 0 < p < 1 else 1.0)


def _huber(atom: cp.Expression) -> LossForm:
    return LossForm(losses.huber(float(value_of(atom.M))), atom.args[0], 2.0)


def _divergence(atom: cp.Expression) -> LossForm | None:
    """a·log(a/b), plus b − a for kl_div, where a or b is data."""
    first, second = atom.args
    if not (first.is_constant() or second.is_constant()):
        return None
    known = first if first.is_constant() else second
    data, linear = flat(value_of(known), atom.shape), float(kind(atom) == "kl_div")
    if (data < 0).any():
        raise ModelError(f"The data in {describe(atom)} has negative entries.")
    if known is first:
        constant = xlogy(data, data) - linear * data
        return LossForm(losses.NEGATIVE_LOG, second, data, slope=linear, constant=constant)
    if not data.all():
        return None
    slope = -np.log(data) - linear
    return LossForm(losses.NEGATIVE_ENTROPY, first, slope=slope, constant=linear * data)


LOSSES: dict[str, Callable[[cp.Expression], LossForm | None]] = {
    "log": lambda atom: LossForm(losses.NEGATIVE_LOG, atom.args[0], -1.0),
    "log1p": lambda atom: LossForm(losses.NEGATIVE_LOG, atom.args[0], -1.0, shift=1.0),
    "entr": lambda atom: LossForm(losses.NEGATIVE_ENTROPY, atom.args[0], -1.0),
    "exp": lambda atom: LossForm(losses.EXPONENTIAL, atom.args[0]),
    "logistic": lambda atom: LossForm(losses.LOGISTIC, atom.args[0]),
    "kl_div": _divergence,
    "rel_entr": _divergence,
    "huber": _huber,
    "power": _power,
}


def loss_form(atom: cp.Expression) -> LossForm | None:
    return LOSSES[kind(atom)](atom) if kind(atom) in LOSSES else None


def loss_argument(atom: cp.Expression) -> cp.Expression | None:
    """The t of a loss in the table, if it is real and affine. No Parameter needs a value."""
    arguments = [arg for arg in atom.args if not arg.is_constant()]
    if kind(atom) not in LOSSES or len(arguments) != 1:
        return None
    is_modulus = kind(atom) == "power" and kind(arguments[0]) == "abs"
    t = arguments[0].args[0] if is_modulus else arguments[0]
    return t if t.is_affine() and not t.is_complex() else None
