"""Operators against NumPy and SciPy, and operator models against their explicit matrices."""

import pickle

import cvxpy as cp
import numpy as np
import pylops
import pytest
import scipy.ndimage
import scipy.sparse as sp
from oracles import relative_error
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import nrcmodel as nrc
from nrcmodel.linalg.operators import Operator

pytestmark = pytest.mark.usefixtures("unformed")

RNG = np.random.default_rng(0)
N = 16
TRUTH = np.kron(RNG.random((4, 4)), np.ones((4, 4)))
NOISE, SEEN = 0.02 * RNG.standard_normal((N, N)), RNG.random((N, N)) < 0.6
BLUR, SKEW = np.outer([1, 3, 1], [1, 3, 1]) / 25, np.array([[0.1, 0.2], [0.6, 0.0], [0.0, 0.1]])
PROJECTOR = sp.random_array((300, N * N), density=0.1, random_state=RNG).tocsr() / 4
WAVES = RNG.standard_normal((200, N * N)) + 1j * RNG.standard_normal((200, N * N))


def opaque(matrix):
    return LinearOperator(
        matrix.shape, lambda x: matrix @ x, lambda y: matrix.conj().T @ y, dtype=matrix.dtype
    )


def random(shape, is_complex):
    return RNG.standard_normal(shape) + (1j * RNG.standard_normal(shape) if is_complex else 0)


def check_expression(build, values, expected):
    """Its value, and through a least-squares fit its adjoint, as read and as CVXPY compiles it."""
    X = cp.Variable(values.shape, complex=np.iscomplexobj(values), value=values)
    assert build(X).shape == expected.shape
    np.testing.assert_allclose(build(X).value, expected, atol=1e-12)
    cost, found = cp.sum_squares(build(X) - 2 * expected) + cp.sum_squares(X), []
    for engine in ("auto", "conic"):
        nrc.Problem(cp.Minimize(cost)).solve(engine=engine, warm_start=False, tol=1e-9)
        found.append(X.value)
    assert relative_error(*found) < 1e-6


@pytest.mark.parametrize("boundary", ["reflect", "wrap", "constant"])
@pytest.mark.parametrize(("complex_arg", "complex_kernel"), [(0, 0), (1, 0), (0, 1)])
@pytest.mark.parametrize(
    ("shape", "taps"), [((9,), (4,)), ((4,), (7,)), ((5, 6), (3, 2)), ((3, 4, 5), (2, 1, 3))]
)
def test_convolve_is_ndimages(shape, taps, complex_arg, complex_kernel, boundary):
    values, kernel = random(shape, complex_arg), random(taps, complex_kernel)
    expected = scipy.ndimage.convolve(values, kernel, mode=boundary)
    check_expression(lambda X: nrc.convolve(X, kernel, boundary), values, expected)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("axes", [None, [0], (-1, 1)])
def test_fft_is_numpys(axes, is_complex):
    values = random((3, 4, 5), is_complex)
    check_expression(
        lambda X: nrc.fft(X, axes), values, np.fft.fftn(values, axes=axes, norm="ortho")
    )


@pytest.mark.parametrize("complex_arg", [False, True])
@pytest.mark.parametrize("complex_op", [False, True])
def test_apply_flattens_row_by_row(complex_op, complex_arg):
    values, matrix = random((3, 4), complex_arg), random((7, 12), complex_op)
    check_expression(lambda X: nrc.apply(opaque(matrix), X), values, matrix @ values.ravel())


@pytest.mark.parametrize(
    "op", [pylops.Gradient((4, 6), edge=True), pylops.signalprocessing.FFT2D((4, 6), real=True)]
)
def test_a_pylops_operator_keeps_its_shape(op):
    values = random((4, 6), False)
    check_expression(lambda X: nrc.apply(op, X), values, op @ values)


def test_a_plain_cvxpy_problem_takes_an_operator():
    X = cp.Variable((N, N))
    cost = cp.sum_squares(nrc.fft(nrc.convolve(X, BLUR))[::2] - 1) + cp.norm1(X - TRUTH)
    assert cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL) == pytest.approx(
        nrc.Problem(cp.Minimize(cost)).solve(), rel=1e-6
    )


