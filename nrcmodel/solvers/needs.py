"""What several native steps ask of a program."""

from __future__ import annotations

import numpy as np

from nrcmodel.linalg.factors import narrow_order
from nrcmodel.model.program import Norm, Program
from nrcmodel.solvers.protocol import Unsuitable

_IMAGE_SIDE = 16  # an array this long in two axes is taken for an image
_FACTORED_SIZE, _NARROW = 3000, 32  # unknowns, and a band, that factor faster than sweeps converge


def require_native(program: Program, takes_sets: bool = False) -> None:
    """Refuse what only the conic step can take; or, unless ``takes_sets``, the splitting too."""
    for piece in program.conic:
        raise Unsuitable(f"{piece.label} has no native form")
    if program.balls and not takes_sets:
        raise Unsuitable("a norm ball constrains the variables")
    if not (program.smooth or takes_sets):
        raise Unsuitable("no term is smooth")
    for term in program.smooth:
        if not term.loss.native:
            raise Unsuitable(f"{term.label} is not smooth enough")


def has_image(program: Program) -> bool:
    return any(sum(side >= _IMAGE_SIDE for side in grid.shape) > 1 for grid in program.grids)


def is_easy_to_factor(program: Program) -> bool:
    """Whether the Hessian is small or nearly banded, so that factoring it beats iterating."""
    maps = program.maps()
    if program.nuclear or not program.is_explicit:
        return False
    if program.size < _FACTORED_SIZE:
        return True
    if has_image(program) or not all(m.is_sparse or m.shape[0] < _NARROW for m in maps):
        return False
    rows = (abs(m.rows(np.flatnonzero(m.row_counts() < _NARROW)).sparse()) for m in maps)
    short = [(own.T @ own).tocsr() for own in rows]
    is_short = sum(np.count_nonzero(m.row_counts() >= _NARROW) for m in maps) < _NARROW
    return bool(is_short and narrow_order(sum(short))[1] < _NARROW)


def is_separable_quadratic(program: Program) -> bool:
    return all(term.quadratic and term.matrix.is_selector for term in program.smooth)


def require_denoising(program: Program) -> Norm:
    """The norm of a program that has only that, a separable quadratic and a box."""
    require_native(program)
    if program.norm is None or program.nuclear or len(program.rows):
        raise Unsuitable("the model is not a denoising problem")
    if not is_separable_quadratic(program):
        raise Unsuitable("the data term is not a separable quadratic")
    return program.norm
