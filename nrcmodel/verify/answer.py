"""The check that every answer passes before it is called optimal.

It asks three things: that the x-step and each z-step meet their optimality conditions at the same
u; that the user's own constraints hold; and that the user's own cost has the value that we report.
The last two use CVXPY's ``.value``, and so catch a model that was misread.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nrcmodel.canon.atoms import describe
from nrcmodel.canon.model import Canonicaliser
from nrcmodel.canon.trees import UNEVALUABLE, domain_of, evaluated
from nrcmodel.canon.violations import worst_violation
from nrcmodel.linalg.arrays import Array, as_array, ratio
from nrcmodel.verify.optimality import Optimality, least_sizes

# An entry of x that is nearly zero is judged against these shares of its variable, and of all x.
_OF_VARIABLE, _OF_ALL = 1e-2, 1e-4
# CVXPY solves a power as the nearest fraction, and evaluates it exactly.
_APPROXIMATION = 1e-5


@dataclass(frozen=True, eq=False)
class Check:
    steps: tuple[Optimality, ...]  # the x-step's, then the z-steps'
    violation: float  # of the user's constraints, relative
    mismatch: float  # of the user's cost, relative
    culprit: str  # the constraint with that violation

    @property
    def excess(self) -> float:
        """An estimate of J(x) − min J, relative to the terms of the cost."""
        share = ratio(sum(s.excess for s in self.steps), sum(s.scale for s in self.steps))
        return math.inf if math.isnan(share) else share

    @property
    def infeasibility(self) -> float:
        return max(self.violation, self.steps[0].infeasibility)

    @property
    def kkt_residual(self) -> float:
        return max(
            self.excess, self.mismatch, self.violation, *(s.infeasibility for s in self.steps)
        )

    @property
    def weakest(self) -> int:
        """The number of the step that is most to blame."""
        if self.kkt_residual in (self.violation, self.mismatch):
            return 0
        scale = sum(step.scale for step in self.steps)
        faults = [max(ratio(step.excess, scale), step.infeasibility) for step in self.steps]
        return int(np.argmax(np.nan_to_num(faults, nan=np.inf)))

    def __str__(self) -> str:
        if self.kkt_residual == self.violation:
            return f"the constraint {self.culprit} is missed by {self.violation:.1e} of its terms"
        if self.kkt_residual == self.mismatch:
            return f"the cost differs from CVXPY's value of it by {self.mismatch:.1e} of its terms"
        return f"the optimality conditions hold only to {self.kkt_residual:.1e}"


def check_answer(
    canon: Canonicaliser, x: Array, parts: Sequence[float], steps: Sequence[Optimality], tol: float
) -> Check:
    """``parts`` are the summands of F₁(x), as the plain model has them."""
    model, layout = canon.model(), canon.layout
    cost, constraints = canon.convex_model
    with layout.holding(x), np.errstate(all="ignore"):
        try:
            theirs = float(np.real(as_array(evaluated(cost))).item())
        except UNEVALUABLE:
            theirs = math.nan
    ours = sum(parts) - sum(term.value(term.matrix @ x) for term in model.rounded)
    if math.isfinite(theirs):
        scale = steps[0].scale + abs(parts[0])
        mismatch = max(ratio(abs(theirs - ours), scale) - _APPROXIMATION, 0.0)
    else:  # 0·log 0 is NaN there, so ask for the domain instead
        mismatch, constraints = (
            (0.0 if math.isfinite(ours) else math.inf),
            [*constraints, *domain_of(cost)],
        )

    def floors() -> Array:
        overall = _OF_ALL * max(float(np.abs(x).max(initial=0)), least_sizes(model.convex, None)[0])
        sizes = [np.full(len(x[span]), np.abs(x[span]).max(initial=0)) for span in layout.spans]
        return np.maximum(_OF_VARIABLE * np.concatenate([np.zeros(0), *sizes]), overall)

    violation, culprit = worst_violation(constraints, layout.holding, x, floors, tol**2)
    return Check(tuple(steps), violation, mismatch, "" if culprit is None else describe(culprit))
