"""Which models get a looser tolerance by default, and that it changes no picture."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import ndimage

import nrcmodel as nrc

SIDE = 90
RNG = np.random.default_rng(0)
TRUTH = np.kron(RNG.random((6, 6)), np.ones((SIDE // 6, SIDE // 6)))
NOISE = RNG.standard_normal(TRUTH.shape)
PSF = np.outer([1, 2, 1], [1, 2, 1]) / 16
X = cp.Variable(TRUTH.shape)
DENOISING = 0.5 * cp.sum_squares(X - TRUTH - 0.1 * NOISE)
DEBLURRING = 0.5 * cp.sum_squares(nrc.convolve(X, PSF) - ndimage.convolve(TRUTH, PSF) - 0.1 * NOISE)
SMALL = cp.Variable((60, 60))


def psnr(estimate):
    return -10 * np.log10(np.mean((estimate - TRUTH) ** 2))


@pytest.mark.filterwarnings("ignore:The solve was stopped by max_iter")
@pytest.mark.parametrize(
    ("cost", "constraints", "expected"),
    [
        (DENOISING + 0.1 * nrc.enhance(cp.tv(X)), [X >= 0], 1e-3),
        (DEBLURRING + 0.1 * nrc.enhance(cp.tv(X)), [], 1e-4),
        (0.5 * cp.sum_squares(X[::2] - TRUTH[::2]) + 0.1 * cp.tv(X), [], 1e-4),
        (DEBLURRING + 0.1 * cp.tv(X), [cp.sum(X) == TRUTH.sum()], 1e-6),
        (DEBLURRING + 0.1 * cp.sum(cp.abs(cp.diff(X, axis=1))), [], 1e-6),
        (DENOISING + 0.1 * nrc.gmc(X), [], 1e-6),
        (0.5 * cp.sum_squares(nrc.convolve(SMALL, PSF) - TRUTH[:60, :60]) + cp.tv(SMALL), [], 1e-6),
    ],
    ids=["denoising", "deblurring", "holes", "equality", "signals", "table", "small"],
)
def test_only_a_large_image_gets_a_looser_default(cost, constraints, expected):
    problem = nrc.Problem(cp.Minimize(cost), constraints)
    problem.solve(max_iter=1, warm_start=False)
    assert problem.result.tol == expected


@pytest.mark.parametrize(
    ("misfit", "adaptive", "default"), [(DENOISING, False, 1e-3), (DEBLURRING, True, 1e-4)]
)
def test_the_default_is_reported_and_keeps_the_psnr(misfit, adaptive, default, capsys):
    problem = nrc.Problem(cp.Minimize(misfit + 0.1 * nrc.enhance(cp.tv(X), adaptive=adaptive)))
    problem.solve(warm_start=False, verbose=True)
    loose = psnr(X.value)
    assert (problem.status, problem.result.tol) == (cp.OPTIMAL, default)
    assert capsys.readouterr().out.count(f"tol={default:g}") >= 1 + adaptive
    problem.solve(tol=default / 10)
    assert (problem.status, problem.result.tol) == (cp.OPTIMAL, default / 10)
    assert abs(psnr(X.value) - loose) < 0.01


def test_the_usual_tol_is_honoured_if_it_is_named():
    problem = nrc.Problem(cp.Minimize(DEBLURRING + 0.01 * cp.tv(X)))
    problem.solve(tol=1e-6, warm_start=False)
    assert (problem.status, problem.result.tol) == (cp.OPTIMAL, 1e-6)
    assert problem.result.residual <= 1e-6


def test_a_small_variable_beside_an_image_keeps_its_digits():
    rng, w = np.random.default_rng(1), cp.Variable(10)
    left, _, right = np.linalg.svd(rng.standard_normal((40, 10)), full_matrices=False)
    A, b = (left * np.logspace(0, -2, 10)) @ right, rng.standard_normal(40)
    regression = 0.01 * cp.sum_squares(A @ w - b)
    problem = nrc.Problem(cp.Minimize(DENOISING + 0.1 * cp.tv(X) + regression))
    problem.solve(warm_start=False)
    assert problem.status == cp.OPTIMAL
    np.testing.assert_allclose(w.value, np.linalg.lstsq(A, b, rcond=None)[0], atol=1e-4)


def test_a_path_gets_the_default_too():
    weight = cp.Parameter(nonneg=True)
    problem = nrc.Problem(cp.Minimize(DENOISING + weight * cp.tv(X)))
    problem.path(weight, [0.1, 0.08])
    assert (problem.status, problem.result.tol) == (cp.OPTIMAL, 1e-3)
