"""adaptive=True, against two stages that are written out by hand in CVXPY and NumPy."""

import copy
import pickle

import adaptive as benchmark
import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from oracles import forward_backward, relative_error, sparse_recovery
from scipy import ndimage

import nrcmodel as nrc
from nrcmodel.adaptive import stages
from nrcmodel.estimators import GMCClassifier, GMCClassifierCV, GMCRegressor, GMCRegressorCV

A, Y = sparse_recovery(20, 24, 3)
RNG = np.random.default_rng(0)
LABELS = np.arange(24) // 4
UNEVEN = np.repeat(np.arange(6), [1, 2, 3, 5, 6, 7])
FACTORS = RNG.uniform(0.5, 2, 24)
DISC = ndimage.gaussian_filter(1.0 * (np.hypot(*np.mgrid[-7:7, -5:6]) < 4), 0.6)
NOISY = DISC + 0.1 * RNG.standard_normal(DISC.shape)


def weights_of(pieces):
    return 16 / (1 + pieces * pieces.sum() / (pieces @ pieces)) ** 5


def by_cvxpy(cost, constraints=()):
    problem = cp.Problem(cp.Minimize(cost), list(constraints))
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    return problem.value


def solved(cost, constraints=(), **options):
    problem = nrc.Problem(cp.Minimize(cost), constraints)
    problem.solve(**options)
    assert problem.status == cp.OPTIMAL
    return problem


def fit(x):
    return 0.5 * cp.sum_squares(A @ x - Y)


def alone(g):
    return nrc.enhance(g, adaptive=True, theta=0)


LOSSES = {
    "squares": lambda x: (fit(x), []),
    "deviations": lambda x: (2 * cp.norm1(A @ x - Y), []),
    "norm": lambda x: (3 * cp.norm(A @ x - Y), []),
    "huber": lambda x: (cp.sum(cp.huber(A @ x - Y, 0.3)), [cp.sum(x) <= 0.5]),
    "logistic": lambda x: (cp.sum(cp.logistic(-cp.multiply(np.sign(Y), A @ x))), []),
    "hinge": lambda x: (cp.sum(cp.pos(1 - cp.multiply(np.sign(Y), A @ x))), []),
    "ball": lambda x: (0, [cp.norm(A @ x - Y) <= 1]),
}


@pytest.mark.parametrize("engine", ["auto", "conic", "cvxpy"])
@pytest.mark.parametrize("name", LOSSES)
def test_any_loss_gets_the_two_stages(name, engine):
    x = cp.Variable(24)
    loss, constraints = LOSSES[name](x)
    by_cvxpy(loss + cp.norm1(x), constraints)
    weights = weights_of(np.abs(x.value))
    value = by_cvxpy(loss + weights @ cp.abs(x), constraints)
    expected, duals = x.value, [constraint.dual_value for constraint in constraints]
    problem = solved(loss + (penalty := alone(cp.norm1(x))), constraints, engine=engine)
    assert problem.value == pytest.approx(value, rel=1e-3)
    assert relative_error(x.value, expected) < 1e-3
    for constraint, dual in zip(constraints, duals, strict=True):
        assert constraint.dual_value == pytest.approx(dual, rel=1e-2, abs=1e-5)
    found = problem.value
    assert by_cvxpy(loss + problem.adapted(penalty), constraints) == pytest.approx(found, rel=1e-6)
    solved(loss + nrc.enhance(cp.norm1(x), adaptive=True), constraints)  # with no warning


def test_the_second_stage_is_enhanced(engine):
    x = cp.Variable(24)
    weights = weights_of(np.abs(forward_backward(A, Y, 2.0, 0.0)))
    expected = forward_backward(A / weights, Y, 2.0, 0.6) / weights
    problem = solved(fit(x) + 2 * nrc.gmc(x, adaptive=True, theta=0.6), engine=engine)
    assert relative_error(x.value, expected) < 1e-5
    assert problem.result.certificate.max_scale == pytest.approx(1 / 0.6)
    assert problem.evaluate() == pytest.approx(problem.value, rel=1e-6)
    assert 0 <= problem.gap() < 1e-6
    solved(fit(x) + 2 * nrc.gmc(x, adaptive=True, B=0.3**0.5 * A), engine=engine)
    assert relative_error(x.value, expected) < 1e-5


def blocks(x):
    return cp.reshape(x, (4, 6), order="F")


