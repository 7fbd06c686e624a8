"""The value of a penalty by itself."""

from __future__ import annotations

import math

import numpy as np

from nrcmodel.canon.atoms import PenaltyAtom
from nrcmodel.canon.model import Canonicaliser
from nrcmodel.convexity.design.sharing import Design
from nrcmodel.solve.dca.bounds import measure


def penalty_value(atom: PenaltyAtom) -> float | None:
    """None if something lacks a value, or if B or the weights are for a problem to set."""
    if atom.spec.is_adaptive or any(variable.value is None for variable in atom.variables()):
        return None
    canon = Canonicaliser(atom, 1, (), use_attributes=False)
    if not canon.has_values():
        return None
    model = canon.model()
    if any(penalty.B is None and penalty.theta > 0 for penalty in model.penalties):
        return None
    with np.errstate(all="ignore"):
        _, point = measure(model.convex, Design(model).envelopes, canon.point({}))
    return math.inf if point is None else point.value