class Explicit:
    """The three operators as matrices, built from NumPy's and SciPy's own functions."""

    @staticmethod
    def of(function, X):
        columns = [function(e.reshape(X.shape)).ravel() for e in np.eye(X.size)]
        shape = function(np.zeros(X.shape)).shape
        return cp.reshape(np.array(columns).T @ cp.vec(X, order="C"), shape, order="C")

    def convolve(self, X, kernel, boundary="reflect"):
        return self.of(lambda e: scipy.ndimage.convolve(e, kernel, mode=boundary), X)

    def fft(self, X):
        return self.of(lambda e: np.fft.fftn(e, norm="ortho"), X)

    def apply(self, op, X):
        return self.of(lambda e: op @ e.ravel(), X)


def squares(residual):
    return 0.5 * cp.sum_squares(residual)


def blurred(kernel=BLUR, mode="reflect"):
    return scipy.ndimage.convolve(TRUTH, kernel, mode=mode) + NOISE


COUNTS = RNG.poisson(30 * np.abs(blurred()))
SPECTRUM = np.fft.fft2(TRUTH + NOISE, norm="ortho")
SEEN[0, 0] = True
MODELS = {
    "deblurring": lambda on, X: (squares(on.convolve(X, BLUR) - blurred()) + 0.02 * nrc.tv(X), []),
    "skew blur in a box": lambda on, X: (
        squares(on.convolve(X, SKEW, "constant") - blurred(SKEW, "constant")) + 0.02 * nrc.tv(X),
        [X >= 0.1, X <= 0.9],
    ),
    "masked blur": lambda on, X: (
        squares((on.convolve(X, BLUR, "wrap") - blurred(mode="wrap"))[SEEN]) + 0.02 * nrc.tv(X),
        [],
    ),
    "MRI": lambda on, X: (squares(cp.multiply(SEEN, on.fft(X) - SPECTRUM)) + 0.03 * nrc.tv(X), []),
    "tomography": lambda on, X: (
        squares(on.apply(opaque(PROJECTOR), X) - PROJECTOR @ (TRUTH + NOISE).ravel())
        + 0.02 * nrc.tv(X),
        [X >= 0],
    ),
    "Poisson": lambda on, X: (
        cp.sum(cp.kl_div(COUNTS, on.convolve(X, BLUR))) + 0.1 * nrc.tv(X),
        [X >= 0, X <= 35],
    ),
    "Poisson, bounded directly": lambda on, X: (
        cp.sum(cp.kl_div(COUNTS, on.convolve(X, BLUR) + 1)) + 0.1 * nrc.tv(X),
        [on.convolve(X, BLUR) <= 35],
    ),
    "Huber": lambda on, X: (
        cp.sum(cp.huber(on.convolve(X, BLUR) - blurred(), 0.02))
        + squares(X - TRUTH)
        + 0.05 * nrc.gmc(X),
        [],
    ),
    "sparse spectrum": lambda on, X: (squares(X - TRUTH - NOISE) + 0.1 * nrc.gmc(on.fft(X)), []),
    "sparse recovery": lambda on, X: (
        squares(on.apply(opaque(WAVES), X) - WAVES @ (TRUTH * ~SEEN).ravel()) + 20 * nrc.gmc(X),
        [],
    ),
    "ball": lambda on, X: (
        squares(X - TRUTH) + 0.1 * nrc.tv(X),
        [cp.norm(on.convolve(X, BLUR) - blurred(), "fro") <= 0.33],
    ),
    "equality": lambda on, X: (
        squares(X - TRUTH) + 0.1 * nrc.gmc(cp.diff(X)),
        [on.fft(X)[0, :3] == SPECTRUM[0, :3]],
    ),
    "no smooth term": lambda on, X: (cp.tv(X), [cp.norm1(on.convolve(X, BLUR) - blurred()) <= 4]),
    "low rank": lambda on, X: (
        squares(on.convolve(X, BLUR) - blurred()) + 0.2 * nrc.nuclear(X),
        [X >= 0.2],
    ),
}


# Their explicit forms have full complex matrices, on which SCS is much faster than Clarabel.
DENSE = ("MRI", "sparse spectrum", "sparse recovery")


