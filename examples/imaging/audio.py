"""Denoise synthetic speech by its sparsity in a short-time Fourier frame, plain and enhanced."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from imaging_common import compare, save, size
from imaging_data import RATE, short_time_frame, speech

import nrcmodel as nrc


def snr(estimate: np.ndarray, truth: np.ndarray) -> float:
    return float(10 * np.log10(np.sum(truth**2) / np.sum((estimate - truth) ** 2)))


samples = size(RATE, "the number of samples, a multiple of 128")
truth, frame = speech(samples), short_time_frame(samples)
naive = noisy = truth + 0.5 * np.random.default_rng(0).standard_normal(samples)

c, lam = cp.Variable(frame.shape[1], complex=True), cp.Parameter(nonneg=True)
signal = nrc.apply(frame, c)
misfit = 0.5 * cp.sum_squares(signal - noisy)
problems = {
    "ℓ1": nrc.Problem(cp.Minimize(misfit + lam * cp.norm1(c))),
    "enhanced ℓ1": nrc.Problem(cp.Minimize(misfit + lam * nrc.enhance(cp.norm1(c)))),
}
fits = compare(problems, lam, np.geomspace(1, 0.177, 6), cp.real(signal), truth, snr, tol=1e-2)

sounds = {"truth": truth, "noisy": noisy} | {name: fit.estimate for name, fit in fits.items()}
figure, axes = plt.subplots(2, 2, figsize=(10, 6.5), sharex=True, sharey=True, layout="constrained")
for ax, (name, sound) in zip(axes.flat, sounds.items(), strict=True):
    spectra = abs(frame.rmatvec(sound)).reshape(-1, 512)[:, :128].T  # up to 4 kHz
    level, extent = 20 * np.log10(spectra + 1e-9), (0, samples / RATE, 0, 4)
    shown = ax.imshow(level, "magma", vmin=-35, vmax=20, origin="lower", extent=extent)
    title = name if sound is truth else f"{name}: SNR {snr(sound, truth):.2f} dB"
    ax.set(title=title, aspect="auto", xlabel="seconds", ylabel="kHz")
    ax.label_outer()
figure.colorbar(shown, ax=axes, label="dB")
save(figure, "audio")
