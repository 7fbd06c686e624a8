"""Remove a Gaussian blur from a noisy image, by total variation, plain and enhanced."""

import cvxpy as cp
import numpy as np
from imaging_common import compare, show, size
from imaging_data import gaussian, phantom
from scipy import ndimage

import nrcmodel as nrc

truth, psf = phantom(size(128)), gaussian(1.5)
noise = 0.02 * np.random.default_rng(0).standard_normal(truth.shape)
naive = blurred = ndimage.convolve(truth, psf) + noise

X, lam = cp.Variable(truth.shape), cp.Parameter(nonneg=True)
misfit = 0.5 * cp.sum_squares(nrc.convolve(X, psf) - blurred)
problems = {
    "TV": nrc.Problem(cp.Minimize(misfit + lam * cp.tv(X))),
    "enhanced TV": nrc.Problem(cp.Minimize(misfit + lam * nrc.enhance(cp.tv(X)))),
}
fits = compare(problems, lam, np.geomspace(0.008, 0.0005, 9), X, truth)
show("deblurring", truth, "blurred", naive, fits)
