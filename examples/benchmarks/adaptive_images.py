"""The images of adaptive.py: 128×128, restored by total variation."""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import cvxpy as cp
import numpy as np
from numpy.random import Generator
from scipy import ndimage
from skimage import color, data
from skimage.transform import resize
from user_models import Model

import nrcmodel as nrc

sys.path.append(str(Path(__file__).parents[1] / "imaging"))
from imaging_data import gaussian, k_space_mask

SIDE = 128
Picture = Callable[[], np.ndarray]


def phantom() -> np.ndarray:
    """Shepp and Logan's head. Each pixel is a local mean, so its edges are smooth."""
    return resize(data.shepp_logan_phantom(), (SIDE, SIDE), anti_aliasing=True)


def camera() -> np.ndarray:
    return resize(data.camera(), (SIDE, SIDE), anti_aliasing=True)


def astronaut() -> np.ndarray:
    return resize(color.rgb2gray(data.astronaut()), (SIDE, SIDE), anti_aliasing=True)


def mri(picture: Picture, rng: Generator) -> Model:
    truth, X, sampled = picture(), cp.Variable((SIDE, SIDE)), k_space_mask(SIDE, rng)
    noise = rng.standard_normal(X.shape) + 1j * rng.standard_normal(X.shape)
    seen = (np.fft.fft2(truth, norm="ortho") + 0.02 * noise)[sampled]
    return Model(0.5 * cp.sum_squares(nrc.fft(X)[sampled] - seen), cp.tv(X), X, truth, 0.006)


def deblurring(picture: Picture, rng: Generator) -> Model:
    truth, X, psf = picture(), cp.Variable((SIDE, SIDE)), gaussian(1.5)
    seen = ndimage.convolve(truth, psf) + 0.02 * rng.standard_normal(X.shape)
    return Model(0.5 * cp.sum_squares(nrc.convolve(X, psf) - seen), cp.tv(X), X, truth, 0.001)


def denoising(picture: Picture, rng: Generator) -> Model:
    truth, X = picture(), cp.Variable((SIDE, SIDE))
    seen = truth + 0.1 * rng.standard_normal(X.shape)
    return Model(0.5 * cp.sum_squares(X - seen), cp.tv(X), X, truth, 0.07)


IMAGES = {
    f"{picture.__name__}_{task.__name__}": partial(task, picture)
    for picture in (phantom, camera, astronaut)
    for task in (mri, deblurring, denoising)
}
