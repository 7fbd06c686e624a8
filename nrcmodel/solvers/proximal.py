"""Proximal operators of a program's norms and box, where these act on x itself."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nrcmodel.linalg.arrays import EPS, Array, length, positive_or_one
from nrcmodel.linalg.groups import Groups
from nrcmodel.linalg.singular import Shrinker
from nrcmodel.model.multipliers import Multipliers
from nrcmodel.model.program import Affine, Norm, Program
from nrcmodel.solvers.protocol import Unsuitable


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
            norms, radii = self.groups.norms(moved), self.groups.maxima(steps) * self.weights
            kept = np.maximum(norms - radii, 0) / np.maximum(norms, np.finfo(float).tiny)
            moved = self.groups.times(moved, kept)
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


def separable_part(program: Program) -> Separable:
    if len(program.rows):
        raise Unsuitable("a constraint links several variables")
    size, lower, upper = program.size, program.lower, program.upper
    box = (lower, upper) if np.isfinite(lower).any() or np.isfinite(upper).any() else None
    norm = program.norm
    if norm is None:
        return Separable(None, np.zeros(size), None, box, None)
    columns, factors, centre = _picked(norm.argument, size)
    labels = norm.groups.labels
    if norm.groups.singletons:
        weights = np.bincount(columns, norm.weights[labels] * factors, size)
        return Separable(None, weights, centre, box, None)
    is_single, inner = (norm.groups.sizes() == 1)[labels], None
    if centre is None and is_single.any():  # as in the sparse group lasso
        inner = np.bincount(columns[is_single], (norm.weights[labels] * factors)[is_single], size)
        columns, factors = columns[~is_single], factors[~is_single]
        numbers, labels = np.unique(labels[~is_single], return_inverse=True)
        norm = Norm(norm.argument, Groups(labels, len(numbers)), norm.weights[numbers])
    largest, alone = norm.groups.maxima(factors), np.bincount(columns, minlength=size) == 0
    if size - alone.sum() < len(columns) or (factors != largest[labels]).any():
        raise Unsuitable("groups overlap or weigh their entries unequally")
    extended = norm.groups.count + np.cumsum(alone) - 1
    extended[columns] = labels
    weights = np.concatenate([norm.weights * largest, np.zeros(alone.sum())])
    groups, cone = Groups(extended, len(weights)), None
    if box is not None:
        shared = groups.sizes()[extended] > 1
        cone = (np.where(shared, lower, -np.inf), np.where(shared, upper, np.inf))
        finite = np.concatenate([side[np.isfinite(side)] for side in cone])
        if finite.any() or (len(finite) and centre is not None):
            raise Unsuitable("a group has bounds other than signs")
    return Separable(groups, weights, centre, box, cone, inner)


def _picked(argument: Affine, size: int) -> tuple[Array, Array, Array | None]:
    """(columns, factors, centre) with |argument(x)| = factors · |x − centre|[columns]."""
    if not argument.matrix.is_selector or argument.matrix.stored < len(argument.offset):
        raise Unsuitable("a norm acts on combinations of the variables")
    matrix, centre = argument.matrix.sparse(), None
    if argument.offset.any():
        centre, wanted = np.zeros(size), -argument.offset / matrix.data
        centre[matrix.indices] = wanted
        if (centre[matrix.indices] != wanted).any():
            raise Unsuitable("norms pull one variable to different values")
    return matrix.indices, np.abs(matrix.data), centre


class Proximal:
    """The separable part, and nuclear norms on coordinates that it leaves alone."""

    def __init__(self, program: Program) -> None:
        self.separable = part = separable_part(program)
        self._nuclear, self._shrinkers = program.nuclear, [Shrinker() for _ in program.nuclear]
        weights = part.weights if part.groups is None else part.weights[part.groups.labels]
        weights = weights if part.inner is None else weights + part.inner
        claims = ((weights > 0) | np.isfinite(program.lower) | np.isfinite(program.upper)) * 1
        for term in program.nuclear:
            columns, factors, _ = _picked(term.argument, program.size)
            claims += np.bincount(columns, minlength=program.size)
            if np.ptp(factors) or claims.max() > 1:
                raise Unsuitable("a nuclear norm shares entries with a bound or another norm")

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
