import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from oracles import relative_error
from scipy.special import expit, logsumexp, softmax
from sklearn.datasets import load_breast_cancer, load_iris
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.utils.estimator_checks import check_estimator

import nrcmodel as nrc
from nrcmodel.estimators import GMCClassifier, GMCClassifierCV
from nrcmodel.model.classification import Binomial, Multinomial
from nrcmodel.solve.newton import step
from nrcmodel.solve.newton.method import ProximalNewton
from nrcmodel.solve.newton.products import HessianProducts
from nrcmodel.solvers.outcomes import Cause

ALPHA, GROUPS = 0.03, np.array([2, 0, 2, 1, 1, 3, 0, 3])
# scikit-learn 1.8 replaced ``penalty`` by ``l1_ratio``.
L1 = {"penalty": "l1"} if LogisticRegression().l1_ratio is None else {"l1_ratio": 1}


def sample(classes=2, rows=80):
    """Columns from a fifth full to full, and uneven weights. All are read-only."""
    rng = np.random.default_rng(0)
    X = (1 + rng.standard_normal((rows, 8))) * (rng.random((rows, 8)) < np.linspace(1, 0.2, 8))
    y = (1.5 * X[:, :classes] + rng.gumbel(size=(rows, classes))).argmax(axis=1)
    arrays = X, y, rng.integers(1, 4, rows).astype(float)
    for array in arrays:
        array.setflags(write=False)
    return arrays


def curvature_root(X, shares, targets, p, bound, fit_intercept):
    """A root of the multinomial model's H, less what the intercepts can absorb."""
    main = np.sqrt(shares * expit(bound) * expit(-bound))[:, None] * (p - targets)
    sizes = np.sqrt((shares * expit(-bound))[:, None] * p)
    rivals = sizes[:, :, None] * (np.eye(p.shape[1]) - p[:, None])
    of_scores = np.concatenate([main[:, None], rivals], axis=1)
    root = np.einsum("irk,ij->irkj", of_scores, X).reshape(-1, p.shape[1] * X.shape[1])
    basis = np.linalg.qr(of_scores.reshape(len(root), -1)[:, 1:])[0]
    return np.linalg.qr(root - fit_intercept * basis @ (basis.T @ root), mode="r")


def reference(X, y, weights, theta, groups, fit_intercept):
    """The documented model: its pilot by CVXPY alone, and the rest as a Problem."""
    shares, count = weights / weights.sum(), y.max() + 1
    columns, targets = (1 if count == 2 else count), np.eye(count)[y]
    W = cp.Variable((8, columns))
    scores = X @ W
    if fit_intercept:  # softmax ignores a shared intercept, so the last class has none
        scores += np.ones((len(y), 1)) @ cp.Variable((1, count - 1)) @ np.eye(count - 1, columns)
    labels = np.arange(W.size) if groups is None else np.tile(groups, columns)
    w = cp.vec(W, order="F")
    if count == 2:
        odds = cp.multiply(1 - 2 * y, scores[:, 0])
        loss = shares @ cp.logistic(odds)
    else:
        loss = shares @ (cp.log_sum_exp(scores, axis=1) - cp.sum(cp.multiply(targets, scores), 1))
    norm = sum(cp.norm(w[labels == label]) for label in set(labels))
    cp.Problem(cp.Minimize(loss + ALPHA * norm)).solve(solver=cp.SCS, eps_abs=1e-10, eps_rel=1e-10)
    if theta == 0:
        return W.value.T
    if count == 2:
        bound, parabola, design = 1.5 * np.abs(odds.value), 0, {"theta": theta}
    else:
        rivals, move = np.where(targets, -np.inf, scores.value), scores - scores.value
        p, pilot = softmax(rivals, axis=1), logsumexp(rivals, 1) - scores.value[targets == 1]
        odds, bound = pilot + cp.sum(cp.multiply(p - targets, move), 1), 2.5 * np.abs(pilot)
        centred = move - cp.sum(cp.multiply(p, move), 1, keepdims=True) @ np.ones((1, count))
        roots = np.sqrt((shares * expit(pilot))[:, None] * p)
        parabola = cp.sum_squares(cp.multiply(roots, centred)) / 2
        root = curvature_root(X, shares, targets, p, bound, fit_intercept)
        design = {"B": np.sqrt(theta / ALPHA) * root}
    loss = nrc.extrapolate(shares @ cp.logistic(odds), -bound, bound) + parabola
    nrc.Problem(cp.Minimize(loss + ALPHA * nrc.group_gmc(w, labels, **design))).solve(tol=1e-8)
    return W.value.T


