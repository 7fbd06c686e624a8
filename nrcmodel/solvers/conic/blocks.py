"""The cone form of each kind of term, as a block on its argument t."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from nrcmodel.linalg.arrays import Array
from nrcmodel.linalg.cones import Cones
from nrcmodel.linalg.groups import Groups
from nrcmodel.model.multipliers import ConeBlock

Triplet = tuple[Array, Array, Array | float]  # rows, columns and entries


def _block(
    triplets: Sequence[Triplet], cones: Cones, inputs: int, own: int, offset: Array | None = None
) -> ConeBlock:
    rows, columns, entries = (
        np.concatenate(part)
        for part in zip(*(np.broadcast_arrays(*t) for t in triplets), strict=True)
    )
    count = sum(cones.counts)
    matrix = sp.csr_array((entries.astype(float), (rows, columns)), shape=(count, inputs + own))
    return ConeBlock(matrix, np.zeros(count) if offset is None else offset, cones, inputs)


def copy_block(size: int) -> ConeBlock:
    """own = t."""
    index = np.arange(size)
    return _block([(index, index, 1), (index, size + index, -1)], Cones(zero=size), size, size)


def range_block(lower: Array, upper: Array) -> ConeBlock:
    """lower ≤ t ≤ upper."""
    fixed = lower == upper
    sides = [
        np.flatnonzero(side)
        for side in (fixed, np.isfinite(lower) & ~fixed, np.isfinite(upper) & ~fixed)
    ]
    columns, signs = np.concatenate(sides), np.repeat([1, 1, -1], list(map(len, sides)))
    offset = np.concatenate([-lower[sides[0]], -lower[sides[1]], upper[sides[2]]])
    cones = Cones(zero=len(sides[0]), nonneg=len(columns) - len(sides[0]))
    return _block([(np.arange(len(columns)), columns, signs)], cones, len(lower), 0, offset)


def norm_block(groups: Groups) -> ConeBlock:
    """‖t on group g‖₂ ≤ own[g]."""
    sizes, inputs = groups.sizes(), len(groups.labels)
    single = np.flatnonzero(sizes[groups.labels] == 1)
    count, index = len(single), np.arange(len(single))
    triplets: list[Triplet] = []
    for rows, sign in ((index, 1), (count + index, -1)):
        triplets += [(rows, single, sign), (rows, inputs + groups.labels[single], 1)]
    larger, members = np.flatnonzero(sizes > 1), np.argsort(groups.labels, kind="stable")
    members = members[sizes[groups.labels[members]] > 1]
    cones = Cones(nonneg=2 * count, soc=sizes[larger] + 1)
    tails = np.delete(np.arange(2 * count, sum(cones.counts)), cones.heads - 2 * count)
    triplets += [(cones.heads, inputs + larger, 1), (tails, members, 1)]
    return _block(triplets, cones, inputs, groups.count)


def ball_block(size: int, order: int, radius: float) -> ConeBlock:
    """‖t‖ ≤ radius."""
    index = np.arange(size)
    if order == 2:
        offset = np.append(radius, np.zeros(size))
        return _block([(index + 1, index, 1)], Cones(soc=np.array([size + 1])), size, 0, offset)
    triplets: list[Triplet] = [(np.zeros(size, int), size + index, -1)]
    for rows, sign in ((1 + index, 1), (1 + size + index, -1)):
        triplets += [(rows, index, sign), (rows, size + index, 1)]
    offset = np.append(radius, np.zeros(2 * size))
    return _block(triplets, Cones(nonneg=2 * size + 1), size, size, offset)


def nuclear_block(shape: tuple[int, int], inputs: int) -> tuple[ConeBlock, Array]:
    """[[U, T], [Tᵀ, V]] ⪰ 0, and the costs of U and V that sum to ‖T‖_* at their best."""
    numbers = np.arange(1, inputs + 1).reshape((*shape, -1), order="F")
    signed, copies = numbers[..., 0], numbers.shape[2]
    if copies == 2:  # the real form of a complex matrix has each singular value twice
        signed = np.block([[signed, -numbers[..., 1]], [numbers[..., 1], signed]])
    height = len(signed)
    cones = Cones(psd=np.array([sum(signed.shape)]))
    ((_, below, across),) = cones.triangles()
    inside = np.flatnonzero((across < height) & (below >= height))
    own = np.delete(np.arange(len(below)), inside)
    picked = signed[across[inside], below[inside] - height]
    triplets: list[Triplet] = [(inside, np.abs(picked) - 1, 2**0.5 * np.sign(picked))]
    triplets.append((own, inputs + np.arange(len(own)), 1))
    return _block(triplets, cones, inputs, len(own)), (below == across)[own] / (2 * copies)


def repeated_block(single: ConeBlock, count: int) -> ConeBlock:
    """A block on one number, for each of ``count`` numbers."""
    one, index, own = single.cones, np.arange(count)[:, None], single.own
    height, entries = len(single.offset), single.matrix.tocoo()
    cones = Cones(
        zero=count * one.zero,
        nonneg=count * one.nonneg,
        soc=np.tile(one.soc, count),
        exp=count * one.exp,
        p3d=np.tile(one.p3d, count),
        rotated=(one.rotated + len(one.soc) * index).ravel(),
    )
    order = np.argsort(
        np.tile(np.repeat(np.arange(len(one.counts)), one.counts), count), kind="stable"
    )
    rows = np.argsort(order)[(entries.row + height * index).ravel()]
    columns = np.where(entries.col == 0, index, count + entries.col - 1 + own * index).ravel()
    offset = np.tile(single.offset, count)[order]
    return _block(
        [(rows, columns, np.tile(entries.data, count))], cones, count, count * own, offset
    )
