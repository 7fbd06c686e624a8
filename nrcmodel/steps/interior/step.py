"""The interior-point method as one step of DCA."""

from __future__ import annotations

from nrcmodel.linalg.arrays import Array
from nrcmodel.model.program import Program
from nrcmodel.steps.interior.method import InteriorPoint
from nrcmodel.steps.interior.saddle import Saddle, require_factorable
from nrcmodel.steps.protocol import Goal, Solution, TimeUp, Unsuitable


class InteriorPointStep:
    """Smooth terms, norms of any affine map, bounds, linear constraints and Euclidean balls."""

    name = "interior point"

    def __init__(self, program: Program) -> None:
        require_factorable(program)
        for piece in program.foreign:  # the conic step compiles it only once
            raise Unsuitable(f"{piece.label} has no native form")
        if not program.smooth:
            raise Unsuitable("no term is smooth")

    def solve(self, program: Program, start: Array, goal: Goal) -> Solution:
        found = InteriorPoint(Saddle(program)).solve(goal)[0].solution
        if found.paused and not goal.may_pause:
            raise TimeUp
        return found
