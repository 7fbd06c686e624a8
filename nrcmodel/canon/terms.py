"""A scalar cost as a list of plain terms."""

from __future__ import annotations

from dataclasses import replace

import cvxpy as cp
import numpy as np

from nrcmodel.canon.affine import AffineCanonicaliser, on_real_rows, real_rows
from nrcmodel.canon.atoms import DeclaredAtom, PenaltyAtom, describe, is_linear_atom, kind
from nrcmodel.canon.conic_terms import conic_term
from nrcmodel.canon.constants import flat, value_of
from nrcmodel.canon.extrapolated import Extrapolated
from nrcmodel.canon.linear_atoms import positions, reduced_into
from nrcmodel.canon.loss_table import loss_form
from nrcmodel.errors import ModelError
from nrcmodel.linalg.arrays import Array
from nrcmodel.linalg.factors import square_root
from nrcmodel.linalg.groups import Groups
from nrcmodel.linalg.maps import LinearMap, wrap
from nrcmodel.model.extrapolation import extrapolated
from nrcmodel.model.losses import HALF_SQUARE
from nrcmodel.model.nrc import Curvature
from nrcmodel.model.program import Affine, ConicTerm, Norm, Nuclear, Rows, Smooth, join_affine


def exponent(atom: cp.Expression) -> float:
    """The p of a power or a p-norm."""
    return float(value_of(atom.p) if isinstance(atom.p, cp.Expression) else atom.p)


def is_euclidean(atom: cp.Expression) -> bool:
    return kind(atom) == "abs" or (kind(atom) == "pnorm" and exponent(atom) == 2)


def is_square(atom: cp.Expression) -> bool:
    """Whether the atom is a quadratic function of its affine argument, in any usual spelling."""
    if kind(atom) == "power" and not isinstance(atom.p, cp.Parameter):
        is_squared = exponent(atom) == 2
    else:
        is_squared = kind(atom) in ("quad_over_lin", "quadform") and atom.args[1].is_constant()
    inner = atom.args[0] if is_squared else None
    return inner is not None and (inner.args[0] if is_euclidean(inner) else inner).is_affine()


def _members(atom: cp.Expression) -> Array:
    return np.arange(atom.size) if kind(atom) == "abs" else reduced_into(atom)


