"""Enhance a kernel of your own: total generalised variation, for jumps between straight ramps."""

from pathlib import Path

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import nrcmodel as nrc


def tgv(differences: cp.Expression) -> cp.Expression:
    """min over s of ‖differences − s‖₁ + 3‖Ds‖₁: a kernel is minimised over its own variables."""
    slope = cp.Variable(differences.size)
    return cp.norm1(differences - slope) + 3 * cp.norm1(cp.diff(slope))


t = np.arange(100)
truth = np.select([t < 30, t < 65], [t / 15, 4 - (t - 30) / 12], (t - 85) / 20)
y = truth + 0.25 * np.random.default_rng(0).standard_normal(len(t))

x, lam = cp.Variable(len(t), "x"), cp.Parameter(nonneg=True, name="lam")
weights = np.geomspace(3, 0.2, 12)
errors, best = {}, {}
for name, theta in {"TGV": 0, "enhanced TGV": 0.8}.items():
    penalty = nrc.ligme(tgv, cp.diff(x), theta=theta)
    problem = nrc.Problem(cp.Minimize(0.5 * cp.sum_squares(x - y) + lam * penalty))
    estimates = problem.path(lam, weights)[x]
    errors[name] = np.linalg.norm(estimates - truth, axis=1) / np.linalg.norm(truth)
    best[name] = estimates[errors[name].argmin()]

figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
for ax, (name, estimate) in zip(axes, best.items(), strict=True):
    ax.set_title(f"{name}: error {errors[name].min():.1%}")
    ax.plot(y, ".", color="0.75", label="data")
    ax.plot(truth, "k", linewidth=1, label="truth")
    ax.plot(estimate, "C3", label="estimate")
    print(ax.get_title())
figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=3)
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/own_kernel.png")
