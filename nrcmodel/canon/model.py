"""From a cost and its constraints to the plain model."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from nrcmodel.canon.affine import AffineCanonicaliser, on_real_rows
from nrcmodel.canon.atoms import Kernel, PenaltyAtom, describe, distinct, kind
from nrcmodel.canon.compat import forget_canonical_form, leaf_value, reserve_ids
from nrcmodel.canon.constants import MissingData, flat, refuse_mask, snapshot, value_of
from nrcmodel.canon.duals import DualRule, DualSolution
from nrcmodel.canon.form import check_constraint, check_cost, penalties_in
from nrcmodel.canon.kernels import KernelCanonicaliser
from nrcmodel.canon.layout import Layout, bound_expressions
from nrcmodel.canon.missing import filled, uses_missing
from nrcmodel.canon.programs import build_program
from nrcmodel.canon.terms import TermCollector
from nrcmodel.canon.trees import Node, nodes_of, parameters_of, replaced, variables_of
from nrcmodel.errors import ModelError
from nrcmodel.linalg.arrays import Array, as_array
from nrcmodel.linalg.maps import LinearMap, as_map, same
from nrcmodel.linalg.matrix_free import OperatorSum
from nrcmodel.model.multipliers import Multipliers
from nrcmodel.model.nrc import Model, Penalty
from nrcmodel.model.program import Affine, join_affine

# A value may miss an attribute such as symmetry by this much, relative and absolute.
_ATTRIBUTE_RTOL, _ATTRIBUTE_ATOL = 1e-5, 1e-8


class Canonicaliser:
    """Checks a model's form once, and canonicalises it again whenever a Parameter has changed."""

    def __init__(
        self,
        cost: cp.Expression,
        sign: int,
        constraints: Sequence[Any],
        use_attributes: bool = True,
    ) -> None:
        """Without ``use_attributes``, nonneg, PSD and bounds restrict only kernels' variables."""
        check_cost(cost, sign)
        for constraint in constraints:
            check_constraint(constraint)
        self.sign = sign  # −1 if the cost is maximised
        self._cost, self._constraints = cost, tuple(constraints)
        self.penalties = distinct(penalties_in(cost))
        self.variables, copies = variables_of(cost, *constraints)
        kernels = [kernel for atom in self.penalties for kernel in (atom.spec.psi1, atom.spec.psi2)]
        own = distinct(variable for kernel in kernels for variable in kernel.own)
        hidden = [v for atom in self.penalties for v in atom.spec.psi1.own]
        uses = Counter(map(id, (*self.variables, *hidden)))
        for variable in own:
            if uses[id(variable)] > any(variable is other for other in hidden):
                raise ModelError(
                    f"A kernel shares the variable {variable.name()} with the rest of the model. "
                    "A kernel may depend only on its argument and on variables that it creates."
                )
        bounds = [bound for v in (*self.variables, *own) for bound in bound_expressions(v)]
        limits = [constraint for kernel in kernels for constraint in kernel.constraints]
        self.parameters = parameters_of(cost, *constraints, *limits, *bounds)
        self.layout = Layout([*self.variables, *hidden], copies)
        self._restricted = self.layout.variables if use_attributes else hidden
        self._canon = AffineCanonicaliser(self.layout)
        self._kernels = KernelCanonicaliser(self.layout.variables, self.penalties)
        self._latest: tuple[tuple[Any, ...], Model] | None = None
        self._dual_rules: list[DualRule] = []  # of that model

    @property
    def cost(self) -> cp.Expression:
        """As the user wrote it, but for any NaN in entries that it does not use."""
        return self._cost

    def model(self) -> Model:
        """The model at the Parameters' current values; the same object until they change."""
        values = snapshot(self.parameters)
        if self._latest is None or not same(values, self._latest[0]):
            self._latest = None
            for canon in (self._canon, self._kernels):
                canon.forget_parameters()
            try:
                self._latest = (values, self._build())
            except MissingData:
                if any(map(uses_missing, (self._cost, *self._constraints))):
                    raise
                self._cost = filled(self._cost)
                self._constraints = tuple(map(filled, self._constraints))
                self.__dict__.pop("convex_model", None)
                self._latest = (values, self._build())
        return self._latest[1]

    @cached_property
    def convex_model(self) -> tuple[cp.Expression, list[cp.Constraint]]:
        """F₁ and the constraints as the user wrote them, with psi1 in place of each penalty."""
        constraints = list(self._constraints)

        def convex_part(node: Node) -> Node | None:
            if kind(node) == "indicator":
                constraints.extend(node.args)
                return cp.Constant(0.0)
            return node.spec.psi1.expression if isinstance(node, PenaltyAtom) else None

        cost = replaced(self._cost, convex_part)
        return (cost if self.sign > 0 else -cost), constraints

    def dual_values(self, multipliers: Multipliers, box: Array) -> list[Any]:
        """One for each constraint, from the multipliers of the latest model's x-step."""
        duals = DualSolution(self.model().convex, multipliers, box)
        return [rule(duals) for rule in self._dual_rules]

    def point(self, values: Mapping[cp.Variable, Any]) -> Array:
        """The given values, else the current ones; NaN for the kernels' own variables."""
        if not isinstance(values, Mapping) or not all(isinstance(v, cp.Expression) for v in values):
            raise ModelError("The values must be a dictionary such as {x: array}, by variable.")
        known = {variable.id for variable in self.variables}
        given = {getattr(variable, "id", None): value for variable, value in values.items()}
        for variable in values:
            if not (isinstance(variable, cp.Variable) and variable.id in known):
                raise ModelError(f"{describe(variable)} is not a variable of this problem.")
        found = []
        for variable in self.variables:
            value = given.get(variable.id, leaf_value(variable))
            if value is None:
                raise ModelError(f"The variable {variable.name()} has no value.")
            found.append(_checked_value(variable, value))
        return self.layout.pack(found + [None] * (len(self.layout.variables) - len(found)))

    def entries(self, x: Array) -> Array:
        """The entries of the user's variables, one variable after another."""
        values = self.layout.unpack(x)[: len(self.variables)]
        return np.concatenate([np.zeros(0), *map(flat, values)])

    def affine(self, node: cp.Expression) -> Affine:
        return self._canon.real(node)

    def has_values(self) -> bool:
        return all(leaf_value(parameter) is not None for parameter in self.parameters)

    def _build(self) -> Model:
        terms = TermCollector(self._canon)
        terms.add(self._cost, np.array([float(self.sign)]))
        program, rules = build_program(terms, self._constraints, self._restricted)
        self._dual_rules = rules[: len(self._constraints)]
        penalties = tuple(self._penalty(atom, weight) for atom, weight in terms.penalties)
        return Model(
            convex=program,
            penalties=penalties,
            declarations=tuple(terms.declarations),
            unread=tuple(terms.unread),
            rounded=tuple(terms.rounded),
            kernel_of=self._kernels.of_model,
        )

    def _penalty(self, atom: PenaltyAtom, weight: float) -> Penalty:
        spec, arg = atom.spec, atom.args[0]
        argument = join_affine(list(map(self._canon.real, atom.args)), self.layout.size)
        theta = checked_theta(value_of(spec.theta))
        return Penalty(
            key=atom.id,
            label=spec.name,
            weight=weight,
            argument=argument,
            is_complex=any(part.is_complex() for part in atom.args),
            B=None if spec.B is None else _steering_matrix(spec.B, arg),
            theta=0.0 if theta and self._vanishes(spec.psi2, argument) else theta,
            scalar_design=spec.scalar_design,
            eta=spec.smoothing.loss,
            kappa=spec.smoothing.kappa,
            smoothing=spec.smoothing,
            is_enhancement=spec.is_enhancement,
            is_adaptive=spec.is_adaptive,
            kernel_of_argument=partial(self._kernels.of_argument, atom.id, weight),
            kernel_of_model=partial(self._kernels.of_model, {atom.id: weight}),
        )

    def _vanishes(self, kernel: Kernel, argument: Affine) -> bool:
        """Whether a weight of zero inside a penalty leaves its envelope nothing to follow."""
        if not (argument.offset.any() or argument.matrix.used_columns().any()):
            return True
        expression = kernel.expression
        if kernel.constraints or not (expression.parameters() or expression.is_zero()):
            return False
        blocks = self._canon.expand(expression).blocks.values()
        return not any(block.used_columns().any() for _, block in blocks)


