"""Constraints as a box, rows and balls, where they are equivalent to those."""

from __future__ import annotations

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from nrcmodel.errors import ModelError
from nrcmodel.model import matrices
from nrcmodel.model.boxes import image_range
from nrcmodel.model.matrices import Array
from nrcmodel.model.program import Affine, Ball, Foreign, Rows, join_rows
from nrcmodel.reading.affine import AffineReader, Combination, as_matrix, real_rows
from nrcmodel.reading.atoms import describe, kind
from nrcmodel.reading.foreign import foreign_constraint
from nrcmodel.reading.linear_atoms import reduced_into
from nrcmodel.reading.terms import TermReader, exponent

_SIGNS = {"inequality": 1.0, "nonpos": 1.0, "nonneg": -1.0}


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

    def add_rows(self, rows: Rows) -> None:
        """Rows with one entry narrow the box; the others are kept."""
        single = matrices.row_counts(rows.matrix) == 1
        if single.any():
            bounds = rows if single.all() else rows.take(np.flatnonzero(single))
            entries = matrices.compact(sp.csr_array(bounds.matrix))
            ends = np.array([bounds.lower, bounds.upper]) / entries.data + 0.0
            low, high = np.where(entries.data > 0, ends, ends[::-1])
            np.maximum.at(self.lower, entries.indices, low)
            np.minimum.at(self.upper, entries.indices, high)
        if not single.all():
            self._rows.append(rows.take(np.flatnonzero(~single)) if single.any() else rows)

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
            combination = combination.map(lambda block: -block)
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
        name, picks = kind(atom), matrices.compact(sp.csr_array(as_matrix(block).real))
        is_square = name == "power" and exponent(atom) == 2
        if not (is_square or name in ("abs", "norm_inf", "max", "min")):
            return False
        inner, factors = atom.args[0], -picks.data if name == "min" else picks.data
        if (matrices.row_counts(picks) != 1).any() or (factors < 0).any() or inner.is_complex():
            return False
        limits = np.full(atom.size, np.inf)
        np.minimum.at(limits, picks.indices, -combination.offset.real / factors)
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
        scaled = Affine(matrices.scale_rows(argument.matrix, factors), factors * argument.offset)
        self.balls.append(Ball(scaled, order, radius))
        return True
