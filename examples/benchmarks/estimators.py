"""The estimators against scikit-learn's: time, held-out log-loss and the number of features.

    OPENBLAS_NUM_THREADS=1 python examples/benchmarks/estimators.py [paths] [fits] [losses] [bounds]

Without arguments it prints the first three tables. skglm is timed too if it is installed.
"""

from __future__ import annotations

import statistics
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from typing import Any
from unittest.mock import patch

import numpy as np
import scipy.sparse as sp
from sklearn import datasets
from sklearn.linear_model import LassoCV, LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import train_test_split
from sklearn.multiclass import OneVsRestClassifier
from sklearn.preprocessing import OneHotEncoder, StandardScaler, scale

from nrcmodel.estimators import GMCClassifier, GMCClassifierCV, GMCRegressorCV, _classification

SEEDS = range(10)  # the default bounds were chosen on seeds from 100 up
TURNS = 5
BUNDLED = ("breast_cancer", "iris", "wine", "digits")
# scikit-learn 1.8 replaced ``penalty`` by ``l1_ratio``.
L1 = {"penalty": "l1"} if LogisticRegression().l1_ratio is None else {"l1_ratio": 1}

Data = tuple[Any, np.ndarray]


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*cells: str) -> None:
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def seconds(models: list[Any], X: Any, y: np.ndarray) -> list[float]:
    """The median processor time of each fit. They take turns, so that a drift hits them all."""

    def once(model: Any) -> float:
        began = time.process_time()
        model.fit(X, y)
        return time.process_time() - began

    turns = [[once(model) for model in models] for _ in range(TURNS)]
    return [statistics.median(times) for times in zip(*turns, strict=True)]


def bundled(name: str) -> Data:
    return getattr(datasets, f"load_{name}")(return_X_y=True)


def regressions() -> Iterator[tuple[str, Any]]:
    rng = np.random.default_rng(0)
    for shape in ((60, 12), (50_000, 40), (2000, 400), (100, 300)):
        yield f"{shape[0]}×{shape[1]}", rng.standard_normal(shape)
    for rows, factors, levels in ((2000, 5, 8), (5000, 10, 20)):
        X = OneHotEncoder().fit_transform(rng.integers(levels, size=(rows, factors)))
        yield f"one-hot {rows}×{factors * levels}", X.toarray()
        yield f"one-hot {rows}×{factors * levels}, sparse", X


