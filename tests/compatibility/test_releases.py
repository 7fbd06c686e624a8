"""A program written against a release, and an estimator pickled by it, keep working."""

import importlib
import inspect
import json
import pickle
import subprocess
import sys
from functools import reduce
from pathlib import Path

import numpy as np
import pytest

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/interface.json"))
NAMES = [
    pytest.param(name, promise, id=f"{release.name}-{name}")
    for release in RELEASES
    for name, promise in json.loads((release / "interface.json").read_text("utf-8")).items()
]

# A default that now depends on the model. tests/solve/test_default_tol.py pins both of its values.
OPENED = {("nrcmodel:Problem.solve", "tol"): "None"}


@pytest.mark.parametrize(("name", "promise"), NAMES)
def test_a_public_name_keeps_its_interface(name, promise):
    module, path = name.split(":")
    item = reduce(getattr, path.split("."), importlib.import_module(module))
    assert item is not None
    if "bases" in promise:
        assert set(promise["bases"]) <= {base.__name__ for base in item.__mro__}
    if "fields" in promise:
        assert set(promise["fields"]) <= set(item.__dataclass_fields__)
    if "parameters" in promise:
        now = dict(inspect.signature(item).parameters)
        order = list(now)
        for place, (key, kind, default) in enumerate(promise["parameters"]):
            found = now.pop(key)
            assert found.kind.name == kind
            assert kind != "POSITIONAL_OR_KEYWORD" or order.index(key) == place
            assert OPENED.get((name, key), default) in (None, repr(found.default))
        assert all(p.default is not p.empty or p.kind is p.VAR_KEYWORD for p in now.values())


ESTIMATORS = [
    pytest.param(path, id=f"{release.name}-{path.stem}")
    for release in RELEASES
    for path in sorted(release.glob("GMC*.pickle"))
]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("path", ESTIMATORS)
def test_a_pickled_estimator_loads_predicts_and_fits_again(path):
    stored = json.loads((path.parent / "predictions.json").read_text("utf-8"))
    estimator = pickle.loads(path.read_bytes())
    is_classifier = "Classifier" in path.stem
    predict = estimator.predict_proba if is_classifier else estimator.predict
    np.testing.assert_allclose(predict(stored["X"]), stored[path.stem], rtol=1e-13)
    assert path.stem in repr(estimator)
    X = np.random.default_rng(0).standard_normal((30, 6))
    y = X[:, 0] > 0 if is_classifier else 5 * X[:, 0]
    assert estimator.fit(X, y).score(X, y) > (0.9 if is_classifier else 0.99)


def test_pickled_results_load_in_a_fresh_interpreter():
    program = """
import pickle, sys
records = pickle.load(open(sys.argv[1], "rb"))
print(records["result"], records["result"].certificate, records["tuning"], repr(records["path"]))
"""
    path = Path(__file__).parent / "de33f77" / "records.pickle"
    shown = subprocess.check_output([sys.executable, "-X", "utf8", "-c", program, path])
    assert all(text in shown for text in (b"working set", b"best of 4", b"Path(2 optimal)"))
