"""Figure 3: error against CPU time for DCA, ISTA and the forward-backward method."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from paper_common import (
    FULL_TRIALS,
    L1,
    LOG,
    QUADRATIC,
    TOL,
    Array,
    Regulariser,
    Trial,
    decibels,
    full_size_requested,
    require_optimal,
    save,
    tuned_weights,
)

SETTLED_DB = 0.1  # an MSE that stays this near the minimiser's counts as settled
STRIDE = 10  # the splitting methods are sampled once in so many iterations
SPLITTING_ITERATIONS = 1000
NESTED_ITERATIONS = 200  # most of them cheap: the inner loops soon stop after a single step
INNER_TOL = 1e-3  # the paper's ε₁ and ε₂
SLOPES = {"quadratic": lambda t: t, "log": lambda t: t / (1 + np.abs(t))}  # η'


@dataclass(frozen=True)
class Task:
    A: Array
    y: Array
    regulariser: Regulariser
    weight: float
    step: float  # 1.99 / ‖A‖², handed to the NumPy methods free of charge


class Recorder:
    """Keeps each iterate with the CPU time at which it was reached."""

    def __init__(self) -> None:
        self.seconds: list[float] = []
        self.iterates: list[Array] = []
        self._began = time.process_time()

    def __call__(self, x: Array) -> None:
        self.seconds.append(time.process_time() - self._began)
        self.iterates.append(x.copy())


def shrink(x: Array, threshold: float) -> Array:
    return x - x.clip(-threshold, threshold)


def ista(task: Task, record: Recorder) -> None:
    A, x = task.A, np.zeros(task.A.shape[1])
    for _ in range(SPLITTING_ITERATIONS // STRIDE):
        for _ in range(STRIDE):
            x = shrink(x - task.step * (A.T @ (A @ x - task.y)), task.step * task.weight)
        record(x)


def forward_backward(task: Task, record: Recorder) -> None:
    """Forward-backward splitting on the saddle form of GMC (Selesnick)."""
    A, rho = task.A, task.regulariser.rho
    step = task.step / max(1, rho / (1 - rho))
    x = z = np.zeros(A.shape[1])
    for _ in range(SPLITTING_ITERATIONS // STRIDE):
        for _ in range(STRIDE):
            fitted = A @ x
            pull = rho * (fitted - A @ z)
            x = shrink(x - step * (A.T @ (fitted - task.y - pull)), step * task.weight)
            z = shrink(z + step * (A.T @ pull), step * task.weight)
        record(x)


def dca_on_ista(task: Task, record: Recorder) -> None:
    """DCA as the paper runs it: both steps by warm-started ISTA, with its stopping rule."""
    A, slope = task.A, SLOPES[task.regulariser.smoothing]
    scale = np.sqrt(task.regulariser.rho / task.weight)  # B = scale · A

    def descend(point: Array, gradient: Callable[[Array], Array], step: float) -> Array:
        """Minimise ‖·‖₁ plus the smooth function that has this gradient."""
        while True:
            previous, point = point, shrink(point - step * gradient(point), step)
            if np.linalg.norm(point - previous) <= INNER_TOL * (np.linalg.norm(previous) + 1e-10):
                return point

    def smoothing_gradient(fitted: Array, z: Array) -> Array:
        return A.T @ (scale * slope(scale * (A @ z - fitted)))

    def data_gradient(u: Array, x: Array) -> Array:
        return A.T @ (A @ x - task.y) / task.weight - u

    x = z = np.zeros(A.shape[1])
    for _ in range(NESTED_ITERATIONS):
        gradient = partial(smoothing_gradient, A @ x)
        z = descend(z, gradient, task.step / scale**2)
        x = descend(x, partial(data_gradient, -gradient(z)), task.step * task.weight)
        record(x)


def solve(task: Task, record: Recorder, accelerate: bool = True, tol: float = TOL / 10) -> None:
    """The clock also covers building, reading and certifying the model."""
    problem, x = task.regulariser.problem(task.A, task.y, task.weight)
    problem.solve(tol=tol, accelerate=accelerate, callback=lambda _: record(x.value))
    require_optimal([problem.status])


@dataclass(frozen=True)
class Method:
    run: Callable[[Task, Recorder], None]
    regularisers: tuple[Regulariser, ...]
    colour: str
    is_dca: bool = True


METHODS = {
    "ISTA": Method(ista, (L1,), "black", is_dca=False),
    "forward-backward": Method(forward_backward, (QUADRATIC,), "C3", is_dca=False),
    "DCA on ISTA": Method(dca_on_ista, (QUADRATIC, LOG), "C1"),
    "nrcmodel, plain DCA": Method(partial(solve, accelerate=False), (QUADRATIC, LOG), "C2"),
    "nrcmodel, default": Method(solve, (QUADRATIC, LOG), "C0"),
}


@dataclass(frozen=True)
class Curve:
    """Means over the trials, with one entry for each recorded iterate."""

    seconds: Array
    mse: Array
    distance: Array  # from the minimiser, relative to its length
    final_mse: float  # of the minimiser

    @classmethod
    def average(cls, runs: list[Array], final_mse: float) -> Curve:
        # A run that has converged stays at its last iterate.
        longest = max(run.shape[1] for run in runs)
        padded = [np.pad(run, ((0, 0), (0, longest - run.shape[1])), "edge") for run in runs]
        seconds, mse, distance = np.mean(padded, axis=0)
        return cls(seconds, mse, distance, final_mse)

    @property
    def excess_db(self) -> Array:
        return decibels(self.mse / self.final_mse)

    def settled(self) -> int | None:
        """The index from which the MSE stays near the minimiser's."""
        index = int(np.flatnonzero(np.abs(self.excess_db) > SETTLED_DB).max(initial=-1)) + 1
        return index if index < len(self.mse) else None


