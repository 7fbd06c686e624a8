"""Recover nonnegative spikes from a noisy trace in which each one decays slowly."""

from pathlib import Path

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp

import nrcmodel as nrc

rng = np.random.default_rng(0)
n, lags = 400, np.arange(40)
H = sp.diags_array(list(0.85**lags), offsets=-lags, shape=(n, n))  # convolution with the decay
truth = np.zeros(n)
truth[rng.choice(n, 12, replace=False)] = rng.uniform(1, 3, 12)
y = H @ truth + 0.2 * rng.standard_normal(n)

x, lam = cp.Variable(n, "x"), cp.Parameter(nonneg=True, name="lam")
weights = np.geomspace(4, 0.01, 40)
errors, best = {}, {}
for name, penalty in {"l1": cp.norm1(x), "GMC": nrc.gmc(x)}.items():
    problem = nrc.Problem(cp.Minimize(0.5 * cp.sum_squares(H @ x - y) + lam * penalty), [x >= 0])
    estimates = problem.path(lam, weights)[x]
    errors[name] = np.linalg.norm(estimates - truth, axis=1) / np.linalg.norm(truth)
    best[name] = estimates[errors[name].argmin()]

figure, axes = plt.subplots(3, figsize=(9, 6), sharex=True, layout="constrained")
axes[0].plot(y, color="0.4", linewidth=1)
axes[0].set_title("trace")
for ax, (name, estimate) in zip(axes[1:], best.items(), strict=True):
    found = np.flatnonzero(estimate)
    ax.set_title(f"{name}: error {errors[name].min():.1%}, {len(found)} spikes")
    ax.plot(np.flatnonzero(truth), truth[truth > 0], "ko", fillstyle="none", label="truth")
    ax.stem(found, estimate[found], linefmt="C3", markerfmt="C3.", basefmt=" ", label="estimate")
    print(ax.get_title())
figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=2)
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/spike_deconvolution.png")
