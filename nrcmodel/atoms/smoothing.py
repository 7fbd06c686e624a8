"""The functions η from which phi(w) = Σ η((Bw)ⱼ) is built."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real

import numpy as np

from nrcmodel.convexity.certify.verdict import BOUNDARY
from nrcmodel.errors import ModelError
from nrcmodel.linalg.arrays import EPS, Array
from nrcmodel.model.losses import HALF_SQUARE, Loss, huber

# The grid is geometric over this range of |t|, and also even up to _KNEE, where most η's bend.
_RANGE, _KNEE, _POINTS = (1e-8, 1e6), 20.0, 4000
_OFF_GRID = 1e-4  # keeps the even points from falling next to geometric ones
_ZOOMS, _ZOOM_POINTS = 4, 65  # each zoom narrows the cell with the largest η'' twentyfold
_WIDEST_KNEE = 1e3  # no more rounding than a knee this wide brings is forgiven
# η'' is a central difference over this share of |t|, or of _NEAR_ZERO; only speed rests on it.
_DIFFERENCE, _NEAR_ZERO = 1e-5, 1e-3


class Smoothing:
    """A smoothing function η of your own. It must be convex and differentiable, with η'' ≤ kappa.

    A wrong kappa would give a false certificate. So the three arguments are checked against each
    other on a grid over 1e-8 ≤ |t| ≤ 1e6, which is refined where η'' is largest.

    Args:
        eta (Callable): η, as a NumPy function that acts entry by entry.
        derivative (Callable): η', likewise.
        kappa: A positive upper bound on η''.
    """

    def __init__(
        self, eta: Callable[[Array], Array], derivative: Callable[[Array], Array], kappa: float
    ) -> None:
        if not isinstance(kappa, Real) or not 0 < float(kappa) < np.inf:
            raise ModelError(f"kappa must be a positive finite number, not {kappa!r}.")
        self._eta: Callable[[Array], Array] = eta
        self._derivative: Callable[[Array], Array] = derivative
        self._kappa: float = float(kappa)
        with np.errstate(all="ignore"):
            self._check()

    @property
    def kappa(self) -> float:
        """The bound on η''."""
        return self._kappa

    def _curvature(self, t: Array) -> Array:
        step = _DIFFERENCE * np.maximum(np.abs(t), _NEAR_ZERO)
        change = self._derivative(t + step) - self._derivative(t - step)
        return np.clip(change / (2 * step), 0, self._kappa)

    def _check(self) -> None:
        even = np.linspace(0, _KNEE, _POINTS + 1)[1:] + _OFF_GRID
        half = np.union1d(np.geomspace(*_RANGE, _POINTS + 1), even)
        grid = np.concatenate([-half[::-1], [0.0], half])
        # An η such as √(δ² + t²) − δ subtracts terms of about slope²/κ, and keeps their rounding.
        knee = np.abs(_sample(self._derivative, grid)).max() / self._kappa
        cancelled = self._kappa * float(np.clip(knee, 1, _WIDEST_KNEE)) ** 2
        for _ in range(_ZOOMS):
            curvature = self._check_on(grid, cancelled)
            peak = int(np.argmax(curvature))
            grid = np.linspace(
                grid[max(peak - 1, 0)], grid[min(peak + 2, len(grid) - 1)], _ZOOM_POINTS
            )

    def _check_on(self, grid: Array, cancelled: float) -> Array:
        """Check the cells of the grid, and return what each proves of the largest η''."""
        values, slopes = (_sample(function, grid) for function in (self._eta, self._derivative))
        widths = np.diff(grid)
        slope_noise = 16 * EPS * (np.abs(slopes[1:]) + np.abs(slopes[:-1]) + self._kappa)
        value_noise = 16 * EPS * (np.abs(values[1:]) + np.abs(values[:-1]) + cancelled)
        # The secant slopes of a convex function lie between its derivatives at the two ends.
        secants, noise = np.diff(values) / widths, value_noise / widths + slope_noise
        curvature = (np.diff(slopes) - slope_noise) / widths
        faults = {
            "eta is not convex": np.diff(slopes) < -slope_noise,
            "derivative is not the derivative of a convex eta": (secants < slopes[:-1] - noise)
            | (secants > slopes[1:] + noise),
        }
        for fault, cells in faults.items():
            if cells.any():
                raise ModelError(f"Smoothing: {fault} near t = {grid[np.argmax(cells)]:.4g}.")
        if curvature.max() > self._kappa * (1 + BOUNDARY):
            raise ModelError(
                f"Smoothing: kappa = {self._kappa:g} is too small: η'' reaches "
                f"{curvature.max():.6g} near t = {grid[np.argmax(curvature)]:.4g}."
            )
        return curvature


def _sample(function: Callable[[Array], Array], grid: Array) -> Array:
    advice = "Smoothing: eta and derivative must map a NumPy array to finite values of its shape"
    try:
        values = np.asarray(function(grid.copy()), dtype=float)
    except (TypeError, ValueError) as error:
        raise ModelError(f"{advice}.") from error
    if values.shape != grid.shape or not np.isfinite(values).all():
        raise ModelError(f"{advice}, for |t| up to 1e6.")
    return values


def _no_bound(lo: Array, hi: Array) -> Array:
    return np.zeros_like(lo)


_NAMED = {
    "quadratic": HALF_SQUARE,
    "log": Loss(
        lambda t: np.abs(t) - np.log1p(np.abs(t)),
        lambda t: t / (1 + np.abs(t)),
        lambda t: (1 + np.abs(t)) ** -2.0,
        _no_bound,
    ),
    "huber": huber(1.0),
}


@dataclass(frozen=True)
class SmoothingChoice:
    """A named or user-defined smoothing, in a form that pickles."""

    choice: str | Smoothing

    def __post_init__(self) -> None:
        named = isinstance(self.choice, str) and self.choice in _NAMED
        if not (named or isinstance(self.choice, Smoothing)):
            names = ", ".join(map(repr, _NAMED))
            raise ModelError(f"smoothing must be {names} or a Smoothing, not {self.choice!r}.")

    @property
    def kappa(self) -> float:
        return 1.0 if isinstance(self.choice, str) else self.choice.kappa

    @property
    def loss(self) -> Loss:
        if isinstance(self.choice, str):
            return _NAMED[self.choice]
        return Loss(self.choice._eta, self.choice._derivative, self.choice._curvature, _no_bound)
