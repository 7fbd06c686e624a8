"""A slice of the zoo: each model at its small size and its middle weight."""

import warnings

import beyond_the_zoo
import cvxpy as cp
import numpy as np
import pytest
import zoo

import nrcmodel as nrc


@pytest.mark.filterwarnings("ignore:.*too many subexpressions")
@pytest.mark.parametrize("name", [name for name in zoo.ZOO if name != "co2"])  # needs statsmodels
def test_the_convex_model_agrees_with_clarabel_and_the_enhanced_one_improves_on_it(name):
    build, size, _ = zoo.ZOO[name]
    plain, enhanced = build(size, zoo.unchanged), build(size, nrc.enhance)
    objective = zoo.objective(plain, plain.weights[1])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        least = cp.Problem(objective, plain.constraints).solve(cp.CLARABEL)
    convex = nrc.Problem(objective, plain.constraints)
    assert convex.solve(warm_start=False) == pytest.approx(least, rel=1e-5)
    solution = [variable.value for variable in convex.variables()]

    problem = nrc.Problem(zoo.objective(enhanced, plain.weights[1]), enhanced.constraints)
    at_convex = problem.evaluate(dict(zip(problem.variables(), solution, strict=True)))
    value = problem.solve()
    assert problem.status == convex.status == "optimal"
    # The envelope is positive at the convex model's solution, and moves the minimiser away from it.
    assert at_convex < least - 1e-4 * abs(least)
    assert value < at_convex - 1e-6 * abs(least)


@pytest.mark.parametrize(
    "name",
    ["shared_baseline", "ball_and_budget", "one_odd_constraint", "portfolio_rebalancing",
     "hierarchical_interactions", "tracking_with_faults"],
)  # fmt: skip
def test_awkward_structures_stay_on_the_interior_point_method(name):
    loss, regulariser, constraints = beyond_the_zoo.MODELS[name](np.random.default_rng(0))
    problem = nrc.Problem(cp.Minimize(loss + nrc.enhance(regulariser)), constraints)
    problem.solve()
    assert (problem.status, problem.result.engines[0]) == ("optimal", "interior point")
