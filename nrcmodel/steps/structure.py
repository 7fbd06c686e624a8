"""What several native steps ask of a program."""

from __future__ import annotations

from nrcmodel.model.program import Norm, Program
from nrcmodel.steps.protocol import Unsuitable


def require_native(program: Program, takes_sets: bool = False) -> None:
    """Refuse what only the conic step can take; or, unless ``takes_sets``, the splitting too."""
    for piece in program.foreign:
        raise Unsuitable(f"{piece.label} has no native form")
    if program.balls and not takes_sets:
        raise Unsuitable("a norm ball constrains the variables")
    if not (program.smooth or takes_sets):
        raise Unsuitable("no term is smooth")
    for term in program.smooth:
        if not term.loss.native:
            raise Unsuitable(f"{term.label} is not smooth enough")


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
