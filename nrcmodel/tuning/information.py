"""An information criterion: the deviance of the fit, plus a penalty for each fitted number.

Akaike's penalty is 2. It is higher here, because the estimate also chose which numbers to fit.
"""

from __future__ import annotations

import math

import cvxpy as cp
import numpy as np

from nrcmodel.canon.atoms import kind
from nrcmodel.canon.data_term import DataTerm
from nrcmodel.canon.extrapolated import original_of
from nrcmodel.canon.trees import evaluated, nodes_of
from nrcmodel.linalg.arrays import EPS, Array, as_array
from nrcmodel.tuning.dimension import Dimension
from nrcmodel.tuning.folds import count, live_rows
from nrcmodel.tuning.variants import Score

# What choosing a piece adds to the count of fitted numbers, without adaptive weights and with them;
# and what each dimension of a low-rank matrix adds. Measured on models with a known truth.
_CHOICE, _ADAPTIVE_CHOICE, _RANK_CHOICE = 1.0, 1.5, 0.5
_WINSOR = 0.9  # the quantile at which the residuals of a robust loss are clipped
_SEPARATED = math.log(2)  # the logistic loss of one row on the boundary
_FAR = 1e9  # an intensity at which Poisson's loss is linear


def obstacle(data: DataTerm) -> str | None:
    """Why the data term has no deviance that is known, if it has none."""
    families = {block.family for block in data.blocks}
    if len(families) > 1 or "other" in families or data.is_declared or data.unplaced:
        return "its loss is not one of squares, a 2-norm, ℓ1, Huber, pinball, hinge or a likelihood"
    if all(block.has_fixed_scale for block in data.blocks) and not _factor(data):
        return "its loss is not a logistic, softmax, hinge or Poisson one with equal weights"
    return None


def estimates_noise(data: DataTerm, sigma: float | None) -> bool:
    """Whether the score divides by 1 − k/m. Otherwise a constant error in k changes nothing."""
    family = data.blocks[0].family
    return family == "robust" or (family in ("squares", "norm") and sigma is None)


def _factor(data: DataTerm) -> float | None:
    """The number by which the cost multiplies a loss that has a scale of its own."""
    names = {kind(node) for b in data.blocks for node in nodes_of(*map(original_of, b.atoms))}
    if "log" in names:  # its factors are the counts, so the linear part has to tell
        near, far = data.value_at(_FAR), data.value_at(2 * _FAR)
        factor = abs(far - near) / _FAR / sum(int(np.prod(b.shape)) for b in data.blocks)
        is_plain = all(len(block.nodes) == 1 and block.linear for block in data.blocks)
        return factor if is_plain else None
    factors = np.abs(data.factors())
    factors = factors[factors > 0]
    is_known = not names & {"entr", "rel_entr", "log1p"}
    return float(factors[0]) if is_known and np.allclose(factors, factors[0], 1e-9, 0) else None


class InformationCriterion:
    """For m rows and k fitted numbers, with the choices among them counted in, the score is

    RSS/σ² + 2k                     for squares with a known σ,
    m·log[RSS/(1 − k/m)²]           for squares or their norm without one,
    2m·log[mean |r|/(1 − k/m)]      for ℓ1, Huber and pinball, with the largest residuals clipped,
    2·loss + 2k                     for a likelihood or a hinge.
    """

    def __init__(self, data: DataTerm, sign: int, sigma: float | None, is_adaptive: bool) -> None:
        self._data = data
        self._sign = sign
        self._family = data.blocks[0].family
        self._has_fixed_scale = data.blocks[0].has_fixed_scale
        self._sigma = sigma if self._family in ("squares", "norm") else None
        self._choice = _ADAPTIVE_CHOICE if is_adaptive else _CHOICE
        self._live = live_rows(data)
        # A complex residual is two real ones.
        self._copies = 1 + any(block.arguments[0].is_complex() for block in data.blocks)
        self._rows = count(self._live) * self._copies
        self._constant = 0.0
        if self._has_fixed_scale:
            self._factor = _factor(data) or 1.0
        else:
            self._constant = self._at(0.0)
            power = 2 if self._family == "norm" else 1
            self._factor = (self._at(1.0) - self._constant) ** power / count(self._live)
        offsets = np.concatenate([data.model_of(block).offset for block in data.blocks])
        self._least_spread = EPS**0.5 * np.abs(offsets).max() or 1.0  # any less is rounding

    @property
    def uses_sigma(self) -> bool:
        return self._sigma is not None

    def _at(self, residual: float) -> float:
        changes = self._data.changes(lambda block, node: cp.Constant(residual * self._live[block]))
        return self._sign * self._data.value(changes)

    def loss(self) -> float:
        """The data term at the variables' values."""
        changes = self._data.changes(lambda block, node: node)
        return self._sign * self._data.value(changes) - self._constant

    def row_loss(self, loss: float) -> float:
        """What the noise in one row adds to the cost."""
        return self._factor if self._has_fixed_scale else loss / self._rows

    def separates(self, loss: float) -> bool:
        """Whether the fit gets every label right, so that a weaker penalty only scales it up."""
        return self._has_fixed_scale and 0 <= loss < _SEPARATED * self._factor

    def score(self, loss: float, dimension: Dimension) -> Score:
        m = self._rows
        choices = min(dimension.pieces, dimension.free)  # two clusters differ in many pairs
        k = dimension.free + _RANK_CHOICE * dimension.of_ranks + self._choice * choices
        return Score(self._penalised_deviance(loss, k), (2 * m) ** 0.5)

    def _penalised_deviance(self, loss: float, k: float) -> float:
        m = self._rows
        if self._has_fixed_scale:
            return 2 * loss / self._factor + 2 * k
        squares = (loss**2 if self._family == "norm" else loss) / self._factor
        if self._sigma is not None:
            return self._copies * squares / self._sigma**2 + 2 * k
        if k >= m:
            return math.inf
        spread = self._robust_spread() if self._family == "robust" else (squares / m) ** 0.5
        return 2 * m * math.log(max(spread, self._least_spread) / (1 - k / m))

    def _robust_spread(self) -> float:
        parts: list[Array] = [
            np.asarray(as_array(evaluated(block.arguments[0])))[mask]
            for block, mask in self._live.items()
        ]
        residuals = np.concatenate(parts)
        sizes = np.abs(residuals - np.median(residuals.real))
        return float(np.minimum(sizes, np.quantile(sizes, _WINSOR)).mean())
