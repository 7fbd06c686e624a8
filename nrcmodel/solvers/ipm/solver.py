"""The interior-point method as one step of DCA."""

from __future__ import annotations

from nrcmodel.linalg.arrays import Array
from nrcmodel.model.program import Program
from nrcmodel.solvers.ipm.method import InteriorPoint
from nrcmodel.solvers.ipm.saddle import Saddle, require_factorable
from nrcmodel.solvers.protocol import Solution, TimeUp, Tolerances, Unsuitable


class InteriorPointSolver:
    """Smooth terms, norms of any affine map, bounds, linear constraints and Euclidean balls."""

    name = "interior point"

    def __init__(self, program: Program) -> None:
        require_factorable(program)
        for piece in program.conic:  # the conic step compiles it only once
            raise Unsuitable(f"{piece.label} has no native form")
        if not program.smooth:
            raise Unsuitable("no term is smooth")

    def solve(self, program: Program, start: Array, tolerances: Tolerances) -> Solution:
        found = InteriorPoint(Saddle(program)).solve(tolerances)[0].solution
        if found.truncated and not tolerances.may_truncate:
            raise TimeUp
        return found
