"""Which solvers a model gets, and that nothing but the model and the engine decides it."""

import ast
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import scs
from clarabel import SolverStatus

import nrcmodel as nrc
from nrcmodel.solve.plan import Method
from nrcmodel.solvers.conic.interfaces import CLARABEL_ENDINGS, SCS_ENDINGS

RNG = np.random.default_rng(0)
A, Y = RNG.standard_normal((20, 40)), RNG.standard_normal(20)
SIGNAL = np.cumsum(RNG.standard_normal(2000))
IMAGE = np.kron(RNG.random((4, 4)), np.ones((16, 16))) + 0.1 * RNG.standard_normal((64, 64))
DCA, IPM, CONES = Method.DCA, Method.INTERIOR_POINT, Method.CONE_PROGRAM
CONIC = ("conic (CLARABEL)", "conic (SCS)")


def lasso(*more):
    x = cp.Variable(40)
    return cp.sum_squares(A @ x - Y) + nrc.gmc(x) + sum(term(x) for term in more)


def denoising(data, penalty):
    x = cp.Variable(data.shape)
    return cp.sum_squares(x - data) + 0.1 * penalty(x)


def trend():
    return denoising(SIGNAL, lambda x: 500 * nrc.gmc(cp.diff(x, 2)))


def deblurring():
    X = cp.Variable(IMAGE.shape)
    return cp.sum_squares(nrc.convolve(X, np.ones((3, 3)) / 9) - IMAGE) + 0.1 * nrc.tv(X)


def plan_of(cost, **options):
    problem = nrc.Problem(cp.Minimize(cost))
    problem.solve(**options)
    assert problem.status == cp.OPTIMAL
    return problem._plain.workspace.plan


def outline(plan):
    return [stage.method for stage in plan.stages], plan.steps[0].names


@pytest.mark.parametrize(
    ("cost", "stages", "x_step"),
    [
        (lasso, [DCA, IPM, CONES, DCA], ("working set", "interior point")),
        (lambda: denoising(SIGNAL, nrc.tv), [DCA, IPM, CONES, DCA], ("segments", "interior point")),
        (trend, [IPM, CONES, DCA], ("interior point",)),
        (lambda: denoising(A, nrc.nuclear), [DCA, CONES, DCA], ("proximal gradient", "PDHG")),
        (lambda: denoising(IMAGE, nrc.nuclear), [DCA], ("proximal gradient", "PDHG")),
        (deblurring, [DCA], ("PDHG",)),
        (lambda: lasso(cp.log_sum_exp), [IPM, CONES, DCA], ()),
    ],
)
def test_the_structure_decides_the_stages_and_the_solvers(cost, stages, x_step):
    methods, names = outline(plan_of(cost(), tol=1e-3))
    assert (methods, names[:-2], sorted(names[-2:])) == (stages, x_step, list(CONIC))


@pytest.mark.parametrize("cost", [lasso, trend])
@pytest.mark.parametrize(
    "options",
    [{"max_iter": 79}, {"time_limit": 60}, {"callback": id}, {"max_step_fraction": 0.9}],
    ids=str,
)
def test_no_other_option_changes_the_plan(cost, options):
    assert outline(plan_of(cost(), **options)) == outline(plan_of(cost()))


def test_few_iterations_are_enough_for_a_trend_filter():
    problem = nrc.Problem(cp.Minimize(trend()))
    problem.solve(max_iter=1)
    assert (problem.status, problem.result.engines[0]) == (cp.OPTIMAL, "interior point")


def test_the_plain_iteration_and_a_named_engine_are_dca_alone():
    assert outline(plan_of(lasso(), accelerate=False))[0] == [DCA]
    assert outline(plan_of(lasso(), engine="conic")) == ([DCA], CONIC)
    assert outline(plan_of(lasso(), solver="OSQP")) == ([DCA], ("cvxpy (OSQP)",))


def test_tol_chooses_between_the_two_solvers_of_an_image_and_the_plan_says_so():
    convex = lambda x: nrc.tv(x, theta=0)  # noqa: E731
    assert plan_of(denoising(IMAGE, convex), tol=1e-3).steps[0].names[0] == "dual gradient"
    tight = plan_of(denoising(IMAGE, convex), tol=1e-5).steps[0]
    assert tight.names[0] == "PDHG"
    assert "tol" in tight.passed_over["dual gradient"]


