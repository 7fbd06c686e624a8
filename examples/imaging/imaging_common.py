"""What the examples share: their size, the search for the best weight, and the picture."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import nrcmodel as nrc


@dataclass(frozen=True)
class Fit:
    """A model's best estimate, with its score and its status at every weight."""

    estimate: np.ndarray
    decibels: np.ndarray
    statuses: list[str]


def size(default: int, meaning: str = "the image's side in pixels") -> int:
    parser = argparse.ArgumentParser()
    parser.add_argument("size", nargs="?", type=int, default=default, help=meaning)
    return parser.parse_args().size


def psnr(estimate: np.ndarray, truth: np.ndarray) -> float:
    return float(10 * np.log10(np.ptp(truth) ** 2 / np.mean((estimate - truth) ** 2)))


def compare(
    problems: dict[str, nrc.Problem],
    lam: cp.Parameter,
    weights: Sequence[float],
    estimate: cp.Expression,
    truth: np.ndarray,
    score: Callable[[np.ndarray, np.ndarray], float] = psnr,
    tol: float = 3e-3,  # ample for a picture
) -> dict[str, Fit]:
    """Solve each problem at each weight, and print its best. The first is the convex one."""
    fits = {}
    for name, problem in problems.items():
        estimates, statuses = [], []
        for weight in weights:
            lam.value = weight
            problem.solve(tol=tol, time_limit=60)
            estimates.append(np.array(estimate.value))
            statuses.append(problem.status)
        decibels = np.array([score(found, truth) for found in estimates])
        best = int(decibels.argmax())
        edge = "" if 0 < best < len(weights) - 1 else ", at the end of the grid"
        print(f"{name}: {decibels[best]:.2f} dB at λ = {weights[best]:.3g}{edge}, {statuses[best]}")
        fits[name] = Fit(estimates[best], decibels, statuses)
    convex, *others = fits
    for name in others:
        print(f"{name}, gain: {fits[name].decibels.max() - fits[convex].decibels.max():+.2f} dB")
    return fits


def save(figure: plt.Figure, name: str) -> None:
    Path("figures").mkdir(exist_ok=True)
    figure.savefig(f"figures/imaging_{name}.png")


def show(name: str, truth: np.ndarray, label: str, naive: np.ndarray, fits: dict[str, Fit]) -> None:
    """The estimates above their errors, where small differences can be seen."""
    images = {label: naive} | {model: fit.estimate for model, fit in fits.items()}
    columns = 1 + len(images)
    figure, axes = plt.subplots(2, columns, figsize=(2 * columns, 4.4), layout="constrained")
    grey = {"cmap": "gray", "vmin": truth.min(), "vmax": truth.max()}
    limit = 0.2 * np.ptp(truth)
    axes[0, 0].imshow(truth, **grey)
    axes[0, 0].set_title("truth")
    for (above, below), (title, image) in zip(axes.T[1:], images.items(), strict=True):
        above.imshow(image, **grey)
        above.set_title(f"{title}\n{psnr(image, truth):.2f} dB")
        errors = below.imshow(image - truth, cmap="RdBu_r", vmin=-limit, vmax=limit)
    for ax in axes.flat:
        ax.set_axis_off()
    figure.colorbar(errors, cax=axes[1, 0].inset_axes((0.4, 0.05, 0.06, 0.9)), label="error")
    save(figure, name)
