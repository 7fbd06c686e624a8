import re
import runpy
import subprocess
import sys
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import forward_backward, relative_error

EXAMPLES = Path(__file__).parents[2] / "examples"


def gains(run, ratio):
    """Each method is at its best weight, and the others' errors are under ratio × the first's."""
    convex, *others = run.errors.values()
    for errors in (convex, *others):
        assert 0 < errors.argmin() < len(errors) - 1, "the grid cuts off a method's best weight"
    assert max(errors.min() for errors in others) < ratio * convex.min()
    assert run.problem.status == "optimal"


def sparse_recovery(run):
    gains(run, 0.5)
    expected = forward_backward(run.A, run.y, run.weights[run.errors["enhanced"].argmin()], 0.8)
    assert relative_error(run.best["enhanced"], expected) < 1e-5


def change_points(run):
    means = np.repeat([run.flow[:28].mean(), run.flow[28:].mean()], [28, 72])
    convex, *others = run.levels.values()
    assert np.ptp(convex) < 0.9 * np.ptp(means)
    for level in others:
        assert_allclose(level, means, rtol=1e-3)


def robust_regression(run):
    lasso, robust, adaptive = run.errors.values()
    assert adaptive < 0.5 * robust < 0.1 * lasso
    assert_allclose(np.sign(run.estimates["l1 loss, adaptive"]), np.sign(run.truth))


def robust_pca(run):
    gains(run, 0.7)
    assert re.findall(r"rank (\d+)", run.printed)[1:] == ["2", "2"]


def penalty_shape(run):
    assert re.findall(r"as (\S+)", run.printed) == ["1.00", "2.00"]  # soft and firm thresholds


def poisson_denoising(run):
    gains(run, 1)
    assert (run.counts == 0).any()
    assert run.divergence.status == "optimal" and run.divergence.result.certificate.certified
    assert relative_error(run.X.value, run.best["enhanced"]) < 1e-5


def regression(run):
    assert_allclose(run.fits["theta=0"], run.fits["Lasso"], atol=1e-6)
    assert run.fits["GMC"][run.rising].min() < 0 == run.fits["GMC, signs"][run.rising].min()


def own_b(run):
    assert run.accepted.status == run.repaired.status == "optimal"
    least = np.linalg.svd(run.A @ np.linalg.inv(run.B))[1].min()
    assert run.refusal.max_scale == pytest.approx(least**2 / run.lam, rel=1e-4)
    assert "Shrink B" in run.printed


def dask_cluster(run):
    assert "12 of 12 trials are optimal" in run.printed
    assert float(re.search(r"mean error is (.*)%", run.printed)[1]) < 5


def variable_selection(run):
    lasso, gmc = run.models.values()
    assert 0 < np.count_nonzero(gmc.coef_) < 0.6 * np.count_nonzero(lasso.coef_)
    assert run.scores["GMC"] > run.scores["lasso"] - 0.03
    assert all(model.alphas_[-1] < model.alpha_ for model in (lasso, gmc))


def spike_deconvolution(run):
    gains(run, 0.6)
    assert run.best["GMC"].min() == 0 and run.best["GMC"][run.truth > 0].all()


def poisson_deblurring(run):
    gains(run, 1)
    assert run.estimates.min() >= 0 and run.estimates.max() <= 100


def steps_by_hand(run):
    assert "u_X" in run.printed and "X_now" in run.printed
    assert run.problem.status == "optimal" and run.difference < 1e-4


CHECKS = {
    "change_points": change_points,
    "dask_cluster": dask_cluster,
    "fourier_denoising": partial(gains, ratio=0.6),
    "image_denoising": partial(gains, ratio=0.95),
    "matrix_completion": partial(gains, ratio=0.85),
    "own_b": own_b,
    "own_kernel": partial(gains, ratio=0.9),
    "penalty_shape": penalty_shape,
    "poisson_deblurring": poisson_deblurring,
    "poisson_denoising": poisson_denoising,
    "regression": regression,
    "robust_pca": robust_pca,
    "robust_regression": robust_regression,
    "sparse_recovery": sparse_recovery,
    "spike_deconvolution": spike_deconvolution,
    "steps_by_hand": steps_by_hand,
    "variable_selection": variable_selection,
}


SCRIPTS = sorted(path for path in EXAMPLES.glob("*.py") if not path.stem.startswith("gains"))


def test_the_table_of_gains_has_the_fused_lasso():
    command = [sys.executable, EXAMPLES / "gains.py", "fused_lasso", "--seeds", "1"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert float(re.search(r"fused lasso \| (\S+)", done.stdout)[1]) > 2


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_example(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    if script.stem == "dask_cluster":  # its workers import the main module
        done = subprocess.run([sys.executable, script], capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        run = SimpleNamespace(printed=done.stdout)
    else:
        names = runpy.run_path(str(script), run_name="__main__")
        run = SimpleNamespace(**names, printed=capsys.readouterr().out)
        plt.close("all")
    CHECKS[script.stem](run)
    if script.stem not in ("dask_cluster", "own_b", "regression", "steps_by_hand"):
        assert plt.imread(f"figures/{script.stem}.png").std() > 0.05
    assert f"({script.name})" in (EXAMPLES / "README.md").read_text(encoding="utf-8")
