"""The conic engine's proofs, and its estimates of what a solver will need."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import nrcmodel as nrc
from nrcmodel.linalg.cones import Cones
from nrcmodel.solvers.conic.demands import demand_of

A = np.random.default_rng(0).standard_normal((12, 6))
# Each is empty if the gap is positive.
SETS = {
    "slab": lambda x, gap: [A[0] @ x >= 1, A[0] @ x <= 1 - gap],
    "cap": lambda x, gap: [cp.norm(x) <= 1, x[0] + x[1] >= 2**0.5 + gap],
}


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize(
    ("gap", "loose", "status"),
    [(1e-4, 1e7, cp.INFEASIBLE), (1e-2, 1e12, cp.INFEASIBLE), (-1e-4, 1e7, cp.UNBOUNDED)],
)
def test_loose_bounds_do_not_make_an_empty_set_unbounded(name, gap, loose, status):
    x, z = cp.Variable(6), cp.Variable()
    constraints = [*SETS[name](x, gap), A[1:] @ x <= loose, z >= x[2]]
    problem = nrc.Problem(cp.Maximize(z), constraints)
    problem.solve()
    assert problem.status == status


def test_the_demand_counts_the_fill_that_cones_cause():
    """Overlapping groups: each row holds one unknown, so only the cones link them."""
    size, count, length = 2400, 1200, 8
    height = count * length
    columns = np.random.default_rng(0).integers(size, size=height)
    matrix = sp.csc_array((np.ones(height), (np.arange(height), columns)), (height, size))
    demand = demand_of(cp.CLARABEL, matrix, np.zeros(height), Cones(soc=np.full(count, length)))

    # The Schur complement that is left once the cones' rows are eliminated.
    blocks = sp.kron(sp.eye_array(count), np.eye(length) + 1)
    schur = sp.csc_array(sp.eye_array(size) + matrix.T @ blocks @ matrix)
    factor = splu(schur, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}).L
    assert demand.most_bytes >= 16 * factor.nnz
    assert demand.flops >= np.sum(np.diff(factor.indptr) ** 2.0)


@pytest.mark.parametrize("term", [cp.norm_inf, cp.log_sum_exp, cp.max])
def test_a_conic_cost_does_not_hide_a_ray(term):
    x, z = cp.Variable(6), cp.Variable()
    problem = nrc.Problem(cp.Minimize(term(A @ x) + z), [cp.sum_squares(x - 1) <= 1])
    problem.solve()
    assert problem.status == cp.UNBOUNDED
