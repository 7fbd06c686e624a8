"""A slice of the zoo: each model at its small size and its middle weight."""

import warnings

import cvxpy as cp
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
