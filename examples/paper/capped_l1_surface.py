"""Figure 1: the capped ℓ1 penalty in two dimensions, beside its partially smoothed version."""

from __future__ import annotations

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from matplotlib.figure import Figure
from paper_common import Array, full_size_requested, save

import nrcmodel as nrc

PAPER_GRAM = np.array([[2.0, 1.0], [1.0, 2.0]])  # BᵀB
REACH = 3.0


@dataclass(frozen=True)
class Surfaces:
    ticks: Array  # of both axes
    capped: Array
    smoothed: Array


def smoothed_values(gram: Array, points: Array) -> Array:
    x = cp.Variable(2)
    penalty = nrc.capped_l1(x, B=np.linalg.cholesky(gram).T)
    values = np.empty(len(points))
    for index, point in enumerate(points):
        x.value = point
        values[index] = penalty.value
    return values


def capped_values(points: Array) -> Array:
    return np.minimum(np.abs(points), 1).sum(axis=-1)


def measure(full: bool) -> Surfaces:
    ticks = np.linspace(-REACH, REACH, 49 if full else 13)
    grid = np.stack(np.meshgrid(ticks, ticks, indexing="ij"), axis=-1)
    # Each value is a small convex program, and this BᵀB lets the coordinates swap.
    rows, columns = np.triu_indices(len(ticks))
    smoothed = np.empty(grid.shape[:2])
    values = smoothed_values(PAPER_GRAM, grid[rows, columns])
    smoothed[rows, columns] = smoothed[columns, rows] = values
    return Surfaces(ticks, capped_values(grid), smoothed)


def report(surfaces: Surfaces) -> None:
    excess = surfaces.smoothed - surfaces.capped
    print(f"Capped ℓ1 runs from {surfaces.capped.min():g} to {surfaces.capped.max():g}.")
    print(f"With the paper's BᵀB the smoothed penalty exceeds it by up to {excess.max():.3f}.")
    corner = np.array([[REACH, REACH]])
    for scale in (1, 10, 100):
        above = smoothed_values(scale * np.eye(2), corner) - capped_values(corner)
        print(f"With BᵀB = {scale}·I the excess at ({REACH:g}, {REACH:g}) is {above[0]:.3f}.")


def draw(surfaces: Surfaces) -> None:
    figure = Figure(figsize=(10, 8.5), layout="constrained")
    first, second = np.meshgrid(surfaces.ticks, surfaces.ticks, indexing="ij")
    top = surfaces.smoothed.max()
    levels = np.arange(-0.1, top + 0.2, 0.2)  # between the plateaus, where a contour is only noise
    panels = {"capped ℓ1": surfaces.capped, "pSDC version, BᵀB = [2 1; 1 2]": surfaces.smoothed}
    for column, (title, heights) in enumerate(panels.items(), start=1):
        relief = figure.add_subplot(2, 2, column, projection="3d")
        relief.plot_surface(
            first, second, heights, cmap="viridis", vmin=0, vmax=top, rstride=1, cstride=1
        )
        relief.set(title=title, xlabel="x₁", ylabel="x₂", zlim=(0, top))
        relief.view_init(elev=40, azim=-115)
        plan = figure.add_subplot(2, 2, column + 2)
        bands = plan.contourf(first, second, heights, levels, vmin=0, vmax=top)
        plan.set(xlabel="x₁", ylabel="x₂", aspect="equal")
        figure.colorbar(bands, ax=plan)
    save(figure, "capped_l1_surface")


def main(full: bool = False) -> Surfaces:
    surfaces = measure(full)
    report(surfaces)
    draw(surfaces)
    return surfaces


if __name__ == "__main__":
    main(full_size_requested(__doc__))
