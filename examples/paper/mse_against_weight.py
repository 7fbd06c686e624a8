"""Figure 2: the error of sparse recovery against λ, for ℓ1 and for both smoothings."""

from __future__ import annotations

from dataclasses import dataclass

from matplotlib.figure import Figure
from paper_common import (
    FULL_TRIALS,
    L1,
    WEIGHTS,
    Array,
    Regulariser,
    decibels,
    errors_over_weights,
    full_size_requested,
    gain,
    label_weight_axis,
    save,
)

SMOOTHINGS = ("quadratic", "log")
RHOS = (0.2, 0.5, 0.8)


@dataclass(frozen=True)
class Sweep:
    weights: Array
    errors: dict[Regulariser, Array]  # trial × weight

    def best_index(self, regulariser: Regulariser) -> int:
        return int(self.errors[regulariser].mean(axis=0).argmin())

    def best_errors(self, regulariser: Regulariser) -> Array:
        """Each trial's error at the one λ with the least mean."""
        return self.errors[regulariser][:, self.best_index(regulariser)]


def measure(full: bool) -> Sweep:
    weights, trials = (WEIGHTS, FULL_TRIALS) if full else (WEIGHTS[::2], 3)
    enhanced = [Regulariser(smoothing, rho) for smoothing in SMOOTHINGS for rho in RHOS]
    return Sweep(weights, errors_over_weights([L1, *enhanced], weights, trials))


def report(sweep: Sweep) -> None:
    baseline = sweep.best_errors(L1)
    print(f"{len(baseline)} trials; ± is one standard error")
    print(f"{'penalty':<20}{'best λ':>8}{'MSE':>8}{'gain on ℓ1':>18}{'beats ℓ1 for λ in':>20}")
    for regulariser, table in sweep.errors.items():
        errors, weight = (
            sweep.best_errors(regulariser),
            sweep.weights[sweep.best_index(regulariser)],
        )
        row = f"{regulariser!s:<20}{weight:>8.1f}{errors.mean():>8.3f}"
        if regulariser != L1:
            wins = sweep.weights[table.mean(axis=0) < sweep.errors[L1].mean(axis=0)]
            span = f"{wins.min():.1f} to {wins.max():.1f}" if len(wins) else "none"
            row += "{:>8.2f} ± {:.2f} dB".format(*gain(baseline, errors)) + f"{span:>20}"
        print(row)


def draw(sweep: Sweep) -> None:
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    panels = figure.subplots(1, len(SMOOTHINGS), sharey=True)
    for axes, smoothing in zip(panels, SMOOTHINGS, strict=True):
        for regulariser in (L1, *(Regulariser(smoothing, rho) for rho in RHOS)):
            mse = decibels(sweep.errors[regulariser].mean(axis=0))
            colour = "black" if regulariser == L1 else None
            axes.plot(sweep.weights, mse, ".-", color=colour, label=str(regulariser))
        label_weight_axis(axes, (7, 10, 15, 20, 30, 45))
        axes.legend()
    panels[0].set_ylabel("MSE (dB)")
    figure.suptitle(f"Sparse recovery: mean of {len(sweep.errors[L1])} trials")
    save(figure, "mse_against_weight")


def main(full: bool = False) -> Sweep:
    sweep = measure(full)
    report(sweep)
    draw(sweep)
    return sweep


if __name__ == "__main__":
    main(full_size_requested(__doc__))
