"""Products by slicing against SciPy's own."""

import numpy as np
import pytest
import scipy.sparse as sp

from nrcmodel.linalg.maps import wrap
from nrcmodel.linalg.stencils import find_stencils

GRID = np.arange(20 * 30 * 7).reshape(20, 30, 7)


def rows_of(*taps):
    """The matrix whose rows have each value at the matching entry of each array of columns."""
    blocks = (
        sp.csr_array((np.full(c.size, v), (np.arange(c.size), c.ravel())), (c.size, GRID.size))
        for v, c in taps
    )
    return sum(blocks).tocsr()


def gradient(axis, mode):
    ahead = GRID.take(np.arange(GRID.shape[axis]) + 1, axis, mode=mode)
    return rows_of((1.0, ahead), (-1.0, GRID))


ACROSS = rows_of((1.0, GRID[:-1, 1:]), (-1.0, GRID[:-1, :-1]))
DOWN = rows_of((1.0, GRID[1:, :-1]), (-1.0, GRID[:-1, :-1]))
REGULAR = {
    "gradient": sp.vstack([ACROSS, DOWN], format="csr"),
    "reflecting": sp.vstack([gradient(axis, "clip") for axis in range(3)], format="csr"),
    "wrapping": sp.vstack([gradient(axis, "wrap") for axis in range(3)], format="csr"),
    "mask": sp.diags_array(1.0 * (GRID.ravel() % 3 > 0)).tocsr(),
    "second differences": rows_of((0.5, GRID[:-2]), (-1.0, GRID[1:-1]), (0.5, GRID[2:])),
    "transposed": rows_of((2.0, GRID.T)),
    "reversed": rows_of((1.0, GRID[::-1, :, 1:]), (3.0, GRID[::-1, :, :-1])),
}
IRREGULAR = {
    "repeated": sp.vstack([ACROSS, ACROSS], format="csr"),
    "shuffled": ACROSS[np.random.default_rng(0).permutation(ACROSS.shape[0])],
    "one row less": ACROSS[1:],
    "weighted": sp.diags_array(np.arange(1.0, ACROSS.shape[0] + 1)).tocsr() @ ACROSS,
    "random mask": sp.diags_array(1.0 * (np.cos(GRID.ravel() ** 2) > 0)).tocsr(),
}


@pytest.mark.parametrize("name", REGULAR | IRREGULAR)
def test_a_map_that_is_used_often_keeps_its_products(name):
    matrix, rng = (REGULAR | IRREGULAR)[name], np.random.default_rng(0)
    assert (find_stencils(matrix) is not None) == (name in REGULAR)
    own = wrap(matrix)
    for _ in range(5):
        x, y = rng.standard_normal(2 * matrix.shape[1])[::2], rng.standard_normal(matrix.shape[0])
        np.testing.assert_allclose(own @ x, matrix @ x, rtol=1e-13, atol=1e-13)
        np.testing.assert_allclose(own.adjoint(y), matrix.T @ y, rtol=1e-13, atol=1e-11)
