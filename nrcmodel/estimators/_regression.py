"""One data set's GMC regression: single fits through a Problem, and paths from the Gram matrix."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from nrcmodel import Problem, SolveError, gmc, group_gmc
from nrcmodel.estimators._features import means, shifted
from nrcmodel.estimators._fits import Fit, Settings
from nrcmodel.linalg.arrays import EPS, Array, Features, as_array, length, positive_or_one
from nrcmodel.linalg.precision import RIDGE
from nrcmodel.solvers.gmc_path import gmc_path

_GRAM_COLUMNS = 2000  # beyond this the Gram matrix takes seconds to decompose
_HOMOTOPY_COLUMNS = 500  # a path by kinks costs the cube of this, and passes a second
_TALL = 2  # rows per column, from which a square factor of the Gram matrix saves time
# Of a correlation's largest possible size: what an exact fit leaves, given the solvers' ridge.
_NEGLIGIBLE = 100 * RIDGE

FitAt = Callable[[float], tuple[Array, int]]  # alpha ↦ coefficients and iterations


class _NullFit(NamedTuple):
    """The best fit with every penalised coefficient at zero."""

    coef: Array
    alpha_max: (
        float  # from which on it is the solution, for every theta: the envelope is flat there
    )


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
        """The least alpha at which every penalised coefficient of every target is zero."""
        return max(null.alpha_max for null in self._nulls)

    def fits(self, alpha: float) -> list[Fit]:
        """A fit for each target."""
        fits = []
        for target, y in enumerate(self._ys):
            coef, alpha_max = self._nulls[target]
            iterations = 1
            if alpha < alpha_max:  # else that one test settles it, with exact zeros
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
        null = self._nulls[target]
        if is_one_path and columns <= _HOMOTOPY_COLUMNS and null.alpha_max:
            coefs = gmc_path(
                self._gram,
                correlations,
                settings.factors,
                alphas,
                settings.theta,
                settings.positive,
                settings.tol,
            )
        coefs[alphas >= null.alpha_max] = null.coef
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

    @cached_property
    def _nulls(self) -> list[_NullFit]:
        if self._settings.is_penalised.all():
            return [_NullFit(np.zeros(len(c)), self._dual_norm(c)) for c in self._correlations]
        return [self._unpenalised_fit(y) for y in self._ys]

    def _unpenalised_fit(self, y: Array) -> _NullFit:
        sizes = np.sqrt((self._X * self._X).sum(axis=0))
        coef = np.zeros(len(sizes))
        if len(free := np.flatnonzero(~self._settings.is_penalised & (sizes > 0))):
            solver = self._solver(self._X[:, free], y, self._is_uncentred, is_penalised=False)
            coef[free], _ = solver(0)
        residual = y - self._X @ coef + self._roots * (self._means @ coef)
        correlations = residual @ self._X
        is_noise = np.abs(correlations) <= _NEGLIGIBLE * length(y) * sizes
        return _NullFit(coef, self._dual_norm(np.where(is_noise, 0, correlations)))

    def _dual_norm(self, correlations: Array) -> float:
        """Over the penalised features: the least alpha that holds them at zero."""
        settings = self._settings
        sizes = np.maximum(correlations, 0) if settings.positive else np.abs(correlations)
        if settings.labels is not None:
            sizes = np.sqrt(np.bincount(settings.labels, sizes**2))
        ratios = sizes / positive_or_one(settings.factors)
        return float(ratios.max(initial=0, where=settings.factors > 0))

    def _intercepts(self, target: int, coefs: Array) -> Array:
        return self._y_means[target] - coefs @ (self._shift + self._means)

    def _solver(
        self, X: Features, y: Array, has_intercept: bool, is_penalised: bool = True
    ) -> FitAt:
        """Solves one Problem for any alpha, each time from the solution before."""
        settings = self._settings
        weight = cp.Parameter(nonneg=True)
        coef = cp.Variable(X.shape[1], "coef")
        residual = X @ coef - y
        if has_intercept:
            # The design of B minimises over this variable too, which amounts to centring X.
            residual += self._roots * cp.Variable(name="intercept")
        cost = 0.5 * cp.sum_squares(residual)
        if is_penalised:
            cost += weight * _penalty(coef, settings)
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


def _penalty(coef: cp.Variable, settings: Settings) -> cp.Expression:
    keywords: dict[str, Any] = {"theta": settings.theta, "adaptive": settings.adaptive}
    factors = None if (settings.factors == 1).all() else settings.factors
    if settings.labels is None and factors is None:
        return gmc(coef, **keywords)
    labels = np.arange(coef.size) if settings.labels is None else settings.labels
    return group_gmc(coef, labels, weights=factors, **keywords)


def _compressed(gram: Array, correlations: Array) -> tuple[Array, Array]:
    """A square X and its y with the same least-squares cost, up to a constant."""
    sizes = np.sqrt(positive_or_one(gram.diagonal()))
    values, vectors = np.linalg.eigh(gram / sizes / sizes[:, None])
    kept = values > len(gram) * EPS * max(values[-1], 1)
    roots = np.sqrt(np.where(kept, values, 0))
    y = kept * ((correlations / sizes) @ vectors) / positive_or_one(roots)
    return roots[:, None] * vectors.T * sizes, y
