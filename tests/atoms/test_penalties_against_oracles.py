"""Each penalty's minimiser against a method that does not use DCA."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from oracles import firm, forward_backward, one_convex_program, relative_error, sparse_recovery

import nrcmodel as nrc

N, SHAPE, LAM, THETA = 12, (3, 4), 2.0, 0.7
IDENTITY, GROUPS, WEIGHTS = (
    np.eye(N),
    np.array([2, 0, 0, 1, 2, 2, 1, 3, 0, 2, 3, 4]),
    np.arange(1, 6) / 3,
)
D, L = np.diff(IDENTITY, axis=0), np.random.default_rng(1).normal(size=(7, N)) / 3
PIXELS = np.arange(N).reshape(SHAPE, order="F")
CORNERS = PIXELS[:-1, :-1].ravel("F")
GRADIENT = np.vstack([IDENTITY[CORNERS + step] - IDENTITY[CORNERS] for step in (SHAPE[0], 1)])


def matrix(x, shape=SHAPE):
    return cp.reshape(x, shape, order="F")


def data(seed=0):
    rng = np.random.default_rng(seed)
    A, truth = rng.normal(size=(20, N)), np.array([0, 0, 0, 2, 2, 2, 0, 0, -1, -1, 0, 0.3])
    return A, A @ truth + 0.5 * rng.normal(size=20)


def solve(cost, engine, constraints=(), **options):
    problem = nrc.Problem(cp.Minimize(cost), constraints)
    problem.solve(engine=engine, **options)
    assert problem.status == cp.OPTIMAL
    return problem


def unit_box(u):
    return 0, [cp.abs(u) <= 1]


def analysis_dual(u):
    s = cp.Variable(len(L))
    return 0, [u == L.T @ s, cp.abs(s) <= 1]


def group_norm(x):
    return sum(w * cp.norm(x[np.flatnonzero(g == GROUPS)]) for g, w in enumerate(WEIGHTS))


def group_dual(u):
    return 0, [cp.norm(u[np.flatnonzero(g == GROUPS)]) <= w for g, w in enumerate(WEIGHTS)]


# name: (the penalty, psi1, the conjugate of psi2, M)
PENALTIES = {
    "gmc": (nrc.gmc, cp.norm1, unit_box, IDENTITY),
    "ligme": (
        lambda x, **k: nrc.ligme(cp.norm1, L @ x, **k),
        lambda x: cp.norm1(L @ x),
        unit_box,
        L,
    ),
    "ligme of norm_inf": (
        lambda x, **k: nrc.ligme(cp.norm_inf, x, **k),
        cp.norm_inf,
        lambda u: (0, [cp.norm1(u) <= 1]),
        IDENTITY,
    ),
    "psdc": (
        lambda x, **k: nrc.psdc(2 * cp.norm1(x), lambda z: cp.sum_squares(z) / 2, L @ x, **k),
        lambda x: 2 * cp.norm1(x),
        lambda u: (cp.sum_squares(u) / 2, []),
        L,
    ),
    "groups": (
        lambda x, **k: nrc.group_gmc(x, GROUPS, weights=WEIGHTS, **k),
        group_norm,
        group_dual,
        IDENTITY,
    ),
    "rows": (
        lambda x, **k: nrc.group_gmc(matrix(x), axis=1, **k),
        lambda x: cp.sum(cp.norm(matrix(x), 2, axis=1)),
        lambda u: (0, [cp.norm(matrix(u), 2, axis=1) <= 1]),
        IDENTITY,
    ),
    "signal tv": (nrc.tv, cp.tv, unit_box, D),
    "image tv": (
        lambda x, **k: nrc.tv(matrix(x), **k),
        lambda x: cp.tv(matrix(x)),
        lambda u: (0, [cp.norm(matrix(u, (6, 2)), 2, axis=1) <= 1]),
        GRADIENT,
    ),
    "nuclear": (
        lambda x, **k: nrc.nuclear(matrix(x), **k),
        lambda x: cp.normNuc(matrix(x)),
        lambda u: (0, [cp.sigma_max(matrix(u)) <= 1]),
        IDENTITY,
    ),
    "ssr": (lambda x, **k: nrc.ssr(x, L, **k), cp.norm1, analysis_dual, IDENTITY),
    "capped_l1": (
        lambda x, **k: nrc.capped_l1(x, 0.5, **k),
        cp.norm1,
        lambda u: (0.5 * cp.norm1(u), [cp.abs(u) <= 1]),
        IDENTITY,
    ),
}


def published_B(A, M, share):
    """The design of Abe, Yamagishi and Yamada, for M of full row rank."""
    hidden = A @ scipy.linalg.null_space(M)
    return np.sqrt(share) * (A - hidden @ np.linalg.pinv(hidden) @ A) @ np.linalg.pinv(M)


def random_B(A, M, share):
    B = np.random.default_rng(2).normal(size=(len(M) + 1, len(M)))
    return B * np.sqrt(share / scipy.linalg.eigh((B @ M).T @ B @ M, A.T @ A)[0][-1])


def assert_solves(problem, x, oracle):
    found = x.value.copy()
    expected, value = oracle()
    assert relative_error(found, expected) < 1e-5
    assert problem.value == pytest.approx(value, rel=1e-6)


@pytest.mark.parametrize("designed", [False, True])
@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.parametrize("name", PENALTIES)
def test_penalty(name, designed, constrained, engine):
    (A, y), x, (penalty, psi1, conjugate, M) = data(), cp.Variable(N), PENALTIES[name]
    if name == "image tv" and designed:  # its differences are not independent, so no B is known
        A = np.diag(np.full(N, 2.0))
        y = y[:N]
    B = (published_B if designed else random_B)(A, M, THETA / LAM)
    constraints = [x >= -0.5, cp.sum(x) <= 3, cp.norm(x) <= 3] if constrained else []
    term = penalty(x, theta=THETA) if designed else penalty(x, B=B)
    problem = solve(0.5 * cp.sum_squares(A @ x - y) + LAM * term, engine, constraints)
    if name == "image tv" and designed:
        b = problem.explicit_B(term)
        assert 0.7 < LAM * b**2 * np.linalg.norm(M, 2) ** 2 / (THETA * 4) <= 1
        B = b * np.eye(len(M))
    penalties = [(LAM, psi1(x), conjugate, B, M)]
    assert_solves(problem, x, lambda: one_convex_program(x, A, y, penalties, constraints))


@pytest.mark.parametrize(
    ("name", "designed"), [(name, name != "image tv") for name in PENALTIES] + [("gmc", False)]
)
def test_beside_a_penalty_of_another_weight(name, designed, engine):
    """A gradient that leaves out the weights, as the paper's Algorithm 3 does, fails here."""
    (A, y), x, cost, penalties = data(), cp.Variable(N), 0, []
    for lam, theta, other in ((3.0, 0.9, name), (0.4, 0.6, "signal tv")):
        penalty, psi1, conjugate, M = PENALTIES[other]
        B = (published_B if designed else random_B)(A, M, theta / 2 / lam)
        cost += lam * (penalty(x, theta=theta) if designed else penalty(x, B=B))
        penalties.append((lam, psi1(x), conjugate, B, M))
    problem = solve(cost + 0.5 * cp.sum_squares(A @ x - y), engine)
    assert_solves(problem, x, lambda: one_convex_program(x, A, y, penalties))


