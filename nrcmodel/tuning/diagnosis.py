"""The choice from a curve of scores, and the reasons to doubt it."""

from __future__ import annotations

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from nrcmodel.errors import warn
from nrcmodel.linalg.arrays import Array
from nrcmodel.tuning.anatomy import Anatomy
from nrcmodel.tuning.dimension import dimension
from nrcmodel.tuning.request import Request
from nrcmodel.tuning.scorers import Scorer
from nrcmodel.tuning.search import least, within_one_error

_UNFINISHED = (cp.USER_LIMIT, cp.OPTIMAL_INACCURATE)
# Second differences of white noise are as large at a lag of 2 as at 1. If they are larger by this
# many standard errors, and the estimate has a piece for every so many rows, it followed the noise.
_CORRELATED, _ROWS_PER_PIECE = 2.0, 12


@dataclass(frozen=True, eq=False)
class Curve:
    values: Array
    scores: Array
    errors: Array
    is_inverse: bool  # a larger value regularises less
    is_searched: bool

    @property
    def is_ordered(self) -> bool:
        return self.values[0].size == 1 and np.isrealobj(self.values)

    def by_strength(self) -> Array:
        order = np.argsort(self.values.ravel())
        return order[::-1] if self.is_inverse else order

    def best(self, rule: str, chosen: float | None) -> int:
        """The place of the best value. ``chosen`` is the search's own choice, if it made one."""
        if chosen is not None:
            return int(np.argmin(np.abs(self.values - chosen)))
        if rule == "1se":
            order = self.by_strength()
            return int(order[within_one_error(self.scores[order], self.errors[order])[-1]])
        if not self.is_searched:
            return int(least(self.scores)[0])  # so that rounding breaks no tie
        order = self.by_strength()
        ties = least(self.scores[order])
        return int(order[ties[-1] if ties[0] == 0 else ties[0]])


def warn_of_choice(
    curve: Curve, best: int, name: str, scorer: Scorer, anatomy: Anatomy | None, request: Request
) -> None:
    """The variables hold the solution at the best value."""
    pieces = _pieces(anatomy)
    if anatomy and pieces and request.has_default_folds and _follows_noise(anatomy, pieces):
        warn(
            f"The estimate has {pieces} pieces, and neighbouring rows seem to share their noise, "
            "which then passes for signal. Pass block=k, with k the number of rows after which the "
            "noise is unrelated."
        )
    elif curve.is_ordered and len(curve.values) > 1 and pieces != 0:  # a flat answer is an answer
        has_labels = anatomy and anatomy.data.blocks[0].has_fixed_scale
        _warn_of_ends(curve, best, name, scorer, bool(has_labels))
    if scorer.failures and not curve.is_searched:
        count = len(scorer.failures)
        warn(f"{count} of {len(curve.values)} values failed. The first: {scorer.failures[0]}")
    if unfinished := sum(status in _UNFINISHED for status in scorer.statuses):
        warn(f"{unfinished} of the {len(scorer.statuses)} trial solves stopped short of optimal.")


def _warn_of_ends(curve: Curve, best: int, name: str, scorer: Scorer, has_labels: bool) -> None:
    order = curve.by_strength()
    place, last = int(np.flatnonzero(order == best)[0]), len(order) - 1
    ties = least(curve.scores[order])
    at_end = f"The best {name}, {curve.values[best].item():.4g}, is at an end of the values tried."
    if curve.is_searched and len(ties) == np.isfinite(curve.scores).sum() > 1:
        warn(f"The score does not depend on {name}, so its value is arbitrary.")
    elif curve.is_searched and ties[0] == 0:
        cause = "the truth may lack its structure" + ", or classes be separable" * has_labels
        warn(f"The best score is at an end of the values, where {name} regularises least: {cause}.")
    elif place in (0, last):
        warn(at_end)
    elif scorer.failures and np.isinf(curve.scores[order[[place - 1, place + 1]]]).any():
        warn(
            f"The best {name} is at an end of the values that can be solved. Next to it: "
            f"{scorer.failures[-1]}"
        )


def _pieces(anatomy: Anatomy | None) -> int | None:
    """Those of the present estimate that are not zero; None if they cannot be counted."""
    if anatomy is None or anatomy.uncountable() or anatomy.is_image:
        return None
    x, convex = anatomy.canon.layout.current(), anatomy.canon.model().convex
    if not np.isfinite(x).all():
        return None
    with np.errstate(all="ignore"):
        row_cost = sum(map(abs, convex.parts(x, convex.images(x))[2:])) + _least_cost(anatomy)
    return dimension(anatomy.regulariser(), x, row_cost / anatomy.design_matrix.shape[0]).pieces


def _least_cost(anatomy: Anatomy) -> float:
    """A scale for data that are fitted exactly."""
    convex = anatomy.canon.model().convex
    return 1e-6 * sum(float(t.weights @ t.offset**2) for t in convex.smooth if t.quadratic)


def _follows_noise(anatomy: Anatomy, pieces: int) -> bool:
    if not anatomy.is_series or _ROWS_PER_PIECE * pieces < anatomy.design_matrix.shape[0]:
        return False
    if anatomy.blindness:  # then the pieces are outliers, or the samples themselves
        return False
    y = anatomy.data.model_of(anatomy.data.blocks[0]).offset
    near, far = (np.abs(y[2 * h :] - 2 * y[h:-h] + y[: -2 * h]) for h in (1, 2))
    error = 1.8 / len(y) ** 0.5  # of the ratio of the two medians, by simulation
    return bool(np.median(far) > (1 + _CORRELATED * error) * np.median(near))
