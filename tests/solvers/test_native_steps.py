"""The native steps: that they are chosen, and that they agree with the conic step."""

import gc
import tracemalloc
import warnings

import cvxpy as cp
import numpy as np
import pytest
import random_models
import scipy.sparse as sp
from oracles import forward_backward, relative_error, sparse_recovery

import nrcmodel as nrc
from nrcmodel.model.program import Program
from nrcmodel.solvers import active_set
from nrcmodel.solvers.outcomes import stalled

A, Y = sparse_recovery(20, 40, 4)
RNG = np.random.default_rng(1)
IMAGE = np.kron(RNG.random((4, 4)), np.ones((10, 10))) + 0.1 * RNG.standard_normal((40, 40))
COUNTS = RNG.poisson(np.repeat([0.5, 20, 5, 12], 10))
SEEN = RNG.random((8, 5)) < 0.7


def fit(x):
    return 0.5 * cp.sum_squares(A @ x - Y)


MODELS = {
    "gmc": (lambda x: (fit(x) + nrc.gmc(x), []), "working set"),
    "ligme": (lambda x: (fit(x) + nrc.ligme(lambda z: cp.sum(cp.abs(z)), x), []), "working set"),
    "box": (lambda x: (fit(x) + nrc.gmc(x), [x >= -0.2, x[:3] >= 0.1, x <= 0.5]), "working set"),
    "shifted": (lambda x: (fit(x) + nrc.gmc(2 * x - 0.1), []), "working set"),
    "log": (lambda x: (fit(x) + nrc.gmc(x, smoothing="log"), [x >= 0]), "working set"),
    "groups": (lambda x: (fit(x) + nrc.group_gmc(x, np.arange(40) % 9), [x <= 0]), "working set"),
    "logistic": (
        lambda x: (cp.sum(cp.logistic(A.T @ x[:20])) + 2 * nrc.gmc(x), [cp.abs(x) <= 0.1]),
        "working set",
    ),
    "signal": (lambda x: (cp.sum_squares(x - IMAGE[0]) + nrc.tv(x), []), "segments"),
    "clipped": (lambda x: (cp.sum_squares(x - IMAGE[0]) + nrc.tv(x), [x >= 0.5]), "segments"),
    "simplex": (lambda x: (fit(x) + nrc.tv(x), [x >= 0, cp.sum(x) == 1]), "interior point"),
    "poisson": (lambda x: (cp.sum(cp.kl_div(COUNTS, x)) + nrc.tv(x), [x <= 30]), "interior point"),
    "completion": (
        lambda x: (
            cp.sum_squares(cp.multiply(SEEN, (X := x.reshape((8, 5), "F")) - IMAGE[6:14, 8:13]))
            + 0.3 * nrc.nuclear(X),
            [],
        ),
        "proximal gradient",
    ),
}


def solved(build, shape, **options):
    x = cp.Variable(shape)
    cost, constraints = build(x)
    problem = nrc.Problem(cp.Minimize(cost), constraints)
    problem.solve(**options)
    assert problem.status == cp.OPTIMAL
    return x.value, problem.result


@pytest.mark.parametrize("name", MODELS)
def test_the_structure_picks_a_native_step(name, only_dca):
    build, step = MODELS[name]
    with only_dca():
        native, result = solved(build, 40)
    conic, check = solved(build, 40, engine="conic")
    assert relative_error(solved(build, 40)[0], conic) < 1e-5
    assert result.engines == (step, "segments" if name == "poisson" else step)
    assert not result.notes
    assert relative_error(native, conic) < 1e-5
    assert result.value == pytest.approx(check.value, rel=1e-7)


@pytest.mark.parametrize("bounded", [False, True])
def test_an_image_is_solved_to_the_tolerance_by_each_route(bounded):
    def build(x):
        return 0.5 * cp.sum_squares(x - IMAGE) + 0.15 * nrc.tv(x), [x >= 0.2] * bounded

    conic, _ = solved(build, IMAGE.shape, engine="conic", tol=1e-7)
    routes = [(1e-3, 79, "dual gradient"), (1e-6, 1000, "interior point")]
    for tol, max_iter, step in routes:
        native, result = solved(build, IMAGE.shape, tol=tol, max_iter=max_iter)
        assert result.engines[0] == step
        assert relative_error(native, conic) < 2 * tol


