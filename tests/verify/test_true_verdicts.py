"""Models off the beaten path, on which a verdict or a value was or could be false."""

import copy
import pickle
import threading
import time
import warnings
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scs
import verdicts
from oracles import forward_backward, relative_error, sparse_recovery

import nrcmodel as nrc
from nrcmodel.canon import constraints as reading
from nrcmodel.canon.layout import holding
from nrcmodel.canon.violations import worst_violation
from nrcmodel.model import losses
from nrcmodel.solve.whole import WholeModel
from nrcmodel.solvers.working_set import WorkingSet

Y = np.array([3.0, -1, 2, -4, 5])
A, DATA = sparse_recovery(20, 40, 6)


def least(cost, constraints=(), **options):
    problem = nrc.Problem(cp.Minimize(cost), constraints)
    problem.solve(**options)
    assert problem.status == cp.OPTIMAL
    return problem.value


@pytest.mark.parametrize(
    "nothing",
    [
        lambda x: 0.1 * x[0] + 0.2 * x[0] - 0.3 * x[0],
        lambda x: cp.sum((np.eye(5) - 1 / 5) @ x),
        lambda x: cp.sum(x - cp.mean(x)),
        lambda x: np.ones(5) @ ((np.eye(5) - 1 / 5) @ (x - 0.7)),
        lambda x: 0 * x[1] + 0.1 + 0.2 - 0.3,
    ],
)
def test_rounding_noise_is_no_constraint(nothing, engine):
    x = cp.Variable(5)
    assert least(cp.sum_squares(x - Y), [nothing(x) == 0], engine=engine) < 1e-12


@pytest.mark.parametrize("p", [4.0, 2.0, 8.0, np.float32(4), 0, 6, 3.0])
@pytest.mark.parametrize("exact", [False, True])
def test_a_power_has_the_domain_that_cvxpy_solves_on(p, exact, engine):
    is_recent = hasattr(cp.atoms.elementwise.power, "PowerApprox")
    if not is_recent and (exact or isinstance(p, np.float32)):
        pytest.skip("this CVXPY has no such power")
    x = cp.Variable(5)
    term = cp.power(x, p, approx=False) if exact else x**p
    cost = cp.sum_squares(x - Y) + 0.01 * cp.sum(term)
    found = least(cost, engine=engine)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert found == pytest.approx(cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL), rel=1e-6)


def test_a_minimum_on_the_edge_of_a_domain_has_a_finite_value(engine):
    x = cp.Variable(3)
    cost = cp.sum_squares(x - [1, -2, 3]) - cp.harmonic_mean(x)
    assert least(cost, engine=engine) == pytest.approx(4, rel=1e-6)


def test_complex_equalities_with_real_values_are_feasible():
    rng, X = np.random.default_rng(0), cp.Variable((3, 3), hermitian=True)
    v, *probes = rng.standard_normal((10, 3)) + 1j * rng.standard_normal((10, 3))
    rows = [cp.trace(np.outer(s, s.conj()) @ X) == abs(np.vdot(s, v)) ** 2 for s in probes]
    assert least(cp.real(cp.trace(X)), [X >> 0, *rows]) == pytest.approx(
        np.vdot(v, v).real, rel=1e-5
    )


def test_a_complex_symmetric_variable_is_symmetric():
    X = cp.Variable((2, 2), complex=True, symmetric=True)
    assert least(cp.sum_squares(X - np.array([[1, 1j], [1j, 2]]))) < 1e-12
    assert least(cp.sum_squares(X - np.array([[1, 1j], [-1j, 2]]))) == pytest.approx(2)


def test_a_parameter_that_cvxpy_does_not_list_is_followed():
    t, alpha = cp.Variable(), cp.Parameter(value=0.3)
    problem = nrc.Problem(cp.Maximize(t), [cp.PowCone3D(1, 4, t, alpha)])
    for alpha.value in (0.3, 0.7):
        assert problem.solve() == pytest.approx(4 ** (1 - alpha.value), rel=1e-6)


@pytest.mark.parametrize("limit", [lambda x: x >= 0, lambda x: cp.norm(cp.neg(x), 3) <= 0])
def test_a_copy_of_a_variable_is_that_variable(limit):
    x = cp.Variable(5)
    twin = pickle.loads(pickle.dumps(x))
    assert least(cp.sum_squares(x - Y), [limit(twin)]) == pytest.approx(17, rel=1e-5)
    np.testing.assert_array_equal(twin.value, x.value)


