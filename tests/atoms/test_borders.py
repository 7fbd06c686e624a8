"""The borders of total variation and of the operators, against NumPy, SciPy and scikit-image."""

import cvxpy as cp
import numpy as np
import pytest
from oracles import one_convex_program
from scipy import ndimage, signal

import nrcmodel as nrc

BOUNDARIES = ["valid", "reflect", "wrap"]


def differences(array, boundary, isotropic=True, spacing=None):
    """The documented matrix that B acts on. The channels are along the array's last axis."""
    blocks, ndim = [], array.ndim - 1
    for axis in reversed(range(ndim)):
        beyond = array.take([0 if boundary == "wrap" else -1], axis)
        step = np.diff(array, axis=axis, append=beyond) / (spacing[axis] if spacing else 1)
        if boundary == "valid" or (boundary == "reflect" and (ndim == 1 or not isotropic)):
            for cropped in range(ndim) if isotropic else [axis]:
                step = np.delete(step, -1, cropped)
        blocks.append(step.reshape(-1, array.shape[-1], order="F"))
    return np.hstack(blocks) if isotropic else np.vstack(blocks)


def denoised(Y, weight, tol=1e-6, **keywords):
    X = cp.Variable(Y.shape)
    penalty = nrc.tv(X, **keywords)
    problem = nrc.Problem(cp.Minimize(0.5 * cp.sum_squares(X - Y) + weight * penalty))
    problem.solve(tol=tol)
    assert problem.status == cp.OPTIMAL
    return X, penalty, problem


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("isotropic", [True, False])
@pytest.mark.parametrize("shape", [(6,), (4, 3), (3, 2, 4)])
def test_the_value_with_each_boundary(shape, isotropic, boundary):
    rng, spacing = np.random.default_rng(0), (0.5, 1, 3)[: len(shape)]
    keywords = {"isotropic": isotropic, "boundary": boundary, "spacing": spacing, "theta": 0}
    for channels, axis in ((1, None), (2, 0), (3, -1)):
        array = rng.standard_normal((*shape, channels)) + 1j * rng.random((*shape, channels))
        value = array[..., 0] if axis is None else np.moveaxis(array, -1, axis)
        X = cp.Variable(value.shape, complex=True, value=value)
        expected = np.linalg.norm(differences(array, boundary, isotropic, spacing), axis=1).sum()
        assert nrc.tv(X, channel_axis=axis, **keywords).value == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("shape", "keywords", "boundary"),
    [
        ((3, 4, 3), {"theta": 0}, "reflect"),
        ((3, 4, 3), {"B": 0}, "valid"),
        ((3, 4, 3), {"theta": 0, "channel_axis": 2}, "valid"),
        ((3, 1, 4), {"theta": 0}, "valid"),
    ],
)
def test_only_a_volume_without_a_B_reflects_by_default(shape, keywords, boundary):
    X = cp.Variable(shape, value=np.random.default_rng(0).random(shape))
    named = {name: nrc.tv(X, boundary=name, **keywords).value for name in BOUNDARIES}
    assert [name for name in named if named[name] == nrc.tv(X, **keywords).value] == [boundary]


def test_a_spike_on_the_far_edge_of_a_volume_is_smoothed():
    Y = np.zeros((5, 5, 5))
    Y[-1, -1, 3] = 1
    np.testing.assert_allclose(denoised(Y, 5, theta=0)[0].value, Y.mean(), atol=1e-6)


@pytest.mark.parametrize(("shape", "boundary"), [((6, 5, 4), None), ((9, 7), "reflect")])
def test_reflection_is_that_of_scikit_image(shape, boundary):
    restoration = pytest.importorskip("skimage.restoration")
    Y = np.random.default_rng(0).random(shape)
    expected = restoration.denoise_tv_chambolle(Y, weight=0.05, eps=0, max_num_iter=3000)
    X = denoised(Y, 0.05, theta=0, boundary=boundary)[0]
    np.testing.assert_allclose(X.value, expected, atol=1e-5)


@pytest.mark.parametrize("boundary", ["reflect", "wrap"])
@pytest.mark.parametrize(("shape", "isotropic"), [((7,), True), ((3, 4), True), ((3, 4), False)])
def test_B_acts_on_the_documented_differences(shape, isotropic, boundary):
    rng = np.random.default_rng(0)
    Y = rng.standard_normal(shape)
    units = np.eye(Y.size).reshape(Y.size, *shape, 1, order="F")
    images = [differences(unit, boundary, isotropic) for unit in units]
    D, layout = np.column_stack([image.ravel(order="F") for image in images]), images[0].shape
    B = rng.standard_normal((len(D), len(D)))
    B /= np.linalg.norm(B @ D, 2)

    def norms(z):
        return cp.norm(cp.reshape(z, layout, order="F"), 2, axis=1)

    x = cp.Variable(Y.size)
    penalty = (0.5, cp.sum(norms(D @ x)), lambda u: (0, [norms(u) <= 1]), B, D)
    expected, _ = one_convex_program(x, np.eye(Y.size), Y.ravel(order="F"), [penalty])
    X = denoised(Y, 0.5, tol=1e-8, B=B, boundary=boundary, isotropic=isotropic)[0]
    np.testing.assert_allclose(X.value.ravel(order="F"), expected, atol=1e-5)