Curves = dict[tuple[str, Regulariser], Curve]


def measure(trials: int, weights: dict[Regulariser, float]) -> Curves:
    runs: dict[tuple[str, Regulariser], list[Array]] = {
        (name, key): [] for name, method in METHODS.items() for key in method.regularisers
    }
    final_mse = dict.fromkeys(weights, 0.0)
    for seed in range(trials):
        trial = Trial.draw(seed)
        step = 1.99 / np.linalg.eigvalsh(trial.A @ trial.A.T)[-1]
        # Each trial runs every method, so that a change in the machine's load hits them alike.
        for regulariser, weight in weights.items():
            task = Task(trial.A, trial.observation(), regulariser, weight, step)
            solve(task, reference := Recorder(), tol=1e-7)
            minimiser = reference.iterates[-1]
            final_mse[regulariser] += float(trial.squared_error(minimiser)) / trials
            for name, method in METHODS.items():
                if regulariser in method.regularisers:
                    method.run(task, record := Recorder())
                    points = np.array(record.iterates)
                    apart = np.linalg.norm(points - minimiser, axis=1) / np.linalg.norm(minimiser)
                    run = np.array([record.seconds, trial.squared_error(points), apart])
                    runs[name, regulariser].append(run)
    return {key: Curve.average(runs[key], final_mse[key[1]]) for key in runs}


def report(curves: Curves) -> None:
    default = curves["nrcmodel, default", QUADRATIC]
    unit = default.seconds[default.settled() or 0]
    print(f"Until the MSE stays within {SETTLED_DB} dB of the minimiser's:")
    print(f"{'':<42}{'iterations':>10}{'CPU ms':>9}{'ratio':>8}")
    for (name, regulariser), curve in curves.items():
        index, label = curve.settled(), f"{name} ({regulariser})"
        if index is None:
            print(f"{label:<42}not reached: ends {curve.excess_db[-1]:+.2f} dB away")
            continue
        count, seconds = (index + 1) * (1 if METHODS[name].is_dca else STRIDE), curve.seconds[index]
        print(f"{label:<42}{count:>10}{1e3 * seconds:>9.1f}{seconds / unit:>8.2f}")
    print("After 1, 2, 3 and 4 DCA iterations:")
    print(f"{'':<42}{'MSE above the minimiser (dB)':>28}{'distance from it (%)':>28}")
    for (name, regulariser), curve in curves.items():
        if METHODS[name].is_dca:
            cells = (*curve.excess_db[:4], *(100 * curve.distance[:4]))
            print(f"{f'{name} ({regulariser})':<42}" + "".join(f"{cell:>7.2f}" for cell in cells))
    best_l1 = curves["ISTA", L1].final_mse
    for regulariser in (QUADRATIC, LOG):
        curve = curves["nrcmodel, plain DCA", regulariser]
        early, final = decibels(best_l1 / curve.mse[1]), decibels(best_l1 / curve.final_mse)
        print(
            f"Gain on ℓ1, {regulariser}: {early:.2f} dB after two plain steps, {final:.2f} in all"
        )


def draw(curves: Curves, trials: int) -> None:
    figure = Figure(figsize=(11, 5.4), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True)
    for (name, regulariser), curve in curves.items():
        method, milliseconds = METHODS[name], 1e3 * curve.seconds
        style = ("o" if method.is_dca else "") + ("--" if regulariser == LOG else "-")
        label = f"{name} ({regulariser})"
        look: dict[str, Any] = {"color": method.colour, "markersize": 4, "markevery": slice(4)}
        left.plot(milliseconds, decibels(curve.mse), style, label=label, **look)
        right.plot(milliseconds, curve.distance, style, **look)
    left.set(xscale="log", xlabel="mean CPU time (ms)", ylabel="MSE (dB)")
    right.set(yscale="log", ylim=(1e-5, 1), xlabel="mean CPU time (ms)")
    right.set_ylabel("mean relative distance from the model's minimiser")
    for axes in (left, right):
        axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=3)
    figure.suptitle(f"Sparse recovery: mean of {trials} trials; dots mark DCA iterations 1 to 4")
    save(figure, "error_against_time")


def main(full: bool = False) -> Curves:
    trials = FULL_TRIALS if full else 2
    curves = measure(trials, tuned_weights(full))
    report(curves)
    draw(curves, trials)
    return curves


if __name__ == "__main__":
    main(full_size_requested(__doc__))
