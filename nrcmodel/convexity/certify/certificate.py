"""The certificate of overall convexity, and its wording."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from nrcmodel import notebook
from nrcmodel.linalg.arrays import Array

_LISTED = 8  # terms named in one sentence


@dataclass(frozen=True, eq=False, repr=False)
class Certificate:
    """The result of ``Problem.certify``: whether the whole cost is proven to be convex.

    H is a lower bound on the Hessian of the convex terms, and K = Σ λκ·MᵀBᵀBM is an upper bound on
    the Hessian of what the penalties subtract. The cost is convex if H ⪰ K along the feasible
    directions. That condition is sufficient, but not necessary.

    Attributes:
        certified: Whether H ⪰ K is proven. It is also the certificate's truth value.
        margin: The fraction of H that the penalties leave, 1 − 1/max_scale. If the condition fails
            it is max_scale − 1, which is negative.
        max_scale: The largest s for which H ⪰ sK is proven. The cost stays convex if every
            BᵀB is multiplied by it.
        direction (np.ndarray | None): A unit vector along which the condition fails, if it does. It
            lists the entries of ``problem.variables()``, each in column-major order.
        method: How the condition was decided: "sdp", "spectral", "structure" for operators, or
            "construction" for designed B's.
        sources: The terms that contribute to H.
        unread: The terms that count as flat, because their curvature is not known.
        declarations: The terms whose curvature you declared with ``strongly_convex``.
        advice: Sentences that say what to change.
        shares: Each penalty's name, with the fraction of H that it uses.
    """

    certified: bool
    margin: float
    max_scale: float
    direction: Array | None
    method: str  # "sdp", "spectral", "structure" or "construction"
    sources: tuple[str, ...]  # the terms that gave curvature
    unread: tuple[str, ...]  # the terms that counted as zero because they are not known
    declarations: tuple[str, ...]  # the terms whose curvature the user declared
    advice: tuple[str, ...]
    shares: tuple[tuple[str, float], ...] = ()  # each penalty, and the share of H that it uses

    def __bool__(self) -> bool:
        return self.certified

    def __repr__(self) -> str:
        return (
            f"Certificate(certified={self.certified}, margin={self.margin:.4g}, "
            f"max_scale={self.max_scale:.4g}, method={self.method!r})"
        )

    def _repr_html_(self) -> str:
        headline, *notes = str(self).splitlines()
        return notebook.table(headline, (), notes)

    def __str__(self) -> str:
        verdict = "The cost is certified convex" if self.certified else "The cost is not certified"
        lines = [
            f"{verdict} (margin {self.margin:.4g}, max_scale {self.max_scale:.4g}, "
            f"method: {self.method}).",
            f"Curvature comes from: {listed(self.sources) or 'no term'}.",
        ]
        # The advice explains an infinite share, which is that of a direction without curvature.
        finite = [(label, share) for label, share in self.shares if share < math.inf]
        if finite:
            used = [f"{label} uses {_percent(share)}" for label, share in finite]
            lines.append(f"Of that curvature, {listed(used)}.")
        if self.declarations:
            lines.append(
                f"This rests on your declaration for {listed(self.declarations)}, "
                "which is not checked."
            )
        if self.unread:
            lines.append(f"Not read, and counted as zero curvature: {listed(self.unread)}.")
        return "\n".join([*lines, *self.advice])


def _percent(share: float) -> str:
    rounded = float(f"{100 * share:.2g}")
    return f"{rounded:g}%"


def listed(labels: Sequence[str]) -> str:
    distinct = list(dict.fromkeys(labels))
    more = len(distinct) - _LISTED
    return "; ".join(distinct[:_LISTED]) + f"; and {more} more" * (more > 0)
