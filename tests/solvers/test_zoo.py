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

    problem = nrc.Problem(zoo.objective(enhanced, plain.weights[1]), enhanced.constraints)
    value = problem.solve()
    assert problem.status == convex.status == "optimal"
    assert value < least  # the envelope of a nonnegative regulariser is nonnegative
