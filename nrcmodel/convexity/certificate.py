"""The certificate of overall convexity, and its wording."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nrcmodel.convexity.design import Design, demands
from nrcmodel.convexity.verdict import Verdict
from nrcmodel.model.matrices import Array, length


@dataclass(frozen=True, eq=False, repr=False)
class Certificate:
    """Whether H ⪰ K holds on the feasible directions, which makes the whole cost convex.

    H bounds the curvature of the convex part from below, and K = Σ λκ·MᵀBᵀBM that of the
    penalties' concave parts from above. The condition is sufficient, not necessary.

    ``max_scale`` is the largest factor on every BᵀB that is proven to pass. ``margin`` is the
    share of H left unspent, 1 − 1/max_scale, and is max_scale − 1 < 0 for a failed condition.
    ``direction`` is then a unit vector along which it fails: the variables' entries, each
    variable in column-major order, in the order of ``problem.variables()``.
    """

    certified: bool
    margin: float
    max_scale: float
    direction: Array | None
    method: str  # "sdp", "spectral" or "construction"
    sources: tuple[str, ...]  # the terms that gave curvature
    unread: tuple[str, ...]  # the terms that counted as zero because they are not known
    declarations: tuple[str, ...]  # the terms whose curvature the user declared
    advice: tuple[str, ...]

    def __bool__(self) -> bool:
        return self.certified

    def __repr__(self) -> str:
        return (
            f"Certificate(certified={self.certified}, margin={self.margin:.4g}, "
            f"max_scale={self.max_scale:.4g}, method={self.method!r})"
        )

    def __str__(self) -> str:
        verdict = "The cost is certified convex" if self.certified else "The cost is not certified"
        lines = [
            f"{verdict} (margin {self.margin:.4g}, max_scale {self.max_scale:.4g}, "
            f"method: {self.method}).",
            f"Curvature comes from: {_listed(self.sources) or 'no term'}.",
        ]
        if self.declarations:
            lines.append(
                f"This rests on your declaration for {_listed(self.declarations)}, "
                "which is not checked."
            )
        if self.unread:
            lines.append(f"Not read, and counted as zero curvature: {_listed(self.unread)}.")
        return "\n".join([*lines, *self.advice])


def _listed(labels: Sequence[str]) -> str:
    distinct = list(dict.fromkeys(labels))
    return "; ".join(distinct[:8]) + f"; and {len(distinct) - 8} more" * (len(distinct) > 8)


def judge(design: Design, method: str) -> Verdict:
    """The verdict on all the penalties together."""
    if not demands(design.given):
        if method == "auto" or not demands(design.designed):
            return Verdict(1 / design.spent if design.spent else np.inf, method="construction")
        checked = design.judge(design.designed, method)
        scale = max(checked.scale, 1 / design.spent)
        return Verdict(scale, method=checked.method if checked.sharp else "construction")
    given = design.given_verdict(method)
    if not (given.passes and design.spent):
        return given
    # K ⪯ K_given + spent · (H − K_given), by the way that the shares were made.
    return Verdict(1 / (design.spent + (1 - design.spent) / given.scale), method=given.method)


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
        sources=tuple(part.label for part in design.supply.parts),
        unread=design.model.unread,
        declarations=tuple(part.label for part in design.model.declarations),
        advice=tuple(starvation(design) if verdict.passes else _remedies(design, verdict)),
    )


def starvation(design: Design) -> list[str]:
    """A sentence for each designed penalty that found no curvature to spend."""
    hints = _more_curvature(design) or ["A strongly convex term on its argument would give some."]
    return [
        " ".join([f"{p.label} has no curvature to spend, so B = 0 and it is convex.", *hints])
        for p in design.starved()
    ]


def _more_curvature(design: Design) -> list[str]:
    hints = [f"Adding {bound} would give curvature." for bound in design.supply.wanted_bounds[:4]]
    if design.model.unread:
        hints.append(
            f"nrc.strongly_convex can declare the curvature of {_listed(design.model.unread)}."
        )
    return hints


def _remedies(design: Design, verdict: Verdict) -> list[str]:
    names = _listed([part.label for part in demands(design.given)])
    if verdict.scale > 0:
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
