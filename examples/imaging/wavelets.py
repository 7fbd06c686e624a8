"""Recover an image from a quarter of its frequencies, by its sparsity in Haar wavelets."""

import cvxpy as cp
import numpy as np
from imaging_common import compare, show, size
from imaging_data import k_space_mask, phantom
from scipy.sparse.linalg import LinearOperator

import nrcmodel as nrc


def haar(side: int) -> LinearOperator:
    """The orthonormal Haar transform of a square image, halving it while its side is even."""
    sides = [side >> level for level in range(side.bit_length()) if side % (2 << level) == 0]

    def analyse(image: np.ndarray) -> np.ndarray:
        out = image.reshape(side, side).astype(float)
        for n in sides:
            for block in (out[:n, :n], out[:n, :n].T):
                even, odd = block[::2], block[1::2]
                block[:] = np.vstack([even + odd, even - odd]) / np.sqrt(2)
        return out.ravel()

    def synthesise(coefficients: np.ndarray) -> np.ndarray:
        out = coefficients.reshape(side, side).astype(float)
        for n in reversed(sides):
            for block in (out[:n, :n], out[:n, :n].T):
                mean, detail = np.split(block / np.sqrt(2), 2)
                block[::2], block[1::2] = mean + detail, mean - detail
        return out.ravel()

    return LinearOperator((side**2, side**2), analyse, synthesise, dtype=float)


truth, rng = phantom(size(128)), np.random.default_rng(0)
sampled = k_space_mask(len(truth), rng)
noise = rng.standard_normal(truth.shape) + 1j * rng.standard_normal(truth.shape)
k_space = sampled * (np.fft.fft2(truth, norm="ortho") + 0.02 * noise)
naive = np.fft.ifft2(k_space, norm="ortho").real

X, lam = cp.Variable(truth.shape), cp.Parameter(nonneg=True)
misfit = 0.5 * cp.sum_squares(nrc.fft(X)[sampled] - k_space[sampled])
sparsity = cp.norm1(nrc.apply(haar(len(truth)), X))
problems = {
    "ℓ1": nrc.Problem(cp.Minimize(misfit + lam * sparsity)),
    "enhanced ℓ1": nrc.Problem(cp.Minimize(misfit + lam * nrc.enhance(sparsity))),
}
fits = compare(problems, lam, np.geomspace(0.064, 0.004, 9), X, truth)
show("wavelets", truth, "zero filled", naive, fits)
