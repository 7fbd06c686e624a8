"""Each form of the Newton system, on a model of the structure that calls for it."""

import cvxpy as cp
import numpy as np
import pytest
from oracles import relative_error

import nrcmodel as nrc
from nrcmodel.linalg.symmetric import sparse
from nrcmodel.solve.dca.stopping import Stopping
from nrcmodel.solvers.ipm import method


def unmixing(rng):
    """Long rows in blocks, and many large groups."""
    spectra, X = rng.random((30, 18)), cp.Variable((18, 70), nonneg=True)
    seen = spectra[:, :4] @ rng.dirichlet(np.ones(4), 70).T + 0.05 * rng.standard_normal((30, 70))
    return spectra @ X - seen, 0.5 * cp.sum(cp.norm(X, axis=1)), [cp.sum(X, axis=0) == 1]


def hierarchy(rng):
    """A polyhedral constraint that is lifted, with rows that are zero at the solution."""
    A, T, main = rng.standard_normal((90, 6)), cp.Variable((6, 6)), cp.Variable(6, nonneg=True)
    pairs = np.einsum("ni,nj->nij", A, A).reshape(90, -1)
    y = 2 * A[:, :2].sum(axis=1) + pairs[:, 1] + rng.standard_normal(90)
    residual = A @ main + pairs @ cp.vec(T, order="C") / 2 - y
    regulariser = 20 * cp.norm1(main) + 10 * cp.sum(cp.abs(T))
    return residual, regulariser, [T == T.T, cp.norm(T, 1, axis=1) <= main]


def long_chain(rng):
    """First differences, with one long row."""
    x = cp.Variable(4000)
    y = np.repeat(rng.random(8), 500) + 0.1 * rng.standard_normal(4000)
    return x - y, 2 * cp.tv(x), [cp.sum(x) == 0.9 * y.sum(), x >= 0]


def image(rng):
    """A grid, whose band is too wide."""
    X = cp.Variable((40, 40))
    Y = np.kron(rng.random((4, 4)), np.ones((10, 10))) + 0.1 * rng.standard_normal(X.shape)
    return X - Y, 0.1 * cp.tv(X), [X[0, 0] == X[1, 1]]


def shared_slope(rng):
    """Second differences, which need pivoting, with an unknown that is in every row."""
    x, level, weather = cp.Variable(600), cp.Variable(), rng.standard_normal(600)
    y = np.abs(np.linspace(-3, 5, 600)) + weather + 0.2 * rng.standard_normal(600)
    return x + level * weather - y, 30 * cp.norm1(cp.diff(x, 2)), []


def dense_rows_in_a_ball(rng):
    """A few long rows of a cone among short ones, and a data term with few rows too."""
    A, F, x = rng.standard_normal((20, 400)), rng.standard_normal((5, 400)), cp.Variable(400)
    residual = cp.hstack([A @ x - 5 * rng.standard_normal(20), x - np.repeat([0, 1, 0, -1], 100)])
    return residual, 0.3 * cp.norm1(x), [cp.norm(F @ x) <= 2, cp.sum(x) == 2]


def control(rng):
    """A start far from the equalities, and unknowns without curvature in a sparse factor."""
    A, B = np.linalg.qr(rng.standard_normal((12, 12)))[0], rng.standard_normal((12, 4))
    X, U = cp.Variable((12, 61)), cp.Variable((4, 60))
    dynamics = [X[:, 1:] == A @ X[:, :-1] + B @ U, X[:, 0] == 8 * rng.standard_normal(12)]
    return 0.3 * X, 3 * cp.sum(cp.abs(U)), [*dynamics, cp.abs(U) <= 1]


def p_norm_ball(rng):
    """Many rotated cones that share a variable, around a dense block."""
    A, x = rng.standard_normal((60, 130)), cp.Variable(130)
    y = 3 * A[:, :6].sum(axis=1) + rng.standard_normal(60)
    return A @ x - y, 8 * cp.norm1(x), [cp.norm(x, 3) <= 4]


