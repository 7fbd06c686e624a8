"""The optimality conditions of a convex program, at a point with multipliers.

With the multipliers moved into their dual balls, the cost is above its minimum by at most the
terms' Fenchel-Young gaps plus what the Lagrangian can still fall. That fall is estimated for each
coordinate: from its curvature if it has any, else from how far it could move. Everything is in
the units of the cost, so no scaling of the variables or the rows changes the verdict.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import scipy.sparse as sp

from nrcmodel.linalg.arrays import EPS, Array, length, positive_or_one, ratio
from nrcmodel.linalg.maps import LinearMap, wrap
from nrcmodel.model import smooth
from nrcmodel.model.multipliers import ConeSolution, Multipliers
from nrcmodel.model.program import Affine, Ball, Norm, Nuclear, Program, Rows, Smooth

# A cost that cancels to nothing is judged against this share of the terms that it came from, and
# a row against this share of the solution. Times the default tol, that is what solvers can reach.
_COST_FLOOR, _ROW_FLOOR = 1e-4, 1e-4
_UNBALANCED = 1e-2  # a linear cost that the multipliers miss by this share is not accounted for
# A multiplier this near its ball's edge is put on it: times a large argument, the miss is a gap.
_ON_SPHERE = 1e-10


@dataclass(frozen=True, eq=False)
class Optimality:
    excess: float  # the estimate of the cost over its minimum
    scale: float  # of the cost
    infeasibility: float  # relative to the terms of each constraint
    box: Array  # the box's multiplier, positive at the upper bound
    multipliers: Multipliers

    def beside(self, data_cost: float) -> Optimality:
        """The same, for a step of a model whose data cost this much."""
        return replace(self, scale=self.scale + _COST_FLOOR * data_cost)

    @property
    def kkt_residual(self) -> float:
        """The relative size of the worst fault; infinite if that is not known."""
        worst = float(np.max([ratio(self.excess, self.scale), self.infeasibility]))
        return math.inf if math.isnan(worst + self.excess) else worst


class _Lagrangian:
    """Sums over the terms, each a function of matrix @ x + offset with a multiplier."""

    def __init__(self, x: Array, gradient: Array) -> None:
        self.x, self.residual = x, gradient
        self.gap = self.terms = self.infeasibility = 0.0
        self.pieces: list[tuple[LinearMap, Array, Array]] = []

    def add(self, argument: Affine, multiplier: Array, gap: float, terms: float) -> None:
        self.residual = self.residual + argument.matrix.adjoint(multiplier)
        self.gap, self.terms = self.gap + abs(gap), self.terms + terms
        self.pieces.append((argument.matrix, argument.offset, multiplier))

    def breach(self, misses: Array, sizes: Array) -> None:
        worst = np.max(misses / np.maximum(sizes, np.finfo(float).tiny), initial=self.infeasibility)
        self.infeasibility = float(worst)


def check_program(
    program: Program,
    x: Array,
    images: Sequence[Array],
    multipliers: Callable[[Array], Multipliers],
    parts: Sequence[float] | None = None,
    data_size: float = 0.0,
) -> Optimality:
    """``multipliers`` gets the smooth terms' gradient. ``parts`` are the program's, if known.

    ``data_size`` is the whole model's. A z-step's own data are x, which may be only noise.
    """
    parts = program.parts(x, images) if parts is None else parts
    inside = list(map(_off_the_edge, program.smooth, images))
    gradient, weights = (
        smooth.gradient(program, inside),
        smooth.second_derivatives(program.smooth, inside),
    )
    found, lagrangian = multipliers(gradient), _Lagrangian(x, gradient)
    values = iter(parts[2 + len(program.smooth) :])
    if program.norm:
        _add_norm(lagrangian, program.norm, found.norm, next(values))
    for term, dual in zip(program.nuclear, found.nuclear, strict=True):
        _add_nuclear(lagrangian, term, dual, next(values))
    least = cache(partial(least_sizes, program, found.conic))
    curvature = smooth.hessian_diagonal(program, weights)
    if len(program.rows) or program.balls or program.conic:
        fitting = _fitting_size(data_size, curvature)
        floor = _ROW_FLOOR * max(float(np.abs(x).max(initial=0)), least()[0], fitting)
        _add_rows(lagrangian, program.rows, found.rows, floor)
        for ball, dual in zip(program.balls, found.balls, strict=True):
            _add_ball(lagrangian, ball, dual)
        if program.conic:
            assert found.conic is not None
            _add_cones(lagrangian, found.conic, sum(values), floor)
    scale = _cost_scale(program, parts) + _COST_FLOOR * (
        lagrangian.terms + smooth.weighted_norm(weights, inside) ** 2
    )
    fall, box = _fall(program, lagrangian, curvature, inside, scale)
    excess = lagrangian.gap + fall
    if excess > EPS**0.5 * scale:
        scale += _COST_FLOOR * least()[1]
    outside = (x < program.lower).any() or (x > program.upper).any()
    return Optimality(excess, scale, math.inf if outside else lagrangian.infeasibility, box, found)


def _cost_scale(program: Program, parts: Sequence[float]) -> float:
    """The size of the cost without its constant.

    A linear cost can cancel nearly all of a norm, as in a quantile loss or an adaptive nuclear
    norm. Only what is left of the two counts.
    """
    first_nonsmooth = 2 + len(program.smooth)
    smooth_size = sum(map(abs, parts[2:first_nonsmooth]))
    others = [parts[1], *parts[first_nonsmooth:]]
    return smooth_size + abs(sum(others)) + _COST_FLOOR * sum(map(abs, others))


def _fitting_size(data_size: float, curvature: Array) -> float:
    """The entries of an x that costs as much as the data do; at most 1, as in ``least_sizes``."""
    total = float(curvature.sum())
    return min(data_size / total**0.5, 1.0) if total else 0.0


def _off_the_edge(term: Smooth, image: Array) -> Array:
    """The image, clear of the edge of the domain, where the slope may be infinite."""
    if not term.loss.half_line:
        return image
    clearance = EPS * (np.abs(term.offset) + EPS * (np.abs(image).max() or 1.0))
    return np.maximum(image, 2 * clearance - term.offset)


def _add_norm(lagrangian: _Lagrangian, norm: Norm, dual: Array | None, value: float) -> None:
    argument, groups = norm.argument, norm.groups
    dual = np.zeros(len(argument.offset)) if dual is None else dual
    dual = groups.project(dual * (1 + _ON_SPHERE), norm.weights)
    at_origin = float(norm.weights @ groups.norms(argument.offset))
    lagrangian.add(argument, dual, value - float(dual @ argument(lagrangian.x)), at_origin)


def _add_nuclear(lagrangian: _Lagrangian, term: Nuclear, dual: Array, value: float) -> None:
    matrix = term.as_matrix(dual)
    matrix = matrix if matrix.shape[0] <= matrix.shape[1] else matrix.T
    top = np.linalg.eigvalsh(matrix @ matrix.conj().T)[-1] ** 0.5
    dual = dual * (term.weight / max(term.weight, top))
    gap = value - float(dual @ term.argument(lagrangian.x))
    lagrangian.add(term.argument, dual, gap, term.weight * length(term.argument.offset))


def _add_rows(lagrangian: _Lagrangian, rows: Rows, dual: Array | None, floor: float) -> None:
    x, dual = lagrangian.x, np.zeros(len(rows)) if dual is None else dual
    image, limits = rows.matrix @ x, np.where(dual > 0, rows.upper, rows.lower)
    dual = np.where(np.isfinite(limits), dual, 0.0)
    nearest, terms = np.clip(image, rows.lower, rows.upper), rows.matrix.magnitudes(np.abs(x))
    limits = np.where(dual != 0, limits, 0.0)
    gap = float(np.abs(dual) @ np.abs(limits - image))
    lagrangian.add(Affine(rows.matrix, -limits), dual, gap, float(np.abs(dual) @ terms))
    floors = rows.matrix.magnitudes(np.full(len(x), floor))
    lagrangian.breach(np.abs(image - nearest), _row_sizes(terms, nearest, floors))


def _row_sizes(terms: Array, limits: Array, floors: Array) -> Array:
    """A limit that is more than rounding sets the scale of its row, whatever the others are."""
    return (
        terms
        + np.abs(limits)
        + np.where(np.abs(limits) > EPS**0.75 * floors / _ROW_FLOOR, 0, floors)
    )


def _add_ball(lagrangian: _Lagrangian, ball: Ball, dual: Array) -> None:
    image, size = ball.argument(lagrangian.x), ball.dual_norm(dual)
    miss = max(float(np.linalg.norm(image, ball.order)) - ball.radius, 0.0)
    gap = size * (ball.radius + miss) - float(dual @ image)
    lagrangian.add(ball.argument, dual, gap + size * miss, size * ball.radius)
    centre = float(np.linalg.norm(ball.argument.offset, ball.order))
    lagrangian.breach(np.array([miss]), np.array([ball.radius + _ROW_FLOOR * centre]))


def _add_cones(lagrangian: _Lagrangian, in_cones: ConeSolution, value: float, floor: float) -> None:
    """``value`` is what CVXPY makes of the terms that the block stands for."""
    block, own, dual, x = in_cones.block, in_cones.own, in_cones.dual, lagrangian.x
    matrix, sizes, inputs = block.matrix, abs(block.matrix), block.inputs
    image = matrix @ np.concatenate([in_cones.argument(x), own]) + block.offset
    entries = in_cones.argument.matrix.magnitudes(np.abs(x)) + np.abs(in_cones.argument.offset)
    terms = sizes @ np.concatenate([entries, np.abs(own)])
    misses, stakes = np.abs(image - in_cones.slack), np.abs(dual) * (terms + np.abs(block.offset))
    adjoints, slopes = -(matrix.T @ dual), in_cones.linear + in_cones.square * own
    reach = _reach(sizes.T @ np.abs(dual), wrap(sizes).row_pattern().adjoint(stakes))[inputs:]
    residual, reach = np.abs(slopes + adjoints[inputs:]), np.maximum(reach, np.abs(own))
    gap = abs(
        value - float((in_cones.linear + in_cones.square * own / 2) @ own) + float(dual @ image)
    )
    gap += float(np.abs(dual) @ misses + residual @ reach)
    lagrangian.add(in_cones.argument, adjoints[:inputs], gap, float(stakes.sum()))
    # The fall of x is judged on the block's own rows, where nothing has cancelled yet.
    on_x = wrap(sp.csc_array(matrix)[:, :inputs]) @ in_cones.argument.matrix
    lagrangian.pieces[-1] = (on_x, terms + np.abs(block.offset), dual)
    groups, floors = block.cones.groups, sizes @ np.full(matrix.shape[1], floor)
    sizes_of_cones = _row_sizes(*(groups.maxima(np.abs(v)) for v in (terms, block.offset, floors)))
    lagrangian.breach(groups.maxima(misses), sizes_of_cones)


def _reach(magnitudes: Array, stakes: Array) -> Array:
    """The move of a coordinate that changes its rows by their own size, weighted by multipliers."""
    return stakes / positive_or_one(magnitudes)


def _fall(
    program: Program,
    lagrangian: _Lagrangian,
    curvature: Array,
    images: Sequence[Array],
    scale: float,
) -> tuple[float, Array]:
    """The gain as each coordinate moves downhill in the box, and the box's multiplier."""
    x, slopes = lagrangian.x, np.abs(lagrangian.residual)
    room = np.where(lagrangian.residual > 0, x - program.lower, program.upper - x)
    curvature = np.where(slopes == 0, 1.0, curvature)  # with no slope, it is not needed
    flat = curvature == 0
    moves = slopes / np.where(flat, 1.0, curvature)
    if flat.any():
        magnitudes, stakes = np.abs(program.linear), np.zeros(len(x))
        pieces = [
            (t.matrix, t.offset, smooth.slope(t, at))
            for t, at in zip(program.smooth, images, strict=True)
        ]
        for matrix, offset, dual in (*pieces, *lagrangian.pieces):
            magnitudes = magnitudes + matrix.T.magnitudes(np.abs(dual))
            terms = matrix.magnitudes(np.abs(x)) + np.abs(offset)
            stakes += matrix.row_pattern().T.magnitudes(np.abs(dual) * terms)
        reach = np.maximum(_reach(magnitudes, stakes), np.abs(x))
        # However small a linear cost is, it can gain without limit if nothing balances it.
        ignored = (program.linear != 0) & (slopes > _UNBALANCED * magnitudes)
        reach = np.where(
            ignored, np.maximum(reach, (scale or 1.0) / positive_or_one(slopes)), reach
        )
        moves = np.where(flat, reach, moves)
    box = np.where(np.isfinite(room) & (flat | (moves >= room)), -lagrangian.residual, 0.0)
    moves = np.minimum(moves, np.maximum(room, 0))
    return float(moves @ (slopes - curvature * moves / 2)), box