def test_a_designed_penalty_takes_what_a_given_one_leaves(engine):
    (A, y), x = data(), cp.Variable(N)
    B = random_B(A, D, 0.5)
    left = np.linalg.cholesky(A.T @ A - D.T @ B.T @ B @ D).T
    cost = 0.5 * cp.sum_squares(A @ x - y) + nrc.tv(x, B=B) + LAM * nrc.gmc(x, theta=THETA)
    penalties = [
        (1, cp.tv(x), unit_box, B, D),
        (LAM, cp.norm1(x), unit_box, np.sqrt(THETA / LAM) * left, IDENTITY),
    ]
    assert_solves(solve(cost, engine), x, lambda: one_convex_program(x, A, y, penalties))


def test_penalties_on_unlinked_variables_do_not_share(engine):
    y, u, v = np.linspace(-3, 3, 8), cp.Variable(8), cp.Variable(8)
    fit = cp.sum_squares(u - y) + cp.sum_squares(v - y)
    solve(fit / 2 + nrc.gmc(u, theta=0.5) + 2 * nrc.gmc(v, theta=0.8), engine)
    np.testing.assert_allclose([u.value, v.value], [firm(y, 1, 0.5), firm(y, 2, 0.8)], atol=2e-5)


@pytest.mark.parametrize("designed", [False, True])
def test_binary_image(designed, engine):
    (A, _), X = data(), cp.Variable(SHAPE)
    y = A @ (np.arange(N) % 5 < 2) + np.random.default_rng(0).normal(size=20)
    x, box = cp.vec(X, order="F"), [X >= 0, X <= 1]
    alpha = THETA * np.linalg.eigvalsh(A.T @ A)[0] / (2 * LAM)
    term = nrc.binary_image(X, beta=0.3, **({"theta": THETA} if designed else {"alpha": alpha}))
    problem = solve(0.5 * cp.sum_squares(A @ x - y) + LAM * term, engine, box)
    found = X.value.copy()
    jumps = cp.sum(cp.abs(X[1:] - X[:-1])) + cp.sum(cp.abs(X[:, 1:] - X[:, :-1]))
    quadratic = cp.quad_form(x, A.T @ A / 2 - LAM * alpha * IDENTITY) - (A.T @ y - LAM * alpha) @ x
    plain = cp.Problem(cp.Minimize(quadratic + LAM * 0.3 * jumps), box)
    plain.solve(cp.SCS, eps=1e-10, rho_x=1e-3)
    assert relative_error(found, X.value) < 1e-5
    assert problem.value == pytest.approx(plain.value + y @ y / 2 - LAM * alpha * N / 4, rel=1e-6)


