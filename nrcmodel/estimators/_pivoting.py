"""The z with q − Mz ∈ α·∂‖z‖₁, for a small dense M whose symmetric part is positive definite.

That is a lasso if M is symmetric, and otherwise the saddle point of a GMC model and its envelope.
Given the signs of z it is a linear system, so both methods here search for the signs. Neither
vouches for its answer: the callers check it.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.linalg.blas import dger
from scipy.linalg.lapack import dgesv

from nrcmodel.linalg.arrays import Array

_TIE = 1e-9  # of α: a correlation that passes α by less, as a repeated column's may, stays out
_KINKS = 20  # for each unknown, before a path is given up as cycling
_PATIENCE = 5  # block exchanges in a row that may fail to lower the number of wrong signs
_INSIDE = 0.99  # of α: where a path starts the correlations that are too large, to avoid ties


def solve(matrix: Array, right: Array, alpha: float, free: Array, start: Array) -> Array | None:
    """z, from a nearby ``start``; None on failure. The ``free`` entries have no penalty."""
    signs = np.where(free, 0.0, np.sign(start))
    found = _exchange_blocks(matrix, right, alpha, free, signs)
    if found is not None:
        return found
    # Move the right side from one that ``start`` solves, at τ = 1, to the true one, at τ = 0.
    correlations = right - matrix @ start
    inside = correlations * (_INSIDE * alpha / np.abs(correlations).max(initial=alpha))
    drift = np.where(free | (signs != 0), alpha * signs, inside) - correlations
    for end, _ in pieces(matrix, np.column_stack([right, drift]), (alpha, 0.0), signs, free):
        if end == 0:
            return _on_face(matrix, right, alpha, free, signs)  # afresh, as pivots gather error
    return None


def _on_face(matrix: Array, right: Array, alpha: float, free: Array, signs: Array) -> Array | None:
    active, z = np.flatnonzero(free | (signs != 0)), np.zeros(len(right))
    if len(active):
        block = matrix.take(active, 0).take(active, 1)
        *_, z[active], is_singular = dgesv(block, (right - alpha * signs)[active])
        if is_singular:
            return None
    return z


def _exchange_blocks(
    matrix: Array, right: Array, alpha: float, free: Array, signs: Array
) -> Array | None:
    """Correct all wrong signs at once (Júdice and Pires). It takes a few solves, or cycles."""
    fewest, patience = len(right) + 1, _PATIENCE
    while patience >= 0 and (z := _on_face(matrix, right, alpha, free, signs)) is not None:
        correlations = right - matrix @ z
        entering = (z == 0) & ~free & (np.abs(correlations) > alpha * (1 + _TIE))
        leaving = signs * z < 0
        wrong = int(np.count_nonzero(entering | leaving))
        if not wrong:
            return z
        fewest, patience = (wrong, _PATIENCE) if wrong < fewest else (fewest, patience - 1)
        signs = np.where(entering, np.sign(correlations), np.where(leaving, 0.0, signs))
    return None


def pieces(
    matrix: Array,
    right: Array,
    alpha: tuple[float, float],
    signs: Array,
    free: Array,
    nonnegative: int = 0,
) -> Iterator[tuple[float, Array]]:
    """The solution as τ falls to 0, kink by kink (Osborne, Presnell and Turlach).

    q, α and each piece of z are affine in τ, and held as pairs: the value at 0 and the rate.
    Each piece comes with the τ at which it ends. ``signs`` are those of the first piece, and are
    kept up to date in place. The first ``nonnegative`` entries may not fall below zero.
    """
    count, level = len(signs), np.array(alpha)
    active = free | (signs != 0)
    table = _tableau(matrix, right - signs[:, None] * level, active)
    if table is None:
        return
    line = table[:, count:]  # z where it is active, and the correlation elsewhere
    # Each entry has two slacks, sides·line + levels, which must not be negative.
    sides, levels = np.zeros((2, count)), np.zeros((2, count))

    def set_slacks(index: Array | int, sign: Array | float) -> None:
        is_out = (sign == 0) & ~free[index]
        sides[0, index], sides[1, index], levels[:, index] = sign - is_out, is_out, is_out
        sides[1, :nonnegative] = 0

    set_slacks(np.arange(count), signs)
    time, last = np.inf, -1
    for _ in range(_KINKS * count + 1):
        base, rate = sides * line[:, 0], sides * line[:, 1]
        base += levels * (level[0] * (1 + _TIE))
        rate += levels * (level[1] * (1 + _TIE))
        kinks = np.divide(
            -base, rate, out=np.zeros((2, count)), where=rate > _TIE * levels * level[1]
        )
        if last >= 0:  # rounding must not undo the last exchange
            kinks[kinks[:, last] >= time * (1 - _TIE), last] = 0
        side, last = divmod(int(kinks.argmax()), count)
        time = min(time, max(float(kinks[side, last]), 0.0))
        yield time, line * active[:, None]
        if time == 0 or table[last, last] == 0:
            return
        was, now = signs[last], 0.0 if active[last] else 1.0 - 2 * side
        line[last] -= now * level
        _pivot(table, last)
        line[last] += was * level
        signs[last], active[last] = now, bool(now)
        set_slacks(last, now)


def _tableau(matrix: Array, right: Array, active: Array) -> Array | None:
    """[−M, right], pivoted on the active entries, in the order that BLAS updates in place."""
    table = np.asfortranarray(np.hstack([-matrix, right]))
    if len(index := np.flatnonzero(active)):
        columns, rows = matrix[:, index], table[index]
        rows[:, index] = -np.eye(len(index))
        *_, rows, is_singular = dgesv(columns[index], rows)
        if is_singular:
            return None
        table[:, index] = 0
        table -= columns @ rows
        table[index] = rows
    return table


def _pivot(table: Array, index: int) -> None:
    """Exchange what is known of one entry, its value or its correlation, for the other."""
    column, row = table[:, index].copy(), table[index] / -table[index, index]
    row[index] = 1 / column[index]
    table[:, index] = 0
    dger(1.0, column, row, a=table, overwrite_a=True)
    table[index] = row
