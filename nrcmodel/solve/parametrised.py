"""The subproblems of ``engine="cvxpy"``, which set a Parameter before each step."""

from __future__ import annotations

from collections.abc import Sequence

from nrcmodel.canon.model import Canonicaliser
from nrcmodel.convexity.design.sharing import Design
from nrcmodel.linalg.arrays import Array
from nrcmodel.solve.dca.subproblems import Subproblems
from nrcmodel.solvers.cvxpy_steps.problems import XStep, ZStep
from nrcmodel.solvers.outcomes import Failure, Outcome, Solution, Solved
from nrcmodel.solvers.protocol import Solve
from nrcmodel.solvers.tolerances import Tolerances


class CvxpyProblems:
    """A model's parametrised steps. Each is kept, with its compilation, while it fits."""

    def __init__(self, canon: Canonicaliser) -> None:
        self.x_step = XStep(canon)
        self.z_steps: list[ZStep | None] = []  # None for an envelope that is a constant
        self._canon = canon
        self._known: dict[int, ZStep] = {}  # by the penalty's key

    def follow(self, design: Design) -> None:
        self.z_steps = []
        for envelope in design.envelopes:
            key = envelope.penalty.key
            if envelope.couplings and not (
                key in self._known and self._known[key].follow(envelope)
            ):
                self._known[key] = ZStep(self._canon, envelope, design.model.convex)
            self.z_steps.append(self._known[key] if envelope.couplings else None)


class ParametrisedSubproblems(Subproblems):
    final_is_costly = True  # the default solvers measure it

    def __init__(self, design: Design, steps: Sequence[Solve], problems: CvxpyProblems) -> None:
        super().__init__(design.model.convex, design.envelopes, steps)
        self._problems = problems

    def x_step(self, u: Array, tolerances: Tolerances) -> Outcome:
        self._problems.x_step.set_gradient(self.gradient(u))
        return super().x_step(u, tolerances)

    def z_step(self, number: int, x: Solution, tolerances: Tolerances) -> Solved | Failure:
        if step := self._problems.z_steps[number]:
            step.set_point(x.x)
        return super().z_step(number, x, tolerances)
