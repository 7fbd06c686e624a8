"""Recover a piecewise constant intensity in [0, 100] from Poisson counts seen through a blur."""

from pathlib import Path

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp

import nrcmodel as nrc

truth = np.repeat([30.0, 80, 20, 100, 45, 90, 10, 60], 25)
n, lags = len(truth), np.arange(-3, 4)
bell = np.exp(-0.5 * lags**2)
H = sp.diags_array(list(bell / bell.sum()), offsets=lags, shape=(n, n))
counts = np.random.default_rng(0).poisson(H @ truth)

x, lam = cp.Variable(n, "x"), cp.Parameter(nonneg=True, name="lam")
likelihood = cp.sum(cp.kl_div(counts, H @ x))
box = [x >= 0, x <= 100]  # it bounds H @ x too, and so gives the likelihood its curvature
weights = np.geomspace(2, 0.12, 12)
errors, best = {}, {}
for name, penalty in {"TV": cp.tv(x), "enhanced TV": nrc.tv(x)}.items():
    problem = nrc.Problem(cp.Minimize(likelihood + lam * penalty), box)
    estimates = problem.path(lam, weights)[x]
    errors[name] = np.linalg.norm(estimates - truth, axis=1) / np.linalg.norm(truth)
    best[name] = estimates[errors[name].argmin()]

figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
for ax, (name, estimate) in zip(axes, best.items(), strict=True):
    ax.set_title(f"{name}: error {errors[name].min():.1%}")
    ax.plot(counts, ".", color="0.75", label="counts")
    ax.plot(truth, "k", linewidth=1, label="truth")
    ax.plot(estimate, "C3", label="estimate")
    print(ax.get_title())
figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=3)
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/poisson_deblurring.png")