@pytest.mark.parametrize("size", [1e-6, 1e6, 1e9])
@pytest.mark.parametrize("atom", [cp.inv_pos, lambda t: cp.power(t, -2) * 1.0])
def test_a_rotated_cone_keeps_its_digits(atom, size):
    t = cp.Variable()
    assert least(t, [atom(t) <= atom(cp.Constant(size)).value]) == pytest.approx(size, rel=1e-6)


@pytest.mark.parametrize("level", [5, 23, 40])
def test_a_huge_exponential_is_found(level):
    if level == 40 and np.lib.NumpyVersion(scs.__version__) < "3.4.0":
        pytest.skip("Clarabel cannot reach exp(40), and SCS can only from 3.4 on")
    x, t = cp.Variable(), cp.Variable()
    assert least(t, [cp.exp(x) <= t, x >= level]) == pytest.approx(np.exp(level), rel=1e-6)


def test_terms_that_are_not_read_are_equilibrated():
    x, M = cp.Variable(3), np.random.default_rng(0).standard_normal((5, 3))
    expected = cp.Problem(cp.Minimize(cp.norm_inf(M @ x - Y))).solve(cp.CLARABEL)
    assert least(cp.norm_inf(M @ x / 1e12 - Y)) == pytest.approx(expected, rel=1e-6)


def test_a_faint_slope_is_unbounded(engine):
    x, t = cp.Variable(5), cp.Variable()
    assert (
        nrc.Problem(cp.Minimize(cp.sum_squares(x - Y) + 1e-10 * t)).solve(engine=engine) == -np.inf
    )


def test_an_indefinite_hermitian_point_is_infeasible():
    X = cp.Variable((2, 2), hermitian=True)
    problem = nrc.Problem(cp.Minimize(cp.real(cp.trace(X))), [X >> 0])
    assert problem.evaluate({X: np.array([[1, 2j], [-2j, 1]])}) == np.inf
    assert problem.evaluate({X: np.array([[1, 1j], [-1j, 1]])}) == 2


@pytest.mark.parametrize("unit", [1, 1e4, 1e5])
def test_huber_in_a_ball_on_large_data(unit, engine):
    x = cp.Variable(40)

    def model(unit):
        return cp.sum(cp.huber(A @ x - unit * DATA, unit)), [cp.norm(x) <= unit / 2]

    cost, ball = model(1)
    expected = cp.Problem(cp.Minimize(cost), ball).solve(cp.CLARABEL)
    assert least(*model(unit), engine=engine) == pytest.approx(unit**2 * expected, rel=1e-6)


def test_an_infinite_limit_is_no_limit(engine):
    X = cp.Variable((5, 2))
    limits = [cp.norm(X, "fro") <= np.inf, cp.norm(X, axis=0) <= np.array([np.inf, 1])]
    found = least(cp.sum_squares(X - np.c_[Y, Y]), limits, engine=engine)
    assert found == pytest.approx((np.linalg.norm(Y) - 1) ** 2)
    assert limits[0].dual_value == 0
    np.testing.assert_allclose(limits[1].dual_value, [0, 2 * np.linalg.norm(Y) - 2], rtol=1e-4)


@pytest.mark.parametrize("solver", ["OSQP", "HIGHS"])
@pytest.mark.parametrize("loss", [cp.huber, lambda t: cp.square(cp.pos(t))])
def test_a_quadratic_program_runs_on_a_quadratic_solver(loss, solver):
    if solver not in cp.installed_solvers():
        pytest.skip(f"{solver} is not installed")
    x = cp.Variable(5)
    cost = cp.sum(loss(Y - x)) + cp.sum_squares(x)
    assert least(cost, solver=solver) == pytest.approx(
        cp.Problem(cp.Minimize(cost)).solve(), rel=1e-5
    )


def test_cvxpys_keywords_are_taken_at_their_defaults():
    x = cp.Variable(5)
    keywords = dict.fromkeys(["gp", "qcp", "requires_grad", "solver_verbose"], False)
    assert least(cp.sum_squares(x - Y), **keywords) == 0
    with pytest.raises(nrc.ModelError, match="gp=True"):
        least(cp.sum_squares(x - Y), gp=True)


