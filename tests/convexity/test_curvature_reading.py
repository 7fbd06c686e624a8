"""Each loss and each bound gives the curvature that calculus does.

With gmc(x, B=1) the demand is the identity, so max_scale is the least eigenvalue of H.
"""

from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

import nrcmodel as nrc
from nrcmodel.canon.model import Canonicaliser
from nrcmodel.convexity.curvature.intervals import Intervals
from nrcmodel.linalg.maps import wrap

RNG = np.random.default_rng(0)
A, Y, W = RNG.standard_normal((7, 4)), RNG.standard_normal(7), RNG.uniform(0.5, 2, 7)
P, COUNTS = RNG.uniform(0.1, 1, (7, 4)), np.array([3.0, 0, 5, 1, 2, 8, 4])


def certify(x, cost, constraints=()):
    return nrc.Problem(cp.Minimize(cost + nrc.gmc(x, B=1.0)), constraints).certify("spectral")


def least(matrix, weights):
    return np.linalg.eigvalsh(matrix.T @ (np.reshape(weights, (-1, 1)) * matrix))[0]


SQUARES = {
    "sum_squares": (cp.sum_squares, 2),
    "norm": (lambda r: cp.norm(r) ** 2, 2),
    "square of norm": (lambda r: cp.square(cp.norm2(r)) / 2, 1),
    "square": (lambda r: cp.sum(cp.square(r)), 2),
    "power": (lambda r: cp.sum(cp.power(r, 2)), 2),
    "abs": (lambda r: cp.sum(cp.abs(r) ** 2), 2),
    "mean": (lambda r: cp.mean(r**2), 2 / 7),
    "quad_over_lin": (lambda r: cp.quad_over_lin(r, 4), 0.5),
    "quad_form": (lambda r: cp.quad_form(r, np.diag(W)), 2 * W),
    "psd_wrap": (lambda r: cp.quad_form(r, cp.psd_wrap(np.diag(W))), 2 * W),
    "sparse quad_form": (lambda r: cp.quad_form(r, sp.csc_array(np.diag(W))), 2 * W),
    "weighted squares": (lambda r: W @ cp.square(r), 2 * W),
    "weighted residuals": (lambda r: cp.sum_squares(cp.multiply(W, r)), 2 * W**2),
    "divided residuals": (lambda r: cp.sum_squares(r / W), 2 / W**2),
    "frobenius": (lambda r: cp.norm(cp.vstack([r, 2 * r]), "fro") ** 2, 10),
    "entry by entry": (lambda r: sum(r[i] ** 2 for i in range(7)), 2),
    "norm1 of squares": (lambda r: cp.norm1(cp.square(r)), 2),
    "scaled norm": (lambda r: (3 * cp.norm(r)) ** 2, 18),
    "divided norm": (lambda r: cp.square(cp.norm(r) / 2), 0.5),
}


@pytest.mark.parametrize("name", SQUARES)
def test_least_squares_in_every_spelling(name):
    x, (spelling, weights) = cp.Variable(4), SQUARES[name]
    certificate = certify(x, spelling(A @ x - Y))
    assert certificate.max_scale == pytest.approx(least(A, weights), rel=1e-8)
    assert not certificate.unread


def test_ridge_terms_and_psi1_add_to_the_data_term():
    x = cp.Variable(4)
    penalty = nrc.psdc(cp.norm1(x) + 0.5 * cp.sum_squares(x), cp.norm1, x, B=1.0)
    cost = cp.sum_squares(A @ x - Y) + 0.25 * cp.sum_squares(x) + 3 * penalty
    found = nrc.Problem(cp.Minimize(cost)).certify().max_scale
    assert found == pytest.approx((least(A, 2) + 0.5 + 3) / 3, rel=1e-6)


def test_psd_wrap_is_not_believed():
    x = cp.Variable(2)
    with pytest.raises(nrc.ModelError, match="not convex"):
        certify(x, cp.quad_form(x, cp.psd_wrap(np.array([[4.0, 5], [5, 4]]))))


