"""The paper's condition for overall convexity."""

from __future__ import annotations

from collections.abc import Sequence

from nrcmodel.convexity.certify.lmi import largest_scale
from nrcmodel.convexity.certify.verdict import Verdict
from nrcmodel.linalg.maps import LinearMap
from nrcmodel.linalg.spectra import Grid
from nrcmodel.model.nrc import Curvature, Envelope, concavity


def overall_convexity(
    convex: Sequence[Curvature],
    envelopes: Sequence[Envelope],
    feasible_directions: LinearMap | None,
    method: str,
    grids: Sequence[Grid],
) -> Verdict:
    """Corollary 1, part 2, of Zhang and Yamada (section IV-B): the whole cost is convex if

        H = Aᵀ diag(γ) A  ⪰  K = Σ λ MᵀBᵀ diag(κ) BM,

    where γ bounds the losses' second derivatives from below and κ the smoothing's from above.
    We ask this only on the directions that the equalities leave, and find the largest s with
    H ⪰ sK. The condition holds if s ≥ 1.
    """
    return largest_scale(convex, concavity(envelopes), feasible_directions, method, grids)
