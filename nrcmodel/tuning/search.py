"""A search for the least score over the positive numbers, in few evaluations."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from nrcmodel.linalg.arrays import Array

_STEP, _GROWTH = math.log(2.5), 1.5  # the first step outwards, and how each further one grows
_LOOK_AHEAD = math.log(4)  # noise makes false minima where the weight is too small
_REACH = math.log(1e6)  # it goes no further than this from the start
_TIE = 1e-6  # scores this close, relative, are the same solution's


def search(score: Callable[[float], float], start: float, finest: float) -> dict[float, float]:
    """Step outwards until the least score has higher ones on both sides. Then close in on it,
    until its neighbours are within the factor ``finest``.
    """
    scores: dict[float, float] = {}
    place: float | None = 0.0
    while place is not None:
        scores[place] = score(start * math.exp(place))
        place = _next_place(scores, math.log(finest))
    return {start * math.exp(place): scores[place] for place in sorted(scores)}


def least(scores: Array) -> Array:
    """The places of the scores that tie for the least."""
    return np.flatnonzero(scores <= scores.min() + _TIE * abs(scores.min()))


def _next_place(scored: dict[float, float], finest: float) -> float | None:
    places = np.array(sorted(scored))
    if len(places) == 1:
        return -_STEP
    scores, gaps = np.array([scored[place] for place in places]), np.diff(places)
    # Beyond some weight every solution is the same, so among ties it is the first that may improve.
    best = least(scores)[0]
    if best == 0:
        step = _STEP if len(places) == 2 else _GROWTH * gaps[0]
        return places[0] - step if places[0] > -_REACH else None
    if places[-1] - places[best] < _LOOK_AHEAD and scores[-1] < math.inf and places[-1] < _REACH:
        return places[-1] + (_GROWTH * gaps[-1] if best == len(gaps) > 1 else _STEP)
    if best == len(gaps):
        return None
    sides = [side for side in (-1, 1) if abs(places[best + side] - places[best]) > finest]
    if not sides:
        return None
    side = min(sides, key=lambda side: scores[best + side])
    return (places[best] + places[best + side]) / 2
