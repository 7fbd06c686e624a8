"""The test of H ⪰ K against NumPy's eigenvalues, on every path that it can take."""

import re

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import ArpackNoConvergence

import nrcmodel as nrc
from nrcmodel.convexity.certify import lmi, sparse
from nrcmodel.convexity.design import sharing


def gmc_problem(A, B, C=None):
    x = cp.Variable(A.shape[1])
    cost = 0.5 * cp.sum_squares(A @ x - 1) + nrc.gmc(x, B=B)
    return nrc.Problem(cp.Minimize(cost), [] if C is None else [C @ x == 0])


def boundary(A, B):
    return 1 / scipy.linalg.eigvalsh(B.T @ B, A.T @ A)[-1]


def orthogonal(rng, size):
    return np.linalg.qr(rng.standard_normal((size, size)))[0]


def check(certificate, A, B, expected, accuracy=1e-6):
    """The verdict, max_scale, margin and direction, for a true scale of ``expected``."""
    assert certificate.certified == (expected >= 1)
    assert expected * (1 - accuracy) <= certificate.max_scale <= expected * (1 + 1e-8)
    scale, d = certificate.max_scale, certificate.direction
    assert certificate.margin == pytest.approx(1 - 1 / scale if scale >= 1 else scale - 1)
    if certificate.certified:
        assert d is None
    else:
        assert np.linalg.norm(d) == pytest.approx(1)
        assert np.linalg.norm(A @ d) < np.linalg.norm(B @ d)


def advised_factor(problem):
    with pytest.raises(nrc.ConvexityError) as refusal:
        problem.solve()
    assert "nonconvex" not in str(refusal.value.certificate)
    return float(re.search(r"multiply it by (\S+) or less", str(refusal.value))[1])


@pytest.mark.parametrize("method", ["sdp", "spectral"])
@pytest.mark.parametrize("scale", [0.3, 1 - 1e-7, 1, 1 + 1e-7, 3])
@pytest.mark.parametrize("shape", ["tall", "wide", "multiple"])
def test_sdp_and_spectral_agree_around_and_on_the_boundary(shape, scale, method):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((20 if shape == "tall" else 6, 12))
    if shape == "tall":
        B = rng.standard_normal((9, 12))
        B *= np.sqrt(boundary(A, B))
    else:
        B = A if shape == "multiple" else np.linspace(0.5, 1, 6)[:, None] * orthogonal(rng, 6) @ A
    certificate = gmc_problem(A, B / np.sqrt(scale)).certify(method)
    assert certificate.method == method
    check(certificate, A, B / np.sqrt(scale), scale)


@pytest.mark.parametrize("method", ["auto", "sdp", "spectral"])
@pytest.mark.parametrize("theta", [0.5, 1.0])
def test_a_designed_B_passes_when_it_is_handed_back(theta, method):
    x, A = cp.Variable(12), np.random.default_rng(0).standard_normal((6, 12))
    fit, sparse, flat = cp.sum_squares(A @ x - 1), nrc.gmc(x, theta=theta), nrc.tv(x, theta=theta)
    designed = nrc.Problem(cp.Minimize(fit + sparse + 2 * flat))
    assert designed.certify(method).max_scale == pytest.approx(1 / theta)
    first, second = designed.explicit_B(sparse), designed.explicit_B(flat)
    for factor in (1, 1.01 / theta**0.5):
        cost = fit + nrc.gmc(x, B=factor * first) + 2 * nrc.tv(x, B=factor * second)
        certificate = nrc.Problem(cp.Minimize(cost)).certify(method)
        assert certificate.certified == (factor == 1)
        assert certificate.max_scale == pytest.approx(1 / theta / factor**2)


@pytest.mark.parametrize("method", ["sdp", "spectral"])
def test_the_lmi_contradicts_a_design_that_overspends(monkeypatch, method):
    honest = sharing.implicit_envelope

    def greedy(penalty, budget, convex):
        return honest(penalty, [part.times(2.0) for part in budget], convex)

    monkeypatch.setattr(sharing, "implicit_envelope", greedy)
    x, A = cp.Variable(12), np.random.default_rng(0).standard_normal((6, 12))
    certificate = nrc.Problem(cp.Minimize(cp.sum_squares(A @ x - 1) + nrc.gmc(x))).certify(method)
    assert not certificate.certified and certificate.max_scale == pytest.approx(1 / 1.6)