LOW, HIGH = 0.5 + P @ np.full(4, 0.1), 0.5 + P @ np.full(4, 2.0)
LOSSES = {
    "log": (lambda t: t - cp.multiply(COUNTS, cp.log(t)), COUNTS / HIGH**2),
    "log1p": (lambda t: -cp.log1p(t), (1 + HIGH) ** -2),
    "kl_div": (lambda t: cp.kl_div(COUNTS, t), COUNTS / HIGH**2),
    "rel_entr": (lambda t: cp.rel_entr(COUNTS, t), COUNTS / HIGH**2),
    "kl_div reversed": (lambda t: cp.kl_div(t, W), 1 / HIGH),
    "rel_entr reversed": (lambda t: cp.rel_entr(t, W), 1 / HIGH),
    "entr": (lambda t: -cp.entr(t), 1 / HIGH),
    "transmission": (lambda t: 9 * cp.exp(-t) + cp.multiply(COUNTS, t), 9 * np.exp(-HIGH)),
    "exp": (cp.exp, np.exp(LOW)),
    "logistic": (lambda t: cp.logistic(-t), np.cosh(HIGH / 2) ** -2 / 4),
    "inv_pos": (cp.inv_pos, 2 / HIGH**3),
    "sqrt": (lambda t: -cp.sqrt(t), HIGH**-1.5 / 4),
    "power 1.5": (lambda t: t**1.5, 0.75 / np.sqrt(HIGH)),
    "power 3": (lambda t: t**3, 6 * LOW),
    "power 4": (lambda t: (-t) ** 4, 12 * LOW**2),
    "power 4 across zero": (lambda t: (t - 1) ** 4, 0),
    "power -2": (lambda t: t**-2, 6 / HIGH**4),
    "huber inside": (lambda t: cp.huber(t, 9), 2),
    "huber in part": (lambda t: cp.huber(t, np.sort(HIGH)[-2] + 1e-6), 2 * (HIGH.max() > HIGH)),
}


@pytest.mark.parametrize("name", LOSSES)
def test_each_loss_with_a_forward_matrix_and_a_background(name):
    x, (loss, weights) = cp.Variable(4), LOSSES[name]
    certificate = certify(x, cp.sum(loss(P @ x + 0.5)), [x >= 0.1, x <= 2])
    assert certificate.max_scale == pytest.approx(least(P, weights), rel=1e-8, abs=0)
    assert not certificate.unread


BOUNDS = {  # each puts the largest possible entry of x at 2
    "inequality": lambda x: [x <= 2],
    "reversed": lambda x: [-3 * x + 1 >= -5],
    "NonNeg": lambda x: [cp.constraints.NonNeg(2 - x)],
    "the tightest": lambda x: [x <= 5, x <= 2, x <= np.array([np.inf, 3, 3, 3])],
    "slices": lambda x: [x[:2] <= 1, x[[3, 2]] <= 2],
    "abs": lambda x: [cp.abs(x - 0.5) <= 1.5],
    "square": lambda x: [cp.square(x) <= 4],
    "norm_inf": lambda x: [2 * cp.norm_inf(x) <= 4],
    "max": lambda x: [cp.max(x) <= 2],
    "max of abs": lambda x: [cp.max(cp.abs(x)) <= 2],
    "maximum": lambda x: [cp.maximum(x, 1) <= 2],
    "simplex": lambda x: [cp.sum(x) == 2],
    "budget": lambda x: [np.array([1.0, 2, 3, 4]) @ x <= 2],
    "1-ball": lambda x: [cp.norm1(x) <= 2],
    "2-ball": lambda x: [cp.norm(x - 1) <= 1],
    "3-ball": lambda x: [cp.norm(x, 3) <= 2],
    "squared ball": lambda x: [cp.sum_squares(x) <= 4],
    "quad_form": lambda x: [cp.quad_form(x, np.eye(4)) <= 4],
    "SOC": lambda x: [cp.SOC(cp.Constant(2.0), x)],
    "SOC by rows": lambda x: [cp.SOC(np.array([1, 2]), cp.reshape(x, (2, 2), order="F"), axis=1)],
    "balls by columns": lambda x: [cp.norm(cp.reshape(x, (2, 2), order="F"), axis=0) <= [1, 2]],
    "nuclear ball": lambda x: [cp.normNuc(cp.reshape(x, (2, 2), order="F")) <= 2],
    "another variable": lambda x: [x <= cp.Variable(bounds=[0, 2])],
    "Parameter": lambda x: [x <= cp.Parameter(value=2.0)],
}


