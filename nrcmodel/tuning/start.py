"""A first guess at a weight: about the least that would suppress the noise."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress

import cvxpy as cp
import numpy as np
from scipy import ndimage

from nrcmodel.canon.atoms import kind
from nrcmodel.canon.model import Canonicaliser
from nrcmodel.canon.trees import UNEVALUABLE, Node, evaluated, replaced
from nrcmodel.linalg.arrays import Array, as_array
from nrcmodel.linalg.spectra import Grid
from nrcmodel.model import smooth

_MARGIN = 3.0  # one direction shows less than the whole dual norm, and enhancement wants more
_SMOOTHING = 1 / 40  # of an array's side: signals tend to have about ten pieces
_NOISE_SHARE = 0.2  # without sigma, this share of the data's spread is taken for noise


def first_guess(
    canon: Canonicaliser, parameter: cp.Parameter, sigma: float | None, rng: np.random.Generator
) -> float:
    """⟨d, s⟩/g(s) for a few s: a lower bound on the dual norm of d, the noise's gradient.

    g is what the parameter multiplies. If it multiplies nothing, the guess is its own value.
    """
    own = float(np.asarray(parameter.value).item())
    convex, cost = canon.model().convex, canon.convex_model[0]
    with np.errstate(all="ignore"), suppress(*UNEVALUABLE):
        x = smooth.interior_start(convex, np.zeros(convex.size))
        x, gradient = np.zeros(convex.size) if x is None else x, np.zeros(convex.size)
        for term in convex.smooth:
            slopes = smooth.slope(term, term.matrix @ x)
            if sigma is not None and term.quadratic and term.offset.any():
                noise = sigma * term.weights
            else:
                noise = (_NOISE_SHARE if term.quadratic else 2 * _NOISE_SHARE) * np.std(slopes)
            gradient += term.matrix.adjoint(noise * rng.standard_normal(len(slopes)))
        step = gradient / float(
            np.mean(
                smooth.metric_of(convex, smooth.second_derivatives(convex.smooth, convex.images(x)))
            )
        )
        weighted, guesses = weighted_part(cost, parameter), []
        for direction in (step, _smoothed(step, convex.all_grids())):
            with canon.layout.holding(direction):
                value = np.real(as_array(evaluated(weighted))).item()
            guesses.append(_MARGIN * np.divide(gradient @ direction, value))
        if usable := [float(guess) for guess in guesses if 0 < guess < math.inf]:
            return max(usable)
    return own or 1.0


def _smoothed(x: Array, grids: Sequence[Grid]) -> Array:
    """A norm of differences is weakest on smooth directions."""
    parts = []
    for grid in grids:
        array = x[grid.span].reshape((*grid.shape, -1), order="F")
        widths = [*(side * _SMOOTHING for side in grid.shape), 0]
        parts.append(
            np.fft.ifftn(ndimage.fourier_gaussian(np.fft.fftn(array), widths)).real.ravel("F")
        )
    return np.concatenate(parts)


def weighted_part(cost: cp.Expression, parameter: cp.Parameter) -> cp.Expression:
    """The cost with the parameter at 1, less that at 0, without the terms that would cancel."""

    def at(value: float) -> cp.Expression:
        def replacement(node: Node) -> Node | None:
            if node is parameter:
                return cp.Constant(np.full(parameter.shape, value))
            if kind(node) != "addexpression" or node is not cost:
                return None
            terms = [t for t in node.args if any(p is parameter for p in t.parameters())]
            return sum(replaced(term, replacement) for term in terms)

        return replaced(cost, replacement)

    return at(1.0) - at(0.0) + cp.Constant(0.0)
