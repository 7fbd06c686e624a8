"""Constraints as a box, rows and balls, where they are equivalent to those."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from nrcmodel.errors import ModelError
from nrcmodel.linalg.arrays import Array
from nrcmodel.linalg.boxes import image_range
from nrcmodel.linalg.maps import LinearMap
from nrcmodel.model.program import Affine, Ball, Foreign, Rows, join_rows
from nrcmodel.reading.affine import AffineReader, Combination, real_rows
from nrcmodel.reading.atoms import describe, kind
from nrcmodel.reading.constants import flat, value_of
from nrcmodel.reading.foreign import foreign_constraint
from nrcmodel.reading.linear_atoms import reduced_into
from nrcmodel.reading.terms import TermReader, exponent

_SIGNS = {"inequality": 1.0, "nonpos": 1.0, "nonneg": -1.0}


# Bounds that cross by less than this, relative and absolute, were meant to meet.
_CROSSING, _LEAST_CROSSING = 1e-12, 1e-15


class ConstraintReader:
    """Collects constraints over calls to ``add``, narrowing the given box."""

    def __init__(self, reader: AffineReader, lower: Array, upper: Array) -> None:
        self.reader = reader
        self.lower, self.upper = lower, upper
        self.balls: list[Ball] = []
        self.foreign: list[Foreign] = []
        self._rows: list[Rows] = []

    def add(self, constraint: cp.Constraint) -> None:
        name = kind(constraint)
        if name in ("equality", "zero"):
            affine = real_rows(self.reader.complex(constraint.expr), constraint.expr.is_complex())
            self._add_range(affine, 0.0, 0.0)
        elif name not in _SIGNS or not self._add_inequality(constraint.expr, _SIGNS[name]):
            if not constraint.is_dcp():
                raise ModelError(f"The constraint {describe(constraint)} is not convex.")
            self.foreign.append(foreign_constraint(self.reader, constraint))
            self._add_implied(constraint)

    def add_rows(self, rows: Rows) -> None:
        """Rows with one entry narrow the box; the others are kept."""
        single = rows.matrix.row_counts() == 1
        if single.any():
            bounds = rows if single.all() else rows.take(np.flatnonzero(single))
            entries = bounds.matrix.sparse()
            ends = np.array([bounds.lower, bounds.upper]) / entries.data + 0.0
            low, high = np.where(entries.data > 0, ends, ends[::-1])
            np.maximum.at(self.lower, entries.indices, low)
            np.minimum.at(self.upper, entries.indices, high)
        if not single.all():
            self._rows.append(rows.take(np.flatnonzero(~single)) if single.any() else rows)

    def box(self) -> tuple[Array, Array]:
        """The bounds. Those that cross only by rounding meet, at the one nearer to zero."""
        crossed = np.flatnonzero(self.lower > self.upper)
        low, high = self.lower[crossed], self.upper[crossed]
        nearer = np.where(np.abs(low) < np.abs(high), low, high)
        meet = low - high <= _CROSSING * np.abs(nearer) + _LEAST_CROSSING
        self.lower[crossed[meet]] = self.upper[crossed[meet]] = nearer[meet]
        return self.lower, self.upper

    def rows(self) -> Rows:
        """The rows, without the inequalities that the box implies."""
        kept = []
        for rows in self._rows:
            least, greatest = image_range(rows.matrix, self.lower, self.upper)
            needed = (least < rows.lower) | (greatest > rows.upper)
            kept.append(rows if needed.all() else rows.take(np.flatnonzero(needed)))
        return join_rows(kept, len(self.lower))

    def _add_range(self, affine: Affine, lower: Array | float, upper: Array | float) -> None:
        self.add_rows(Rows(affine.matrix, lower - affine.offset, upper - affine.offset))

    def _add_inequality(self, node: cp.Expression, sign: float) -> bool:
        """Read sign · node ≤ 0 if it has a plain form."""
        combination = self.reader.expand(node, allow_infinite=True)
        if sign < 0:
            combination = combination.map(LinearMap.__neg__, np.negative)
        if np.isposinf(combination.offset.real).any() or np.isnan(combination.offset).any():
            raise ModelError(f"A bound on {describe(node)} is an infinity (inf) of the wrong sign.")
        if not combination.nonlinear():
            affine = real_rows(self.reader.assemble(combination), False)
            self.add_rows(Rows(affine.matrix, np.full(node.size, -np.inf), -affine.offset))
            return True
        if len(combination.blocks) == 1 and self._add_entrywise(combination):
            return True
        return node.size == 1 and self._add_ball(node, sign)

    def _add_entrywise(self, combination: Combination) -> bool:
        """A bound on abs, square, norm_inf, max or min, which bounds each entry inside."""
        ((atom, block),) = combination.nonlinear()
        name = kind(atom)
        is_square = name == "power" and exponent(atom) == 2
        if not (is_square or name in ("abs", "norm_inf", "max", "min")):
            return False
        inner = atom.args[0]
        limits = _limits(atom, -block if name == "min" else block, combination.offset)
        if limits is None or inner.is_complex():
            return False
        if name in ("norm_inf", "max", "min"):
            limits = limits[reduced_into(atom)]
        if is_square:
            limits = np.sign(limits) * np.sqrt(np.abs(limits))
        if name != "min" and kind(inner) == "abs" and not inner.args[0].is_complex():
            name, inner = "abs", inner.args[0]
        if not inner.is_affine():
            return False
        lower, upper = -np.inf if name == "max" else -limits, np.inf if name == "min" else limits
        self._add_range(self.reader.real(inner), lower, upper)
        return True

    def _add_implied(self, constraint: cp.Constraint) -> None:
        """A constraint with no plain form, such as a p-norm ball, may still bound each entry."""
        name = kind(constraint)
        if name == "soc" and constraint.args[0].is_constant():
            radii, inner = flat(value_of(constraint.args[0])), constraint.args[1]
            if inner.ndim == 2 and constraint.axis == 1:
                radii = radii[:, None]
            self._bound_entries(inner, np.broadcast_to(radii, inner.shape or (1,)).ravel("F"))
        elif name in _SIGNS:
            combination = self.reader.expand(constraint.expr, allow_infinite=True)
            if len(combination.blocks) != 1 or not combination.nonlinear():
                return
            ((atom, block),) = combination.nonlinear()
            side = -1.0 if kind(atom) == "minimum" else 1.0
            sign = _SIGNS[name]
            limits = _limits(atom, block if side * sign > 0 else -block, sign * combination.offset)
            if limits is not None:
                self._bound_arguments(atom, limits)

    def _bound_arguments(self, atom: cp.Expression, limits: Array) -> None:
        """What atom ≤ limits, or minimum ≥ −limits, says of each entry of its arguments."""
        name = kind(atom)
        if name in ("maximum", "minimum"):
            ends = (-np.inf, limits) if name == "maximum" else (-limits, np.inf)
            for arg in atom.args:
                if arg.is_affine() and not arg.is_constant() and arg.shape == atom.shape:
                    self._add_range(self.reader.real(arg), *ends)
        elif name in ("normnuc", "sigma_max", "abs"):
            self._bound_entries(atom.args[0], np.resize(limits, atom.args[0].size))
        elif name in ("norm1", "norm_inf") or (name == "pnorm" and exponent(atom) >= 1):
            self._bound_entries(atom.args[0], limits[reduced_into(atom)])

    def _bound_entries(self, node: cp.Expression, limits: Array) -> None:
        if node.is_affine():
            limits = np.tile(limits, 2 if node.is_complex() else 1)
            self._add_range(self.reader.real(node), -limits, limits)

    def _add_ball(self, node: cp.Expression, sign: float) -> bool:
        terms = TermReader(self.reader)
        terms.add(node, np.array([sign]))
        norm, radius = terms.norm(), -terms.constant
        others = terms.nuclear or terms.foreign or terms.domains or terms.constraints
        if others or terms.linear.any() or radius <= 0:
            return False
        if norm and not terms.smooth and (norm.groups.singletons or norm.groups.count == 1):
            argument, factors = norm.argument, norm.weights[norm.groups.labels]
            order = 1 if norm.groups.singletons else 2
        elif not norm and len(terms.smooth) == 1 and terms.smooth[0].quadratic:
            (term,) = terms.smooth
            argument, factors = Affine(term.matrix, term.offset), np.sqrt(term.weights / 2)
            order, radius = 2, radius**0.5
        else:
            return False
        scaled = Affine(argument.matrix.scale_rows(factors), factors * argument.offset)
        self.balls.append(Ball(scaled, order, radius))
        return True


def _limits(atom: cp.Expression, block: LinearMap, offset: Array) -> Array | None:
    """The upper limit on each entry of the atom, if block · atom + offset ≤ 0 says just that."""
    picks = block.real().sparse()
    if (np.diff(picks.indptr) != 1).any() or (picks.data < 0).any():
        return None
    limits = np.full(atom.size, np.inf)
    np.minimum.at(limits, picks.indices, -offset.real / picks.data)
    return limits
