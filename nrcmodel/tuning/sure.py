"""Stein's unbiased risk estimate (SURE), for least squares with Gaussian noise."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from nrcmodel.canon.atoms import describe
from nrcmodel.canon.data_term import DataTerm, has_complex_data
from nrcmodel.canon.terms import is_square
from nrcmodel.canon.trees import evaluated, replaced
from nrcmodel.errors import ModelError
from nrcmodel.linalg.arrays import Array
from nrcmodel.tuning.variants import Score, Variant

_PROBES, _ONE_PROBE = 3, 10_000  # random probes of the divergence; with this many rows one will do
# The size of a probe, as a share of sigma. An enhanced fit changes steeply near its thresholds, and
# smaller probes meet too few of those. With many rows they meet enough, and are less biased.
_STEP, _STEP_IF_MANY = 0.5, 0.1
# The estimate scatters as the root of the degrees of freedom, so its least value tends to lie where
# those are too many. This many roots are added to them; with many degrees that hardly matters.
_CAUTION = 1.5


class Sure:
    """Stein's unbiased estimate of the mean squared error of the fit to each datum.

    With r = fit − data it is (‖r‖² + 2σ²·(d + 1.5√d) − nσ²)/n. The divergence d of the fit comes
    from its response to random signs added to the data (Ramani, Blu and Unser), the same at every
    weight.
    """

    def __init__(self, data: DataTerm, sigma: float, rng: np.random.Generator) -> None:
        self._atoms = [atom for block in data.blocks for atom in block.atoms]
        for atom in self._atoms:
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
        # With these signs, y − Ax and Ax − y get the same perturbed data.
        live = [data.orientation(r) * rows for r, rows in zip(residuals, live, strict=True)]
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
        return {atom: replaced(atom, changes.get) for atom in self._atoms}

    def _squares(self, residuals: Sequence[Array]) -> float:
        return self._data_term(residuals) - self._constant

    def _data_term(self, residuals: Sequence[Array]) -> float:
        """The data term at these residuals, so that its weights and masks count."""
        term = self._data.rebuilt(self._swapped(list(map(cp.Constant, residuals))), alone=True)
        # What is left of the variables, such as a ridge stacked under the residuals, holds no data.
        zeros = {variable: cp.Constant(np.zeros(variable.shape)) for variable in term.variables()}
        return float(np.ravel(evaluated(replaced(term, zeros.get)))[0])

    def score(self, outputs: Sequence[Sequence[Array]]) -> Score:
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
        mean = squares / (self._weight * self._count)
        return Score(mean - self._sigma**2, self._sigma**2 * (2 / self._count) ** 0.5)


def _signs(rng: np.random.Generator, shape: tuple[int, ...], is_complex: bool) -> Array:
    signs = rng.choice([-1.0, 1.0], (2, *shape))
    return (signs[0] + 1j * signs[1]) / np.sqrt(2) if is_complex else signs[0]
