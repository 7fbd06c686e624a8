"""H, a lower bound on the Hessian of the convex part over the feasible set."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nrcmodel.convexity.curvature.intervals import Intervals
from nrcmodel.linalg.arrays import Array
from nrcmodel.model.nrc import Curvature, Model
from nrcmodel.model.program import Smooth


@dataclass(frozen=True, eq=False)
class CurvatureBound:
    parts: tuple[Curvature, ...]
    wanted_bounds: tuple[str, ...]  # for each term that gave nothing, the bound that would help
    # For each part that rests on intervals, its term and the bound for each of the term's rows.
    from_intervals: dict[Curvature, tuple[Smooth, Array]]


def curvature_bound(model: Model) -> CurvatureBound:
    parts = [part.times(1.0) for part in model.declarations]
    wanted, from_intervals, intervals = [], {}, None
    for term in model.convex.smooth:
        if term.declared:
            continue
        weights = term.weights
        if not term.quadratic:
            with np.errstate(all="ignore"):
                intervals = intervals or Intervals(model.convex)
                lower, upper = intervals.of(term.matrix, term.offset)
                weights = weights * term.loss.least_curvature(lower, upper)
            weights = np.where(np.isfinite(weights) & (weights > 0) & (lower <= upper), weights, 0)
            if not weights.any():
                wanted.append(f"{term.loss.needs} on the argument of {term.label}")
        parts.append(Curvature(term.matrix, weights, term.label).times(1.0))
        if not term.quadratic and weights.any():
            from_intervals[parts[-1]] = (term, weights)
    nonzero = tuple(part for part in parts if len(part.weights))
    return CurvatureBound(nonzero, tuple(wanted), from_intervals)
