import importlib
import subprocess
import sys
import tomllib
from pathlib import Path

import cvxpy as cp
import pytest

import nrcmodel as nrc

ROOT = Path(__file__).parents[2]
EXTRAS = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]


def check_advice(error, package, extra):
    assert f"pip install {package}" in str(error) and f"[{extra}]" in str(error)
    assert any(requirement.startswith(package) for requirement in EXTRAS[extra])


@pytest.mark.parametrize(
    ("module", "missing", "package", "extra"),
    [
        ("nrcmodel.estimators", "sklearn", "scikit-learn", "sklearn"),
        ("nrcmodel.plots", "matplotlib", "matplotlib", "plot"),
    ],
)
def test_a_module_says_what_to_install(monkeypatch, module, missing, package, extra):
    monkeypatch.setitem(sys.modules, missing, None)
    monkeypatch.delitem(sys.modules, module, raising=False)
    with pytest.raises(ImportError) as caught:
        importlib.import_module(module)
    check_advice(caught.value, package, extra)


def test_a_progress_bar_says_what_to_install_before_solving(monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm", None)
    x, centre = cp.Variable(), cp.Parameter()
    with pytest.raises(ImportError) as caught:
        nrc.Problem(cp.Minimize(cp.square(x - centre))).path(centre, [1], progress=True)
    check_advice(caught.value, "tqdm", "progress")
    assert x.value is None


BARE = """
import runpy, sys
import cvxpy

extras, before = {"sklearn", "matplotlib", "tqdm", "joblib", "pandas", "dask"}, set(sys.modules)
import nrcmodel

assert not extras & (set(sys.modules) - before)
sys.modules.update(dict.fromkeys(extras))
runpy.run_path(sys.argv[1], run_name="__main__")
"""


def test_the_package_and_its_first_example_need_no_extra(tmp_path):
    command = [sys.executable, "-W", "error", "-c", BARE, ROOT / "examples/sparse_recovery.py"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for part in ("lasso: error", "enhanced: error", "adaptive: error"):
        assert part in done.stdout
    assert not list(tmp_path.iterdir())