T = cp.Variable(24)
D = np.diff(np.eye(24), axis=0)
# Each regulariser: the pieces of each of its terms, and ways to write it.
SPELLINGS = {
    "moduli": (
        lambda x: [cp.abs(x)],
        lambda x: cp.norm(x, 1),
        lambda x: cp.sum(cp.abs(x)),
        lambda x: cp.norm1(blocks(x)),
        lambda x: cp.sum(cp.norm1(blocks(x), axis=0)),
        lambda x: cp.norm(cp.reshape(x, (24, 1), order="F"), 1),
        lambda x: cp.mixed_norm(blocks(x), 1, 1),
        lambda x: sum(cp.abs(x[i]) for i in range(24)),
        lambda x: cp.norm1(x[:5]) + cp.norm1(x[5:]),
        lambda x: cp.norm1(3 * x) / 3,
    ),
    "weighted": (
        lambda x: [cp.multiply(FACTORS, cp.abs(x))],
        lambda x: FACTORS @ cp.abs(x),
        lambda x: cp.norm1(cp.multiply(FACTORS, x)),
        lambda x: cp.norm1(np.diag(FACTORS) @ x),
    ),
    "groups": (
        lambda x: [cp.norm(blocks(x), 2, axis=0)],
        lambda x: cp.mixed_norm(blocks(x).T, 2, 1),
        lambda x: cp.sum(cp.norm(blocks(x).T, axis=1)),
        lambda x: sum(cp.norm(x[g == LABELS]) for g in range(6)),
        lambda x: cp.sum(cp.hstack([cp.norm(x[4 * g : 4 * g + 4]) for g in range(6)])),
    ),
    "largest of each group": (
        lambda x: [cp.max(cp.abs(blocks(x)), axis=0)],
        lambda x: cp.sum(cp.norm(blocks(x), "inf", axis=0)),
    ),
    "differences": (
        lambda x: [cp.abs(D @ x)],
        cp.tv,
        lambda x: cp.norm1(sp.csr_array(D) @ x),
        lambda x: sum(cp.abs(x[i + 1] - x[i]) for i in range(23)),
    ),
    "sum": (
        lambda x: [cp.abs(x), 0.2 * cp.abs(D @ x)],
        lambda x: cp.norm1(x) + cp.tv(x) / 5,
        lambda x: cp.norm1(np.eye(24) @ x) + cp.norm1(0.2 * D @ x),
    ),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_has_the_same_weights(name):
    x, (terms, *spellings) = cp.Variable(24), SPELLINGS[name]
    by_cvxpy(fit(x) + sum(map(cp.sum, terms(x))))
    by_cvxpy(fit(x) + sum(weights_of(pieces.value) @ pieces for pieces in terms(x)))
    expected = x.value
    for number, spelling in enumerate(spellings):
        solved(fit(x) + alone(spelling(x)))
        assert relative_error(x.value, expected) < 1e-3, number


@pytest.mark.parametrize(
    ("named", "convex"),
    [
        (nrc.gmc, cp.norm1),
        (nrc.tv, cp.tv),
        (
            lambda x, **more: nrc.group_gmc(x, UNEVEN, **more),
            lambda x: sum(cp.norm(x[g == UNEVEN]) for g in range(6)),
        ),
        (lambda x, **more: nrc.nuclear(blocks(x), **more), lambda x: cp.normNuc(blocks(x))),
    ],
)
def test_a_named_penalty_is_the_enhanced_one(named, convex):
    x = cp.Variable(24)
    value = solved(fit(x) + nrc.enhance(convex(x), adaptive=True)).value
    assert solved(fit(x) + named(x, adaptive=True)).value == pytest.approx(value, rel=1e-4)
    assert solved(fit(x) + named(x)).value != pytest.approx(value, rel=1e-2)


@pytest.mark.parametrize("g", [cp.norm1, cp.tv])
def test_a_list_of_variables_has_the_weights_of_slices(g):
    x, parts = cp.Variable(24), [cp.Variable(4) for _ in range(6)]
    solved(fit(x) + alone(sum(g(x[i : i + 4]) for i in range(0, 24, 4))))
    solved(fit(cp.hstack(parts)) + alone(sum(map(g, parts))))
    assert relative_error(cp.hstack(parts).value, x.value) < 1e-5


def test_nuclear_norms_have_the_weights_of_their_block_diagonal_matrix():
    strong, weak = np.outer(Y[:4], Y[4:8]), 0.3 * A[:4, :4]
    U, V, zeros = cp.Variable((4, 4)), cp.Variable((4, 4)), np.zeros((4, 4))
    misfit = cp.sum_squares(U - strong) + cp.sum_squares(V - weak)
    value = solved(misfit + 0.3 * alone(cp.normNuc(cp.bmat([[U, zeros], [zeros, 2 * V]])))).value
    found = solved(misfit + 0.3 * alone(cp.normNuc(U) + 2 * cp.normNuc(V))).value
    assert found == pytest.approx(value, rel=1e-4)


@pytest.mark.parametrize("sizes", [[4, 4, 4, 4, 7, 1], [3, 3, 3, 3, 12]])
@pytest.mark.parametrize("mix", [lambda x: x, lambda x: np.diag(FACTORS) @ x])
def test_labels_of_any_sizes_have_the_weights_of_the_loop(sizes, mix):
    x, labels = cp.Variable(24), np.repeat(np.arange(len(sizes)), sizes)
    z = mix(x)
    loop = alone(sum(cp.norm(z[labels == g]) for g in range(len(sizes))))
    named = nrc.group_gmc(z, labels, adaptive=True, theta=0)
    first, second = (solved(fit(x) + penalty).adapted(penalty) for penalty in (loop, named))
    x.value = FACTORS
    assert second.value == pytest.approx(first.value, rel=1e-4)


def test_other_terms_of_the_sum_stay_as_they_are():
    x = cp.Variable(24)
    rest = 0.3 * cp.sum_squares(x) + 0.5 * cp.norm(x) + 0.1 * x[0]
    value = solved(fit(x) + rest + alone(cp.norm1(x))).value
    assert solved(fit(x) + alone(cp.norm1(x) + rest)).value == pytest.approx(value, rel=1e-5)


@pytest.mark.parametrize("adaptive", [False, True])
@pytest.mark.parametrize(
    "linear",
    [
        cp.sum,
        lambda x: np.ones(24) @ x,
        lambda x: sum(x[i] for i in range(24)),
        lambda x: np.ones((1, 24)) @ cp.reshape(x, (24, 1), order="F"),
        lambda x: (x @ np.ones((24, 1)))[0],
    ],
)
def test_a_sum_of_nonnegatives_is_an_l1_norm(linear, adaptive):
    x, signed = cp.Variable(24), cp.Variable(24, nonneg=True)
    value = solved(fit(x) + nrc.enhance(cp.norm1(x), adaptive=adaptive), [x >= 0]).value
    for v, constraints in ((x, [x >= 0]), (x, [x >= 0, cp.sum(x) <= 99]), (signed, [])):
        found = solved(fit(v) + nrc.enhance(linear(v), adaptive=adaptive), constraints)
        assert found.value == pytest.approx(value, rel=1e-5)
    with pytest.raises(nrc.ModelError, match=r">= 0\. Add that constraint, or write cp.norm1"):
        nrc.Problem(cp.Minimize(fit(x) + nrc.enhance(linear(x), adaptive=adaptive)), [x >= -1])


@pytest.mark.parametrize("unit", [1, 1j])
def test_singular_values_are_shrunk_by_their_own_weights(unit):
    data = np.outer(Y[:6], Y[6:11]) + unit * RNG.standard_normal((6, 5))
    left, values, right = np.linalg.svd(data, full_matrices=False)
    pilot = np.maximum(values - 0.4, 0)
    weights = 6 * (1 - np.minimum(pilot / (0.5 * pilot @ pilot / pilot.sum()), 0.999))
    X = cp.Variable(data.shape, complex=unit == 1j)
    solved(0.5 * cp.sum_squares(X - data) + 0.4 * alone(cp.normNuc(X)))
    expected = (left * np.maximum(values - 0.4 * weights, 0)) @ right
    assert relative_error(X.value, expected) < 1e-5


def test_a_weighted_nuclear_norm_keeps_a_separable_loss_from_running_off():
    signs, L = np.sign(np.outer(Y[:4], Y[4:8])), cp.Variable((4, 4))
    solved(cp.sum(cp.logistic(-cp.multiply(signs, L))) + alone(cp.normNuc(L)))
    # At L = t·signs the cost is 16·log(1 + e⁻ᵗ) + 0.006·4t.
    assert relative_error(L.value, np.log(16 / 0.024 - 1) * signs) < 1e-3


def test_complex_moduli():
    data, x = Y + 1j * Y[::-1], cp.Variable(20, complex=True)
    weights = weights_of(np.maximum(abs(data) - 1, 0))
    solved(0.5 * cp.sum_squares(x - data) + alone(cp.norm1(x)))
    assert relative_error(x.value, data * np.maximum(1 - weights / abs(data), 0)) < 1e-5


def gradients(X):
    return X[:-1, 1:] - X[:-1, :-1], X[1:, :-1] - X[:-1, :-1]


def by_stacking(X, axis):
    if not hasattr(cp, "stack"):
        pytest.skip("this CVXPY has no norms of arrays with three axes")
    return cp.sum(cp.norm(cp.stack(gradients(X), axis), 2, axis=axis))


def by_matrices(X):
    rows, columns = (sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n) for n in X.shape)
    down = sp.kron(rows, sp.eye_array(X.shape[1] - 1, X.shape[1]))
    across = sp.kron(sp.eye_array(X.shape[0] - 1, X.shape[0]), columns)
    x = cp.vec(X, order="C")
    return cp.sum(cp.norm(cp.vstack([down @ x, across @ x]), 2, axis=0))