def least_sizes(program: Program, in_cones: ConeSolution | None) -> tuple[float, float]:
    """A size for x and one for the cost, from the data, for a solution that holds only noise.

    Neither is above 1, so no answer passes that a solver's absolute tolerance would refuse.
    """
    maps = [Affine(t.matrix, t.offset) for t in program.smooth]
    maps += [term.argument for term in (program.norm, *program.nuclear, *program.balls) if term]
    maps += [Affine(program.rows.matrix, side) for side in (program.rows.lower, program.rows.upper)]
    lengths = [program.lower, program.upper, *(m.offset / m.matrix.row_norms() for m in maps)]
    slopes = [program.linear, *(np.array([term.weight]) for term in program.nuclear)]
    slopes += [program.norm.weights] if program.norm else []
    squares = [t.matrix.column_squares(t.weights) for t in program.smooth]
    if in_cones is not None:
        lengths.append(in_cones.block.offset / wrap(in_cones.block.matrix).row_norms())
        slopes, squares = [*slopes, in_cones.linear], [*squares, in_cones.square]
    size = _median(lengths) or 1.0
    cost = _median(slopes) * size + _median(squares) * size**2
    return min(size, 1.0), min(cost, 1.0) or 1.0


def _median(arrays: Sequence[Array]) -> float:
    """That of the arrays' largest finite entries, of those that have any but zeros."""
    tops = [np.abs(array[np.isfinite(array)]).max(initial=0) for array in arrays]
    return float(np.median([top for top in tops if top] or [0.0]))
