"""A sparse quasi-definite matrix. It needs no pivoting, so its fill-reducing order is kept."""

from __future__ import annotations

from typing import Any

import numpy as np
import qdldl

from nrcmodel.linalg.arrays import Array
from nrcmodel.linalg.symmetric.multifrontal import Multifrontal
from nrcmodel.linalg.symmetric.pattern import Pattern, Solve

# With more flops than this for each unknown, dense fronts are faster than QDLDL's single columns.
_FRONTAL_FLOPS = 8000


class SparseFactoriser:
    """QDLDL makes the first factor. Its fill then tells which method makes the others."""

    def __init__(self, pattern: Pattern) -> None:
        self._pattern = pattern
        self._upper = pattern.upper(np.zeros(len(pattern)))
        self._qdldl: Any = None
        self._multifrontal: Multifrontal | None = None

    def factor(self, data: Array) -> Solve:
        if self._multifrontal is not None:
            return self._multifrontal.factor(data)
        self._upper.data = data
        if self._qdldl is None:
            return self._first_factor()
        self._qdldl.update(self._upper, upper=True)
        return self._qdldl.solve

    def _first_factor(self) -> Solve:
        try:
            first = qdldl.Solver(self._upper, upper=True)
        except (RuntimeError, ValueError) as error:
            raise np.linalg.LinAlgError("the system is singular") from error
        lower, _, order = first.factors()
        if np.mean(np.diff(lower.indptr) ** 2.0) > _FRONTAL_FLOPS:
            self._multifrontal = Multifrontal(self._pattern, lower, np.asarray(order))
        else:
            self._qdldl = first
        return first.solve
