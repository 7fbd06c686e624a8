"""The certificate of a design, with its advice to the user."""

from __future__ import annotations

import math

import numpy as np

from nrcmodel.convexity.certify.certificate import Certificate, listed
from nrcmodel.convexity.certify.verdict import Verdict
from nrcmodel.convexity.design.effect import NEGLIGIBLE_SHARE
from nrcmodel.convexity.design.sharing import Design
from nrcmodel.linalg.arrays import Array, length
from nrcmodel.model.losses import NEGATIVE_LOG
from nrcmodel.model.nrc import Penalty, concavity, diagonal_of

_ADAPTIVE = (
    "To lessen the bias without curvature, pass adaptive=True to enhance, gmc, group_gmc, tv or "
    "nuclear."
)


def certificate_of(design: Design, verdict: Verdict, direction: Array | None) -> Certificate:
    """``direction`` is the verdict's, in the user's entries."""
    scale = max(float(verdict.scale), 1.0) if verdict.passes else float(verdict.scale)
    if verdict.passes or direction is None or not direction.any():
        direction = None
    else:
        direction = direction / length(np.abs(direction))
        direction.setflags(write=False)
    return Certificate(
        certified=bool(verdict.passes),
        margin=1 - 1 / scale if verdict.passes else scale - 1,
        max_scale=scale,
        direction=direction,
        method=verdict.method,
        sources=tuple(part.label for part in design.bound.parts),
        unread=design.model.unread,
        declarations=tuple(part.label for part in design.model.declarations),
        shares=_shares(design, verdict),
        advice=tuple(_notes(design) if verdict.passes else _remedies(design, verdict)),
    )


def _shares(design: Design, verdict: Verdict) -> tuple[tuple[str, float], ...]:
    shares = [(p.label, 0.0 if p in design.idle else share) for p, share in design.shares.items()]
    if given := [envelope.penalty.label for envelope in design.given if envelope.couplings]:
        scale = design.given_verdict("spectral").scale if design.spent else verdict.scale
        shares.insert(0, (" and ".join(given), 1 / scale if scale else math.inf))
    return tuple(shares)


def _notes(design: Design) -> list[str]:
    joined = [
        f"{listed([member.label for member in p.members])}: these are joined under one envelope "
        f"with theta = {p.theta:g}, because on its own an envelope would be zero."
        for p in design.shares
        if p.members
    ]
    is_extrapolated = any(term.loss.epigraph for term in design.model.convex.smooth)
    caveat = "This is for the extrapolated loss, which is the original one only within its bounds."
    return joined + [caveat] * is_extrapolated + cautions(design)


def cautions(design: Design) -> list[str]:
    """A sentence for each penalty that does less than was asked. A solve warns of them."""
    penalties = [*(envelope.penalty for envelope in design.given), *design.shares]
    # The weights of an adaptive penalty have an effect, whatever its envelope does.
    plain = [p for p in penalties if not any(member.is_adaptive for member in p.members or (p,))]
    sentences = [_without_effect(design, penalty) for penalty in plain]
    sentences += map(_lowered_theta, design.shares)
    return [sentence for sentence in sentences if sentence]


def _without_effect(design: Design, penalty: Penalty) -> str | None:
    """Why the penalty's nonconvex part is zero or constant, if it is."""
    if penalty in design.fixed:
        return (
            f"{penalty.label} has no effect: the constraints fix its argument, so it is a "
            "constant. Penalise what they leave free, such as the entries and not their sum, or "
            "leave the penalty out."
        )
    if penalty.B is not None:
        return None
    if not design.shares[penalty] and _lacks_curvature(design, penalty):
        return (
            f"{penalty.label} has no curvature to spend, so B = 0 and it is convex. "
            f"{_ADAPTIVE}{_poisson_bound(design)}"
        )
    if not design.shares[penalty]:
        return (
            f"{penalty.label} has no effect, and acts as its convex part: other variables, or "
            "directions that it does not see, can absorb every change in the fit. Put their "
            "regularisers inside the same nrc.enhance(...), or pass adaptive=True."
        )
    if term := design.idle.get(penalty):
        return (
            f"{penalty.label} has almost no effect: the bounds on the argument of {term} are so "
            f"loose that they prove less than {NEGLIGIBLE_SHARE:.0%} of its curvature at the "
            f"solution. {_ADAPTIVE} Or use nrc.extrapolate with bounds near the fit."
        )
    if penalty in design.idle:
        return (
            f"{penalty.label} has no effect, and the solution is that of the convex model: its "
            "kernel is at its least there, as when constraints fix a trace or a sum that it "
            "measures. Pass adaptive=True, put the constraint on the argument itself, or "
            "give a B."
        )
    return None


