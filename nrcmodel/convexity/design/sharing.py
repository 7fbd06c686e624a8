"""Share the curvature that the given B's leave among the penalties that have no B."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nrcmodel.convexity.certify.condition import overall_convexity
from nrcmodel.convexity.certify.lmi import largest_scale
from nrcmodel.convexity.certify.termwise import diagonal_load
from nrcmodel.convexity.certify.verdict import BOUNDARY, Verdict
from nrcmodel.convexity.curvature.bound import curvature_bound
from nrcmodel.convexity.design.condensing import condensed_roots
from nrcmodel.convexity.design.effect import fixed_penalties, loosely_bounded
from nrcmodel.convexity.design.envelopes import coupling_of, given_envelope, implicit_envelope
from nrcmodel.convexity.design.joining import joined_penalties
from nrcmodel.convexity.design.leftover import Leftover
from nrcmodel.linalg.arrays import DENSE_ENTRIES, Array
from nrcmodel.linalg.blocks import column_blocks, row_blocks
from nrcmodel.linalg.maps import Dense, LinearMap, as_map, identity
from nrcmodel.model.nrc import (
    Curvature,
    Envelope,
    Model,
    Penalty,
    concavity,
    diagonal_of,
    restricted_parts,
)

_EXACT_LEFTOVER_ORDER = 1000  # its SVD takes about a second
_SAFELY_DEFINITE = 0.05  # the least diagonal curvature, as a share of the mean


@dataclass(frozen=True, eq=False)
class _Sharing:
    envelopes: list[Envelope]
    spent: float  # the designed penalties' K is at most this share of what the given ones leave


class Design:
    """A model with an envelope for every penalty of positive weight."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.bound = curvature_bound(model)
        active = [penalty for penalty in model.penalties if penalty.weight > 0]
        self.given = [given_envelope(p, p.B) for p in active if p.B is not None]
        self._verdicts: dict[str, Verdict] = {}
        self.shares: dict[Penalty, float] = {}  # of the curvature, that each designed one can use
        # Those that a solve showed to have no effect, each with the loosely bounded term to blame.
        self.idle: dict[Penalty, str | None] = {}
        sharing = self._share([p for p in active if p.B is None and p.theta > 0])
        self.designed, self.spent = sharing.envelopes, sharing.spent
        plain = [given_envelope(p, 0.0) for p in active if p.B is None and p.theta == 0]
        self.envelopes = (*self.given, *self.designed, *plain)

    @cached_property
    def basis(self) -> LinearMap | None:
        sizes = diagonal_of([*self.bound.parts, *concavity(self.given)], self.model.convex.size)
        return self.model.convex.free_directions(np.sqrt(sizes))

    @cached_property
    def fixed(self) -> list[Penalty]:
        """The nonconvex penalties whose argument the constraints fix."""
        asked = [e.penalty for e in self.given if e.couplings] + list(self.shares)
        return fixed_penalties(asked, self.model.convex)

    def note_solution(self, x: Array, flat: Sequence[Penalty]) -> None:
        """``flat`` has the penalties whose envelope has no slope at the solution x."""
        spending = [penalty for penalty, share in self.shares.items() if share]
        self.idle = {**dict.fromkeys(flat), **loosely_bounded(spending, self.bound, x)}

    def verdict(self, method: str) -> Verdict:
        """The verdict on all the penalties together."""
        if not concavity(self.given):
            constructed = Verdict(1 / self.spent if self.spent else np.inf, method="construction")
            if method == "auto" or not concavity(self.designed):
                return constructed
            # A test that is exact has the last word, even against the construction.
            tested = self._test(self.designed, method)
            return tested if tested.sharp else constructed
        given = self.given_verdict(method)
        if not (given.passes and self.spent):
            return given
        # K ⪯ K_given + spent · (H − K_given), by the way that the shares were made.
        return Verdict(1 / (self.spent + (1 - self.spent) / given.scale), method=given.method)

    def _test(self, envelopes: Sequence[Envelope], method: str) -> Verdict:
        basis = self.basis if concavity(envelopes) else None
        return overall_convexity(
            self.bound.parts, envelopes, basis, method, self.model.convex.grids
        )

    def given_verdict(self, method: str) -> Verdict:
        if method not in self._verdicts:
            self._verdicts[method] = self._test(self.given, method)
        return self._verdicts[method]

    def _share(self, penalties: Sequence[Penalty]) -> _Sharing:
        if not penalties:
            return _Sharing([], 0.0)
        left = self._leftover()
        convex, width = self.model.convex, self.model.convex.size
        condensed = condensed_roots(penalties, left, convex)
        usable = {p: share for p, (_, share) in condensed.items()}
        usable = usable or joined_penalties(self.model, penalties, left)
        penalties = list(usable)
        reached = [p.argument.matrix.used_columns() for p in penalties]
        labels = np.zeros(width, dtype=int)
        if not all(columns.all() for columns in reached):
            links = [part.matrix for part in left] + [convex.equalities().matrix]
            labels = column_blocks(links, width)
        # Penalties compete only within a block of variables that H and the equalities link.
        touches = np.array([np.bincount(labels, columns) > 0 for columns in reached])
        shares = touches * np.array([[p.theta] for p in penalties]) / np.maximum(touches.sum(0), 1)
        blocks = [row_blocks(part.matrix, labels) for part in left]
        envelopes = []
        for penalty, share in zip(penalties, shares, strict=True):
            if penalty in condensed and np.ptp(share[share > 0]) == 0:
                B = Dense(np.sqrt(share.max() / penalty.weight) * condensed[penalty][0])
                envelopes.append(given_envelope(penalty, B))
            else:
                envelopes.append(self._spend(penalty, _scaled(left, [share[b] for b in blocks])))
            is_scalar = isinstance(envelopes[-1].B, float)
            part = bool(envelopes[-1].couplings) * (1.0 if is_scalar else usable[penalty])
            self.shares[penalty] = float(part * share[share > 0].mean()) if share.any() else 0.0
        spending = np.array([bool(envelope.couplings) for envelope in envelopes])
        return _Sharing(envelopes, float(shares[spending].sum(axis=0).max()))

    def _leftover(self) -> Sequence[Curvature]:
        """Parts whose sum is at most H − K of the given B's."""
        parts, K = self.bound.parts, concavity(self.given)
        if not K:
            return parts
        verdict = self.given_verdict("spectral")
        if not (verdict.passes and parts):
            return ()
        convex = self.model.convex
        links = [part.matrix for part in (*parts, *K)] + [convex.equalities().matrix]
        labels = column_blocks(links, convex.size)
        # A block of variables that no given B reaches keeps all of its curvature.
        reached = np.bincount(labels, diagonal_of(K, convex.size)) > 0
        inside = [reached[row_blocks(part.matrix, labels)] for part in parts]
        shared = _scaled(parts, inside)
        left = self._difference(shared, K, verdict.scale) if shared else []
        return [*left, *_scaled(parts, [~rows for rows in inside])]

    def _difference(
        self, H: Sequence[Curvature], K: Sequence[Curvature], scale: float
    ) -> list[Curvature]:
        """Parts whose sum is at most H − K, given that H ⪰ scale · K."""
        width = self.model.convex.size
        if all(part.matrix.is_selector for part in (*H, *K)):
            available, asked = diagonal_of(H, width), diagonal_of(K, width)
            if (available >= (1 - BOUNDARY) * asked).all():
                left = Curvature(identity(width), available - asked)
                return _scaled([left], [left.weights > BOUNDARY * available])
        rows = sum(len(part.weights) for part in (*H, *K))
        is_explicit = all(part.matrix.is_explicit for part in (*H, *K))
        if is_explicit and width <= _EXACT_LEFTOVER_ORDER and rows * width <= DENSE_ENTRIES:
            # v may leave the equalities, so it needs what is left off them too, where any is.
            everywhere = self.basis is None or largest_scale(H, K, None, "spectral").passes
            root = Leftover(H, K, None if everywhere else self.basis, width).root()
            return [Curvature(as_map(root), np.ones(len(root)))] if len(root) else []
        return _scaled(H, [1 - 1 / scale] * len(H)) if scale > 1 + BOUNDARY else []

    def _spend(self, penalty: Penalty, budget: Sequence[Curvature]) -> Envelope:
        if not budget:
            return given_envelope(penalty, 0.0)
        if penalty.scalar_design == "never":
            return implicit_envelope(penalty, budget, self.model.convex)
        unit = coupling_of(penalty, 1.0).bound
        if penalty.scalar_design == "always":
            scale = largest_scale(
                budget, [unit], self.basis, "spectral", self.model.convex.grids
            ).scale
        elif load := self._scalar_load(budget, unit):
            scale = 1 / load
        else:
            return implicit_envelope(penalty, budget, self.model.convex)
        return given_envelope(penalty, float(np.sqrt(scale)) if np.isfinite(scale) else 0.0)

    def _scalar_load(self, budget: Sequence[Curvature], unit: Curvature) -> float | None:
        """A μ with unit ⪯ μ·budget, if the budget's diagonal terms are enough to rest on."""
        if not unit.matrix.is_explicit:
            return None
        if _is_safely_definite(budget, unit):
            return diagonal_load(budget, [unit])
        # The diagonal terms may be on a residual that an equality ties to the argument.
        tied = None if self.basis is None else restricted_parts([*budget, unit], self.basis)
        if tied and _is_safely_definite(tied[:-1], tied[-1]):
            return diagonal_load(tied[:-1], tied[-1:])
        return None


def _scaled(parts: Sequence[Curvature], factors: Sequence[Array | float]) -> list[Curvature]:
    scaled = (part.times(factor) for part, factor in zip(parts, factors, strict=True))
    return [part for part in scaled if len(part.weights)]


def _is_safely_definite(budget: Sequence[Curvature], unit: Curvature) -> bool:
    width = unit.matrix.shape[1]
    asked = diagonal_of([unit], width)
    used = np.flatnonzero(asked)
    diagonal = diagonal_of([part for part in budget if part.matrix.is_selector], width)
    if not diagonal[used].all():
        return False
    typical = np.mean(diagonal_of(budget, width)[used] / asked[used]) if len(used) else 0.0
    return bool(typical > 0 and (diagonal[used] >= _SAFELY_DEFINITE * typical * asked[used]).all())
