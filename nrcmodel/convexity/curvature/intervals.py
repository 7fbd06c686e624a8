"""The interval in which each entry of matrix @ x lies on the feasible set, rounded outwards."""

from __future__ import annotations

import numpy as np

from nrcmodel.linalg.arrays import EPS, Array, positive_or_one
from nrcmodel.linalg.blocks import row_multiples, stack_rows
from nrcmodel.linalg.boxes import image_range
from nrcmodel.linalg.maps import LinearMap, Sparse
from nrcmodel.model.program import Ball, Program, Rows, join_rows

Interval = tuple[Array, Array]

_PROPAGATION_ROUNDS = 4  # a bound passes along a chain of this many constraints
_BUDGET_ROWS = 32  # the simplices tried; each costs a pass over the matrix
_SAME_ANGLE = 1e-11  # rows this close are candidates only, and are then compared entry by entry


class Intervals:
    """Every rule gives a valid interval on its own, so their intersection is valid too."""

    def __init__(self, program: Program) -> None:
        self._balls, self._equalities = program.balls, program.equalities()
        entrywise = [
            Rows(b.argument.matrix, -b.radius - b.argument.offset, b.radius - b.argument.offset)
            for b in program.balls
        ]
        rows = join_rows([program.rows, *program.implied, *entrywise], program.size)
        self._every = rows
        rows = rows if rows.matrix.is_explicit else join_rows([], program.size)
        self._rows = Rows(Sparse(rows.matrix.sparse()), rows.lower, rows.upper)
        self._stated = (program.lower, program.upper)
        self.box = self._stated
        for _ in range(_PROPAGATION_ROUNDS if len(rows) else 0):
            self.box = _propagate(self._rows, *self.box)

    def of(self, matrix: LinearMap, offset: Array) -> Interval:
        lower, upper = self._directly(matrix, offset)
        if (defined := self._substituted(matrix, offset)) is not None:
            low, high = self._directly(*defined)
            lower, upper = np.fmax(lower, low), np.fmin(upper, high)
        return lower, upper

    def _substituted(self, matrix: LinearMap, offset: Array) -> tuple[LinearMap, Array] | None:
        """The same map without its variables, if equalities such as r == A @ x define them."""
        if not (
            len(self._equalities) and matrix.is_selector and self._equalities.matrix.is_explicit
        ):
            return None
        used, rows = matrix.used_columns(), Sparse(self._equalities.matrix.sparse())
        own = rows.scale_columns(used.astype(float))
        defining = np.flatnonzero(own.row_counts() == 1)
        columns, first = np.unique(own.sparse()[defining].indices, return_index=True)
        if not len(columns):
            return None
        defining = defining[first]
        factors = matrix.columns(columns).scale_columns(1 / own.sparse()[defining].data)
        others = rows.rows(defining).scale_columns(1.0 - used)
        undefined = matrix.scale_columns(1.0 - np.isin(np.arange(len(used)), columns))
        shift = factors @ self._equalities.lower[defining]
        return (undefined - factors @ others).compact(), offset + shift

    def _directly(self, matrix: LinearMap, offset: Array) -> Interval:
        found = [_over_box(matrix, *self.box)]
        if len(self._every):
            found.append(self._from_parallel_rows(matrix))
        if len(self._rows) and matrix.is_explicit:
            matrix = Sparse(matrix.sparse())
            found += [self._over_ball(matrix, ball) for ball in self._balls]
            found += self._over_budgets(matrix)
        lower, upper = np.max([f[0] for f in found], axis=0), np.min([f[1] for f in found], axis=0)
        return _outwards(lower + offset, upper + offset, 2 * EPS * np.abs(offset))

    def _from_parallel_rows(self, matrix: LinearMap) -> Interval:
        """Bounds from constraints on a multiple of the same row, plus other bounded variables."""
        used = matrix.used_columns().astype(float)
        rows = self._rows if len(self._rows) else self._every
        least, greatest = self._outside(rows.matrix, used)
        shared = rows.matrix.scale_columns(used).compact()
        matrix = Sparse(matrix.sparse()) if matrix.is_explicit else matrix
        stacked = stack_rows([matrix, shared], len(used))
        leaders = _parallel_leaders(stacked)
        factors = row_multiples(stacked, stacked.rows(leaders))
        valid, count = np.isfinite(factors) & (factors != 0), matrix.shape[0]
        factors = np.where(valid, factors, 1.0)
        bounds = (rows.lower - greatest, rows.upper - least)
        low, high = _scaled(bounds, 1 / factors[count:])
        lower, upper = np.full(len(leaders), -np.inf), np.full(len(leaders), np.inf)
        np.maximum.at(lower, leaders[count:], np.where(valid[count:], low, -np.inf))
        np.minimum.at(upper, leaders[count:], np.where(valid[count:], high, np.inf))
        low, high = _scaled((lower[leaders[:count]], upper[leaders[:count]]), factors[:count])
        return np.where(valid[:count], low, -np.inf), np.where(valid[:count], high, np.inf)

    def _outside(self, matrix: LinearMap, inside: Array) -> Interval:
        """The range over the box of the columns that are not inside."""
        return _over_box(matrix.scale_columns(1 - inside), *self.box)

    def _over_ball(self, matrix: LinearMap, ball: Ball) -> Interval:
        """The dual norm, for a ball on scaled and shifted coordinates."""
        picks, width = ball.argument.matrix.sparse(), matrix.shape[1]
        if not Sparse(picks).is_selector or len(np.unique(picks.indices)) < picks.shape[0]:
            return np.full(matrix.shape[0], -np.inf), np.full(matrix.shape[0], np.inf)
        radii, centre = np.zeros(width), np.zeros(width)
        radii[picks.indices] = ball.radius / np.abs(picks.data)
        centre[picks.indices] = -ball.argument.offset / picks.data
        scaled = abs(matrix.scale_columns(radii))
        reach = scaled.row_norms() if ball.order == 2 else _row_maxima(scaled)
        least, greatest = self._outside(matrix, (radii > 0).astype(float))
        low, high = _over_box(matrix, centre, centre)
        noise = EPS * (matrix.row_counts() + 4) * reach
        return _outwards(least + low - reach, greatest + high + reach, noise)

    def _over_budgets(self, matrix: LinearMap) -> list[Interval]:
        """The vertices of each simplex that a row cuts off a corner of the box."""
        rows, (lower, upper) = self._rows, self._stated
        least, greatest = image_range(rows.matrix, lower, upper)
        low, high = image_range(rows.matrix, *self.box)
        # The rows that leave the smallest share of the box say the most.
        with np.errstate(all="ignore"):
            shares = np.concatenate([rows.upper - least, greatest - rows.lower])
            shares /= np.tile(high - low, 2)
        shares[np.tile(rows.matrix.row_counts() < 2, 2)] = np.inf
        found = []
        for index in np.argsort(shares, kind="stable")[:_BUDGET_ROWS]:
            if shares[index] < np.inf:
                flipped, row = divmod(index, len(rows))
                costs, ends = (
                    rows.matrix.sparse()[[row]].toarray()[0],
                    (rows.lower[row], rows.upper[row]),
                )
                if flipped:
                    costs, ends = -costs, (-ends[1], -ends[0])
                corner = np.where(costs > 0, lower, np.where(costs < 0, upper, 0))
                if np.isfinite(ends[1]) and np.isfinite(corner).all():
                    found.append(self._over_simplex(matrix, costs, corner, *ends))
        return found

    def _over_simplex(
        self, matrix: LinearMap, costs: Array, corner: Array, least: float, most: float
    ) -> Interval:
        inside = np.flatnonzero(costs)
        noise = EPS * (len(inside) + 4) * (np.abs(costs) @ np.abs(corner) + abs(most))
        spent = np.array([max(least - costs @ corner - noise, 0), most - costs @ corner + noise])
        rates = matrix.columns(inside).scale_columns(1 / costs[inside])
        low, high = _over_box(matrix, corner, corner)
        other_low, other_high = self._outside(matrix, (costs != 0).astype(float))
        fall = np.outer(spent, _row_maxima(-rates)).max(axis=0)
        rise = np.outer(spent, _row_maxima(rates)).max(axis=0)
        noises = 4 * EPS * (np.abs(fall) + np.abs(rise))
        return _outwards(low + other_low - fall, high + other_high + rise, noises)