@pytest.mark.parametrize("method", ["sdp", "spectral"])
@pytest.mark.parametrize(("rows", "columns"), [(30, 12), (6, 12), (20, 700)])
def test_a_boundary_B_computed_from_the_gram_matrix_passes(rows, columns, method):
    A = np.random.default_rng(0).standard_normal((rows, columns))
    values, vectors = np.linalg.eigh(A.T @ A)
    B = (vectors * np.sqrt(np.maximum(values, 0))).T
    assert gmc_problem(A, B).certify(method).certified
    assert not gmc_problem(A, B * (1 + 1e-6)).certify(method).certified


@pytest.mark.parametrize("method", ["sdp", "spectral"])
@pytest.mark.parametrize("condition", [1e3, 1e6, 1e9, 1e11])
def test_a_violation_along_a_faint_direction_is_found(condition, method):
    rng = np.random.default_rng(0)
    values, U, V = np.geomspace(1, 1 / condition, 8), orthogonal(rng, 8), orthogonal(rng, 8)
    A, B = U * values @ V, np.diag(values * np.append(np.full(7, 0.9), 1.1)) @ V
    assert not gmc_problem(A, B).certify(method).certified
    assert gmc_problem(A, np.diag(values) @ V).certify(method).certified


@pytest.mark.parametrize("method", ["sdp", "spectral"])
@pytest.mark.parametrize("equalities", [0, 1, 3])
@pytest.mark.parametrize("seed", range(4))
def test_the_verdict_ignores_the_units_of_each_column(seed, equalities, method):
    rng = np.random.default_rng(seed)
    A, B = rng.standard_normal((8 - equalities, 8)), rng.standard_normal((5, 8))
    C = rng.standard_normal((equalities, 8)) if equalities else None
    N = scipy.linalg.null_space(C) if equalities else np.eye(8)
    B *= np.sqrt(boundary(A @ N, B @ N))
    units, level = 10.0 ** rng.permutation(np.linspace(-6, 6, 8)), 10.0 ** rng.choice([-6, 6])
    for scale in (0.999, 1, 1.001):
        scaled = level * A * units, level * B * units / np.sqrt(scale)
        certificate = gmc_problem(*scaled, C * units if equalities else None).certify(method)
        check(certificate, *scaled, scale)


@pytest.mark.parametrize("equalities", [1, 2, 3])
@pytest.mark.parametrize("seed", range(4))
def test_an_equality_does_not_spread_a_stiff_column_over_the_others(seed, equalities):
    rng = np.random.default_rng(seed)
    sizes = rng.permutation([1e6, 1e6, 1e6, 1e-6, 1e-6, 1e-6, 1e-6, 1e-6])
    C, soft = rng.uniform(0.5, 2, (equalities, 8)), sizes < 1
    # The stiff variables cannot afford to move, so the soft ones decide alone.
    B, N = rng.standard_normal((4, 8)) * soft, scipy.linalg.null_space(C[:, soft])
    B *= 1e-6 * np.sqrt(boundary(N, B[:, soft] @ N))
    for scale in (0.99, 1.01):
        found = gmc_problem(np.diag(sizes), B / np.sqrt(scale), C).certify("spectral")
        assert found.max_scale == pytest.approx(scale, rel=1e-6)


def test_only_the_null_space_of_the_equalities_counts():
    A, B = np.diag([2.0, 2, 0]), np.eye(3)
    assert gmc_problem(A, B).certify().max_scale == 0
    assert gmc_problem(A, B, np.array([[0.0, 0, 1]])).certify().max_scale == pytest.approx(4)
    repeated = np.array([[1.0, 0, -1], [2, 0, -2]])
    assert gmc_problem(A, B, repeated).certify().max_scale == pytest.approx(2)
    certificate = gmc_problem(A, 2 * B, repeated).certify()
    assert abs(certificate.direction) == pytest.approx([0.5**0.5, 0, 0.5**0.5], abs=1e-6)


@pytest.mark.parametrize("scale", [0.9, 1, 1.1])
@pytest.mark.parametrize(("rows", "columns"), [(20, 8), (8, 20), (30, 700)])
def test_a_residual_variable_is_certified_like_the_direct_form(rows, columns, scale):
    rng, x, r = np.random.default_rng(0), cp.Variable(columns), cp.Variable(rows)
    A = rng.standard_normal((rows, columns))
    cost = 0.5 * cp.sum_squares(r) + nrc.gmc(x, B=orthogonal(rng, rows) @ A / np.sqrt(scale))
    certificate = nrc.Problem(cp.Minimize(cost), [r == A @ x - 1]).certify()
    assert certificate.certified == (scale >= 1)
    assert certificate.max_scale == pytest.approx(scale)