@pytest.mark.parametrize("estimator", [GMCClassifier(), GMCClassifierCV(alphas=3, eps=0.05, cv=2)])
def test_scikit_learn_accepts_the_estimator(estimator):
    results = check_estimator(estimator, on_skip=None)
    passed = {result["check_name"] for result in results if result["status"] == "passed"}
    assert {"check_sample_weight_equivalence_on_sparse_data", "check_classifiers_train"} <= passed


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("classes", [2, 3])
def test_theta_zero_is_l1_logistic_regression(classes, fit_intercept):
    X, y, _ = sample(classes)
    ours = GMCClassifier(ALPHA, 0, fit_intercept).fit(X, y)
    options = {"solver": "saga", "tol": 1e-12, "max_iter": 100_000, "random_state": 0, **L1}
    theirs = LogisticRegression(C=1 / (80 * ALPHA), fit_intercept=fit_intercept, **options)
    theirs.fit(X, y)
    assert_array_equal(ours.coef_ == 0, theirs.coef_ == 0)
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)
    for name in ("predict", "decision_function", "predict_proba", "predict_log_proba"):
        assert_allclose(getattr(ours, name)(X), getattr(theirs, name)(X), atol=1e-5)


@pytest.mark.parametrize("groups", [None, GROUPS])
@pytest.mark.parametrize(("theta", "fit_intercept"), [(0, True), (0.8, True), (1, False)])
@pytest.mark.parametrize("classes", [2, 3])
def test_both_kinds_of_step_solve_the_documented_model(
    monkeypatch, classes, theta, fit_intercept, groups
):
    X, y, weights = sample(classes)
    expected = reference(X, y, weights, theta, groups, fit_intercept)
    for largest in (step._LARGEST_SET, 0):  # factorisations, then products alone
        monkeypatch.setattr(step, "_LARGEST_SET", largest)
        for container in (np.asarray, sp.csr_matrix):
            model = GMCClassifier(ALPHA, theta, fit_intercept, groups).fit(container(X), y, weights)
            assert relative_error(model.coef_, expected) < 1e-4
            assert_array_equal(model.coef_ == 0, np.abs(expected) < 1e-6)


def weighted_norm(W, factors, groups):
    if groups is None:
        return cp.sum(factors @ cp.abs(W))
    return sum(factor * cp.norm(W[groups == label], "fro") for label, factor in enumerate(factors))


def minimise(cost, constraints=()):
    problem = cp.Problem(cp.Minimize(cost), list(constraints))
    return problem.solve(solver=cp.SCS, eps_abs=1e-10, eps_rel=1e-10, rho_x=1e-3)


def factors_for(groups):
    return np.array([0, 3, 0.2, 1, 0, 50, 0.5, 2] if groups is None else [0.3, 0, 2, 50])


@pytest.mark.parametrize("largest", [step._LARGEST_SET, 0])
@pytest.mark.parametrize("groups", [None, GROUPS])
@pytest.mark.parametrize("classes", [2, 3])
def test_newton_takes_a_weight_for_each_feature_or_group(monkeypatch, classes, groups, largest):
    monkeypatch.setattr(step, "_LARGEST_SET", largest)
    X, y, weights = sample(classes)
    shares, factors, targets = weights / weights.sum(), factors_for(groups), np.eye(classes)[y]
    W = cp.Variable((8, 1 if classes == 2 else classes))
    if classes == 2:
        loss = Binomial(1.0 - 2 * y[:, None], shares[:, None])
        losses = cp.logistic(cp.multiply(1 - 2 * y, X @ W[:, 0]))
    else:
        loss = Multinomial(targets, shares[:, None])
        losses = cp.log_sum_exp(X @ W, axis=1) - cp.sum(cp.multiply(targets, X @ W), 1)
    cost = shares @ losses + ALPHA * weighted_norm(W, factors, groups)
    least = minimise(cost)

    newton = ProximalNewton(X, shares, W.shape[1], factors, groups)
    found = newton.solve(loss, None, ALPHA, np.zeros((1, W.size)), 1e-8, 100)
    assert found.failure is None
    W.value = found.point.reshape(-1, 8).T  # the softmax's minimiser is not unique
    assert cost.value == pytest.approx(least, abs=1e-8)
    assert not W.value[5].any()