def cone_with_a_free_head(rng):
    """One large cone, whose height is no constant."""
    x = cp.Variable(500)
    y = np.repeat([0, 2, -1, 1], 125) + 0.3 * rng.standard_normal(500)
    return x - y, 2 * cp.tv(x), [cp.norm(x) <= 0.06 * cp.sum(x)]


# The form of the factor, and the unknowns in its dense border, for the convex model.
STRUCTURES = {
    unmixing: ("sparse", 0),
    hierarchy: ("dense", 110),
    long_chain: ("sparse", 0),
    image: ("sparse", 0),
    shared_slope: ("banded", 1),
    dense_rows_in_a_ball: ("sparse", 0),
    control: ("sparse", 0),
    p_norm_ball: ("dense", 132),
    cone_with_a_free_head: ("sparse", 0),
}


@pytest.fixture
def structures(monkeypatch):
    seen, choose = [], method.structure_of

    def watched(*arguments):
        found = choose(*arguments)
        seen.append((found.form, int(found.in_border.sum())))
        return found

    monkeypatch.setattr(method, "structure_of", watched)
    return seen


@pytest.mark.parametrize("model", STRUCTURES)
def test_it_agrees_with_clarabel_and_solves_the_enhanced_model(model, structures):
    residual, regulariser, constraints = model(np.random.default_rng(0))
    fit = 0.5 * cp.sum_squares(residual)
    least = cp.Problem(cp.Minimize(fit + regulariser), constraints).solve(cp.CLARABEL)
    expected = residual.value
    convex = nrc.Problem(cp.Minimize(fit + regulariser), constraints)
    assert convex.solve() == pytest.approx(least, rel=1e-6)
    assert relative_error(residual.value, expected) < 1e-3
    assert structures == [STRUCTURES[model]]

    enhanced = nrc.Problem(cp.Minimize(fit + nrc.enhance(regulariser)), constraints)
    start = enhanced.evaluate()
    assert enhanced.solve() < start - 1e-3 * abs(start)
    assert enhanced.result.iterations == 1
    assert enhanced.status == convex.status == "optimal"
    assert {*enhanced.result.engines, *convex.result.engines} == {"interior point"}


def test_smooth_terms_that_vanish_at_the_solution_do_not_stall_it():
    y = np.repeat([0, -1, 0.5, 0], 50) + 0.1 * np.random.default_rng(0).laplace(size=200)
    rest, level, drift = (cp.Variable(200) for _ in range(3))
    slope = cp.Variable()
    rules = [y == rest + level + drift, cp.diff(drift) == slope, drift[0] == 0]
    fit = cp.norm1(rest) + 150 * cp.square(slope)
    problem = nrc.Problem(cp.Minimize(fit + 3 * nrc.enhance(cp.tv(level))), rules)
    with pytest.warns(nrc.NRCWarning, match="no effect"):
        found = problem.solve()
    assert (problem.status, problem.result.engines[0]) == ("optimal", "interior point")
    convex = cp.Problem(cp.Minimize(fit + 3 * cp.tv(level)), rules)
    assert convex.solve(cp.CLARABEL) == pytest.approx(found, rel=1e-6)


