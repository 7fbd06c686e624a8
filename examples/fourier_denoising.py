"""Denoise two tones in an oversampled Fourier frame, whose coefficients are complex."""

from pathlib import Path

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import nrcmodel as nrc

t, frequencies = np.arange(100), np.arange(-128, 128) / 256
F = np.exp(2j * np.pi * np.outer(t, frequencies)) / 16  # a tight frame: F Fᴴ = I
truth = 2 * np.cos(2 * np.pi * 0.1 * t) + np.sin(2 * np.pi * 0.22 * t)
y = truth + np.random.default_rng(0).standard_normal(len(t))

c, lam = cp.Variable(256, "c", complex=True), cp.Parameter(nonneg=True, name="lam")
weights = np.geomspace(3.5, 0.4, 20)
errors, best = {}, {}
for name, penalty in {"l1": cp.norm1(c), "GMC": nrc.gmc(c)}.items():
    problem = nrc.Problem(cp.Minimize(0.5 * cp.sum_squares(F @ c - y) + lam * penalty))
    estimates = problem.path(lam, weights)[c]
    errors[name] = np.linalg.norm(estimates @ F.T - truth, axis=1) / np.linalg.norm(truth)
    best[name] = estimates[errors[name].argmin()]

figure, axes = plt.subplots(2, 2, figsize=(10, 5.5), sharey="row", layout="constrained")
for (signal, spectrum), (name, estimate) in zip(axes.T, best.items(), strict=True):
    found = np.flatnonzero(estimate)
    signal.set(title=f"{name}: error {errors[name].min():.1%}, {len(found)} nonzeros", xlabel="t")
    signal.plot(y, ".", color="0.75", label="data")
    signal.plot(truth, "k", linewidth=1, label="truth")
    signal.plot((F @ estimate).real, "C3", label="estimate")
    spectrum.stem(frequencies[found], np.abs(estimate[found]), "C3", markerfmt="C3.", basefmt=" ")
    spectrum.set(xlabel="frequency", ylabel="|c|", xlim=(-0.5, 0.5))
    print(signal.get_title())
figure.legend(*signal.get_legend_handles_labels(), loc="outside lower center", ncols=3)
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/fourier_denoising.png")
