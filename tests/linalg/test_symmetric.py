"""Every factorisation of a symmetric matrix, against NumPy's dense solve."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from nrcmodel.linalg.congruences import Congruence, CongruenceSum, beside
from nrcmodel.linalg.factors import narrow_order
from nrcmodel.linalg.maps import identity, wrap
from nrcmodel.linalg.nullspace import null_basis
from nrcmodel.linalg.symmetric import fill, sparse
from nrcmodel.linalg.symmetric.banded import BandedFactoriser
from nrcmodel.linalg.symmetric.bordered import BorderedFactoriser
from nrcmodel.linalg.symmetric.dense import DenseFactoriser
from nrcmodel.linalg.symmetric.pattern import Pattern


def quasi_definite(rng, links, signs):
    """A matrix with these links whose diagonal dominates, in units that span eight decades."""
    matrix = np.triu(links * rng.standard_normal(links.shape), 1)
    matrix += matrix.T
    matrix += np.diag(signs * (1 + np.abs(matrix).sum(axis=1)))
    unit = 10 ** rng.uniform(-2, 2, len(signs))
    return unit[:, None] * matrix * unit, unit


def banded(pattern):
    return BandedFactoriser(pattern, narrow_order(pattern.graph)[0])


def assert_solves(solve, matrix, unit, rng):
    x = rng.standard_normal(len(unit))
    np.testing.assert_allclose(unit * solve(matrix @ (x / unit)), x, atol=1e-10)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("method", ["columns", "fronts", "band", "border", "band and border"])
def test_a_pattern_is_factored_again_and_again(method, seed, monkeypatch):
    rng, size = np.random.default_rng(seed), 260
    # From many separate parts to one; and a few unknowns that are linked to half of all.
    links = rng.random((size, size)) < (0.002, 0.006, 0.02, 0.1)[seed]
    links[:, -3:] = rng.random((size, 3)) < 0.5 * (seed > 0)
    signs, in_border = rng.choice([-1.0, 1.0], size), rng.random(size) < 0.2
    pattern = Pattern.of(*np.nonzero(np.triu(links) | np.eye(size, dtype=bool)), size)[0]
    monkeypatch.setattr(sparse, "_FRONTAL_FLOPS", -1 if method == "fronts" else np.inf)
    bordered = partial(BorderedFactoriser, pattern, in_border, signs)
    factoriser = {
        "band": partial(banded, pattern),
        "border": partial(bordered, sparse.SparseFactoriser),
        "band and border": partial(bordered, banded),
    }.get(method, partial(sparse.SparseFactoriser, pattern))()
    for _ in range(3):
        matrix, unit = quasi_definite(rng, links, signs)
        assert_solves(factoriser.factor(matrix[pattern.rows, pattern.columns]), matrix, unit, rng)


@pytest.mark.parametrize("runs", [(90,), (70, 80), (70, 80, 5), (70, 3, 80), (5, 5)])
@pytest.mark.parametrize("is_definite", [True, False])
def test_a_dense_matrix_whose_blocks_may_not_have_the_promised_signs(runs, is_definite):
    rng, signs = np.random.default_rng(0), np.repeat((-1.0) ** np.arange(len(runs)), runs)
    actual = signs.copy()
    actual[sum(runs[:2]) - 1] *= 1 if is_definite else -1
    factoriser = DenseFactoriser(signs)
    for _ in range(2):
        matrix, unit = quasi_definite(rng, np.ones((len(signs),) * 2), actual)
        assert_solves(factoriser.factor(matrix.copy()), matrix, unit, rng)


@pytest.mark.parametrize("make", [banded, sparse.SparseFactoriser])
def test_a_singular_matrix_is_refused(make):
    pattern = Pattern.of(np.array([0, 0, 1]), np.array([0, 1, 1]), 2)[0]
    with pytest.raises(np.linalg.LinAlgError):
        make(pattern).factor(np.ones(3))


def test_a_sum_of_congruences_with_long_and_short_rows():
    rng, size = np.random.default_rng(0), 60
    M = rng.standard_normal((40, size)) * (rng.random((40, size)) < 0.05)
    M[::8, :45] = rng.standard_normal((5, 45))
    M[:, -2:] = 0
    matrix, unknowns = wrap(sp.csr_array(M)), size - 1 - np.arange(40) % 2
    varying = [Congruence(identity(size)), Congruence(matrix), beside(matrix, unknowns)]
    diagonal, weights, factors, known = (rng.standard_normal(n) for n in (size, 40, 40, 40))
    total = CongruenceSum(varying, [(Congruence(matrix), known)], size)
    assert np.array_equal(total.is_reached, M[::8].any(axis=0))

    entries, reached = np.concatenate([diagonal, weights, factors, factors]), total.is_reached
    upper = total.pattern.upper(total.data(entries)).toarray()
    found, block = upper + np.triu(upper, 1).T, total.fixed_block(reached)
    total.add_varying(block, entries, reached)
    found[np.ix_(reached, reached)] += block
    side = M.T @ (factors[:, None] * np.eye(size)[unknowns])
    expected = np.diag(diagonal) + M.T @ np.diag(weights + known) @ M + side + side.T
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("shape", [(3000,), (400, 6), (50, 50), (12, 12, 12)])
def test_the_estimated_fill_is_near_that_of_a_real_factor(shape):
    links = sp.eye_array(1)
    for side in shape:
        links = sp.kron(
            links, sp.diags_array([1.0, 9.0, 1.0], offsets=[-1, 0, 1], shape=(side,) * 2)
        )
    factor = splu(sp.csc_matrix(links), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    flops = np.sum(np.diff(factor.L.indptr) ** 2.0)
    assert flops / 2 < fill.estimated_fill(sp.csr_array(sp.csr_matrix(links))).flops < 6 * flops


@pytest.mark.parametrize("growth", [0.9, 1.0, 1.3])
def test_the_null_space_of_a_long_chain(growth):
    steps = 250
    states = growth * sp.eye_array(steps, steps + 1) - sp.eye_array(steps, steps + 1, k=1)
    equalities = sp.hstack([states, sp.eye_array(steps, format="csc")[:, ::10]], format="csr")
    width = equalities.shape[1]
    basis = null_basis(wrap(equalities), np.ones(width, dtype=bool), np.ones(width)).dense()
    assert basis.shape[1] == np.linalg.matrix_rank(basis) == width - steps
    assert np.abs(equalities @ basis).max() < 1e-9