def test_tol_chooses_the_solver_of_a_graph_in_the_same_way():
    rng = np.random.default_rng(0)
    first = rng.integers(4000, size=8000)
    second = (first + rng.integers(1, 4000, size=8000)) % 4000
    cost = denoising(rng.standard_normal(4000), lambda x: cp.norm1(x[first] - x[second]))
    assert plan_of(cost, tol=1e-3).steps[0].names[0] == "dual gradient"
    assert plan_of(cost).steps[0].names[0] == "PDHG"


def test_verbose_prints_the_plan_with_its_reasons(capsys):
    plan = plan_of(lasso(cp.log_sum_exp), verbose=True)
    shown = capsys.readouterr().out
    assert all(f"{stage.method.value}: {stage.reason}" in shown for stage in plan.stages)
    assert "not working set, which needs terms with a native form, unlike log_sum_exp" in shown


def test_dca_gives_way_when_its_budget_is_spent():
    columns, x = np.cumsum(RNG.standard_normal((30, 60)), axis=1), cp.Variable(60)
    fit = cp.sum_squares(columns @ x - columns[:, 20])
    problem = nrc.Problem(cp.Minimize(fit + 0.01 * nrc.group_gmc(x, np.arange(60) // 3)))
    problem.solve()
    assert problem.status == cp.OPTIMAL
    assert problem.result.notes == ("DCA gave way: over budget",)
    assert problem.result.engines == ("interior point",) * 2


def test_every_status_of_the_solvers_is_in_our_tables():
    assert {name for name in dir(SolverStatus) if name[0].isupper()} <= set(CLARABEL_ENDINGS)
    names = ("SOLVED", "INFEASIBLE", "UNBOUNDED", "UNFINISHED", "INDETERMINATE", "FAILED", "SIGINT")
    meanings = {"SOLVED": cp.OPTIMAL, "INFEASIBLE": cp.INFEASIBLE, "UNBOUNDED": cp.UNBOUNDED}
    codes = {getattr(scs, name): name.split("_")[0] for name in dir(scs) if name.startswith(names)}
    assert {code: meanings.get(name) for code, name in codes.items()} == SCS_ENDINGS


LAYERS = ["linalg", "model", "canon", "convexity", "verify", "solvers", "solve", "atoms"]
LAYERS += ["adaptive", "tuning", "problem", "estimators"]


@pytest.mark.parametrize("layer", LAYERS[:-2])
def test_imports_run_one_way(layer):
    files = list((Path(nrc.__file__).parent / layer).rglob("*.py"))
    nodes = [node for path in files for node in ast.walk(ast.parse(path.read_text("utf-8")))]
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    used = {name.split(".")[1] for name in modules if name.startswith("nrcmodel.")}
    assert files
    assert not used & set(LAYERS[LAYERS.index(layer) + 1 :])


def test_the_blur_of_a_short_signal_is_factored():
    x = cp.Variable(200)
    fit = cp.sum_squares(nrc.convolve(x, np.hanning(9))[::2] - np.arange(100) // 30)
    problem = nrc.Problem(cp.Minimize(fit + nrc.tv(x)))
    problem.solve()
    assert (problem.status, problem.result.engines[0]) == ("optimal", "interior point")


def test_the_norms_of_a_column_or_row_are_solved_as_those_of_a_vector():
    A, found = np.random.default_rng(0).standard_normal((20, 40)), []
    for shape, order in ((40, 1), ((40, 1), 1), ((1, 40), "inf")):
        x = cp.Variable(shape)
        fit = cp.sum_squares(A @ cp.vec(x, order="F") - A[:, :3].sum(axis=1))
        problem = nrc.Problem(cp.Minimize(fit + 4 * nrc.enhance(cp.norm(x, order))))
        problem.solve()
        assert (problem.status, *problem.result.engines) == ("optimal", *["working set"] * 2)
        found.append(x.value.ravel())
    np.testing.assert_allclose(found[1:], [found[0]] * 2, atol=1e-8)