@pytest.mark.parametrize("name", BOUNDS)
def test_bounds_in_every_spelling(name):
    x = cp.Variable(4)
    found = certify(x, -cp.sum(cp.log(x)), BOUNDS[name](x)).max_scale
    assert 0.25 * (1 - 1e-12) < found <= 0.25


@pytest.mark.parametrize(
    "constraints",
    [
        lambda x: [cp.min(x) >= 1],
        lambda x: [x[:3] <= 2],
        lambda x: [cp.pnorm(x, 0.5) >= 2],
        lambda x: [cp.norm(x, 3) <= cp.Variable()],
        lambda x: [cp.sum(x) >= 2],
        lambda x: [cp.diff(x) <= 2],
        lambda x: [cp.minimum(x, 3) >= 2],
    ],
)
def test_constraints_that_leave_an_entry_unbounded_give_nothing(constraints):
    x = cp.Variable(4)
    assert certify(x, -cp.sum(cp.log(x)), constraints(x)).max_scale == 0


@pytest.mark.parametrize(
    ("attributes", "sign", "expected"),
    [({"bounds": [-1, 3]}, 1, np.exp(-1)), ({"nonneg": True}, 1, 1), ({"nonpos": True}, -1, 1)],
)
def test_variable_attributes_are_bounds(attributes, sign, expected):
    x = cp.Variable(4, **attributes)
    assert certify(x, cp.sum(cp.exp(sign * x))).max_scale == pytest.approx(expected)


ON_ARGUMENT = {  # the constraints, and the largest value of each entry of P @ x
    "own argument": (lambda x: [P @ x <= W], W),
    "scaled and shuffled": (lambda x: [-3 * P[::-1] @ x + 1 >= 1 - 3 * W[::-1]], W),
    "abs": (lambda x: [cp.abs(P @ x) <= W], W),
    "ball on it": (lambda x: [cp.norm(P @ x - W) <= 2], W + 2),
    "simplex": (lambda x: [x >= 0, cp.sum(x) == 3], 3 * P.max(axis=1)),
    "1-ball": (lambda x: [cp.norm1(x) <= 3], 3 * P.max(axis=1)),
    "2-ball": (lambda x: [cp.norm(x) <= 3], 3 * np.linalg.norm(P, axis=1)),
    "simplex among loose rows": (
        lambda x: [x >= 0, np.tile(P, (9, 1)) @ x <= 1e3, cp.sum(x) <= 3],
        3 * P.max(axis=1),
    ),
}


@pytest.mark.parametrize("through_residual", [False, True])
@pytest.mark.parametrize("name", ON_ARGUMENT)
def test_bounds_reach_the_argument_of_a_term(name, through_residual):
    x, r, (constraints, top) = cp.Variable(4), cp.Variable(7), ON_ARGUMENT[name]
    mean, ties = (r, [r == P @ x + 0.5]) if through_residual else (P @ x + 0.5, [])
    cost = -COUNTS @ cp.log(mean)
    found = certify(x, cost, constraints(x) + ties).max_scale
    if name == "simplex":  # whose equality leaves fewer directions
        basis = np.linalg.svd(np.ones((1, 4)))[2][1:].T
        assert found == pytest.approx(least(P @ basis, COUNTS / (top + 0.5) ** 2), rel=1e-8)
    else:
        assert found == pytest.approx(least(P, COUNTS / (top + 0.5) ** 2), rel=1e-8)


def intervals(x, constraints, matrix, offset):
    program = Canonicaliser(cp.sum(x), 1, constraints).model().convex
    return Intervals(program).of(wrap(matrix), offset)


def test_intervals_are_rounded_outwards():
    rng, exact = np.random.default_rng(1), np.vectorize(Fraction)
    M, offset, top = rng.random((200, 6)), rng.standard_normal(200), rng.random(6)
    x = cp.Variable(6)
    lower, upper = intervals(x, [3 * x <= top, 7 * x >= -top], M, offset)
    assert (exact(upper) >= exact(M) @ exact(top) / 3 + exact(offset)).all()
    assert (exact(lower) <= -exact(M) @ exact(top) / 7 + exact(offset)).all()


