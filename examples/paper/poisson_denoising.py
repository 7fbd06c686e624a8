"""Figures 5 and 6: Poisson denoising of four piecewise constant signals that jump together."""

from __future__ import annotations

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from matplotlib.figure import Figure
from paper_common import (
    TOL,
    Array,
    decibels,
    full_size_requested,
    label_weight_axis,
    require_optimal,
    save,
)

import nrcmodel as nrc

LENGTH, CHANNELS, PEAK = 128, 4, 50.0
SEGMENTS = 8  # the paper does not give their number
GROUP_TV = 0.0  # the theta at which the penalty is convex
LEAST_JUMP = 0.1  # in counts: far below the noise, and above the solver's error


def draw_signal(seed: int) -> tuple[Array, Array]:
    """The intensities and the counts observed."""
    rng = np.random.default_rng(seed)
    starts = np.sort(rng.choice(np.arange(1, LENGTH), SEGMENTS - 1, replace=False))
    levels = rng.uniform(0, PEAK, (SEGMENTS, CHANNELS))
    truth = levels[np.searchsorted(starts, np.arange(LENGTH), side="right")]
    return truth, rng.poisson(truth).astype(float)


def denoise(counts: Array, theta: float, weights: Array, tol: float = TOL) -> Array:
    X, weight = cp.Variable(counts.shape), cp.Parameter(nonneg=True)
    likelihood = cp.sum(X - cp.multiply(counts, cp.log(X)))
    penalty = nrc.group_gmc(cp.diff(X, axis=0), axis=1, theta=theta)
    # The upper bound is what gives the likelihood a curvature, counts / PEAK², to spend.
    problem = nrc.Problem(cp.Minimize(likelihood + weight * penalty), [X >= 0, X <= PEAK])
    path = problem.path(weight, weights, tol=tol)
    require_optimal(path.statuses)
    return path[X]


def change_points(signals: Array) -> Array:
    return np.sum(np.linalg.norm(np.diff(signals, axis=-2), axis=-1) > LEAST_JUMP, axis=-1)


@dataclass(frozen=True)
class Study:
    weights: Array
    truths: Array
    counts: Array
    estimates: dict[float, Array]  # for each theta: signal × weight × sample × channel

    def errors(self, theta: float) -> Array:
        return np.sum((self.estimates[theta] - self.truths[:, None]) ** 2, axis=(2, 3))

    def best_estimates(self, theta: float) -> Array:
        """Each signal's estimate at its own best λ, as the paper chooses for its one signal."""
        return self.estimates[theta][np.arange(len(self.truths)), self.errors(theta).argmin(axis=1)]

    def gains(self, theta: float) -> Array:
        """Each signal's gain on group TV in dB, with both at their best λ."""
        return decibels(self.errors(GROUP_TV).min(axis=1) / self.errors(theta).min(axis=1))


def measure(full: bool) -> Study:
    thetas, signals = ((0.25, 0.5, 0.75, 1.0), 50) if full else ((0.5, 1.0), 2)
    weights = np.geomspace(2.8, 0.35, 16 if full else 5)
    truths, counts = map(np.array, zip(*map(draw_signal, range(signals)), strict=True))
    estimates = {
        theta: np.array([denoise(observed, theta, weights) for observed in counts])
        for theta in (GROUP_TV, *thetas)
    }
    return Study(weights, truths, counts, estimates)


def report(study: Study) -> None:
    def spread(values: Array, digits: int) -> str:
        return f"{values.mean():.{digits}f} ± {values.std(ddof=1):.{digits}f}"

    total = len(study.truths)
    print(f"{total} signals with {SEGMENTS - 1} change points; ± is the standard deviation")
    print("With the best λ for each signal:")
    print(f"{'θ':<6}{'squared error':>14}{'change points':>15}{'gain (dB)':>15}{'beats TV on':>13}")
    for theta in study.estimates:
        row = f"{theta:<6g}{spread(study.errors(theta).min(axis=1), 0):>14}"
        row += f"{spread(change_points(study.best_estimates(theta)), 1):>15}"
        if theta != GROUP_TV:
            gains = study.gains(theta)
            row += f"{spread(gains, 2):>15}{f'{np.sum(gains > 0)} of {total}':>13}"
        print(row)
    print("With one λ for all signals:")
    print(f"{'θ':<6}{'squared error':>14}{'λ':>15}{'gain (dB)':>15}{'beats TV on':>13}")
    shared = {theta: study.errors(theta).mean(axis=0).argmin() for theta in study.estimates}
    for theta, index in shared.items():
        errors = study.errors(theta)[:, index]
        row = f"{theta:<6g}{spread(errors, 0):>14}{study.weights[index]:>15.2f}"
        if theta != GROUP_TV:
            gains = decibels(study.errors(GROUP_TV)[:, shared[GROUP_TV]] / errors)
            row += f"{spread(gains, 2):>15}{f'{np.sum(gains > 0)} of {total}':>13}"
        print(row)


def draw_errors(study: Study) -> None:
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    curves, gains = figure.subplots(1, 2)
    for number, theta in enumerate(study.estimates):
        colour, label = (f"C{number - 1}", f"θ = {theta:g}") if number else ("black", "group TV")
        errors = study.errors(theta)
        curves.plot(study.weights, errors.mean(axis=0), ".-", color=colour, label=label)
        if theta == GROUP_TV:
            quartiles = np.percentile(errors, (25, 75), axis=0)
            curves.fill_between(study.weights, *quartiles, color="0.9", label="its quartiles")
        else:
            beside = theta + np.linspace(-0.04, 0.04, len(errors))  # so that no dot hides another
            gains.plot(beside, study.gains(theta), ".", color=colour)
            gains.plot(theta, study.gains(theta).mean(), "k_", markersize=36)
    label_weight_axis(curves, (0.35, 0.5, 0.7, 1, 1.4, 2, 2.8))
    curves.set(ylabel="squared error", title=f"Mean of {len(study.truths)} signals")
    curves.legend()
    gains.axhline(0, color="black", linewidth=0.8)
    gains.set(xlabel="θ", ylabel="gain on group TV (dB)", xticks=list(study.estimates)[1:])
    gains.set_title("Each signal at its best λ, and the mean")
    save(figure, "poisson_errors")


def draw_signals(study: Study) -> None:
    theta = max(study.estimates, key=lambda theta: study.gains(theta).mean())
    gains = study.gains(theta)
    typical = np.argsort(gains)[(len(gains) - 1) // 2]  # the median, so as not to flatter
    lines = (
        (study.truths, "black", "truth"),
        (study.best_estimates(GROUP_TV), "C0", "group TV"),
        (study.best_estimates(theta), "C3", f"θ = {theta:g}"),
    )
    figure = Figure(figsize=(11, 7), layout="constrained")
    panels = figure.subplots(CHANNELS // 2, 2, sharex=True, sharey=True).ravel()
    for channel, axes in enumerate(panels):
        axes.plot(study.counts[typical, :, channel], ".", color="0.7", ms=4, label="counts")
        for signals, colour, label in lines:
            axes.plot(signals[typical, :, channel], colour, drawstyle="steps-mid", label=label)
        axes.set_title(f"channel {channel + 1}")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper right", ncols=4)
    figure.supxlabel(f"sample (the signal with the median gain, {gains[typical]:.2f} dB)")
    save(figure, "poisson_signals")


def main(full: bool = False) -> Study:
    study = measure(full)
    report(study)
    draw_errors(study)
    draw_signals(study)
    return study


if __name__ == "__main__":
    main(full_size_requested(__doc__))
