"""Denoise Poisson counts of four signals that share their change points (Zhang and Yamada)."""

from pathlib import Path

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import nrcmodel as nrc

rng = np.random.default_rng(0)
truth = np.repeat(rng.uniform(0, 50, (6, 4)), [18, 25, 15, 30, 22, 18], axis=0)
counts = rng.poisson(truth)
print(f"{np.sum(counts == 0)} of the {counts.size} counts are zero.")

X, lam = cp.Variable((128, 4), "X"), cp.Parameter(nonneg=True, name="lam")
likelihood = cp.sum(X - cp.multiply(counts, cp.log(X)))
box = [X >= 0, X <= 50]  # the upper bound gives the likelihood its curvature, counts / 50²
variation = cp.sum(cp.norm(cp.diff(X, axis=0), axis=1))
penalties = {
    "group TV": variation,
    "enhanced": nrc.enhance(variation),  # the paper's model
    "adaptive": nrc.enhance(variation, adaptive=True),
}
weights = np.geomspace(2.55, 0.3, 14)
errors, best = {}, {}
for name, penalty in penalties.items():
    problem = nrc.Problem(cp.Minimize(likelihood + lam * penalty), box)
    estimates = problem.path(lam, weights)[X]
    errors[name] = np.linalg.norm(estimates - truth, axis=(1, 2)) / np.linalg.norm(truth)
    best[name] = estimates[errors[name].argmin()]
    print(f"{name}: error {errors[name].min():.2%} at weight {weights[errors[name].argmin()]:.2g}")

# kl_div differs from the likelihood by a constant, so it has the same minimiser.
lam.value = weights[errors["enhanced"].argmin()]
cost = cp.sum(cp.kl_div(counts, X)) + lam * penalties["enhanced"]
divergence = nrc.Problem(cp.Minimize(cost), box)
divergence.solve(warm_start=False)
print(divergence.certify())
print(f"With kl_div: {divergence.status}, within {np.abs(X.value - best['enhanced']).max():.0e}.")

figure, axes = plt.subplots(4, 3, figsize=(8, 5.6), sharex=True, sharey=True, layout="constrained")
for column, (name, estimate), colour in zip(axes.T, best.items(), ["C0", "C1", "C3"], strict=True):
    column[0].set_title(f"{name}: error {errors[name].min():.2%}")
    for signal, ax in enumerate(column):
        ax.plot(counts[:, signal], ".", color="0.75", markersize=3, label="counts")
        ax.plot(truth[:, signal], "k", linewidth=1, label="truth")
        ax.plot(estimate[:, signal], colour, label="estimate")
figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=3)
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/poisson_denoising.png")
