"""A first guess at a weight: about the least that would suppress the noise.

It scales with the data and with the cost exactly as the best weight does. So the search that starts
from it tries the same estimates, however the model is written.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress

import cvxpy as cp
import numpy as np
from scipy import ndimage

from nrcmodel.canon.atoms import PenaltyAtom, kind
from nrcmodel.canon.data_term import DataTerm
from nrcmodel.canon.trees import UNEVALUABLE, Node, domain_of, evaluated, replaced
from nrcmodel.linalg.arrays import Array, as_array
from nrcmodel.linalg.spectra import Grid
from nrcmodel.tuning.anatomy import Anatomy

_MARGIN = 3.0  # one direction shows less than the whole dual norm, and enhancement wants more
_SMOOTHING = 1 / 40  # of an array's side: signals tend to have about ten pieces
_NOISE_SHARE = 0.25  # without sigma, this share of the data's spread is taken for noise
_STEP = 0.1  # of the residuals' size, in the differences that give that slope
_LEVELS = 10.0 ** np.arange(-4, 9, 0.5)  # intensities, of which the best is taken for typical


def first_guess(
    anatomy: Anatomy, parameter: cp.Parameter, sigma: float | None, rng: np.random.Generator
) -> float | None:
    """The ratio of the regulariser's weight to the data term's; None if there is no telling.

    It is ⟨d, s⟩/g(s) for a few s, a lower bound on the dual norm of the noise's gradient d.
    """
    data, layout = anatomy.data, anatomy.canon.layout
    convex = replaced(
        data.rest(), lambda n: n.spec.psi1.expression if isinstance(n, PenaltyAtom) else None
    )
    g = anatomy.canon.sign * (convex if data.is_weighted else _weighted_part(convex, parameter))
    with np.errstate(all="ignore"), suppress(*UNEVALUABLE):
        matrix = anatomy.design_matrix
        slope, size = _noise(data, sigma)
        noise = rng.standard_normal(matrix.shape[0])
        gradient = matrix.adjoint(slope * noise)
        step = matrix.adjoint(size * noise) / matrix.column_squares().max()
        guesses = []
        for direction in (step, _smoothed(step, layout.grids())):
            # g may be defined for one sign only, as sum(x) is.
            values = [_value(g, anatomy, x) for x in (direction, abs(direction), 0 * step)]
            guesses.append(np.divide(gradient @ direction, np.nanmax(values[:2]) - values[2]))
        usable = [float(guess) for guess in guesses if 0 < guess < math.inf]
        return _MARGIN * max(usable) if usable else None
    return None


def _value(g: cp.Expression, anatomy: Anatomy, x: Array) -> float:
    with anatomy.canon.layout.holding(x):
        return float(np.real(as_array(evaluated(g))).item())


def _noise(data: DataTerm, sigma: float | None) -> tuple[float, float]:
    """The typical slope of the loss in one row, and the typical size of a residual."""
    family = data.blocks[0].family
    rows = sum(math.prod(block.shape) for block in data.blocks)
    if family == "likelihood" and domain_of(data.blocks[0].atoms[0]):
        level = _best_level(data)
        below, at, above = (data.value_at(level * (1 + k * _STEP)) for k in (-1, 0, 1))
        curvature = abs(below - 2 * at + above) / (_STEP * level) ** 2 / rows
        return curvature * level**0.5, level**0.5  # a count's variance is its mean
    if data.blocks[0].has_fixed_scale:
        return _slope(data, 1.0) / rows / 2, 1.0  # about half the rows have a slope
    offsets = np.concatenate([data.model_of(block).offset for block in data.blocks])
    # A few huge values, such as the low frequencies of an image, would swamp a variance.
    size = sigma or _NOISE_SHARE * float(np.mean(np.abs(offsets - offsets.mean())))
    if family == "robust":
        size = _NOISE_SHARE * float(np.median(np.abs(offsets - np.median(offsets)))) or size
    return (_slope(data, size) + _slope(data, -size)) / rows / 2, size


def _slope(data: DataTerm, level: float) -> float:
    """That of the atoms, without the linear parts, with this number in every row."""
    losses = []
    for factor in (1 - _STEP, 1 + _STEP):
        changes = data.filled(factor * level)
        dropped = {node: 0 * changes[node] for block in data.blocks for node in block.linear}
        losses.append(data.value(changes | dropped))
    return float(np.divide(abs(losses[1] - losses[0]), 2 * _STEP * abs(level)))


def _best_level(data: DataTerm) -> float:
    losses = [data.value_at(level) for level in _LEVELS]
    is_maximised = losses[-1] < losses[-2]
    return float(_LEVELS[np.nanargmax(losses) if is_maximised else np.nanargmin(losses)])


def _smoothed(x: Array, grids: Sequence[Grid]) -> Array:
    """A norm of differences is weakest on smooth directions."""
    parts = []
    for grid in grids:
        array = x[grid.span].reshape((*grid.shape, -1), order="F")
        widths = [*(side * _SMOOTHING for side in grid.shape), 0]
        smooth = np.fft.ifftn(ndimage.fourier_gaussian(np.fft.fftn(array), widths))
        parts.append(smooth.real.ravel("F"))
    return np.concatenate(parts)


def _weighted_part(cost: cp.Expression, parameter: cp.Parameter) -> cp.Expression:
    """The cost with the parameter at 1, less that at 0, without the terms that would cancel."""

    def at(value: float) -> cp.Expression:
        def replacement(node: Node) -> Node | None:
            if node is parameter:
                return cp.Constant(np.full(parameter.shape, value))
            if kind(node) != "addexpression" or node is not cost:
                return None
            terms = [t for t in node.args if any(p is parameter for p in t.parameters())]
            return sum((replaced(term, replacement) for term in terms), cp.Constant(0.0))

        return replaced(cost, replacement)

    return at(1.0) - at(0.0)