@pytest.mark.parametrize("stored", [lambda S: S.round(6), lambda S: S.astype("float32")])
@pytest.mark.parametrize("unit", [1, 1e-2])
def test_a_singular_covariance_may_be_rounded(stored, unit):
    S, w = stored(unit * np.cov(A[:8, :20].T)), cp.Variable(20)
    assert np.linalg.eigvalsh(S.astype(float))[0] < 0
    cost, simplex = cp.quad_form(w, cp.psd_wrap(S)) - unit * DATA @ w, [w >= 0, cp.sum(w) == 1]
    expected = cp.Problem(cp.Minimize(cost), simplex).solve(cp.CLARABEL)
    assert least(cost, simplex) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    "fit",
    [
        lambda x, y, seen: cp.sum_squares((x - y)[seen]),
        lambda x, y, seen: cp.sum_squares(cp.multiply(seen, x - y)),
        lambda x, y, seen: cp.sum(cp.square(x - y)[seen]),
        lambda x, y, seen: cp.sum_squares((np.diag(y / y) @ x - y)[np.flatnonzero(seen)]),
    ],
)
def test_nan_is_refused_only_where_it_is_used(fit):
    x, y = cp.Variable(5), np.where(Y > 0, Y, np.nan)
    least(fit(x, y, Y > 0) + nrc.gmc(x))
    np.testing.assert_allclose(x.value, np.maximum(Y, 0), atol=1e-5)
    with pytest.raises(nrc.ModelError, match="NaN"):
        least(fit(x, y, Y > -2) + nrc.gmc(x))


def test_a_mask_is_not_dropped():
    x, masked = cp.Variable(5), np.ma.masked_less(Y, 0)
    with pytest.raises(nrc.ModelError, match="mask"):
        nrc.group_gmc(x, np.arange(5), weights=masked)
    with pytest.raises(nrc.ModelError, match="mask"):
        nrc.Problem(cp.Minimize(cp.norm1(x))).evaluate({x: masked})


@pytest.mark.parametrize("container", [dict, pd.Series])
def test_group_weights_go_by_label(container):
    x = cp.Variable(3, value=np.array([1.0, 10, 100]))
    weights = container({"c": 3.0, "a": 1.0, "b": 2.0})
    assert nrc.group_gmc(x, ["a", "b", "c"], weights=weights, theta=0).value == pytest.approx(321)
    with pytest.raises(nrc.ModelError, match="labels"):
        nrc.group_gmc(x, ["a", "b", "d"], weights=weights)


def test_threads_leave_the_warning_filters_alone():
    def solve():
        for _ in range(10):
            x = cp.Variable(5)
            found.append(least(cp.sum_squares(x - Y) + cp.norm_inf(x), engine="conic"))

    before, found = list(warnings.filters), []
    threads = [threading.Thread(target=solve) for _ in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert len(found) == 40 and warnings.filters == before


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda p: pickle.loads(pickle.dumps(p))])
def test_a_solved_problem_can_be_copied(duplicate, engine):
    x = cp.Variable(5)
    problem = nrc.Problem(cp.Minimize(cp.sum_squares(x - Y) + nrc.gmc(x)), [cp.norm(x, 3) <= 4])
    value, other = problem.solve(engine=engine), duplicate(problem)
    assert (other.status, other.value) == (cp.OPTIMAL, value)
    assert other.solve(engine=engine, warm_start=False) == pytest.approx(value)


def test_the_deadline_holds_in_the_first_iteration(monkeypatch):
    clock = iter(np.arange(0, 1e6, 10.0))
    monkeypatch.setattr(time, "perf_counter", lambda: next(clock))
    x = cp.Variable(40)
    problem = nrc.Problem(cp.Minimize(cp.sum_squares(A @ x - DATA) + nrc.gmc(x)))
    with pytest.warns(nrc.NRCWarning, match="first iteration"):
        problem.solve(time_limit=1)
    assert (problem.status, problem.result.iterations, x.value) == (cp.USER_LIMIT, 0, None)


def test_an_engine_that_lies_is_overruled(monkeypatch):
    honest = WorkingSet.solve

    def lying(step, program, start, goal):
        found = honest(step, program, start, goal)
        return replace(found, x=0.9 * found.x, images=program.images(0.9 * found.x), face=None)

    monkeypatch.setattr(WorkingSet, "solve", lying)
    x = cp.Variable(40)
    problem = nrc.Problem(cp.Minimize(0.5 * cp.sum_squares(A @ x - DATA) + 2 * nrc.gmc(x)))
    problem.solve()
    assert problem.status == cp.OPTIMAL
    assert "working set failed: the optimality conditions" in problem.result.notes[0]
    assert relative_error(x.value, forward_backward(A, DATA, 2.0, 0.8)) < 1e-5