@pytest.mark.parametrize("shape", [(56, 56), (16, 16, 16)])
def test_every_boundary_gets_the_same_solvers(shape):
    Y = np.random.default_rng(0).random(shape)
    for boundary in BOUNDARIES:
        problem = denoised(Y, 0.05, tol=1e-3, boundary=boundary)[2]
        assert problem.result.engines == ("dual gradient", "proximal gradient")


def test_differences_that_wrap_do_not_slow_a_blur_that_reflects():
    rng, kernel = np.random.default_rng(0), np.ones((3, 3)) / 9
    Y = np.kron(rng.random((4, 4)), np.ones((32, 32))) + 0.1 * rng.standard_normal((128, 128))
    X = cp.Variable(Y.shape)
    cost = 0.5 * cp.sum_squares(nrc.convolve(X, kernel) - Y) + 0.1 * nrc.tv(X, boundary="wrap")
    problem = nrc.Problem(cp.Minimize(cost))
    problem.solve(tol=1e-3, max_iter=50)  # "valid" takes about 25
    assert problem.status == cp.OPTIMAL


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("shape", [(12, 8), (12, 4, 2), (12, 3, 3)])
def test_adaptive_weights_are_directional_with_each_boundary(shape, boundary):
    rows, columns = np.indices(shape)[:2]
    keywords = {"boundary": boundary, "spacing": (2, 1, 1)[: len(shape)]}
    # With so small a weight the pilot is the data, even on the borders of "valid".
    X, penalty, problem = denoised(1.0 * (rows > 5), 1e-3, adaptive=True, **keywords)
    ratios = []
    for probe in (rows > 5, columns > 1):  # the pilot's edge, and one across it
        X.value = 1.0 * probe
        ratios.append(problem.adapted(penalty).value / nrc.tv(X, theta=0, **keywords).value)
    assert ratios[0] < 2
    assert ratios[1] == pytest.approx(6, rel=1e-3)


def test_adaptive_weights_do_not_leak_from_the_end_of_a_column_to_the_next():
    Y = np.zeros((20, 6))
    Y[-2:] = 1
    X, penalty, problem = denoised(Y, 0.05, adaptive=True, boundary="reflect")
    X.value = 1.0 * (np.indices(Y.shape)[0] == 0)
    assert problem.adapted(penalty).value == pytest.approx(6 * 6, rel=1e-3)


@pytest.mark.parametrize(
    "keywords",
    [
        {"boundary": "constant"},
        {"boundary": ["wrap"]},
        {"spacing": 2},
        {"spacing": (1, 2, 3)},
        {"spacing": (1, 0)},
        {"spacing": (1, np.inf)},
        {"spacing": (1, 1j)},
        {"spacing": cp.Parameter(2, pos=True)},
    ],
)
def test_a_bad_boundary_or_spacing_is_named(keywords):
    with pytest.raises(nrc.ModelError, match=next(iter(keywords))):
        nrc.tv(cp.Variable((3, 4)), **keywords)


@pytest.mark.parametrize("boundary", ["reflect", "wrap", "constant"])
@pytest.mark.parametrize(
    ("shape", "taps"),
    [((1,), (4,)), ((5,), (12,)), ((5,), (130,)), ((4, 1), (2, 2)), ((3, 2, 4), (2, 5, 6))],
)
def test_even_and_oversized_kernels(shape, taps, boundary, unformed):
    rng = np.random.default_rng(0)
    x, y, kernel = rng.standard_normal(shape), rng.standard_normal(shape), rng.random(taps)
    widths = [((k - 1) // 2, k // 2) for k in taps]

    def blurred(array):
        padded = np.pad(array, widths, boundary.replace("reflect", "symmetric"))
        return signal.convolve(padded, kernel, "valid")

    X = cp.Variable(shape, value=x)
    np.testing.assert_allclose(nrc.convolve(X, kernel, boundary).value, blurred(x), atol=1e-12)
    if max(taps) < 20:  # SciPy stops mirroring after a few times
        np.testing.assert_allclose(blurred(x), ndimage.convolve(x, kernel, mode=boundary))
    # The minimiser is the adjoint's image of y.
    product = cp.sum(cp.multiply(y, nrc.convolve(X, kernel, boundary)))
    nrc.Problem(cp.Minimize(0.5 * cp.sum_squares(X) - product)).solve()
    adjoint = [np.sum(y * blurred(unit.reshape(shape))) for unit in np.eye(x.size)]
    np.testing.assert_allclose(X.value.ravel(), adjoint, atol=1e-6)


@pytest.mark.parametrize("shape", [(5,), (1, 4), (3, 1, 2), (3, 4, 5)])
def test_fft_and_binary_image_reach_every_entry(shape, unformed):
    x = np.random.default_rng(0).random(shape)
    X = cp.Variable(shape, value=x)
    for axes in (None, [0], [-1]):
        np.testing.assert_allclose(nrc.fft(X, axes).value, np.fft.fftn(x, axes=axes, norm="ortho"))
    jumps = sum(np.abs(np.diff(x, axis=axis)).sum() for axis in range(x.ndim))
    expected = jumps - 0.3 * np.sum((x - 0.5) ** 2)
    assert nrc.binary_image(X, alpha=0.3).value == pytest.approx(expected)
