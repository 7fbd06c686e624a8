"""The kernels of penalties as plain programs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import cvxpy as cp
import numpy as np

from nrcmodel.canon.affine import AffineCanonicaliser
from nrcmodel.canon.atoms import Kernel, PenaltyAtom, distinct
from nrcmodel.canon.layout import Layout
from nrcmodel.canon.programs import build_program
from nrcmodel.canon.terms import TermCollector
from nrcmodel.model.program import Program


class KernelCanonicaliser:
    """Keeps each kernel's affine maps, so that matrices keep their identity from solve to solve.

    It does not refer back to the model: a cycle would keep large models from being freed.
    """

    def __init__(self, variables: Sequence[cp.Variable], atoms: Sequence[PenaltyAtom]) -> None:
        self._variables, self._atoms = variables, {atom.id: atom for atom in atoms}
        self._canons: dict[tuple[int, ...], AffineCanonicaliser] = {}
        self._alone: dict[int, AffineCanonicaliser] = {}

    def forget_parameters(self) -> None:
        for canon in (*self._canons.values(), *self._alone.values()):
            canon.forget_parameters()

    def of_argument(self, key: int, weight: float) -> Program:
        """weight · psi2(z), over (z, the kernel's own variables)."""
        kernel = self._atoms[key].spec.psi2
        if key not in self._alone:
            self._alone[key] = AffineCanonicaliser(Layout([*kernel.points, *kernel.own]))
        return _program_of([(kernel, weight)], self._alone[key])

    def of_model(self, weights: Mapping[int, float]) -> Program:
        """Σ weight · psi2(argument at v), over (v, the kernels' own variables)."""
        keys, atoms = tuple(weights), [self._atoms[key] for key in weights]
        if keys not in self._canons:
            pairs = [zip(atom.spec.psi2.points, atom.args, strict=True) for atom in atoms]
            own = distinct(variable for atom in atoms for variable in atom.spec.psi2.own)
            # A kernel may reuse one variable in every call; here it is a copy apart from v's.
            taken = {variable.id for variable in own}
            leading = [
                cp.Variable(Layout([v]).size) if v.id in taken else v for v in self._variables
            ]
            aliases = {point: arg for pair in pairs for point, arg in pair}
            self._canons[keys] = AffineCanonicaliser(Layout([*leading, *own]), aliases)
        return _program_of(
            [(atom.spec.psi2, weights[atom.id]) for atom in atoms], self._canons[keys]
        )


def check_kernel(kernel: Kernel) -> None:
    """Read the kernel alone, if it has no Parameters, so that bad data is refused at once."""
    if not any(piece.parameters() for piece in kernel.pieces()):
        _program_of([(kernel, 1.0)], AffineCanonicaliser(Layout([*kernel.points, *kernel.own])))


def _program_of(kernels: Sequence[tuple[Kernel, float]], canon: AffineCanonicaliser) -> Program:
    terms = TermCollector(canon)
    for kernel, weight in kernels:
        terms.add(kernel.expression, np.array([weight]))
    constraints = [constraint for kernel, _ in kernels for constraint in kernel.constraints]
    return build_program(terms, constraints, [v for kernel, _ in kernels for v in kernel.own])[0]
