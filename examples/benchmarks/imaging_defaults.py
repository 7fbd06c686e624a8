"""What the default tolerance costs on images: python examples/benchmarks/imaging_defaults.py.

Each row has the time with no options beside that at tol = 1e-3, and the PSNR's distance from that
of a tight solution.
"""

from __future__ import annotations

import argparse
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import cvxpy as cp
import numpy as np
from imaging import THETA, Model, deblurring, inpainting, mri, phantom, poisson
from scipy import sparse

import nrcmodel as nrc

LOOSE, TIGHT = 1e-3, 1e-5
KINDS = {"plain": {"theta": 0}, "enhanced": {"theta": THETA}, "adaptive": {"adaptive": True}}
HEADER = (
    "| model | penalty | default tol | default | tol = 1e-3 | ratio | PSNR | against tol = 1e-5 |\n"
    "|---|---|---|---|---|---|---|---|"
)


def denoising(side: int) -> Model:
    data = phantom(side) + 0.1 * np.random.default_rng(0).standard_normal((side, side))

    def misfit(x: cp.Variable) -> cp.Expression:
        return 0.5 * cp.sum_squares(x - data)

    title, variable = f"denoising {side}×{side}", partial(cp.Variable, data.shape)
    return Model(title, "", (data,), (0.08, 0.15), misfit, variable)


def view(side: int, angle: float) -> sparse.csr_array:
    """Parallel rays, with each pixel shared between the two nearest detectors."""
    rows, columns = np.indices((side, side)).reshape(2, -1) - (side - 1) / 2
    detectors = 3 * side // 2 + 2
    left, share = np.divmod(columns * np.cos(angle) + rows * np.sin(angle) + detectors / 2, 1)
    where = np.r_[left, left + 1].astype(int), np.tile(np.arange(side**2), 2)
    return sparse.csr_array((np.r_[1 - share, share], where), shape=(detectors, side**2))


def tomography(side: int, views: int = 30) -> Model:
    A = sparse.vstack([view(side, np.pi * k / views) for k in range(views)], format="csr")
    data = A @ phantom(side).ravel() + 0.5 * np.random.default_rng(0).standard_normal(A.shape[0])

    def misfit(x: cp.Variable) -> cp.Expression:
        return 0.5 * cp.sum_squares(A @ cp.vec(x, order="C") - data)

    title, variable = f"tomography {side}×{side}", partial(cp.Variable, (side, side))
    return Model(title, "", (data,), (1.5, 2.5), misfit, variable, box=(0, 2))


MODELS: dict[str, Callable[[int], Model]] = {
    model.__name__: model for model in (denoising, deblurring, inpainting, mri, poisson, tomography)
}


@dataclass(frozen=True)
class Run:
    tol: float
    seconds: float
    decibels: float


def run(model: Model, kind: str, truth: np.ndarray, tol: float | None) -> Run:
    began, x = time.perf_counter(), model.variable()
    penalty = model.weights[kind == "enhanced"] * nrc.enhance(cp.tv(x), **KINDS[kind])
    constraints = [x >= model.box[0], x <= model.box[1]] if model.box else []
    problem = nrc.Problem(cp.Minimize(model.misfit(x) + penalty), constraints)
    problem.solve(tol=tol)
    if problem.status != cp.OPTIMAL:
        raise RuntimeError(f"{model.title} at tol = {tol} ended as {problem.status}.")
    decibels = 10 * np.log10(np.ptp(truth) ** 2 / np.mean((x.value - truth) ** 2))
    return Run(problem.result.tol, time.perf_counter() - began, decibels)


def print_row(name: str, side: int, kind: str, has_tight: bool) -> None:
    truth = 5 + 100 * phantom(side) if name == "poisson" else phantom(side)
    model = MODELS[name](side)
    solve = partial(run, model, kind, truth)
    loose, default = solve(LOOSE), solve(None)
    cells = [model.title, kind, f"{default.tol:g}"]
    cells += [f"{default.seconds:.2f} s", f"{loose.seconds:.2f} s"]
    cells += [f"{default.seconds / loose.seconds:.1f}×", f"{default.decibels:.2f} dB"]
    cells += [f"{default.decibels - solve(TIGHT).decibels:+.4f} dB" if has_tight else ""]
    print(f"| {' | '.join(cells)} |", flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of: {', '.join(MODELS)}")
    parser.add_argument("--side", type=int, help="by default 256 to denoise, and else 128")
    parser.add_argument("--times", action="store_true", help="leave out the tight solutions")
    arguments = parser.parse_args()
    for unknown in set(arguments.names) - set(MODELS):
        parser.error(f"there is no benchmark named {unknown}")
    print(HEADER, flush=True)
    for name in arguments.names or MODELS:
        side = arguments.side or (256 if name == "denoising" else 128)
        for kind in KINDS:
            print_row(name, side, kind, has_tight=not arguments.times)
    return 0


if __name__ == "__main__":
    sys.exit(main())
