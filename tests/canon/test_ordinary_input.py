"""Ordinary input gives the same answer as clean input, and is never modified."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from oracles import firm, forward_backward, one_convex_program, relative_error

import nrcmodel as nrc

# Zeros and ones, so that every type holds the data exactly.
A = (np.random.default_rng(0).random((12, 6)) < 0.5).astype(float)
Y = A @ [3, 0, 0, -2, 0, 1] + np.random.default_rng(1).integers(-1, 2, 12)
EXPECTED = forward_backward(A, Y, 2, 0.5)  # so that B = A / 2
FORMATS = ("bsr", "coo", "csc", "csr", "dia", "dok", "lil")


def solve(cost, engine, constraints=(), sense=cp.Minimize):
    problem = nrc.Problem(sense(cost), constraints)
    problem.solve(engine=engine)
    assert problem.status == cp.OPTIMAL
    return problem


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def untidy(array):
    """A CSR array with duplicate, unsorted and explicitly zero entries."""
    rows, columns = array.shape
    data = np.hstack([array[:, ::-1] / 2] * 2).ravel()
    indices = np.tile(np.arange(columns)[::-1], 2 * rows)
    return sp.csr_array((data, indices, 2 * columns * np.arange(rows + 1)), shape=array.shape)


CONTAINERS = {
    **{kind: lambda a, kind=kind: a.astype(kind) for kind in ("int64", "uint8", "bool", "float32")},
    "read-only": read_only,
    "strided": lambda a: np.repeat(a, 2, axis=1)[:, ::2],
    "fortran": np.asfortranarray,
    "untidy": untidy,
    **{f"{name}_array": getattr(sp, f"{name}_array") for name in FORMATS},
    **{f"{name}_matrix": getattr(sp, f"{name}_matrix") for name in FORMATS},
    **{
        f"sparse {kind}": lambda a, kind=kind: sp.csr_array(a.astype(kind))
        for kind in ("int8", "bool", "float32")
    },
}
ONLY_FOR_PENALTIES = {  # CVXPY itself transposes a nested list, and pandas takes over the @
    "list": np.ndarray.tolist,
    "frame": pd.DataFrame,
    "nullable frame": lambda a: pd.DataFrame(a).convert_dtypes(),
}


@pytest.mark.parametrize("name", CONTAINERS | ONLY_FOR_PENALTIES)
def test_any_container_of_a_matrix(name, engine):
    convert, x = (CONTAINERS | ONLY_FOR_PENALTIES)[name], cp.Variable(6)
    data, B, L = convert(A) if name in CONTAINERS else A.copy(), convert(A), convert(np.eye(6))
    before = pickle.dumps((B, L))
    fit = 0.5 * cp.sum_squares(cp.Constant(data) @ x - read_only(Y))
    seen = pickle.dumps(data)  # CVXPY may have tidied it
    # The envelope of ‖2z‖₁ at x/2 with B = A is that of ‖z‖₁ at x with B = A/2.
    term = nrc.psdc(cp.norm1(x), lambda z: 2 * cp.norm1(z), x / 2, B=B)
    for penalty in (term, nrc.ssr(x, L, theta=0.5)):
        solve(fit + 2 * penalty, engine)
        assert relative_error(x.value, EXPECTED) < 1e-5
    assert (pickle.dumps((B, L)), pickle.dumps(data)) == (before, seen)


@pytest.mark.parametrize(
    "convert",
    [list, pd.Series, lambda y: y.astype(int), lambda y: y.astype("float32"), read_only],
)
def test_any_container_of_a_vector(convert, engine):
    x, groups, weights = cp.Variable(6), convert(np.arange(6.0)), convert(np.full(6, 2.0))
    penalty = nrc.group_gmc(x, groups, weights=weights, theta=np.float32(0.5))
    solve(
        0.5 * cp.sum_squares(A @ x - convert(Y)) + penalty, engine, [x <= convert(np.full(6, 9.0))]
    )
    assert relative_error(x.value, EXPECTED) < 1e-5


@pytest.mark.parametrize(
    "groups", [list("bbaacc"), pd.Categorical(list("bbaacc")), (7, 7, -1, -1, 9, 9)]
)
def test_weights_follow_the_sorted_labels(groups):
    x = cp.Variable(6, value=[3, 4, 5, 12, 0, 0])
    assert nrc.group_gmc(x, groups, weights=[1, 10, 100], theta=0).value == pytest.approx(13 + 50)


def test_a_later_change_to_B_or_the_weights_is_not_seen():
    x, B, weights = cp.Variable(2, value=[1, 2]), np.eye(2), np.ones(2)
    penalty = nrc.group_gmc(x, [0, 1], weights=weights, B=B)
    B *= 9
    weights *= 9
    assert penalty.value == pytest.approx(1)


@pytest.mark.parametrize("shape", [(), (1,), (1, 1), (3, 1), (1, 3), (2, 1, 2)])
@pytest.mark.parametrize("B", ["designed", "scalar", "matrix"])
@pytest.mark.parametrize("penalty", [nrc.gmc, nrc.ssr])
def test_any_shape_of_variable(penalty, shape, B, engine):
    x = cp.Variable(shape)
    y = np.array([1.5, -3, 0.5, 1.2])[: x.size].reshape(shape)
    choice = {"designed": None, "scalar": 0.5**0.5, "matrix": 0.5**0.5 * np.eye(x.size)}[B]
    term = penalty(x, B=choice, theta=0.5 if choice is None else None)
    problem = solve(0.5 * cp.sum_squares(x - y) + term, engine)
    assert np.shape(x.value) == shape
    assert isinstance(problem.value, float)
    np.testing.assert_allclose(x.value, firm(y, 1, 0.5), atol=1e-5)


@pytest.mark.parametrize(
    ("attributes", "lower", "upper"),
    [({"nonneg": True}, 0, np.inf), ({"nonpos": True}, -np.inf, 0), ({"bounds": [-1, 2]}, -1, 2)],
)
def test_attributes_that_bound(attributes, lower, upper, engine):
    x, y = cp.Variable(6, **attributes), A @ [3, 0, 0, -4, 0, 1]
    solve(0.5 * cp.sum_squares(A @ x - y) + 2 * nrc.gmc(x, theta=0.5), engine)
    assert relative_error(x.value, forward_backward(A, y, 2, 0.5, lower, upper)) < 1e-5


@pytest.mark.parametrize("choice", [{"theta": 0.5}, {"B": 0.5**0.5}])
@pytest.mark.parametrize("attribute", ["symmetric", "PSD", "hermitian"])
def test_attributes_of_matrices(attribute, choice, engine):
    rng, is_complex = np.random.default_rng(0), attribute == "hermitian"
    Q = np.linalg.qr(rng.normal(size=(4, 4)) + (1j * rng.normal(size=(4, 4)) if is_complex else 0))[
        0
    ]
    X, spectrum = cp.Variable((4, 4), **{attribute: True}), np.array([3, 1.5, 0.5, -1.8])
    skew = np.triu(np.ones((4, 4))) - np.tril(np.ones((4, 4)))
    target = (Q * spectrum) @ Q.conj().T + skew
    solve(0.5 * cp.sum_squares(X - target) + nrc.nuclear(X, **choice), engine)
    kept = np.maximum(firm(spectrum, 1, 0.5), 0 if attribute == "PSD" else -np.inf)
    assert relative_error(X.value, (Q * kept) @ Q.conj().T) < 1e-5


@pytest.mark.parametrize("weight", [0, 0.0, cp.Parameter(nonneg=True, value=0)])
@pytest.mark.parametrize("B", [None, 100.0])
def test_a_weight_of_zero(weight, B, engine):
    x = cp.Variable(6)
    solve(0.5 * cp.sum_squares(A @ x - Y) + weight * nrc.gmc(x, B=B), engine)
    assert relative_error(x.value, np.linalg.lstsq(A, Y, rcond=None)[0]) < 1e-6


@pytest.mark.parametrize("penalty", [nrc.gmc, nrc.tv, nrc.group_gmc, nrc.capped_l1])
def test_data_of_zeros(penalty, engine):
    x = cp.Variable(6)
    problem = solve(0.5 * cp.sum_squares(A @ x - 0 * Y) + penalty(x), engine)
    np.testing.assert_allclose([*x.value, problem.value], 0, atol=1e-6)


SPELLINGS = {
    "division": lambda r, p, x: cp.sum_squares(r) / 2 + p / 0.5,
    "nested": lambda r, p, x: 4 * (0.5 * (cp.sum_squares(r) * 0.25 + p)),
    "sum": lambda r, p, x: sum([p, *(r[i] ** 2 / 2 for i in range(12)), p]),
    "cp.sum": lambda r, p, x: cp.sum([cp.norm(r) ** 2 / 2, 2 * p]),
    "negated twice": lambda r, p, x: cp.sum(cp.square(r)) / 2 - (-2) * p,
    "stacked": lambda r, p, x: np.array([0.5, 2]) @ cp.hstack([cp.quad_over_lin(r, 1), p]),
    "mean": lambda r, p, x: 6 * cp.mean(r**2) + np.float32(2) * p,
    "one-element weight": lambda r, p, x: cp.sum_squares(r) / 2 + np.array([2]) * p,
    "unsigned Parameter": lambda r, p, x: cp.sum_squares(r) / 2 + cp.Parameter(value=2) * p,
    "function of a Parameter": lambda r, p, x: (
        cp.sum_squares(r) / 2 + cp.sqrt(cp.Parameter(value=4)) * p
    ),
    "expanded": lambda r, p, x: cp.quad_form(x, A.T @ A) / 2 - Y @ A @ x + Y @ Y / 2 + 2 * p,
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_any_spelling_of_the_cost(name, engine):
    x = cp.Variable(6)
    cost = SPELLINGS[name](A @ x - Y, nrc.gmc(x, B=A / 2), x)
    problem = solve(cost, engine)
    assert relative_error(x.value, EXPECTED) < 1e-5
    assert problem.certify().max_scale == pytest.approx(2, rel=1e-4)
    assert problem.objective.value == pytest.approx(problem.value, rel=1e-8)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize("name", ["gmc", "tv", "group_gmc", "nuclear", "capped_l1", "ssr"])
def test_scaling_the_data_and_the_weight_scales_the_solution(name, scale, engine):
    x = cp.Variable(6)

    def solution(s):
        arg = cp.reshape(x, (2, 3), order="F") if name == "nuclear" else x
        extra = {"group_gmc": [[0, 1, 1, 2, 3, 3]], "capped_l1": [s / 2], "ssr": [A[:4] / 2]}
        penalty = getattr(nrc, name)(arg, *extra.get(name, []))
        x.value = None
        problem = solve(0.5 * cp.sum_squares(A @ x - s * Y) + 2 * s * penalty, engine)
        return x.value / s, problem.value / s**2

    (expected, value), (found, scaled_value) = solution(1), solution(scale)
    assert relative_error(found, expected) < 2e-5
    assert scaled_value == pytest.approx(value, rel=1e-6)


def poisson_oracle(counts, lam, b, top):
    """Entry by entry, the zero of the slope of x − y·log(x) + lam·MCP(x), by bisection."""
    low, high = np.zeros(len(counts)), np.full(len(counts), float(top))
    for _ in range(100):
        x = (low + high) / 2
        rising = 1 - counts / x + lam * np.maximum(1 - b**2 * x, 0) > 0
        low, high = np.where(rising, low, x), np.where(rising, x, high)
    return x


@pytest.mark.parametrize("level", [0, 1, 1e6])
@pytest.mark.parametrize("spelling", ["log", "kl_div", "maximise"])
def test_poisson_counts(spelling, level, engine):
    counts, top = np.random.default_rng(0).poisson(level * np.linspace(0.5, 2, 10)), 5 * level + 1
    x, b = cp.Variable(10), np.sqrt(0.9 * counts / 0.5) / top
    penalty = 0.5 * nrc.gmc(x, B=sp.diags_array(b))
    fit = cp.sum(cp.kl_div(counts, x)) if spelling == "kl_div" else cp.sum(x) - counts @ cp.log(x)
    if spelling == "maximise":
        likelihood = cp.sum(cp.multiply(counts, cp.log(x)) - x)
        problem = solve(likelihood - penalty, engine, [x <= top], cp.Maximize)
    else:
        problem = solve(fit + penalty, engine, [x <= top])
    expected = poisson_oracle(counts, 0.5, b, top)
    np.testing.assert_allclose(x.value, expected, rtol=1e-5, atol=1e-6)
    if spelling != "kl_div":
        value = expected - counts * np.log(expected) + 0.5 * (expected - (b * expected) ** 2 / 2)
        sign = -1 if spelling == "maximise" else 1
        assert problem.value == pytest.approx(sign * value.sum(), rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("stale", [-1.0, 0.0, 1e12, 4.0])
def test_a_stale_value_or_one_outside_the_domain(stale, engine):
    counts, x = np.array([0, 1, 3, 4]), cp.Variable(4, value=np.full(4, stale))
    solve(cp.sum(x) - counts @ cp.log(x) + 0.5 * nrc.gmc(x, theta=0.9), engine, [x <= 6])
    expected = poisson_oracle(counts, 0.5, np.sqrt(0.9 * counts / 0.5) / 6, 6)
    np.testing.assert_allclose(x.value, expected, atol=1e-5)
    start = np.full(6, stale)
    v = cp.Variable(6, value=start)
    solve(0.5 * cp.sum_squares(A @ v - Y) + 2 * nrc.gmc(v, theta=0.5), engine)
    assert relative_error(v.value, EXPECTED) < 1e-5
    assert (start == stale).all()


def test_a_denominator_changes(engine):
    x, denominator = cp.Variable(6), cp.Parameter(pos=True)
    problem = nrc.Problem(
        cp.Minimize(cp.quad_over_lin(A @ x - Y, denominator) + nrc.gmc(x, B=A / 2))
    )
    for denominator.value in (4.0, 1.0):
        problem.solve(engine=engine)
        lam = denominator.value / 2
        assert relative_error(x.value, forward_backward(A, Y, lam, lam / 4)) < 1e-5
    denominator.value = 9.0
    with pytest.raises(nrc.ConvexityError):
        problem.solve(engine=engine)


@pytest.mark.parametrize("designed", [False, True])
@pytest.mark.parametrize("is_complex", [False, True])
def test_a_matrix_changes_its_pattern_of_zeros(is_complex, designed, engine):
    x, M = cp.Variable(6, complex=is_complex), cp.Parameter(A.shape, complex=is_complex)
    penalty = nrc.gmc(x, theta=0.5) if designed else nrc.gmc(x, B=M / 2)
    problem = nrc.Problem(cp.Minimize(0.5 * cp.sum_squares(M @ x - Y) + 2 * penalty))
    for M.value in (3 * np.eye(12, 6), A, A + (1j if is_complex else 1) * A[::-1]):
        problem.solve(engine=engine)
        assert relative_error(x.value, forward_backward(M.value, Y, 2, 0.5)) < 1e-5


def test_every_other_place_for_a_parameter(engine):
    x, y, low = cp.Variable(6), cp.Parameter(6, value=Y[:6]), cp.Parameter(value=-1)
    lam, theta, cap, shift = (cp.Parameter(nonneg=True, value=v) for v in (1, 0.5, 0.5, 0))
    cost = 0.5 * cp.sum_squares(x - y) + lam * nrc.capped_l1(x - shift, cap, theta=theta)
    problem = nrc.Problem(cp.Minimize(cost), [x >= low])
    problem.solve(engine=engine)

    def conjugate(u):
        return cap.value * cp.norm1(u), [cp.abs(u) <= 1]

    changes = [(y, Y[6:]), (lam, 1.5), (theta, 0.7), (cap, 0.1), (shift, 0.4), (low, 0.2)]
    for parameter, value in changes:
        parameter.value = value
        problem.solve(engine=engine)
        v, B = cp.Variable(6), np.sqrt(theta.value / lam.value) * np.eye(6)
        penalty = (lam.value, cp.norm1(v), conjugate, B, np.eye(6))
        expected, _ = one_convex_program(
            v, np.eye(6), (y - shift).value, [penalty], [v >= (low - shift).value]
        )
        np.testing.assert_allclose(x.value, expected + shift.value, atol=2e-5)


def test_a_parameter_in_the_bounds_of_a_variable(engine):
    low = cp.Parameter(name="low")
    try:
        x = cp.Variable(6, bounds=[low, None])
    except ValueError:
        pytest.skip("this CVXPY takes only numbers as bounds")
    problem = nrc.Problem(cp.Minimize(0.5 * cp.sum_squares(A @ x - Y) + 2 * nrc.gmc(x, theta=0.5)))
    with pytest.raises(nrc.ModelError, match="low has no value"):
        problem.solve(engine=engine)
    for low.value in (0, -1):
        problem.solve(engine=engine)
        assert relative_error(x.value, forward_backward(A, Y, 2, 0.5, low.value)) < 1e-5


def test_a_parameter_changed_in_place(engine):
    x, y = cp.Variable(6), cp.Parameter(12, value=-Y)
    problem = solve(0.5 * cp.sum_squares(A @ x - y) + 2 * nrc.gmc(x, theta=0.5), engine)
    y.value[:] = Y
    problem.solve(engine=engine)
    assert relative_error(x.value, EXPECTED) < 1e-5


def test_a_large_gram_matrix_in_quad_form(engine):
    rng, x = np.random.default_rng(0), cp.Variable(200)
    G = rng.normal(size=(200, 200))
    y = G[:, :5] @ np.arange(1, 6) + rng.normal(size=200)
    solve(cp.quad_form(x, G.T @ G) / 2 - (G.T @ y) @ x + 60 * nrc.gmc(x, theta=0.3), engine)
    assert relative_error(x.value, forward_backward(G, y, 60, 0.3)) < 1e-5


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda item: pickle.loads(pickle.dumps(item))])
@pytest.mark.parametrize("penalty", [nrc.gmc, lambda x, **k: nrc.group_gmc(x, range(6), **k)])
def test_a_copy_of_a_problem_has_its_own_variables(clone, penalty):
    x = cp.Variable(6)
    cost = 0.5 * cp.sum_squares(A @ x - Y) + 2 * penalty(x, theta=0.5)
    twin = clone(nrc.Problem(cp.Minimize(cost), [x <= 9]))
    twin.solve()
    (copied,) = twin.variables()
    assert relative_error(copied.value, EXPECTED) < 1e-5
    assert x.value is None


@pytest.mark.parametrize("is_complex", [False, True])
def test_complex_data_in_tiny_units(is_complex, engine):
    """CVXPY calls a constant real when its imaginary part is below 1e-5."""
    F, y = 1e-7 * (A[:6] + 1j * A[6:]), 1e-7 * (Y[:6] + 1j * Y[6:])
    x = cp.Variable(6, complex=is_complex)
    solve(0.5 * cp.sum_squares(F @ x - y) + 2e-14 * nrc.gmc(x, theta=0.5), engine)
    expected = forward_backward(1e7 * F, 1e7 * y, 2, 0.5) if is_complex else EXPECTED
    assert relative_error(x.value, expected) < 1e-5


def test_a_bound_that_is_computed_from_infinite_data():
    x, limits = cp.Variable(2), cp.Constant([np.inf, np.inf])
    solve(cp.sum_squares(x - 3), "auto", [cp.exp(x) <= cp.minimum(limits, np.array([np.inf, 5]))])
    np.testing.assert_allclose(x.value, [3, np.log(5)], atol=1e-4)


@pytest.mark.parametrize("is_in_matrix", [False, True])
def test_an_unseen_entry_of_a_logarithm_restricts_nothing(is_in_matrix, engine):
    x, gap = cp.Variable(2), np.array([np.nan, 0])
    t = (np.eye(2) + gap[:, None]) @ x if is_in_matrix else x - gap
    solve(cp.sum_squares(x - np.array([-9, 1])) - 4 * cp.log(t)[1], engine, [x <= 5, x[0] <= -6])
    np.testing.assert_allclose(x.value, [-9, 2], atol=1e-4)


@pytest.mark.parametrize("adaptive", [False, True])
def test_a_weight_inside_a_penalty_needs_no_declared_sign(adaptive):
    x, z, y = cp.Variable(3), cp.Variable(3, nonneg=True), np.array([-2, 0.4, 3])
    penalty = nrc.enhance(cp.Parameter(value=1.0) * cp.norm1(x) + cp.sum(z), adaptive=adaptive)
    solve(cp.sum_squares(x - y) + cp.sum_squares(z - y) + penalty, "auto")
    # Firm thresholding removes the small entry, and leaves the large ones as they are.
    np.testing.assert_allclose([x.value, z.value], [[-2, 0, 3], [0, 0, 3]], atol=1e-4)


def test_an_unseen_entry_of_an_extrapolated_logarithm_restricts_nothing():
    x = cp.Variable(2)
    logarithm = nrc.extrapolate(cp.log(x - np.array([np.nan, 0])), upper=9)
    solve(cp.sum_squares(x - np.array([-9, 1])) - 4 * logarithm[1], "auto")
    np.testing.assert_allclose(x.value, [-9, 2], atol=1e-4)
