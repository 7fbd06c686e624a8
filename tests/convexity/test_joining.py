"""Designed penalties that would have no effect are joined, or the user is told."""

import cvxpy as cp
import numpy as np
import pytest
from oracles import relative_error, sparse_recovery

import nrcmodel as nrc

RNG = np.random.default_rng(0)
A, Y = sparse_recovery(20, 12, 3)
DATA = np.outer(*RNG.standard_normal((2, 6))) + 3 * (RNG.random((6, 6)) < 0.1)


def robust_pca(sparse, low_rank):
    L, S = cp.Variable((6, 6)), cp.Variable((6, 6))
    return 0.5 * cp.sum_squares(L + S - DATA), [low_rank(L), 0.3 * sparse(S)], [], L + S


def with_a_residual(sparse, low_rank):
    L, S, R = (cp.Variable((6, 6)) for _ in range(3))
    return 0.5 * cp.sum_squares(R), [low_rank(L), 0.3 * sparse(S)], [L + S + R == DATA], L + S


def split(sparse, _):
    p, q = cp.Variable(12, nonneg=True), cp.Variable(12, nonneg=True)
    return 0.5 * cp.sum_squares(A @ (p - q) - Y), [sparse(p), sparse(q)], [], p - q


def robust_regression(sparse, _):
    x, s = cp.Variable(12), cp.Variable(20)
    return (
        0.5 * cp.sum_squares(A @ x + s - Y - 4 * np.eye(20)[0]),
        [sparse(x), 0.5 * sparse(s)],
        [],
        x,
    )


def generalised_variation(sparse, _):
    x, w = cp.Variable(20), cp.Variable(19)
    return 0.5 * cp.sum_squares(x - Y.cumsum()), [sparse(cp.diff(x) - w), sparse(cp.diff(w))], [], x


@pytest.mark.parametrize(
    "model", [robust_pca, with_a_residual, split, robust_regression, generalised_variation]
)
def test_penalties_that_absorb_each_others_residuals_share_one_envelope(model):
    found = {}
    for how in ("convex", "enhanced", "named"):
        norms = (nrc.gmc, nrc.nuclear) if how == "named" else (cp.norm1, cp.normNuc)
        fit, terms, constraints, estimate = model(*norms)
        total = nrc.enhance(sum(terms)) if how == "enhanced" else sum(terms)
        problem = nrc.Problem(cp.Minimize(fit + total), constraints)
        problem.solve()
        assert problem.status == cp.OPTIMAL
        assert ("joined" in str(problem.certify())) == (how == "named")
        found[how] = estimate.value
    assert relative_error(found["named"], found["enhanced"]) < 1e-5
    assert relative_error(found["named"], found["convex"]) > 1e-2


def test_penalties_with_an_effect_are_not_joined():
    x, z = cp.Variable(8), cp.Variable(4)
    cost = cp.sum_squares(A[:, :8] @ x + A[:, 8:] @ z - Y) + nrc.gmc(x) + nrc.tv(x) + nrc.gmc(z)
    certificate = nrc.Problem(cp.Minimize(cost)).certify()
    assert "joined" not in str(certificate)
    assert [0.1 < share < 0.8 / 3 for _, share in certificate.shares] == [True] * 3


def test_the_certificate_prints_the_shares():
    x = cp.Variable(12, "x")
    fit = 0.5 * cp.sum_squares(x - 1)
    assert "gmc(x) uses 80%" in str(nrc.Problem(cp.Minimize(fit + nrc.gmc(x))).certify())
    assert "gmc(x) uses 25%" in str(nrc.Problem(cp.Minimize(fit + nrc.gmc(x, B=0.5))).certify())


@pytest.mark.parametrize("size", [12, 3000])
def test_a_convex_partner_that_absorbs_the_residual_is_reported(size):
    x, s = cp.Variable(size, "x"), cp.Variable(size)
    cost = cp.sum_squares(x + s - np.cos(np.arange(size))) + nrc.gmc(x) + 2 * cp.norm1(s)
    problem = nrc.Problem(cp.Minimize(cost))
    with pytest.warns(nrc.NRCWarning, match=r"gmc\(x\) has no effect.*enhance"):
        problem.solve()
    assert problem.certify().shares == (("gmc(x)", 0.0),)


def correlation():
    X = cp.Variable((4, 4), "X", symmetric=True)
    return cp.sum_squares(X - DATA[:4, :4]) + nrc.nuclear(X), [X >> 0, cp.diag(X) == 1]


def simplex_on_a_copy():
    x, z = cp.Variable(12), cp.Variable(12)
    return cp.sum_squares(A @ x - Y) + nrc.gmc(x), [x == z, z >= 0, cp.sum(z) == 1]


@pytest.mark.parametrize("model", [correlation, simplex_on_a_copy])
def test_a_penalty_that_is_constant_on_the_feasible_set_is_reported(model):
    cost, constraints = model()
    problem = nrc.Problem(cp.Minimize(cost), constraints)
    with pytest.warns(nrc.NRCWarning, match="has no effect"):
        problem.solve()
    assert problem.status == cp.OPTIMAL
    assert "uses 0%" in str(problem.certify())


def test_a_stiff_trend_beside_equalities_is_no_cause_for_alarm():
    y = 5.0 * (np.arange(480) == 50)
    trend, season, outliers = (cp.Variable(480) for _ in range(3))
    cost = 0.5 * cp.sum_squares(y - trend - season - outliers)
    cost += 1e3 * cp.sum_squares(cp.diff(trend, 2)) + nrc.enhance(cp.norm1(outliers))
    periodic = [season[24:] == season[:-24], cp.sum(season[:24]) == 0]
    problem = nrc.Problem(cp.Minimize(cost), periodic)
    problem.solve()
    assert outliers.value[50] == pytest.approx(5, abs=1e-4)
    assert problem.certify().shares[0][1] > 0.1


def test_an_intercept_beside_features_with_a_large_mean_is_no_cause_for_alarm():
    x, b = cp.Variable(12), cp.Variable()
    problem = nrc.Problem(cp.Minimize(cp.sum_squares((A + 1e4) @ x + b - Y) + nrc.gmc(x)))
    assert problem.certify().advice == ()


def test_no_share_is_stated_along_a_direction_without_curvature():
    x = cp.Variable(3, name="x")
    certificate = nrc.Problem(cp.Minimize(cp.sum_squares(x[:2]) + nrc.gmc(x, B=0.5))).certify()
    assert not certificate
    assert "%" not in str(certificate)
    assert "no proven curvature" in str(certificate)
