"""Arguments that carry names, as a dict or a pandas Series does."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from nrcmodel import ModelError

_SHOWN = 8  # names in a message, which then fits on a line or two


def is_series(value: Any) -> bool:
    return hasattr(value, "iloc") and value.ndim == 1


def aligned(value: Any, argument: str, names: list[Any], kind: str, advice: str = "") -> Any:
    """The entries of a dict or a Series in the order of ``names``; any other value as it is.

    ``kind`` says what the names are. A Series whose index only counts from 0 has no names.
    """
    if not (isinstance(value, Mapping) or is_series(value)):
        return value
    keys = [key for key, _ in value.items()]
    fault = _mismatch(keys, names)
    if fault is None:
        entries = dict(value.items())
        return np.fromiter((entries[name] for name in names), object)
    if is_series(value) and keys == list(range(len(keys))):
        return value
    raise ModelError(f"{argument} is matched to {kind}, but it {fault}.{advice}")


def listed(names: list[Any]) -> str:
    shown = ", ".join(map(repr, names[:_SHOWN]))
    return shown if len(names) <= _SHOWN else f"{shown} and {len(names) - _SHOWN} more"


def _mismatch(keys: list[Any], names: list[Any]) -> str | None:
    counts = Counter(keys)
    known = set(names)
    faults = {
        "lacks": [name for name in names if name not in counts],
        "has the unknown": [key for key in counts if key not in known],
        "repeats": [key for key, count in counts.items() if count > 1],
    }
    return (
        " and ".join(f"{verb} {listed(found)}" for verb, found in faults.items() if found) or None
    )
