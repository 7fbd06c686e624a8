"""Denoise a photograph of printed text by total variation, plain and enhanced.

Data: scikit-image's sample picture ``page``.
"""

from pathlib import Path

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from skimage import data

import nrcmodel as nrc

truth = data.page()[:90, 130:290] / 255
noisy = truth + 0.1 * np.random.default_rng(0).standard_normal(truth.shape)

X, lam = cp.Variable(truth.shape, "X"), cp.Parameter(nonneg=True, name="lam")
weights = np.geomspace(0.11, 0.035, 9)
errors, images = {}, {"truth": truth, "noisy": noisy}
for name, penalty in {"TV": cp.tv(X), "enhanced TV": nrc.tv(X)}.items():
    problem = nrc.Problem(cp.Minimize(0.5 * cp.sum_squares(X - noisy) + lam * penalty))
    estimates = problem.path(lam, weights, tol=1e-3)[X]  # ample for a picture
    errors[name] = np.mean((estimates - truth) ** 2, axis=(1, 2))
    images[name] = estimates[errors[name].argmin()]

figure, axes = plt.subplots(2, 2, figsize=(9, 5.7), layout="constrained")
for ax, (name, image) in zip(axes.flat, images.items(), strict=True):
    if image is not truth:
        name += f": PSNR {-10 * np.log10(np.mean((image - truth) ** 2)):.2f} dB"
        print(name)
    ax.imshow(image, cmap="gray", vmin=0, vmax=1)
    ax.set(title=name, xticks=[], yticks=[])
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/image_denoising.png")
