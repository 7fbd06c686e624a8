"""Proximal operators of a program's norms and box, where these act on x itself."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nrcmodel.linalg.arrays import EPS, TINY, Array, length, positive_or_one
from nrcmodel.linalg.groups import Groups
from nrcmodel.linalg.singular import Shrinker
from nrcmodel.model.multipliers import Multipliers
from nrcmodel.model.program import Affine, Norm, Program
from nrcmodel.solvers.protocol import Need


def shrink_groups(values: Array, groups: Groups, radii: Array) -> Array:
    """Each group moved towards zero by its radius, which may be zero."""
    norms = groups.norms(values)
    return groups.times(values, np.maximum(norms - radii, 0) / np.maximum(norms, TINY))


@dataclass(frozen=True, eq=False)
class Separable:
    """Σ weights[g] · ‖(x − centre) on group g‖₂ over a box. Every coordinate is in one group."""

    groups: Groups | None  # None where each coordinate is its own group
    weights: Array
    centre: Array | None
    box: tuple[Array, Array] | None
    cone: tuple[Array, Array] | None  # the sign constraints on the groups of several coordinates
    inner: Array | None = None  # the weights of an ℓ1 norm besides the groups'

    def metric(self, diagonal: Array) -> Array:
        """The least metric above the diagonal in which the operator has a closed form."""
        return diagonal if self.groups is None else self.groups.maxima(diagonal)[self.groups.labels]

    def prox(self, point: Array, steps: Array) -> Array:
        if self.cone is not None:
            point = np.minimum(np.maximum(point, self.cone[0]), self.cone[1])
        if self.inner is not None:
            point = point - np.minimum(np.maximum(point, -steps * self.inner), steps * self.inner)
        moved = point if self.centre is None else point - self.centre
        if self.groups is None:
            radii = steps * self.weights
            moved = moved - np.minimum(np.maximum(moved, -radii), radii)
        else:
            moved = shrink_groups(moved, self.groups, self.groups.maxima(steps) * self.weights)
        if self.centre is not None:
            moved += self.centre
        return (
            moved if self.box is None else np.minimum(np.maximum(moved, self.box[0]), self.box[1])
        )

    def take(self, index: Array) -> Separable:
        """The part on these coordinates, which make up whole groups."""
        groups, weights = None, self.weights[index] if self.groups is None else self.weights
        if self.groups is not None:
            numbers, labels = np.unique(self.groups.labels[index], return_inverse=True)
            groups, weights = Groups(labels, len(numbers)), weights[numbers]
        box, cone = (pair and (pair[0][index], pair[1][index]) for pair in (self.box, self.cone))
        centre = None if self.centre is None else self.centre[index]
        inner = None if self.inner is None else self.inner[index]
        return Separable(groups, weights, centre, box, cone, inner)


class _Picks(NamedTuple):
    """|argument(x)| = factors · |x − centre|[columns]."""

    columns: Array
    factors: Array
    centre: Array | None


def _picks(argument: Affine, size: int) -> _Picks | None:
    """None if a row combines variables, or if two rows centre one variable differently."""
    if not argument.matrix.is_selector or argument.matrix.stored < len(argument.offset):
        return None
    matrix, centre = argument.matrix.sparse(), None
    if argument.offset.any():
        wanted = -argument.offset / matrix.data
        centre = np.zeros(size)
        centre[matrix.indices] = wanted
        if (centre[matrix.indices] != wanted).any():
            return None
    return _Picks(matrix.indices, np.abs(matrix.data), centre)


def _separable_part(program: Program) -> Separable | None:
    """The norm and the box, if they have a proximal operator in closed form."""
    size, norm = program.size, program.norm
    box = (program.lower, program.upper) if program.has_bounds else None
    if norm is None:
        return Separable(None, np.zeros(size), None, box, None)
    picks = _picks(norm.argument, size)
    if picks is None:
        return None
    if norm.groups.singletons:
        weights = np.bincount(picks.columns, norm.weights[norm.groups.labels] * picks.factors, size)
        return Separable(None, weights, picks.centre, box, None)
    return _grouped_part(norm, picks, box, size)


def _grouped_part(
    norm: Norm, picks: _Picks, box: tuple[Array, Array] | None, size: int
) -> Separable | None:
    """None if groups overlap, weigh their entries unequally, or have bounds other than signs."""
    columns, factors, centre = picks
    groups, weights, inner = norm.groups, norm.weights, None
    is_single = (groups.sizes() == 1)[groups.labels]
    if centre is None and is_single.any():  # as in the sparse group lasso
        inner = np.bincount(columns[is_single], (weights[groups.labels] * factors)[is_single], size)
        columns, factors = columns[~is_single], factors[~is_single]
        numbers, labels = np.unique(groups.labels[~is_single], return_inverse=True)
        groups, weights = Groups(labels, len(numbers)), weights[numbers]
    largest = groups.maxima(factors)
    is_outside = np.bincount(columns, minlength=size) == 0
    if size - is_outside.sum() < len(columns) or (factors != largest[groups.labels]).any():
        return None

    # Each coordinate outside the groups becomes a group of its own, with no weight.
    labels = groups.count + np.cumsum(is_outside) - 1
    labels[columns] = groups.labels
    weights = np.concatenate([weights * largest, np.zeros(is_outside.sum())])
    groups, cone = Groups(labels, len(weights)), None
    if box is not None:
        is_shared = groups.sizes()[labels] > 1
        cone = (np.where(is_shared, box[0], -np.inf), np.where(is_shared, box[1], np.inf))
        finite = np.concatenate([side[np.isfinite(side)] for side in cone])
        if finite.any() or (len(finite) and centre is not None):
            return None
    return Separable(groups, weights, centre, box, cone, inner)


def _has_closed_form(program: Program) -> bool:
    """Whether the norm is separable, and each nuclear norm has its coordinates to itself."""
    part = _separable_part(program)
    if part is None or not program.nuclear:
        return part is not None
    weights = part.weights if part.groups is None else part.weights[part.groups.labels]
    weights = weights if part.inner is None else weights + part.inner
    claims = ((weights > 0) | np.isfinite(program.lower) | np.isfinite(program.upper)) * 1
    for term in program.nuclear:
        picks = _picks(term.argument, program.size)
        if picks is None or np.ptp(picks.factors):
            return False
        claims += np.bincount(picks.columns, minlength=program.size)
    return bool(claims.max() <= 1)


CLOSED_FORM = Need("norms of the variables themselves, which do not overlap", _has_closed_form)


class Proximal:
    """The proximal operator of a program that meets ``CLOSED_FORM``."""

    def __init__(self, program: Program) -> None:
        separable = _separable_part(program)
        assert separable is not None
        self.separable = separable
        self._norm = program.norm
        self._nuclear = program.nuclear
        self._shrinkers = [Shrinker() for _ in program.nuclear]

    def has_weights_of(self, program: Program) -> bool:
        return self._norm is program.norm and self._nuclear is program.nuclear

    def metric(self, diagonal: Array) -> Array:
        metric = self.separable.metric(diagonal).copy()
        for term in self._nuclear:
            columns = term.argument.matrix.sparse().indices
            metric[columns] = metric[columns].max()
        return metric

    def prox(self, point: Array, steps: Array) -> Array:
        result = self.separable.prox(point, steps)
        for term, shrinker in zip(self._nuclear, self._shrinkers, strict=True):
            picks = term.argument.matrix.sparse()
            radius = steps[picks.indices[0]] * term.weight * picks.data[0] ** 2
            shrunk = term.shrunk(term.argument(point), radius, shrinker)
            result[picks.indices] = (shrunk - term.argument.offset) / picks.data
        return result


def subgradients(program: Program, x: Array, gradient: Array) -> Multipliers:
    """The subgradients of norms of x itself that best cancel the gradient."""
    nuclear = []
    for term in program.nuclear:
        picks, entries = term.argument.matrix.sparse(), term.argument(x)
        # Any positive step gives the same at a minimiser; this one weighs both parts alike.
        step = length(entries) / (length(gradient[picks.indices] / picks.data) or 1.0) or 1.0
        point = entries - step * gradient[picks.indices] / picks.data
        nuclear.append((point - term.shrunk(point, step * term.weight)) / step)
    norm = program.norm
    if norm is None:
        return Multipliers(nuclear=tuple(nuclear))
    argument, groups, picks = norm.argument, norm.groups, norm.argument.matrix.sparse()
    entries = argument(x)
    lengths = groups.norms(entries)
    at_kink = lengths <= 4 * EPS * groups.norms(argument.offset)
    dual = groups.times(entries, ~at_kink * norm.weights / positive_or_one(lengths))
    left = gradient + argument.matrix.adjoint(dual)
    left[np.where(left > 0, x <= program.lower, x >= program.upper)] = 0
    # Moduli at their kinks take what they can of what is left on a coordinate, then groups do.
    is_single = groups.sizes() == 1
    for chosen in (at_kink & is_single, at_kink & ~is_single):
        if chosen.any():
            shares = groups.times(np.sign(picks.data), chosen * norm.weights)
            taken = (
                shares * (left / positive_or_one(argument.matrix.adjoint(shares)))[picks.indices]
            )
            taken = groups.project(taken, norm.weights)
            dual, left = dual - taken, left - argument.matrix.adjoint(taken)
    return Multipliers(dual, tuple(nuclear))
