"""Estimates of a solution's error that need no truth. Each solves a few variants of the model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import cvxpy as cp
import numpy as np

from nrcmodel.canon.atoms import PenaltyAtom, describe, kind
from nrcmodel.canon.data_term import DataTerm, has_complex_data, is_likelihood
from nrcmodel.canon.extrapolated import Extrapolated
from nrcmodel.canon.terms import is_square
from nrcmodel.canon.trees import domain_of, evaluated, replaced
from nrcmodel.errors import ModelError
from nrcmodel.linalg.arrays import Array

_PROBES, _ONE_PROBE = 3, 10_000  # random probes of the divergence; with this many rows one will do
# The size of a probe, as a share of sigma. An enhanced fit changes steeply near its thresholds, and
# smaller probes meet too few of those. With many rows they meet enough, and are less biased.
_STEP, _STEP_IF_MANY = 0.5, 0.1
# The estimate scatters as the root of the degrees of freedom, so its least value tends to lie where
# those are too many. This many roots are added to them; with many degrees that hardly matters.
_CAUTION = 1.5
_EDGE = 1e-3  # a prediction counts as at least this share of their mean, where 0 costs infinity


@dataclass(frozen=True, eq=False)
class Variant:
    """A cost to solve, under some further constraints, and what to read off each solution."""

    cost: cp.Expression
    constraints: Sequence[cp.Constraint]
    outputs: Sequence[cp.Expression]


class Criterion(Protocol):
    variants: list[Variant]

    def score(self, outputs: Sequence[Sequence[Array]]) -> float: ...


class Sure:
    """Stein's unbiased estimate of the mean squared error of the fit to each datum.

    With r = fit − data it is (‖r‖² + 2σ²·div − nσ²)/n. The divergence of the fit comes from its
    response to random signs added to the data (Ramani, Blu and Unser), the same at every weight.
    """

    def __init__(self, data: DataTerm, sigma: float, rng: np.random.Generator) -> None:
        for atom in data.arguments:
            if not is_square(atom):
                raise ModelError(
                    f"SURE needs least squares and Gaussian noise, and {describe(atom)} is another "
                    "loss. Leave sigma out, to cross-validate."
                )
        self._data, self._sigma = data, sigma
        self._residuals = residuals = data.residuals()
        live = [data.live_rows(residual) for residual in residuals]
        self._count = sum(map(np.count_nonzero, live))
        count, share = (_PROBES, _STEP) if self._count < _ONE_PROBE else (1, _STEP_IF_MANY)
        self._step = share * sigma
        self._probes = [
            [
                rows * _signs(rng, r.shape, has_complex_data(r))
                for r, rows in zip(residuals, live, strict=True)
            ]
            for _ in range(count)
        ]
        self.variants = [Variant(data.rebuilt({}), (), residuals)]
        for probe in self._probes:
            moved = [r - self._step * signs for r, signs in zip(residuals, probe, strict=True)]
            self.variants.append(Variant(data.rebuilt(self._swapped(moved)), (), residuals))
        self._constant = self._data_term([np.zeros(r.shape) for r in residuals])
        self._weight = self._squares(self._probes[0]) / self._count  # the mean, of a row

    def _swapped(self, residuals: Sequence[Any]) -> dict[cp.Expression, cp.Expression]:
        changes = dict(zip(self._residuals, residuals, strict=True))
        return {atom: replaced(atom, changes.get) for atom in self._data.arguments}

    def _squares(self, residuals: Sequence[Array]) -> float:
        return self._data_term(residuals) - self._constant

    def _data_term(self, residuals: Sequence[Array]) -> float:
        """The data term at these residuals, so that its weights and masks count."""
        term = self._data.rebuilt(self._swapped(list(map(cp.Constant, residuals))), alone=True)
        # What is left of the variables, such as a ridge stacked under the residuals, holds no data.
        zeros = {variable: cp.Constant(np.zeros(variable.shape)) for variable in term.variables()}
        return float(evaluated(replaced(term, zeros.get)))

    def score(self, outputs: Sequence[Sequence[Array]]) -> float:
        plain, divergence = outputs[0], 0.0
        for probe, moved in zip(self._probes, outputs[1:], strict=True):
            responses = [(b - a) / self._step for a, b in zip(plain, moved, strict=True)]
            more, less = (
                self._squares([p + sign * r for p, r in zip(probe, responses, strict=True)])
                for sign in (1, -1)
            )
            divergence += (more - less) / 4 / len(self._probes)
        divergence += _CAUTION * (self._weight * max(divergence, 0.0)) ** 0.5
        squares = self._squares(plain) + 2 * self._sigma**2 * divergence
        return squares / (self._weight * self._count) - self._sigma**2


def _signs(rng: np.random.Generator, shape: tuple[int, ...], is_complex: bool) -> Array:
    signs = rng.choice([-1.0, 1.0], (2, *shape))
    return (signs[0] + 1j * signs[1]) / np.sqrt(2) if is_complex else signs[0]


class CrossValidation:
    """The data term on the rows that each fold left out, summed over the folds.

    A row is left out by making its argument a constant, so the design of B does not see it.
    """

    def __init__(
        self,
        data: DataTerm,
        sign: int,
        folds: int,
        rng: np.random.Generator,
        convex: Sequence[PenaltyAtom],
    ) -> None:
        """The folds solve the ``convex`` penalties as their convex parts."""
        self._convex = {atom: atom.spec.psi1.expression for atom in convex}
        if data.is_declared:
            raise ModelError(
                "Cross-validation cannot tell how much of the curvature that strongly_convex "
                "declares is left in a fold. Give sigma, or a function as the method."
            )
        self._data, self._sign, self._linear = data, sign, data.linear_parts()
        live = [data.live_rows(argument) for argument in data.arguments.values()]
        counts = list(map(np.count_nonzero, live))
        if sum(counts) < folds:
            raise ModelError(f"The data term has {sum(counts)} rows, too few for {folds} folds.")
        numbers = np.split(rng.permutation(sum(counts)) % folds, np.cumsum(counts))
        self._folds = {
            atom: np.full(rows.shape, -1) for atom, rows in zip(data.arguments, live, strict=True)
        }
        for labels, rows, own in zip(self._folds.values(), live, numbers, strict=False):
            labels[rows] = own
        factor = folds / (folds - 1)  # as if the cost held the mean of the rows
        domain = [c for atom in data.arguments for c in domain_of(atom)]
        outputs = [*data.arguments.values(), *self._linear]
        self.variants = [
            Variant(self._without(fold, factor), domain, outputs) for fold in range(folds)
        ]

    def _without(self, fold: int, factor: float) -> cp.Expression:
        data, changes = self._data, {}
        for atom, argument in data.arguments.items():
            kept = self._folds[atom] != fold
            masked = cp.multiply(kept, argument)
            masked = masked + ~kept if is_likelihood(atom) else masked  # 1 is in every domain
            changes[atom] = factor * data.with_argument(atom, masked)
        for node, atom in self._linear.items():
            changes[node] = cp.multiply(factor * (self._folds[atom] != fold), node)
        return replaced(data.rebuilt(changes), self._convex.get)

    def score(self, outputs: Sequence[Sequence[Array]]) -> float:
        data, changes = self._data, {}
        owners = {**{atom: atom for atom in data.arguments}, **self._linear}
        for (node, atom), values in zip(owners.items(), zip(*outputs, strict=True), strict=True):
            labels = np.maximum(self._folds[atom], 0)
            predicted = np.take_along_axis(np.array(values), labels[None], axis=0)[0]
            if node is atom and is_likelihood(atom) and domain_of(atom):
                edge = -1.0 * (
                    kind(atom.original if isinstance(atom, Extrapolated) else atom) == "log1p"
                )
                predicted = np.maximum(predicted, edge + _EDGE * np.mean(np.abs(predicted - edge)))
            known = cp.Constant(predicted)
            changes[node] = data.with_argument(atom, known) if node is atom else known
        return self._sign * float(evaluated(data.rebuilt(changes, alone=True)))