@pytest.mark.parametrize("largest", [step._LARGEST_SET, 0])
@pytest.mark.parametrize("groups", [None, GROUPS])
def test_weights_hold_inside_the_envelope_too(monkeypatch, groups, largest):
    """The cost is convex, so a fixed point of DCA's two steps, here by CVXPY, minimises it."""
    monkeypatch.setattr(step, "_LARGEST_SET", largest)
    X, y, weights = sample()
    shares, factors = weights / weights.sum(), factors_for(groups)
    newton = ProximalNewton(X, shares, 1, factors, groups)
    plain = Binomial(1.0 - 2 * y[:, None], shares[:, None])
    loss, least = plain.extrapolated(np.ones((80, 1)), 1.0)
    found = newton.solve(loss, least.scaled(0.8), ALPHA, np.zeros((2, 8)), 1e-8, 100)
    assert found.failure is None

    w, v = found.point
    Z, inside = cp.Variable((8, 1)), cp.Variable(80)
    z, curvature = Z[:, 0], expit(1) * expit(-1)
    norm = ALPHA * weighted_norm(Z, factors, groups)
    minimise(norm + 0.4 * curvature * shares @ cp.square(X @ (w - z)))
    assert_allclose(v, z.value, atol=1e-6)
    above, below = cp.Variable(80, nonneg=True), cp.Variable(80, nonneg=True)
    losses = cp.logistic(inside) + expit(1) * above - expit(-1) * below
    losses += curvature / 2 * (cp.square(above) + cp.square(below))
    linear = 0.8 * curvature * (shares * (X @ (w - v))) @ X
    odds = [cp.multiply(1 - 2 * y, X @ z) == inside + above - below, cp.abs(inside) <= 1]
    minimise(shares @ losses + norm - linear @ z, odds)
    assert_allclose(w, z.value, atol=1e-6)


def weighted_logistic(X, y, weights, alpha, factors, groups):
    """The coefficients and the probabilities. Without groups, each entry may have a factor."""
    count = y.max() + 1
    W, b = cp.Variable((8, 1 if count == 2 else count)), cp.Variable((1, count - 1))
    scores = X @ W + np.ones((len(y), 1)) @ b @ np.eye(count - 1, W.shape[1])
    scores = cp.hstack([np.zeros((len(y), 1)), scores]) if count == 2 else scores
    losses = cp.log_sum_exp(scores, axis=1) - cp.sum(cp.multiply(np.eye(count)[y], scores), 1)
    if groups is None:
        norm = cp.sum(cp.multiply(factors.reshape(8, -1), cp.abs(W)))
    else:
        norm = weighted_norm(W, factors, groups)
    minimise(weights @ losses / weights.sum() + alpha * norm)
    return W.value, softmax(scores.value, axis=1)


