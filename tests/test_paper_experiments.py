"""The scripts in examples/paper, at their quick size."""

import importlib
import os
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from matplotlib.image import imread

SCRIPTS = Path(__file__).parents[1] / "examples" / "paper"


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(SCRIPTS)
    monkeypatch.chdir(tmp_path)
    return importlib.import_module


@pytest.fixture
def common(load):
    return load("paper_common")


def assert_drawn(*names):
    assert sorted(file.stem for file in Path("figures").iterdir()) == sorted(names)
    for name in names:
        pixels = imread(f"figures/{name}.png")[..., :3]
        # Axes and text are grey, so colour means that data was plotted.
        assert np.mean(np.ptp(pixels, axis=-1) > 0.2) > 0.002


def test_capped_surface_matches_a_grid_search(load):
    surfaces = load("capped_l1_surface").main()
    ticks = np.linspace(-3, 3, 181)  # holds every kink, and every minimiser to within 1/60
    z = np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2)
    psi2 = np.maximum(np.abs(z) - 1, 0).sum(axis=1)
    for i, j in np.ndindex(surfaces.smoothed.shape):
        x = surfaces.ticks[[i, j]]
        a, b = (x - z).T
        expected = np.abs(x).sum() - np.min(psi2 + a * a + a * b + b * b)
        assert surfaces.smoothed[i, j] == pytest.approx(expected, abs=1e-3)
    assert (surfaces.smoothed >= surfaces.capped - 1e-6).all()
    assert_drawn("capped_l1_surface")


def test_every_smoothing_beats_l1_at_its_best_weight(load, common):
    sweep = load("mse_against_weight").main()
    enhanced = [regulariser for regulariser in sweep.errors if regulariser != common.L1]
    assert len(enhanced) == 6
    for regulariser in enhanced:
        gain, _ = common.gain(sweep.best_errors(common.L1), sweep.best_errors(regulariser))
        assert 1.5 < gain < 6
        assert (
            sweep.weights[sweep.best_index(regulariser)]
            > (sweep.weights[sweep.best_index(common.L1)])
        )
    assert_drawn("mse_against_weight")


def test_error_falls_and_gain_grows_with_the_snr(load, common):
    sweep = load("mse_against_snr").main()
    for tables in sweep.errors.values():
        mse = {regulariser: table.mean(axis=0) for regulariser, table in tables.items()}
        assert all((np.diff(curve) < 0).all() for curve in mse.values())
        for regulariser in (common.QUADRATIC, common.LOG):
            assert (np.diff(mse[common.L1] / mse[regulariser]) > 0).all()
    assert (sweep.errors[40][common.L1].mean(0) > sweep.errors[10][common.L1].mean(0)).all()
    assert_drawn("mse_against_snr")


def test_every_method_reaches_the_same_minimiser(load, common):
    curves = load("error_against_time").main()
    assert len(curves) == 8
    for curve in curves.values():
        assert curve.distance[-1] < 1e-3 < curve.distance[0]
        assert 0 < curve.settled() < len(curve.mse)
    # From zero, the first plain step solves the lasso, whatever the smoothing.
    plain = [curves["nrcmodel, plain DCA", key] for key in (common.QUADRATIC, common.LOG)]
    assert plain[0].mse[0] == pytest.approx(plain[1].mse[0], rel=1e-4)
    for curve in plain:
        assert curve.mse[1] < curves["ISTA", common.L1].final_mse < curve.mse[0]
    assert_drawn("error_against_time")


def test_poisson_denoising_removes_noise_and_keeps_fewer_jumps(load):
    script = load("poisson_denoising")
    study = script.main()
    assert (script.change_points(study.truths) == script.SEGMENTS - 1).all()
    noise = np.sum((study.counts - study.truths) ** 2, axis=(1, 2))
    for theta, estimates in study.estimates.items():
        assert estimates.min() >= -1e-6 and estimates.max() <= 50 + 1e-6
        assert (study.errors(theta).min(axis=1) < noise / 4).all()
    assert study.gains(0.5).mean() > 0.3
    jumps = {theta: script.change_points(study.best_estimates(theta)) for theta in (0, 0.5)}
    assert (jumps[0.5] < jumps[0]).all()

    X = cp.Variable((128, 4))
    group_tv = cp.sum(cp.norm(cp.diff(X), 2, axis=1))
    cost = cp.sum(cp.kl_div(study.counts[0], X)) + study.weights[2] * group_tv
    cp.Problem(cp.Minimize(cost), [X <= 50]).solve(cp.CLARABEL)
    np.testing.assert_allclose(study.estimates[0][0, 2], X.value, atol=0.05)
    assert_drawn("poisson_errors", "poisson_signals")


def test_an_extrapolated_likelihood_gains_more_than_the_box(load):
    gains = {name: own.mean() for name, own in load("poisson_extrapolated").main().items()}
    box = gains.pop("the paper's box")
    assert min(gains.values()) > max(box, 0.6)


def test_the_loose_tolerance_does_not_move_the_error(common):
    sweep = [common.QUADRATIC, common.LOG], common.WEIGHTS[::3], 1
    loose, tight = common.errors_over_weights(*sweep), common.errors_over_weights(*sweep, 1e-7)
    for regulariser in loose:
        assert np.abs(common.decibels(loose[regulariser] / tight[regulariser])).max() < 0.05


def test_a_trial_has_the_stated_sparsity_and_snr(common):
    trial = common.Trial.draw(seed=3, sparsity=30)
    clean = trial.A @ trial.signal
    assert np.count_nonzero(trial.signal) == 30
    assert np.linalg.norm(clean) / np.linalg.norm(trial.observation() - clean) == pytest.approx(10)


def test_the_standard_error_of_a_gain_matches_its_scatter(common):
    rng = np.random.default_rng(0)
    difficulty = rng.gamma(4, size=(1000, 200))
    baseline, halved = (scale * difficulty * rng.gamma(9, size=(1000, 200)) for scale in (2, 1))
    gains, standard_errors = np.array(list(map(common.gain, baseline, halved))).T
    assert gains.mean() == pytest.approx(3.01, abs=0.03)
    assert standard_errors.mean() == pytest.approx(gains.std(), rel=0.1)


def test_an_unfinished_solve_stops_an_experiment(common):
    with pytest.raises(RuntimeError, match="user_limit"):
        common.require_optimal(["optimal", "user_limit"])


def test_a_script_runs_from_the_command_line(tmp_path):
    done = subprocess.run(
        [sys.executable, "-W", "error", SCRIPTS / "mse_against_weight.py"],
        cwd=tmp_path,
        capture_output=True,
        encoding="utf-8",
        env=os.environ | {"PYTHONUTF8": "1"},
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith("3 trials")
    assert (tmp_path / "figures" / "mse_against_weight.png").exists()
