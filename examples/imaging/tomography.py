"""Tomography from 30 noisy views, by total variation, plain and enhanced.

The projector is a sparse matrix. A PyLops one goes in the same place, as ``nrc.apply(op, X)``.
"""

import cvxpy as cp
import numpy as np
from imaging_common import compare, show, size
from imaging_data import phantom
from scipy import sparse

import nrcmodel as nrc


def view(side: int, angle: float) -> sparse.csr_array:
    """Parallel rays, with each pixel shared between the two nearest of 1.5 × side detectors."""
    rows, columns = np.indices((side, side)).reshape(2, -1) - (side - 1) / 2
    detectors = 3 * side // 2 + 2
    position = columns * np.cos(angle) + rows * np.sin(angle) + (detectors - 1) / 2
    left, share = np.divmod(position, 1)
    where = np.r_[left, left + 1].astype(int), np.tile(np.arange(side**2), 2)
    return sparse.csr_array((np.r_[1 - share, share], where), shape=(detectors, side**2))


truth, views = phantom(size(128)), 30
A = sparse.vstack([view(len(truth), np.pi * k / views) for k in range(views)], format="csr")
sinogram = A @ truth.ravel() + 0.5 * np.random.default_rng(0).standard_normal(A.shape[0])

# Filtered back-projection, with a ramp filter under a Hann window.
spectra = np.fft.fft(sinogram.reshape(views, -1), n=4 * len(truth))
f = np.fft.fftfreq(spectra.shape[1])
filtered = np.fft.ifft(spectra * abs(f) * np.cos(np.pi * f) ** 2).real[:, : len(sinogram) // views]
naive = np.pi / views * (A.T @ filtered.ravel()).reshape(truth.shape)

X, lam = cp.Variable(truth.shape), cp.Parameter(nonneg=True)
misfit = 0.5 * cp.sum_squares(A @ cp.vec(X, order="C") - sinogram)
problems = {
    "TV": nrc.Problem(cp.Minimize(misfit + lam * cp.tv(X)), [X >= 0]),
    "enhanced TV": nrc.Problem(cp.Minimize(misfit + lam * nrc.enhance(cp.tv(X))), [X >= 0]),
}
fits = compare(problems, lam, np.geomspace(8, 0.25, 6), X, truth, tol=1e-2)
show("tomography", truth, "filtered back-projection", naive, fits)
