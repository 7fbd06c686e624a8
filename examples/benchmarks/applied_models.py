"""Ten models from applications, written without regard to any solver.

Each function takes a NumPy generator and returns (loss, weighted regulariser, constraints).
"""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from numpy.random import Generator
from scipy.linalg import toeplitz
from scipy.signal import lfilter
from structured_models import Parts


def hyperspectral_unmixing(rng: Generator) -> Parts:
    """Remote sensing: the few library minerals that explain a patch of hyperspectral pixels."""
    bands, minerals, pixels = 40, 30, 12
    wavelength = np.linspace(0, 1, bands)[:, None, None]
    dips = np.exp(-(((wavelength - rng.random((minerals, 4))) / 0.04) ** 2))
    library = np.exp(-(dips * rng.uniform(0.2, 0.8, (minerals, 4))).sum(axis=2))
    Y = library[:, :4] @ rng.dirichlet(np.ones(4), pixels).T
    Y += 0.01 * rng.standard_normal(Y.shape)
    X = cp.Variable((minerals, pixels), nonneg=True)
    penalty = 0.2 * cp.mixed_norm(X, 2, 1)
    return 0.5 * cp.sum_squares(library @ X - Y), penalty, [cp.sum(X, axis=0) == 1]


def direction_of_arrival(rng: Generator) -> Parts:
    """Array processing: the bearings of three sources from one complex snapshot."""
    sensors, angles = 40, np.deg2rad(np.linspace(-60, 60, 241))
    steering = np.exp(1j * np.pi * np.outer(np.arange(sensors), np.sin(angles)))
    y = steering[:, [50, 118, 170]] @ np.exp(2j * np.pi * rng.random(3))
    y += 0.1 * (rng.standard_normal(sensors) + 1j * rng.standard_normal(sensors))
    s = cp.Variable(angles.size, complex=True)
    return cp.sum_squares(steering @ s - y), 5 * cp.norm1(s), []


def hankel_identification(rng: Generator) -> Parts:
    """System identification: a low-order impulse response from noisy input-output records."""
    samples, size = 150, 16
    taps, u = 2 * size - 1, rng.standard_normal(samples)
    y = lfilter([1, 0.5], np.poly([0.7 + 0.4j, 0.7 - 0.4j, -0.5]), u)
    y += 0.3 * rng.standard_normal(samples)
    g = cp.Variable(taps)
    hankel = cp.vstack([g[i : i + size] for i in range(size)])
    loss = cp.sum_squares(toeplitz(u, np.zeros(taps)) @ g - y) / samples
    return loss, 0.1 * cp.normNuc(hankel), []


def portfolio_rebalancing(rng: Generator) -> Parts:
    """Finance: a multi-period trading plan with factor risk, market impact and spread costs."""
    assets, factors, periods = 100, 6, 8
    F = 0.1 * rng.standard_normal((assets, factors))
    specific = rng.uniform(0.1, 0.3, (assets, 1))
    alpha = 0.01 * rng.standard_normal((assets, 1)) * 0.8 ** np.arange(periods)
    spread = rng.uniform(0.01, 0.03, assets)
    benchmark = rng.dirichlet(5 * np.ones(assets))
    W = cp.Variable((assets, periods))
    loss, cost, previous = 0, 0, benchmark
    for t in range(periods):
        active, trade = W[:, t] - benchmark, W[:, t] - previous
        risk = cp.sum_squares(F.T @ active) + cp.sum_squares(cp.multiply(specific[:, 0], active))
        loss += 5 * risk - alpha[:, t] @ W[:, t] + 0.02 * cp.sum(cp.power(cp.abs(trade), 1.5))
        cost += spread @ cp.abs(trade)
        previous = W[:, t]
    return loss, cost, [cp.sum(W, axis=0) == 1, W >= 0, W <= 0.05]


def hierarchical_interactions(rng: Generator) -> Parts:
    """Statistics: pairwise interactions that may enter only along with their main effects."""
    n, p = 200, 22
    X = rng.standard_normal((n, p))
    y = 1 + X[:, :4] @ [3, -2, 2, 1.5] + X[:, 0] * X[:, 1] - X[:, 2] * X[:, 3]
    y += rng.standard_normal(n)
    products = np.einsum("ij,ik->ijk", X, X).reshape(n, p * p)
    up, down = cp.Variable(p, nonneg=True), cp.Variable(p, nonneg=True)
    Theta, intercept = cp.Variable((p, p), symmetric=True), cp.Variable()
    fit = intercept + X @ (up - down) + 0.5 * products @ cp.vec(Theta, order="C")
    penalty = 25 * (cp.sum(up + down) + 0.5 * cp.sum(cp.abs(Theta)))
    hierarchy = [cp.norm(Theta, 1, axis=1) <= up + down, cp.diag(Theta) == 0]
    return 0.5 * cp.sum_squares(y - fit), penalty, hierarchy


