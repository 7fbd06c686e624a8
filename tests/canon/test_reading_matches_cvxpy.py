"""Without penalties, nrc.Problem has the value and the solution of cp.Problem.

The reader re-implements CVXPY's semantics, so a misread atom would be a false optimum.
"""

import warnings
import zlib

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import nrcmodel as nrc

OLD_CVXPY = tuple(map(int, cp.__version__.split(".")[:2])) < (1, 9)
RNG = np.random.default_rng(0)
A, W, C = RNG.normal(size=(5, 3)), RNG.uniform(0.5, 2, (3, 4)), RNG.normal(size=(3, 4))
a, w, G = RNG.normal(size=4), RNG.uniform(0.5, 2, 4), RNG.normal(size=(4, 4))
F, K = A + 1j * RNG.normal(size=(5, 3)), RNG.normal(size=(2, 3))
P, HERMITIAN = G.T @ G, F.conj().T @ F
CUBE, BATCH = RNG.normal(size=(2, 3, 4)), RNG.normal(size=(2, 5, 3))


def dense(value):
    return value.toarray() if sp.issparse(value) else np.array(value)


def value_of(variable):
    return dense(variable.value if variable.sparse_idx is None else variable.value_sparse)


def distance(node, rng):
    """The squared distance to a random target, which makes every entry matter."""
    target = rng.normal(size=node.shape)
    residual = node - (target + 1j * target**2 if node.is_complex() else target)
    return cp.sum_squares(residual) if node.shape else cp.square(cp.abs(residual))


