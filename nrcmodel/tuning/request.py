"""The arguments of ``Problem.tune``, checked before any work is done."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from nrcmodel.errors import ModelError, warn

FOLDS = 5
Method = str | Callable[[Any], float]


@dataclass(frozen=True)
class Request:
    method: Method
    sigma: float | None
    folds: Any  # a number, a splitter, or pairs of row indices
    block: int | None
    rule: str
    seed: Any
    n_jobs: int | None
    progress: bool
    total_time_limit: float | None
    options: Mapping[str, Any]

    def __post_init__(self) -> None:
        method = self.method
        names = ("auto", "sure", "cv", "ic")
        if not (callable(method) or (isinstance(method, str) and method in names)):
            raise ModelError(
                f"method must be 'auto', 'sure', 'cv', 'ic' or a function, not {method!r}."
            )
        if not (isinstance(self.rule, str) and self.rule in ("best", "1se")):
            raise ModelError(f"rule must be 'best' or '1se', not {self.rule!r}.")
        if self.rule == "1se" and callable(method):
            raise ModelError("rule='1se' needs standard errors, and a function gives none.")
        self._check_sigma()
        self._check_folds()
        if self.n_jobs is not None and not (isinstance(self.n_jobs, Integral) and self.n_jobs):
            raise ModelError(f"n_jobs must be None or a nonzero integer, not {self.n_jobs!r}.")
        limit = self.total_time_limit
        if limit is not None and not (isinstance(limit, Real) and limit >= 0):
            raise ModelError(
                f"total_time_limit must be a number of seconds or None, not {limit!r}."
            )
        try:
            np.random.default_rng(self.seed)
        except (TypeError, ValueError):
            raise ModelError(f"seed must be a nonnegative integer, not {self.seed!r}.") from None

    def _check_sigma(self) -> None:
        sigma = self.sigma
        is_valid = isinstance(sigma, Real) and 0 < sigma < math.inf
        if (sigma is not None or self.method == "sure") and not is_valid:
            shape = np.asarray(sigma, dtype=object).shape
            given = f"an array of shape {shape}" if shape else repr(sigma)
            raise ModelError(
                f"sigma must be the noise's standard deviation, one number above 0, not {given}."
                + " Divide each residual by its own, and give sigma=1." * bool(shape)
            )

    def _check_folds(self) -> None:
        folds, block = self.folds, self.block
        is_own = hasattr(folds, "split") or isinstance(folds, Iterable)
        is_count = isinstance(folds, Integral) and int(folds) >= 2
        if isinstance(folds, str) or not (is_own or is_count):
            raise ModelError(
                "folds must be an integer of at least 2, a scikit-learn splitter, or a list of "
                f"(train, test) row indices, not {folds!r}."
            )
        if block is not None and not (isinstance(block, Integral) and block >= 1):
            raise ModelError(f"block must be a positive integer or None, not {block!r}.")
        if block is not None and is_own:
            raise ModelError("Give either your own folds or block, not both.")

    @property
    def has_default_folds(self) -> bool:
        return isinstance(self.folds, Integral) and self.folds == FOLDS and self.block is None

    def warn_of_unused(self, method: Method, uses_sigma: bool) -> None:
        """``method`` is the one that runs."""
        is_parallel = method in ("cv", "sure") or (self.method == "auto" and not callable(method))
        unused = {
            "sigma": self.sigma is not None and not uses_sigma,
            "block" if self.block else "folds": not self.has_default_folds and method != "cv",
            "n_jobs": self.n_jobs not in (None, 1) and not is_parallel,
        }
        chosen = "a function as the method" if callable(method) else f"method={method!r}"
        for name in filter(unused.get, unused):
            loss = " on this loss" if name == "sigma" and method == "ic" else ""
            warn(f"{name} has no effect with {chosen}{loss}.")
