"""The value at a limit, and limits on time and memory."""

import os
import signal
import subprocess
import sys
import threading
import time
from functools import partial
from pathlib import Path

import clarabel
import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.transforms.indicator import indicator
from cvxpy.transforms.partial_optimize import partial_optimize
from scipy import ndimage

import nrcmodel as nrc
from nrcmodel.canon import affine
from nrcmodel.canon.layout import Layout
from nrcmodel.linalg import products
from nrcmodel.linalg.cones import Cones
from nrcmodel.linalg.maps import as_map
from nrcmodel.linalg.spectra import Basis, Gram, Grid
from nrcmodel.solve import run
from nrcmodel.solve.instance import Instance
from nrcmodel.solvers.conic import demands
from nrcmodel.solvers.conic.isolation import isolated
from nrcmodel.solvers.outcomes import Cause
from nrcmodel.solvers.tolerances import Tolerances
from nrcmodel.solvers.working_set import WorkingSet

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs its signals and limits")
RNG = np.random.default_rng(0)
A, Y = RNG.standard_normal((9, 6)), RNG.standard_normal((9, 4))


def deblurring(offset):
    """A blurred image with a hole at its middle."""
    rng = np.random.default_rng(0)
    kernel, seen, X = np.ones((3, 3)) / 9, np.ones((12, 12)), cp.Variable((12, 12))
    seen[4:9, 4:9] = 0
    truth = np.kron(rng.random((3, 3)), np.ones((4, 4))) + offset
    data = ndimage.convolve(truth, kernel) + 0.02 * rng.standard_normal(X.shape)
    loss = 0.5 * cp.sum_squares(cp.multiply(seen, nrc.convolve(X, kernel) - data))
    return nrc.Problem(cp.Minimize(loss + 0.02 * nrc.enhance(cp.tv(X))))


def lasso():
    x = cp.Variable(6)
    return nrc.Problem(cp.Minimize(cp.sum_squares(A @ x - Y[:, 0]) + nrc.gmc(x)))


def interrupt(row):
    raise KeyboardInterrupt


# The value


def test_the_value_at_max_iter_is_the_cost_at_the_point(unformed):
    problem = deblurring(1e4)
    with pytest.warns(nrc.NRCWarning, match="max_iter"):
        value = problem.solve(max_iter=2)
    assert value == problem.result.history[-1].value
    assert value == pytest.approx(problem.evaluate(), rel=1e-5)


def test_so_is_the_value_after_an_interrupt():
    problem = lasso()
    with pytest.raises(KeyboardInterrupt):
        problem.solve(callback=interrupt, engine="conic")
    assert problem.value == pytest.approx(problem.evaluate(), rel=1e-6)


def test_with_no_time_left_the_value_is_said_to_be_an_upper_bound(monkeypatch, unformed):
    monkeypatch.setattr(run, "_VALUATION", 0.0)
    problem = deblurring(0.0)
    with pytest.warns(nrc.NRCWarning, match="upper bound"):
        value = problem.solve(time_limit=0)
    assert "upper bound" in problem.result.notes[-1]
    assert problem.evaluate() <= value < np.inf


def test_an_offset_does_not_change_the_minimum(unformed):
    plain, raised = deblurring(0.0), deblurring(1e4)
    assert raised.solve(tol=1e-4) == pytest.approx(plain.solve(tol=1e-4), rel=1e-3)
    assert raised.status == plain.status == cp.OPTIMAL


def test_a_hole_at_the_middle_does_not_hide_a_symbol():
    differences, seen = np.diff(np.eye(40), axis=0), np.abs(np.arange(39) - 19) > 4
    grids = [Grid(0, (40,))]
    symbol = Gram(as_map(differences), 1.0 * seen, grids).symbol(Basis("fourier", grids))
    assert symbol.max() >= 1


# Memory


def outcomes(*models):
    script = Path(__file__).with_name("large_models.py")
    done = subprocess.run(
        [sys.executable, script, *models], capture_output=True, text=True, timeout=120, check=True
    )
    return done.stdout.splitlines()