def plain_solution(cost, constraints, variables):
    plain = cp.Problem(cp.Minimize(cost), constraints)
    plain.solve(cp.CLARABEL, canon_backend="SCIPY", tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    # The solver's own value: evaluating the cost broadcasts upper_tri to the wrong shape.
    value, points = plain.solution.opt_val, [value_of(variable) for variable in variables]
    if OLD_CVXPY and plain.value != pytest.approx(value, rel=1e-4, abs=1e-4):
        pytest.skip("this CVXPY solves another model than the one it evaluates")
    for variable in variables:
        variable.save_value(None)
    return value, points


SOLVED = {}  # both engines are held to one solution


def check(name, build, variables, engine):
    """build(rng) gives (cost, constraints); a term for each variable makes the optimum unique."""
    rng = np.random.default_rng(zlib.crc32(name.encode()))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            cost, constraints = build(rng)
            cost = cost + sum(distance(variable, rng) for variable in variables)
            if name not in SOLVED:
                SOLVED[name] = plain_solution(cost, constraints, variables)
        except Exception as error:
            if not OLD_CVXPY:
                raise
            pytest.skip(f"this CVXPY cannot solve the model: {error!r}")
    problem, (value, points) = nrc.Problem(cp.Minimize(cost), constraints), SOLVED[name]
    problem.solve(engine=engine)
    assert problem.status == cp.OPTIMAL
    assert problem.value == pytest.approx(value, rel=1e-6, abs=1e-6)
    for variable, point in zip(variables, points, strict=True):
        # The cost is 2-strongly convex, so an error in x is the root of one in the value.
        np.testing.assert_allclose(value_of(variable), point, atol=3e-4)


class Variables:
    def __init__(self):
        self.s, self.x, self.X = cp.Variable(), cp.Variable(4), cp.Variable((3, 4))
        self.S, self.T = cp.Variable((4, 4)), cp.Variable((2, 3, 4))
        self.z, self.Z = cp.Variable(3, complex=True), cp.Variable((3, 4), complex=True)


def check_source(source, role, engine):
    """A case is its own source text, which is also the test's name."""
    variables, used = vars(Variables()), []

    def build(rng):
        built = eval(source, globals() | variables)
        cost, constraints = role(built, rng)
        nodes = [node for node in (cost, *constraints) if hasattr(node, "variables")]
        used.extend({v.id: v for node in nodes for v in node.variables()}.values())
        return cost, constraints

    check(f"{role.__name__} {source}", build, used, engine)


def lines(text):
    return [case.strip() for line in text.strip().splitlines() for case in line.split(";")]


AFFINE = lines("""
    X[1]; X[:, 2]; X[::-1, 1::2]; X[-1, -2]; x[3:0:-2]; X[[0, 2, 2], [1, 3, 3]]; X[C > 0]
    X[[2, 0]]; X[:, [3, 3, 0]]; X[np.ix_([0, 2], [1, 3])]; x[None, :]; X[..., 1]; x[a > 0]
    X.T; x.T; cp.reshape(X, (2, 6), order="C"); cp.reshape(X, (2, 6), order="F")
    cp.vec(X, order="C"); X.flatten("F"); cp.reshape(x, (-1, 1), order="C")
    cp.reshape(T, (4, 6), order="C"); cp.reshape(X, (2, 3, 2), order="C")
    cp.hstack([x, s, 2.0, X[0], a]); cp.hstack([X, C, X]); cp.vstack([x, X, a]); cp.vstack([s, 1])
    cp.bmat([[X, C], [S, S.T]]); cp.concatenate([X, C, X], axis=1); cp.concatenate([T, T], axis=1)
    cp.concatenate([X, S], axis=None); cp.hstack([x, x]); cp.hstack([x]); cp.stack([X, C], axis=1)
    cp.diag(x); cp.diag(S); cp.diag(x, 1); cp.diag(S, -1); cp.upper_tri(S); cp.trace(S)
    cp.vec_to_upper_tri(x[:3]); cp.vec_to_upper_tri(x[:3], strict=True); cp.trace(G @ S)
    cp.kron(K, X); cp.kron(X, K); cp.kron(sp.csr_array(K), X); cp.outer(a, x); cp.outer(x, w[:3])
    cp.diff(x); cp.diff(x, 2); cp.diff(X, axis=1); cp.diff(X, 2, axis=0)
    cp.cumsum(x); cp.cumsum(X, axis=0); cp.cumsum(X, axis=1); cp.cumsum(T, axis=2)
    cp.cumsum(X, axis=None); cp.convolve(w[:3], x); cp.convolve(np.arange(6.0), x)
    X + x; X + s; X - cp.reshape(x[:3], (3, 1), order="F"); s + C; x + C; T + X; T + x; x + CUBE
    x[:3][:, None] + x[None, :]; cp.broadcast_to(x, (3, 4)); x + x[None, :]; x[:1] + x
    cp.multiply(W, X); cp.multiply(X, w); cp.multiply(W, x); cp.multiply(C, s); X / W; X / w; x / 3
    s / w; cp.multiply(sp.csr_array(C * (C > 0)), X); cp.multiply(CUBE, x); -X; 0 * x + s
    A @ X; X @ G; X @ a; w[:3] @ X; a @ x; x @ G; G @ x; A @ X @ G; a[None, :] @ x; C @ S @ C.T
    x[:, None] @ a[None, :]; a[:, None] @ x[None, :]; sp.csr_array(A) @ X; X @ sp.csc_array(G)
    BATCH @ X; A @ T; T @ G; T @ a; cp.vdot(C, X); cp.scalar_product(x, a); (G @ G) @ (x + a)
    w[:3] @ T; CUBE @ x; x[:3] @ CUBE; BATCH @ T; X @ CUBE.transpose(0, 2, 1); BATCH @ T[:1]
    cp.sum(X); cp.sum(X, axis=0); cp.sum(X, axis=1, keepdims=True); cp.sum(X, axis=-1)
    cp.sum(T, axis=1); cp.sum(T, axis=(0, 2)); cp.sum(T, axis=(2, 0), keepdims=True)
    cp.sum(x, axis=0); cp.sum(s); cp.mean(X, axis=1); cp.mean(X); cp.sum([x, 2 * x, a])
    T[1]; T[:, ::2, 1]; T[[1, 0], :, [0, 3]]; T.T; cp.transpose(T, (1, 2, 0)); cp.swapaxes(T, 0, 1)
    cp.moveaxis(T, [0], [2]); cp.squeeze(T[:1]); cp.einsum("ij,kj->ik", X, G)
    cp.partial_trace(S, (2, 2), 1); cp.partial_transpose(S, (2, 2), 0); cp.psd_wrap(S)
    cp.power(x, 1); G @ cp.power(x + a, 1); cp.power(x, 0) + x; x + 0 * cp.abs(x)
    F @ z; F @ X; A @ Z; Z.H; Z.T; cp.conj(z); cp.real(F @ z); cp.imag(F @ Z); 1j * x; z / (1 + 2j)
    cp.multiply(F[:3, 0], z); cp.hstack([z, x, F[0]]); cp.vstack([x, Z]); cp.sum(Z, axis=0)
    cp.real(z) + 1j * cp.imag(F[:3] @ z); cp.conj(F @ cp.conj(z) + 1j); cp.vdot(F[0], z); z @ F.T
    cp.vdot(z, F[0]); cp.kron(F[:2], Z); cp.trace(Z[:, :3]); cp.diag(z); cp.cumsum(z); cp.diff(z)
    cp.convolve(F[0], z); cp.imag(x + 1j); cp.real(1j * x) + x; sp.csr_array(F) @ z; x[:3] + F[0]
    cp.reshape(Z, (6, 2), order="C"); cp.real(cp.multiply(1j * w, Z))
""")


@pytest.mark.parametrize("source", AFFINE)
def test_affine_atom(source):
    check_source(source, lambda node, rng: (distance(node, rng), []), "auto")


def random_step(node, rng):
    """One more linear atom on top of a matrix."""
    (m, n), normal = node.shape, rng.normal
    steps = [
        lambda: node.T,
        lambda: node[rng.integers(m, size=3)],
        lambda: node[:, ::-1],
        lambda: cp.reshape(node, (n, m), order=rng.choice(["C", "F"])),
        lambda: normal(size=(3, m)) @ node,
        lambda: node @ sp.csr_array(normal(size=(n, 2))),
        lambda: cp.multiply(normal(size=(m, 1)), node),
        lambda: cp.multiply(normal(size=(m, n)) > 0, node),
        lambda: node + normal(size=n),
        lambda: node - cp.sum(node, axis=int(rng.integers(2)), keepdims=True) / 3,
        lambda: cp.hstack([node, normal(size=(m, 1)), -node[:, :1]]),
        lambda: cp.vstack([node[:1], node]),
        lambda: cp.kron(normal(size=(1, 2)), node),
        lambda: cp.cumsum(node, axis=int(rng.integers(2))),
        lambda: (0.6 + 0.8j) * node,
        lambda: cp.conj(1j * node),
        lambda: cp.real((1 - 2j) * node),
    ]
    return steps[rng.integers(len(steps))]()


@pytest.mark.parametrize("seed", range(30))
def test_random_composition(seed, engine):
    v = Variables()

    def build(rng):
        node = v.X + v.x if seed % 2 else v.Z - v.s
        for _ in range(5):
            node = random_step(node, rng)
        return distance(node, rng) + 0.1 * cp.sum(cp.abs(node[0] - 1)), []

    check(str(seed), build, [v.X, v.x] if seed % 2 else [v.Z, v.s], engine)


CONVEX = lines("""
    cp.abs(X - C); cp.abs(F @ z - 1); cp.abs(s); cp.norm1(A @ X - 1); cp.norm1(Z); cp.norm1(1j * x)
    cp.norm(X, 1, axis=0); cp.norm(X, 1, axis=1, keepdims=True); cp.norm(X, 1); cp.norm(X, "inf")
    cp.norm(x - a); cp.norm(X, "fro"); cp.norm(X, 2, axis=0); cp.norm(X - C, 2, axis=1)
    cp.norm(X, 2, axis=1, keepdims=True); cp.norm(Z, 2, axis=0); cp.norm(z); cp.norm(X, 2)
    cp.pnorm(X, 2); cp.pnorm(x, 3); cp.norm_inf(x); cp.norm(X, "inf", axis=1); -cp.pnorm(x + 3, 0.5)
    cp.mixed_norm(X, 2, 1); cp.norm1(cp.abs(x)); cp.norm(cp.abs(x)); cp.norm1(cp.pos(x))
    cp.abs(cp.norm(X, 2, axis=0)); cp.norm1(cp.square(x) + 1); cp.tv(x); cp.tv(X); cp.tv(X, X - C)
    cp.normNuc(X); cp.normNuc(X.T - 1); cp.normNuc(A @ X); cp.normNuc(Z); cp.normNuc(X[:1])
    cp.square(X - C); cp.square(cp.abs(Z)); cp.square(cp.norm(X, 2, axis=1)); cp.norm(z) ** 2
    cp.norm1(x) ** 2; cp.norm1(s) ** 2; cp.square(cp.pos(x)); cp.sum_squares(cp.norm(X, 2, axis=0))
    (3 * cp.norm(x - a)) ** 2; cp.square(cp.abs(X).T[[0, 0, 2]] / w[:3]); (cp.norm(x) + 1) ** 2
    cp.square(w @ cp.abs(x)); cp.square(-2 * cp.norm(X, 2, axis=0)); (cp.norm(x) + cp.abs(s)) ** 2
    cp.sum_squares(X - C, axis=0); cp.sum_squares(X, axis=1, keepdims=True); cp.quad_over_lin(X, 3)
    cp.sum_squares(T, axis=(0, 2)); cp.quad_over_lin(x, s + 3); cp.quad_over_lin(z, 2); cp.var(x)
    cp.std(x); cp.quad_form(x - a, P); -cp.quad_form(x, -P); cp.quad_form(x, sp.csc_array(P))
    cp.quad_form(x, cp.psd_wrap(P)); cp.quad_form(z - 1j, HERMITIAN); cp.quad_form(z, A.T @ A)
    cp.quad_form(x[:3], HERMITIAN); cp.quad_form(x[:, None], P); cp.quad_form(x, np.outer(a, a))
    x @ P @ x; cp.quad_form(x, 0 * P); cp.matrix_frac(x, P + np.eye(4)); cp.quad_form(a, S)
    cp.power(x, 4); cp.power(x, 3); cp.power(x, 1.5); cp.power(cp.abs(x), 3); cp.power(x, 1)
    cp.power(cp.abs(x), 1); cp.inv_pos(x + 1); -cp.sqrt(X + 1); cp.power(x, -2); cp.exp(X)
    -cp.log(x); -cp.log1p(x); -cp.entr(X); cp.logistic(A @ X); cp.huber(X - C, 0.3); cp.huber(x)
    cp.kl_div(W, X); cp.kl_div(X, W); cp.kl_div(w, s); cp.kl_div(s, w); cp.rel_entr(w, x)
    cp.rel_entr(x, 2); cp.kl_div(x + 2, X[0] + 2); cp.huber(cp.abs(z), 0.5); cp.exp(cp.abs(x))
    cp.pos(x); cp.neg(X - C); cp.maximum(x, X[0], 0.2); -cp.minimum(x, a); cp.max(X, axis=0)
    -cp.min(X, axis=1, keepdims=True); cp.sum_largest(x, 2); cp.log_sum_exp(X, axis=1); cp.ptp(x)
    cp.pos(cp.abs(X - C) - w / 9); cp.pos(cp.abs(K @ X) - 0.1); cp.pos(cp.abs(x) + a); cp.pos(x - 1)
    cp.pos(2 * cp.abs(x) - 0.1); cp.pos(cp.abs(z) - 0.1); cp.maximum(cp.abs(x) - 0.1, 0 * C)
    cp.maximum(cp.abs(x) - 0.1, 0.2); cp.pos(cp.abs(s) - w / 9); cp.pos(cp.abs(X).T - 0.1)
    cp.cummax(x); cp.scalene(x, 2, 3); cp.dotsort(x, w); -cp.geo_mean(x + 2); cp.lambda_max(S + S.T)
    -cp.harmonic_mean(x + 2); -cp.log_det(S + S.T + 4 * np.eye(4)); cp.sigma_max(X); cp.xexp(s**2)
    cp.hstack([cp.abs(x), cp.square(x), x, 1]); cp.abs(X).T[::2]; W @ cp.abs(x); cp.abs(x) + X
    cp.cumsum(cp.abs(x)); cp.trace(cp.abs(S)); cp.diag(cp.square(x)); cp.kron(W, cp.abs(X))
    cp.norm(x) + C; cp.abs(x)[[0, 0, 2]]; -(-2 * cp.abs(x)) / w; 0 * -cp.log(x); -cp.log(x)[0]
    cp.real(F @ z); cp.transforms.indicator([x >= a]); cp.abs(T); cp.max(T, axis=1)
    cp.perspective(cp.sum_squares(x), cp.Variable(nonneg=True)); cp.norm(cp.power(x, 1) - a)
""")


def weighted(node, rng):
    return cp.sum(cp.multiply(rng.uniform(0.1, 0.7, node.shape), node)), []


@pytest.mark.parametrize("source", CONVEX)
def test_convex_atom(source, engine):
    check_source(source, weighted, engine)


CONSTRAINTS = lines("""
    X >= C; X <= a; -2 * x <= w - 1; x[1:] == 0.5; x[[0, 0]] >= a[:2]; s >= a; K @ X <= -0.1
    cp.sum(X, axis=0) == 1; cp.diff(x) >= 0.1; X == x; S == S.T; x >= X[0]; T >= CUBE; x / w >= 1
    cp.NonNeg(x - a); cp.Zero(x[:2] - 1); (x >= a, x <= a + 0.1, cp.sum(x) <= a.sum() + 0.1)
    F[:2] @ z == 1j; z[0] == 1; F[:1] @ x[:3] == 1; cp.real(z) >= 1; cp.imag(Z) == 0; z == x[:3]
    cp.abs(x) <= w / 4; cp.abs(X - C) <= 0.2; cp.abs(z) <= 0.3; cp.abs(x)[0] <= 0.01
    cp.abs(x) <= s; cp.abs(s) <= w / 9; cp.square(x - 1) <= w / 4; cp.norm_inf(x - a) <= 0.2
    cp.norm(X, "inf", axis=0) <= w / 4; cp.max(X, axis=1) <= -w[:3]; cp.min(x) >= 0.5
    cp.min(X, axis=0, keepdims=True) >= a[None, :]; cp.max(cp.abs(x)) <= 0.1; 3 * cp.abs(x) <= 1
    cp.norm(x - a) <= 0.5; cp.norm1(X) <= 1; cp.norm1(z) <= 0.5; cp.norm(z) <= 0.5
    cp.sum_squares(G @ x - 1) <= 0.5; cp.quad_form(x, P) <= 0.1; w @ cp.abs(x) <= 0.5
    cp.norm(X, 2, axis=0) <= w / 4; cp.norm(x) + cp.norm1(x) <= 1; cp.normNuc(X) <= 1
    cp.abs(x)[0] + cp.abs(x)[2] <= 0.1; cp.norm(x) <= s; cp.log(x) >= -1; cp.sqrt(x) >= 0.5
    cp.exp(x) <= w / 2; cp.sum(cp.entr(x)) >= 1; cp.pos(x) <= 0.1; cp.power(x, 1) >= a
    cp.sum(cp.pos(cp.abs(x) - 0.1)) <= 0.2; cp.sum(cp.pos(cp.abs(x) - 0.1)) <= 0
    cp.SOC(s, x); cp.SOC(x, X, axis=0); cp.SOC(x[:3], X - C, axis=1); S >> 0; S + S.T << P
    Z[:, :3] >> 0; cp.ExpCone(x[0], x[1], x[2]); cp.ExpCone(X[0], X[1], X[2])
    cp.PowCone3D(x[0], x[1], x[2], 0.3); (x >= a, True); (x >= a, cp.Constant(1) >= 0)
    x <= np.array([np.inf, -1, np.inf, -2]); cp.power(x, 1) == a; (x >= a, 0 * x <= 1)
""")


@pytest.mark.parametrize("source", CONSTRAINTS)
def test_constraint(source, engine):
    def role(built, rng):
        return 0, list(built) if isinstance(built, tuple) else [built]

    check_source(source, role, engine)


ATTRIBUTES = lines("""
    nonneg=True; nonpos=True; pos=True; neg=True; symmetric=True; PSD=True; NSD=True; diag=True
    hermitian=True; complex=True; imag=True; bounds=[-0.2, 0.3]; bounds=[G - 0.1, None]
    bounds=[-np.inf, G]; bounds=[cp.Parameter(value=0.1), 1]; nonneg=True, bounds=[-1, 0.3]
    sparsity=([0, 2, 3, 1], [1, 2, 0, 0]); symmetric=True, nonneg=True
""")


@pytest.mark.parametrize("atom", [cp.sum, cp.max], ids=["read", "left to CVXPY"])
@pytest.mark.parametrize("source", ATTRIBUTES)
def test_variable_attribute(source, atom, engine):
    variables = []

    def build(rng):
        variables.append(eval(f"cp.Variable((4, 4), {source})"))
        return atom(cp.abs(C @ variables[0] - 1)), []

    check(f"{atom.__name__} {source}", build, variables, engine)


@pytest.mark.parametrize("sense", [cp.Minimize, cp.Maximize])
@pytest.mark.parametrize(
    "source",
    lines("""
        False; (x >= 1, x <= 0); (cp.sum(x) == 1, x <= 0); cp.Constant(1) <= 0; 0 * x >= 1
        cp.norm(x) <= -1; cp.abs(x) <= -1; cp.square(x) <= -1; x[0] >= 0; True
    """),
)
def test_infeasible_and_unbounded(source, sense, engine):
    x = cp.Variable(4)
    built = eval(source)
    model = (sense(a @ x), list(built) if isinstance(built, tuple) else [built])
    plain, problem = cp.Problem(*model), nrc.Problem(*model)
    plain.solve(cp.CLARABEL)
    assert (problem.solve(engine=engine), problem.status) == (plain.value, plain.status)
    assert x.value is None


def test_a_perspective_can_be_solved_again_and_hides_no_parameter():
    x, s = cp.Variable(4), cp.Variable(nonneg=True)
    cost = cp.sum_squares(x - a) + cp.square(s - 2)
    problem = nrc.Problem(cp.Minimize(cost + cp.perspective(cp.sum_squares(x), s)))
    expected = cp.Problem(cp.Minimize(cost + cp.quad_over_lin(x, s))).solve(cp.CLARABEL)
    assert [problem.solve(), problem.solve()] == pytest.approx([expected] * 2, rel=1e-6)
    shifted = cp.perspective(cp.sum_squares(x - cp.Parameter(value=1)), s)
    with pytest.raises(nrc.ModelError, match=r"perspective.*Parameter"):
        nrc.Problem(cp.Minimize(cost + shifted))


@pytest.mark.parametrize("source", ["cp.quad_over_lin(x, s)", "-cp.geo_mean(x + s)", "-cp.log(s)"])
def test_a_cost_is_infinite_outside_its_domain(source):
    x, s = cp.Variable(2, value=[1, 1]), cp.Variable(value=2)
    cost = eval(source) + cp.sum(x)
    problem = nrc.Problem(cp.Minimize(cost))
    assert problem.evaluate() == pytest.approx(cost.value)
    assert problem.evaluate({s: -2}) == np.inf
