"""Every kind of LinearMap against the same operations on a NumPy matrix."""

import numpy as np
import pytest
import scipy.sparse as sp

from nrcmodel.linalg.blocks import stack_columns, stack_rows
from nrcmodel.linalg.maps import Dense, Diagonal, Sparse, selection

RNG = np.random.default_rng(0)
FULL, VALUES = RNG.standard_normal((5, 5)), np.array([2.0, 0, -1, 3, 0.5])
THIN, PICKS = FULL * (RNG.random((5, 5)) < 0.4), np.array([4, 0, 0, 2, 1])
KINDS = {
    "dense": (Dense(FULL), FULL),
    "by rows": (Sparse(sp.csr_array(THIN)), THIN),
    "by columns": (Sparse(sp.csc_array(THIN)), THIN),
    "diagonal": (Diagonal(VALUES), np.diag(VALUES)),
    "selection": (selection(PICKS, 5), np.eye(5)[PICKS]),
}
X, W = RNG.standard_normal(5), RNG.random(5)


def check(found, expected):
    assert found.shape == expected.shape
    x, y = np.cos(np.arange(expected.shape[1])), np.sin(1 + np.arange(expected.shape[0]))
    np.testing.assert_allclose(found @ x, expected @ x, atol=1e-12)
    np.testing.assert_allclose(found.adjoint(y), expected.T @ y, atol=1e-12)
    np.testing.assert_allclose(found.dense(), expected, atol=1e-12)
    np.testing.assert_allclose(found.sparse().toarray(), expected, atol=1e-12)


@pytest.mark.parametrize("kind", KINDS)
def test_a_map_is_its_matrix(kind):
    M, A = KINDS[kind]
    for found, expected in [
        (M, A),
        (M.T, A.T),
        (-M, -A),
        (abs(M), abs(A)),
        (M.compact(), A),
        (M.rows(PICKS[:3]), A[PICKS[:3]]),
        (M.columns(PICKS[:3]), A[:, PICKS[:3]]),
        (M.scale_rows(X), X[:, None] * A),
        (M.scale_columns(X), A * X),
        (M.gram(W), A.T @ (W[:, None] * A)),
    ]:
        check(found, expected)
    np.testing.assert_allclose(M.column_squares(W), W @ A**2)
    np.testing.assert_allclose(M.row_squares(W), A**2 @ W)
    np.testing.assert_array_equal(M.row_counts(), np.count_nonzero(A, axis=1))


@pytest.mark.parametrize("second", KINDS)
@pytest.mark.parametrize("first", KINDS)
def test_maps_of_any_two_kinds_combine(first, second):
    (M, A), (N, B) = KINDS[first], KINDS[second]
    check(M @ N, A @ B)
    check(M - N, A - B)
    check(stack_rows([M, N], 5), np.vstack([A, B]))
    check(stack_columns([M, N]), np.hstack([A, B]))
    assert M.equals(N) == np.array_equal(A, B)
