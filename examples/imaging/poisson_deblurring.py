"""Deblur photon counts, by total variation, plain and enhanced.

The Poisson loss flattens as the intensity grows. The box gives it the curvature that the
enhancement spends, so a tighter upper bound leaves more to gain.
"""

import cvxpy as cp
import numpy as np
from imaging_common import compare, show, size
from imaging_data import gaussian, phantom
from scipy import ndimage

import nrcmodel as nrc

truth, psf = 5 + 100 * phantom(size(128)), gaussian(1.5)
naive = counts = np.random.default_rng(0).poisson(ndimage.convolve(truth, psf))

X, lam = cp.Variable(truth.shape), cp.Parameter(nonneg=True)
misfit = cp.sum(cp.kl_div(counts, nrc.convolve(X, psf)))
box = [X >= 5, X <= 105]
problems = {
    "TV": nrc.Problem(cp.Minimize(misfit + lam * cp.tv(X)), box),
    "enhanced TV": nrc.Problem(cp.Minimize(misfit + lam * nrc.enhance(cp.tv(X))), box),
}
fits = compare(problems, lam, np.geomspace(0.08, 0.005, 7), X, truth)
show("poisson_deblurring", truth, "counts", naive, fits)
