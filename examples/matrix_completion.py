"""Complete a 40×40 matrix of rank 3 from half of its entries, seen with noise."""

from pathlib import Path

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import nrcmodel as nrc

rng = np.random.default_rng(0)
truth = rng.standard_normal((40, 3)) @ rng.standard_normal((3, 40))
seen = rng.random(truth.shape) < 0.5
Y = seen * (truth + 0.3 * rng.standard_normal(truth.shape))

X, lam = cp.Variable(truth.shape, "X"), cp.Parameter(nonneg=True, name="lam")
misfit = 0.5 * cp.sum_squares(cp.multiply(seen, X) - Y)
weights = np.geomspace(8, 0.5, 13)
errors, best = {}, {}
for name, penalty in {"nuclear norm": cp.normNuc(X), "enhanced": nrc.nuclear(X)}.items():
    problem = nrc.Problem(cp.Minimize(misfit + lam * penalty))
    estimates = problem.path(lam, weights, tol=1e-4)[X]
    errors[name] = np.linalg.norm(estimates - truth, axis=(1, 2)) / np.linalg.norm(truth)
    best[name] = estimates[errors[name].argmin()]

figure, axes = plt.subplots(1, 3, figsize=(11, 3.5), layout="constrained")
order = np.arange(1, 13)
axes[2].plot(order, np.linalg.svd(truth)[1][:12], "ko", fillstyle="none", label="truth")
for ax, (name, estimate) in zip(axes, best.items(), strict=False):
    rank = np.linalg.matrix_rank(estimate, tol=1e-6)
    ax.set_title(f"{name}: error {errors[name].min():.1%}, rank {rank}")
    picture = ax.imshow(estimate - truth, cmap="RdBu", vmin=-1.5, vmax=1.5)
    axes[2].plot(order, np.linalg.svd(estimate)[1][:12], ".-", label=name)
    print(ax.get_title())
figure.colorbar(picture, ax=axes[:2], label="estimate − truth")
axes[2].set_title("singular values")
axes[2].legend()
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/matrix_completion.png")
