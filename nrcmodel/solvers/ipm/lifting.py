"""Terms whose cone form is polyhedral, as further variables and linear constraints."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from nrcmodel.linalg.arrays import Array
from nrcmodel.linalg.blocks import widen
from nrcmodel.linalg.maps import selection, wrap
from nrcmodel.model.losses import HALF_SQUARE
from nrcmodel.model.multipliers import Multipliers
from nrcmodel.model.program import Program, Rows, Smooth, join_rows
from nrcmodel.solvers.conic.assembly import ConeForm, ConicAnswer
from nrcmodel.solvers.protocol import Unsuitable


class Lifted:
    """``program`` has the conic pieces and the ℓ1 balls of ``source`` in that form."""

    def __init__(self, source: Program) -> None:
        self.source, self.program, self._form = source, source, None
        self._is_l1 = [ball.order == 1 for ball in source.balls]
        if not (source.conic or any(self._is_l1)):
            return
        balls = [
            tuple(b for b in source.balls if (b.order == 1) == wanted) for wanted in (True, False)
        ]
        self._part = replace(Program.zero(source.size), conic=source.conic, balls=balls[0])
        self._form = form = ConeForm(self._part, [])
        if form.cones.zero + form.cones.nonneg < len(form.b):
            raise Unsuitable(f"{source.conic[0].label} has no native form")
        self._objective = square, linear = form.objective(self._part, [])
        size, curved, free = (
            form.size,
            np.flatnonzero(square),
            np.full(form.size - source.size, np.inf),
        )

        def wider(term: Any) -> Any:
            return replace(term, matrix=widen(term.matrix, size))

        lower = np.where(np.arange(len(form.b)) < form.cones.zero, form.b, -np.inf)
        own = (
            [Smooth(HALF_SQUARE, square[curved], selection(curved, size), 0.0 * curved)]
            if len(curved)
            else []
        )
        self.program = replace(
            Program.zero(size),
            linear=linear + np.pad(source.linear, (0, len(free))),
            smooth=(*own, *map(wider, source.smooth)),
            norm=source.norm and replace(source.norm, argument=wider(source.norm.argument)),
            lower=np.append(source.lower, -free),
            upper=np.append(source.upper, free),
            rows=join_rows([wider(source.rows), Rows(wrap(form.A), lower, form.b)], size),
            balls=tuple(replace(ball, argument=wider(ball.argument)) for ball in balls[1]),
        )

    def multipliers(self, vector: Array, found: Multipliers) -> Multipliers:
        """Those of the source, from the lifted program's solution and multipliers."""
        form, count = self._form, len(self.source.rows)
        if form is None or found.rows is None:
            return found
        slack = np.maximum(form.b - form.A @ vector, 0)
        slack[: form.cones.zero] = 0
        own = form.multipliers(
            self._objective, ConicAnswer(vector, found.rows[count:], slack, 0.0, 0.0)
        )
        balls = (iter(found.balls), iter(own.balls))
        merged = tuple(next(balls[is_l1]) for is_l1 in self._is_l1)
        return replace(found, rows=found.rows[:count], balls=merged, conic=own.conic)