@pytest.mark.parametrize(
    "penalty",
    [
        lambda X: nrc.tv(X, adaptive=True),
        lambda X: nrc.enhance(cp.tv(X), adaptive=True),
        lambda X: nrc.enhance(by_matrices(X), adaptive=True),
        lambda X: nrc.enhance(cp.tv(cp.Parameter(value=-2.0) * X) / 2, adaptive=True),
        lambda X: nrc.enhance(by_stacking(X, axis=0), adaptive=True),
        lambda X: nrc.enhance(by_stacking(X, axis=2), adaptive=True),
    ],
)
def test_an_image_gets_directional_weights(penalty):
    X = cp.Variable(NOISY.shape)
    misfit = 0.5 * cp.sum_squares(X - NOISY)
    by_cvxpy(misfit + 0.1 * cp.tv(X))
    z = np.stack(gradients(X.value), axis=-1)
    lengths = np.linalg.norm(z, axis=-1)
    tensor = z[..., None] * z[..., None, :]
    for axis in (0, 1) * 6:
        tensor = ndimage.convolve1d(tensor, [0.25, 0.5, 0.25], axis, mode="nearest")
    epsilon = 0.05 * np.sum(lengths**2) / lengths.sum() + 0.25 * lengths.mean()
    values, vectors = np.linalg.eigh(tensor)
    W = vectors / (1 + np.sqrt(abs(values)) / epsilon)[..., None, :] @ np.swapaxes(vectors, -1, -2)
    parts = [sum(cp.multiply(W[..., i, j], gradients(X)[j]) for j in (0, 1)) for i in (0, 1)]
    stacked = cp.vstack([cp.vec(part, order="F") for part in parts])
    by_cvxpy(misfit + 0.6 * cp.sum(cp.norm(stacked, 2, axis=0)))
    expected = X.value
    solved(misfit + 0.1 * penalty(X))
    assert relative_error(X.value, expected) < 1e-4


