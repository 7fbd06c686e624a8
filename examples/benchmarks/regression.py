"""Benchmarks on sparse regression."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import Any

import cvxpy as cp
import numpy as np
import peers
import scipy.sparse as sp
from measuring import Row, in_turns, loosest, peak_gigabytes, until

import nrcmodel as nrc


def measurements(A: Any, nonzeros: int, rng: np.random.Generator) -> tuple[np.ndarray, float]:
    """y at an SNR of 20 dB, and a weight of 2.5 standard deviations of the entries of Aᵀ·noise."""
    truth = np.zeros(A.shape[1])
    truth[rng.choice(A.shape[1], nonzeros, replace=False)] = rng.standard_normal(nonzeros)
    noise = rng.standard_normal(A.shape[0])
    noise *= 0.1 * np.linalg.norm(A @ truth) / np.linalg.norm(noise)
    return A @ truth + noise, 2.5 * float(np.std(A.T @ noise))


def gaussian(rows: int, columns: int, nonzeros: int) -> tuple[np.ndarray, np.ndarray, float]:
    rng = np.random.default_rng(0)
    A = rng.standard_normal((rows, columns))
    return A, *measurements(A, nonzeros, rng)


def gmc(
    A: Any,
    y: np.ndarray,
    lam: float,
    theta: float,
    tol: float = 1e-6,
    smoothing: str = "quadratic",
    engine: str = "auto",
) -> np.ndarray:
    x = cp.Variable(A.shape[1])
    cost = 0.5 * cp.sum_squares(A @ x - y) + lam * nrc.gmc(x, theta=theta, smoothing=smoothing)
    problem = nrc.Problem(cp.Minimize(cost))
    problem.solve(tol=tol, engine=engine)
    assert problem.status == cp.OPTIMAL
    return x.value


def loops() -> Iterator[Row]:
    data = gaussian(200, 1000, 20)
    for theta, peer, loop in (
        (0.5, "forward-backward", peers.forward_backward),
        (0.8, "forward-backward", peers.forward_backward),
        (0.8, "forward-backward with Anderson", peers.anderson_forward_backward),
    ):
        reference = next(islice(peers.forward_backward(*data, theta), 20_000, None))
        ours = loosest(partial(gmc, *data, theta), reference, 1e-6)
        theirs = until(partial(loop, *data, theta), reference, 1e-6)
        yield Row(f"GMC 200×1000, θ = {theta}", peer, *in_turns(ours, theirs, reference))


def log_smoothing() -> Iterator[Row]:
    solve = partial(gmc, *gaussian(200, 1000, 20), 0.8, smoothing="log")
    reference = solve(1e-10)
    ours, theirs = in_turns(solve, partial(solve, engine="conic"), reference)
    yield Row("GMC 200×1000, log smoothing", '`engine="conic"`', ours, theirs)


def path() -> Iterator[Row]:
    A, y, best = gaussian(200, 1000, 20)
    values = np.geomspace(np.abs(A.T @ y).max(), best / 2, 50)

    def warm() -> np.ndarray:
        x, lam = cp.Variable(1000), cp.Parameter(nonneg=True)
        cost = 0.5 * cp.sum_squares(A @ x - y) + lam * nrc.gmc(x)
        return nrc.Problem(cp.Minimize(cost)).path(lam, values)[x]

    def cold(tol: float = 1e-6) -> np.ndarray:
        return np.array([gmc(A, y, lam, 0.8, tol) for lam in values])

    reference = cold(1e-10)
    ours, theirs = in_turns(warm, cold, reference)
    yield Row("path of 50 values, GMC 200×1000", "50 cold solves", ours, theirs)


def _against_celer(name: str, A: Any, y: np.ndarray, lam: float) -> Row:
    references = [gmc(A, y, lam, theta, 1e-10) for theta in (0.8, 0.0)]
    solve = loosest(partial(gmc, A, y, lam, 0.8), references[0], 1e-6)
    memory = peak_gigabytes()
    from celer import Lasso  # after the memory is read

    by_column = sp.csc_matrix(A) if sp.issparse(A) else np.asfortranarray(A)
    lasso = Lasso(lam / len(y), fit_intercept=False, tol=1e-8)
    ours, theirs = in_turns(solve, lambda: lasso.fit(by_column, y).coef_, *references)
    return Row(name, "one lasso by celer", ours, theirs, memory)


def large_dense() -> Iterator[Row]:
    yield _against_celer("GMC 2000×10000, θ = 0.8", *gaussian(2000, 10_000, 200))


def large_sparse() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    shape = (20_000, 200_000)
    A = sp.random_array(
        shape, density=5e-4, format="csc", random_state=rng, data_sampler=rng.standard_normal
    )
    y, lam = measurements(A, 500, rng)
    yield _against_celer("GMC 20,000×200,000, sparse", A, y, 2 * lam)
