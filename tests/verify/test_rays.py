"""A ray proves nothing if its gain could hide in the tolerance on an idle move."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import nrcmodel as nrc
from nrcmodel.linalg.cones import Cones
from nrcmodel.verify.rays import proves_infeasible, proves_unbounded


def test_an_epigraph_cannot_fall_beside_an_idle_move():
    # Minimise e subject to e >= t + q >= 0, whose minimum is 0.
    A, c = sp.csr_array([[-1.0, 1, 1], [0, -1, -1]]), np.array([1.0, 0, 0])
    ray = np.array([-1e-8, 1, -1])
    assert not proves_unbounded(np.zeros(3), c, A, Cones(nonneg=2), ray)
    assert proves_unbounded(np.zeros(3), c, A[:1], Cones(nonneg=1), np.array([-1.0, -1, 0]))


def test_a_repeated_equality_does_not_make_a_set_empty():
    # x == w twice, and w >= 1.
    A, b = sp.csr_array([[1.0, -1], [1, -1], [0, -1]]), np.array([0.0, 0, -1])
    assert not proves_infeasible(A, b, Cones(zero=2, nonneg=1), np.array([1, -1, 1e-8]))


@pytest.mark.parametrize("seed", range(8))
def test_a_sorted_norm_that_leaves_only_noise_in_x(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(6)
    y, weights = rng.standard_normal(6), np.sort(rng.random(6))[::-1]
    loss = 0.5 * cp.sum_squares(nrc.convolve(x, rng.random(3)) - y)
    problem = nrc.Problem(cp.Minimize(loss + 30 * nrc.enhance(cp.dotsort(cp.abs(x), weights))))
    assert problem.solve(time_limit=10) == pytest.approx(y @ y / 2)
    assert problem.status == cp.OPTIMAL
    assert not any("failed" in note for note in problem.result.notes)
