"""Blurs by bands, sparse matrices as convolutions, and small operators as matrices."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy import ndimage

import nrcmodel as nrc
from nrcmodel.linalg.blurs import as_convolution
from nrcmodel.linalg.operators import SeparableConvolution, convolution

RNG = np.random.default_rng(0)
SHAPE = (48, 60)
KERNEL = RNG.standard_normal((9, 8))


@pytest.fixture
def any_size(monkeypatch):
    monkeypatch.setattr("nrcmodel.linalg.blurs.FORMED_NONZEROS", 0)


def matrix_of(kernel, mode, kept=np.s_[:, :]):
    """The blur of an image that is flattened row by row, as the sum of its taps' shifts."""
    places, total = np.arange(1.0, np.prod(SHAPE) + 1).reshape(SHAPE), 0
    for tap in np.ndindex(kernel.shape):
        impulse = np.zeros(kernel.shape)
        impulse[tap] = 1
        columns = ndimage.convolve(places, impulse, mode=mode)[kept].ravel().astype(int) - 1
        rows = np.flatnonzero(columns >= 0)
        values = np.full(len(rows), kernel[tap])
        total += sp.csr_array((values, (rows, columns[rows])), (len(columns), places.size))
    return total


@pytest.mark.parametrize("boundary", ["reflect", "wrap", "constant"])
@pytest.mark.parametrize(("shape", "taps"), [((70, 45), (5, 8)), ((3, 40), (9, 1))])
def test_a_separable_blur_is_ndimages(shape, taps, boundary):
    kernel = np.outer(*map(RNG.standard_normal, taps))
    blur, (x, y) = convolution(shape, kernel, boundary, False), RNG.standard_normal((2, *shape))
    expected = ndimage.convolve(x, kernel, mode=boundary)
    assert isinstance(blur, SeparableConvolution)
    np.testing.assert_allclose(blur.forward(x), expected, atol=1e-12)
    assert np.vdot(blur.backward(y), x) == pytest.approx(np.vdot(y, expected), rel=1e-11)
    assert blur.forward(x.astype(np.float32)).dtype == np.float32


def test_a_kernel_that_is_nearly_separable_is_not_taken_for_one():
    kernel = np.ones((3, 3)) + 1e-11 * np.eye(3)
    assert not isinstance(convolution(SHAPE, kernel, "reflect", False), SeparableConvolution)


@pytest.mark.parametrize("mode", ["reflect", "wrap", "constant"])
@pytest.mark.parametrize("kept", [np.s_[:, :], np.s_[1::2, ::2], np.s_[4:-4, 4:-4]], ids=str)
def test_a_sparse_blur_becomes_an_operator_with_the_same_products(mode, kept, any_size):
    matrix = matrix_of(KERNEL, mode, kept)
    blur, (y, x) = as_convolution(matrix), map(RNG.standard_normal, matrix.shape)
    assert not blur.is_explicit
    np.testing.assert_allclose(blur @ x, matrix @ x, atol=1e-11)
    np.testing.assert_allclose(blur.adjoint(y), matrix.T @ y, atol=1e-11)
    assert (blur.entries() != matrix).nnz == 0


def test_any_other_matrix_is_left_alone(any_size):
    altered = matrix_of(KERNEL, "reflect")
    shuffled = altered[RNG.permutation(altered.shape[0])]
    altered.data[5] += 1e-7
    signal = sp.diags_array([1.0] * 21, offsets=range(-10, 11), shape=(3000, 3000)).tocsr()
    for matrix in (altered, shuffled, signal, matrix_of(KERNEL, "nearest")):
        assert as_convolution(matrix) is None


def test_a_sparse_blur_with_the_papers_B_has_the_answer_of_convolve(any_size):
    kernel = np.outer([1, 2, 9, 2, 1], [1, 2, 9, 2, 1]) / 225
    A, X, found = matrix_of(kernel, "reflect"), cp.Variable(SHAPE), []
    x, spikes = cp.vec(X, order="C"), 1.0 * (RNG.random(SHAPE) < 0.03)
    data = ndimage.convolve(spikes, kernel) + 0.02 * RNG.standard_normal(SHAPE)
    for misfit, penalty in [
        (A @ x - data.ravel(), nrc.gmc(x, B=np.sqrt(0.5 / 0.02) * A)),
        (A @ x - data.ravel(), nrc.gmc(x, theta=0.5)),
        (nrc.convolve(X, kernel) - data, nrc.gmc(x, theta=0.5)),
    ]:
        problem = nrc.Problem(cp.Minimize(0.5 * cp.sum_squares(misfit) + 0.02 * penalty))
        found.append(problem.solve(warm_start=False))
        assert (problem.status, problem.result.engines[0]) == (cp.OPTIMAL, "proximal gradient")
    assert found == pytest.approx([found[-1]] * 3, rel=1e-7)


@pytest.mark.parametrize(("share", "certified"), [(0.95, True), (1.05, False)])
def test_a_sparse_blur_is_certified_by_its_entries_where_no_basis_suits_it(
    share, certified, any_size
):
    taps = np.array([1, 2, 9, 2, 1]) / 15
    A, x = matrix_of(np.outer(taps, taps), "constant"), cp.Variable(np.prod(SHAPE))
    # The singular values of a Kronecker product are the products of its factors'.
    lines = [ndimage.convolve1d(np.eye(side), taps, mode="constant") for side in SHAPE]
    least = np.prod([np.linalg.svd(line, compute_uv=False)[-1] for line in lines])
    penalty = nrc.gmc(x, B=share * least * sp.eye_array(x.size))
    problem = nrc.Problem(cp.Minimize(0.5 * cp.sum_squares(A @ x - 1) + penalty))
    assert as_convolution(A) is not None
    assert problem.certify().certified == certified


@pytest.mark.parametrize(("side", "engine"), [(16, "working set"), (64, "proximal gradient")])
def test_only_a_small_operator_is_formed(side, engine):
    X, kernel = cp.Variable((side, side)), np.array([[0, 1, 0], [1, 6, 1], [0, 1, 0]]) / 10
    spikes = 1.0 * (RNG.random(X.shape) < 0.03)
    misfit = nrc.convolve(X, kernel) - ndimage.convolve(spikes, kernel)
    problem = nrc.Problem(cp.Minimize(cp.sum_squares(misfit) + 0.02 * nrc.gmc(X)))
    problem.solve()
    assert (problem.status, problem.result.engines[0]) == (cp.OPTIMAL, engine)
    np.testing.assert_allclose(X.value, spikes, atol=1e-3)