@pytest.mark.parametrize(("alpha", "certified"), [(0.25, True), (0.26, False)])
def test_binary_image_needs_twice_lambda_alpha(alpha, certified):
    x = cp.Variable(5)
    cost = 0.5 * cp.sum_squares(x - 0.3) + 2 * nrc.binary_image(x, alpha)
    assert nrc.Problem(cp.Minimize(cost)).certify().certified is certified


def test_the_papers_example_3_is_convex_and_not_certified(engine):
    x = cp.Variable(value=1.5)
    problem = nrc.Problem(cp.Minimize(nrc.psdc(x**2 / 2, cp.square, x, B=np.sqrt(2))))
    assert not problem.certify().certified
    assert [problem.evaluate({x: t}) for t in (-2, 3)] == pytest.approx([0, 0], abs=1e-8)
    with pytest.raises(nrc.ConvexityError, match=r"(?i)not certified"):
        problem.solve(engine=engine)
    assert problem.solve(engine=engine, allow_nonconvex=True) == pytest.approx(0, abs=1e-6)
    assert problem.status == "stationary"


@pytest.mark.parametrize("B", [np.sqrt(0.6), np.sqrt(0.6) * sp.eye_array(9), None])
def test_a_scalar_B_gives_firm_thresholding(B, engine):
    y, x = np.linspace(-3, 3, 9), cp.Variable(9)
    term = nrc.gmc(x, theta=0.6) if B is None else nrc.gmc(x, B=B)
    solve(0.5 * cp.sum_squares(x - y) + term, engine)
    np.testing.assert_allclose(x.value, firm(y, 1, 0.6), atol=1e-5)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("shape", [(3, 5), (5, 3), (1, 4)])
