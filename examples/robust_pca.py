"""Split a noisy matrix into a part of rank 2 and a sparse part of gross errors."""

from pathlib import Path

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import nrcmodel as nrc

rng, n = np.random.default_rng(0), 30
truth = rng.standard_normal((n, 2)) @ rng.standard_normal((2, n))
outliers = rng.choice([-5, 0, 5], (n, n), p=[0.025, 0.95, 0.025])
Y = truth + outliers + 0.1 * rng.standard_normal((n, n))

L, S, lam = cp.Variable((n, n)), cp.Variable((n, n)), cp.Parameter(nonneg=True)
regulariser = cp.normNuc(L) + 1.4 / np.sqrt(n) * cp.sum(cp.abs(S))
penalties = {
    "convex": regulariser,
    "enhanced": nrc.enhance(regulariser),  # the sum is enhanced as a whole
    "adaptive": nrc.enhance(regulariser, adaptive=True),
}
weights = np.geomspace(8, 0.125, 13)
errors, best = {}, {}
for name, penalty in penalties.items():
    problem = nrc.Problem(cp.Minimize(0.5 * cp.sum_squares(L + S - Y) + lam * penalty))
    estimates = problem.path(lam, weights, tol=1e-4)[L]
    errors[name] = np.linalg.norm(estimates - truth, axis=(1, 2)) / np.linalg.norm(truth)
    best[name] = estimates[errors[name].argmin()]
    rank = np.linalg.matrix_rank(best[name], tol=0.01)
    print(f"{name}: error {errors[name].min():.1%}, rank {rank}")

figure, axes = plt.subplots(2, 3, figsize=(8, 4.9), layout="constrained")
inputs = {"data": Y, "true low-rank part": truth, "true sparse part": outliers}
for ax, (title, matrix) in zip(axes[0], inputs.items(), strict=True):
    values = ax.imshow(matrix, cmap="RdBu_r", vmin=-5, vmax=5)
    ax.set(title=title, xticks=[], yticks=[])
for ax, (name, estimate) in zip(axes[1], best.items(), strict=True):
    misses = ax.imshow(estimate - truth, cmap="PuOr_r", vmin=-0.25, vmax=0.25)
    ax.set(title=f"{name}: error {errors[name].min():.1%}", xticks=[], yticks=[])
figure.colorbar(values, ax=axes[0], label="value")
figure.colorbar(misses, ax=axes[1], label="error in the low-rank part")
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/robust_pca.png")