def test_a_changed_parameter_changes_the_certificate():
    x = cp.Variable(2)
    lam, b, top = (cp.Parameter(nonneg=True, value=1.0) for _ in range(3))
    counts = cp.Parameter(2, nonneg=True, value=np.array([2.0, 3.0]))
    problem = nrc.Problem(cp.Minimize(-counts @ cp.log(x) + lam * nrc.gmc(x, B=b)), [x <= top])
    for parameter, value, scale in [
        (lam, 4, 0.5),
        (b, 2, 0.5),
        (top, 2, 0.5),
        (counts, [1, 0.5], 0.5),
    ]:
        problem.solve()
        before, parameter.value = parameter.value, np.array(value, dtype=float)
        assert problem.certify().max_scale == pytest.approx(scale)
        with pytest.raises(nrc.ConvexityError):
            problem.solve()
        assert problem.gap() is None
        parameter.value = before
    counts.value[0] = 0.1
    assert not problem.certify().certified


@pytest.mark.parametrize("excess", [1.0001, 7, 1e9])
def test_the_advice_in_a_refusal_works_and_is_tight(excess):
    rng = np.random.default_rng(0)
    A, B = rng.standard_normal((20, 12)), rng.standard_normal((9, 12))
    B *= np.sqrt(boundary(A, B)) * excess
    factor = advised_factor(gmc_problem(A, B))
    assert factor == pytest.approx(1 / excess, rel=2e-3)
    assert gmc_problem(A, factor * B).certify().certified


@pytest.mark.parametrize("columns", [12, 700])
def test_no_multiple_of_a_B_outside_the_row_space_passes(columns):
    rng = np.random.default_rng(0)
    A, B = rng.standard_normal((5, columns)), 1e-3 * rng.standard_normal((2, columns))
    certificate = gmc_problem(A, B).certify()
    assert certificate.max_scale == 0 and "shrinking B does not help" in str(certificate)
    assert np.linalg.norm(A @ certificate.direction) < 1e-4 * np.linalg.norm(
        B @ certificate.direction
    )


@pytest.fixture
def nothing_large_is_dense(monkeypatch):
    """Treat orders above 600 as those above 5000 are treated."""
    monkeypatch.setattr(lmi, "_DENSE_ORDER", 600)


@pytest.mark.parametrize("scale", [0.8, 1, 1.2])
@pytest.mark.parametrize("turned", [False, True])
def test_wide_gmc_needs_no_square_matrix(nothing_large_is_dense, turned, scale):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((60, 900)) * 10 ** rng.uniform(-6, 6, 900)
    B = (orthogonal(rng, 60) @ A if turned else A) / np.sqrt(scale)
    check(gmc_problem(A, B).certify(), A, B, scale)


@pytest.mark.parametrize("scale", [0.8, 1.2])
def test_a_ridge_term_does_not_spoil_a_wide_certificate(nothing_large_is_dense, scale):
    rng, x = np.random.default_rng(0), cp.Variable(900)
    A = rng.standard_normal((60, 900))
    penalty = nrc.gmc(x, B=orthogonal(rng, 60) @ A / np.sqrt(scale))
    cost = 0.5 * cp.sum_squares(A @ x - 1) + 1e-3 * cp.sum_squares(x) + penalty
    assert nrc.Problem(cp.Minimize(cost)).certify().max_scale == pytest.approx(scale, rel=1e-4)


def chain(size=700):
    """A banded A and B, and the exact scale of their LMI."""
    rng = np.random.default_rng(0)
    A = sp.diags_array([rng.uniform(1, 2, size), 0.45], offsets=[0, 1], shape=(size, size)).tocsr()
    B = sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(size - 1, size)).tocsr()
    return A, B * np.sqrt(boundary(A.toarray(), B.toarray()))


@pytest.mark.parametrize("scale", [0.5, 0.9999, 1, 1.0001, 2])
def test_sparse_models_are_judged_by_sparse_factors(nothing_large_is_dense, scale):
    A, B = chain()
    B = B / np.sqrt(scale)
    certificate = gmc_problem(A, B).certify()
    check(certificate, A, B, scale, accuracy=0.01)
    assert gmc_problem(A, B * np.sqrt(certificate.max_scale)).certify().certified


@pytest.mark.parametrize("fault", ["raises", "lies"])
@pytest.mark.parametrize("scale", [0.9, 0.999, 1.1])
def test_an_eigenvalue_that_did_not_converge_proves_nothing(
    nothing_large_is_dense, monkeypatch, fault, scale
):
    calls = []

    def broken(K, *_, **__):
        calls.append(K)
        if fault == "raises":
            raise ArpackNoConvergence("no convergence", [], [])
        return np.zeros(1), np.random.default_rng(1).standard_normal((K.shape[0], 1))

    monkeypatch.setattr(sparse, "_LOBPCG_STEPS", 1)
    monkeypatch.setattr(sparse, "eigsh", broken)
    A, B = chain()
    certificate = gmc_problem(A, B / np.sqrt(scale)).certify()
    assert calls and certificate.certified == (scale > 1) and certificate.max_scale <= scale


