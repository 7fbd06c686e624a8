import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import nrcmodel as nrc

RNG = np.random.default_rng(0)
A, Y = RNG.standard_normal((14, 6)), 3 * RNG.standard_normal(14)
D = np.diff(np.eye(6), axis=0)


def regression(x, penalties, constraints=(), A=A):
    cost = 0.5 * cp.sum_squares(A @ x - Y[: len(A)]) + penalties
    return nrc.Problem(cp.Minimize(cost), constraints)


def solution(problem, x):
    problem.solve(tol=1e-9)
    assert problem.status == "optimal"
    return x.value.copy()


@pytest.mark.parametrize("penalty", [nrc.gmc, nrc.tv])
@pytest.mark.parametrize("rows", [4, 14])
def test_a_residual_variable_is_designed_like_the_direct_form(rows, penalty):
    x, r = cp.Variable(6), cp.Variable(rows)
    direct = regression(x, 2 * penalty(x), A=A[:rows])
    tied = nrc.Problem(
        cp.Minimize(0.5 * cp.sum_squares(r) + 2 * penalty(x)), [r == A[:rows] @ x - Y[:rows]]
    )
    assert tied.solve() == pytest.approx(direct.solve(), rel=1e-6)
    assert direct.value < regression(x, 2 * penalty(x, theta=0), A=A[:rows]).solve() - 0.1


def test_a_residual_image_gets_the_same_scalar_B():
    X, R = cp.Variable((5, 5)), cp.Variable((5, 5))
    penalty = nrc.tv(X)
    tied = nrc.Problem(cp.Minimize(0.5 * cp.sum_squares(R) + penalty), [R == X - 1])
    assert tied.explicit_B(penalty) == pytest.approx(np.sqrt(0.8 / 8))


@pytest.mark.parametrize("theta", [0.5, 1.0])
def test_a_designed_penalty_takes_its_share_of_what_a_given_one_leaves(theta):
    x, b = cp.Variable(6), 0.3 * np.linalg.svd(A)[1][-1]
    designed = nrc.gmc(x, theta=theta)
    problem = regression(x, nrc.tv(x, B=b) + 2 * designed)
    B, left = problem.explicit_B(designed), A.T @ A - b * b * D.T @ D
    assert pytest.approx(theta * left, abs=1e-9) == 2 * B.T @ B
    expected = 1 / scipy.linalg.eigvalsh(2 * B.T @ B + b * b * D.T @ D, A.T @ A)[-1]
    assert problem.certify().certified and problem.certify().max_scale == pytest.approx(expected)


def test_a_designed_penalty_does_not_excuse_a_given_one():
    x = cp.Variable(6)
    certificate = regression(x, nrc.gmc(x, B=2 * A) + nrc.tv(x)).certify()
    assert not certificate.certified and certificate.max_scale == pytest.approx(0.25)


@pytest.mark.parametrize("size", [6, 1200])
def test_a_given_B_leaves_other_variables_their_curvature(size):
    x, z = cp.Variable(6), cp.Variable(size)
    designed = nrc.gmc(x, theta=0.5)
    B = regression(x, designed + 0.5 * cp.sum_squares(z) + nrc.gmc(z, B=1.0)).explicit_B(designed)
    assert pytest.approx(0.5 * A.T @ A) == B.T @ B


def test_diagonal_curvature_is_shared_entry_by_entry_at_any_size():
    x, y = cp.Variable(1200), np.linspace(-4, 4, 1200)
    cost = 0.5 * cp.sum_squares(x - y) + nrc.gmc(x[:1], B=1.0) + nrc.gmc(x[1:], theta=0.5)
    nrc.Problem(cp.Minimize(cost)).solve()
    firm = np.sign(y) * np.clip(2 * (np.abs(y) - 1), 0, np.abs(y))
    assert x.value[1:] == pytest.approx(firm[1:], abs=1e-4)


@pytest.mark.parametrize("theta", [0.7, 1.0])
@pytest.mark.parametrize("case", ["gmc", "wide", "tv", "intercept", "log", "scaled"])
def test_the_explicit_B_gives_the_same_problem(case, theta):
    x, c = cp.Variable(6), cp.Variable()
    units = 10.0 ** np.linspace(-6, 6, 6) if case == "scaled" else np.ones(6)
    data, make = (A[:4] if case == "wide" else A * units), nrc.tv if case == "tv" else nrc.gmc
    smoothing = "log" if case == "log" else "quadratic"

    def problem(penalty):
        residual = data @ x - Y[: len(data)] + (1e-13 * c if case == "intercept" else 0)
        return nrc.Problem(cp.Minimize(0.5 * cp.sum_squares(residual) + 3 * penalty))

    designed = make(cp.multiply(units, x), theta=theta, smoothing=smoothing)
    first = problem(designed)
    second = problem(make(cp.multiply(units, x), B=first.explicit_B(designed), smoothing=smoothing))
    assert second.certify().certified
    assert second.certify().max_scale == pytest.approx(1 / theta)
    if theta < 1 and case != "intercept":
        assert units * solution(second, x) == pytest.approx(units * solution(first, x), abs=1e-5)
        assert second.value == pytest.approx(first.value)


