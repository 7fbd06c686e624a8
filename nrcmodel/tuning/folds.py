"""Which rows each fold of a cross-validation trains on, and which it tests on."""

from __future__ import annotations

from collections.abc import Sequence, Sized
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from scipy import ndimage

from nrcmodel.canon.data_term import Block, DataTerm
from nrcmodel.errors import ModelError
from nrcmodel.linalg.arrays import Array

Masks = dict[Block, Array]  # each in the shape of its block


@dataclass(frozen=True, eq=False)
class Fold:
    train: Masks
    test: Masks


def live_rows(data: DataTerm) -> Masks:
    """A softmax has one row for all its classes."""
    live = {block: data.live_rows(block.arguments[0]) for block in data.blocks}
    return {
        block: np.any(mask, () if block.class_axis is None else block.class_axis, keepdims=True)
        for block, mask in live.items()
    }


def count(masks: Masks) -> int:
    return sum(int(np.count_nonzero(mask)) for mask in masks.values())


def make_folds(live: Masks, folds: Any, block: int | None, rng: np.random.Generator) -> list[Fold]:
    if not isinstance(folds, Integral):
        return _own_folds(live, folds)
    if count(live) < int(folds):
        raise ModelError(f"The data term has {count(live)} rows, too few for {folds} folds.")
    if block is not None and block > 1:
        return _blocked_folds(live, int(folds), block, rng)
    return [Fold(_without(live, test), test) for test in random_parts(live, int(folds), rng)]


def random_parts(rows: Masks, parts: int, rng: np.random.Generator) -> list[Masks]:
    ends = np.cumsum([np.count_nonzero(mask) for mask in rows.values()])
    numbers = np.split(rng.permutation(ends[-1]) % parts, ends)
    labels = {block: np.full(mask.shape, -1) for block, mask in rows.items()}
    for (block, mask), own in zip(rows.items(), numbers, strict=False):
        labels[block][mask] = own
    return [{block: own == part for block, own in labels.items()} for part in range(parts)]


def _without(rows: Masks, left_out: Masks) -> Masks:
    return {block: mask & ~left_out[block] for block, mask in rows.items()}


def _blocked_folds(live: Masks, folds: int, size: int, rng: np.random.Generator) -> list[Fold]:
    """Runs of rows are left out, and only the middle of each is tested (Racine's hv-blocks).

    So no test row is within ``size`` of a row that is trained on.
    """
    is_loop = all(mask.size == 1 for mask in live.values())
    arrays = (
        [np.concatenate([m.ravel() for m in live.values()])] if is_loop else list(live.values())
    )
    run = 3 * size - 1  # it tests size + 1 rows; with fewer or more, the choice scatters more
    labels = [_tiles(array.shape, run, folds, int(rng.integers(run))) for array in arrays]
    found = []
    for number in range(folds):
        out = [own == number for own in labels]
        middles = [_interior(mask, size, run) for mask in out]
        train, test = (_as_masks(masks, live, is_loop) for masks in ([~m for m in out], middles))
        if count(train) and count(test):
            found.append(Fold(train, test))
    if len(found) < 2:
        raise ModelError(f"The data term has {count(live)} rows, too few for block={size}.")
    return found


def _long_axes(shape: Sequence[int], run: int) -> list[int]:
    """A short axis holds channels, whose entries are left out together."""
    return [axis for axis, length in enumerate(shape) if length > run]


def _tiles(shape: tuple[int, ...], run: int, folds: int, shift: int) -> Array:
    """The fold of each entry, which differs between tiles that touch."""
    places = np.indices(shape, sparse=True)
    steps = (
        (1 + n) * ((places[axis] + shift) // run) for n, axis in enumerate(_long_axes(shape, run))
    )
    return (sum(steps) + np.zeros(shape, dtype=int)) % folds


def _interior(mask: Array, size: int, run: int) -> Array:
    window = np.ones(mask.ndim, dtype=int)
    window[_long_axes(mask.shape, run)] = 2 * size - 1
    return ndimage.minimum_filter(mask, window, mode="constant", cval=False)


def _as_masks(arrays: list[Array], live: Masks, is_loop: bool) -> Masks:
    pairs = zip(live.items(), arrays[0] if is_loop else arrays, strict=True)
    return {block: mask & own for (block, mask), own in pairs}


def _own_folds(live: Masks, folds: Any) -> list[Fold]:
    """The rows are numbered along the first axis of each block, one block after another."""
    axes = [int(block.class_axis == 0) for block in live]
    ends = np.cumsum(
        [mask.shape[a] if mask.ndim else 1 for mask, a in zip(live.values(), axes, strict=True)]
    )
    total = int(ends[-1])

    def masks(index: Any, number: int) -> Masks:
        chosen = np.zeros(total, dtype=bool)
        try:
            chosen[np.asarray(index) if len(index) else []] = True
        except (IndexError, TypeError) as error:
            raise ModelError(
                f"Fold {number} does not index the data term's {total} rows: {error}"
            ) from None
        found = {}
        for (block, mask), axis, own in zip(
            live.items(), axes, np.split(chosen, ends), strict=False
        ):
            shape = [len(own) if a == axis else 1 for a in range(mask.ndim)]
            found[block] = mask & own.reshape(shape)
        return found

    found = []
    for number, (train, test) in enumerate(_pairs(folds, total)):
        fold = Fold(masks(train, number), masks(test, number))
        if not (count(fold.train) and count(fold.test)):
            raise ModelError(f"Fold {number} has no row to train on, or none to test on.")
        if count(_without(fold.test, fold.train)) < count(fold.test):
            raise ModelError(f"Fold {number} tests on rows that it trains on.")
        found.append(fold)
    return found


def _pairs(folds: Any, rows: int) -> list[Any]:
    try:
        pairs = list(folds.split(np.zeros((rows, 1))) if hasattr(folds, "split") else folds)
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"The splitter cannot split {rows} rows by their number alone: {error} If it needs "
            "labels or groups, pass folds=list(splitter.split(X, y, groups))."
        ) from None
    if not pairs or not all(isinstance(pair, Sized) and len(pair) == 2 for pair in pairs):
        raise ModelError("folds must hold at least one (train, test) pair of row indices.")
    return pairs