@pytest.mark.parametrize("blur", [0, 0.1])
@pytest.mark.parametrize("scale", [0.9, 0.9999, 1, 1.1])
def test_an_image_with_a_scalar_B(nothing_large_is_dense, blur, scale):
    side, X = 26, cp.Variable((26, 26))
    band = np.eye(side) + blur * (np.eye(side, k=1) + np.eye(side, k=-1))
    step, corner = np.diff(np.eye(side), axis=0), np.eye(side)[:-1]
    A, D = np.kron(band, band), np.vstack([np.kron(step, corner), np.kron(corner, step)])
    b, band = np.sqrt(boundary(A, D) / scale), sp.csr_array(band)
    cost = 0.5 * cp.sum_squares(band @ X @ band - 1) + nrc.tv(X, B=b)
    check(nrc.Problem(cp.Minimize(cost)).certify(), A, b * D, scale, accuracy=0.01)


@pytest.mark.parametrize(("count", "order"), [(12, 70), (300, 3), (7000, 2)])
@pytest.mark.parametrize("scale", [0.99, 1, 1.01])
def test_independent_blocks_are_judged_apart(nothing_large_is_dense, count, order, scale):
    rng = np.random.default_rng(0)
    A = 3 * np.eye(order) + rng.standard_normal((order, order)) / order
    B = rng.standard_normal((order, order))
    B *= np.sqrt(boundary(A, B))
    levels, shares = 10 ** rng.uniform(-6, 6, count), np.full(count, 0.5)
    levels[5], shares[5] = 1e-6, scale**-0.5
    A, B = (sp.kron(sp.diags_array(f), M, "csr") for f, M in ((levels, A), (levels * shares, B)))
    check(gmc_problem(A, B).certify(), A, B, scale, accuracy=0.01)


@pytest.mark.parametrize("zeros", [[1], [0, 1, 40, 41, 127]])
def test_the_papers_poisson_B_passes_with_zero_counts(zeros):
    x, y = cp.Variable(128), np.random.default_rng(0).poisson(9, 128) + 1.0
    y[zeros] = 0
    R, D = np.diag(np.sqrt(y)) / 50, np.diff(np.eye(128), axis=0)
    flat = R @ np.ones((128, 1))
    B = (np.eye(128) - flat @ np.linalg.pinv(flat)) @ R @ np.linalg.pinv(D)

    def certificate(B):
        cost = cp.sum(cp.kl_div(y, x)) + nrc.tv(x, B=B)
        return nrc.Problem(cp.Minimize(cost), [x <= 50]).certify("spectral")

    assert certificate(B).certified and not certificate(1.001 * B).certified
    B[3, zeros[0]] += 1e-9
    assert not certificate(0.5 * B).certified


def test_a_small_entry_of_B_is_not_mistaken_for_rounding():
    x = cp.Variable(4)
    penalty = nrc.tv(x, B=np.diag([1e6, 0, 1e-9]))
    assert not nrc.Problem(cp.Minimize(1e13 * cp.sum_squares(x[:3]) + penalty)).certify().certified


@pytest.mark.parametrize(("seed", "steps", "gain"), [(3, 40, 2), (19, 40, 2), (0, 4, 1e4)])
def test_an_unstable_state_space_model_keeps_all_its_feasible_directions(seed, steps, gain):
    rng = np.random.default_rng(seed)
    A, b = rng.standard_normal((3, 3)), rng.standard_normal((3, 1))
    A *= gain / np.abs(np.linalg.eigvals(A)).max()
    X, u = cp.Variable((3, steps + 1)), cp.Variable((1, steps))
    later, earlier = np.eye(steps, steps + 1, 1), np.eye(steps, steps + 1)
    rows = np.hstack([np.kron(later, np.eye(3)) - np.kron(earlier, A), -np.kron(np.eye(steps), b)])
    of_X, of_u = np.split(scipy.linalg.null_space(rows), [X.size])
    largest = 1 / scipy.linalg.eigvalsh(of_u.T @ of_u, of_X.T @ of_X)[-1]
    cost = 0.5 * cp.sum_squares(X - 1) + nrc.gmc(u, B=np.sqrt(1.05 * largest))
    certificate = nrc.Problem(cp.Minimize(cost), [X[:, 1:] == A @ X[:, :-1] + b @ u]).certify()
    assert not certificate.certified
    assert certificate.max_scale == pytest.approx(1 / 1.05, rel=1e-6)
