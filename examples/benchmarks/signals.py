"""Benchmarks on signals, images and matrices."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import peers
from measuring import Row, error, in_turns, loosest, peak_gigabytes, until

import nrcmodel as nrc


def solution(x: cp.Variable, cost: cp.Expression, *constraints: Any, **options: Any) -> np.ndarray:
    problem = nrc.Problem(cp.Minimize(cost), constraints)
    problem.solve(**options)
    assert problem.status == cp.OPTIMAL
    return x.value


def poisson() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.repeat(rng.uniform(0, 50, (8, 4)), 16, axis=0))

    def solve(tol: float, engine: str = "auto") -> np.ndarray:
        x = cp.Variable(counts.shape)
        cost = cp.sum(cp.kl_div(counts, x)) + 1.5 * nrc.group_gmc(cp.diff(x), axis=1)
        return solution(x, cost, x >= 0, x <= 50, tol=tol, engine=engine)

    # The hand-written loop gets no closer than Clarabel's exponential cones let it.
    reference = solve(1e-9)
    loop = until(partial(peers.poisson_dca, counts, 1.5, 0.8, 50), reference, 1e-4)
    ours, theirs = in_turns(loosest(solve, reference, 1e-4), loop, reference)
    yield Row("Poisson 128×4, group TV", "hand-written DCA on Clarabel", ours, theirs)
    ours, theirs = in_turns(
        loosest(partial(solve, engine="cvxpy"), reference, 1e-4), loop, reference
    )
    yield Row('the same, `engine="cvxpy"`', "hand-written DCA on Clarabel", ours, theirs)


def cvxpy_gmc() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    A = rng.standard_normal((50, 150))
    y = A[:, :6].sum(axis=1) + 0.3 * rng.standard_normal(50)

    def solve(tol: float, engine: str = "cvxpy") -> np.ndarray:
        x = cp.Variable(150)
        cost = 0.5 * cp.sum_squares(A @ x - y) + 5 * nrc.gmc(x)
        return solution(x, cost, tol=tol, engine=engine)

    reference = solve(1e-9, "auto")
    loop = until(partial(peers.gmc_dca, A, y, 5, 0.8), reference, 1e-4)
    ours, theirs = in_turns(loosest(solve, reference, 1e-4), loop, reference)
    yield Row('GMC 50×150, `engine="cvxpy"`', "hand-written DCA on Clarabel", ours, theirs)


def noisy_phantom(side: int) -> np.ndarray:
    from skimage.data import shepp_logan_phantom
    from skimage.transform import resize

    clean = resize(shepp_logan_phantom(), (side, side), order=0)
    return clean + 0.1 * np.random.default_rng(0).standard_normal(clean.shape)


def denoise(data: np.ndarray, lam: float, tol: float, engine: str = "auto") -> np.ndarray:
    x = cp.Variable(data.shape)
    return solution(x, 0.5 * cp.sum_squares(x - data) + lam * nrc.tv(x), tol=tol, engine=engine)


def image() -> Iterator[Row]:
    from skimage.restoration import denoise_tv_chambolle

    data, lam = noisy_phantom(256), 0.1
    enhanced = denoise(data, lam, 1e-6)
    solve = loosest(partial(denoise, data, lam), enhanced, 1e-4)
    # Unlike cp.tv, scikit-image counts the differences along the last row and column.
    x, zeros = cp.Variable(data.shape), np.zeros((1, 256))
    steps = [cp.vstack([cp.diff(x), zeros]), cp.hstack([cp.diff(x, axis=1), zeros.T])]
    variation = cp.sum(cp.norm(cp.vstack([cp.vec(step, order="F") for step in steps]), axis=0))
    reference = solution(x, 0.5 * cp.sum_squares(x - data) + lam * variation, tol=1e-4)
    chambolle = partial(denoise_tv_chambolle, data, weight=lam, eps=0)
    counts = (int(500 * 1.15**k) for k in range(40))
    count = next(n for n in counts if error(chambolle(max_num_iter=n), reference) <= 1e-4)
    ours, theirs = in_turns(solve, partial(chambolle, max_num_iter=count), enhanced, reference)
    yield Row("`tv` 256×256", f"scikit-image's TV, {count} iterations", ours, theirs)
    ours, theirs = in_turns(solve, partial(chambolle, max_num_iter=3000), enhanced, reference)
    yield Row("`tv` 256×256", "the same, stopped at 3000", ours, theirs)


def _scaling(name: str, small: np.ndarray, large: np.ndarray, lam: float, tol: float) -> Row:
    ours, theirs = in_turns(*(partial(denoise, data, lam, tol) for data in (large, small)))
    return Row(f"{name}, tol = {tol:g}", "a tenth of the size", ours, theirs, peak_gigabytes())


def large_image() -> Iterator[Row]:
    yield _scaling("`tv` 1024×1024", noisy_phantom(324), noisy_phantom(1024), 0.1, 1e-3)


def long_signal() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    data = np.repeat(rng.standard_normal(10**4), 100) + 0.3 * rng.standard_normal(10**6)
    yield _scaling("`tv` on 10⁶ samples", data[: 10**5], data, 2.0, 1e-6)


def conic_image() -> Iterator[Row]:
    """Linear growth is a ratio of 4, and the quadratic growth of a compiled Parameter is 16."""
    sides = (partial(denoise, noisy_phantom(n), 0.1, 1e-2, "conic") for n in (256, 128))
    name = '`tv` 256×256, `engine="conic"`, tol = 0.01'
    yield Row(name, "a quarter of the size", *in_turns(*sides), peak_gigabytes())


def completion() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    data = rng.standard_normal((200, 5)) @ rng.standard_normal((5, 200))
    data += 0.5 * rng.standard_normal(data.shape)
    seen = rng.random(data.shape) < 0.5

    def solve(tol: float, solver: str | None = None) -> np.ndarray:
        x = cp.Variable(data.shape)
        cost = 0.5 * cp.sum_squares(cp.multiply(seen, x - data)) + 12 * nrc.nuclear(x)
        return solution(x, cost, tol=tol, solver=solver)

    reference = solve(1e-9)
    ours, theirs = in_turns(partial(solve, 1e-4), partial(solve, 1e-4, cp.SCS), reference)
    yield Row("`nuclear` 200×200, tol = 0.0001", '`engine="conic"` on SCS', ours, theirs)


def large_completion() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    data = rng.standard_normal((1000, 10)) @ rng.standard_normal((10, 1000))
    data += 0.5 * rng.standard_normal(data.shape)
    seen, lam, goal = rng.random(data.shape) < 0.2, 20.0, 1e-3

    def solve(tol: float, theta: float = 0.8) -> np.ndarray:
        x = cp.Variable(data.shape)
        penalty = lam * nrc.enhance(cp.normNuc(x), theta=theta)
        return solution(x, 0.5 * cp.sum_squares(cp.multiply(seen, x - data)) + penalty, tol=tol)

    references = solve(1e-6), solve(1e-6, theta=0)
    tol = next(t for t in 10.0 ** -np.arange(2, 7, 0.5) if error(solve(t), references[0]) <= goal)
    loop = until(partial(peers.soft_impute, data, seen, lam), references[1], goal)
    ours, theirs = in_turns(partial(solve, tol), loop, *references)
    yield Row("completion 1000×1000, rank 10, a fifth seen", "soft-impute", ours, theirs)
