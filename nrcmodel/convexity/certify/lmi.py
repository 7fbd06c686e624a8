"""The overall-convexity condition: the largest s with H ⪰ sK on the feasible directions."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from nrcmodel.convexity.certify.dense import dense_verdict, wide_verdict
from nrcmodel.convexity.certify.sparse import sparse_verdict
from nrcmodel.convexity.certify.structural import structural_verdict
from nrcmodel.convexity.certify.termwise import termwise_verdict
from nrcmodel.convexity.certify.verdict import Verdict
from nrcmodel.linalg.arrays import DENSE_ENTRIES, Array, positive_or_one
from nrcmodel.linalg.blocks import column_blocks, stack_rows
from nrcmodel.linalg.maps import LinearMap, wrap
from nrcmodel.linalg.spectra import Grid
from nrcmodel.model.nrc import Curvature, diagonal_of, restricted_parts

# The largest order at which each method poses an SDP.
SDP_ORDER = {"spectral": 0, "auto": 200, "sdp": 500}
_SDP_BLOCKS = 20  # "auto" poses no more SDPs than this
_SMALL_ORDER = 600  # dense algebra is the fastest up to here
_DENSE_ORDER = 5000  # and the last resort up to here
_BATCH_ORDER = 64  # smaller blocks are tested together, to save the overhead of each
_BATCHES = 200  # beyond this many, one sparse test of them all is faster
_FAINT = 1e-9  # a part of K below this share of the whole is also tested alone


def largest_scale(
    H: Sequence[Curvature],
    K: Sequence[Curvature],
    basis: LinearMap | None,
    method: str,
    grids: Sequence[Grid] = (),
) -> Verdict:
    """``basis`` spans the feasible directions, and None is the whole space."""
    if not K:
        return Verdict(np.inf)
    if not all(part.matrix.is_explicit for part in (*H, *K)):
        verdict = structural_verdict(H, K, grids)
        kept = [part for part in H if part.matrix.has_entries]
        if not verdict.passes and kept and all(part.matrix.has_entries for part in K):
            by_entries = largest_scale(_formed(kept), _formed(K), basis, method)
            verdict = replace(verdict, scale=max(verdict.scale, by_entries.scale))
        return verdict
    verdict = _on_basis(H, K, basis, method)
    for part in _faint(K):
        alone = _on_basis(H, [part], basis, "spectral")
        verdict = alone if alone.scale < verdict.scale else verdict
    return verdict


def _formed(parts: Sequence[Curvature]) -> list[Curvature]:
    return [
        part if part.matrix.is_explicit else replace(part, matrix=wrap(part.matrix.entries()))
        for part in parts
    ]


def _faint(K: Sequence[Curvature]) -> list[Curvature]:
    """The parts that could hide in the rounding of the others."""
    if len(K) == 1:
        return []
    diagonals = [diagonal_of([part], part.matrix.shape[1]) for part in K]
    level = _FAINT * np.sum(diagonals, axis=0)
    pairs = zip(K, diagonals, strict=True)
    return [part for part, own in pairs if ((own > 0) & (own < level)).any()]


def _on_basis(
    H: Sequence[Curvature], K: Sequence[Curvature], basis: LinearMap | None, method: str
) -> Verdict:
    if basis is None:
        return _judge(H, K, method)
    if not basis.shape[1]:
        return Verdict(np.inf)
    verdict = Verdict(0.0, sharp=False)
    available, asked = restricted_parts(H, basis), restricted_parts(K, basis)
    if available is not None and asked is not None:
        verdict = _judge(available, asked, method)
        if verdict.direction is not None:
            verdict = replace(verdict, direction=basis @ verdict.direction)
    if not verdict.sharp:
        whole = _judge(H, K, method)
        verdict = replace(verdict, scale=max(verdict.scale, whole.scale))
    return verdict


def _judge(H: Sequence[Curvature], K: Sequence[Curvature], method: str) -> Verdict:
    width = K[0].matrix.shape[1]
    available, asked = diagonal_of(H, width), diagonal_of(K, width)
    if not np.isfinite(available + asked).all():
        return Verdict(0.0, sharp=False)
    if not asked.any():
        return Verdict(np.inf)
    ratios = np.divide(available, asked, out=np.full(width, np.inf), where=asked > 0)
    weakest = int(np.argmin(ratios))
    verdict = Verdict(float(ratios[weakest]), np.eye(1, width, weakest)[0])
    if verdict.scale == 0:
        return verdict
    known = Verdict(0.0, sharp=False)
    if (
        method == "spectral"
        or (method == "auto" and width > SDP_ORDER["auto"])
        or width > _DENSE_ORDER
    ):
        known = termwise_verdict(H, K)
    if known.sharp:
        return known
    labels = column_blocks([part.matrix for part in (*H, *K)], width)
    blocks = list(
        _blocks(labels, asked > 0, keep_single=method == "sdp" and width <= SDP_ORDER["auto"])
    )
    order = 0 if method == "auto" and len(blocks) > _SDP_BLOCKS else SDP_ORDER[method]
    # A unit diagonal keeps a violation in a small column from hiding under a large one.
    unit = positive_or_one(available) ** -0.5
    methods, sharp = set(), True
    for columns in blocks:
        block = [[*_parts_on(parts, columns)] for parts in (H, K)]
        found = _judge_block(block[0], block[1], unit[columns], order, known.scale)
        methods.add(found.method)
        sharp &= found.sharp
        if found.scale <= verdict.scale:
            direction = None if verdict.passes else verdict.direction
            if found.direction is not None:
                direction = np.zeros(width)
                direction[columns] = unit[columns] * found.direction
            verdict = Verdict(found.scale, direction)
    used = "sdp" if methods == {"sdp"} else "spectral"
    return Verdict(max(verdict.scale, known.scale), verdict.direction, used, sharp)


def _blocks(labels: Array, asked: Array, keep_single: bool) -> Iterator[Array]:
    """The columns of each independent block that K touches; tiny blocks come in batches."""
    sizes = np.bincount(labels)
    wanted = (np.bincount(labels, asked) > 0) & ((sizes > 1) | keep_single)
    tiny = wanted & (sizes < _BATCH_ORDER)
    batch = _BATCH_ORDER if sizes[tiny].sum() < _BATCHES * _BATCH_ORDER else len(labels) + 1
    numbers = np.where(tiny, len(sizes) + np.cumsum(sizes * tiny) // batch, np.arange(len(sizes)))
    columns = np.flatnonzero(wanted[labels])
    columns = columns[np.argsort(numbers[labels[columns]], kind="stable")]
    if len(columns):
        yield from np.split(columns, np.flatnonzero(np.diff(numbers[labels[columns]])) + 1)


def _parts_on(parts: Sequence[Curvature], columns: Array) -> Iterator[Curvature]:
    for part in parts:
        whole = len(columns) == part.matrix.shape[1] and bool((np.diff(columns) == 1).all())
        matrix = part.matrix if whole else part.matrix.columns(columns)
        used = matrix.row_counts() > 0
        if used.any():
            yield Curvature(matrix, part.weights).times(used)


def _root(parts: Sequence[Curvature], unit: Array) -> LinearMap:
    roots = [part.root().scale_columns(unit) for part in parts]
    return stack_rows(roots, len(unit))


def _judge_block(
    H: Sequence[Curvature], K: Sequence[Curvature], unit: Array, sdp_order: int, known: float
) -> Verdict:
    """The cheapest test that is exact for this block, or else the best of the others."""
    rows, order = sum(len(part.weights) for part in H), len(unit)
    if order <= _SMALL_ORDER and not (2 * rows <= order and rows <= sdp_order < order):
        return dense_verdict(_root(H, unit), _root(K, unit), sdp_order)
    best, S = Verdict(known, sharp=False), _root(K, unit)
    if order > _SMALL_ORDER and all(part.matrix.is_sparse for part in (*H, *K)):
        best = sparse_verdict(_root(H, unit), S, known)
    if not best.sharp and _is_wide(H, order):
        best = _better(best, wide_verdict(_root(H, unit), S, sdp_order))
    if best.sharp:
        return best
    if order <= _DENSE_ORDER:
        return dense_verdict(_root(H, unit), S, sdp_order)
    # What other blocks ask for counted against this one in the scale that is known.
    best = _better(best, Verdict(termwise_verdict(H, K).scale, sharp=False))
    data = [part for part in H if not part.matrix.is_selector]
    if not best.passes and len(data) < len(H) and _is_wide(data, order):
        # A ridge term must not hide that the data term alone is enough.
        best = _better(best, Verdict(wide_verdict(_root(data, unit), S, 0).scale, sharp=False))
    return best


def _is_wide(parts: Sequence[Curvature], order: int) -> bool:
    rows = sum(len(part.weights) for part in parts)
    return 0 < 2 * rows <= order and rows <= _DENSE_ORDER and rows * order <= DENSE_ENTRIES


def _better(first: Verdict, second: Verdict) -> Verdict:
    if second.sharp:
        return second
    direction = first.direction if second.direction is None else second.direction
    return replace(second, scale=max(first.scale, second.scale), direction=direction)