@pytest.mark.parametrize("seed", range(15))
def test_intervals_hold_the_range_that_a_linear_program_finds(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(4)
    C = rng.standard_normal((4, 4)) * (rng.random((4, 4)) < 0.6)
    inside, E = rng.random(4), rng.standard_normal((1, 4))
    d, tops = C @ inside + rng.random(4), np.where(rng.random(4) < 0.5, 2.0, np.inf)
    constraints = [x >= 0, x <= tops, C @ x <= d, E @ x == E @ inside]
    for M in (np.vstack([-2 * C[:2], rng.standard_normal((2, 4))]), sp.csr_array(np.eye(4)[:2])):
        lower, upper = intervals(x, constraints, M, np.zeros(M.shape[0]))
        for row, low, high in zip(M @ np.eye(4), lower, upper, strict=True):
            for sign, claimed in ((1, low), (-1, -high)):
                found = linprog(sign * row, C, d, E, E @ inside, [(0, top) for top in tops])
                assert claimed <= (found.fun + 1e-9 if found.status == 0 else -np.inf)


def test_an_unknown_term_counts_as_zero_and_is_named():
    x = cp.Variable(4, name="x")
    certificate = certify(x, cp.sum_squares(A @ x) + cp.log_sum_exp(x))
    assert certificate.max_scale == pytest.approx(least(A, 2))
    assert certificate.unread == ("log_sum_exp(x)",)
    assert "counted as zero curvature: log_sum_exp(x)" in str(certificate)


def test_a_declaration_is_used_weighted_and_reported():
    x = cp.Variable(4, name="x")
    term = cp.maximum(cp.sum_squares(x), cp.sum_squares(x - 1))
    assert not certify(x, 3 * term).certified
    certificate = certify(x, 3 * nrc.strongly_convex(term, x, 2.0))
    assert certificate.max_scale == pytest.approx(6)
    assert len(certificate.declarations) == 1 and not certificate.unread
    assert "rests on your declaration" in str(certificate)


def test_a_declared_term_is_not_counted_twice():
    x = cp.Variable(4)
    inner = nrc.strongly_convex(cp.sum_squares(x), x, 2.0)
    assert certify(x, inner).max_scale == pytest.approx(2)
    assert certify(x, nrc.strongly_convex(inner, x, [2, 2, 1.5, 2])).max_scale == pytest.approx(1.5)


@pytest.mark.parametrize(
    ("loss", "hint"),
    [
        (lambda x: cp.sum(cp.kl_div(COUNTS, P @ x + 0.5)), "an upper bound on.*too.$"),
        (lambda x: cp.sum(cp.logistic(A @ x)), "nuclear.$"),
        (lambda x: cp.log_sum_exp(A @ x), "nuclear.$"),
    ],
)
def test_nothing_to_spend_warns_and_gives_plain_l1(loss, hint):
    x = cp.Variable(4)
    expected = cp.Problem(cp.Minimize(loss(x) + 0.3 * cp.norm1(x))).solve(solver=cp.CLARABEL)
    with pytest.warns(nrc.NRCWarning, match=f"no curvature to spend.*adaptive=True.*{hint}"):
        found = nrc.Problem(cp.Minimize(loss(x) + 0.3 * nrc.gmc(x))).solve()
    assert found == pytest.approx(expected, rel=1e-5)
    bounded = nrc.Problem(cp.Minimize(loss(x) + 0.3 * nrc.gmc(x)), [cp.abs(x) <= 5])
    assert bool(bounded.certify().advice) == bool(bounded.certify().unread)


def test_curvature_on_other_variables_is_nothing_to_spend():
    x, z = cp.Variable(4), cp.Variable(4)
    cost = cp.sum(cp.logistic(A @ x)) + nrc.gmc(x) + cp.sum_squares(z - 1) + nrc.gmc(z, B=0.5)
    with pytest.warns(nrc.NRCWarning, match="no curvature to spend"):
        nrc.Problem(cp.Minimize(cost)).solve()
