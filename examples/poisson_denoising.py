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
weights = np.geomspace(3, 0.5, 12)
errors, best = {}, {}
for name, theta in {"group TV": 0, "enhanced": 0.8}.items():
    penalty = nrc.group_gmc(cp.diff(X, axis=0), axis=1, theta=theta)
    problem = nrc.Problem(cp.Minimize(likelihood + lam * penalty), box)
    estimates = problem.path(lam, weights)[X]
    errors[name] = np.linalg.norm(estimates - truth, axis=(1, 2)) / np.linalg.norm(truth)
    best[name] = estimates[errors[name].argmin()]
    print(f"{name}: error {errors[name].min():.2%} at weight {weights[errors[name].argmin()]:.2g}")

# kl_div differs from the likelihood by a constant, so it has the same minimiser.
lam.value = weights[errors["enhanced"].argmin()]
divergence = nrc.Problem(cp.Minimize(cp.sum(cp.kl_div(counts, X)) + lam * penalty), box)
divergence.solve(warm_start=False)
print(divergence.certify())
print(f"With kl_div: {divergence.status}, within {np.abs(X.value - best['enhanced']).max():.0e}.")

figure, axes = plt.subplots(4, 2, figsize=(10, 7), sharex=True, sharey=True, layout="constrained")
for column, (name, estimate) in zip(axes.T, best.items(), strict=True):
    column[0].set_title(f"{name}: error {errors[name].min():.2%}")
    for signal, ax in enumerate(column):
        ax.plot(counts[:, signal], ".", color="0.75", label="counts")
        ax.plot(truth[:, signal], "k", linewidth=1, label="truth")
        ax.plot(estimate[:, signal], "C3", label="estimate")
figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=3)
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/poisson_denoising.png")
