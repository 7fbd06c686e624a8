"""The check of a point and of a ray, on answers that no solver would give."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import nrcmodel as nrc
from nrcmodel.linalg.cones import Cones
from nrcmodel.model.multipliers import Multipliers
from nrcmodel.verify.optimality import check_program
from nrcmodel.verify.rays import proves_infeasible, proves_unbounded

Y = np.array([1.0, 2, 3])
CONSTRAINTS = {
    "box": lambda x, limit: x <= limit,
    "row": lambda x, limit: cp.sum(x) <= 2 * limit,
    "ball": lambda x, limit: cp.norm(x) <= limit,
}


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_a_stationary_point_passes_only_if_it_is_feasible(name):
    def residual(limit):
        x = cp.Variable(3)
        problem = nrc.Problem(cp.Minimize(cp.sum_squares(x - Y)), [CONSTRAINTS[name](x, limit)])
        program = problem._canon.model().convex
        zero = Multipliers(balls=(np.zeros(3),) * len(program.balls))
        return check_program(program, Y, program.images(Y), lambda _: zero).kkt_residual

    assert residual(4) < 1e-9 and residual(2) > 0.05


@pytest.mark.parametrize(("tilt", "is_proof"), [(0, True), (1e-4, False)])
def test_a_ray_that_is_slightly_off_proves_nothing(tilt, is_proof):
    A, cones, ray = sp.csr_array([[1, -1], [-1, 1 + tilt]]), Cones(nonneg=2), np.ones(2)
    # With the tilt, the two half-planes meet far away, and bound the cost there.
    assert proves_infeasible(A, -np.ones(2), cones, ray) == is_proof
    assert proves_unbounded(np.zeros(2), -np.ones(2), A, cones, ray) == is_proof