def settle_ids(cost: cp.Expression, constraints: Sequence[cp.Constraint]) -> None:
    """Make the ids of a model that was copied, or came from another process, safe to use."""
    penalties = penalties_in(cost)
    specs = [atom.spec for atom in penalties]
    pieces = [cost, *constraints, *(p for spec in specs for p in spec.pieces())]
    for node in nodes_of(*pieces):
        forget_canonical_form(node)
    pieces += penalties
    leaves = [leaf for piece in pieces for leaf in (*piece.variables(), *piece.parameters())]
    last = max(getattr(item, "id", None) or 0 for item in (*pieces, *leaves))
    reserve_ids(last)


def _checked_value(variable: cp.Variable, value: Any) -> Array:
    refuse_mask(value, f"The value for {variable.name()}")
    name, value = variable.name(), np.asarray(as_array(value))
    if value.dtype.kind not in "biufc":
        raise ModelError(f"The value for {name} is not numeric.")
    if np.squeeze(value).shape != tuple(n for n in variable.shape if n != 1):
        raise ModelError(f"{name} has shape {variable.shape}, but its value {value.shape}.")
    if not np.isfinite(value).all():
        raise ModelError(f"The value for {name} holds NaN or infinity.")
    alone = Layout([variable])
    (nearest,) = alone.unpack(alone.pack([value]))
    if (
        np.linalg.norm(flat(nearest) - flat(value))
        > _ATTRIBUTE_RTOL * np.linalg.norm(flat(value)) + _ATTRIBUTE_ATOL
    ):
        raise ModelError(f"The value for {name} breaks its attributes: real, symmetric or such.")
    return value


def checked_theta(theta: Any) -> float:
    if not 0 <= theta <= 1:
        raise ModelError(f"theta must lie in [0, 1], not {theta}.")
    return float(theta)


def _steering_matrix(B: Any, arg: cp.Expression) -> float | LinearMap:
    """B as a number, or as a real matrix acting on the argument's real rows."""
    if isinstance(B, LinearMap):
        return OperatorSum.of(B)
    if isinstance(B, tuple):
        blocks = [value_of(block) for block in B]
        rows = arg.shape[0]
        blocks = [b * sp.eye_array(rows) if b.ndim == 0 else sp.csr_array(b) for b in blocks]
        value = sp.block_diag(blocks, format="csr")
    else:
        value = value_of(B)
    if value.ndim == 0:
        if value.dtype.kind != "c":
            return float(value)
        value = value * sp.eye_array(arg.size, format="csr")
    return on_real_rows(as_map(value), arg.is_complex())
