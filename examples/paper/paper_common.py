"""What the experiments of Zhang and Yamada's paper share: flags, figures and sparse recovery."""

from __future__ import annotations

import argparse
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter
from numpy.typing import NDArray

import nrcmodel as nrc

Array = NDArray[np.float64]

TOL = 1e-3  # ample for a mean squared error: the noise moves it far more than the solver does
FULL_TRIALS = 500
MEASUREMENTS, UNKNOWNS = 200, 1000
SPARSITY, SNR_DB = 20, 20.0
WEIGHTS = 8 * 2 ** (np.arange(10, -2, -1) / 4)  # descending: sparse solutions are cheap starts


def full_size_requested(description: str | None) -> bool:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--full", action="store_true", help="run at full size, not as a preview")
    return bool(parser.parse_args().full)


def save(figure: Figure, name: str) -> None:
    file = Path("figures") / f"{name}.png"
    file.parent.mkdir(exist_ok=True)
    figure.savefig(file, dpi=110)
    print(f"Wrote {file}")


def label_weight_axis(axes: Axes, ticks: Sequence[float]) -> None:
    axes.set(xscale="log", xlabel="λ")
    axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.grid(alpha=0.3)


def require_optimal(statuses: Iterable[str | None]) -> None:
    """An average over solves that fell short would not measure the model."""
    others = {status for status in statuses if status != cp.OPTIMAL}
    if others:
        raise RuntimeError(f"Some solves ended with {others} instead of {cp.OPTIMAL!r}.")


def decibels(power: Any) -> Any:
    return 10 * np.log10(power)


def gain(baseline_errors: Array, errors: Array) -> tuple[float, float]:
    """The fall in mean error in dB, and its standard error over the paired trials."""
    # To first order, this is each trial's part in the logarithm of the ratio of the means.
    influence = baseline_errors / baseline_errors.mean() - errors / errors.mean()
    standard_error = 10 / np.log(10) * influence.std(ddof=1) / np.sqrt(len(errors))
    return float(decibels(baseline_errors.mean() / errors.mean())), float(standard_error)


@dataclass(frozen=True)
class Trial:
    """A sparse signal, its Gaussian sensing matrix, and noise at an SNR of ``SNR_DB``."""

    A: Array
    signal: Array
    noise: Array

    @classmethod
    def draw(cls, seed: int, sparsity: int = SPARSITY) -> Trial:
        rng = np.random.default_rng([seed, sparsity])
        A = rng.standard_normal((MEASUREMENTS, UNKNOWNS))
        signal = np.zeros(UNKNOWNS)
        signal[rng.choice(UNKNOWNS, sparsity, replace=False)] = rng.standard_normal(sparsity)
        noise = rng.standard_normal(MEASUREMENTS)
        noise *= 10 ** (-SNR_DB / 20) * np.linalg.norm(A @ signal) / np.linalg.norm(noise)
        return cls(A, signal, noise)

    def observation(self, noise_level: Any = 1.0) -> Any:
        return self.A @ self.signal + noise_level * self.noise

    def squared_error(self, estimates: Array) -> Array:
        return np.sum((estimates - self.signal) ** 2, axis=-1)


@dataclass(frozen=True)
class Regulariser:
    smoothing: str
    rho: float

    def __str__(self) -> str:
        return f"{self.smoothing}, ρ = {self.rho:g}" if self.rho else "ℓ1"

    def problem(self, A: Array, y: Any, weight: Any) -> tuple[nrc.Problem, cp.Variable]:
        x = cp.Variable(A.shape[1])
        # The B designed for theta = ρ is the paper's √(ρ/λ)·A.
        penalty = nrc.gmc(x, theta=self.rho, smoothing=self.smoothing)
        return nrc.Problem(cp.Minimize(0.5 * cp.sum_squares(A @ x - y) + weight * penalty)), x


L1 = Regulariser("quadratic", 0.0)
QUADRATIC = Regulariser("quadratic", 0.5)
LOG = Regulariser("log", 0.5)


def errors_over_weights(
    regularisers: Sequence[Regulariser], weights: Array, trials: int, tol: float = TOL
) -> dict[Regulariser, Array]:
    """Squared errors, with a row for each trial and a column for each weight."""
    errors = {regulariser: np.empty((trials, len(weights))) for regulariser in regularisers}
    weight = cp.Parameter(nonneg=True)
    for seed in range(trials):
        trial = Trial.draw(seed)
        for regulariser in regularisers:
            problem, x = regulariser.problem(trial.A, trial.observation(), weight)
            path = problem.path(weight, weights, tol=tol)
            require_optimal(path.statuses)
            errors[regulariser][seed] = trial.squared_error(path[x])
    return errors


def tuned_weights(full: bool) -> dict[Regulariser, float]:
    """The best λ of ℓ1 and of both smoothings at ρ = 0.5, from the first trials of the sweep."""
    weights, trials = (WEIGHTS, 100) if full else (WEIGHTS[::2], 2)
    errors = errors_over_weights((L1, QUADRATIC, LOG), weights, trials)
    best = {key: float(weights[table.mean(axis=0).argmin()]) for key, table in errors.items()}
    print(f"Best λ over {trials} trials:", "; ".join(f"{key}: {best[key]:.1f}" for key in best))
    return best
