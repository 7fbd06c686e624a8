"""Constraints as a box, rows and balls, where they are equivalent to those."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from nrcmodel.canon.affine import AffineCanonicaliser, Combination, real_rows
from nrcmodel.canon.atoms import describe, kind
from nrcmodel.canon.conic_terms import conic_constraint
from nrcmodel.canon.duals import DualRule, DualSolution, dual_shape, shaped
from nrcmodel.canon.implied import implied_rows, upper_limits
from nrcmodel.canon.linear_atoms import reduced_into
from nrcmodel.canon.missing import filled, infinities_as_missing, uses_missing
from nrcmodel.canon.terms import TermCollector, exponent
from nrcmodel.canon.trees import domain_of
from nrcmodel.errors import ModelError
from nrcmodel.linalg.arrays import Array, positive_or_one
from nrcmodel.linalg.boxes import image_range
from nrcmodel.linalg.maps import LinearMap, selection
from nrcmodel.model.program import Affine, Ball, ConicTerm, Rows, join_rows

SIGNS = {"inequality": 1.0, "nonpos": 1.0, "nonneg": -1.0}
# Bounds that cross by less than this, relative and absolute, were meant to meet.
_CROSSING, _LEAST_CROSSING = 1e-12, 1e-15


class ConstraintCollector:
    """Collects constraints over calls to ``add``, narrowing the given box."""

    def __init__(self, canon: AffineCanonicaliser, lower: Array, upper: Array) -> None:
        self.canon = canon
        self.lower, self.upper = lower, upper
        self.balls: list[Ball] = []
        self.conic: list[ConicTerm] = []
        self.implied: list[Rows] = []
        self._rows: list[tuple[Rows, Array]] = []  # with their places in the program, once known

    def add(self, constraint: cp.Constraint) -> DualRule:
        name = kind(constraint)
        if name in ("equality", "zero"):
            node = constraint.expr
            is_complex, shape = node.is_complex(), node.shape
            rule = self._add_range(real_rows(self.canon.complex(node), is_complex), 0.0, 0.0)
            parts = np.array([1, 1j]) if is_complex else np.ones(1)
            return lambda duals: shaped(parts @ rule(duals).reshape(len(parts), -1), shape)
        if name in SIGNS and (found := self._add_inequality(constraint.expr, SIGNS[name])):
            return lambda duals: shaped(found(duals), dual_shape(constraint.expr))
        return self._add_conic(constraint)

    def add_rows(self, rows: Rows) -> DualRule:
        """Rows with one entry narrow the box; the others are kept."""
        single = rows.matrix.row_counts() == 1
        bounds, places = None, np.full(len(rows) - np.count_nonzero(single), -1)
        if single.any():
            picked = rows if single.all() else rows.take(np.flatnonzero(single))
            entries = picked.matrix.sparse()
            ends = np.array([picked.lower, picked.upper]) / entries.data + 0.0
            low, high = np.where(entries.data > 0, ends, ends[::-1])
            np.maximum.at(self.lower, entries.indices, low)
            np.minimum.at(self.upper, entries.indices, high)
            bounds = (entries.indices, entries.data, low, high)
        if len(places):
            self._rows.append(
                (rows.take(np.flatnonzero(~single)) if single.any() else rows, places)
            )

        def multipliers(duals: DualSolution) -> Array:
            found = np.zeros(len(single))
            found[single] = duals.of_bounds(*bounds) if bounds else 0
            found[~single] = duals.of_rows(places)
            return found

        return multipliers

    def box(self) -> tuple[Array, Array]:
        """The bounds. Those that cross only by rounding meet, at the one nearer to zero."""
        crossed = np.flatnonzero(self.lower > self.upper)
        low, high = self.lower[crossed], self.upper[crossed]
        nearer = np.where(np.abs(low) < np.abs(high), low, high)
        meet = low - high <= _CROSSING * np.abs(nearer) + _LEAST_CROSSING
        self.lower[crossed[meet]] = self.upper[crossed[meet]] = nearer[meet]
        return self.lower, self.upper

    def rows(self) -> Rows:
        """The rows, without those that the box implies."""
        joined = join_rows([rows for rows, _ in self._rows], len(self.lower))
        if not len(joined):
            return joined
        least, greatest = image_range(joined.matrix, self.lower, self.upper)
        margin = _LEAST_CROSSING * (joined.matrix.row_counts() == 0)
        needed = (least < joined.lower - margin) | (greatest > joined.upper + margin)
        numbers, start = np.where(needed, np.cumsum(needed) - 1, -1), 0
        for _, places in self._rows:
            places[:], start = numbers[start : start + len(places)], start + len(places)
        return joined if needed.all() else joined.take(np.flatnonzero(needed))

    def _add_range(self, affine: Affine, lower: Array | float, upper: Array | float) -> DualRule:
        return self.add_rows(Rows.between(affine, lower, upper))

    def _add_conic(self, constraint: cp.Constraint) -> DualRule:
        if not constraint.is_dcp():
            raise ModelError(f"The constraint {describe(constraint)} is not convex.")
        self.implied += implied_rows(self.canon, constraint, SIGNS.get(kind(constraint)))
        name = kind(constraint)
        if name in SIGNS:
            offset = self.canon.expand(constraint.expr, allow_infinite=True).offset
            if not np.isfinite(offset).all():
                return self._add_finite_entries(constraint.expr, SIGNS[name], np.isfinite(offset))
        if name == "psd" and constraint.expr.is_complex() and constraint.expr.ndim == 2:
            return self._add_complex_semidefinite(constraint.expr)
        self.conic.append(conic_constraint(self.canon, constraint))
        return lambda duals: duals.of_conic(constraint)

    def _add_finite_entries(self, node: cp.Expression, sign: float, finite: Array) -> DualRule:
        """sign · node ≤ 0 in the entries that have a limit, since a solver takes no infinity."""
        entries = cp.vec(infinities_as_missing(node), order="F")[np.flatnonzero(finite)]
        if uses_missing(entries):
            raise ModelError(f"The data in {describe(node)} holds infinity (inf) that is no bound.")
        kept = sign * filled(entries) <= 0
        self.conic.append(conic_constraint(self.canon, kept))
        spread = selection(np.flatnonzero(finite), node.size)
        return lambda duals: shaped(spread.adjoint(np.ravel(duals.of_conic(kept))), node.shape)

    def _add_complex_semidefinite(self, matrix: cp.Expression) -> DualRule:
        """CVXPY's own real form takes two blocks of the dual to be equal, as they need not be."""
        real, imag, order = cp.real(matrix), cp.imag(matrix), matrix.shape[0]
        whole = cp.bmat([[real, -imag], [imag, real]]) >> 0
        self.conic.append(conic_constraint(self.canon, whole))
        halves = np.hstack([np.eye(order), 1j * np.eye(order)])
        return lambda duals: halves @ duals.of_conic(whole) @ halves.conj().T

    def _add_inequality(self, node: cp.Expression, sign: float) -> DualRule | None:
        """Read sign · node ≤ 0 if it has a plain form."""
        combination = self.canon.expand(node, allow_infinite=True)
        if sign < 0:
            combination = combination.map(LinearMap.__neg__, np.negative)
        if np.isposinf(combination.offset.real).any() or np.isnan(combination.offset).any():
            raise ModelError(f"A bound on {describe(node)} is an infinity (inf) of the wrong sign.")
        if not combination.nonlinear():
            affine = real_rows(self.canon.assemble(combination), False)
            return self.add_rows(Rows(affine.matrix, np.full(node.size, -np.inf), -affine.offset))
        if np.isinf(combination.offset).all() and not domain_of(node):
            return lambda duals: np.zeros(node.size)
        if len(combination.blocks) == 1 and (rule := self._add_entrywise(combination)):
            return rule
        is_ball = node.size == 1 and np.isfinite(combination.offset).all()
        return self._add_ball(node, sign) if is_ball else None

    def _add_entrywise(self, combination: Combination) -> DualRule | None:
        """A bound on abs, square, norm_inf, max or min, which bounds each entry inside."""
        ((atom, block),) = combination.nonlinear()
        name = kind(atom)
        is_square = name == "power" and exponent(atom) == 2
        if not (is_square or name in ("abs", "norm_inf", "max", "min")):
            return None
        inner, block = atom.args[0], -block if name == "min" else block
        own = upper_limits(atom, block, combination.offset)
        if own is None or inner.is_complex():
            return None
        owners = reduced_into(atom) if name in ("norm_inf", "max", "min") else np.arange(atom.size)
        limits = np.sign(own) * np.sqrt(np.abs(own)) if is_square else own
        if name != "min" and kind(inner) == "abs" and not inner.args[0].is_complex():
            name, inner = "abs", inner.args[0]
        if not inner.is_affine():
            return None
        lower = -np.inf if name == "max" else -limits[owners]
        rule = self._add_range(
            self.canon.real(inner), lower, np.inf if name == "min" else limits[owners]
        )

        def multipliers(duals: DualSolution) -> Array:
            totals = np.bincount(owners, np.abs(rule(duals)), len(own))
            rates = 0.5 / positive_or_one(limits) if is_square else np.ones(len(own))
            picks = block.real().sparse()
            binding = np.flatnonzero(-combination.offset.real / picks.data == own[picks.indices])
            entries, first = np.unique(picks.indices[binding], return_index=True)
            found = np.zeros(len(picks.data))
            found[binding[first]] = (rates * totals)[entries] / picks.data[binding[first]]
            return found

        return multipliers

    def _add_ball(self, node: cp.Expression, sign: float) -> DualRule | None:
        terms = TermCollector(self.canon)
        terms.add(node, np.array([sign]))
        norm, radius, number = terms.norm(), -terms.constant, len(self.balls)
        others = terms.nuclear or terms.conic or terms.domains or terms.constraints
        if others or terms.linear.any() or radius <= 0:
            return None
        if norm and not terms.smooth and (norm.groups.singletons or norm.groups.count == 1):
            argument, factors = norm.argument, norm.weights[norm.groups.labels]
            order, rate = 1 if norm.groups.singletons else 2, 1.0
        elif not norm and len(terms.smooth) == 1 and terms.smooth[0].quadratic:
            (term,) = terms.smooth
            argument, factors = Affine(term.matrix, term.offset), np.sqrt(term.weights / 2)
            order, radius, rate = 2, radius**0.5, 0.5 / radius**0.5
        else:
            return None
        scaled = Affine(argument.matrix.scale_rows(factors), factors * argument.offset)
        self.balls.append(Ball(scaled, order, radius))
        return lambda duals: np.array([rate * duals.of_ball(number)])
