"""PyProximal on the convex imaging models, as generators of iterates.

Each data term gets its exact proximal map where a fast transform gives one, which PyProximal
would otherwise approximate by an inner solver. Each ``step`` is the one of a search that took the
fewest iterations: ``python examples/benchmarks/imaging.py --tune`` repeats the search.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pylops
import pyproximal
from pyproximal.optimization.cls_primal import ProximalGradient
from pyproximal.optimization.cls_primaldual import PrimalDual
from scipy import fft, ndimage
from scipy.sparse.linalg import LinearOperator

Iterates = Iterator[np.ndarray]

# The primal step of Chambolle and Pock's method, or FISTA's step times the Lipschitz constant.
STEPS = {
    "deblurring": 16.0,
    "inpainting": 2.0,
    "mri": 0.5,
    "poisson": 70.0,
    "deconvolution": 1.3,
    "audio": 1.3,
}
# The dual step of Poisson's data term, as its share of what convergence allows.
POISSON_SHARE = 0.4
# A peer that solves another model would otherwise never stop.
MOST_ITERATIONS = 20_000


class Proximal(pyproximal.ProxOperator):
    """A function known by its proximal map. Only stopping tests would need its value."""

    def __init__(self, prox: Callable[[np.ndarray, float], np.ndarray]) -> None:
        super().__init__()
        self.prox = prox

    def __call__(self, x: np.ndarray) -> float:
        return 0.0


def differences(side: int) -> pylops.LinearOperator:
    """The differences of ``cp.tv``, which starts none in the last row or column."""

    def forward(x: np.ndarray) -> np.ndarray:
        x, out = x.reshape(side, side), np.empty((2, side - 1, side - 1))
        np.subtract(x[:-1, 1:], x[:-1, :-1], out=out[0])
        np.subtract(x[1:, :-1], x[:-1, :-1], out=out[1])
        return out.ravel()

    def adjoint(p: np.ndarray) -> np.ndarray:
        (across, down), out = p.reshape(2, side - 1, side - 1), np.zeros((side, side))
        out[:-1, :-1] = -across - down
        out[:-1, 1:] += across
        out[1:, :-1] += down
        return out.ravel()

    return pylops.FunctionOperator(forward, adjoint, 2 * (side - 1) ** 2, side**2)


def primal_dual(f: Any, g: Any, op: Any, start: np.ndarray, tau: float, mu: float) -> Iterates:
    solver = PrimalDual()
    state = solver.setup(f, g, op, start.ravel().astype(float), tau, mu)
    for _ in range(MOST_ITERATIONS):
        state = solver.step(*state)
        yield state[0].reshape(start.shape)


def total_variation(misfit: Any, start: np.ndarray, lam: float, step: float) -> Iterates:
    norm = pyproximal.L21(ndim=2, sigma=lam)
    return primal_dual(misfit, norm, differences(len(start)), start, step, 1 / (8 * step))


def cosine_spectrum(psf: np.ndarray, side: int) -> np.ndarray:
    """The DCT diagonalises a symmetric blur with mirrored edges."""
    waves = np.cos(np.pi / side * np.outer(np.arange(side), np.arange(len(psf)) - len(psf) // 2))
    return waves @ psf @ waves.T


def deblurring(data: np.ndarray, psf: np.ndarray, lam: float, step: float) -> Iterates:
    spectrum = cosine_spectrum(psf, len(data))
    pull, curvature = spectrum * fft.dctn(data, norm="ortho"), spectrum**2

    def prox(x: np.ndarray, tau: float) -> np.ndarray:
        waves = fft.dctn(x.reshape(data.shape), norm="ortho")
        return fft.idctn((waves + tau * pull) / (1 + tau * curvature), norm="ortho").ravel()

    return total_variation(Proximal(prox), data, lam, step)


def inpainting(data: np.ndarray, seen: np.ndarray, lam: float, step: float) -> Iterates:
    misfit = Proximal(lambda x, tau: (x + tau * data.ravel()) / (1 + tau * seen.ravel()))
    return total_variation(misfit, data, lam, step)


def mri(data: np.ndarray, sampled: np.ndarray, lam: float, step: float) -> Iterates:
    start = fft.ifft2(data, norm="ortho").real
    pull = fft.rfft2(start)
    # For a real image, a sample at one frequency also measures the opposite one.
    opposite = np.roll(sampled[::-1, ::-1], 1, axis=(0, 1))
    curvature = (0.5 * sampled + 0.5 * opposite)[:, : pull.shape[1]]

    def prox(x: np.ndarray, tau: float) -> np.ndarray:
        waves = fft.rfft2(x.reshape(data.shape))
        return fft.irfft2((waves + tau * pull) / (1 + tau * curvature), data.shape).ravel()

    return total_variation(Proximal(prox), start, lam, step)


def poisson(
    counts: np.ndarray,
    psf: np.ndarray,
    box: tuple[float, float],
    lam: float,
    step: float,
    share: float = POISSON_SHARE,
) -> Iterates:
    # Scaling the blur gives the two dual blocks different steps.
    scale, bell = np.sqrt(8 * share / (1 - share)), psf.sum(axis=0)

    def blur(x: np.ndarray) -> np.ndarray:
        rows = ndimage.convolve1d(x.reshape(counts.shape), scale * bell, axis=0)
        return ndimage.convolve1d(rows, bell, axis=1).ravel()

    def prox(t: np.ndarray, tau: float) -> np.ndarray:
        shifted = t - tau / scale
        return 0.5 * (shifted + np.sqrt(shifted**2 + 4 * tau * counts.ravel()))

    blocks = [pylops.FunctionOperator(blur, blur, counts.size), differences(len(counts))]
    terms = [Proximal(prox), pyproximal.L21(ndim=2, sigma=lam)]
    g = pyproximal.VStack(terms, nn=[block.shape[0] for block in blocks])
    start, mu = np.clip(counts, *box), 1 / (step * (8 + scale**2))
    return primal_dual(pyproximal.Box(*box), g, pylops.VStack(blocks), start, step, mu)


def fista(op: pylops.LinearOperator, data: np.ndarray, lam: float, tau: float) -> Iterates:
    misfit, solver = pyproximal.L2(op, data), ProximalGradient()
    start = np.zeros(op.shape[1], op.dtype)
    state = solver.setup(misfit, pyproximal.L1(lam), start, tau=tau, acceleration="fista")
    for _ in range(MOST_ITERATIONS):
        state = solver.step(*state)
        yield state[0]


def deconvolution(data: np.ndarray, pulse: np.ndarray, lam: float, step: float) -> Iterates:
    op = pylops.FunctionOperator(
        lambda x: np.convolve(x, pulse, "same"), lambda r: np.correlate(r, pulse, "same"), len(data)
    )
    return fista(op, data, lam, step / np.max(abs(fft.rfft(pulse, 4096))) ** 2)


def audio(data: np.ndarray, frame: LinearOperator, lam: float, step: float) -> Iterates:
    op = pylops.FunctionOperator(frame.matvec, frame.rmatvec, *frame.shape, dtype=complex)
    return fista(op, data.astype(complex), lam, step)