def test_nuclear_thresholds_the_singular_values(shape, is_complex, engine):
    rng = np.random.default_rng(3)
    Y = rng.normal(size=shape) + (1j * rng.normal(size=shape) if is_complex else 0)
    X, (U, s, Vh) = cp.Variable(shape, complex=is_complex), np.linalg.svd(Y, full_matrices=False)
    solve(0.5 * cp.sum_squares(X - Y) + 1.7 * nrc.nuclear(X, theta=0.5), engine)
    assert relative_error(X.value, (U * firm(s, 1.7, 0.5)) @ Vh) < 1e-5


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("axis", [0, 1, -1, None])
def test_whole_groups_go_to_zero(axis, is_complex, engine):
    Y = np.outer([0.1, 0, 1.2, 2], [1, 0.05, 0, -0.7, 0.5]) * (0.6 + 0.8j if is_complex else 1)
    X, norms = cp.Variable(Y.shape, complex=is_complex), np.linalg.norm(Y, axis=axis, keepdims=True)
    solve(0.5 * cp.sum_squares(X - Y) + nrc.group_gmc(X, axis=axis, theta=0.5), engine)
    expected = Y * firm(norms, 1, 0.5) / np.maximum(norms, 1e-9)
    np.testing.assert_allclose(X.value, expected, atol=1e-5)


@pytest.mark.parametrize("designed", [False, True])
def test_denoising_in_an_oversampled_fourier_frame(designed, engine):
    t, rng = np.arange(16), np.random.default_rng(0)
    A = np.exp(2j * np.pi * np.outer(t, np.arange(32)) / 32) / np.sqrt(32)
    y = 2 * np.cos(0.6 * t) + np.sin(1.4 * t) + 0.3 * rng.normal(size=16)
    x = cp.Variable(32, complex=True)
    term = nrc.gmc(x, theta=0.7) if designed else nrc.gmc(x, B=np.sqrt(0.7 / 0.8) * A)
    problem = solve(0.5 * cp.sum_squares(A @ x - y) + 0.8 * term, engine)
    assert relative_error(x.value, forward_backward(A, y, 0.8, 0.7)) < 1e-5
    if designed:
        B = problem.explicit_B(term)
        np.testing.assert_allclose(B.conj().T @ B, 0.7 / 0.8 * A.conj().T @ A, atol=1e-10)


@pytest.mark.parametrize("designed", [False, True])
def test_a_real_variable_with_complex_data(designed, engine):
    (A, y), x = sparse_recovery(12, 16, 3), cp.Variable(16)
    F = A[:6] + 1j * A[6:]
    term = nrc.gmc(x, theta=0.6) if designed else nrc.gmc(x, B=np.sqrt(0.6) * F)
    solve(0.5 * cp.sum_squares(F @ x - (y[:6] + 1j * y[6:])) + term, engine)
    assert relative_error(x.value, forward_backward(A, y, 1, 0.6)) < 1e-5


@pytest.mark.parametrize("name", ["capped_l1", "signal tv", "image tv", "ssr", "groups"])
def test_a_complex_model_turns_with_its_data(name, engine):
    """These penalties see only moduli, so complex data of one phase has a real solution."""
    (A, y), x, z = data(), cp.Variable(N), cp.Variable(N, complex=True)
    (penalty, psi1, conjugate, M), phase = PENALTIES[name], 0.6 + 0.8j
    B = random_B(A, M, THETA / LAM)
    solve(0.5 * cp.sum_squares(A @ z - phase * y) + LAM * penalty(z, B=B), engine)
    expected, _ = one_convex_program(x, A, y, [(LAM, psi1(x), conjugate, B, M)])
    assert relative_error(z.value, phase * expected) < 1e-5


