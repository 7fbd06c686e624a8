"""Masked NaN and weights of zero mean the same inside a penalty or extrapolate as outside."""

import cvxpy as cp
import numpy as np
import pytest
from oracles import firm

import nrcmodel as nrc

RNG = np.random.default_rng(0)
Y = 3 * RNG.standard_normal(12)
SEEN = np.arange(12) % 5 != 2
PRIOR = np.where(SEEN, Y + RNG.standard_normal(12), np.nan)
COUNTS = np.where(SEEN, 1 + RNG.poisson(5, 12), np.nan)
A = RNG.standard_normal((30, 12))


def minimiser(cost, x, **options):
    problem = nrc.Problem(cp.Minimize(cost))
    problem.solve(tol=1e-8, **options)
    assert problem.status == cp.OPTIMAL
    return x.value.copy()


MASKED = {
    "argument": lambda x, **k: nrc.enhance(cp.norm1((x - PRIOR)[SEEN]), **k),
    "moduli": lambda x, **k: nrc.enhance(cp.sum(cp.abs(x - PRIOR)[SEEN]), **k),
    "factors": lambda x, **k: nrc.enhance(SEEN @ cp.abs(x - PRIOR), **k),
    "gmc": lambda x, **k: nrc.gmc(cp.multiply(SEEN, x - PRIOR), **k),
    "groups": lambda x, **k: nrc.group_gmc(x - PRIOR, np.arange(12), weights=SEEN, **k),
}
KERNELS = {
    "ligme": lambda x: nrc.ligme(lambda z: cp.norm1((z - PRIOR)[SEEN]), x),
    "psdc": lambda x: nrc.psdc(cp.norm1((x - PRIOR)[SEEN]), cp.norm1, (x - PRIOR)[SEEN]),
    "given B": lambda x: nrc.gmc((x - PRIOR)[SEEN], B=0.8**0.5),
}


@pytest.mark.parametrize("name", MASKED | KERNELS)
def test_masked_nan_in_a_penalty(name):
    x = cp.Variable(12)
    found = minimiser(0.5 * cp.sum_squares(x - Y) + (MASKED | KERNELS)[name](x), x)
    expected = np.where(SEEN, PRIOR + firm(Y - PRIOR, 1, 0.8), Y)
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("name", MASKED)
def test_masked_nan_in_an_adaptive_penalty(name):
    x, offsets = cp.Variable(12), (Y - PRIOR)[SEEN]
    cost = 0.5 * cp.sum_squares(x - Y) + 0.2 * MASKED[name](x, adaptive=True, theta=0)
    pilot = np.maximum(np.abs(offsets) - 0.2, 0)
    weights = 16 / (1 + pilot * pilot.sum() / (pilot @ pilot)) ** 5
    expected = Y.copy()
    expected[SEEN] -= np.clip(offsets, -0.2 * weights, 0.2 * weights)
    np.testing.assert_allclose(minimiser(cost, x), expected, atol=1e-6)


@pytest.mark.parametrize("is_mask_inside", [True, False])
@pytest.mark.parametrize("upper", [np.full(12, 4.0), COUNTS / 2])
def test_masked_nan_in_the_data_and_the_bounds_of_extrapolate(upper, is_mask_inside, engine):
    x = cp.Variable(12)
    if is_mask_inside:
        loss = nrc.extrapolate(cp.sum(cp.kl_div(COUNTS, x)[SEEN]), upper=upper)
    else:
        loss = cp.sum(nrc.extrapolate(cp.kl_div(COUNTS, x), upper=upper)[SEEN])
    found = minimiser(loss + cp.sum_squares(x[~SEEN] - 0.5), x, engine=engine)
    # Past the bound, the parabola's vertex is one Newton step from it.
    expected = np.where(upper >= COUNTS, COUNTS, 2 * upper - upper**2 / COUNTS)
    np.testing.assert_allclose(found, np.where(SEEN, expected, 0.5), atol=1e-5)


@pytest.mark.parametrize(
    "term",
    [
        lambda x: nrc.enhance(cp.norm1(x - PRIOR)),
        lambda x: nrc.tv(x - PRIOR, adaptive=True),
        lambda x: nrc.psdc(cp.norm1((x - PRIOR)[SEEN]), cp.norm1, x - PRIOR),
        lambda x: nrc.extrapolate(cp.sum(cp.kl_div(COUNTS, x)), upper=10),
        lambda x: nrc.extrapolate(cp.sum(cp.exp(x)), lower=PRIOR),
    ],
)
def test_nan_that_is_used_is_still_refused(term):
    x = cp.Variable(12)
    with pytest.raises(nrc.ModelError, match="NaN"):
        nrc.Problem(cp.Minimize(cp.sum_squares(x) + term(x)))


WEIGHTED = {
    "outside": lambda w, x, **k: w * nrc.gmc(x, **k),
    "inside": lambda w, x, **k: nrc.enhance(w * cp.norm1(x), **k),
    "in the norm": lambda w, x, **k: nrc.enhance(cp.norm1(w * x), **k),
    "with a constant": lambda w, x, **k: nrc.enhance(w * cp.norm1(x) + 1, **k),
    "argument": lambda w, x, **k: nrc.tv(w * x, **k),
    "groups": lambda w, x, **k: nrc.group_gmc(x, np.arange(12) // 3, weights=w, **k),
}


@pytest.mark.parametrize("adaptive", [False, True])
@pytest.mark.parametrize("zero", [0, cp.Parameter(nonneg=True, value=0)], ids=["number", "lam"])
@pytest.mark.parametrize("name", WEIGHTED)
def test_a_weight_of_zero_takes_no_curvature_and_gives_no_warning(name, zero, adaptive):
    x = cp.Variable(12)
    off = WEIGHTED[name](zero, x, adaptive=adaptive)
    found = minimiser(0.5 * cp.sum_squares(x - Y) + off + nrc.gmc(x), x)
    np.testing.assert_allclose(found, firm(Y, 1, 0.8), atol=1e-6)
    np.testing.assert_allclose(minimiser(cp.norm1(A @ (x - Y)) + off, x), Y, atol=1e-6)


def test_a_parameter_inside_can_leave_zero_again():
    x, lam = cp.Variable(12), cp.Parameter(nonneg=True)
    problem = nrc.Problem(cp.Minimize(0.5 * cp.sum_squares(x - Y) + nrc.enhance(lam * cp.norm1(x))))
    for lam.value in (1, 0, 2):
        problem.solve(tol=1e-8)
        np.testing.assert_allclose(x.value, firm(Y, lam.value, 0.8), atol=1e-6)


@pytest.mark.parametrize("adaptive", [False, True])
def test_a_term_with_a_weight_of_zero_leaves_the_design_of_an_image_alone(adaptive):
    X, keywords = cp.Variable((4, 3)), {"adaptive": adaptive, "theta": 0.5}
    fit = 0.5 * cp.sum_squares(X - Y.reshape(4, 3))
    found = minimiser(fit + nrc.enhance(cp.tv(X) + 0 * cp.norm1(X), **keywords), X)
    expected = minimiser(fit + nrc.enhance(cp.tv(X), **keywords), X)
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_a_weight_of_zero_in_extrapolate_and_in_the_adapted_penalty():
    x = cp.Variable(12)
    off = nrc.enhance(0 * cp.norm1(x), adaptive=True)
    loss = nrc.extrapolate(0 * cp.sum(cp.exp(x)), lower=0)
    problem = nrc.Problem(cp.Minimize(cp.sum_squares(x - Y) + loss + off))
    assert problem.solve() == pytest.approx(0, abs=1e-9)
    assert problem.adapted(off).value == 0
