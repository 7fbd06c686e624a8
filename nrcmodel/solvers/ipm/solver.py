"""The interior-point method as the solver of one step."""

from __future__ import annotations

from typing import ClassVar

from nrcmodel.linalg.arrays import Array
from nrcmodel.model.program import Program
from nrcmodel.solvers import needs
from nrcmodel.solvers.ipm.method import prepare
from nrcmodel.solvers.outcomes import Cause, Failure, Outcome
from nrcmodel.solvers.protocol import Need
from nrcmodel.solvers.tolerances import Tolerances

FACTORABLE = (needs.NO_NUCLEAR_NORM, needs.MATRICES)


class InteriorPointSolver:
    """Smooth terms, norms of any affine map, bounds, linear constraints and balls.

    It could lift a conic term of second order, but would compile that again in every DC iteration.
    """

    name: ClassVar[str] = "interior point"
    needs: ClassVar[tuple[Need, ...]] = (
        needs.SMOOTH_LOSSES,
        *FACTORABLE,
        needs.NATIVE_TERMS,
        needs.A_SMOOTH_TERM,
    )

    def __init__(self, program: Program) -> None:
        """A warm start is of no use to it, so it keeps nothing."""

    def solve(self, program: Program, start: Array, tolerances: Tolerances) -> Outcome:
        method = prepare(program)
        found = method if isinstance(method, Failure) else method.solve(tolerances)
        if isinstance(found, Failure):
            return found
        solution = found[0].solution
        if solution.truncated and not tolerances.may_truncate:
            return Failure(Cause.OUT_OF_TIME)
        return solution