def test_two_images_get_directional_weights_on_one_scale():
    U, V = cp.Variable(NOISY.shape), cp.Variable(NOISY.shape)
    value = solved(cp.sum_squares(U - NOISY) + 0.1 * alone(cp.tv(U))).value
    both = 0.1 * alone(cp.tv(U) + cp.tv(V))
    twins = solved(cp.sum_squares(U - NOISY) + cp.sum_squares(V + NOISY) + both)
    assert twins.value == pytest.approx(2 * value, rel=1e-5)
    # The pilot keeps some of this noise, which on a scale of its own would count as edges.
    solved(cp.sum_squares(U - NOISY) + cp.sum_squares(V - (NOISY - DISC)) + both)
    assert np.ptp(V.value[:-1, :-1]) < 1e-3


@pytest.mark.parametrize(
    ("shape", "keywords"),
    [((6, 5, 4), {}), ((6, 5, 3), {"channel_axis": 2}), ((3, 6, 5), {"channel_axis": 0})],
)
def test_volumes_and_colours_get_them_too(shape, keywords):
    X, data = cp.Variable(shape), RNG.standard_normal(shape) + 3 * (np.indices(shape)[1] > 2)
    penalty = nrc.tv(X, adaptive=True, **keywords)
    problem = solved(cp.sum_squares(X - data) + penalty)
    fitted = np.sum((X.value - data) ** 2) + problem.adapted(penalty).value
    assert fitted == pytest.approx(problem.value, rel=1e-6)
    assert any(constant.ndim == 2 for constant in problem.adapted(penalty).constants())


