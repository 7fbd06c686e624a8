"""How far the user's own constraints are from holding, by CVXPY's values of their arguments.

CVXPY's ``violation`` is absolute, runs a solver for some cones, and ignores imaginary parts in
a semidefinite one.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from nrcmodel.canon.atoms import is_linear_atom, kind
from nrcmodel.canon.trees import UNEVALUABLE, evaluated, nodes_of
from nrcmodel.linalg.arrays import EPS, Array, as_array
from nrcmodel.linalg.cones import exponential_miss, power_miss

_STEP, _PROBES = 1e-6, 3  # of the finite differences that show how large a constraint's terms are
_SUM_ROUNDING = 1024 * EPS  # of the largest term of a long sum
_HOMOGENEOUS = ("abs", "norm1", "pnorm", "norm_inf", "max", "min", "maximum", "minimum")
_QUADRATURE = 1e-2  # the relative error of the coarsest one in use


class _Measure(NamedTuple):
    misses: Array
    sizes: Array  # of the arguments behind each miss
    values: list[Array]  # of the arguments


def worst_violation(
    constraints: Iterable[cp.Constraint],
    at: Callable[[Array], AbstractContextManager[None]],
    x: Array,
    floors: Callable[[], Array | float],
    enough: float = 0.0,
) -> tuple[float, cp.Constraint | None]:
    """The largest miss relative to the constraint's terms, and whose it is.

    ``at`` gives the variables their values. An entry of x counts as at least its floor. A miss
    that is below ``enough`` relative to the two sides alone is not looked into.
    """
    with at(x), np.errstate(all="ignore"):
        found = {c: _measure(c) for c in constraints}
    found = {c: m for c, m in found.items() if not (m.misses <= enough * m.sizes).all()}
    if not found:
        return 0.0, None
    with at(x), np.errstate(all="ignore"):
        misses = {c: m.misses - _rounding(c) for c, m in found.items()}
    terms = {c: m.sizes for c, m in found.items()}
    steps = _STEP * np.maximum(np.abs(x), floors())
    for direction in np.random.default_rng(0).standard_normal((_PROBES, len(x))):
        with at(x + steps * direction), np.errstate(all="ignore"):
            for c, before in found.items():
                pairs = zip(_measure(c).values, before.values, strict=True)
                changes = [np.abs(new - old) for new, old in pairs]
                change = np.nan_to_num(_per_miss(changes, misses[c]), posinf=0)
                terms[c] = np.maximum(terms[c], change / _STEP)
    with np.errstate(all="ignore"):
        shares = {c: np.where(miss <= 0, 0, miss / terms[c]) for c, miss in misses.items()}
    worst = {
        c: float(np.nan_to_num(share, nan=np.inf, posinf=np.inf).max())
        for c, share in shares.items()
    }
    culprit = max(worst, key=worst.__getitem__)
    return worst[culprit], culprit


def _measure(constraint: cp.Constraint) -> _Measure:
    try:
        values = [np.asarray(as_array(evaluated(arg))) for arg in constraint.args]
    except UNEVALUABLE:
        return _Measure(np.array(np.inf), np.array(1.0), [np.array(0.0)] * len(constraint.args))
    misses = np.asarray(_misses(constraint, values))
    sizes = [np.nan_to_num(np.abs(value), posinf=0) for value in values]
    return _Measure(misses, _per_miss(sizes, misses), values)


def _rounding(constraint: cp.Constraint) -> float:
    """What is left of sums whose terms cancel for every x, which no finite difference can show."""
    sums = (
        n
        for n in nodes_of(*constraint.args, through=_keeps_units)
        if kind(n) in ("addexpression", "sum") and n.is_affine()
    )
    terms = [np.abs(as_array(evaluated(arg))).max(initial=0) for node in sums for arg in node.args]
    return _SUM_ROUNDING * max(filter(math.isfinite, terms), default=0.0)


def _keeps_units(node: cp.Expression) -> bool:
    """Whether the node has the units of its arguments, which 1/t does not."""
    return bool(node.args) and (is_linear_atom(node) or kind(node) in _HOMOGENEOUS)


def _per_miss(sizes: Sequence[Array], misses: Array) -> Array:
    """The arguments' sizes entry by entry, where they line up with the misses, else the largest."""
    return sum(
        (s if s.shape == misses.shape else s.max(initial=0) for s in sizes), np.zeros(misses.shape)
    )


def _misses(constraint: cp.Constraint, values: list[Array]) -> Array:
    name, first = kind(constraint), values[0]
    if name in ("equality", "zero"):
        return np.abs(first - sum(values[1:]))
    if name in ("inequality", "nonpos", "nonneg"):
        return np.maximum((-first if name == "nonneg" else first - sum(values[1:])).real, 0)
    if name == "soc":
        vectors = np.atleast_1d(values[1])
        norms = np.linalg.norm(vectors, axis=constraint.axis if vectors.ndim == 2 else None)
        return np.maximum(norms - first.ravel(), 0)
    if name == "psd":
        hermitian = np.atleast_2d(first + np.swapaxes(np.atleast_2d(first), -1, -2).conj()) / 2
        return np.maximum(-np.linalg.eigvalsh(hermitian).min(), 0)
    if name == "expcone":
        return exponential_miss(*values)
    if name == "powcone3d":
        alpha = (
            np.reshape(constraint.alpha.value, first.shape)
            if constraint.alpha.size > 1
            else np.full(first.shape, constraint.alpha.value.item())
        )
        return power_miss(np.array(values[:2]), np.array([alpha, 1 - alpha]), values[2])
    if name == "powconend":
        bases, alpha = (
            np.moveaxis(a, constraint.axis if first.ndim == 2 else 0, 0)
            for a in (first, constraint.alpha.value)
        )
        return power_miss(bases, alpha, values[1])
    if name == "relentrconequad":  # x·log(x/y) ≤ z, which the quadrature only approximates
        misses = exponential_miss(-values[2], first, values[1])
        return np.where(misses > _QUADRATURE * sum(map(np.abs, values)), misses, 0)
    return np.zeros(())  # no formula is known, so only its compiled form is checked
