"""Proximal operators of a program's norms and box, where these act on x itself."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nrcmodel.linalg.arrays import EPS, Array, length, positive_or_one
from nrcmodel.linalg.groups import Groups
from nrcmodel.model.multipliers import Multipliers
from nrcmodel.model.program import Affine, Nuclear, Program
from nrcmodel.steps.protocol import Unsuitable


@dataclass(frozen=True, eq=False)
class Separable:
    """Σ weights[g] · ‖(x − centre) on group g‖₂ over a box. Every coordinate is in one group."""

    groups: Groups | None  # None where each coordinate is its own group
    weights: Array
    centre: Array | None
    box: tuple[Array, Array] | None
    cone: tuple[Array, Array] | None  # the sign constraints on the groups of several coordinates

    def metric(self, diagonal: Array) -> Array:
        """The least metric above the diagonal in which the operator has a closed form."""
        return diagonal if self.groups is None else self.groups.maxima(diagonal)[self.groups.labels]

    def prox(self, point: Array, steps: Array) -> Array:
        if self.cone is not None:
            point = np.minimum(np.maximum(point, self.cone[0]), self.cone[1])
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
        return Separable(groups, weights, centre, box, cone)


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
    return Separable(groups, weights, centre, box, cone)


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
        self._nuclear = program.nuclear
        weights = part.weights if part.groups is None else part.weights[part.groups.labels]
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
        for term in self._nuclear:
            picks = term.argument.matrix.sparse()
            radius = steps[picks.indices[0]] * term.weight * picks.data[0] ** 2
            shrunk = shrink_singular_values(term, term.argument(point), radius)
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
        nuclear.append((point - shrink_singular_values(term, point, step * term.weight)) / step)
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
    # Groups at their kinks share what is left on a coordinate, in proportion to their weights.
    shares = groups.times(np.sign(picks.data), at_kink * norm.weights)
    capacity = positive_or_one(argument.matrix.adjoint(shares))
    return Multipliers(dual - shares * (left / capacity)[picks.indices], tuple(nuclear))


def shrink_singular_values(term: Nuclear, entries: Array, radius: float) -> Array:
    left, values, right = np.linalg.svd(term.as_matrix(entries), full_matrices=False)
    kept = values > radius
    shrunk = ((left[:, kept] * (values[kept] - radius)) @ right[kept]).ravel(order="F")
    return shrunk if len(shrunk) == len(entries) else np.concatenate([shrunk.real, shrunk.imag])