@pytest.mark.parametrize("weight", [0.0005, 0.001, 0.002, 0.004])
def test_a_weighted_image_converges_as_a_plain_one_does(weight):
    rows, columns = np.mgrid[:64, :64]
    truth = 1.0 * (np.hypot(rows - 20, columns - 31) < 12) + 0.5 * (rows + columns > 90)
    psf, X = np.outer(*[np.hanning(7) / 3] * 2), cp.Variable(truth.shape)
    data = ndimage.convolve(truth, psf) + 0.02 * np.random.default_rng(1).standard_normal(X.shape)
    cost = 0.5 * cp.sum_squares(nrc.convolve(X, psf) - data) + weight * nrc.tv(X, adaptive=True)
    assert solved(cost, tol=2e-3, max_iter=35).result.engines[0] == "PDHG"


@pytest.mark.parametrize("seed", range(6))
def test_the_result_depends_on_neither_the_start_nor_the_units(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(24)
    g = [cp.norm1, cp.tv, lambda x: cp.normNuc(blocks(x))][seed % 3]
    solved(fit(x) + nrc.enhance(g(x), adaptive=True))
    expected, (unit, factor) = x.value, 10 ** rng.uniform(-4, 4, 2)
    x.value = 100 * unit * rng.standard_normal(24)
    cost = 0.5 * cp.sum_squares(A @ x - unit * Y) + nrc.enhance(unit * g(x), adaptive=True)
    solved(factor * cost)
    assert relative_error(x.value / unit, expected) < 1e-4


@pytest.mark.parametrize("engine", ["auto", "conic", "cvxpy"])
@pytest.mark.parametrize("g", [cp.norm1, cp.tv, lambda x: cp.normNuc(blocks(x))])
def test_a_pilot_of_zeros_or_of_noise_stays_zero(g, engine):
    x = cp.Variable(24)
    solved(cp.norm1(A @ x - Y) + 60 * nrc.enhance(g(x), adaptive=True), engine=engine)
    assert g(x).value < 1e-6


@pytest.mark.parametrize("options", [{}, {"tol": 1e-3}])
@pytest.mark.parametrize("engine", ["conic", "cvxpy"])
@pytest.mark.parametrize("excess", [1, 1.001])
def test_the_noise_just_above_the_largest_weight_is_no_signal(excess, engine, options):
    x = cp.Variable(24)
    solved(fit(x) + excess * abs(A.T @ Y).max() * alone(cp.norm1(x)), engine=engine, **options)
    assert abs(x.value).max() < 1e-4


def test_a_term_in_doubt_that_is_small_for_its_small_weight_is_no_noise(monkeypatch):
    monkeypatch.setattr(stages, "_noise_levels", lambda solved: (1e-9, 1.0))
    x, signal = cp.Variable(20), np.where(np.arange(20) < 3, 1.0, 0)
    problem = solved(cp.sum_squares(x - signal) + 1e-3 * (penalty := alone(cp.norm1(x))))
    x.value = signal
    assert problem.adapted(penalty).value == pytest.approx(1.5, rel=1e-2)


def test_an_interrupt_between_the_stages_does_not_leave_the_pilot_as_optimal(monkeypatch):
    def interrupt(solved):
        raise KeyboardInterrupt

    monkeypatch.setattr(stages, "_noise_levels", interrupt)
    x = cp.Variable(24)
    problem = nrc.Problem(cp.Minimize(fit(x) + nrc.gmc(x, adaptive=True)))
    with pytest.raises(KeyboardInterrupt):
        problem.solve()
    assert problem.status == cp.USER_LIMIT


def test_a_path_and_a_gap_have_the_weights_of_their_own_parameter():
    x, lam = cp.Variable(24), cp.Parameter(nonneg=True)
    penalty = nrc.gmc(x, adaptive=True)
    problem = nrc.Problem(cp.Minimize(fit(x) + lam * penalty))
    assert problem.parameters() == [lam]
    path = problem.path(lam, [8, 2, 0.5, 0])
    last = problem.adapted(penalty).value
    for value, point in zip(path.values[:-1], path[x], strict=False):
        expected = solved(fit(x) + value * penalty).value
        assert relative_error(point, x.value) < 1e-5
        lam.value, x.value = value, point
        assert problem.gap() < 1e-5
        assert problem.evaluate() == pytest.approx(expected, rel=1e-6)
        assert np.array_equal(x.value, point)
    x.value = path[x][-1]
    assert problem.adapted(penalty).value == last


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda item: pickle.loads(pickle.dumps(item))])
def test_a_copy_keeps_its_weights(clone):
    x = cp.Variable(24)
    problem = solved(fit(x) + (penalty := nrc.gmc(x, adaptive=True)))
    other, its_penalty = clone((problem, penalty))
    assert other.adapted(its_penalty).value == pytest.approx(problem.adapted(penalty).value)
    assert other.solve() == pytest.approx(problem.value, rel=1e-6)


