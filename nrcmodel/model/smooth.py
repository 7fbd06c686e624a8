"""Derivatives of a program's smooth terms, and the scaling that they imply."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from nrcmodel.linalg.arrays import Array, positive_or_one
from nrcmodel.linalg.maps import LinearMap, same
from nrcmodel.linalg.precision import HALVINGS, TO_BOUNDARY
from nrcmodel.model.program import Program, Smooth

_LIFT = 1e-3  # the share of the way to an interior point by which a start leaves an edge
_SUFFICIENT = 0.95  # the true curvature over a move may be this many times twice the model's
_LEVELS = 10.0 ** np.arange(-12, 13)  # constants tried as starting points, in any units
_NEAR_ZERO = 1e-2  # of a term's largest argument: a power's curvature is taken this far from zero


def slope(term: Smooth, image: Array) -> Array:
    return term.weights * term.loss.slope(image + term.offset)


def gradient_from(linear: Array, terms: Sequence[Smooth], slopes: Iterable[Array]) -> Array:
    return sum((t.matrix.adjoint(s) for t, s in zip(terms, slopes, strict=True)), linear)


def gradient(program: Program, images: Sequence[Array]) -> Array:
    """That of the linear and the smooth terms."""
    return gradient_from(program.linear, program.smooth, map(slope, program.smooth, images))


def in_domain(terms: Sequence[Smooth], images: Sequence[Array]) -> bool:
    pairs = zip(terms, images, strict=True)
    return all((image + term.offset > 0).all() for term, image in pairs if term.loss.half_line)


def longest_step(terms: Sequence[Smooth], images: Sequence[Array], moves: Sequence[Array]) -> float:
    """The share of the moves, at most 1, that stays well inside every domain."""
    shrinks = [
        float(np.max(-move / (image + term.offset)))
        for term, image, move in zip(terms, images, moves, strict=True)
        if term.loss.half_line
    ]
    return TO_BOUNDARY / max([TO_BOUNDARY, *shrinks])


def second_derivative(term: Smooth, image: Array, damping: Array | float = 1.0) -> Array:
    """weights · f'', or damping times the mean of f'' between 0 and the point if that is more.

    A loss such as the logistic is nearly flat far out, where f'' alone gives no scale.
    """
    if term.quadratic:
        return term.weights
    t = image + term.offset
    curvature = term.loss.curvature(t)
    if not term.loss.native:  # that of |t|^1.5 is infinite at 0, but holds t back only briefly
        near_zero = _NEAR_ZERO * np.abs(t).max(initial=0) or 1.0
        return term.weights * np.fmin(curvature, term.loss.curvature(np.abs(t) + near_zero))
    if not term.loss.half_line:
        rise = term.loss.slope(t) - term.loss.slope(np.zeros_like(t))
        curvature = np.maximum(curvature, damping * rise / np.where(t == 0, 1, t))
    return term.weights * curvature


def second_derivatives(
    terms: Sequence[Smooth], images: Sequence[Array], damping: float = 1.0
) -> list[Array]:
    return [
        second_derivative(term, image, damping) for term, image in zip(terms, images, strict=True)
    ]


def weighted_norm(weights: Sequence[Array], images: Sequence[Array]) -> float:
    """√Σ weights · image²."""
    return sum(float((w * image) @ image) for w, image in zip(weights, images, strict=True)) ** 0.5


def hessian_diagonal(program: Program, weights: Sequence[Array]) -> Array:
    pairs = zip(program.smooth, weights, strict=True)
    return sum((t.matrix.column_squares(w) for t, w in pairs), np.zeros(program.size))


class DiagonalHessian:
    """The Hessian of a separable quadratic; the same array until the terms' weights change."""

    def __init__(self) -> None:
        self._weights: tuple[Array, ...] = ()
        self._diagonal = np.zeros(0)

    def of(self, program: Program) -> Array:
        weights = tuple(term.weights for term in program.smooth)
        if not same(weights, self._weights):
            self._weights, self._diagonal = weights, hessian_diagonal(program, weights)
        return self._diagonal


def data_size(program: Program) -> float:
    """The root of a typical cost of the smooth terms; 0 where they tell none."""
    costs = (t.weights @ t.offset**2 if t.quadratic else t.weights.sum() for t in program.smooth)
    return float(sum(costs)) ** 0.5


def metric_of(program: Program, weights: Sequence[Array], linked: bool = False) -> Array:
    """A positive diagonal metric: the Hessian's diagonal, and a stand-in where that is zero.

    With ``linked``, a variable without curvature takes its scale from the rows that it shares.
    """
    diagonal = hessian_diagonal(program, weights)
    if diagonal.all():
        return diagonal
    terms = [term for term in (program.norm, *program.nuclear, *program.balls) if term]
    links = [program.rows.matrix, *(term.argument.matrix for term in terms)]
    metric = _completed(diagonal, links if linked else [])
    linear_only = (diagonal == 0) & (program.linear != 0)
    if linear_only.any() and (size := data_size(program)):
        # A slack's unit is the change that costs as much as the data do, whatever its factor is.
        links += [tie.matrix for piece in program.conic for _, tie in piece.ties]
        shared = np.any([matrix.real().used_columns() for matrix in links], axis=0)
        metric[linear_only] = np.maximum((program.linear / size) ** 2, metric * shared)[linear_only]
    return metric


