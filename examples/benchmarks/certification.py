"""Time Problem(...).certify() on large models: python examples/benchmarks/certification.py."""

from __future__ import annotations

import time
from collections.abc import Iterator

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import nrcmodel as nrc

# A name, the share of the available curvature that B asks for, and the cost.
Case = tuple[str, float, cp.Expression]


def images(side: int = 512) -> Iterator[Case]:
    X, Y = cp.Variable((side, side)), np.random.default_rng(0).random((side, side))
    band = sp.diags_array([0.1, 0.8, 0.1], offsets=[-1, 0, 1], shape=(side, side))
    for name, residual, least in [("denoising", X - Y, 1), ("blur", band @ X @ band - Y, 0.6**4)]:
        for share in (0.8, 1.2):
            cost = 0.5 * cp.sum_squares(residual) + nrc.tv(X, B=np.sqrt(share * least / 8))
            yield f"`tv` {side}×{side}, {name}, scalar B", share, cost


def regressions(rows: int = 2000, columns: int = 10_000) -> Iterator[Case]:
    rng = np.random.default_rng(0)
    A, y, x = rng.standard_normal((rows, columns)), rng.random(rows), cp.Variable(columns)
    turned = np.linalg.qr(rng.standard_normal((rows, rows)))[0] @ A
    for name, B in [("a multiple of A", A), ("a rotation of A", turned)]:
        for share in (0.8, 1.0, 1.2):
            cost = 0.5 * cp.sum_squares(A @ x - y) + nrc.gmc(x, B=np.sqrt(share) * B)
            yield f"GMC {rows}×{columns}, B {name}", share, cost


if __name__ == "__main__":
    print("| model | share asked | certified | `max_scale` | time |\n|---|---|---|---|---|")
    for cases in (images, regressions):
        for name, share, cost in cases():
            began = time.perf_counter()
            found = nrc.Problem(cp.Minimize(cost)).certify()
            seconds = time.perf_counter() - began
            cells = f"{name} | {share} | {found.certified} | {found.max_scale:.3f}"
            print(f"| {cells} | {seconds:.1f} s |", flush=True)
