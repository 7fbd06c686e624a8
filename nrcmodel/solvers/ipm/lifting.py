"""Terms whose cone form is of at most second order, as further variables and constraints."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nrcmodel.linalg.arrays import Array
from nrcmodel.linalg.blocks import widen
from nrcmodel.linalg.groups import Groups
from nrcmodel.linalg.maps import selection, wrap
from nrcmodel.model.losses import HALF_SQUARE
from nrcmodel.model.multipliers import Multipliers
from nrcmodel.model.program import Affine, Program, Rows, Smooth, join_rows
from nrcmodel.solvers.conic.assembly import ConeForm, ConicAnswer
from nrcmodel.solvers.conic.demands import semidefinite_order


@dataclass(frozen=True, eq=False)
class SecondOrderRows:
    """``argument`` lies in a cone on each group. The program has these ``rows`` without limits."""

    rows: Array
    argument: Affine
    groups: Groups


@dataclass(frozen=True, eq=False)
class Lifted:
    """``program`` has the conic terms, ℓ1 balls and non-native losses of ``source`` as cones."""

    source: Program
    program: Program
    form: ConeForm | None = None  # of those terms
    objective: tuple[Array, Array] | None = None  # of that form
    cones: SecondOrderRows | None = None

    def multipliers(self, vector: Array, found: Multipliers) -> Multipliers:
        """Those of the source, from the lifted program's solution and multipliers."""
        form, count = self.form, len(self.source.rows)
        if form is None or self.objective is None or found.rows is None:
            return found
        dual, slack = found.rows[count:], np.maximum(form.b - form.A @ vector, 0)
        slack[: form.cones.zero] = 0
        if self.cones is not None:
            slack[form.cones.spans[2]] = self.cones.argument(vector)
            heads, tails = slack[form.cones.heads], slack.copy()
            tails[form.cones.heads] = 0
            lengths = self.cones.groups.norms(tails[form.cones.spans[2]])
            slack[form.cones.heads] = np.maximum(heads, lengths)
            dual, slack = form.cones.rotation() @ dual, form.cones.rotation() @ slack
        answer = ConicAnswer(vector, dual, slack, 0.0, 0.0)
        own = form.multipliers(self.objective, answer)
        by_order = {1: iter(own.balls), 2: iter(found.balls)}
        balls = tuple(next(by_order[ball.order]) for ball in self.source.balls)
        return replace(found, rows=found.rows[:count], balls=balls, conic=own.conic)


def lift(source: Program) -> Lifted | None:
    """None if a conic term needs more than second-order cones."""
    l1_balls = tuple(ball for ball in source.balls if ball.order == 1)
    losses = tuple(term for term in source.smooth if not term.loss.native)
    if not (source.conic or l1_balls or losses):
        return Lifted(source, source)
    if semidefinite_order(source) > 1:  # which saves compiling it
        return None
    part = replace(Program.zero(source.size), smooth=losses, conic=source.conic, balls=l1_balls)
    form = ConeForm(part, [True] * len(losses))
    if form.cones.spans[2].stop < len(form.b):
        return None
    objective = form.objective(part, [None] * len(losses))
    rows, cones = _constraints(form, len(source.rows))
    return Lifted(source, _with_form(source, rows, *objective), form, objective, cones)


def _constraints(form: ConeForm, first_row: int) -> tuple[Rows, SecondOrderRows | None]:
    """b − Av ∈ cones, with the rotated cones turned into ordinary ones."""
    turn, (zero, _, curved, *_) = form.cones.rotation(), form.cones.spans
    matrix, b = wrap(turn @ form.A), turn @ form.b
    lower, upper = np.full(len(b), -np.inf), b.copy()
    lower[zero] = b[zero]
    upper[curved] = np.inf
    rows, sizes = Rows(matrix, lower, upper), form.cones.soc
    if not len(sizes):
        return rows, None
    groups = Groups(np.repeat(np.arange(len(sizes)), sizes), len(sizes))
    numbers = first_row + np.arange(curved.start, curved.stop)
    return rows, SecondOrderRows(numbers, Affine(-matrix.rows(curved), b[curved]), groups)


def _with_form(source: Program, rows: Rows, square: Array, linear: Array) -> Program:
    size = len(linear)

    def wider(term: Any) -> Any:
        return replace(term, matrix=widen(term.matrix, size))

    terms = [wider(term) for term in source.smooth if term.loss.native]
    if len(curved := np.flatnonzero(square)):
        terms.insert(0, Smooth(HALF_SQUARE, square[curved], selection(curved, size), 0.0 * curved))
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
