import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest

IMAGING = Path(__file__).parents[2] / "examples" / "imaging"
SCRIPTS = sorted(path for path in IMAGING.glob("*.py") if not path.stem.startswith("imaging_"))
# Smaller phantoms have too few flat parts for wavelets to beat the zero-filled image.
SIDES = {"wavelets": "64", "tomography": "16"}


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_imaging_example(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(IMAGING)
    monkeypatch.setattr(
        sys,
        "argv",
        [script.name, "1024" if script.stem == "audio" else SIDES.get(script.stem, "32")],
    )
    run = SimpleNamespace(**runpy.run_path(str(script), run_name="__main__"))
    plt.close("all")

    convex, enhanced, *_ = fits = run.fits.values()
    naive = np.linalg.norm(run.naive - run.truth)
    errors = [np.linalg.norm(fit.estimate - run.truth) for fit in fits]
    assert {status for fit in fits for status in fit.statuses} == {"optimal"}
    assert max(errors) < 0.95 * naive
    assert not np.allclose(convex.decibels, enhanced.decibels, atol=0.05)
    assert f"gain: {20 * np.log10(errors[0] / errors[1]):+.2f} dB" in capsys.readouterr().out
    assert plt.imread(f"figures/imaging_{script.stem}.png").std() > 0.05
