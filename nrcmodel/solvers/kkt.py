"""The optimality test for a smooth cost plus norms of x itself, and which violators to admit."""

from __future__ import annotations

import numpy as np

from nrcmodel.linalg.arrays import Array, positive_or_one
from nrcmodel.linalg.groups import Groups


def least_subgradient(
    gradient: Array, weights: Array, x: Array, box: tuple[Array, Array] | None = None
) -> Array:
    """The point of gradient + ∂(Σ weights·|x| over the box) that is nearest to zero."""
    spread = weights * (x == 0)
    middle = gradient + weights * np.sign(x)
    if box is None:
        return middle - np.minimum(np.maximum(middle, -spread), spread)
    rising = np.minimum(middle + spread, 0) * (x < box[1])
    return rising + np.maximum(middle - spread, 0) * (x > box[0])


def kkt_residuals(gradient: Array, weights: Array, groups: Groups | None, x: Array) -> Array:
    """For each entry, the norm of the least subgradient on its group, which has one weight."""
    if groups is None:
        return np.abs(least_subgradient(gradient, weights, x))
    norms = groups.norms(x)
    middle = gradient + groups.times(x, weights / positive_or_one(norms))
    return np.maximum(groups.norms(middle) - weights * (norms == 0), 0)[groups.labels]


def worst_violators(violators: Array, residuals: Array, room: int) -> Array:
    """Those with the largest residuals, as many as there is room for."""
    if len(violators) <= room:
        return violators
    return violators[np.argpartition(-residuals, room)[:room]]


def with_their_groups(index: Array, groups: Groups) -> Array:
    """A mask of these coordinates and the rest of their groups."""
    chosen = np.zeros(groups.count, dtype=bool)
    chosen[groups.labels[index]] = True
    return chosen[groups.labels]
