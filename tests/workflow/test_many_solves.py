import os
import pickle
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from dask.distributed import Client, LocalCluster
from joblib import Parallel, delayed, parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from oracles import firm, sparse_recovery

import nrcmodel as nrc
from nrcmodel.estimators import GMCRegressorCV

Y = np.array([[3.0, -1.1, 0.2], [0.4, 2.0, 1.0], [0.0, 1.5, -2.0]])
PENALTIES = {
    "gmc": nrc.gmc,
    "given B": lambda X: nrc.gmc(X, B=0.5, smoothing="log"),
    "group_gmc": lambda X: nrc.group_gmc(X, axis=0),
    "tv": nrc.tv,
    "nuclear": nrc.nuclear,
    "ssr": nrc.ssr,
    "capped_l1": nrc.capped_l1,
    "binary_image": nrc.binary_image,
    "lambda": lambda X: nrc.ligme(lambda Z: cp.max(cp.abs(Z)), X),
}


def copied(thing):
    return pickle.loads(pickle.dumps(thing))


def denoising(penalty=nrc.gmc):
    X, lam = cp.Variable((3, 3)), cp.Parameter(nonneg=True, value=0.5)
    cost = 0.5 * cp.sum_squares(X - Y) + lam * penalty(X)
    return nrc.Problem(cp.Minimize(cost), [X <= 10]), X, lam


@pytest.mark.parametrize("name", PENALTIES)
def test_a_solved_problem_pickles_and_its_copy_is_independent(name):
    problem, X, lam = denoising(PENALTIES[name])
    problem.solve()
    twin, twin_X, twin_lam = copied((problem, X, lam))
    assert (twin.status, twin.value) == ("optimal", problem.value)
    twin_lam.value = 3
    twin.solve(warm_start=False)
    assert np.abs(twin_X.value - X.value).max() > 0.01
    lam.value = 3
    problem.solve(warm_start=False)
    assert_allclose(twin_X.value, X.value, atol=1e-5)


def test_results_and_paths_pickle_after_conic_solves():
    problem, X, lam = denoising()
    path = problem.path(lam, [1, 0.5], engine="conic")
    twin_problem, twin = copied((problem, path))
    assert_array_equal(twin[X], path[X])
    assert_array_equal(twin[twin_problem.variables()[0]], path[X])
    assert twin.results[1].history == problem.result.history
    assert str(twin.results[1]) == str(problem.result)


@pytest.mark.parametrize("kind", [nrc.ModelError, nrc.SolveError, nrc.NRCWarning])
def test_errors_pickle(kind):
    twin = copied(kind("why"))
    assert (type(twin), str(twin)) == (kind, "why")


FRESH = """
import pickle, sys
import cvxpy as cp
import nrcmodel as nrc

problem, X, lam, earlier, refused = pickle.load(sys.stdin.buffer)
# Anything made from here on must not take the id of something that arrived.
assert cp.Variable().id > max(X.id, lam.id)
path = problem.path(lam, [1.0], engine="conic")
try:
    refused.solve()
except nrc.ConvexityError as error:
    pickle.dump((earlier[X], path, error), sys.stdout.buffer)
"""


def test_pickles_travel_to_a_fresh_process_and_back():
    (problem, X, lam), refused = denoising(), denoising(lambda X: nrc.gmc(X, B=2))[0]
    sent = pickle.dumps((problem, X, lam, problem.path(lam, [0.5]), refused))
    done = subprocess.run(
        [sys.executable, "-W", "error", "-c", FRESH], input=sent, capture_output=True
    )
    assert done.returncode == 0, done.stderr.decode()
    earlier, path, error = pickle.loads(done.stdout)
    assert_allclose(earlier[0], firm(Y, 0.5, 0.8), atol=1e-5)
    assert_allclose(path[X][0], firm(Y, 1, 0.8), atol=1e-5)
    assert error.certificate.max_scale == pytest.approx(0.5)
    assert "not certified" in str(error)


def test_a_dask_cluster_gives_the_serial_results():
    (A, y), x, data = sparse_recovery(30, 40, 3), cp.Variable(40), cp.Parameter(30)
    problem = nrc.Problem(cp.Minimize(0.5 * cp.sum_squares(A @ x - data) + 3 * nrc.gmc(x)))
    samples = y + 0.3 * np.random.default_rng(0).standard_normal((6, 30))

    def trial(problem, x, data, sample):
        data.value = sample
        problem.solve(warm_start=False)
        return x.value, problem.result.value, os.getpid()

    def work(n_jobs):
        model = GMCRegressorCV(alphas=5, eps=0.05, n_jobs=n_jobs, progress=True).fit(A, y)
        trials = Parallel(n_jobs)(delayed(trial)(problem, x, data, sample) for sample in samples)
        return model, *zip(*trials, strict=True)

    serial, points, values, _ = work(1)
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # else it still claims port 8787
    )
    with cluster, Client(cluster), parallel_config(backend="dask"):
        spread, far_points, far_values, processes = work(-1)
        tasks = list(cluster.scheduler.task_prefixes)
    assert os.getpid() not in processes
    assert any("_evaluate" in task for task in tasks), "the folds never reached the cluster"
    assert_allclose(spread.mse_path_, serial.mse_path_, rtol=1e-12)
    assert_array_equal(spread.coef_, serial.coef_)
    assert_allclose(far_points, points, rtol=1e-12)
    assert_allclose(far_values, values, rtol=1e-12)