def test_the_pilots_verdict_and_limits():
    x = cp.Variable(24)
    cost = fit(x) + (penalty := nrc.gmc(x, adaptive=True))
    problem = nrc.Problem(cp.Minimize(cost), [x >= 1, cp.sum(x) <= 0])
    assert (problem.solve(), problem.status, x.value) == (np.inf, cp.INFEASIBLE, None)
    with pytest.raises(nrc.ModelError, match="no solve has found any"):
        problem.adapted(penalty)
    seen = []
    problem = solved(cost, callback=seen.append)
    assert tuple(seen) == problem.result.history


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda x: nrc.enhance(cp.sum_squares(x), adaptive=True), "nothing to weight.*cp.norm1"),
        (lambda x: nrc.enhance(cp.norm(x), adaptive=True), "nothing to weight"),
        (lambda x: nrc.enhance(cp.sum(cp.huber(x)), adaptive=True), "nothing to weight"),
        (lambda x: nrc.group_gmc(x, adaptive=True), "nothing to weight"),
        (lambda x: alone(cp.trace(cp.Variable((3, 3), PSD=True))), r"write cp.normNuc\(S\)"),
        (lambda x: solved(fit(x) + alone(cp.sum(T)), [cp.abs(x) <= T]), "the norm itself"),
        (lambda x: nrc.gmc(x, adaptive="yes"), "True or False"),
        (lambda x: solved(fit(x), [nrc.gmc(x, adaptive=True) <= 1]), r"write cp.Minimize\(loss"),
        (lambda x: solved(fit(x) + (p := nrc.gmc(x))).adapted(p), "not a penalty with adaptive"),
    ],
)
def test_a_refusal_says_what_to_write(build, message):
    with pytest.raises(nrc.ModelError, match=message):
        build(cp.Variable(24))


@pytest.mark.parametrize("groups", [None, LABELS])
def test_the_estimators_fit_the_same_two_stages(groups):
    x, b = cp.Variable(24), cp.Variable()
    g = cp.norm1(x) if groups is None else cp.sum(cp.norm(blocks(x), axis=0))
    solved(cp.sum_squares(A @ x + b - Y) / 40 + 0.1 * nrc.enhance(g, adaptive=True))
    regressor = GMCRegressor(0.1, groups=groups, adaptive=True).fit(A, Y)
    assert relative_error(regressor.coef_, x.value) < 1e-4
    solved(cp.sum(cp.logistic(-cp.multiply(np.sign(Y), A @ x + b))) / 20 + 0.05 * alone(g))
    classifier = GMCClassifier(0.05, theta=0, groups=groups, adaptive=True).fit(A, Y > 0)
    assert relative_error(classifier.coef_[0], x.value) < 1e-3


@pytest.mark.parametrize("classes", [0, 2, 3])
def test_each_fold_of_an_estimator_has_its_own_pilot(classes):
    X = np.random.default_rng(3).standard_normal((60, 8))
    y = X[:, 0] - X[:, 1] + 0.5 * np.random.default_rng(4).standard_normal(60)
    y = np.digitize(y, [0, 1][: classes - 1]) if classes else y
    train, test, alphas = np.arange(40), np.arange(40, 60), [0.1, 0.03]
    many, one = (GMCClassifierCV, GMCClassifier) if classes else (GMCRegressorCV, GMCRegressor)
    found = many(alphas=alphas, cv=[(train, test)], adaptive=True).fit(X, y)
    errors = found.log_loss_path_ if classes else found.mse_path_
    for alpha, error in zip(alphas, errors[:, 0], strict=True):
        fold = one(alpha, adaptive=True).fit(X[train], y[train])
        if classes:
            expected = -fold.predict_log_proba(X[test])[np.arange(20), y[test]].mean()
        else:
            expected = np.mean((fold.predict(X[test]) - y[test]) ** 2)
        assert error == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("name", ["lasso", "huber_regression", "mean_logistic", "complex_tones"])
def test_a_slice_of_the_benchmark_gains(name):
    gains = [benchmark.measure(benchmark.MODELS[name], seed)[0] for seed in range(3)]
    assert np.mean(gains) > 2
