"""The paper's DC algorithm, with no acceleration and no rule for stopping."""

from __future__ import annotations

from nrcmodel.linalg.arrays import Array
from nrcmodel.solve.dca.subproblems import Point, Subproblems
from nrcmodel.solvers.outcomes import (
    Failure,
    Solution,
)
from nrcmodel.solvers.tolerances import Tolerances


def dc_iteration(subproblems: Subproblems, u: Array, tolerances: Tolerances) -> Point | Failure:
    """One pass of Algorithm 3 of Zhang and Yamada, from uₖ to xₖ₊₁ and uₖ₊₁.

        Step 2.  x ∈ argmin over C₀ of F₀(x) + Σ λᵢ ψ1ᵢ(x) − ⟨u, x⟩
        Step 1.  zᵢ ∈ argmin ψ2ᵢ(z) + φᵢ(Mᵢx − z),   u = Σ λᵢ Mᵢᵀ ∇φᵢ(Mᵢx − zᵢ)

    The pass begins at Step 2, so that J(x) is known at its end. Algorithm 2 is the case of one
    penalty.
    """
    x = subproblems.x_step(u, tolerances)
    return x if isinstance(x, Failure) else step_one(subproblems, x, tolerances)


def step_one(subproblems: Subproblems, x: Solution, tolerances: Tolerances) -> Point | Failure:
    """The z-step of each penalty at x, and with them u and J(x)."""
    z = []
    for number in range(len(subproblems.envelopes)):
        found = subproblems.z_step(number, x, tolerances)
        if isinstance(found, Failure):
            return found
        z.append(found)
    return subproblems.point(x, z)


def point_at(subproblems: Subproblems, x: Array, tolerances: Tolerances) -> Point | Failure:
    """Step 1 at an x that no step gave, such as x₀."""
    return step_one(subproblems, Solution(x, subproblems.convex.images(x)), tolerances)
