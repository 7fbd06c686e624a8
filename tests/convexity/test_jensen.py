from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from jensen_search import enumerated_envelope, outcome, separable_envelope

from nrcmodel.convexity.design import sharing


def test_no_certified_model_violates_jensen():
    counts = Counter(map(outcome, range(250)))
    assert not counts["violated"] and not counts["refused within max_scale"]
    assert counts["certified and held"] > 140


def test_the_search_catches_a_bound_inflated_by_half(monkeypatch):
    honest = sharing.curvature_bound

    def inflated(model):
        supply = honest(model)
        return replace(supply, parts=tuple(part.times(1.5) for part in supply.parts))

    monkeypatch.setattr(sharing, "curvature_bound", inflated)
    assert Counter(map(outcome, range(60)))["violated"] >= 10


def test_the_two_envelope_oracles_agree():
    w, b = 3 * np.random.default_rng(0).standard_normal((50, 3)), np.array([0.4, 1.0, 2.5])
    closed = separable_envelope(np.abs(w), b, "quadratic")
    assert enumerated_envelope(w, np.diag(b)) == pytest.approx(closed)