def _completed(diagonal: Array, links: Sequence[LinearMap]) -> Array:
    diagonal = diagonal.copy()
    for matrix in [*links, *links]:
        missing = diagonal == 0
        if missing.any() and matrix.shape[0]:
            spans = row_spans(matrix, np.where(missing, np.inf, diagonal))
            shares = np.divide(1, spans, out=np.zeros_like(spans), where=spans > 0)
            diagonal[missing] = matrix.column_squares(shares)[missing]
    missing = diagonal == 0
    if missing.any():
        diagonal[missing] = 1.0 if missing.all() else np.median(diagonal[~missing])
    return diagonal


def row_spans(matrix: LinearMap, metric: Array) -> Array:
    """The squared length of each row, measured against the metric."""
    return matrix.row_squares(1 / metric)


def interior_start(program: Program, start: Array) -> Array | None:
    """A point of the box inside every term's domain: the start, or a constant if that is better."""
    best = np.clip(start, program.lower, program.upper)
    if all(term.quadratic for term in program.smooth):
        return best
    candidates = [best, np.clip(np.zeros(program.size), program.lower, program.upper)]
    if any(term.loss.half_line for term in program.smooth):
        margin = _LIFT * np.nan_to_num(program.upper - program.lower, posinf=0)
        inside = (program.lower + margin, program.upper - margin)
        candidates += [np.clip(np.full(program.size, level), *inside) for level in _LEVELS]
    least, found = np.inf, None
    for point in candidates:
        images = program.images(point)
        if in_domain(program.smooth, images):
            values = [t.value(image) for t, image in zip(program.smooth, images, strict=True)]
            cost = program.linear @ point + sum(values)
            cost += program.norm.value(point) if program.norm else 0
            least, found = (cost, point) if cost < least else (least, found)
    return found


def off_domain_edges(program: Program, start: Array) -> Array:
    """The start, moved a little inwards if the huge curvature at a domain's edge would hold it."""
    edged = [term for term in program.smooth if term.loss.finite_at_edge]
    inside = interior_start(program, np.zeros(program.size)) if edged else None
    if inside is None:
        return start
    lifted = start + _LIFT * (inside - start)
    is_near = any(
        (t.matrix @ lifted + t.offset > 2 * (t.matrix @ start + t.offset)).any() for t in edged
    )
    return lifted if is_near else start


def centre_of(program: Program, diagonal: Array) -> Array:
    """The minimiser of a smooth part that is quadratic with this diagonal Hessian."""
    at_origin = sum(term.matrix.adjoint(term.weights * term.offset) for term in program.smooth)
    return -(program.linear + at_origin) / diagonal


def slope_changes(
    terms: Sequence[Smooth], images: Sequence[Array], moves: Sequence[Array], share: float
) -> list[Array]:
    triples = zip(terms, images, moves, strict=True)
    return [slope(t, at + share * move) - slope(t, at) for t, at, move in triples]


def model_error(
    terms: Sequence[Smooth],
    images: Sequence[Array],
    moves: Sequence[Array],
    weights: Sequence[Array],
) -> float:
    """How far the true slopes are from the models' after the full move."""
    changes = slope_changes(terms, images, moves, 1.0)
    misses = [change - w * move for change, w, move in zip(changes, weights, moves, strict=True)]
    return weighted_norm([1 / positive_or_one(w) for w in weights], misses)


def descent_share(
    terms: Sequence[Smooth],
    images: Sequence[Array],
    moves: Sequence[Array],
    weights: Sequence[Array],
) -> float:
    """A share of the move to the minimiser of quadratic models that lowers the true cost."""

    def slope_change(share: float) -> float:
        changes = slope_changes(terms, images, moves, share)
        return sum(float(change @ move) for change, move in zip(changes, moves, strict=True))

    share = longest_step(terms, images, moves)
    modelled = weighted_norm(weights, moves) ** 2
    for _ in range(HALVINGS):
        if slope_change(share / 2) + slope_change(share) <= 2 * _SUFFICIENT * modelled:
            break
        share /= 2
    return share


def norms_at(program: Program, images: Sequence[Array]) -> tuple[float, float]:
    """The norms of the smooth terms' gradient and of their images."""
    slopes, weights = [], []
    for term, image in zip(program.smooth, images, strict=True):
        # On the edge of its domain a term may have an infinite slope.
        own, curvature = slope(term, image), second_derivative(term, image)
        usable = np.isfinite(own + curvature)
        slopes.append(np.where(usable, own, 0))
        weights.append(np.where(usable, curvature, 0))
    total = gradient_from(program.linear, program.smooth, slopes)
    return weighted_norm([1 / metric_of(program, weights)], [total]), weighted_norm(weights, images)