@pytest.mark.parametrize("name", MODELS)
def test_an_operator_model_matches_its_explicit_form(name, monkeypatch):
    conic = {"engine": "conic", "solver": cp.SCS if name in DENSE else None}
    found = []
    for on, options in ((Explicit(), conic), (nrc, {})):
        X = cp.Variable((N, N))
        cost, constraints = MODELS[name](on, X)
        problem = nrc.Problem(cp.Minimize(cost), constraints)
        if on is nrc:
            monkeypatch.setattr(Operator, "_formed", None)
        problem.solve(**options)
        assert problem.status == cp.OPTIMAL
        found.append((X.value, problem.value))
    assert not any("conic" in step for step in problem.result.engines)
    assert relative_error(found[1][0], found[0][0]) < 1e-5
    assert found[1][1] == pytest.approx(found[0][1], rel=1e-5)


@pytest.mark.parametrize("theta", [0, 0.8])
def test_a_weight_that_flattens_the_image_gives_the_best_constant(theta):
    X, data = cp.Variable((N, N)), blurred()
    penalty = nrc.enhance(cp.tv(X), theta=theta)
    problem = nrc.Problem(cp.Minimize(squares(nrc.convolve(X, BLUR) - data) + 50 * penalty))
    problem.solve()
    assert problem.status == cp.OPTIMAL
    assert problem.result.engines[0] == "PDHG"
    corner = np.zeros((N, N))
    corner[-1, -1] = 1  # cp.tv leaves this pixel free
    columns = np.array([scipy.ndimage.convolve(p, BLUR).ravel() for p in (1 - corner, corner)])
    level, free = np.linalg.lstsq(columns.T, data.ravel(), rcond=None)[0]
    assert relative_error(X.value, level * (1 - corner) + free * corner) < 1e-5


@pytest.mark.parametrize(("weight", "offset"), [(3e-3, 0), (1e-4, 0), (0.05, 1e3)])
def test_a_motion_blur_with_little_noise_converges(weight, offset):
    truth, psf = np.kron(TRUTH[::4, ::4], np.ones((6, 6))) + offset, np.eye(3) / 3
    data = scipy.ndimage.convolve(truth, psf) + 0.002 * np.random.default_rng(0).normal(
        size=(24, 24)
    )
    X = cp.Variable(truth.shape)
    cost = squares(nrc.convolve(X, psf) - data) + weight * nrc.enhance(cp.tv(X))
    problem = nrc.Problem(cp.Minimize(cost))
    problem.solve(tol=1e-3)
    assert problem.status == cp.OPTIMAL and set(problem.result.engines) == {"PDHG"}
    assert np.median(np.abs(X.value - truth)) < 0.01


@pytest.mark.parametrize("theta", [0, 0.8])
def test_an_offset_in_the_image_changes_nothing_else(theta):
    rng = np.random.default_rng(0)
    noisy = np.kron(TRUTH[::4, ::4], np.ones((18, 18))) + 0.05 * rng.standard_normal((72, 72))
    sampled, values = rng.random(noisy.shape) < 0.4, []
    sampled[0, 0] = True
    for offset in (0, 1e4, 1e6):
        X, spectrum = cp.Variable(noisy.shape), np.fft.fft2(noisy + offset, norm="ortho")
        fit = squares(nrc.fft(X)[sampled] - spectrum[sampled])
        problem = nrc.Problem(cp.Minimize(fit + 0.05 * nrc.enhance(cp.tv(X), theta=theta)))
        values.append(problem.solve(tol=1e-3))
        assert problem.status == cp.OPTIMAL
    assert values == pytest.approx([values[0]] * 3, rel=0.01)


def test_a_small_model_that_sweeps_cannot_settle_goes_to_a_conic_solver():
    x = cp.Variable(40)
    rising = nrc.convolve(x[:, None], [[1], [-1]], "wrap") >= 0.2
    problem = nrc.Problem(cp.Minimize(squares(x - 1)), [rising])
    problem.solve()
    assert problem.status == cp.INFEASIBLE


def test_an_operator_that_is_only_real_linear_gets_its_complex_argument_whole():
    z = cp.Variable(3, complex=True, value=np.array([1j, 2, 1 - 1j]))
    conjugate = nrc.apply(pylops.Conj(3, dtype="float64"), z)
    np.testing.assert_allclose(conjugate.value, z.value.conj())


