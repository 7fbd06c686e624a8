"""The atom of a loss that goes on as a parabola beyond two bounds."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from nrcmodel.canon.atoms import describe, distinct
from nrcmodel.canon.compat import (
    Elementwise,
    cone_form,
    diagonal_gradient,
    is_checking_dpp,
    register_cone_form,
)
from nrcmodel.canon.constants import flat
from nrcmodel.canon.loss_table import LossForm, loss_form
from nrcmodel.errors import ModelError
from nrcmodel.linalg.arrays import Array
from nrcmodel.model.extrapolation import extrapolated, extrapolated_epigraph


class Extrapolated(Elementwise):
    """``original`` at the argument, entry by entry. The bounds are flat, and may be infinite."""

    def __init__(
        self, argument: cp.Expression, original: cp.Expression, lower: Array, upper: Array
    ) -> None:
        self.original, self.lower, self.upper = original, lower, upper
        super().__init__(argument)

    def get_data(self) -> list[Any]:
        return [self.original, self.lower, self.upper]

    def form(self) -> LossForm:
        """That of the original, at the Parameters' current values."""
        found = loss_form(self.original)
        if found is None:
            raise ModelError(f"{describe(self.original)} is not a loss that can be extrapolated.")
        lower, upper = self.lower + found.shift, self.upper + found.shift
        if found.loss.half_line:
            lower = np.where(lower > 0, lower, -np.inf)  # no parabola starts on the domain's edge
        return replace(found, argument=self.args[0], bounds=(lower, upper))

    def name(self) -> str:
        return f"extrapolate({describe(self.original)})"

    def parameters(self) -> list[cp.Parameter]:
        return distinct([*self.args[0].parameters(), *self.original.parameters()])

    def _is_fixed(self) -> bool:
        """CVXPY must compile the atom again when a Parameter outside its argument changes."""
        return not is_checking_dpp() or len(self.parameters()) == len(self.args[0].parameters())

    def is_atom_convex(self) -> bool:
        return self.original.is_atom_convex() and self._is_fixed()

    def is_atom_concave(self) -> bool:
        return self.original.is_atom_concave() and self._is_fixed()

    def sign_from_args(self) -> tuple[bool, bool]:
        return (False, False)

    def is_incr(self, idx: int) -> bool:
        return False

    def is_decr(self, idx: int) -> bool:
        return False

    def numeric(self, values: Any) -> Array:
        form, t = self.form(), flat(values[0])
        with np.errstate(all="ignore"):
            own = extrapolated(form.loss, *form.bounds).value(t + form.shift)
            own = np.where(form.factor == 0, 0, form.factor * own)
        return (own + form.slope * t + form.constant).reshape(self.shape, order="F")

    def _grad(self, values: Any) -> list[Any]:
        form, t = self.form(), flat(values[0])
        slopes = form.factor * extrapolated(form.loss, *form.bounds).slope(t + form.shift)
        return [diagonal_gradient(slopes + form.slope)]

    def _domain(self) -> list[cp.Constraint]:
        form = self.form()
        edged = np.flatnonzero(np.isinf(form.bounds[0]) & form.loss.half_line)
        return [cp.vec(self.args[0], order="F")[edged] + form.shift >= 0] if len(edged) else []


def _in_cones(atom: Extrapolated, args: Any, *_: Any, **__: Any) -> tuple[Any, list[Any]]:
    """What CVXPY's compiler makes of the atom, so that a plain cp.Problem takes it too."""
    form, t = atom.form(), cp.vec(args[0], order="F")
    lower, upper = form.bounds
    own, limits = extrapolated_epigraph(form.loss, lower, upper, t + form.shift)
    value = cp.multiply(form.factor, own) + cp.multiply(form.slope, t) + form.constant
    value, constraints = cone_form(cp.reshape(value, atom.shape, order="F"))
    return value, [*constraints, *limits]


register_cone_form(Extrapolated, _in_cones)


def original_of(atom: cp.Expression) -> cp.Expression:
    """The loss that the atom extrapolates, or else the atom itself."""
    return atom.original if isinstance(atom, Extrapolated) else atom