SIGNALS = {
    "noise": RNG.standard_normal(600),
    "walk": RNG.standard_normal(600).cumsum(),
    "ties": RNG.integers(0, 3, 600),
    "ramps": 100 + np.abs(np.arange(600.0) - 300) / 50,
}


@pytest.mark.parametrize("name", SIGNALS)
@pytest.mark.parametrize("lam", [0.5, 200])
@pytest.mark.parametrize("uneven", [False, True])
def test_segments_match_plain_cvxpy_from_any_start(name, lam, uneven):
    rng, y, x = np.random.default_rng(2), SIGNALS[name], cp.Variable(600)
    masses, links = 10 ** rng.uniform(-1, 1, 600), rng.random(599) * (rng.random(599) < 0.98)
    masses, links = (masses, links) if uneven else (np.ones(600), np.ones(599))
    cost = cp.Minimize(masses @ cp.square(x - y) + lam * links @ cp.abs(cp.diff(x)))
    least = cp.Problem(cost).solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    expected = x.value
    for x.value in (None, y):
        problem = nrc.Problem(cost)
        assert problem.solve() == pytest.approx(least, rel=1e-9)
        assert problem.result.engines == ("segments",)
        np.testing.assert_allclose(x.value, expected, atol=1e-4)


@pytest.mark.parametrize("seed", range(12))
def test_segments_bridge_missing_samples(seed):
    rng = np.random.default_rng(seed)
    seen, links = rng.random(40) < rng.choice([0.1, 0.7]), rng.integers(seed % 2, 3, 39)
    seen[20] = True

    def build(x):
        data = cp.sum_squares(cp.multiply(seen, x - IMAGE[seed]))
        return data + 0.1 * nrc.enhance(links @ cp.abs(cp.diff(x))), []

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*has no effect")  # true of a lone sample
        (x, result), (conic, check) = solved(build, 40), solved(build, 40, engine="conic")
    assert result.engines == ("segments",) * 2
    assert result.value == pytest.approx(check.value, rel=1e-6, abs=1e-9)
    assert relative_error(x[seen], conic[seen]) < 1e-5


@pytest.mark.parametrize("case", ["one bound", "priced gap", "sums", "slope"])
def test_a_signal_that_segments_do_not_fit_goes_to_the_interior_point_method(case):
    def build(x):
        seen = np.arange(40) != (7 if case == "priced gap" else -1)
        jumps = x[1:] + x[:-1] if case == "sums" else cp.diff(x) - 0.1 * (case == "slope")
        cost = cp.sum_squares(cp.multiply(seen, x - IMAGE[0])) + cp.norm1(jumps) + 0.1 * x[7]
        return cost, [x[3] >= 2] * (case == "one bound")

    (_, result), (_, check) = solved(build, 40), solved(build, 40, engine="conic")
    assert result.engines == ("interior point",)
    assert result.value == pytest.approx(check.value, rel=1e-7)


@pytest.mark.parametrize("family", [random_models.least_squares, random_models.likelihood])
@pytest.mark.parametrize("seed", [*range(24), 84, 158])
@pytest.mark.filterwarnings("ignore:.*no curvature to spend")
@pytest.mark.filterwarnings("ignore:.*almost no effect")  # true of a box on logistic coefficients
def test_the_engines_agree_on_random_models(family, seed):
    answers = []
    for engine in ("auto", "conic"):
        x, problem, name = family(seed)
        problem.solve(engine=engine)
        assert problem.status == cp.OPTIMAL, name
        answers.append(x.value)
        native = [not step.startswith("conic") for step in problem.result.engines]
        if engine == "conic":
            assert not any(native), name
        elif not ("ball" in name or "nuclear" in name):
            assert all(native), (name, problem.result.notes)
    assert np.linalg.norm(answers[0] - answers[1]) <= 1e-5 * np.linalg.norm(answers[0]) + 1e-12