def _row_maxima(matrix: LinearMap) -> Array:
    return matrix.sparse().max(axis=1).toarray().ravel()


def _outwards(lower: Array, upper: Array, noise: Array | float) -> Interval:
    return (
        lower - noise - 4 * EPS * np.abs(_finite(lower)),
        upper + noise + 4 * EPS * np.abs(_finite(upper)),
    )


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)


def _scaled(interval: Interval, factors: Array) -> Interval:
    first, second = interval[0] * factors, interval[1] * factors
    lower, upper = np.where(factors > 0, first, second), np.where(factors > 0, second, first)
    return lower - 64 * EPS * np.abs(_finite(lower)), upper + 64 * EPS * np.abs(_finite(upper))


def _over_box(matrix: LinearMap, lower: Array, upper: Array) -> Interval:
    if not matrix.is_explicit:  # its range is rounded outwards already
        return image_range(matrix, lower, upper)
    sizes = abs(matrix) @ np.maximum(np.abs(_finite(lower)), np.abs(_finite(upper)))
    noise = EPS * (matrix.row_counts() + 2) * sizes
    return _outwards(*image_range(matrix, lower, upper), noise)


def _parallel_leaders(matrix: LinearMap) -> Array:
    """For each row, the first row that is probably parallel to it."""
    probes = np.random.default_rng(0).standard_normal((matrix.shape[1], 2))
    probes /= np.sqrt(positive_or_one(matrix.column_squares()))[:, None]
    images = np.column_stack([matrix @ probe for probe in probes.T])
    angles = np.arctan2(images[:, 0], images[:, 1]) % np.pi
    order = np.argsort(angles, kind="stable")
    starts = np.diff(angles[order], prepend=-1.0) > _SAME_ANGLE
    leaders = np.empty(len(order), dtype=int)
    leaders[order] = order[starts][np.cumsum(starts) - 1]
    return leaders


def _propagate(rows: Rows, lower: Array, upper: Array) -> Interval:
    """The box, narrowed by what each row leaves to a variable when the others are extreme."""
    entries = rows.matrix.sparse().tocoo()
    row, column = entries.row, entries.col
    lower, upper = lower.copy(), upper.copy()
    for factors, limits in ((entries.data, rows.upper), (-entries.data, -rows.lower)):
        least = factors * np.where(factors > 0, lower[column], upper[column])
        finite, open_ended = _finite(least), np.isinf(least)
        others = np.bincount(row, finite, len(rows))[row] - finite
        sizes = np.bincount(row, np.abs(finite), len(rows)) + np.abs(_finite(limits))
        noise = EPS * (rows.matrix.row_counts() + 4) * sizes
        bounded = np.bincount(row, open_ended, len(rows))[row] == open_ended
        ends = np.where(bounded, limits[row] - others + noise[row], np.inf) / factors
        np.minimum.at(upper, column[factors > 0], ends[factors > 0])
        np.maximum.at(lower, column[factors < 0], ends[factors < 0])
    return lower, upper