def test_a_list_has_one_B_for_each_column(engine):
    (A, y), X = sparse_recovery(8, 10, 2), cp.Variable((10, 3))
    Y, thetas = np.outer(y, [1, -2, 0.5]), [0.3, 0.8, 0.0]
    B = [np.sqrt(thetas[0]) * A, sp.coo_array(np.sqrt(thetas[1]) * A), 0.0]
    solve(0.5 * cp.sum_squares(A @ X - Y) + nrc.gmc(X, B=B), engine)
    expected = [forward_backward(A, column, 1, t) for column, t in zip(Y.T, thetas, strict=True)]
    assert relative_error(X.value.T, np.array(expected)) < 1e-5


def test_one_penalty_serves_two_problems(engine):
    x = cp.Variable(16)
    penalty, sets = nrc.gmc(x, theta=0.6), [sparse_recovery(10, 16, 3, seed) for seed in (0, 1)]
    problems = [nrc.Problem(cp.Minimize(cp.sum_squares(A @ x - y) / 2 + penalty)) for A, y in sets]
    for index in (0, 1, 0):
        problems[index].solve(engine=engine)
        assert relative_error(x.value, forward_backward(*sets[index], 1, 0.6)) < 1e-5


@pytest.mark.parametrize("name", PENALTIES)
def test_a_plain_problem_refuses_a_penalty(name):
    x = cp.Variable(N)
    with pytest.raises(cp.DCPError):
        cp.Problem(cp.Minimize(cp.sum_squares(x - 1) + 2 * PENALTIES[name][0](x))).solve()


@pytest.mark.parametrize("name", [name for name in PENALTIES if name != "image tv"])
def test_explicit_B_gives_the_designed_cost(name):
    (A, y), x, (penalty, _, _, M) = data(), cp.Variable(N), PENALTIES[name]
    term, fit = penalty(x, theta=THETA), 0.5 * cp.sum_squares(A @ x - y)
    problem = nrc.Problem(cp.Minimize(fit + LAM * term))
    B, expected = problem.explicit_B(term), published_B(A, M, THETA / LAM)
    np.testing.assert_allclose(B.T @ B, expected.T @ expected, atol=1e-9)
    x.value = np.sin(np.arange(N))
    assert term.value is None
    assert problem.evaluate() == pytest.approx((fit + LAM * penalty(x, B=B)).value, rel=1e-8)


@pytest.mark.parametrize("name", PENALTIES)
def test_value_equals_the_dual_formula(name):
    x, (penalty, psi1, conjugate, M) = cp.Variable(N), PENALTIES[name]
    B = random_B(IDENTITY, M, 2.0)
    term, w = penalty(x, B=B), cp.Variable(len(B))
    assert term.value is None
    x.value = point = 2 * np.sin(np.arange(N))
    value, domain = conjugate(B.T @ w)
    dual = cp.Problem(cp.Maximize(w @ B @ M @ point - cp.sum_squares(w) / 2 - value), domain)
    expected = psi1(x).value - dual.solve(cp.SCS, eps=1e-10, rho_x=1e-3)
    assert (3 * term + 1).value == pytest.approx(3 * expected + 1, rel=1e-6)
    assert penalty(point, B=B).value == pytest.approx(expected, rel=1e-6)
    np.testing.assert_array_equal(x.value, point)


def second_order(z):
    """Total generalised variation."""
    slope = cp.Variable(z.size - 1)
    return cp.norm1(cp.diff(z) - slope) + 2 * cp.norm1(cp.diff(slope))


def second_order_dual(u):
    s = cp.Variable(N - 2)
    p = np.diff(np.eye(N - 1), axis=0).T @ s
    return 0, [u == D.T @ p, cp.abs(p) <= 1, cp.abs(s) <= 2]


def epigraph(z):
    t = cp.Variable(z.shape, nonneg=True)
    return cp.sum(t), [z <= t, -t <= z]


def box_dual(u):
    return cp.sum(cp.maximum(-0.5 * u, u)), []