@pytest.mark.parametrize("adaptive", [False, True])
@pytest.mark.parametrize("groups", [None, GROUPS])
@pytest.mark.parametrize("classes", [2, 3])
def test_penalty_factors_agree_with_cvxpy(classes, groups, adaptive):
    X, y, weights = sample(classes)
    given = factors_for(groups)
    W, expected = weighted_logistic(X, y, weights, ALPHA, given, groups)
    if adaptive:
        factors = given[:, None] if groups is None else given
        pieces = factors * (abs(W) if groups is None else np.bincount(groups, (W**2).sum(1)) ** 0.5)
        factors = factors * 16 / (1 + pieces * pieces.sum() / np.sum(pieces**2)) ** 5
        _, expected = weighted_logistic(X, y, weights, ALPHA, factors, groups)
    model = GMCClassifier(ALPHA, 0, groups=groups, penalty_factor=given, adaptive=adaptive)
    for container in (np.asarray, sp.csr_array):
        assert_allclose(model.fit(container(X), y, weights).predict_proba(X), expected, atol=1e-5)
    if classes > 2:
        assert_allclose(model.coef_[:, 4].sum(), 0, atol=1e-12)


@pytest.mark.parametrize("classes", [2, 3])
def test_with_an_envelope_a_factor_is_a_change_of_units_and_zero_an_intercept(classes):
    X, y, weights = sample(classes)
    factors = np.linspace(0.3, 2, 8)
    expected = GMCClassifier(ALPHA).fit(X / factors, y, weights).predict_proba(X / factors)
    X = np.c_[X, np.ones(80)]
    model = GMCClassifier(ALPHA, fit_intercept=False, penalty_factor=[*factors, 0])
    assert_allclose(model.fit(X, y, weights).predict_proba(X), expected, atol=1e-5)


@pytest.mark.parametrize("groups", [None, GROUPS])
@pytest.mark.parametrize("classes", [2, 3])
def test_grid_starts_where_only_unpenalised_features_remain(classes, groups):
    X, y, weights = sample(classes)
    factors = factors_for(groups)
    is_penalised = (factors if groups is None else factors[groups]) > 0
    model = GMCClassifierCV(alphas=1, cv=2, groups=groups, penalty_factor=factors)
    assert not model.fit(X, y, weights).coef_[:, is_penalised].any()
    for share in (0.999, 1.001):
        W, expected = weighted_logistic(X, y, weights, share * model.alpha_, factors, groups)
        assert (np.abs(W[is_penalised]).max() > 1e-6) == (share < 1)
    assert_allclose(model.predict_proba(X), expected, atol=1e-6)


@pytest.mark.parametrize("classes", [2, 3])
def test_without_any_penalty_the_fit_is_plain_logistic_regression(classes):
    X, y, weights = sample(classes)
    _, expected = weighted_logistic(X, y, weights, 0, np.zeros(8), None)
    model = GMCClassifier(100.0, penalty_factor=np.zeros(8)).fit(X, y, weights)
    assert_allclose(model.predict_proba(X), expected, atol=1e-6)


def test_unpenalised_features_that_separate_the_classes_are_reported():
    X, y = load_iris(return_X_y=True)
    with pytest.warns(ConvergenceWarning, match="separate the classes"):
        model = GMCClassifier(penalty_factor=[1, 1, 0, 1]).fit(X, y > 0)
    assert model.score(X, y > 0) == 1


def test_the_dual_norm_is_the_least_alpha_without_penalised_features():
    X, y, _ = sample()
    shares, factors = np.full(80, 1 / 80), factors_for(None)
    loss = Binomial(1.0 - 2 * y[:, None], shares[:, None])
    newton = ProximalNewton(X, shares, 1, factors, None)
    null = newton.solve(loss, None, 10.0, np.zeros((1, 8)), 1e-10, 100).point
    for share in (1.001, 0.999):
        alpha = share * newton.dual_norm(loss, null[0])
        (w,) = newton.solve(loss, None, alpha, null, 1e-8, 100).point
        assert w[factors > 0].any() == (share < 1)


def test_a_step_is_factored_once_the_iteration_overruns_its_budget(monkeypatch):
    X, y, _ = sample()
    expected = GMCClassifier(ALPHA).fit(X, y).coef_
    outcomes, iterate = [], step.ForwardBackward.solve

    def recorded(*arguments):
        outcomes.append(iterate(*arguments))
        return outcomes[-1]

    monkeypatch.setattr(step, "_SMALL_SET", 0)
    monkeypatch.setattr(step.ForwardBackward, "solve", recorded)
    model = GMCClassifier(ALPHA).fit(X, y)
    assert_array_equal(model.coef_, expected)
    assert {outcome.cause for outcome in outcomes} == {Cause.OVER_BUDGET}
    assert len(outcomes) <= 2 < model.n_iter_


