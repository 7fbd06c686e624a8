"""What tuning returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from nrcmodel import notebook
from nrcmodel.linalg.arrays import Array


@dataclass(frozen=True, eq=False, repr=False)
class Tuning:
    """The result of ``Problem.tune``: the values that it tried, and the one that it chose.

    Attributes:
        best (float | np.ndarray): The value that was chosen.
        values (np.ndarray): The values that were tried.
        scores (np.ndarray): The score of each value; lower is better. For SURE it estimates the
            mean squared error of the fit to one datum. For cross-validation it is the data term on
            the rows that were left out, and for the information criterion a penalised deviance. It
            is infinite where the model is not certified or a solve failed.
        method (str | Callable): "sure", "cv", "ic", or your function.
        standard_errors (np.ndarray): The standard error of each score, or NaN if the method is your
            function.
    """

    best: Any
    values: Array
    scores: Array
    method: str | Callable[[Any], float]
    standard_errors: Array

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Earlier releases kept no standard errors."""
        self.__dict__.update({"standard_errors": np.full(len(state["scores"]), np.nan), **state})

    def __repr__(self) -> str:
        return (
            f"Tuning(best={_shown(self.best)}, method={self._name()!r}, values={len(self.values)})"
        )

    def __str__(self) -> str:
        rows = (f"{value:>12}  {score}" for value, score in self._rows())
        return "\n".join([self._headline(), *rows])

    def _repr_html_(self) -> str:
        return notebook.table(self._headline(), self._rows())

    def _name(self) -> str:
        return (
            self.method
            if isinstance(self.method, str)
            else getattr(self.method, "__name__", "score")
        )

    def _headline(self) -> str:
        return f"The best of {len(self.values)} values by {self._name()} is {_shown(self.best)}."

    def _rows(self) -> list[tuple[str, str]]:
        pairs = zip(self.values, self.scores, strict=True)
        rows = [
            (_shown(v), f"{score:.6g}" + "  (best)" * np.array_equal(v, self.best))
            for v, score in pairs
        ]
        return [("value", "score"), *rows]


def _shown(value: Any) -> str:
    return np.array2string(np.asarray(value), threshold=6, formatter={"all": "{:.4g}".format})