LARGE = {
    "semidefinite 200 5 CLARABEL": "refused: A step is too large: CLARABEL needs",
    "spectral_norm 200 0 auto": "conic (CLARABEL) does not fit",
    "spectral_norm 2000 0 auto": "refused: sigma_max",
    "sorted_norm 5000 0 auto": "refused: dotsort",
    "semidefinite 120 0 cvxpy": "refused: CVXPY would need",
    "many_tasks 300 60 auto": "optimal",
    "many_tasks 300 0 conic": "refused: This needs the matrix of a product",
    "many_tasks 300 0 cvxpy": "is too large: CVXPY needs",
    "centred_signal 20000 60 auto": "optimal",
    "centred_signal 600000 0 conic": "refused: This needs the matrix of a 600000",
    "low_rank 30000 60 auto": "optimal",
}


@on_linux
def test_large_models_are_solved_or_refused_under_a_cap():
    for (model, expected), found in zip(LARGE.items(), outcomes(*LARGE), strict=True):
        assert expected in found, model


def test_a_cone_that_clarabel_can_split_is_not_refused():
    cones = Cones(psd=np.array([600]))
    ((_, rows, columns),) = cones.triangles()
    matrix = sp.csc_array((len(rows), 1))
    banded = demands.demand_of(cp.CLARABEL, matrix, 1.0 * (rows - columns < 2), cones)
    full = demands.demand_of(cp.CLARABEL, matrix, np.ones(len(rows)), cones)
    assert banded.refusal(cp.CLARABEL) is None
    assert not banded.is_safe()
    assert "order 600" in full.refusal(cp.CLARABEL).reason


def no_memory(*arguments):
    raise MemoryError


def test_a_solver_that_runs_out_of_memory_gives_way(monkeypatch):
    expected, problem = lasso().solve(), lasso()
    monkeypatch.setattr(WorkingSet, "solve", no_memory)
    assert problem.solve() == pytest.approx(expected)
    assert "does not fit" in problem.result.notes[0]


def test_elsewhere_that_is_a_model_error(monkeypatch):
    problem = lasso()
    monkeypatch.setattr(Instance, "design", no_memory)
    for use in (problem.solve, problem.certify, problem.evaluate):
        with pytest.raises(nrc.ModelError, match="too large"):
            use()


# Products that are kept as factors


@pytest.fixture
def factor_everything(monkeypatch):
    def begin():
        monkeypatch.setattr(products, "EXPANDED_ENTRIES", 0)
        monkeypatch.setattr(affine, "EXPANDED_ENTRIES", 0)
        monkeypatch.setattr(products, "_SAVING", 1.01)

    return begin


PRODUCTS = {
    "left": lambda W: A @ (W + 1j * W.is_complex()),
    "right": lambda W: W.T @ A.T,
    "both": lambda W: A @ W @ Y.T,
    "sparse": lambda W: sp.csr_array(A) @ (W - 1),
    "complex": lambda W: (A + 1j * A[::-1]) @ W,
    "masked": lambda W: cp.multiply(Y, A @ W)[1:],
    "centred": lambda W: W - cp.sum(W) / 24,
    "rank one": lambda W: W + (1j * A[:1].T) @ (A[1:2] @ W),
}


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("name", PRODUCTS)
def test_factors_act_as_the_expanded_product_does(name, is_complex, factor_everything):
    W = cp.Variable((6, 4), complex=is_complex)
    node = PRODUCTS[name](W)
    expanded = affine.AffineCanonicaliser(Layout([W], [])).real(node)
    factor_everything()
    found = affine.AffineCanonicaliser(Layout([W], [])).real(node)
    matrix, rng = expanded.matrix.dense(), np.random.default_rng(0)
    y, x = map(rng.standard_normal, matrix.shape)
    assert not found.matrix.is_explicit
    assert np.allclose(found(x), expanded(x))
    assert np.allclose(found.matrix.adjoint(y), y @ matrix)
    assert np.allclose(found.matrix.dense(), matrix)
    assert (abs(found.matrix) @ np.abs(x) >= np.abs(matrix @ x) - 1e-12).all()
    if name in ("left", "right", "sparse", "masked") and not is_complex:
        assert np.allclose(found.matrix.column_squares(y**2), y**2 @ matrix**2)
        assert np.allclose(found.matrix.row_squares(x**2), matrix**2 @ x**2)


