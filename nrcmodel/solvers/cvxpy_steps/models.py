"""Quadratic models of smooth terms, with Parameters that are renewed at each Newton step.

They stand for a smoothing that CVXPY cannot express, and for a loss whose cones a solver lacks.
"""

from __future__ import annotations

from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from nrcmodel.canon.atoms import DeclaredAtom, is_linear_atom
from nrcmodel.canon.extrapolated import Extrapolated
from nrcmodel.canon.loss_table import loss_argument, loss_form
from nrcmodel.canon.trees import Node, domain_of, replaced
from nrcmodel.linalg.arrays import Array
from nrcmodel.model import smooth
from nrcmodel.model.program import Program
from nrcmodel.solvers.cvxpy_steps.coordinates import product


class QuadraticModels:
    """½‖roots·t‖² + slopes·t at t = matrix @ x, for the program's terms with these numbers."""

    def __init__(self, program: Program, numbers: Sequence[int]) -> None:
        self.numbers = numbers
        self._matrices = [program.smooth[number].matrix for number in numbers]
        sizes = [matrix.shape[0] for matrix in self._matrices]
        self._roots = [cp.Parameter(n, "roots", value=np.ones(n)) for n in sizes]
        self._slopes = [cp.Parameter(n, "slopes", value=np.zeros(n)) for n in sizes]

    def __bool__(self) -> bool:
        return bool(self.numbers)

    def cost(self, x: cp.Expression) -> cp.Expression:
        images = [product(matrix, x) for matrix in self._matrices]
        triples = zip(self._roots, self._slopes, images, strict=True)
        return sum(0.5 * cp.sum_squares(cp.multiply(r, t)) + s @ t for r, s, t in triples)

    def renew(self, program: Program, images: Sequence[Array], damping: float) -> list[Array]:
        """Make them the models at these images of all the terms, and give their curvatures."""
        curvatures = []
        for number, roots, slopes in zip(self.numbers, self._roots, self._slopes, strict=True):
            term, image = program.smooth[number], images[number]
            curvatures.append(smooth.second_derivative(term, image, damping))
            roots.value = np.sqrt(curvatures[-1])
            slopes.value = smooth.slope(term, image) - curvatures[-1] * image
        return curvatures


def without_modelled_losses(cost: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
    """The cost with only the linear parts of the losses that are modelled, and their domains."""
    domains: list[cp.Constraint] = []

    def linear_part(node: Node) -> Node | None:
        if isinstance(node, DeclaredAtom) or is_linear_atom(node):
            return None
        if node.is_constant() or not (
            isinstance(node, Extrapolated) or loss_argument(node) is not None
        ):
            return node
        form = node.form() if isinstance(node, Extrapolated) else loss_form(node)
        if form is None or form.loss.prefer_cones:
            return node
        domains.extend(domain_of(node))
        return cp.multiply(np.full(node.shape, form.slope), form.argument)

    return replaced(cost, linear_part), domains