def semidefinite_norm(z):
    """The nuclear norm, as a semidefinite program."""
    W = cp.Variable((7, 7), PSD=True)
    return cp.trace(W) / 2, [W[:3, 3:] == matrix(z)]


KERNELS = {
    "tgv": (second_order, second_order, second_order_dual),
    "epigraph": (epigraph, cp.norm1, unit_box),
    "semidefinite": (semidefinite_norm, *PENALTIES["nuclear"][1:3]),
}


@pytest.mark.parametrize("designed", [False, True])
@pytest.mark.parametrize("name", KERNELS)
def test_a_kernel_with_its_own_variables(name, designed, engine):
    (A, y), x, (kernel, psi1, conjugate) = data(), cp.Variable(N), KERNELS[name]
    B = np.sqrt(THETA / LAM) * A
    term = nrc.ligme(kernel, x, theta=THETA) if designed else nrc.ligme(kernel, x, B=B)
    problem = solve(0.5 * cp.sum_squares(A @ x - y) + LAM * term, engine)
    assert [variable.id for variable in problem.variables()] == [x.id]
    assert problem.evaluate() == pytest.approx(problem.value, rel=1e-6)
    penalties = [(LAM, psi1(x), conjugate, B, IDENTITY)]
    assert_solves(problem, x, lambda: one_convex_program(x, A, y, penalties))


@pytest.mark.parametrize("designed", [False, True])
@pytest.mark.parametrize(
    "kernel",
    [lambda z: (0, [z >= -0.5, z <= 1]), lambda z: cp.transforms.indicator([z >= -0.5, z <= 1])],
    ids=["pair", "indicator"],
)
def test_an_indicator_kernel(kernel, designed, engine):
    (A, y), x = data(), cp.Variable(N)
    B = np.sqrt(THETA / LAM) * A
    term = nrc.psdc(cp.norm1(x), kernel, x, **({"theta": THETA} if designed else {"B": B}))
    problem = solve(0.5 * cp.sum_squares(A @ x - y) + LAM * term, engine)
    penalties = [(LAM, cp.norm1(x), box_dual, B, IDENTITY)]
    assert_solves(problem, x, lambda: one_convex_program(x, A, y, penalties))


def test_the_constraints_of_a_ligme_kernel_bind_the_argument(engine):
    y, x = np.linspace(-3, 3, 9), cp.Variable(9)
    term = nrc.ligme(lambda z: (cp.sum(z), [z >= 0]), x, B=np.sqrt(0.5))
    solve(0.5 * cp.sum_squares(x - y) + term, engine)
    np.testing.assert_allclose(x.value, np.maximum(firm(y, 1, 0.5), 0), atol=1e-5)
    x.value = y
    assert term.value == np.inf


def test_evaluate_leaves_the_variables_alone_and_knows_the_constraints():
    x = cp.Variable(2, value=[1.0, 3.0])
    cost = 0.5 * cp.sum_squares(x) + nrc.gmc(x, theta=0.5)
    problem = nrc.Problem(cp.Maximize(-cost), [x >= 0])
    assert problem.evaluate() == pytest.approx(-(5 + 0.75 + 1))
    assert problem.evaluate({x: [0, 4]}) == pytest.approx(-(8 + 1))
    assert problem.evaluate({x: [-1, 4]}) == -np.inf
    assert list(x.value) == [1, 3]


@pytest.mark.parametrize("cap", [0, 10, 1e4, 1e8])
def test_capped_l1_runs_from_gmc_to_the_lasso(cap, engine):
    (A, y), x = sparse_recovery(10, 16, 3), cp.Variable(16)
    problem = solve(0.5 * cp.sum_squares(A @ x - y) + nrc.capped_l1(x, cap, theta=0.6), engine)
    assert relative_error(x.value, forward_backward(A, y, 1, 0 if cap else 0.6)) < 1e-5
    if cap:
        lasso = np.sum((A @ x.value - y) ** 2) / 2 + np.abs(x.value).sum()
        assert problem.value == pytest.approx(lasso, rel=1e-6)