class TermCollector:
    """Collects the terms of Σ weights · expression over calls to ``add``."""

    def __init__(self, canon: AffineCanonicaliser) -> None:
        self.canon = canon
        self.linear = np.zeros(canon.layout.size)
        self.constant = 0.0
        self.smooth: list[Smooth] = []
        self.rounded: list[Smooth] = []
        self.nuclear: list[Nuclear] = []
        self.conic: list[ConicTerm] = []
        self.domains: list[Rows] = []
        self.constraints: list[cp.Constraint] = []
        self.declarations: list[Curvature] = []
        self.unread: list[str] = []
        self.penalties: list[tuple[PenaltyAtom, float]] = []
        self._norms: list[tuple[Affine, Array, Array]] = []

    def add(self, node: cp.Expression, weights: Array) -> None:
        combination = self.canon.expand(node)
        self.constant += float((weights @ combination.offset).real)
        nonlinear = combination.nonlinear()
        if len(nonlinear) < len(combination.blocks):
            self.linear += self.canon.assemble(combination).matrix.adjoint(weights).real
        for atom, block in nonlinear:
            self._add_atom(atom, block.adjoint(weights).real)

    def norm(self) -> Norm | None:
        """All the norm terms as one, ordered so that groups of one size are tiled."""
        if not self._norms:
            return None
        starts = np.cumsum([0] + [len(weights) for _, _, weights in self._norms])
        labels = np.concatenate([term[1] + starts[i] for i, term in enumerate(self._norms)])
        weights = np.concatenate([weights for _, _, weights in self._norms])
        argument = join_affine([term[0] for term in self._norms], len(self.linear))
        used = weights > 0
        if not used.all():
            argument = argument.rows(np.flatnonzero(used[labels]))
            labels, weights = (np.cumsum(used) - 1)[labels[used[labels]]], weights[used]
        if not len(weights):
            return None
        groups = Groups(labels, len(weights))
        if not groups.depth and np.ptp(groups.sizes()) == 0:
            order = np.argsort(labels, kind="stable").reshape(groups.count, -1).T.ravel()
            argument, groups = argument.rows(order), Groups(labels[order], groups.count)
        return Norm(argument, groups, weights)

    def _add_atom(self, atom: cp.Expression, weights: Array) -> None:
        if kind(atom) == "quadform" and atom.args[0].is_affine():
            self._add_quadratic_form(atom, float(weights[0]))
            return
        concave = atom.is_concave() and not atom.is_convex()
        if ((-weights if concave else weights) < 0).any() and not atom.is_affine():
            fault = "is concave and has a positive" if concave else "has a negative"
            raise ModelError(f"The term {describe(atom)} {fault} weight in the cost to minimise.")
        if isinstance(atom, PenaltyAtom):
            self.penalties.append((atom, float(weights[0])))
            if weights[0] > 0:
                self.add(atom.spec.psi1.expression, weights)
                self.constraints += atom.spec.psi1.constraints
        elif isinstance(atom, DeclaredAtom):
            self._add_declared(atom, weights)
        elif kind(atom) in ("max", "min") and atom.size == atom.args[0].size:
            self.add(atom.args[0], weights)  # of one entry, as in CVXPY's 1-norm of a column
        elif kind(atom) == "indicator":
            self.constraints += atom.args
        elif not (
            self._add_squared(atom, weights)
            or self._add_norm(atom, weights)
            or self._add_excess(atom, weights)
            or self._add_loss(atom, weights)
        ):
            self.conic.append(conic_term(self.canon, atom, weights))
            self.unread.append(describe(atom))

    def _add_declared(self, atom: DeclaredAtom, weights: Array) -> None:
        term, arg, curvature = atom.args
        smooth, unread, declared = len(self.smooth), len(self.unread), len(self.declarations)
        self.add(term, weights)
        # The declaration covers the whole term, so nothing inside it may count again.
        self.smooth[smooth:] = [replace(part, declared=True) for part in self.smooth[smooth:]]
        del self.unread[unread:], self.declarations[declared:]
        bound, matrix = flat(value_of(curvature), arg.shape), self.canon.real(arg).matrix
        if (bound < 0).any():
            raise ModelError(f"The curvature declared for {describe(term)} is negative.")
        bound = np.tile(weights[0] * bound, matrix.shape[0] // arg.size)
        self.declarations.append(Curvature(matrix, bound, describe(term)))

    def _add_squared(self, atom: cp.Expression, weights: Array) -> bool:
        """Any spelling of Σ weights · |affine|²."""
        if kind(atom) == "quad_over_lin" and atom.args[1].is_constant():
            denominator = flat(value_of(atom.args[1])).real[0]
            if denominator <= 0:
                raise ModelError(f"The denominator of {describe(atom)} must be positive.")
            weights = weights[reduced_into(atom)] / denominator
        elif not (kind(atom) == "power" and exponent(atom) == 2):
            return False
        inner = atom.args[0]
        while not inner.is_affine():
            if is_euclidean(inner) or (kind(inner) == "norm1" and inner.args[0].size == 1):
                weights, inner = weights[_members(inner)], inner.args[0]
            elif is_linear_atom(inner) and (multiples := self._as_multiples(inner)):
                inner, picks = multiples
                weights = abs(picks).column_squares(weights)
            elif inner.is_convex() and inner.is_nonneg():
                # The square stays in the objective, where a solver keeps more digits of it.
                self.conic.append(conic_term(self.canon, inner, weights, squared=True))
                self.unread.append(describe(atom))
                return True
            else:
                return False
        argument = self.canon.real(inner)
        if weights.any():
            weights = 2 * np.tile(weights, 1 + inner.is_complex())
            self.smooth.append(
                Smooth(HALF_SQUARE, weights, argument.matrix, argument.offset, describe(atom))
            )
        return True

    def _as_multiples(self, node: cp.Expression) -> tuple[cp.Expression, LinearMap] | None:
        """(atom, matrix) if each entry of the node is a multiple of one entry of one atom."""
        combination = self.canon.expand(node)
        if len(combination.blocks) != 1 or combination.offset.any():
            return None
        ((atom, block),) = combination.blocks.values()
        return (atom, block) if (block.row_counts() <= 1).all() else None

    def _add_quadratic_form(self, atom: cp.Expression, weight: float) -> None:
        # The matrix is factored here because psd_wrap is a promise that nobody has checked.
        if weight == 0:
            return
        node = atom.args[1]
        form = np.sign(weight) * value_of(node.args[0] if kind(node).endswith("_wrap") else node)
        is_complex = atom.args[0].is_complex()
        matrix = wrap(form.reshape(atom.args[0].size, -1))
        entries = (on_real_rows(matrix, True) if is_complex else matrix.real()).entries()
        roots = square_root(wrap((entries + entries.T) / 2))
        if roots is None:
            raise ModelError(f"The term {describe(atom)} is not convex: check its matrix and sign.")
        inner = real_rows(self.canon.complex(atom.args[0]), is_complex)
        for root, terms in zip(roots, (self.smooth, self.rounded), strict=True):
            if root.shape[0]:
                weights = np.full(root.shape[0], 2 * abs(weight))
                matrix = (root @ inner.matrix).compact()
                terms.append(
                    Smooth(HALF_SQUARE, weights, matrix, root @ inner.offset, describe(atom))
                )

    def _add_norm(self, atom: cp.Expression, weights: Array) -> bool:
        name = kind(atom)
        if not (is_euclidean(atom) or name in ("norm1", "normnuc")):
            return False
        inner = atom.args[0]
        while name != "normnuc" and kind(inner) == "abs":
            inner = inner.args[0]
        if not inner.is_affine():
            if name not in ("norm1", "abs") or not (inner.is_nonneg() and inner.is_convex()):
                return False
            self.add(inner, weights[_members(atom)])
            return True
        argument = self.canon.real(inner)
        if name == "normnuc":
            if weights[0] > 0:
                rows, columns = (*inner.shape, 1, 1)[:2]
                self.nuclear.append(Nuclear(argument, (rows, columns), float(weights[0])))
            return True
        labels = _members(atom)
        if name == "norm1":
            labels, weights = np.arange(inner.size), weights[labels]
        self._norms.append((argument, np.tile(labels, 1 + inner.is_complex()), weights))
        return True

    def _add_excess(self, atom: cp.Expression, weights: Array) -> bool:
        """pos(|t| − c) for real t and c ≥ 0, which is ½|t − c| + ½|t + c| − c."""
        if kind(atom) != "maximum" or len(atom.args) != 2 or not atom.args[1].is_zero():
            return False
        combination = self.canon.expand(atom.args[0])
        if len(combination.blocks) != 1 or atom.args[0].size != atom.size:
            return False
        ((modulus, block),), level = combination.blocks.values(), -combination.offset.real
        if kind(modulus) != "abs" or not block.is_identity or (level < 0).any():
            return False
        if not modulus.args[0].is_affine() or modulus.args[0].is_complex():
            return False
        argument = self.canon.real(modulus.args[0])
        for shift in (-level, level):
            shifted = Affine(argument.matrix, argument.offset + shift)
            self._norms.append((shifted, np.arange(atom.size), weights / 2))
        self.constant -= float(weights @ level)
        return True

    def _add_loss(self, atom: cp.Expression, weights: Array) -> bool:
        form = atom.form() if isinstance(atom, Extrapolated) else loss_form(atom)
        if form is None or not form.argument.is_affine() or form.argument.is_complex():
            return False
        argument = self.canon.real(form.argument)
        if form.argument.size != atom.size:
            argument = argument.rows(flat(positions(form.argument), atom.shape))
        if np.any(form.slope):
            self.linear += argument.matrix.adjoint(weights * form.slope)
        self.constant += float(weights @ (form.slope * argument.offset + form.constant))
        argument = Affine(argument.matrix, argument.offset + form.shift)
        weights = weights * form.factor
        is_edged = np.full(atom.size, form.loss.half_line)
        if form.bounds:
            is_edged &= np.isinf(form.bounds[0])
        if is_edged.any():
            self.domains.append(Rows.between(_some(argument, is_edged), 0.0, np.inf))
        for rows in (is_edged & (weights != 0), ~is_edged & (weights != 0)):
            if rows.any():
                loss, own = form.loss, _some(argument, rows)
                loss = extrapolated(loss, *(b[rows] for b in form.bounds)) if form.bounds else loss
                self.smooth.append(
                    Smooth(loss, weights[rows], own.matrix, own.offset, describe(atom))
                )
        return True


def _some(argument: Affine, rows: Array) -> Affine:
    return argument if rows.all() else argument.rows(np.flatnonzero(rows))