def paths() -> None:
    header("data", "`GMCRegressorCV`", "`LassoCV`", "ratio")
    for name, X in regressions():
        rng, w = np.random.default_rng(1), np.zeros(X.shape[1])
        w[rng.choice(len(w), len(w) // 4, replace=False)] = rng.standard_normal(len(w) // 4)
        y = X @ w + rng.standard_normal(X.shape[0])
        alphas = GMCRegressorCV().fit(X, y).alphas_
        ours, theirs = seconds([GMCRegressorCV(alphas=alphas), LassoCV(alphas=alphas)], X, y)
        row(name, f"{ours:.3f} s", f"{theirs:.3f} s", f"{ours / theirs:.1f}")


def classifications() -> Iterator[tuple[str, Data, tuple[float, float]]]:
    for name in BUNDLED:
        X, y = bundled(name)
        yield name.replace("_", " "), (scale(X), y), (0.01, 0.001)
    rng = np.random.default_rng(0)
    for rows, columns in ((300, 300), (200, 5000), (20_000, 100), (2000, 2000)):
        X = rng.standard_normal((rows, columns))
        y = X[:, :10].sum(axis=1) + rng.logistic(size=rows) > 0
        yield f"{rows}×{columns}", (X, y), (0.01, 0.001)
    places = [rng.integers(size, size=400_000, dtype=np.int32) for size in (10_000, 20_000)]
    X = sp.csr_matrix((np.ones(400_000), places))
    w = 3 * rng.standard_normal(20_000) * (rng.random(20_000) < 0.05)
    yield "10000×20000, sparse", (X, X @ w + rng.logistic(size=10_000) > 0), (5e-4, 1e-4)


def fits() -> None:
    header("data", "alpha", "nonzeros", "`GMCClassifier`", "over liblinear", "over skglm")
    for name, (X, y), alphas in classifications():
        for alpha in alphas:
            peers = [LogisticRegression(C=1 / (len(y) * alpha), solver="liblinear", **L1)]
            if y.max() > 1:
                peers = [OneVsRestClassifier(peers[0])]
            elif find_spec("skglm"):  # the median leaves out the turn in which it compiles
                peers.append(import_module("skglm").SparseLogisticRegression(alpha))
            model = GMCClassifier(alpha)
            ours, *theirs = seconds([model, *peers], X, y)
            ratios = [*(f"{ours / each:.1f}" for each in theirs), ""][:2]
            row(name, alpha, np.count_nonzero(model.coef_), f"{ours:.3f} s", *ratios)


def split(name: str, seed: int) -> list[np.ndarray]:
    X, y = bundled(name)
    X, X_test, y, y_test = train_test_split(X, y, test_size=0.5, stratify=y, random_state=seed)
    scaler = StandardScaler().fit(X)
    return [scaler.transform(X), scaler.transform(X_test), y, y_test]


def simulated(strength: float, noise: float, classes: int, seed: int) -> list[np.ndarray]:
    """200 samples to train on, with 100 features of which each class depends on two."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((5200, 100))
    scores = strength * (X[:, :classes] + X[:, classes : 2 * classes])
    y = (scores + noise * rng.gumbel(size=scores.shape)).argmax(axis=1)
    return [X[:200], X[200:], y[:200], y[200:]]


TASKS: dict[str, Callable[[int], list[np.ndarray]]] = {
    **{name.replace("_", " "): partial(split, name) for name in BUNDLED},
    "weak signal": partial(simulated, 0.7, 1, 2),
    "strong signal": partial(simulated, 2, 1, 2),
    "separable": partial(simulated, 1, 0, 2),
    "three classes": partial(simulated, 2, 1, 3),
}


def held_out(task: str, theta: float) -> np.ndarray:
    """The log-loss and the number of features in use, with a column for each seed."""
    found = []
    for X, X_test, y, y_test in map(TASKS[task], SEEDS):
        model = GMCClassifierCV(theta=theta).fit(X, y)
        found.append((log_loss(y_test, model.predict_proba(X_test)), model.coef_.any(0).sum()))
    return np.transpose(found)


def losses() -> None:
    header("data", "log-loss, ℓ1", "GMC", "difference", "features, ℓ1", "GMC")
    for task in TASKS:
        (l1, l1_count), (ours, count) = held_out(task, 0), held_out(task, 0.8)
        error = np.std(ours - l1, ddof=1) / len(SEEDS) ** 0.5
        means = f"{l1.mean():.3f}", f"{ours.mean():.3f}", f"{(ours - l1).mean():+.3f} ± {error:.3f}"
        row(task, *means, f"{l1_count.mean():.1f}", f"{count.mean():.1f}")


def bounds() -> None:
    """Log-loss (features) for other factors in the bounds of the extrapolated loss."""
    factors = (1, 1.5, 2.5, 4)
    header("data", *(f"factor {factor}" for factor in factors))
    for task in (task for task in TASKS if task != "digits"):  # which would take minutes
        cells = []
        for factor in factors:
            with patch.multiple(_classification, BINARY_REACH=factor, MULTINOMIAL_REACH=factor):
                cells.append("{:.3f} ({:.1f})".format(*held_out(task, 0.8).mean(axis=1)))
        row(task, *cells)


if __name__ == "__main__":
    tables = {table.__name__: table for table in (paths, fits, losses, bounds)}
    if not set(sys.argv[1:]) <= set(tables):
        sys.exit(__doc__)
    for name in sys.argv[1:] or ("paths", "fits", "losses"):
        tables[name]()
