"""MRI from a quarter of k-space, by total variation, plain, enhanced and adaptive."""

import cvxpy as cp
import numpy as np
from imaging_common import compare, show, size
from imaging_data import k_space_mask, phantom

import nrcmodel as nrc

truth, rng = phantom(size(128)), np.random.default_rng(0)
sampled = k_space_mask(len(truth), rng)
noise = rng.standard_normal(truth.shape) + 1j * rng.standard_normal(truth.shape)
k_space = sampled * (np.fft.fft2(truth, norm="ortho") + 0.05 * noise)
naive = np.fft.ifft2(k_space, norm="ortho").real

X, lam = cp.Variable(truth.shape), cp.Parameter(nonneg=True)
misfit = 0.5 * cp.sum_squares(nrc.fft(X)[sampled] - k_space[sampled])
penalties = {
    "TV": cp.tv(X),
    "enhanced": nrc.enhance(cp.tv(X)),
    "adaptive": nrc.enhance(cp.tv(X), adaptive=True),
}
problems = {name: nrc.Problem(cp.Minimize(misfit + lam * p)) for name, p in penalties.items()}
fits = compare(problems, lam, np.geomspace(0.12, 0.0075, 9), X, truth)
show("mri", truth, "zero filled", naive, fits)
