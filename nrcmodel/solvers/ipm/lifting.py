"""Terms whose cone form is polyhedral, as further variables and linear constraints."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nrcmodel.linalg.arrays import Array
from nrcmodel.linalg.blocks import widen
from nrcmodel.linalg.maps import selection, wrap
from nrcmodel.model.losses import HALF_SQUARE
from nrcmodel.model.multipliers import Multipliers
from nrcmodel.model.program import Program, Rows, Smooth, join_rows
from nrcmodel.solvers.conic.assembly import ConeForm, ConicAnswer
from nrcmodel.solvers.conic.demands import semidefinite_order


@dataclass(frozen=True, eq=False)
class Lifted:
    """``program`` has the conic terms and the ℓ1 balls of ``source`` in that form."""

    source: Program
    program: Program
    form: ConeForm | None = None  # of those terms
    objective: tuple[Array, Array] | None = None  # of that form

    def multipliers(self, vector: Array, found: Multipliers) -> Multipliers:
        """Those of the source, from the lifted program's solution and multipliers."""
        form, count = self.form, len(self.source.rows)
        if form is None or self.objective is None or found.rows is None:
            return found
        slack = np.maximum(form.b - form.A @ vector, 0)
        slack[: form.cones.zero] = 0
        answer = ConicAnswer(vector, found.rows[count:], slack, 0.0, 0.0)
        own = form.multipliers(self.objective, answer)
        by_order = {1: iter(own.balls), 2: iter(found.balls)}
        balls = tuple(next(by_order[ball.order]) for ball in self.source.balls)
        return replace(found, rows=found.rows[:count], balls=balls, conic=own.conic)


def lift(source: Program) -> Lifted | None:
    """None if a conic term needs more than linear constraints."""
    l1_balls = tuple(ball for ball in source.balls if ball.order == 1)
    if not (source.conic or l1_balls):
        return Lifted(source, source)
    if semidefinite_order(source) > 1:  # which saves compiling it
        return None
    part = replace(Program.zero(source.size), conic=source.conic, balls=l1_balls)
    form = ConeForm(part, [])
    if form.cones.zero + form.cones.nonneg < len(form.b):
        return None
    objective = form.objective(part, [])
    return Lifted(source, _with_form(source, form, *objective), form, objective)


def _with_form(source: Program, form: ConeForm, square: Array, linear: Array) -> Program:
    size = form.size

    def wider(term: Any) -> Any:
        return replace(term, matrix=widen(term.matrix, size))

    terms = list(map(wider, source.smooth))
    if len(curved := np.flatnonzero(square)):
        terms.insert(0, Smooth(HALF_SQUARE, square[curved], selection(curved, size), 0.0 * curved))
    is_equality = np.arange(len(form.b)) < form.cones.zero
    rows = Rows(wrap(form.A), np.where(is_equality, form.b, -np.inf), form.b)
    free = np.full(size - source.size, np.inf)
    return replace(
        Program.zero(size),
        linear=linear + np.pad(source.linear, (0, len(free))),
        smooth=tuple(terms),
        norm=source.norm and replace(source.norm, argument=wider(source.norm.argument)),
        lower=np.append(source.lower, -free),
        upper=np.append(source.upper, free),
        rows=join_rows([wider(source.rows), rows], size),
        balls=tuple(replace(b, argument=wider(b.argument)) for b in source.balls if b.order == 2),
    )
