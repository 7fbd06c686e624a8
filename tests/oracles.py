"""Reference solutions that share no code with nrcmodel and do not use DCA."""

import cvxpy as cp
import numpy as np


def relative_error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def sparse_recovery(rows, columns, nonzeros, seed=0, snr=20):
    """The paper's data: Gaussian A, and noise at the given SNR in dB."""
    rng = np.random.default_rng(seed)
    A, truth = rng.standard_normal((rows, columns)), np.zeros(columns)
    truth[rng.choice(columns, nonzeros, replace=False)] = rng.standard_normal(nonzeros)
    noise = rng.standard_normal(rows)
    noise *= 10 ** (-snr / 20) * np.linalg.norm(A @ truth) / np.linalg.norm(noise)
    return A, A @ truth + noise


def soft(values, threshold):
    sizes = np.abs(values)
    return values * np.maximum(sizes - threshold, 0) / np.where(sizes > 0, sizes, 1)


def firm(values, lam, theta):
    """The minimiser of ½|x − value|² + lam · MCP(x), with lam·b² = theta < 1."""
    return np.where(np.abs(values) * theta >= lam, values, soft(values, lam) / (1 - theta))


def forward_backward(A, y, lam, theta, lower=-np.inf, upper=np.inf):
    """GMC with B = √(θ/λ)·A, from its saddle-point form (Selesnick 2017)."""
    step = 1.9 / (max(1, theta / (1 - theta)) * np.linalg.norm(A, 2) ** 2)
    x = v = np.zeros(A.shape[1], np.result_type(A, y))
    for _ in range(500_000):
        pull = theta * (A.conj().T @ (A @ (x - v)))
        new_x = soft(x - step * (A.conj().T @ (A @ x - y) - pull), step * lam)
        new_x = new_x if np.iscomplexobj(new_x) else np.clip(new_x, lower, upper)
        new_v = soft(v + step * pull, step * lam)
        change = np.linalg.norm(new_x - x) + np.linalg.norm(new_v - v)
        x, v = new_x, new_v
        if change <= 1e-13 * np.linalg.norm(x):
            return x
    raise AssertionError("the oracle did not converge")


def one_convex_program(x, A, y, penalties, constraints=()):
    """Minimise ½‖Ax − y‖² + Σ lam·(psi1 − (psi2 □ ½‖B·‖²)(Mx)), and return (x, the minimum).

    Each penalty is (lam, psi1, conjugate, B, M), where conjugate(u) gives psi2*(u) as a pair
    (expression, constraints).
    """
    hessian, cost, constraints = A.T @ A, 0.5 * y @ y - (A.T @ y) @ x, list(constraints)
    for lam, psi1, conjugate, B, M in penalties:
        w = cp.Variable(B.shape[0])
        value, domain = conjugate(B.T @ w)
        cost += lam * (psi1 + value + 0.5 * cp.sum_squares(B @ M @ x - w))
        hessian = hessian - lam * (B @ M).T @ (B @ M)
        constraints += domain
    values, vectors = np.linalg.eigh(hessian)
    assert values[0] > -1e-9 * np.linalg.norm(A) ** 2, "the model is not convex"
    cost += 0.5 * cp.sum_squares((vectors * np.sqrt(np.maximum(values, 0))).T @ x)
    problem = cp.Problem(cp.Minimize(cost), constraints)
    problem.solve(solver=cp.SCS, eps_abs=1e-10, eps_rel=1e-10, rho_x=1e-3, max_iters=500_000)
    assert problem.status == cp.OPTIMAL
    return x.value.copy(), problem.value
