"""The two steps of the paper's Algorithm 2, in the user's own expressions.

    x-step:  minimise F₀(x) + Σ λ·ψ1(x) − ⟨u, x⟩ over the constraints, for the Parameter u
    z-step:  minimise λ·ψ2(z) + ½‖R(z − a)‖², for the Parameter a

With a given B, R is √λ·B and a is the penalty's argument at x. With a designed one, RᵀR is the
share θ of the curvature, z is a copy of all the variables, and a is x itself.
"""

from __future__ import annotations

from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from nrcmodel.canon.atoms import Kernel, PenaltyAtom, distinct
from nrcmodel.canon.layout import Layout
from nrcmodel.canon.model import Canonicaliser
from nrcmodel.canon.trees import Node, replaced
from nrcmodel.convexity.design.envelopes import linking_equalities
from nrcmodel.linalg.arrays import Array
from nrcmodel.linalg.maps import same
from nrcmodel.model.nrc import Envelope, Penalty
from nrcmodel.model.program import Program
from nrcmodel.solvers.cvxpy_steps.coordinates import Parameters, coordinates, copy_of, product
from nrcmodel.solvers.cvxpy_steps.dpp import Posed, pose
from nrcmodel.solvers.cvxpy_steps.models import QuadraticModels, without_modelled_losses

_SAME_RATIOS = 1e-13  # weights that differ by one factor, but for rounding, need no new problem


class XStep:
    def __init__(self, canon: Canonicaliser) -> None:
        self._canon = canon
        self._u = Parameters(canon.layout, "u_{}")
        self._posed: dict[bool, Posed] = {}

    def set_gradient(self, gradient: Array) -> None:
        self._u.set(gradient)

    def posed(self, program: Program, with_models: bool = False) -> Posed:
        """``with_models`` puts quadratic models in place of the losses on exponential cones."""
        terms = program.smooth if with_models else ()
        modelled = [i for i, t in enumerate(terms) if not (t.quadratic or t.loss.prefer_cones)]
        active = {penalty.key for penalty in self._canon.model().penalties if penalty.weight > 0}
        basis = (sorted(active), tuple((i, terms[i].matrix) for i in modelled))
        if with_models not in self._posed or not self._posed[with_models].holds_for(basis):
            self._posed[with_models] = self._pose(program, modelled, active, basis)
        return self._posed[with_models]

    def _pose(self, program: Program, modelled: list[int], active: set[int], basis: tuple) -> Posed:
        layout = self._canon.layout
        cost, constraints = self._canon.convex_model
        kernels = [atom.spec.psi1 for atom in self._canon.penalties if atom.id in active]
        constraints = [*constraints, *(c for kernel in kernels for c in kernel.constraints)]
        models = QuadraticModels(program, modelled)
        if modelled:
            cost, domains = without_modelled_losses(cost)
            cost, constraints = cost + models.cost(coordinates(layout)), constraints + domains
        return pose(
            cost - self._u.inner_product(layout),
            constraints,
            layout,
            models,
            basis,
            self._canon.parameters,
        )


class ZStep:
    def __init__(self, canon: Canonicaliser, envelope: Envelope, convex: Program) -> None:
        atoms = {atom.id: atom for atom in canon.penalties}
        self._atoms = [atoms[member.key] for member in _members(envelope)]
        self._first = envelope  # the problem holds its R
        self._convex = convex
        self._parameters = canon.parameters
        self._weights = [cp.Parameter(nonneg=True, name="weight") for _ in self._atoms]
        # What stands for each variable of the model, or of the kernel if B is explicit.
        points = [point for atom in self._atoms for point in atom.spec.psi2.points]
        originals = canon.layout.variables if envelope.B is None else points
        is_own = envelope.B is not None
        self._copies = {v.id: copy_of(v, keep=is_own or v in set(points)) for v in originals}
        self._leading = Layout([copy.variable for copy in self._copies.values()])
        self._anchor = Parameters(Layout(originals), "{}_now")
        self._argument = envelope.penalty.argument
        self._posed: Posed | None = None
        self.follow(envelope)

    def follow(self, envelope: Envelope) -> bool:
        """Take that envelope's weights; False if it differs in more than Parameters can hold."""
        if not same(_structure(envelope), _structure(self._first)):
            return False
        factor = 1.0
        if envelope.program.smooth[-1].quadratic:
            ratios = _smoothing_weights(envelope) / _smoothing_weights(self._first)
            factor = float(ratios[0])
            if np.ptp(ratios) > _SAME_RATIOS * factor:
                return False
        for parameter, member in zip(self._weights, _members(envelope), strict=True):
            parameter.value = member.weight / factor
        self._argument = envelope.penalty.argument
        return True

    def set_point(self, x: Array) -> None:
        self._anchor.set(x if self._first.B is None else self._argument(x))

    def posed(self, program: Program, with_models: bool = False) -> Posed:
        """A smoothing that is not quadratic always goes through quadratic models."""
        if self._posed is None or not self._posed.holds_for(()):
            self._posed = self._pose()
        return self._posed

    def _pose(self) -> Posed:
        envelope, z = self._first, coordinates(self._leading)
        kernels = list(map(self._kernel, self._atoms))
        cost = sum(w * kernel.expression for w, kernel in zip(self._weights, kernels, strict=True))
        constraints = [constraint for kernel in kernels for constraint in kernel.constraints]
        if envelope.B is None:
            constraints += _inherited(envelope, self._convex, z)

        terms = envelope.program.smooth
        coupled = range(len(terms) - len(envelope.couplings), len(terms))
        models = QuadraticModels(envelope.program, [i for i in coupled if not terms[i].quadratic])
        if models:
            cost += models.cost(z)
        else:
            roots = [terms[i].matrix.scale_rows(np.sqrt(terms[i].weights)) for i in coupled]
            cost += sum(0.5 * cp.sum_squares(product(R, z - self._anchor.vector())) for R in roots)
        own = distinct(variable for kernel in kernels for variable in kernel.own)
        layout = Layout([*self._leading.variables, *own])
        return pose(cost, constraints, layout, models, (), self._parameters, self._weights)

    def _kernel(self, atom: PenaltyAtom) -> Kernel:
        """ψ2, at the copies."""
        kernel = atom.spec.psi2
        if self._first.B is not None:
            return kernel

        def copied(node: Node) -> Node | None:
            return self._copies[node.id].expression if isinstance(node, cp.Variable) else None

        pairs = zip(kernel.points, atom.args, strict=True)
        at = {point: replaced(argument, copied) for point, argument in pairs}
        constraints = tuple(replaced(constraint, at.get) for constraint in kernel.constraints)
        return Kernel((), replaced(kernel.expression, at.get), constraints, kernel.own)


def _members(envelope: Envelope) -> Sequence[Penalty]:
    return envelope.penalty.members or (envelope.penalty,)


def _smoothing_weights(envelope: Envelope) -> Array:
    return np.concatenate([coupling.bound.weights for coupling in envelope.couplings])


def _structure(envelope: Envelope) -> tuple:
    keys = [member.key for member in _members(envelope)]
    return (keys, envelope.B is None, len(envelope.couplings), envelope.program.structure())


def _inherited(envelope: Envelope, convex: Program, z: cp.Expression) -> list[cp.Constraint]:
    """The model's fixed entries, and the equalities that carry curvature to the argument."""
    fixed = np.flatnonzero(convex.lower == convex.upper)
    constraints = [z[fixed] == convex.lower[fixed]] if len(fixed) else []
    rows = linking_equalities(envelope.penalty, convex)
    return [*constraints, product(rows.matrix, z) == rows.lower] if len(rows) else constraints
