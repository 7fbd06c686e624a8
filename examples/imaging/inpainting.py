"""Fill in the missing half of a noisy image's pixels, by total variation, plain and enhanced."""

import cvxpy as cp
import numpy as np
from imaging_common import compare, show, size
from imaging_data import phantom
from scipy import ndimage

import nrcmodel as nrc

truth, rng = phantom(size(128)), np.random.default_rng(0)
seen = rng.random(truth.shape) < 0.5
data = seen * (truth + 0.05 * rng.standard_normal(truth.shape))
nearest = ndimage.distance_transform_edt(~seen, return_distances=False, return_indices=True)
naive = data[tuple(nearest)]

X, lam = cp.Variable(truth.shape), cp.Parameter(nonneg=True)
misfit = 0.5 * cp.sum_squares(cp.multiply(seen, X) - data)
problems = {
    "TV": nrc.Problem(cp.Minimize(misfit + lam * cp.tv(X))),
    "enhanced TV": nrc.Problem(cp.Minimize(misfit + lam * nrc.enhance(cp.tv(X)))),
}
fits = compare(problems, lam, np.geomspace(0.16, 0.01, 9), X, truth)
show("inpainting", truth, "nearest pixel", naive, fits)
