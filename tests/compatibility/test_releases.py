"""A program written against a release, and an estimator pickled by it, keep working."""

import importlib
import inspect
import json
import pickle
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
            assert default in (None, repr(found.default))
        assert all(p.default is not p.empty or p.kind is p.VAR_KEYWORD for p in now.values())


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("name", ["GMCRegressor", "GMCRegressorCV"])
@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_a_pickled_estimator_loads_predicts_and_fits_again(release, name):
    stored = json.loads((release / "predictions.json").read_text("utf-8"))
    estimator = pickle.loads((release / f"{name}.pickle").read_bytes())
    np.testing.assert_allclose(estimator.predict(stored["X"]), stored[name], rtol=1e-13)
    assert name in repr(estimator)
    X = np.random.default_rng(0).standard_normal((30, 6))
    assert estimator.fit(X, 5 * X[:, 0]).score(X, 5 * X[:, 0]) > 0.99
