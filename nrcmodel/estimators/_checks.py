"""Checks of the estimators' arguments."""

from __future__ import annotations

import math
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.utils import check_array

from nrcmodel import ModelError
from nrcmodel.canon.constants import refuse_mask
from nrcmodel.estimators._names import aligned, is_series
from nrcmodel.linalg.arrays import Array, positive_or_one

_UNNAMED = (
    " X has no column names: pass a DataFrame, as a Pipeline does after "
    'set_output(transform="pandas"), or give a list in the order of the columns.'
)


def number(value: Any, name: str, *, zero: bool, most: float = math.inf) -> float:
    """A finite number from 0 to ``most``; ``zero`` says whether 0 itself is allowed."""
    usable = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not (usable and 0 <= value <= most and (zero or value > 0)):
        interval = f"{'[' if zero else '('}0, {f'{most:g}]' if most < math.inf else 'inf)'}"
        raise ModelError(f"{name} must be a number in {interval}, not {value!r}.")
    return float(value)


def count(value: Any, name: str) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < 1:
        raise ModelError(f"{name} must be a positive integer, not {value!r}.")
    return int(value)


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ModelError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def rule(value: Any) -> str:
    if not (isinstance(value, str) and value in ("best", "1se")):
        raise ModelError(f"rule must be 'best' or '1se', not {value!r}.")
    return value


def by_feature(value: Any, argument: str, names: list[Any] | None, features: int) -> Any:
    """A dict or a Series in the order of the columns, whose numbers serve if they have no names."""
    if names is None:
        return aligned(value, argument, list(range(features)), "the columns' numbers", _UNNAMED)
    return aligned(value, argument, names, "the feature names")


def group_labels(groups: Any, features: int) -> tuple[list[Any], Array]:
    """The sorted labels, and the place of each feature's among them."""
    refuse_mask(groups, "groups")
    wanted = f"groups must hold one label for each of the {features} features"
    try:
        labels = np.asarray(groups)
        distinct, numbers = np.unique(labels, return_inverse=True)
        has_nan = (distinct != distinct).any()
    except (TypeError, ValueError):
        raise ModelError(f"{wanted}: all numbers or all strings.") from None
    if labels.shape != (features,):
        raise ModelError(f"{wanted}, but has shape {labels.shape}.")
    if has_nan:
        raise ModelError("groups holds NaN.")
    return distinct.tolist(), numbers


def penalty_factors(given: Any, size: int, pieces: str) -> Array:
    """``pieces`` says what there are ``size`` of."""
    if given is None:
        return np.ones(size)
    refuse_mask(given, "penalty_factor")
    wanted = f"penalty_factor must hold a finite number, 0 or more, for each of the {size} {pieces}"
    entries = np.asarray(given, dtype=object)
    if entries.shape != (size,):
        raise ModelError(f"{wanted}, but has shape {entries.shape}.")
    for entry in entries:
        if not (isinstance(entry, Real | np.bool_) and 0 <= float(entry) < math.inf):
            raise ModelError(f"{wanted}, but holds {entry!r}.")
    return entries.astype(float)


def sample_weights(weights: Any, samples: int) -> Array:
    if weights is None or isinstance(weights, Real):
        weights = np.full(samples, 1.0 if weights is None else weights)
    weights = check_array(weights, ensure_2d=False, dtype=float, input_name="sample_weight")
    if weights.shape != (samples,):
        raise ModelError(f"sample_weight has shape {weights.shape}, but X has {samples} rows.")
    if (weights < 0).any():
        raise ModelError("sample_weight must not be negative.")
    if not weights.any():
        raise ModelError("Every sample weight is zero: at least one must be positive.")
    return weights


def class_weights(given: Any, labels: Array, totals: Array) -> Array:
    """A factor for each class, given its label and the sum of its sample weights."""
    if isinstance(given, str) and given == "balanced":
        return totals.mean() / positive_or_one(totals)
    if is_series(given):
        if not given.index.is_unique:
            raise ModelError("class_weight names a class more than once.")
        given = given.to_dict()
    if not isinstance(given, Mapping | None):
        raise ModelError(
            f"class_weight must be None, 'balanced', a dict or a Series, not {given!r}."
        )
    given, known = given or {}, labels.tolist()
    unknown = [label for label in given if label not in known]
    # A fold may lack a class, so a spare key is a mistake only if some class has none.
    if unknown and any(label not in given for label in known):
        raise ModelError(f"class_weight names {unknown}, but the classes are {known}.")
    return np.array(
        [number(given.get(label, 1), f"class_weight of {label!r}", zero=True) for label in known]
    )


def descending_alphas(alphas: Any) -> Array:
    wanted = "alphas must be a positive integer or a list of nonnegative numbers"
    try:
        values = np.asarray(alphas, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(f"{wanted}, not {alphas!r}.") from None
    if values.ndim != 1 or not len(values) or not (np.isfinite(values) & (values >= 0)).all():
        raise ModelError(f"{wanted}, not {alphas!r}.")
    return -np.sort(-values)
