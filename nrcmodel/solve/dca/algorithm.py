"""The paper's DC algorithm, with no acceleration and no rule for stopping."""

from __future__ import annotations

from nrcmodel.linalg.arrays import Array
from nrcmodel.solve.dca.subproblems import Point, Subproblems
from nrcmodel.solvers.protocol import Solution, Tolerances


def dc_iteration(subproblems: Subproblems, u: Array, tolerances: Tolerances) -> Point:
    """One pass of Algorithm 3 of Zhang and Yamada, from uₖ to xₖ₊₁ and uₖ₊₁.

        Step 2.  x ∈ argmin over C₀ of F₀(x) + Σ λᵢ ψ1ᵢ(x) − ⟨u, x⟩
        Step 1.  zᵢ ∈ argmin ψ2ᵢ(z) + φᵢ(Mᵢx − z),   u = Σ λᵢ Mᵢᵀ ∇φᵢ(Mᵢx − zᵢ)

    The pass begins at Step 2, so that J(x) is known at its end. Algorithm 2 is the case of one
    penalty.
    """
    x = subproblems.x_step(u, tolerances)
    return step_one(subproblems, x, tolerances)


def step_one(subproblems: Subproblems, x: Solution, tolerances: Tolerances) -> Point:
    """The z-step of each penalty at x, and with them u and J(x)."""
    z = [subproblems.z_step(i, x, tolerances) for i in range(len(subproblems.envelopes))]
    return subproblems.point(x, z)


def point_at(subproblems: Subproblems, x: Array, tolerances: Tolerances) -> Point:
    """Step 1 at an x that no step gave, such as x₀."""
    return step_one(subproblems, Solution(x, subproblems.convex.images(x)), tolerances)
