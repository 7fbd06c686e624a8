"""One data set's GMC regression: single fits through a Problem, and paths from the Gram matrix."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from nrcmodel import Problem, SolveError, gmc, group_gmc
from nrcmodel.estimators._features import means, shifted
from nrcmodel.estimators._fits import Fit, Settings
from nrcmodel.linalg.arrays import EPS, Array, Features, as_array, positive_or_one
from nrcmodel.solvers.gmc_path import gmc_path

_GRAM_COLUMNS = 2000  # beyond this the Gram matrix takes seconds to decompose
_HOMOTOPY_COLUMNS = 500  # a path by kinks costs the cube of this, and passes a second
_TALL = 2  # rows per column, from which a square factor of the Gram matrix saves time

FitAt = Callable[[float], tuple[Array, int]]  # alpha ↦ coefficients and iterations


class Regression:
    """Fits for any weight alpha. y is a vector, or has a column for each target."""

    def __init__(self, X: Features, y: Array, weights: Array, settings: Settings) -> None:
        y = y.reshape(len(y), -1)
        if not weights.all():
            kept = np.flatnonzero(weights)
            X, y, weights = X[kept], y[kept], weights[kept]
        shares = weights / weights.sum()
        self._settings = settings
        self._shift, self._y_means = np.zeros(X.shape[1]), np.zeros(y.shape[1])
        if settings.fit_intercept:
            X, self._shift = shifted(X, shares)
            self._y_means = means(y, shares)
        self._roots = np.sqrt(shares)
        self._X = sp.diags_array(self._roots) @ X if sp.issparse(X) else self._roots[:, None] * X
        self._ys = self._roots * (y - self._y_means).T
        self._correlations = self._ys @ self._X
        # Sparse columns keep their means, and a variable for the intercept makes up for them.
        self._is_uncentred = settings.fit_intercept and sp.issparse(X)
        self._means = self._roots @ self._X if self._is_uncentred else np.zeros(X.shape[1])

    @property
    def alpha_max(self) -> float:
        """The least alpha at which every coefficient of every target is zero."""
        return max(map(self._alpha_max, range(len(self._ys))))

    def fits(self, alpha: float) -> list[Fit]:
        """A fit for each target."""
        fits = []
        for target, y in enumerate(self._ys):
            coef = np.zeros(len(self._shift))
            iterations = 1
            if alpha < self._alpha_max(target):  # else that one test settles it, with exact zeros
                coef, iterations = self._solver(self._X, y, self._is_uncentred)(alpha)
            fits.append(Fit(coef, float(self._intercepts(target, coef)), iterations))
        return fits

    def path(self, target: int, alphas: Array) -> tuple[Array, Array]:
        """The coefficients, a row for each of the descending alphas, and the intercepts.

        Not through ``Problem.path``, which would absorb Ctrl-C and failures.
        """
        settings = self._settings
        rows, columns = self._X.shape
        correlations = self._correlations[target]
        coefs = np.full((len(alphas), columns), np.nan)
        is_one_path = settings.labels is None and settings.theta < 1 and not settings.adaptive
        if is_one_path and columns <= _HOMOTOPY_COLUMNS:
            coefs = gmc_path(
                self._gram, correlations, alphas, settings.theta, settings.positive, settings.tol
            )
        coefs[alphas >= self._alpha_max(target)] = 0
        if len(unsolved := np.flatnonzero(np.isnan(coefs).any(axis=1))):
            if columns <= min(rows / _TALL, _GRAM_COLUMNS):
                solver = self._solver(*_compressed(self._gram, correlations), has_intercept=False)
            else:
                solver = self._solver(self._X, self._ys[target], self._is_uncentred)
            for index in unsolved:
                coefs[index], _ = solver(alphas[index])
        return coefs, self._intercepts(target, coefs)

    @cached_property
    def _gram(self) -> Array:
        return as_array(self._X.T @ self._X) - np.outer(self._means, self._means)

    def _alpha_max(self, target: int) -> float:
        """The envelope is flat at zero, so this is the lasso's value for every theta."""
        labels = self._settings.labels
        signed = self._correlations[target]
        sizes = np.maximum(signed, 0) if self._settings.positive else np.abs(signed)
        return float(sizes.max() if labels is None else np.bincount(labels, sizes**2).max() ** 0.5)

    def _intercepts(self, target: int, coefs: Array) -> Array:
        return self._y_means[target] - coefs @ (self._shift + self._means)

    def _solver(self, X: Features, y: Array, has_intercept: bool) -> FitAt:
        """Solves one Problem for any alpha, each time from the solution before."""
        settings = self._settings
        weight = cp.Parameter(nonneg=True)
        coef = cp.Variable(X.shape[1], "coef")
        residual = X @ coef - y
        if has_intercept:
            # The design of B minimises over this variable too, which amounts to centring X.
            residual += self._roots * cp.Variable(name="intercept")
        # One feature, or one group, has no others to be weighed against.
        pieces = X.shape[1] if settings.labels is None else settings.labels.max() + 1
        keywords: dict[str, Any] = {
            "theta": settings.theta,
            "adaptive": settings.adaptive and pieces > 1,
        }
        if settings.labels is None:
            penalty = gmc(coef, **keywords)
        else:
            penalty = group_gmc(coef, settings.labels, **keywords)
        cost = 0.5 * cp.sum_squares(residual) + weight * penalty
        problem = Problem(cp.Minimize(cost), [coef >= 0] if settings.positive else [])

        def solve(alpha: float) -> tuple[Array, int]:
            weight.value = alpha
            problem.solve(tol=settings.tol, max_iter=settings.max_iter)
            if problem.result is None or coef.value is None:
                raise SolveError(f"The fit at alpha={alpha:g} ended as {problem.status}.")
            # A conic solver keeps bounds only to its tolerance.
            found = np.maximum(coef.value, 0 if settings.positive else -np.inf)
            return found, problem.result.iterations

        return solve


def _compressed(gram: Array, correlations: Array) -> tuple[Array, Array]:
    """A square X and its y with the same least-squares cost, up to a constant."""
    sizes = np.sqrt(positive_or_one(gram.diagonal()))
    values, vectors = np.linalg.eigh(gram / sizes / sizes[:, None])
    kept = values > len(gram) * EPS * max(values[-1], 1)
    roots = np.sqrt(np.where(kept, values, 0))
    y = kept * ((correlations / sizes) @ vectors) / positive_or_one(roots)
    return roots[:, None] * vectors.T * sizes, y
