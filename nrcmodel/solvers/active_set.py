"""An exact active-set method for ½xᵀGx + c·x + Σ weights·|x| over a box."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nrcmodel.linalg.arrays import Array, length, ridged_block
from nrcmodel.linalg.factors import solve_definite
from nrcmodel.linalg.precision import RIDGE
from nrcmodel.solvers.kkt import least_subgradient, worst_violators
from nrcmodel.solvers.outcomes import Failure, stalled
from nrcmodel.solvers.tolerances import Tolerances

_FAINT_PIVOT = 1e-4  # squared, it leaves half the digits
_REFINEMENTS = 3  # of the minimiser of the last face
_LEAST_ENTERING = 8  # variables admitted at once, plus half of those already free
_TIE = 1 + 1e-12  # kinks this close are reached together


class Minimiser(NamedTuple):
    x: Array
    residual: float  # the norm of the least subgradient
    is_nearly_singular: bool  # its face is, so that the residual may hide a long way down


class _NewtonMove(NamedTuple):
    face: Array
    hessian: Array
    move: Array
    is_nearly_singular: bool


def minimise(
    gram: Array,
    linear: Array,
    weights: Array,
    box: tuple[Array, Array] | None,
    x: Array,
    tolerances: Tolerances,
) -> Minimiser | Failure:
    """For a G with a unit diagonal, from x.

    Every move lowers the cost, and variables enter only at the minimiser of a face. On a singular
    face the ridge makes the move run along the null space, to the next kink.
    """
    x = x.copy()
    at_minimiser = is_nearly_singular = False
    refinements = 0
    for _ in range(10 * (10 + len(x))):  # each variable may enter and leave a few times
        gradient = gram @ x + linear
        slopes = least_subgradient(gradient, weights, x, box)
        is_free = x != 0 if box is None else (x != 0) & (x > box[0]) & (x < box[1])
        face = is_free.nonzero()[0]
        held = len(face)
        if at_minimiser or not held:
            noise = RIDGE * max(np.abs(linear).max(), np.abs(gradient).max())
            excess = np.abs(slopes)
            entering = ((excess > noise) & ~is_free).nonzero()[0]
            if not len(entering):
                refinements += 1
                if excess.max() <= noise or refinements > _REFINEMENTS:
                    return Minimiser(x, length(slopes), is_nearly_singular)
            entering = worst_violators(entering, excess[entering], _LEAST_ENTERING + held // 2)
            if limit := tolerances.exhausted():
                return limit
            face = np.concatenate([face, entering])
        newton = _newton_move(gram, slopes, face, held)
        if newton is None:
            return stalled("the Gram matrix is too ill-conditioned")
        face, hessian, move, is_nearly_singular = newton
        if not len(face):
            return Minimiser(x, length(slopes), is_nearly_singular)
        bounds = box and (box[0][face], box[1][face])
        x[face], at_minimiser = _advance(x[face], move, slopes[face], hessian, bounds)
    return stalled("the active set did not settle")


def _newton_move(gram: Array, slopes: Array, face: Array, held: int) -> _NewtonMove | None:
    """The move on the face, less the entering variables (after ``held``) that it would reverse."""
    while len(face):
        block = ridged_block(gram, face, RIDGE)
        solved = solve_definite(block, -slopes[face])
        if solved is None:
            return None
        move = solved[0]
        reversed_ = move[held:] * slopes[face[held:]] >= 0
        if not reversed_.any():
            return _NewtonMove(face, block, move, bool(solved[1].min() < _FAINT_PIVOT))
        face = np.concatenate([face[:held], face[held:][~reversed_]])
    return _NewtonMove(face, gram[:0, :0], slopes[:0], False)


def _advance(
    x: Array, move: Array, slopes: Array, block: Array, box: tuple[Array, Array] | None
) -> tuple[Array, bool]:
    """The point after the move, stopped at kinks and bounds, and whether it was a full move."""
    target = x + move
    stopped = np.where(x * target < 0, 0.0, target)
    if box is not None:
        stopped = np.minimum(np.maximum(stopped, box[0]), box[1])
    blocked = (stopped != target).nonzero()[0]
    if not len(blocked):
        return target, True
    shares = (stopped[blocked] - x[blocked]) / move[blocked]
    first = shares.min()
    # Stopping many variables at once saves rounds, if it does as well as stopping at the first.
    change = stopped - x
    if change @ (slopes + 0.5 * (block @ change)) < first * (1 - 0.5 * first) * (move @ slopes):
        return stopped, False
    point, reached = x + first * move, blocked[shares <= first * _TIE]
    point[reached] = stopped[reached]
    return point, False
