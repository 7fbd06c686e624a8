"""What one solve of a problem leaves for the next: its plan, its solvers and its starting point."""

from __future__ import annotations

import math

import numpy as np

from nrcmodel.canon.model import Canonicaliser
from nrcmodel.convexity.design.sharing import Design
from nrcmodel.linalg.arrays import Array
from nrcmodel.model.program import Program
from nrcmodel.model.smooth import interior_start
from nrcmodel.solve.dca.subproblems import Subproblems
from nrcmodel.solve.fallback import Step
from nrcmodel.solve.options import Options
from nrcmodel.solve.parametrised import CvxpyProblems, ParametrisedSubproblems
from nrcmodel.solve.plan import Plan, StepPlan, make_plan
from nrcmodel.solve.whole import WholeModel
from nrcmodel.solvers.cvxpy_steps.solver import Source


class Workspace:
    def __init__(self, canon: Canonicaliser) -> None:
        self.plan: Plan | None = None
        self._canon = canon
        self._steps: dict[int | None, Step] = {}  # by the penalty's key; None is the x-step's
        self._problems: CvxpyProblems | None = None

    def cvxpy_problems(self, design: Design) -> CvxpyProblems:
        self._problems = self._problems or CvxpyProblems(self._canon)
        self._problems.follow(design)
        return self._problems

    def prepare(
        self, design: Design, options: Options, is_certified: bool, whole: WholeModel
    ) -> tuple[Plan, list[Step], Subproblems]:
        """The plan of a solve, the steps that carry it out, and DCA's subproblems on those."""
        convex, envelopes = design.model.convex, design.envelopes
        keys = [None, *(envelope.penalty.key for envelope in envelopes)]
        earlier = [self._steps[key].plan if key in self._steps else None for key in keys]
        self.plan = make_plan(convex, envelopes, options, is_certified, whole, earlier)
        problems = self.cvxpy_problems(design) if options.engine.name == "cvxpy" else None
        sources = [problems.x_step, *problems.z_steps] if problems else [None] * len(keys)
        steps = list(map(self._step, keys, self.plan.steps, sources))
        for step, program in zip(steps, [convex, *(e.program for e in envelopes)], strict=True):
            if not options.warm_start or step.latest is None or len(step.latest) != program.size:
                step.forget()
        solves = [step.solve for step in steps]
        if problems:
            return self.plan, steps, ParametrisedSubproblems(design, solves, problems)
        return self.plan, steps, Subproblems(convex, envelopes, solves)

    def _step(self, key: int | None, plan: StepPlan, source: Source | None) -> Step:
        known = self._steps.get(key)
        self._steps[key] = known.following(plan, source) if known else Step(plan, source)
        return self._steps[key]


def starting_point(convex: Program, values: Array, x_step: Step, is_certified: bool) -> Array:
    """The variables' values, unless they are stale and the start cannot change the answer.

    ``values`` has NaN for a variable that has none. The x-step will start at the same point.
    """
    origin = np.clip(np.zeros(convex.size), convex.lower, convex.upper)
    is_known = np.isfinite(values)
    if not is_known.any():
        return origin
    values = np.clip(np.where(is_known, values, 0), convex.lower, convex.upper)
    if not is_certified:
        return values
    plain = interior_start(convex, origin)
    worst = math.inf if plain is None else convex.value(plain)
    # A nonconvex penalty leaves F₁ a little high at a good point, hence the margin.
    if not convex.value(values) <= worst + abs(worst):
        x_step.latest = None
        return origin
    # A solver carries on with its own state only if it is given the very array that it returned.
    if x_step.latest is None or not np.array_equal(x_step.latest, values):
        x_step.latest = values
    return values