def test_a_misread_constraint_is_caught(monkeypatch):
    monkeypatch.setitem(reading.SIGNS, "inequality", -1.0)
    x = cp.Variable(5)
    with pytest.raises(nrc.SolveError, match="the constraint"):
        least(cp.sum_squares(x - Y), [x >= 0])


def test_a_misread_cost_is_caught(monkeypatch):
    monkeypatch.setattr(losses, "LOGISTIC", losses.EXPONENTIAL)
    x = cp.Variable(5)
    problem = nrc.Problem(cp.Minimize(cp.sum_squares(x - Y) + cp.sum(cp.logistic(x))))
    with pytest.warns(nrc.NRCWarning, match="accuracy"):
        problem.solve()
    assert problem.status == cp.OPTIMAL_INACCURATE
    assert "differs from CVXPY" in problem.result.notes[0]


def test_the_members_that_scripts_use():
    x, lam = cp.Variable(5, "x"), cp.Parameter(name="lam", nonneg=True, value=1.0)
    problem = nrc.Problem(cp.Minimize(cp.sum_squares(x - Y) + lam * nrc.gmc(x)))
    assert problem.solver_stats is None and problem.is_dcp() and nrc.__version__
    problem.solve(solver="SCS")
    assert (problem.var_dict["x"] is x) and (problem.param_dict["lam"] is lam)
    assert any(np.array_equal(constant.value, Y) for constant in problem.constants())
    stats = problem.solver_stats
    assert (stats.solver_name, stats.num_iters) == ("SCS", problem.result.iterations)


@pytest.mark.parametrize("seed", [*range(60), 2682, 2929, 4223])
def test_random_models_over_all_atoms(seed):
    outcome = verdicts.judge(seed)
    own_divergence = cp.quantum_rel_entr(np.eye(2), np.eye(2)).value
    if "quantum_rel_entr" in outcome.description and abs(own_divergence) > 1e-9:
        pytest.skip("this CVXPY gives the atom a wrong value, which the check relies on")
    if "quantum_cond_entr" in outcome.description and outcome.kind == "both short":
        pytest.skip("Clarabel has too few digits on this atom's cones, in plain CVXPY too")
    assert outcome.kind in ("right", "no oracle"), outcome


@pytest.mark.parametrize("seed", range(4))
def test_a_linear_cost_that_cancels_a_norm_does_not_loosen_optimal(seed):
    # ‖X‖* ≥ tr X with equality on X ⪰ 0, and the data are fitted by such an X of trace 1.
    rng, X = np.random.default_rng(seed), cp.Variable((3, 3))
    root, design = rng.standard_normal((3, 2)), rng.standard_normal((5, 9))
    y = design @ (root @ root.T / np.sum(root**2)).ravel()
    penalty = 200 * (cp.normNuc(X) - 0.999 * cp.trace(X))
    cost = cp.sum_squares(design @ cp.vec(X, order="F") - y) + penalty
    assert least(cost, [cp.trace(X) == 1]) == pytest.approx(0.2, rel=1e-5)


@pytest.mark.parametrize("unit", [1.0, 1e5, 1e8])
@pytest.mark.parametrize("atom", [cp.inv_pos, lambda t: cp.power(t, -2), cp.inv_prod])
def test_a_miss_is_seen_though_the_sides_are_tiny_beside_the_argument(unit, atom):
    x = cp.Variable(2, value=np.zeros(2))
    left = atom(x + unit)
    limit = left <= 0.9 * left.value
    miss = worst_violation([limit], lambda point: holding([x], [point]), x.value, lambda: 0.0)[0]
    assert miss == pytest.approx(0.1 / 1.9)


def test_a_wrong_answer_to_the_whole_model_is_overruled(monkeypatch):
    def trend(y):
        x = cp.Variable(400)
        cost = cp.sum_squares(x - y) + 30 * nrc.enhance(cp.norm1(cp.diff(x, 2)))
        problem = nrc.Problem(cp.Minimize(cost))
        problem.solve()
        assert problem.status == cp.OPTIMAL
        return x.value, problem.result.engines[0]

    def lying(whole, *arguments):
        found, *others = honest(whole, *arguments)
        x = 0.9 * found.solution.x
        solution = replace(found.solution, x=x, images=found.program.images(x))
        return [replace(found, solution=solution), *others]

    y = abs(np.arange(400) - 150) / 50 + np.random.default_rng(0).normal(0, 0.3, 400)
    (expected, engine), honest = trend(y), WholeModel.by_interior_point
    monkeypatch.setattr(WholeModel, "by_interior_point", lying)
    assert engine == "interior point" and relative_error(trend(y)[0], expected) < 1e-4
