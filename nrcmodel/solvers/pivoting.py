"""The z with q − Mz ∈ ∂(Σ weights·|z|), for a small dense M whose symmetric part is definite.

That is a lasso if M is symmetric, and otherwise the saddle point of a GMC model and its envelope,
which has no cost for ``active_set`` to descend on. Given the signs of z it is a linear system, so
both methods here search for the signs. Neither vouches for its answer: the callers check it.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.linalg.blas import dger
from scipy.linalg.lapack import dgesv

from nrcmodel.linalg.arrays import Array, positive_or_one
from nrcmodel.solvers.outcomes import Failure, stalled

# Of a weight: a correlation that passes it by less, as a repeated column's may, stays out.
_DEGENERACY = 1e-9
_KINKS = 20  # for each unknown, before a path is given up as cycling
_PATIENCE = 5  # block exchanges in a row that may fail to lower the number of wrong signs
_INSIDE = 0.99  # of a weight: where a path starts the correlations that are too large, without ties


def solve(matrix: Array, right: Array, weights: Array, start: Array) -> Array | Failure:
    """z, from a nearby ``start``. A weight may be zero."""
    signs = np.sign(start) * (weights > 0)
    found = _exchange_blocks(matrix, right, weights, signs)
    if found is None:
        found = _by_homotopy(matrix, right, weights, start, signs)
    return stalled("the signs did not settle") if found is None else found


def _on_face(matrix: Array, right: Array, weights: Array, signs: Array) -> Array | None:
    active = np.flatnonzero((weights == 0) | (signs != 0))
    z = np.zeros(len(right))
    if len(active):
        block = matrix.take(active, 0).take(active, 1)
        *_, z[active], is_singular = dgesv(block, (right - weights * signs)[active])
        if is_singular:
            return None
    return z


def _exchange_blocks(matrix: Array, right: Array, weights: Array, signs: Array) -> Array | None:
    """Block principal pivoting (Júdice and Pires). It takes a few solves, or cycles."""
    limits = np.where(weights > 0, weights * (1 + _DEGENERACY), np.inf)
    fewest = len(right) + 1
    failures = 0
    while failures <= _PATIENCE and (z := _on_face(matrix, right, weights, signs)) is not None:
        correlations = right - matrix @ z
        entering = (z == 0) & (np.abs(correlations) > limits)
        leaving = signs * z < 0
        wrong = int(np.count_nonzero(entering | leaving))
        if not wrong:
            return z
        failures = 0 if wrong < fewest else failures + 1
        fewest = min(fewest, wrong)
        signs = np.where(entering, np.sign(correlations), np.where(leaving, 0.0, signs))
    return None


def _by_homotopy(
    matrix: Array, right: Array, weights: Array, start: Array, signs: Array
) -> Array | None:
    """Move the right side from one that ``start`` solves, at τ = 1, to the true one, at τ = 0."""
    correlations = right - matrix @ start
    is_out = (signs == 0) & (weights > 0)
    excess = np.abs(correlations / positive_or_one(weights)).max(initial=1, where=is_out)
    drift = np.where(is_out, correlations * (_INSIDE / excess), weights * signs) - correlations
    path = Homotopy(matrix, np.column_stack([right, drift]), np.outer(weights, [1, 0]), signs)
    if any(end == 0 for end, _ in path.pieces()):
        return _on_face(matrix, right, weights, path.signs)  # afresh, as pivots gather error
    return None


class Homotopy:
    """The solution as τ falls to 0, kink by kink (Osborne, Presnell and Turlach).

    q, the weights and each piece of z are affine in τ, and held as two columns: the value at 0 and
    the rate. ``signs`` are those of the present piece. The first ``nonnegative`` entries may not
    fall below zero.
    """

    def __init__(
        self, matrix: Array, right: Array, weights: Array, signs: Array, nonnegative: int = 0
    ) -> None:
        self.signs = signs.copy()
        self._weights = weights
        self._nonnegative = nonnegative
        self._active = (signs != 0) | ~weights.any(axis=1)
        self._table = _tableau(matrix, right - signs[:, None] * weights, self._active)
        # Each entry has two slacks, sides·line + limits, which must not be negative.
        self._sides = np.zeros((2, len(signs)))
        self._limits = np.zeros((2, len(signs)))  # their values at 0, then their rates
        self._set_slacks(slice(None))

    def pieces(self) -> Iterator[tuple[float, Array]]:
        """Each piece, after the τ at which it ends. They stop short of 0 if the method fails."""
        table = self._table
        count = len(self.signs)
        if table is None:
            return
        line = table[:, count:]  # z where it is active, and the correlation elsewhere
        time = np.inf
        last = -1
        for _ in range(_KINKS * count + 1):
            kinks = self._kinks(line)
            if last >= 0:  # rounding must not undo the last exchange
                kinks[kinks[:, last] >= time * (1 - _DEGENERACY), last] = 0
            side, last = divmod(int(kinks.argmax()), count)
            time = min(time, max(float(kinks[side, last]), 0.0))
            yield time, line * self._active[:, None]
            if time == 0 or table[last, last] == 0:
                return
            self._exchange(table, last, 0.0 if self._active[last] else 1.0 - 2 * side)

    def _kinks(self, line: Array) -> Array:
        """The τ at which each slack vanishes, or 0 if it does not shrink."""
        base = self._sides * line[:, 0] + self._limits[0]
        rate = self._sides * line[:, 1] + self._limits[1]
        shrinks = rate > _DEGENERACY * self._limits[1]
        return np.divide(-base, rate, out=np.zeros(base.shape), where=shrinks)

    def _exchange(self, table: Array, index: int, sign: float) -> None:
        line = table[index, len(table) :]
        line -= sign * self._weights[index]
        _pivot(table, index)
        line += self.signs[index] * self._weights[index]
        self.signs[index] = sign
        self._active[index] = bool(sign)
        self._set_slacks(index)

    def _set_slacks(self, index: int | slice) -> None:
        is_out = 1.0 - self._active[index]
        self._sides[0, index] = self.signs[index] - is_out
        self._sides[1, index] = is_out
        self._sides[1, : self._nonnegative] = 0
        self._limits[:, index] = self._weights[index].T * (is_out * (1 + _DEGENERACY))


def _tableau(matrix: Array, right: Array, active: Array) -> Array | None:
    """[−M, right], pivoted on the active entries, in the order that BLAS updates in place."""
    table = np.asfortranarray(np.hstack([-matrix, right]))
    if len(index := np.flatnonzero(active)):
        columns = matrix[:, index]
        rows = table[index]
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
    column = table[:, index].copy()
    row = table[index] / -table[index, index]
    row[index] = 1 / column[index]
    table[:, index] = 0
    dger(1.0, column, row, a=table, overwrite_a=True)
    table[index] = row