def sparse_covariance(rng: Generator) -> Parts:
    """Genomics: a sparse, positive definite correlation matrix from few samples."""
    p, n = 32, 30
    truth = np.kron(np.eye(p // 8), toeplitz(0.85 ** np.arange(8)))
    sample = np.corrcoef(rng.multivariate_normal(np.zeros(p), truth, n), rowvar=False)
    S = cp.Variable((p, p), symmetric=True)
    penalty = 0.25 * cp.sum(cp.abs(cp.multiply(1 - np.eye(p), S)))
    return (
        0.5 * cp.norm(S - sample, "fro") ** 2,
        penalty,
        [S >> 0.1 * np.eye(p), cp.diag(S) == 1],
    )


def tracking_with_faults(rng: Generator) -> Parts:
    """Navigation: a Kalman smoother for a vehicle whose position fixes are sometimes wild."""
    steps, dt = 1000, 0.1
    A = np.kron([[1, dt], [0, 0.98]], np.eye(2))
    B = np.kron([[dt**2 / 2], [dt]], np.eye(2))
    C, states = np.eye(2, 4), np.zeros((4, steps))
    for t in range(steps - 1):
        states[:, t + 1] = A @ states[:, t] + B @ rng.standard_normal(2)
    Y = C @ states + 0.5 * rng.standard_normal((2, steps))
    Y += 10 * rng.standard_normal((2, steps)) * (rng.random(steps) < 0.05)
    X, W, fault = (
        cp.Variable((4, steps)),
        cp.Variable((2, steps - 1)),
        cp.Variable((2, steps)),
    )
    loss = cp.sum_squares(W) + cp.sum_squares((Y - C @ X - fault) / 0.5)
    penalty = 12 * cp.sum(cp.norm(fault, 2, axis=0))
    return loss, penalty, [X[:, 1:] == A @ X[:, :-1] + B @ W]


def radiotherapy_fluence(rng: Generator) -> Parts:
    """Medical physics: stepwise beam profiles that dose a tumour and spare a nearby organ."""
    side, beams, beamlets = 36, 7, 30
    x, y = (a.ravel() for a in np.meshgrid(*2 * [np.linspace(-1, 1, side)]))
    blocks = []
    for angle in 2 * np.pi * (np.arange(beams) + rng.random()) / beams:
        depth = x * np.cos(angle) + y * np.sin(angle)
        across = y * np.cos(angle) - x * np.sin(angle)
        offset = (across[:, None] - np.linspace(-0.6, 0.6, beamlets)) / 0.04
        pencil = np.exp(-(offset**2) - 0.4 * (depth[:, None] + 1))
        blocks.append(sp.csr_array(pencil * (pencil > 0.01)))
    D = sp.hstack(blocks).tocsr()
    organ = np.hypot(x - 0.4, y) < 0.2
    tumour = (np.hypot(x, y) < 0.42) & (np.hypot(x - 0.4, y) > 0.3)
    healthy = (np.hypot(x, y) < 1) & ~tumour & ~organ
    fluence = cp.Variable((beams, beamlets), nonneg=True)
    f = cp.vec(fluence, order="C")
    loss = cp.sum_squares(D[tumour] @ f - 1) + 0.3 * cp.sum_squares(cp.pos(D[healthy] @ f - 0.5))
    hottest = cp.sum_largest(D[organ] @ f, 5) / 5
    return loss, 0.2 * cp.sum(cp.abs(cp.diff(fluence, axis=1))), [hottest <= 0.4]


def chromatogram_baseline(rng: Generator) -> Parts:
    """Analytical chemistry: separate positive, narrow peaks from a smooth drifting baseline."""
    n = 2500
    t = np.arange(n)
    centres, widths = rng.uniform(50, n - 50, 18), rng.uniform(3, 8, 18)
    y = np.exp(-0.5 * ((t[:, None] - centres) / widths) ** 2) @ rng.uniform(1, 6, 18)
    y += 2 + np.sin(t / 300) + t / n + 0.1 * rng.standard_normal(n)
    peaks, baseline = cp.Variable(n), cp.Variable(n)
    loss = 0.5 * cp.sum_squares(y - peaks - baseline) + 1e5 * cp.sum_squares(cp.diff(baseline, 2))
    height = cp.sum(0.06 * cp.pos(peaks) + 0.6 * cp.neg(peaks))
    return (
        loss,
        height + 0.1 * cp.norm1(cp.diff(peaks)) + 0.1 * cp.norm1(cp.diff(peaks, 2)),
        [],
    )


def joint_biomarkers(rng: Generator) -> Parts:
    """Biostatistics: one marker panel for both a continuous score and a binary diagnosis."""
    n, p = 200, 80
    X = lfilter([0.87], [1, -0.5], rng.standard_normal((n, p)), axis=1)
    truth = np.zeros((p, 2))
    truth[rng.choice(p, 8, replace=False)] = rng.choice([-1, 1], (8, 2)) * rng.uniform(0.5, 1.5)
    score = X @ truth[:, 0] + rng.standard_normal(n)
    diagnosis = np.sign(X @ truth[:, 1] + rng.logistic(size=n))
    B, b = cp.Variable((p, 2)), cp.Variable(2)
    loss = cp.sum_squares(X @ B[:, 0] + b[0] - score) / (2 * n)
    loss += cp.sum(cp.logistic(-cp.multiply(diagnosis, X @ B[:, 1] + b[1]))) / n
    return loss, 0.18 * cp.sum(cp.max(cp.abs(B), axis=1)), []


MODELS = [
    hyperspectral_unmixing, direction_of_arrival, hankel_identification, portfolio_rebalancing,
    hierarchical_interactions, sparse_covariance, tracking_with_faults, radiotherapy_fluence,
    chromatogram_baseline, joint_biomarkers,
]  # fmt: skip