@pytest.mark.parametrize("unit", [1e-25, 1e-8, 1e8, 1e25])
def test_products_alone_solve_a_model_in_any_units(monkeypatch, unit):
    X, y, _ = sample(3)
    expected = GMCClassifier(ALPHA).fit(X, y).predict_proba(X)
    monkeypatch.setattr(step, "_LARGEST_SET", 0)
    model = GMCClassifier(ALPHA * unit).fit(X * unit, y)
    assert_allclose(model.predict_proba(X * unit), expected, atol=1e-5)


def test_a_large_sparse_fit_meets_the_optimality_conditions_of_l1():
    rng = np.random.default_rng(0)
    X = sp.csr_array((np.ones(16_000), rng.integers(2000, size=(2, 16_000))), shape=(2000, 2000))
    y, before = X @ rng.standard_normal(2000) > 0, X.copy()
    model = GMCClassifier(4e-4, theta=0).fit(X, y)
    pull, w = X.T @ (y - model.predict_proba(X)[:, 1]) / 2000 / 4e-4, model.coef_[0]
    assert np.count_nonzero(w) > 500 and (before != X).nnz == 0
    assert_allclose(pull[w != 0], np.sign(w[w != 0]), atol=1e-5)
    assert np.abs(pull).max() < 1 + 1e-5


@pytest.fixture
def products(monkeypatch):
    """A list with an entry for each iteration that multiplies by the Hessians."""
    calls, times = [], HessianProducts.times
    monkeypatch.setattr(HessianProducts, "times", lambda *given: calls.append(1) or times(*given))
    return calls


def words(classes):
    """Counts with Zipf's frequencies, far from centred. Repeats are stored as separate entries."""
    rng = np.random.default_rng(0)
    frequencies = 1 / np.arange(10, 310)
    columns = rng.choice(300, 12_000, p=frequencies / frequencies.sum()).astype(np.int32)
    X = sp.csr_matrix((np.ones(12_000), columns, np.arange(0, 12_001, 30)), shape=(400, 300))
    scores = X @ rng.standard_normal((300, classes))
    return X, (scores - scores.mean(axis=0) + rng.gumbel(size=scores.shape)).argmax(axis=1)


@pytest.mark.parametrize("classes", [2, 3])
def test_uncentred_sparse_columns_take_few_products(monkeypatch, products, classes):
    X, y = words(classes)
    monkeypatch.setattr(step, "_SMALL_SET", np.inf)
    expected = GMCClassifier(0.004).fit(X.toarray(), y).predict_proba(X)
    monkeypatch.setattr(step, "_LARGEST_SET", 0)
    assert_allclose(GMCClassifier(0.004).fit(X, y).predict_proba(X), expected, atol=1e-5)
    assert 0 < len(products) < 200  # uncentred, they take 270 or more
    assert X.nnz == 12_000


def test_products_alone_cross_the_flat_stretches_of_dependent_columns(monkeypatch, products):
    """A larger copy of a column costs less penalty, and so takes all of its coefficient."""
    X, y, _ = sample()
    expected = GMCClassifier(1e-4).fit(1.1 * X, y).coef_
    monkeypatch.setattr(step, "_LARGEST_SET", 0)
    model = GMCClassifier(1e-4).fit(np.c_[X, 1.1 * X], y)
    assert_allclose(model.coef_, np.c_[0 * expected, expected], atol=1e-6)
    assert len(products) < 8000  # without momentum, over 18,000


def test_separable_classes_get_fewer_features_and_a_lower_loss_than_with_l1():
    X = np.random.default_rng(0).standard_normal((3000, 50))
    y = X[:, :3].sum(axis=1) > 0
    ours, l1 = (GMCClassifierCV(alphas=10, theta=t).fit(X[:150], y[:150]) for t in (0.8, 0))
    assert ours.coef_[0, :3].all()
    assert np.count_nonzero(ours.coef_) < np.count_nonzero(l1.coef_)
    assert log_loss(y[150:], ours.predict_proba(X[150:])) < log_loss(
        y[150:], l1.predict_proba(X[150:])
    )


