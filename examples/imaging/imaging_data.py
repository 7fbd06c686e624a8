"""Synthetic signals, and the ways of measuring them that the examples and benchmarks share."""

from __future__ import annotations

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator
from skimage.data import shepp_logan_phantom
from skimage.transform import resize

RATE = 16_000  # audio samples a second


def phantom(side: int) -> np.ndarray:
    """Shepp and Logan's head, from 0 to 1. Its file is installed with scikit-image."""
    return resize(shepp_logan_phantom(), (side, side), order=0)


def gaussian(width: float) -> np.ndarray:
    """A point spread function of this standard deviation in pixels, cut off at four of them."""
    radius = round(4 * width)
    bell = np.exp(-0.5 * (np.arange(-radius, radius + 1) / width) ** 2)
    return np.outer(bell, bell) / bell.sum() ** 2


def k_space_mask(side: int, rng: np.random.Generator) -> np.ndarray:
    """About a quarter of the frequencies, most of them low, where an image has its energy."""
    f = fft.fftfreq(side)
    return rng.random((side, side)) < 1 / (1 + (np.hypot(f[:, None], f) / 0.18) ** 2)


def speech(samples: int) -> np.ndarray:
    """Vowels of unit power, four a second: harmonics of a gliding pitch under moving formants."""
    t = np.arange(samples) / RATE
    pitch = 150 + 25 * np.sin(2 * np.pi * 1.3 * t)
    phase = 2 * np.pi * np.cumsum(pitch) / RATE
    formants = (550 + 200 * np.sin(2 * np.pi * 2 * t), 1600 + 500 * np.cos(2 * np.pi * 1.5 * t))
    voice = sum(
        np.sin(k * phase) * strength / (1 + ((k * pitch - formant) / 120) ** 2)
        for k in range(1, 25)
        for strength, formant in zip((1.0, 0.5), formants, strict=True)
    )
    voice = voice * np.sin(2 * np.pi * 2 * t) ** 2
    return voice / np.sqrt(np.mean(voice**2))


def short_time_frame(samples: int, hop: int = 128) -> LinearOperator:
    """Makes a signal from the spectra of windows four hops long. It is tight: A Aᴴ = I.

    The signal wraps round at its ends, so ``samples`` must be a multiple of ``hop``.
    """
    if samples % hop:
        raise ValueError(f"The number of samples must be a multiple of {hop}, not {samples}.")
    length = 4 * hop
    # The squares of the four windows that cover a sample add up to 1.
    window = np.sin(np.pi * (np.arange(length) + 0.5) / length) / np.sqrt(2)
    covered = (np.arange(0, samples, hop)[:, None] + np.arange(length)) % samples

    def synthesise(spectra: np.ndarray) -> np.ndarray:
        pieces = (window * fft.ifft(spectra.reshape(-1, length), norm="ortho")).reshape(-1, 4, hop)
        return sum(np.roll(pieces[:, k], k, axis=0) for k in range(4)).ravel()

    def analyse(signal: np.ndarray) -> np.ndarray:
        return fft.fft(window * signal.ravel()[covered], norm="ortho").ravel()

    return LinearOperator((samples, 4 * samples), synthesise, analyse, dtype=complex)
