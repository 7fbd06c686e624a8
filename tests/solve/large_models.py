"""Models at the edge of memory. `python large_models.py "NAME SIZE SECONDS ENGINE" ...`

They run under a cap on memory. Each prints a line with its seconds, and its status or refusal.
"""

import resource
import sys
import time
import warnings

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import nrcmodel as nrc

CAP = 3 << 30
rng = np.random.default_rng(0)


def distance(x):
    return 0.5 * cp.sum_squares(x - rng.standard_normal(x.shape))


def spectral_norm(n):
    X = cp.Variable((n, n))
    return distance(X) + nrc.enhance(cp.sigma_max(X))


def semidefinite(n):
    X = cp.Variable((n, n), PSD=True)
    return distance(X) + nrc.gmc(X)


def nuclear(n):
    X = cp.Variable((n, n))
    return distance(X) + nrc.nuclear(X)


def centred_signal(n):
    x = cp.Variable(n)
    return distance(x) + nrc.gmc(x - cp.mean(x))


def centred_columns(n):
    X = cp.Variable((n, n))
    return distance(X) + nrc.gmc(X - cp.mean(X, axis=0, keepdims=True))


def low_rank(n):
    x, U = cp.Variable(n), rng.standard_normal((n, 3)) / n**0.5
    return distance(x + U @ (U.T @ x)) + nrc.gmc(x)


def many_tasks(n):
    A, W = rng.standard_normal((800, 1000)), cp.Variable((1000, n))
    return distance(A @ W) + (800 * n) ** 0.5 * nrc.group_gmc(W, axis=1)


def sorted_norm(n):
    x = cp.Variable(n)
    return distance(x) + nrc.enhance(cp.dotsort(cp.abs(x), np.linspace(1, 0.1, n)))


def scattered(n):
    """Sparse data whose factor is nearly full."""
    x, entries = cp.Variable(n), rng.standard_normal(8 * n)
    A = sp.csr_array((entries, rng.integers(n, size=(2, 8 * n))), shape=(n, n))
    return distance(A @ x) + cp.sum(cp.pos(A.T @ x - 1)) + nrc.gmc(x)


def image(n):
    X = cp.Variable((n, n))
    return distance(X) + nrc.tv(X)


def outcome(name, size, seconds, engine):
    options = {"solver": engine} if engine.isupper() else {"engine": engine}
    try:
        problem = nrc.Problem(cp.Minimize(globals()[name](size)))
        problem.solve(time_limit=seconds, **options)
    except nrc.ModelError as error:
        return f"refused: {error}"
    return f"{problem.status}: {problem.result.engines} {problem.result.notes}"


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
    warnings.simplefilter("ignore")
    for name, size, seconds, engine in map(str.split, sys.argv[1:]):
        began = time.perf_counter()
        found = outcome(name, int(size), float(seconds), engine)
        print(f"{time.perf_counter() - began:.1f} s, {found}", flush=True)
