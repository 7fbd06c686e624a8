"""enhance against the single convex program, written by hand for each model."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from oracles import relative_error, sparse_recovery

import nrcmodel as nrc

RNG = np.random.default_rng(0)
A, Y = sparse_recovery(20, 30, 4)
TALL, N = A[:, :6], 30
SIGNAL = np.repeat([0.0, 2, -1], 10) + np.arange(N) / 10 + 0.2 * RNG.standard_normal(N)
LOW_RANK = np.outer(*RNG.standard_normal((2, 5))) + 3 * (RNG.random((5, 5)) < 0.15)
IMAGE = np.kron(RNG.random((2, 2, 3)), np.ones((3, 2, 1))) + 0.05 * RNG.standard_normal((6, 4, 3))
EYE, D = np.eye(N), np.diff(np.eye(N), axis=0)


def ball(order):
    return lambda p, weight: [cp.norm(p, order) <= weight]


def groups(size):
    return lambda p, weight: [cp.norm(cp.reshape(p, (size, -1), order="F"), axis=0) <= weight]


def spectral(p, weight):
    return [cp.sigma_max(cp.reshape(p, (5, 5), order="F")) <= weight]


def largest_three(p, weight):
    return [cp.abs(p) <= weight, cp.norm1(p) <= 3 * weight]


def blocks(x, size):
    return cp.sum(cp.norm(cp.reshape(x, (size, -1), order="F"), axis=0))


BOX, OVERLAP = ball("inf"), EYE[(np.arange(4) + 2 * np.arange(14)[:, None]).ravel()]
# The fit is ½‖Rx − y‖², and each term is (weight, L, its norm, the ball of the dual norm).
MODELS = {
    "robust PCA": (
        np.hstack([np.eye(25)] * 2),
        LOW_RANK.ravel("F"),
        [
            (1.0, np.eye(25, 50), lambda z: cp.normNuc(cp.reshape(z, (5, 5), order="F")), spectral),
            (0.4, np.eye(25, 50, 25), cp.norm1, BOX),
        ],
    ),
    "fused lasso": (A, Y, [(1.0, EYE, cp.norm1, BOX), (0.5, D, cp.norm1, BOX)]),
    "trend filtering": (EYE, SIGNAL, [(2.0, np.diff(D, axis=0), cp.norm1, BOX)]),
    "sparse group lasso": (
        A,
        Y,
        [(1.0, EYE, cp.norm1, BOX), (1.5, EYE, lambda z: blocks(z, 3), groups(3))],
    ),
    "generalised variation": (
        np.eye(N, 2 * N - 1),
        SIGNAL,
        [
            (0.5, np.hstack([D, -EYE[1:, 1:]]), cp.norm1, BOX),
            (1.0, np.hstack([0 * D[1:], D[1:, 1:]]), cp.norm1, BOX),
        ],
    ),
    "robust regression": (
        np.hstack([TALL, np.eye(20)]),
        TALL @ [2, 0, 0, -1, 0, 0] + 5 * (np.arange(20) % 9 == 0) + Y / 10,
        [(2.0, np.eye(6, 26), cp.norm1, BOX), (0.6, np.eye(20, 26, 6), cp.norm1, BOX)],
    ),
    "overlapping groups": (A, Y, [(1.0, OVERLAP, lambda z: blocks(z, 4), groups(4))]),
    "largest entries": (
        EYE,
        SIGNAL,
        [(3.0, EYE, lambda z: cp.sum_largest(cp.abs(z), 3), largest_three)],
    ),
    "maximum": (EYE, SIGNAL, [(6.0, EYE, cp.norm_inf, ball(1))]),
}


def single_program(R, y, terms, theta=0.8):
    """Dualising the envelope gives one convex program in x and w."""
    x, w = cp.Variable(R.shape[1]), cp.Variable(len(R))
    cost = (1 - theta) / 2 * cp.sum_squares(R @ x) - y @ R @ x + y @ y / 2
    cost += cp.sum_squares(theta * R @ x - w) / (2 * theta)
    pull, constraints = 0, []
    for weight, L, norm, dual_ball in terms:
        p = cp.Variable(len(L))
        cost, pull = cost + weight * norm(L @ x), pull + L.T @ p
        constraints += dual_ball(p, weight)
    problem = cp.Problem(cp.Minimize(cost), [*constraints, pull == R.T @ w])
    problem.solve(cp.SCS, eps_abs=1e-10, eps_rel=1e-10, rho_x=1e-3, max_iters=500_000)
    assert problem.status == cp.OPTIMAL
    return x.value, problem.value


def solved(cost, constraints=(), **options):
    problem = nrc.Problem(cp.Minimize(cost), constraints)
    problem.solve(**options)
    assert problem.status == cp.OPTIMAL
    return problem


@pytest.mark.parametrize("name", MODELS)
def test_enhance_is_the_single_program(name, engine):
    R, y, terms = MODELS[name]
    x, (expected, value) = cp.Variable(R.shape[1]), single_program(R, y, terms)
    regulariser = sum(weight * norm(L @ x) for weight, L, norm, _ in terms)
    problem = solved(0.5 * cp.sum_squares(R @ x - y) + nrc.enhance(regulariser), engine=engine)
    assert problem.value == pytest.approx(value, rel=1e-6)
    assert relative_error(R @ x.value, R @ expected) < 1e-5
    assert problem.evaluate() == pytest.approx(value, rel=1e-6)
    assert 0 <= problem.gap() < 1e-5 * value


def variation(X, channels):
    """The differences of an m×n×channels array that cp.tv takes, a column for each pixel."""
    X = cp.reshape(X, (6, 4 * channels), order="F")
    planes = [X[:, 4 * c : 4 * c + 4] for c in range(channels)]
    steps = [P[k : 5 + k, 1 - k : 4 - k] - P[:-1, :-1] for P in planes for k in (0, 1)]
    return cp.vstack([cp.vec(step, order="F") for step in steps])


def test_colour_denoising_is_the_single_program_with_a_scalar_B(engine):
    X, lam = cp.Variable(IMAGE.shape), 0.15
    penalty = nrc.tv(X, channel_axis=-1)
    problem = solved(0.5 * cp.sum_squares(X - IMAGE) + lam * penalty, engine=engine)
    found, b = X.value.ravel("F"), problem.explicit_B(penalty)
    assert lam * b**2 * 8 == pytest.approx(0.8)
    x, w = cp.Variable(72), cp.Variable((6, 15))
    M = np.array([variation(cp.Constant(e), 3).value.ravel() for e in np.eye(72)]).T
    hessian = cp.psd_wrap(np.eye(72) - lam * b**2 * M.T @ M)
    cost = cp.quad_form(x, hessian) / 2 - IMAGE.ravel("F") @ x
    cost += lam * (
        cp.sum(cp.norm(variation(x, 3), axis=0)) + cp.sum_squares(b * variation(x, 3) - w) / 2
    )
    oracle = cp.Problem(cp.Minimize(cost), [cp.norm(b * w, axis=0) <= 1])
    oracle.solve(cp.SCS, eps_abs=1e-10, eps_rel=1e-10)
    assert relative_error(found, x.value) < 1e-5
    planes = [cp.Variable((6, 4)) for _ in range(3)]
    fit = sum(cp.sum_squares(P - IMAGE[..., c]) for c, P in enumerate(planes)) / 2
    solved(fit + nrc.enhance(lam * cp.tv(*planes)), engine=engine)
    assert relative_error(np.stack([P.value for P in planes], -1).ravel("F"), x.value) < 1e-5


NAMED = {
    "gmc": (cp.norm1, nrc.gmc),
    "signal": (lambda X: cp.tv(X[0]), lambda X, **k: nrc.tv(X[0], **k)),
    "image": (cp.tv, nrc.tv),
    "anisotropic": (
        lambda X: cp.norm1(cp.diff(X, axis=0)) + cp.sum(cp.abs(cp.diff(X, axis=1))),
        lambda X, **k: nrc.tv(X, isotropic=False, **k),
    ),
    "channels": (
        lambda X: cp.mixed_norm(cp.diff(X), 2, 1),
        lambda X, **k: nrc.tv(X, channel_axis=1, **k),
    ),
    "groups": (lambda X: cp.sum(cp.norm(X, axis=0)), lambda X, **k: nrc.group_gmc(X, axis=0, **k)),
    "nuclear": (cp.normNuc, nrc.nuclear),
}


@pytest.mark.parametrize("smoothing", ["quadratic", "log"])
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("name", NAMED)
def test_enhance_equals_the_named_penalty(name, is_complex, smoothing):
    data, found = IMAGE[..., 0] + (1j * IMAGE[..., 1] if is_complex else 0), []
    for penalty in (lambda X, **k: nrc.enhance(NAMED[name][0](X), **k), NAMED[name][1]):
        X = cp.Variable((6, 4), complex=is_complex)
        result = solved(cp.sum_squares(X - data) + 0.3 * penalty(X, smoothing=smoothing)).result
        found.append((X.value, result.value, result.engines))
    assert relative_error(found[0][0], found[1][0]) < 1e-5
    assert found[0][1:] == (pytest.approx(found[1][1]), found[1][2])


@pytest.mark.parametrize("isotropic", [True, False])
@pytest.mark.parametrize(
    ("shape", "channel_axis"),
    [((3, 4, 5), None), ((3, 4, 5), 0), ((3, 4, 5), 1), ((3, 4, 2, 3), -1), ((4, 1, 3), None)],
)
def test_tv_in_any_dimension(shape, channel_axis, isotropic):
    values = RNG.standard_normal(shape)
    V = values[None] if channel_axis is None else np.moveaxis(values, channel_axis, 0)
    V = V.reshape(len(V), *(n for n in V.shape[1:] if n > 1))
    squares = [(np.diff(V, axis=axis) ** 2).sum(0) for axis in range(1, V.ndim)]
    corner = tuple(slice(n - 1) for n in V.shape[1:])
    norms = [sum(s[corner] for s in squares)] if isotropic else squares
    X = cp.Variable(shape, value=values)
    penalty = nrc.tv(X, channel_axis=channel_axis, isotropic=isotropic, boundary="valid", theta=0)
    assert penalty.value == pytest.approx(sum(np.sqrt(s).sum() for s in norms))


def test_parameters_inside_and_outside_and_a_path():
    x, (lam, mix, theta) = cp.Variable(N), (cp.Parameter(nonneg=True, value=1.0) for _ in range(3))
    penalty = nrc.enhance(cp.norm1(x) + mix * cp.tv(x), theta=theta)
    problem = nrc.Problem(cp.Minimize(0.5 * cp.sum_squares(A @ x - Y) + lam * penalty))
    lam.value, theta.value = 2.0, 0.5
    path = problem.path(mix, [0.0, 0.25])
    for weight, found in zip((0.0, 0.5), path[x], strict=True):
        terms = [(2.0, EYE, cp.norm1, BOX), (weight, D, cp.norm1, BOX)]
        assert relative_error(found, single_program(A, Y, terms, 0.5)[0]) < 1e-5
    assert pickle.loads(pickle.dumps(problem)).solve() == pytest.approx(path.costs[-1])


@pytest.mark.parametrize("zero", [0, cp.Parameter(value=0.0)])
def test_theta_zero_is_the_expression_even_if_that_has_no_minimum(zero):
    x = cp.Variable(N)
    fit, term = cp.sum_squares(x - SIGNAL), cp.sum_largest(x, 3) + 7
    expected = cp.Problem(cp.Minimize(fit + term)).solve(cp.CLARABEL)
    assert solved(fit + nrc.enhance(term, theta=zero)).value == pytest.approx(expected, rel=1e-6)


def test_a_regulariser_that_is_convex_only_by_its_variables_sign():
    x = cp.Variable(N, nonneg=True)
    fit = cp.sum_squares(x - SIGNAL)
    first = solved(fit + nrc.enhance(cp.square(cp.max(x)))).value
    assert first == pytest.approx(solved(fit + nrc.enhance(cp.norm_inf(x) ** 2)).value, rel=1e-6)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda x: -cp.norm1(x), "not convex"),
        (lambda x: cp.sum(cp.sqrt(x)), "not convex"),
        (lambda x: 3.0, "constant"),
        (cp.abs, "scalar"),
        (lambda x: nrc.gmc(x) + cp.tv(x), "already nonconvex"),
        (lambda x: cp.norm1, "not a function"),
    ],
)
def test_what_cannot_be_enhanced_is_refused(build, cause):
    with pytest.raises(nrc.ModelError, match=cause):
        nrc.enhance(build(cp.Variable(3)))


def test_an_indicator_inside_the_regulariser_binds_the_envelope_too():
    x, y, found = cp.Variable(4), np.array([3.0, 0.9, -2.0, 0.1]), []
    inside = nrc.enhance(0.3 * cp.norm1(x) + cp.transforms.indicator([x <= 1]))
    for penalty in (inside, nrc.ligme(lambda z: (0.3 * cp.norm1(z), [z <= 1]), x)):
        nrc.Problem(cp.Minimize(0.5 * cp.sum_squares(x - y) + penalty)).solve()
        found.append(x.value)
    np.testing.assert_allclose(found, [[1, 0.9, -2, 0]] * 2, atol=1e-5)
