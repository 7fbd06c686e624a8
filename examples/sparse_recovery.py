"""Recover 20 nonzeros out of 1000 from 200 noisy measurements, with three penalties."""

from pathlib import Path

import cvxpy as cp
import numpy as np

import nrcmodel as nrc

rng = np.random.default_rng(0)
A, truth = rng.standard_normal((200, 1000)), np.zeros(1000)
truth[rng.choice(1000, 20, replace=False)] = rng.standard_normal(20)
noise = rng.standard_normal(200)
y = A @ truth + noise * 0.1 * np.linalg.norm(A @ truth) / np.linalg.norm(noise)  # SNR 20 dB

x, lam = cp.Variable(1000, "x"), cp.Parameter(nonneg=True, name="lam")
penalties = {
    "lasso": cp.norm1(x),
    "enhanced": nrc.enhance(cp.norm1(x)),
    "adaptive": nrc.enhance(cp.norm1(x), adaptive=True),
}
weights = np.geomspace(80, 2, 33)
errors, best = {}, {}
for name, penalty in penalties.items():
    problem = nrc.Problem(cp.Minimize(0.5 * cp.sum_squares(A @ x - y) + lam * penalty))
    estimates = problem.path(lam, weights)[x]
    errors[name] = np.linalg.norm(estimates - truth, axis=1) / np.linalg.norm(truth)
    best[name] = estimates[errors[name].argmin()]
    print(
        f"{name}: error {errors[name].min():.1%} with {np.count_nonzero(best[name])} nonzeros, "
        f"at its best weight {weights[errors[name].argmin()]:.3g}"
    )

try:
    import matplotlib.pyplot as plt
except ImportError:
    print("Install Matplotlib to get a picture as well.")
else:
    figure, axes = plt.subplots(2, 2, figsize=(8, 5.2), layout="constrained")
    *panels, curves = axes.flat
    for ax, (name, estimate), colour in zip(panels, best.items(), ["C0", "C1", "C3"], strict=True):
        found, support = np.flatnonzero(estimate), np.flatnonzero(truth)
        ax.axhline(0, color="0.85", linewidth=1)
        ax.plot(support, truth[support], "o", color="0.3", fillstyle="none", label="truth")
        ax.plot(found, estimate[found], ".", color=colour, label="estimate")
        title = f"{name}: error {errors[name].min():.1%}, {len(found)} nonzeros"
        ax.set(title=title, xlabel="index", xlim=(-20, 1020), ylim=(-3, 3.5))
        ax.legend(ncols=2, loc="upper center")
        curves.semilogx(weights, 100 * errors[name], color=colour, label=name)
    curves.set(title="error at each weight", xlabel="weight", ylabel="error (%)", ylim=(0, 30))
    curves.set_xticks([2, 5, 10, 20, 50], ["2", "5", "10", "20", "50"])
    curves.minorticks_off()
    curves.legend()
    Path("figures").mkdir(exist_ok=True)
    figure.savefig("figures/sparse_recovery.png")
