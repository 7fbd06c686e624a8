"""Searches over the logarithm of the regulariser's strength, from 0, in few evaluations.

Each is a function from the scores so far to the next place to try, or None once it is done.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from nrcmodel.linalg.arrays import Array
from nrcmodel.tuning.variants import Score

Scores = Mapping[float, Score]

_STEP, _GROWTH = math.log(2.5), 1.5  # the first step outwards, and how each further one grows
_LOOK_AHEAD = math.log(4)  # noise makes false minima where the weight is too small
_CLEAR = 5  # standard errors; a score that has risen by more is past any false minimum
_REACH = math.log(1e6)  # no search goes further than this from the start
_TIE = 1e-5  # scores this close, relative, are the same solution's
_PLATEAU = 3  # ties that show the estimate to have stopped changing
# An information criterion is walked in these steps, until it is this far above its least value.
_WALK, _FAR_ABOVE = math.log(1.7), 20.0
_TEMPERATURE = 4.0  # of the mean over that walk


def least(scores: Array) -> Array:
    """The places of the scores that tie for the least."""
    return np.flatnonzero(scores <= scores.min() + _TIE * abs(scores.min()))


def _sorted(scored: Scores) -> tuple[Array, Array]:
    places = np.array(sorted(scored))
    return places, np.array([scored[place].value for place in places])


def bracket(scored: Scores, finest: float) -> float | None:
    """Step outwards until the least score has higher ones on both sides. Then close in on it,
    until its neighbours are within the factor ``finest``.
    """
    if len(scored) < 2:
        return -_STEP * len(scored)
    places, scores = _sorted(scored)
    gaps, ties = np.diff(places), least(scores)
    # Beyond some weight every solution is the same, so among ties it is the first that may improve.
    best = ties[0]
    if best == 0:
        if _PLATEAU <= len(ties) < len(places):
            return None
        step = _STEP if len(places) == 2 else _GROWTH * gaps[0]
        return places[0] - step if places[0] > -_REACH else None
    is_clear = scores[-1] > scores[best] + _CLEAR * scored[places[best]].error
    is_near = places[-1] - places[best] < _LOOK_AHEAD and not is_clear
    if is_near and scores[-1] < math.inf and places[-1] < _REACH:
        return places[-1] + (_GROWTH * gaps[-1] if best == len(gaps) > 1 else _STEP)
    if best == len(gaps):
        return None
    sides = [s for s in (-1, 1) if abs(places[best + s] - places[best]) > math.log(finest)]
    if not sides:
        return None
    side = min(sides, key=lambda side: scores[best + side])
    return (places[best] + places[best + side]) / 2


def walk(scored: Scores) -> float | None:
    """Equal steps each way, until the score is far above its least or the estimate is extreme."""
    if not scored:
        return 0.0
    places, scores = _sorted(scored)
    is_near = (scores < scores.min() + _FAR_ABOVE) | (scores.min() == math.inf)
    weakest, strongest = scored[places[0]], scored[places[-1]]
    if is_near[-1] and not strongest.is_flat and places[-1] < _REACH:
        return places[-1] + _WALK * (1 if strongest.value < math.inf else 2)
    if weakest.is_full or weakest.value == math.inf or places[0] <= -_REACH:
        return None
    if weakest.is_flat:
        return places[0] - 2 * _WALK
    # The first pieces of an estimate can cost more than they gain, before the rest come in.
    is_first = sum(not score.is_flat for score in scored.values()) < 2
    return places[0] - _WALK if is_near[0] or is_first else None


def mean_place(scored: Scores) -> float:
    """The mean of the places, with the weights exp(−score/4); unless a flat estimate is best."""
    places, scores = _sorted(scored)
    best = float(places[np.argmin(scores)])
    if scored[best].is_flat:
        return best
    weights = np.exp((scores.min() - scores) / _TEMPERATURE)
    return float(np.average(places, weights=weights * [not scored[p].is_flat for p in places]))


def within_one_error(scores: Array, errors: Array) -> Array:
    best = int(np.argmin(scores))
    return np.flatnonzero(scores <= scores[best] + np.nan_to_num(errors[best]))


def one_error_edge(scored: Scores, finest: float) -> float | None:
    """Close in on the strongest place whose score is within a standard error of the least."""
    places, scores = _sorted(scored)
    last = within_one_error(scores, np.array([scored[place].error for place in places]))[-1]
    if last + 1 < len(places):
        is_wide = places[last + 1] - places[last] > math.log(finest)
        return (places[last] + places[last + 1]) / 2 if is_wide else None
    has_stopped = len(least(scores[-2:])) == 2
    return None if has_stopped or places[-1] > _REACH else places[-1] + _STEP
