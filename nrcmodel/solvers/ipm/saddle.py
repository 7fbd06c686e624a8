"""F₁(x) less the envelopes' objectives in (x, v), as one convex-concave function of y = (x, v).

Its saddle point is the minimiser of J with the z-steps' answers there. Its optimality conditions
are those of the single convex program that dualising the envelopes gives. With no envelope it is
just a convex program.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp

from nrcmodel.linalg.arrays import Array
from nrcmodel.linalg.blocks import stack_columns, widen
from nrcmodel.linalg.maps import LinearMap, identity, wrap, zeros
from nrcmodel.model.multipliers import Multipliers
from nrcmodel.model.nrc import Coupling, Envelope, following
from nrcmodel.model.program import Affine, Program, Rows, Smooth
from nrcmodel.solvers.ipm.lifting import Lifted
from nrcmodel.solvers.needs import require_native
from nrcmodel.solvers.protocol import Unsuitable


@dataclass(frozen=True, eq=False)
class Source:
    """Some rows of a program's norm, linear constraints or ball, as a map on y."""

    number: int  # of the program
    kind: Literal["norm", "rows", "box", "ball"]
    index: Array  # among the rows of that term; for a ball, its own number
    argument: Affine
    direction: float = 1.0  # −1 for a lower limit, which is written as an upper one


def require_factorable(program: Program) -> None:
    require_native(replace(program, conic=()), takes_sets=True)
    if program.nuclear:
        raise Unsuitable("a nuclear norm has no sparse Hessian")
    if not program.is_explicit:
        raise Unsuitable("an operator has no Hessian to factor")


class Saddle:
    def __init__(self, convex: Program, envelopes: Sequence[Envelope] = ()) -> None:
        sources = [convex, *(envelope.program for envelope in envelopes)]
        for program in sources:
            require_factorable(program)
        self.lifts = list(map(Lifted, sources))
        self.programs = [lift.program for lift in self.lifts]
        ends = np.cumsum([0] + [program.size for program in self.programs]).tolist()
        self.spans, self.size = [slice(*span) for span in pairwise(ends)], ends[-1]
        self.signs = [1.0] + [-1.0] * len(envelopes)
        self.side = np.repeat(self.signs, np.diff(ends))
        self.couplings: list[Sequence[Coupling]] = [(), *(e.couplings for e in envelopes)]
        self.terms: list[tuple[Smooth, float]] = []
        for number, (program, couplings) in enumerate(
            zip(self.programs, self.couplings, strict=True)
        ):
            own = len(program.smooth) - len(couplings)
            for term, coupling in zip(program.smooth, [None] * own + list(couplings), strict=True):
                matrix, offset = self._on_y(term.matrix, number, coupling), term.offset
                offset = offset if coupling is None else -coupling.offset
                self.terms.append((replace(term, matrix=matrix, offset=offset), self.signs[number]))
        self.linear = self.side * np.concatenate([program.linear for program in self.programs])

    def _on_y(self, matrix: LinearMap, number: int, coupling: Coupling | None = None) -> LinearMap:
        span, rows = self.spans[number], matrix.shape[0]
        if matrix.is_sparse and coupling is None:
            own = matrix.sparse()
            return wrap(
                sp.csr_array((own.data, own.indices + span.start, own.indptr), (rows, self.size))
            )
        before = (
            zeros(rows, span.start)
            if coupling is None
            else widen(-coupling.bound.matrix, span.start)
        )
        parts = [before, matrix, zeros(rows, self.size - span.stop)]
        return stack_columns([part for part in parts if part.shape[1]])

    def sources(self, number: int) -> Iterator[tuple[str, Source, Array]]:
        """Each nonsmooth part of a program: its kind of cone, its rows, its weights or radius."""
        program = self.programs[number]

        def source(kind: Any, index: Array, argument: Affine, direction: float = 1.0) -> Source:
            matrix = self._on_y(argument.matrix if direction > 0 else -argument.matrix, number)
            return Source(
                number, kind, index, Affine(matrix, direction * argument.offset), direction
            )

        if norm := program.norm:
            is_single = (norm.groups.sizes() == 1)[norm.groups.labels]
            for cone, mask in (("modulus", is_single), ("norm", ~is_single)):
                if len(index := np.flatnonzero(mask)):
                    argument = norm.argument if mask.all() else norm.argument.rows(index)
                    yield (
                        cone,
                        source("norm", index, argument),
                        norm.weights[norm.groups.labels[index]],
                    )
        box = Rows(identity(program.size), program.lower, program.upper)
        for kind, rows in (("box", box), ("rows", program.rows)):
            fixed = rows.lower == rows.upper
            for cone, limits, mask, direction in (
                ("equality", rows.upper, fixed, 1.0),
                ("limit", rows.upper, np.isfinite(rows.upper) & ~fixed, 1.0),
                ("limit", rows.lower, np.isfinite(rows.lower) & ~fixed, -1.0),
            ):
                if len(index := np.flatnonzero(mask)):
                    argument = Affine(rows.matrix.rows(index), -limits[index])
                    yield cone, source(kind, index, argument, direction), np.zeros(len(index))
        for index_, ball in enumerate(program.balls):
            radii = np.full(len(ball.argument.offset), ball.radius)
            yield "ball", source("ball", np.array([index_]), ball.argument), radii

    def program_at(self, number: int, y: Array) -> Program:
        """That program, with its last terms following x."""
        x = y[: self.lifts[0].source.size]
        return following(
            self.lifts[number].source, self.couplings[number], lambda matrix: matrix @ x
        )

    def box_prices(self, number: int, found: Iterable[tuple[Source, Array]]) -> Array:
        """The multiplier of that program's box, which is positive at an upper bound."""
        prices = np.zeros(self.programs[number].size)
        for source, values in found:
            if source.number == number and source.kind == "box":
                prices[source.index] += source.direction * values
        return prices

    def multipliers(
        self, number: int, y: Array, found: Iterable[tuple[Source, Array]]
    ) -> Multipliers:
        program, balls = self.programs[number], []
        norm = np.zeros(len(program.norm.groups.labels) if program.norm else 0)
        rows = np.zeros(len(program.rows))
        for source, values in found:
            if source.number == number and source.kind in ("norm", "rows"):
                (norm if source.kind == "norm" else rows)[source.index] += source.direction * values
            elif source.number == number and source.kind == "ball":
                balls.append(values)
        own = Multipliers(norm=norm, rows=rows, balls=tuple(balls))
        return self.lifts[number].multipliers(y[self.spans[number]], own)