def test_the_explicit_B_is_the_papers():
    x = cp.Variable(6)
    penalty, flat = nrc.tv(x, theta=0.6), A @ np.ones((6, 1))
    expected = np.sqrt(0.6 / 3) * (np.eye(14) - flat @ np.linalg.pinv(flat)) @ A @ np.linalg.pinv(D)
    assert regression(x, 3 * penalty).explicit_B(penalty) == pytest.approx(expected)


def test_there_is_no_explicit_B_for_dependent_rows():
    x = cp.Variable(6)
    penalty = nrc.gmc(cp.hstack([x, cp.diff(x)]))
    assert regression(x, penalty).explicit_B(penalty) is None


def largest_product(H, demands):
    f = cp.Variable(len(demands))
    room = H - sum(f[i] * K for i, K in enumerate(demands))
    cp.Problem(cp.Maximize(cp.sum(cp.log(f))), [room >> 0]).solve(solver=cp.CLARABEL)
    return f.value


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("L", [np.eye(6), D, np.vstack([D, np.eye(6)])], ids=["I", "D", "both"])
def test_the_largest_diagonal_B_is_certified_and_maximal(L, scaled):
    x, units = cp.Variable(6), 10.0 ** (scaled * np.linspace(-6, 6, 6))
    other, penalty = nrc.gmc(x, B=0.5 * A * units), nrc.gmc((L * units) @ x)
    B = regression(x, 2 * penalty + other, A=A * units).largest_diagonal_B(penalty)
    expected = largest_product(0.75 * A.T @ A, [2 * np.outer(row, row) for row in L])
    assert B.diagonal() ** 2 == pytest.approx(expected, rel=1e-3)

    def passes(B):
        penalty = nrc.gmc((L * units) @ x, B=B)
        return regression(x, 2 * penalty + other, A=A * units).certify().certified

    assert passes(B)
    for grown in np.eye(len(L)):
        assert not passes(B @ sp.diags_array(1 + 1e-3 * grown))


def test_the_largest_diagonal_B_is_zero_where_there_is_no_curvature():
    x = cp.Variable(4)
    penalty, data = nrc.gmc(x), np.array([[2.0, 0, 0, 0], [0, 1, 1, 0]])
    B = regression(x, penalty, A=data).largest_diagonal_B(penalty)
    assert B.diagonal() == pytest.approx([2, 0, 0, 0])
    B = regression(x, penalty, [x[1] == x[2]], A=data).largest_diagonal_B(penalty)
    assert B.diagonal() == pytest.approx([2, 2**0.5, 2**0.5, 0], rel=1e-4)
    with pytest.warns(nrc.NRCWarning, match="B = 0"):
        assert not nrc.Problem(cp.Minimize(penalty)).largest_diagonal_B(penalty).diagonal().any()


@pytest.mark.parametrize("case", ["tall", "wide", "from the gram matrix"])
def test_the_largest_scales_are_certified_and_maximal(case):
    x, data = cp.Variable(6), A if case == "tall" else A[:4]
    first, second = 1e3 * data[:3], 1e-3 * data
    if case == "from the gram matrix":
        values, vectors = np.linalg.eigh(second.T @ second)
        second = (vectors * np.sqrt(np.abs(values))).T
    mixing = np.random.default_rng(1).standard_normal((3, 3))
    Bs = [mixing @ first, second]

    def build(scales):
        penalties = [nrc.gmc(x, B=np.sqrt(s) * B) for s, B in zip(scales, Bs, strict=True)]
        return regression(x, penalties[0] + 2 * penalties[1], A=data), penalties

    problem, penalties = build([1, 1])
    scales = problem.largest_scales(penalties)
    # Both B's act through the data, and share its most loaded direction equally.
    seen = Bs[0] @ np.linalg.pinv(data)
    assert scales == pytest.approx([0.5 / np.linalg.norm(seen, 2) ** 2, 0.25e6], rel=1e-4)
    assert build(scales)[0].certify().certified
    for grown in np.eye(2):
        assert not build(scales * (1 + 1e-4 * grown))[0].certify().certified


def test_design_by_sdp_refuses_when_the_other_Bs_are_too_large():
    x = cp.Variable(6)
    penalty = nrc.tv(x)
    with pytest.raises(nrc.ModelError, match="already exceed"):
        regression(x, penalty + nrc.gmc(x, B=2 * A)).largest_diagonal_B(penalty)