def test_an_operator_model_has_a_gap_a_path_and_a_pickle():
    X, lam = cp.Variable((N, N)), cp.Parameter(nonneg=True)
    problem = nrc.Problem(cp.Minimize(squares(nrc.convolve(X, BLUR) - blurred()) + lam * nrc.tv(X)))
    path = problem.path(lam, [0.05, 0.02], tol=1e-4)
    assert path.statuses == ("optimal",) * 2
    assert pickle.loads(pickle.dumps(problem)).solve(tol=1e-4, warm_start=False) == pytest.approx(
        path.costs[1], rel=1e-3
    )
    X.value = TRUTH
    assert problem.gap() >= problem.evaluate() - path.costs[1] > 0


MATRIX = RNG.standard_normal((6, 4))


@pytest.mark.parametrize(
    ("op", "cause"),
    [
        (
            LinearOperator((6, 4), lambda x: MATRIX @ x, lambda y: 1.001 * y @ MATRIX),
            "adjoint.*wrong",
        ),
        (LinearOperator((4, 4), np.fft.fft, np.fft.ifft, dtype=complex), "adjoint.*wrong"),
        (LinearOperator((6, 4), lambda x: MATRIX @ x + 1, lambda y: y @ MATRIX), "not linear"),
        (LinearOperator((6, 4), lambda x: MATRIX @ x), "adjoint.*missing"),
        (LinearOperator((6, 4), lambda x: x, lambda y: y, dtype=float), "wrong shape"),
        (opaque(MATRIX.T), "shape"),
        (opaque(MATRIX * np.nan), "NaN"),
        (np.sin, "LinearOperator"),
    ],
)
def test_a_faulty_operator_is_refused_at_once(op, cause):
    with pytest.raises(nrc.ModelError, match=cause):
        nrc.apply(op, cp.Variable(4))


def test_the_conic_engine_refuses_a_large_operator():
    X = cp.Variable((128, 128))
    with pytest.raises(nrc.ModelError, match="formed only up to"):
        nrc.Problem(cp.Minimize(squares(nrc.fft(X) - 1) + nrc.tv(X))).solve(engine="conic")


@pytest.mark.parametrize("share", [0.9, 1.1])
@pytest.mark.parametrize("boundary", ["reflect", "wrap"])
def test_a_scalar_B_is_certified_in_the_basis_that_diagonalises_the_blur(boundary, share):
    X = cp.Variable((N, N))
    matrix = Explicit().convolve(X, BLUR, boundary).args[0].args[0].value
    least = np.linalg.eigvalsh(matrix.T @ matrix)[0]
    cost = squares(nrc.convolve(X, BLUR, boundary)) + nrc.gmc(X, B=(share * least) ** 0.5)
    certificate = nrc.Problem(cp.Minimize(cost)).certify()
    assert certificate.certified == (share < 1)
    assert certificate.max_scale == pytest.approx(1 / share, rel=1e-5)


@pytest.mark.parametrize("share", [0.9, 1.1])
def test_a_multiple_of_the_operator_is_certified(share):
    x, op = cp.Variable(N * N), opaque(PROJECTOR[:100])
    cost = squares(nrc.apply(op, x) - 1) + nrc.gmc(x, B=share**0.5 * op)
    assert nrc.Problem(cp.Minimize(cost)).certify().max_scale == pytest.approx(1 / share)


def test_without_structure_a_given_B_is_not_certified():
    x = cp.Variable(N * N)
    cost = squares(nrc.apply(aslinearoperator(PROJECTOR), x)) + nrc.gmc(x, B=1e-6)
    certificate = nrc.Problem(cp.Minimize(cost)).certify()
    assert not certificate.certified and "multiple of the data term's operator" in str(certificate)


@pytest.mark.parametrize("theta", [0, 0.8])
def test_ctrl_c_leaves_the_best_image_so_far(theta):
    def interrupt(row):
        if row.number == 3:
            raise KeyboardInterrupt

    X = cp.Variable((N, N))
    cost = squares(nrc.convolve(X, BLUR) - blurred()) + 0.02 * nrc.tv(X, theta=theta)
    problem = nrc.Problem(cp.Minimize(cost))
    with pytest.raises(KeyboardInterrupt):
        problem.solve(callback=interrupt)
    assert problem.status == cp.USER_LIMIT
    assert relative_error(X.value, TRUTH) < relative_error(blurred(), TRUTH)
