"""The certificate of overall convexity, and its wording."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from nrcmodel import notebook
from nrcmodel.linalg.arrays import Array

_LISTED = 8  # terms named in one sentence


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
        if self.shares:
            used = [
                f"{label} uses {float(f'{100 * share:.2g}'):g}%" for label, share in self.shares
            ]
            lines.append(f"Of that curvature, {listed(used)}.")
        if self.declarations:
            lines.append(
                f"This rests on your declaration for {listed(self.declarations)}, "
                "which is not checked."
            )
        if self.unread:
            lines.append(f"Not read, and counted as zero curvature: {listed(self.unread)}.")
        return "\n".join([*lines, *self.advice])


def listed(labels: Sequence[str]) -> str:
    distinct = list(dict.fromkeys(labels))
    more = len(distinct) - _LISTED
    return "; ".join(distinct[:_LISTED]) + f"; and {more} more" * (more > 0)
