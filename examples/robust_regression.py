"""Sparse regression with an l1 loss, when a tenth of the responses are grossly wrong."""

from pathlib import Path

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import nrcmodel as nrc

rng = np.random.default_rng(0)
A, truth = rng.standard_normal((100, 50)), np.zeros(50)
truth[[4, 13, 22, 31, 40]] = [2, -1.5, 1, -1, 1.5]
y = A @ truth + 0.5 * rng.standard_normal(100)
y[:10] += 20 * rng.standard_normal(10)

x, lam = cp.Variable(50), cp.Parameter(nonneg=True)
squares, moduli = 0.5 * cp.sum_squares(A @ x - y), cp.norm1(A @ x - y)
costs = {
    "lasso": squares + lam * cp.norm1(x),
    "l1 loss": moduli + lam * cp.norm1(x),
    "l1 loss, adaptive": moduli + lam * nrc.enhance(cp.norm1(x), adaptive=True),
}
estimates, errors = {}, {}
for name, cost in costs.items():
    problem = nrc.Problem(cp.Minimize(cost))
    problem.tune(lam)
    estimates[name] = np.where(abs(x.value) > 1e-4, x.value, 0)
    errors[name] = np.linalg.norm(x.value - truth) / np.linalg.norm(truth)
    print(f"{name}: error {errors[name]:.1%}, {np.count_nonzero(estimates[name])} nonzeros")

figure, axes = plt.subplots(1, 3, figsize=(8, 3), sharey=True, layout="constrained")
for ax, (name, estimate), colour in zip(axes, estimates.items(), ["C7", "C0", "C3"], strict=True):
    found, support = np.flatnonzero(estimate), np.flatnonzero(truth)
    ax.axhline(0, color="0.85", linewidth=1)
    ax.plot(support, truth[support], "o", color="0.3", fillstyle="none", label="truth")
    ax.plot(found, estimate[found], ".", color=colour, label="estimate")
    ax.set(title=f"{name}\nerror {errors[name]:.1%}", xlabel="index", xlim=(-2, 51))
axes[0].legend(loc="upper right")
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/robust_regression.png")
