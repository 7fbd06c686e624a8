"""The overall-convexity condition: the largest s with H ⪰ sK on the feasible directions."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from nrcmodel.convexity.dense import dense_verdict, wide_verdict
from nrcmodel.convexity.large import diagonal_of, sparse_verdict, termwise_verdict
from nrcmodel.convexity.nullspace import restricted
from nrcmodel.convexity.verdict import Verdict
from nrcmodel.model import matrices
from nrcmodel.model.matrices import Array, Matrix
from nrcmodel.model.nrc import Curvature

# The largest order at which each method poses an SDP.
SDP_ORDER = {"spectral": 0, "auto": 200, "sdp": 500}
_SDP_BLOCKS = 20  # "auto" poses no more SDPs than this
_SMALL_ORDER = 600  # dense algebra is the fastest up to here
_DENSE_ORDER = 5000  # and the last resort up to here
_BATCH_ORDER = 64


def largest_scale(
    supply: Sequence[Curvature], demand: Sequence[Curvature], basis: Matrix | None, method: str
) -> Verdict:
    """``basis`` spans the feasible directions, and None is the whole space."""
    if not demand:
        return Verdict(np.inf)
    if basis is None:
        return _judge(supply, demand, method)
    if not basis.shape[1]:
        return Verdict(np.inf)
    verdict = Verdict(0.0, sharp=False)
    if sum(matrices.product_entries(part.matrix, basis) for part in (*supply, *demand)) < 1e8:
        H, K = (
            [replace(p, matrix=restricted(p.matrix, basis)) for p in s] for s in (supply, demand)
        )
        verdict = _judge(H, K, method)
        if verdict.direction is not None:
            verdict = replace(verdict, direction=basis @ verdict.direction)
    if not verdict.sharp:
        whole = _judge(supply, demand, method)
        verdict = replace(verdict, scale=max(verdict.scale, whole.scale))
    return verdict


def _judge(supply: Sequence[Curvature], demand: Sequence[Curvature], method: str) -> Verdict:
    width = demand[0].matrix.shape[1]
    offered, asked = diagonal_of(supply, width), diagonal_of(demand, width)
    if not np.isfinite(offered + asked).all():
        return Verdict(0.0, sharp=False)
    if not asked.any():
        return Verdict(np.inf)
    ratios = np.divide(offered, asked, out=np.full(width, np.inf), where=asked > 0)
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
        known = termwise_verdict(supply, demand)
    if known.sharp:
        return known
    labels = matrices.column_blocks([part.matrix for part in (*supply, *demand)], width)
    blocks = list(_blocks(labels, asked > 0, keep_single=method == "sdp" and width <= 200))
    order = 0 if method == "auto" and len(blocks) > _SDP_BLOCKS else SDP_ORDER[method]
    # A unit diagonal keeps a violation in a small column from hiding under a large one.
    unit = matrices.positive_or_one(offered) ** -0.5
    methods, sharp = set(), True
    for columns in blocks:
        R, S = (_root_on(parts, columns, unit) for parts in (supply, demand))
        found = _judge_block(R, S, order, known.scale)
        methods.add(found.method)
        sharp &= found.sharp
        if found.scale <= verdict.scale:
            direction = None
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
    batch = _BATCH_ORDER if sizes[tiny].sum() < 200 * _BATCH_ORDER else len(labels) + 1
    numbers = np.where(tiny, len(sizes) + np.cumsum(sizes * tiny) // batch, np.arange(len(sizes)))
    columns = np.flatnonzero(wanted[labels])
    columns = columns[np.argsort(numbers[labels[columns]], kind="stable")]
    if len(columns):
        yield from np.split(columns, np.flatnonzero(np.diff(numbers[labels[columns]])) + 1)


def _root_on(parts: Sequence[Curvature], columns: Array, unit: Array) -> Matrix:
    whole = len(columns) == len(unit) and bool((np.diff(columns) == 1).all())
    roots = []
    for part in parts:
        matrix = part.matrix if whole else part.matrix[:, columns]
        root = Curvature(matrix, part.weights).times(matrices.row_counts(matrix) > 0).root()
        roots.append(matrices.scale_columns(root, unit[columns]))
    return matrices.stack_rows(roots, len(columns))


def _judge_block(supply: Matrix, demand: Matrix, sdp_order: int, known: float) -> Verdict:
    rows, order = supply.shape
    small = order <= _SMALL_ORDER
    if not small and sp.issparse(supply) and sp.issparse(demand):
        verdict = sparse_verdict(supply, demand, known)
        if verdict.sharp:
            return verdict
    else:
        verdict = Verdict(known, sharp=False)
    is_wide = 2 * rows <= order and rows <= _DENSE_ORDER and rows * order <= 1e8
    if is_wide and (not small or rows <= sdp_order < order):
        return wide_verdict(supply, demand, sdp_order)
    return dense_verdict(supply, demand, sdp_order) if order <= _DENSE_ORDER else verdict