@pytest.mark.parametrize("size", [100, 1500])
def test_a_term_in_cones_that_share_a_variable_is_solved_by_both_engines(size):
    x = cp.Variable(size)
    y = np.repeat([0, 2, -1, 1], size // 4) + 0.3 * np.random.default_rng(0).standard_normal(size)
    objective = cp.Minimize(0.5 * cp.sum_squares(x - y) + 0.5 * cp.norm(x, 1.5) + 3 * cp.tv(x))
    least = cp.Problem(objective).solve(cp.CLARABEL)
    problem = nrc.Problem(objective)
    for engine, name in (("auto", "interior point"), ("conic", "conic (CLARABEL)")):
        assert problem.solve(engine=engine) == pytest.approx(least, rel=1e-6)
        assert (problem.status, problem.result.engines) == ("optimal", (name,))


def test_a_nearly_converged_answer_is_the_start_of_the_next_stage(monkeypatch):
    x = cp.Variable(200)
    y = np.abs(np.linspace(-3, 5, 200)) + 0.3 * np.random.default_rng(0).standard_normal(200)
    objective = cp.Minimize(cp.sum_squares(x - y) + 30 * nrc.enhance(cp.norm1(cp.diff(x, 2))))
    least = nrc.Problem(objective).solve()
    x.value = None
    monkeypatch.setattr(Stopping, "accepts", lambda *_: False)
    problem = nrc.Problem(objective)
    problem.solve()
    assert problem.status == "optimal" and len(problem.result.notes) == 2
    assert problem.result.history[0].value == pytest.approx(least, rel=1e-5)


def test_a_power_without_a_lipschitz_gradient_is_lifted_and_may_be_at_its_kink():
    rng, w = np.random.default_rng(0), cp.Variable(150)
    held, wanted = rng.dirichlet(np.ones(150)), rng.dirichlet(np.ones(150))
    fit = 5 * cp.sum_squares(w - wanted) + 0.2 * cp.sum(cp.power(cp.abs(w - held), 1.5))
    trades, limits = 0.05 * cp.norm1(w - held), [cp.sum(w) == 1, w >= 0, w <= 0.05]
    least = cp.Problem(cp.Minimize(fit + trades), limits).solve(cp.CLARABEL)
    convex = nrc.Problem(cp.Minimize(fit + trades), limits)
    assert convex.solve() == pytest.approx(least, rel=1e-6)
    enhanced = nrc.Problem(cp.Minimize(fit + nrc.enhance(trades)), limits)
    start = enhanced.evaluate()
    assert enhanced.solve() < 0.99 * start and (w.value == held).sum() > 20
    assert enhanced.status == convex.status == "optimal"
    assert {*enhanced.result.engines, *convex.result.engines} == {"interior point"}


def test_a_sum_of_nonnegative_variables_among_other_terms_is_their_norm():
    rng, x, w = np.random.default_rng(0), cp.Variable(12, nonneg=True), cp.Variable(12)
    A, B = rng.standard_normal((2, 10, 12))
    fit = cp.sum_squares(A @ x + B @ w - 3 * (A[:, 0] + B[:, 0]))
    values = [
        nrc.Problem(cp.Minimize(fit + nrc.enhance(2 * (total + cp.norm1(w))))).solve()
        for total in (cp.sum(x), cp.norm1(x))
    ]
    assert values[0] == pytest.approx(values[1], rel=1e-6)


def test_a_chain_of_equalities_turns_to_pivoting_when_it_needs_it(structures):
    n = 3000
    y = np.interp(np.linspace(0, 3, n), range(4), [0, 3, 1, 2])
    y += 0.5 * np.random.default_rng(0).standard_normal(n)
    x, slope, bend = cp.Variable(n), cp.Variable(n - 1), cp.Variable(n - 2)
    fit, fits = 0.5 * cp.sum_squares(x - y), []
    chain = [slope == cp.diff(x), bend == cp.diff(slope)]
    for argument, constraints in ((bend, chain), (cp.diff(x, 2), [])):
        problem = nrc.Problem(cp.Minimize(fit + 1e3 * cp.norm1(argument)), constraints)
        problem.solve()
        assert (problem.status, problem.result.engines) == ("optimal", ("interior point",))
        fits.append(x.value)
    assert structures == [("sparse", 0), ("banded", 0)] and relative_error(*fits) < 1e-6


@pytest.mark.parametrize("model", [image, control, long_chain, dense_rows_in_a_ball])
def test_dense_fronts_are_accurate_enough_for_the_last_iterations(model, monkeypatch):
    residual, regulariser, constraints = model(np.random.default_rng(0))
    objective = cp.Minimize(0.5 * cp.sum_squares(residual) + nrc.enhance(regulariser))
    by_columns = nrc.Problem(objective, constraints).solve()
    monkeypatch.setattr(sparse, "_FRONTAL_FLOPS", -1)
    problem = nrc.Problem(objective, constraints)
    assert problem.solve(warm_start=False) == pytest.approx(by_columns, rel=1e-7)
    assert (problem.status, problem.result.engines[0]) == ("optimal", "interior point")