@pytest.mark.parametrize("name", ["gmc", "groups", "capped_l1"])
def test_the_design_works_within_equalities_that_hold_other_variables(name, engine):
    """On the solutions x = origin + Z·c of the equalities, the designed penalty is a given one."""
    (A, y), x, (penalty, psi1, conjugate, _) = data(), cp.Variable(N), PENALTIES[name]
    E, e = np.vstack([np.ones(N), IDENTITY[3]]), np.array([3, 1.5])
    origin, Z = np.linalg.pinv(E) @ e, scipy.linalg.null_space(E)
    cost = 0.5 * cp.sum_squares(A @ x - y) + LAM * penalty(x, theta=THETA)
    total = cp.sum(cp.Variable(2))
    problem = solve(cost, engine, [cp.sum(x) == total, total == 3, x[3] == 1.5])
    found, c, slope = x.value.copy(), cp.Variable(N - 2), cp.Variable(N)

    def restricted(u):  # the conjugate of c ↦ psi2(origin + Z·c)
        value, domain = conjugate(slope)
        return value - origin @ slope, [*domain, Z.T @ slope == u]

    term = (LAM, psi1(origin + Z @ c), restricted, np.sqrt(THETA / LAM) * A @ Z, np.eye(N - 2))
    expected, value = one_convex_program(c, A @ Z, y - A @ origin, [term])
    assert relative_error(found, origin + Z @ expected) < 1e-5
    assert problem.value == pytest.approx(value, rel=1e-6)


@pytest.mark.parametrize("residual", [False, True])
def test_a_simplex_gets_the_usual_B_and_a_sparser_answer(residual, engine):
    (A, _), x, r = data(), cp.Variable(N), cp.Variable(20)
    y, simplex = A[:, :2].mean(axis=1) + 0.2 * np.cos(np.arange(20)), [x >= 0, cp.sum(x) == 1]
    fit, B = 0.5 * cp.sum_squares(A @ x - y), np.sqrt(THETA / LAM) * A
    cp.Problem(cp.Minimize(fit), simplex).solve(cp.CLARABEL)
    unpenalised = x.value
    solve(fit + LAM * nrc.gmc(x, B=B), engine, simplex)
    expected, penalty = x.value, nrc.gmc(x, theta=THETA)
    fit, ties = (0.5 * cp.sum_squares(r), [r == A @ x - y]) if residual else (fit, [])
    found = solve(fit + LAM * penalty, engine, simplex + ties, warm_start=False).explicit_B(penalty)
    assert relative_error(x.value, expected) < 1e-5
    assert relative_error(found.T @ found, B.T @ B) < 1e-9
    assert (x.value > 1e-5).sum() < (unpenalised > 1e-5).sum()


@pytest.mark.parametrize("name", PENALTIES)
def test_a_changing_offset_in_the_argument_shifts_the_solution(name, engine):
    (A, y), x, shift = data(), cp.Variable(N), cp.Parameter(N, value=np.zeros(N))
    cost = 0.5 * cp.sum_squares(A @ (x - shift) - y) + LAM * PENALTIES[name][0](x - shift)
    problem = solve(cost, engine)
    expected, value, shift.value = x.value, problem.value, np.cos(np.arange(N))
    assert problem.solve(engine=engine) == pytest.approx(value, rel=1e-6)
    assert relative_error(x.value - shift.value, expected) < 1e-5


def test_a_value_does_not_depend_on_attributes():
    """A solver may leave a variable a hair outside its cone."""
    X = cp.Variable((2, 2), PSD=True)
    X.save_value(np.diag([2, -1e-4]))
    assert nrc.nuclear(X, B=1).value == pytest.approx(0.5 + 1e-4, rel=1e-6)
