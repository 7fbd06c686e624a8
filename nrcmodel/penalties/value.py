"""The value of a penalty by itself."""

from __future__ import annotations

import math

import numpy as np

from nrcmodel.dca.bounds import measure
from nrcmodel.design.sharing import Design
from nrcmodel.reading.atoms import PenaltyAtom
from nrcmodel.reading.model import ModelReader


def penalty_value(atom: PenaltyAtom) -> float | None:
    """None if something lacks a value, or if B is for a problem to design."""
    if any(variable.value is None for variable in atom.variables()):
        return None
    reader = ModelReader(atom, 1, (), use_attributes=False)
    if not reader.has_values():
        return None
    model = reader.read()
    if any(penalty.B is None and penalty.theta > 0 for penalty in model.penalties):
        return None
    with np.errstate(all="ignore"):
        _, point = measure(model.convex, Design(model).envelopes, reader.point({}))
    return math.inf if point is None else point.value
