import os
from functools import partial
from unittest.mock import patch

# The tests run in parallel, and their matrices are too small to gain from threads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest


@pytest.fixture(params=["auto", "conic"])
def engine(request):
    return request.param


@pytest.fixture
def only_dca():
    """A context in which no plan solves the whole model at once."""
    return partial(patch, "nrcmodel.solve.plan._whole_model_stages", return_value=[])


@pytest.fixture
def unformed(monkeypatch):
    """Operators stay operators, however small they are."""
    monkeypatch.setattr("nrcmodel.linalg.operators._SMALL", 0)
