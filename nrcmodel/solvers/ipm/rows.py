"""The nonsmooth parts of a saddle function, as the rows of one affine map, sorted by cone."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np

from nrcmodel.linalg.arrays import Array
from nrcmodel.linalg.groups import Groups
from nrcmodel.linalg.maps import identity
from nrcmodel.model.program import Affine, Rows, join_affine
from nrcmodel.solvers.ipm.barriers import Barrier, Equalities, Orthant
from nrcmodel.solvers.ipm.saddle import Saddle
from nrcmodel.solvers.ipm.second_order import Balls, Constraints, Norms

_CONES = (
    "equality",
    "limit",
    "modulus",
    "norm",
    "ball",
    "cone",
)  # the last three are of second order


@dataclass(frozen=True, eq=False)
class RowSource:
    """Some rows of a program's norm, linear constraints, box or ball."""

    number: int  # of the program
    term: Literal["norm", "rows", "box", "ball"]
    index: Array  # among the rows of that term
    cone: str
    argument: Affine  # on y
    sizes: Array  # for each row, the weight of its norm or the radius of its ball
    labels: Array | None = None  # in second-order cones, each row's group
    direction: float = 1.0  # −1 for a lower limit or a cone, whose multipliers are negated


class ConeRows:
    def __init__(self, saddle: Saddle) -> None:
        sources = [
            source
            for number in range(len(saddle.programs))
            for kind in (_norms, _limits, _balls, _cones)
            for source in kind(saddle, number)
        ]
        self.sources = sorted(sources, key=lambda source: _CONES.index(source.cone))
        counts = [len(source.sizes) for source in self.sources]
        cones = np.repeat([_CONES.index(source.cone) for source in self.sources], counts)
        ends = np.searchsorted(cones, range(len(_CONES) + 1))
        self.spans = {cone: slice(*span) for cone, span in zip(_CONES, pairwise(ends), strict=True)}
        self.argument = join_affine([source.argument for source in self.sources], saddle.size)
        self.signs = np.repeat([saddle.signs[source.number] for source in self.sources], counts)
        self.is_equality = cones == 0
        self.is_linear = cones < _CONES.index("norm")
        # The rows that are in second-order cones, and the number of each one's cone.
        self.grouped = np.arange(self.spans["norm"].start, len(cones))
        self.labels = _numbered([s.labels for s in self.sources if s.labels is not None])
        self._sizes = np.concatenate([np.zeros(0), *(source.sizes for source in self.sources)])

    def __len__(self) -> int:
        return len(self.signs)

    def barriers(
        self, image: Array, product: float, row_scales: Array, stays_inside: bool
    ) -> list[tuple[Barrier, slice]]:
        """Starting slacks and multipliers, whose products are all about ``product``."""
        barriers: list[tuple[Barrier, slice]] = []
        for cone, span in self.spans.items():
            t, sizes = image[span], self._sizes[span]
            if not len(t):
                continue
            barrier: Barrier
            least = np.sqrt(product * row_scales[span])
            if cone == "equality":
                barrier = Equalities(t)
            elif cone == "limit":
                barrier = Orthant.limits(t, np.where((t < 0) & stays_inside, 0, least), product)
            elif cone == "modulus":
                barrier = Orthant.moduli(t, sizes, product)
            else:
                labels = self.labels[span.start - self.grouped[0] :][: len(t)]
                groups = Groups(labels - labels.min(), int(np.ptp(labels)) + 1)
                if cone == "cone":
                    barrier = Constraints(t, groups, groups.maxima(least), product)
                else:
                    kind = Norms if cone == "norm" else Balls
                    barrier = kind(t, groups, groups.maxima(sizes), product)
            barriers.append((barrier, span))
        return barriers

    def of_program(self, number: int, values: Array) -> list[tuple[RowSource, Array]]:
        """That program's sources, each with its part of one value for each row."""
        ends = np.cumsum([len(source.sizes) for source in self.sources])
        pairs = zip(self.sources, np.split(values, ends), strict=False)
        return [(source, part) for source, part in pairs if source.number == number]


def _numbered(labels: list[Array]) -> Array:
    """The labels of several partitions, as consecutive numbers of one."""
    numbers, count = [np.zeros(0, int)], 0
    for own in labels:
        numbers.append(count + np.unique(own, return_inverse=True)[1])
        count = numbers[-1].max() + 1
    return np.concatenate(numbers)


def _on_y(saddle: Saddle, number: int, argument: Affine) -> Affine:
    return Affine(saddle.on_y(argument.matrix, number), argument.offset)


def _norms(saddle: Saddle, number: int) -> Iterator[RowSource]:
    norm = saddle.programs[number].norm
    if norm is None:
        return
    is_single = (norm.groups.sizes() == 1)[norm.groups.labels]
    for cone, mask in (("modulus", is_single), ("norm", ~is_single)):
        if len(index := np.flatnonzero(mask)):
            argument = _on_y(
                saddle, number, norm.argument if mask.all() else norm.argument.rows(index)
            )
            labels = norm.groups.labels[index]
            groups = labels if cone == "norm" else None
            yield RowSource(number, "norm", index, cone, argument, norm.weights[labels], groups)


def _limits(saddle: Saddle, number: int) -> Iterator[RowSource]:
    program = saddle.programs[number]
    box = Rows(identity(program.size), program.lower, program.upper)
    terms: dict[Literal["box", "rows"], Rows] = {"box": box, "rows": program.rows}
    for term, rows in terms.items():
        is_fixed = rows.lower == rows.upper
        for cone, limits, mask, direction in (
            ("equality", rows.upper, is_fixed, 1.0),
            ("limit", rows.upper, np.isfinite(rows.upper) & ~is_fixed, 1.0),
            ("limit", rows.lower, np.isfinite(rows.lower) & ~is_fixed, -1.0),
        ):
            if len(index := np.flatnonzero(mask)):
                matrix = rows.matrix.rows(index)
                signed = Affine(matrix if direction > 0 else -matrix, -direction * limits[index])
                argument, sizes = _on_y(saddle, number, signed), np.zeros(len(index))
                yield RowSource(number, term, index, cone, argument, sizes, direction=direction)


def _balls(saddle: Saddle, number: int) -> Iterator[RowSource]:
    for ball in saddle.programs[number].balls:
        index = np.arange(len(ball.argument.offset))
        argument, radii = _on_y(saddle, number, ball.argument), np.full(len(index), ball.radius)
        yield RowSource(number, "ball", index, "ball", argument, radii, labels=0 * index)


def _cones(saddle: Saddle, number: int) -> Iterator[RowSource]:
    cones = saddle.lifts[number].cones
    if cones is not None:
        argument, sizes = _on_y(saddle, number, cones.argument), np.zeros(len(cones.rows))
        yield RowSource(
            number, "rows", cones.rows, "cone", argument, sizes, cones.groups.labels, -1.0
        )