MODELS = {
    "tasks": lambda W: (cp.sum_squares(A @ W - Y) + 3 * nrc.group_gmc(W, axis=1), []),
    "centred": lambda W: (cp.sum_squares(W - Y[:6]) + nrc.gmc(W - cp.mean(W)), []),
    "bounded": lambda W: (cp.sum_squares(W - Y[:6]) + nrc.gmc(W), [A @ W <= 1]),
    "of moduli": lambda W: (cp.sum_squares(W - Y[:6]) + cp.sum(A**2 @ cp.abs(W)) / 9, []),
}


@pytest.mark.parametrize("name", MODELS)
def test_factors_give_the_same_minimum(name, factor_everything):
    def least():
        cost, constraints = MODELS[name](cp.Variable((6, 4)))
        return nrc.Problem(cp.Minimize(cost), constraints).solve()

    expected = least()
    factor_everything()
    assert least() == pytest.approx(expected, rel=1e-6)


# Time, and solvers in a process of their own


def test_solvers_give_the_same_answer_in_another_process(monkeypatch):
    expected = lasso().solve()
    monkeypatch.setattr(demands.Demand, "is_safe", lambda self: False)
    for options in ({"engine": "conic"}, {"solver": "SCS"}, {"engine": "cvxpy"}):
        problem = lasso()
        assert problem.solve(**options) == pytest.approx(expected)
        assert not any("failed" in note for note in problem.result.notes)


def test_the_death_of_that_process_is_a_failure():
    assert isolated("it", partial(os._exit, 1), Tolerances(1.0)).cause is Cause.TOO_LARGE


def test_that_process_is_ended_at_the_deadline():
    began = time.perf_counter()
    found = isolated("it", partial(time.sleep, 60), Tolerances(1.0, deadline=began + 0.1))
    assert found.cause is Cause.OUT_OF_TIME
    assert time.perf_counter() - began < 5


@on_linux
@pytest.mark.parametrize(("order", "solver"), [(45, "CLARABEL"), (75, "CLARABEL"), (150, "SCS")])
def test_ctrl_c_stops_a_conic_solver(order, solver):
    """The first runs in this process, and the second in another."""
    if order == 45 and not hasattr(clarabel.DefaultSolver, "set_termination_callback"):
        pytest.skip("this Clarabel cannot be interrupted")
    X = cp.Variable((order, order), PSD=True)
    data = np.random.default_rng(0).standard_normal(X.shape)
    problem = nrc.Problem(cp.Minimize(cp.sum_squares(X - data) + cp.norm1(X)))
    # With these a solver would go on for minutes.
    endless = {"max_step_fraction": 0.01}
    options = endless if solver == "CLARABEL" else {"scale": 1e-5, "adaptive_scale": False}
    timer = threading.Timer(1.0, os.kill, (os.getpid(), signal.SIGINT))
    # A process that a shell starts in the background ignores the signal.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    began = time.perf_counter()
    timer.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            problem.solve(solver, time_limit=30, **options)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, handler)
    assert time.perf_counter() - began < 6
    assert problem.status == cp.USER_LIMIT


def test_atoms_that_hold_problems_and_constraints_have_a_size():
    x, z = cp.Variable(2), cp.Variable(2)
    inner = cp.Problem(cp.Minimize(cp.norm1(x - z)), [z >= 1])
    demands.require_compilable(partial_optimize(inner, [z]), indicator([x >= 0]))
