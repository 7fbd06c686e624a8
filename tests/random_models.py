"""Seeded random models. As a script, counts the statuses of many Poisson and logistic ones."""

import sys
from collections import Counter

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import nrcmodel as nrc


def _pick(rng, options):
    name = str(rng.choice(list(options)))
    return name, options[name]()


def _penalty(rng, x):
    keywords = {
        "theta": float(rng.choice([0.3, 0.8, 0.9])),
        "smoothing": str(rng.choice(["quadratic", "quadratic", "log", "huber"])),
    }
    name, penalty = _pick(
        rng,
        {
            "gmc": lambda: nrc.gmc(x, **keywords),
            "group": lambda: nrc.group_gmc(x, rng.integers(0, x.size // 3, x.size), **keywords),
            "tv": lambda: nrc.tv(x, **keywords),
            "group tv": lambda: nrc.group_gmc(
                cp.diff(cp.reshape(x, (x.size // 2, 2), order="F")), axis=1, **keywords
            ),
        },
    )
    return f"{name}, {keywords['smoothing']}", penalty


def least_squares(seed):
    """Columns, data and weights on scales far apart; the minimiser is unique."""
    rng = np.random.default_rng(seed)
    size, scale = 4 * int(rng.integers(2, 9)), 10 ** rng.uniform(-6, 6)
    design, A = _pick(
        rng,
        {
            "tall": lambda: rng.standard_normal((2 * size, size)),
            "wide": lambda: rng.standard_normal((3 * size // 4, size)),
            "correlated": lambda: rng.standard_normal((2 * size, size)).cumsum(axis=1) / size**0.5,
            "uneven": lambda: (
                rng.standard_normal((2 * size, size)) * 10 ** rng.uniform(-2, 2, size)
            ),
            "sparse": lambda: sp.eye_array(size) + sp.eye_array(size, k=1) / 2,
            "identity": lambda: sp.eye_array(size),
        },
    )
    truth = np.repeat(rng.standard_normal(size // 2) * (rng.random(size // 2) < 0.4), 2)
    y = scale * (A @ truth + 0.1 * rng.standard_normal(A.shape[0]))
    x, weight = cp.Variable(size), np.median(np.abs(A.T @ y)) * 10 ** rng.uniform(-1.5, 0)
    name, penalty = _penalty(rng, x)
    if rng.random() < 0.2:
        name, penalty = f"{name}, gmc", penalty + 0.3 * nrc.gmc(x)
    elif rng.random() < 0.1:
        name, penalty = "nuclear", nrc.nuclear(cp.reshape(x, (4, size // 4), order="F"))
    limit, constraints = _pick(
        rng,
        {
            "free": list,
            "signs": lambda: [x >= 0],
            "box": lambda: [x >= -0.3 * scale, x <= 0.7 * scale],
            "sum": lambda: [cp.sum(x) == scale],
            "rows": lambda: [rng.standard_normal((3, size)) @ x <= 0.1 * scale],
            "ball": lambda: [cp.norm(x) <= scale],
        },
    )
    cost = 0.5 * cp.sum_squares(A @ x - y) + weight * penalty
    return x, nrc.Problem(cp.Minimize(cost), constraints), f"{design}, {name}, {limit}"


def likelihood(seed):
    """Poisson counts from about 1 to about 10⁶, or logistic regression in units as far apart."""
    rng = np.random.default_rng(seed)
    size, scale = 2 * int(rng.integers(5, 25)), 10 ** rng.uniform(0, 6)
    x = cp.Variable(size)
    name, penalty = _penalty(rng, x)
    if rng.random() < 0.35:
        A = rng.standard_normal((5 * size, size)) / scale
        truth = scale * rng.standard_normal(size) * (rng.random(size) < 0.3)
        labels = np.sign(A @ truth + rng.logistic(size=len(A)))
        fit = cp.sum(cp.logistic(-cp.multiply(labels, A @ x)))
        constraints = [cp.abs(x) <= scale / 2] if rng.random() < 0.5 else [cp.abs(A @ x) <= 3]
        weight, name = size**0.5 / scale, f"logistic, {name}"
    else:
        truth = scale * np.repeat(rng.uniform(0, 2, size // 2) * (rng.random(size // 2) < 0.7), 2)
        forward, (A, background) = _pick(
            rng,
            {
                "direct": lambda: (sp.eye_array(size), 0.0),
                "blur": lambda: ((sp.eye_array(size) + sp.eye_array(size, k=1)) / 2, 0.1 * scale),
                "dense": lambda: (rng.exponential(size=(3 * size, size)) ** 2 / size, 0.0),
            },
        )
        counts, rate = rng.poisson(A @ truth + background), A @ x + background
        spelling, fit = _pick(
            rng,
            {
                "log": lambda: cp.sum(rate - cp.multiply(counts, cp.log(rate))),
                "kl_div": lambda: cp.sum(cp.kl_div(counts, rate)),
            },
        )
        constraints = [x >= 0, x <= 2 * scale]
        weight, name = scale**-0.5, f"{forward} Poisson, {spelling}, {name}"
    cost = fit + weight * 10 ** rng.uniform(-1, 0.5) * penalty
    return x, nrc.Problem(cp.Minimize(cost), constraints), f"{name}, scale {scale:.0e}"


if __name__ == "__main__":
    for engine in ("auto", "conic"):
        statuses = Counter()
        for seed in range(int(sys.argv[1])):
            problem = likelihood(seed)[1]
            problem.solve(engine=engine)
            statuses[problem.status] += 1
        print(engine, dict(statuses))
