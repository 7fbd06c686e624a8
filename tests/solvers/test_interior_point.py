"""Each form of the Newton system, on a model of the structure that calls for it."""

import cvxpy as cp
import numpy as np
import pytest
from oracles import relative_error

import nrcmodel as nrc
from nrcmodel.solvers.ipm import method


def unmixing(rng):
    """Long rows in blocks, and many large groups."""
    spectra, X = rng.random((30, 18)), cp.Variable((18, 70), nonneg=True)
    seen = spectra[:, :4] @ rng.dirichlet(np.ones(4), 70).T + 0.05 * rng.standard_normal((30, 70))
    return spectra @ X - seen, 0.5 * cp.sum(cp.norm(X, axis=1)), [cp.sum(X, axis=0) == 1]


def hierarchy(rng):
    """A polyhedral constraint that is lifted, with rows that are zero at the solution."""
    A, T, main = rng.standard_normal((90, 6)), cp.Variable((6, 6)), cp.Variable(6, nonneg=True)
    pairs = np.einsum("ni,nj->nij", A, A).reshape(90, -1)
    y = 2 * A[:, :2].sum(axis=1) + pairs[:, 1] + rng.standard_normal(90)
    residual = A @ main + pairs @ cp.vec(T, order="C") / 2 - y
    regulariser = 20 * cp.norm1(main) + 10 * cp.sum(cp.abs(T))
    return residual, regulariser, [T == T.T, cp.norm(T, 1, axis=1) <= main]


def long_chain(rng):
    """A band, with one full row."""
    x = cp.Variable(4000)
    y = np.repeat(rng.random(8), 500) + 0.1 * rng.standard_normal(4000)
    return x - y, 2 * cp.tv(x), [cp.sum(x) == 0.9 * y.sum(), x >= 0]


def image(rng):
    """A grid, whose band is too wide."""
    X = cp.Variable((40, 40))
    Y = np.kron(rng.random((4, 4)), np.ones((10, 10))) + 0.1 * rng.standard_normal(X.shape)
    return X - Y, 0.1 * cp.tv(X), [X[0, 0] == X[1, 1]]


# The form of the factor, and the full rows and large groups that are kept out of it.
STRUCTURES = {
    unmixing: ("banded", 0, 18),
    hierarchy: ("dense", 0, 0),
    long_chain: ("banded", 1, 0),
    image: ("sparse", 0, 0),
}


@pytest.fixture
def structures(monkeypatch):
    seen, choose = [], method.structure_of

    def watched(*arguments):
        found = choose(*arguments)
        seen.append((found.form, found.border.is_full.sum(), len(found.border.large_groups)))
        return found

    monkeypatch.setattr(method, "structure_of", watched)
    return seen


@pytest.mark.parametrize("model", STRUCTURES)
def test_it_agrees_with_clarabel_and_solves_the_enhanced_model(model, structures):
    residual, regulariser, constraints = model(np.random.default_rng(0))
    fit = 0.5 * cp.sum_squares(residual)
    least = cp.Problem(cp.Minimize(fit + regulariser), constraints).solve(cp.CLARABEL)
    expected = residual.value
    convex = nrc.Problem(cp.Minimize(fit + regulariser), constraints)
    assert convex.solve() == pytest.approx(least, rel=1e-6)
    assert relative_error(residual.value, expected) < 1e-3
    assert structures == [STRUCTURES[model]]

    enhanced = nrc.Problem(cp.Minimize(fit + nrc.enhance(regulariser)), constraints)
    start = enhanced.evaluate()
    assert enhanced.solve() < start - 1e-3 * abs(start)
    assert enhanced.result.iterations == 1
    assert enhanced.status == convex.status == "optimal"
    assert {*enhanced.result.engines, *convex.result.engines} == {"interior point"}
