"""Figure 4: the error of sparse recovery against the SNR, at several sparsity levels."""

from __future__ import annotations

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from matplotlib.figure import Figure
from paper_common import (
    FULL_TRIALS,
    L1,
    LOG,
    QUADRATIC,
    SNR_DB,
    TOL,
    Array,
    Regulariser,
    Trial,
    decibels,
    full_size_requested,
    gain,
    require_optimal,
    save,
    tuned_weights,
)

STYLES = {L1: "k.-", QUADRATIC: "C0o-", LOG: "C1x--"}


@dataclass(frozen=True)
class Sweep:
    snrs: Array
    errors: dict[int, dict[Regulariser, Array]]  # for each sparsity level: trial × SNR


def errors_over_snrs(
    trial: Trial, regulariser: Regulariser, weight: float, snrs: Array, tol: float = TOL
) -> Array:
    # The paper scales λ with the noise, so one Parameter moves both.
    level = cp.Parameter(nonneg=True)
    problem, x = regulariser.problem(trial.A, trial.observation(level), weight * level)
    path = problem.path(level, 10 ** ((SNR_DB - snrs) / 20), tol=tol)
    require_optimal(path.statuses)
    return trial.squared_error(path[x])


def measure(full: bool) -> Sweep:
    weights = tuned_weights(full)
    snrs = np.linspace(10, 40, 7 if full else 3)
    sparsities, trials = ((10, 20, 30, 40), FULL_TRIALS) if full else ((10, 40), 3)
    errors = {s: {key: np.empty((trials, len(snrs))) for key in weights} for s in sparsities}
    for sparsity, tables in errors.items():
        for seed in range(trials):
            trial = Trial.draw(seed, sparsity)
            for regulariser, weight in weights.items():
                tables[regulariser][seed] = errors_over_snrs(trial, regulariser, weight, snrs)
    return Sweep(snrs, errors)


def report(sweep: Sweep) -> None:
    for regulariser in (QUADRATIC, LOG):
        print(f"Gain on ℓ1 in dB, ± one standard error: {regulariser}")
        print(f"{'SNR':<8}" + "".join(f"{snr:>14g}" for snr in sweep.snrs))
        for sparsity, tables in sweep.errors.items():
            gains = map(gain, tables[L1].T, tables[regulariser].T)
            print(f"S = {sparsity:<4}" + "".join(f"{g:>7.2f} ± {error:.2f}" for g, error in gains))


def draw(sweep: Sweep) -> None:
    figure = Figure(figsize=(2 + 2.6 * len(sweep.errors), 4), layout="constrained")
    panels = figure.subplots(1, len(sweep.errors), sharey=True)
    for axes, (sparsity, tables) in zip(panels, sweep.errors.items(), strict=True):
        for regulariser, table in tables.items():
            mse = decibels(table.mean(axis=0))
            axes.plot(sweep.snrs, mse, STYLES[regulariser], label=str(regulariser))
        axes.set(title=f"S = {sparsity}", xlabel="SNR (dB)")
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("MSE (dB)")
    panels[0].legend()
    figure.suptitle(f"Sparse recovery with S nonzero entries: mean of {len(tables[L1])} trials")
    save(figure, "mse_against_snr")


def main(full: bool = False) -> Sweep:
    sweep = measure(full)
    report(sweep)
    draw(sweep)
    return sweep


if __name__ == "__main__":
    main(full_size_requested(__doc__))