def _lacks_curvature(design: Design, penalty: Penalty) -> bool:
    convex = design.model.convex
    if not any(e.couplings for e in design.designed if e.penalty is penalty):
        return True
    curved = diagonal_of(design.bound.parts, convex.size) > 0
    return not (curved[penalty.argument.matrix.used_columns()].any() or len(convex.equalities()))


def _lowered_theta(penalty: Penalty) -> str | None:
    lowered = [f"{m.theta:g} in {m.label}" for m in penalty.members if m.theta > penalty.theta]
    if not lowered:
        return None
    return (
        f"The penalties in {penalty.label} absorb each other's residuals, so they are joined under "
        f"one envelope. It takes their smallest theta, {penalty.theta:g}, in place of "
        f"{listed(lowered)}. Give them one theta, or enhance the sum of their convex parts."
    )


def _poisson_bound(design: Design) -> str:
    """Bounds and extrapolation were measured to help on counts, and to harm Huber's loss."""
    if not any(term.loss is NEGATIVE_LOG for term in design.model.convex.smooth):
        return ""
    return "".join(
        f" Adding {bound}, by a constraint or by nrc.extrapolate, would give curvature too."
        for bound in design.bound.wanted_bounds[:1]
    )


def _more_curvature(design: Design) -> list[str]:
    """What would let a given B pass."""
    hints = [f"Adding {bound} would give curvature." for bound in design.bound.wanted_bounds[:4]]
    if hints:
        hints.append("nrc.extrapolate(loss, lower, upper) gives the same without a constraint.")
    if design.model.unread:
        hints.append(
            f"nrc.strongly_convex can declare the curvature of {listed(design.model.unread)}."
        )
    return hints


def _remedies(design: Design, verdict: Verdict) -> list[str]:
    names = listed([part.label for part in concavity(design.given)])
    if verdict.method == "structure" and not verdict.scale:
        remedy = (
            f"With an operator in the model, B in {names} is certified only if it is a multiple of "
            "the data term's operator, or if both are diagonal in the Fourier or the cosine basis "
            "and the data term is curved wherever B acts. Leave B out and give theta."
        )
    elif verdict.scale > 0:
        root = math.sqrt(verdict.scale)
        step = 10.0 ** (math.floor(math.log10(root)) - 3)
        remedy = (
            f"B in {names} asks for more curvature than that. Shrink B: multiply it by "
            f"{math.floor(root / step) * step:.4g} or less, or leave B out and give theta."
        )
        if any(envelope.penalty.scalar_design == "always" for envelope in design.given):
            remedy += " For binary_image, multiply alpha by the square of that factor."
    elif not verdict.sharp:
        remedy = f"No multiple of B in {names} could be proven to pass. Leave B out and give theta."
    else:
        remedy = (
            f"B in {names} acts along a direction with no proven curvature, so shrinking B does "
            "not help. Leave B out and give theta, or add a ridge term."
        )
    limit = ["The model is too large to test exactly, so max_scale may be too low."]
    caveat = "The condition is sufficient only: the cost may be convex all the same."
    return [remedy, *_more_curvature(design), *limit * (not verdict.sharp), caveat]
