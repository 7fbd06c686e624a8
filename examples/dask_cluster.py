"""Spread cross-validation folds and Monte Carlo trials over a Dask cluster, through joblib."""

import cvxpy as cp
import numpy as np
from dask.distributed import Client, LocalCluster
from joblib import Parallel, delayed, parallel_config

import nrcmodel as nrc
from nrcmodel.estimators import GMCRegressorCV


def trial(
    problem: nrc.Problem, x: cp.Variable, y: cp.Parameter, data: np.ndarray
) -> tuple[np.ndarray, nrc.Result | None]:
    """Pass a problem together with its variables and Parameters, so that they stay linked."""
    y.value = data
    problem.solve(warm_start=False)  # so that no trial depends on the one before
    return x.value, problem.result


if __name__ == "__main__":  # the workers import this file
    rng = np.random.default_rng(0)
    A, truth = rng.standard_normal((60, 100)), np.r_[2.0, -1.5, 1.0, np.zeros(97)]
    samples = A @ truth + 0.3 * rng.standard_normal((12, 60))

    x, y = cp.Variable(100, "x"), cp.Parameter(60, "y")
    problem = nrc.Problem(cp.Minimize(0.5 * cp.sum_squares(A @ x - y) + 8 * nrc.gmc(x)))

    # For a cluster of your own, give Client its scheduler's address instead.
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # else it still claims port 8787
    )
    with cluster, Client(cluster), parallel_config(backend="dask"):
        model = GMCRegressorCV(alphas=15, eps=0.01, n_jobs=-1).fit(A, samples[0])
        trials = Parallel(n_jobs=-1)(delayed(trial)(problem, x, y, data) for data in samples)

    print(f"Cross-validation chose alpha = {model.alpha_:.3g}.")
    errors = [np.linalg.norm(estimate - truth) / np.linalg.norm(truth) for estimate, _ in trials]
    solved = sum(result.status == "optimal" for _, result in trials)
    print(f"{solved} of {len(trials)} trials are optimal; the mean error is {np.mean(errors):.1%}.")