@pytest.mark.parametrize("load", [load_breast_cancer, load_iris])
@pytest.mark.parametrize("alpha", [1e-2, 1e-6])
def test_unscaled_and_repeated_columns_converge(load, alpha):
    X, y = load(return_X_y=True)
    plain = GMCClassifier(alpha).fit(X, y).predict_proba(X)
    X = np.c_[X + 1e4, X[:, :2], np.ones(len(y))]
    assert_allclose(GMCClassifier(alpha).fit(X, y).predict_proba(X), plain, atol=1e-4)


def test_steps_do_not_overshoot_at_the_edge_of_convexity():
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((30, 40)), np.arange(30) % 2
    assert GMCClassifier(0.02, 1, groups=np.arange(40) // 2, max_iter=60).fit(X, y).coef_.any()


def test_class_weights_multiply_sample_weights():
    X, y, weights = sample(3)
    names, balance = np.array(["b", "c", "a"])[y], 1 / np.bincount(y, weights)
    named = {"b": 3, "a": 0.5}
    for given, factors in (
        ("balanced", balance),
        (named, [3, 1, 0.5]),
        (pd.Series(named), [3, 1, 0.5]),
    ):
        model = GMCClassifier(class_weight=given).fit(X, names, weights)
        expected = GMCClassifier().fit(X, names, weights * np.take(factors, y))
        assert_allclose(model.coef_, expected.coef_, atol=1e-9)


@pytest.mark.parametrize("classes", [3, 4])
def test_a_class_without_weight_has_probability_zero(classes):
    X, y, _ = sample(classes)
    found = GMCClassifier(class_weight={1: 0}).fit(X, y).predict_proba(X)
    expected = GMCClassifier().fit(X[y != 1], y[y != 1]).predict_proba(X)
    assert_allclose(found, np.insert(expected, 1, 0, axis=1), atol=1e-12)


def test_select_from_model_keeps_every_nonzero_column_of_a_frame():
    X, y, _ = sample()
    frame = pd.DataFrame(X, columns=list("abcdefgh"))
    selector = SelectFromModel(GMCClassifier()).fit(frame, y)
    sizes = np.abs(selector.estimator_.coef_[0])
    assert sizes[sizes > 0].min() < sizes.mean() and not sizes.all()
    assert_array_equal(selector.get_feature_names_out(), frame.columns[sizes > 0])


@pytest.mark.parametrize("category", [ConvergenceWarning, nrc.NRCWarning])
def test_an_unfinished_fit_warns_at_the_line_that_called_it(category):
    with pytest.warns(category, match="max_iter=1") as caught:
        GMCClassifier(max_iter=1).fit(*sample())
    assert {warning.filename for warning in caught} == {__file__}


def test_a_wrong_step_cannot_pass_as_an_answer(monkeypatch):
    solve = step.QuadraticSolver.solve
    monkeypatch.setattr(
        step.QuadraticSolver, "solve", lambda *arguments: solve(*arguments).round(2)
    )
    with pytest.warns(ConvergenceWarning, match="optimality conditions"):
        GMCClassifier(max_iter=30).fit(*sample())


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        (GMCClassifier, "alpha", 0),
        (GMCClassifier, "theta", 1.1),
        (GMCClassifier, "groups", [0, 1]),
        (GMCClassifier, "class_weight", "even"),
        (GMCClassifier, "class_weight", {0: -1}),
        (GMCClassifier, "class_weight", {"0": 2}),
        (GMCClassifierCV, "alphas", [1, 0]),
    ],
)
def test_a_bad_setting_is_named(kind, name, value):
    with pytest.raises(nrc.ModelError, match=f"^{name} "):
        kind(**{name: value}).fit(*sample())


def test_one_class_is_refused():
    X, y, _ = sample()
    with pytest.raises(nrc.ModelError, match="two classes"):
        GMCClassifier().fit(X, y, sample_weight=y)