def test_the_reason_for_a_conic_step_is_given(capsys):
    _, result = solved(lambda x: (fit(x) + nrc.gmc(x) + cp.log_sum_exp(x), []), 40, verbose=True)
    assert result.engines == ("one cone program (CLARABEL)",) * 2
    assert "log_sum_exp" in result.notes[0]
    assert result.notes[0] in capsys.readouterr().out


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("lam", [2.0, 0.02])
def test_duplicate_and_zero_columns_and_a_full_support(sparse, lam):
    matrix = np.hstack([A, A[:, :20], -A[:, 20:], np.zeros((20, 3))])
    matrix = sp.csc_array(matrix) if sparse else matrix
    x, result = solved(
        lambda x: (cp.sum_squares(matrix @ x - Y) / 2 + lam * nrc.gmc(x, theta=0.5), []), 83
    )
    merged = x[:40] + np.concatenate([x[40:60], -x[60:80]])
    expected = forward_backward(A, Y, lam, 0.5)
    assert result.engines == ("working set",) * 2
    assert relative_error(merged, expected) < 1e-5
    assert np.array_equal(merged != 0, expected != 0)
    assert not x[80:].any()
    assert lam > 1 or np.count_nonzero(merged) >= 19


@pytest.mark.parametrize("mean", [0.0, 1e6])
def test_an_unpenalised_intercept_is_centring(mean):
    b, shifted = cp.Variable(), A + 5
    x, result = solved(
        lambda x: (cp.sum_squares(shifted @ x + b - Y - mean) / 2 + nrc.gmc(x), []), 40
    )
    assert result.engines == ("working set",) * 2
    assert relative_error(x, forward_backward(A - A.mean(0), Y - Y.mean(), 1.0, 0.8)) < 1e-5


def test_a_large_sparse_support_takes_gradient_steps():
    rng = np.random.default_rng(0)
    matrix = sp.csr_array(rng.standard_normal((900, 1200)) * (rng.random((900, 1200)) < 0.01))
    y = matrix @ (rng.standard_normal(1200) * (rng.random(1200) < 0.4))
    x, _ = solved(
        lambda x: (cp.sum_squares(matrix @ x - y) / 2 + 0.3 * nrc.gmc(x, theta=0), []), 1200
    )
    pulls = matrix.T @ (y - matrix @ x)
    assert np.count_nonzero(x) > 450
    assert np.abs(pulls[x == 0]).max() <= 0.3 * (1 + 1e-6)
    np.testing.assert_allclose(pulls[x != 0], 0.3 * np.sign(x[x != 0]), rtol=1e-5)


def test_the_interior_point_method_lands_exactly_on_active_bounds():
    x, result = solved(lambda x: (fit(x) + 0.1 * cp.sum_squares(x), [x >= 0, cp.sum(x) == 1]), 40)
    assert result.engines == ("interior point",)
    assert 0 < np.count_nonzero(x) == np.count_nonzero(x > 1e-3) < 20


def test_the_interior_point_method_gives_exact_zeros():
    x, result = solved(lambda x: (fit(x) + 2 * nrc.gmc(x), [cp.sum(x) <= 100]), 40)
    assert result.engines[0] == "interior point"
    assert np.array_equal(x != 0, forward_backward(A, Y, 2.0, 0.8) != 0)


def test_a_native_solver_that_stalls_falls_back(monkeypatch):
    def fail(*arguments):
        return stalled("injected")

    monkeypatch.setattr(active_set, "minimise", fail)
    monkeypatch.setattr("nrcmodel.solvers.ipm.method.InteriorPoint.solve", fail)
    x, result = solved(lambda x: (fit(x) + nrc.gmc(x), []), 40)
    assert result.engines == ("conic (CLARABEL)",) * 2
    assert "working set failed: injected" in result.notes[0]
    assert relative_error(x, forward_backward(A, Y, 1.0, 0.8)) < 1e-5


def test_the_conic_step_compiles_in_memory_linear_in_the_size():
    peaks = []
    for size in (1000, 4000):
        y = np.sin(np.arange(size) / 20)
        tracemalloc.start()
        solved(
            lambda x, y=y: (cp.sum_squares(x - y) + nrc.tv(x), []), size, engine="conic", tol=0.5
        )
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 6 * peaks[0]


@pytest.mark.parametrize("name", ["gmc", "poisson", "signal"])
def test_a_solved_problem_is_freed_without_the_garbage_collector(name):
    gc.collect()
    gc.disable()
    try:
        before = sum(isinstance(item, Program) for item in gc.get_objects())
        solved(MODELS[name][0], 40)
        assert sum(isinstance(item, Program) for item in gc.get_objects()) == before
    finally:
        gc.enable()


def test_a_dense_matrix_too_large_for_the_machine_is_refused():
    x = cp.Variable(2_000_000)
    with pytest.raises(nrc.ModelError, match="running sum as a variable"):
        nrc.Problem(cp.Minimize(cp.sum_squares(cp.cumsum(x)) + nrc.gmc(x)))
