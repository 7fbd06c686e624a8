"""One data set's GMC regression, as a Problem whose weight is a Parameter."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from nrcmodel import Problem, SolveError, gmc, group_gmc
from nrcmodel.estimators._homotopy import gmc_path
from nrcmodel.linalg.arrays import EPS, Array, as_array, positive_or_one

Features: TypeAlias = Array | sp.sparray

# With more rows than columns a path works on the Gram matrix, up to this order; and up to the
# second it goes kink by kink, each a dense solve.
_GRAM_COLUMNS, _HOMOTOPY_COLUMNS = 2000, 150


@dataclass(frozen=True, eq=False)
class Settings:
    theta: float
    fit_intercept: bool
    positive: bool
    labels: Array | None  # each feature's group, numbered from 0
    tol: float
    max_iter: int


@dataclass(frozen=True, eq=False)
class Fit:
    coef: Array
    intercept: float
    iterations: int


class Regression:
    """Fits for any number of weights alpha, each warm-started from the one before."""

    def __init__(self, X: Features, y: Array, weights: Array, settings: Settings) -> None:
        if not weights.all():
            kept = np.flatnonzero(weights)
            X, y, weights = X[kept], y[kept], weights[kept]
        shares, self._settings = weights / weights.sum(), settings
        self._shift, self._y_mean = np.zeros(X.shape[1]), 0.0
        if settings.fit_intercept:
            X, self._shift = _shifted(X, shares)
            self._y_mean = float(_means(y, shares))
        self._roots = np.sqrt(shares)
        self._X = sp.diags_array(self._roots) @ X if sp.issparse(X) else self._roots[:, None] * X
        self._y = self._roots * (y - self._y_mean)
        self._coef, self._alpha = cp.Variable(X.shape[1], "coef"), cp.Parameter(nonneg=True)

    @cached_property
    def alpha_max(self) -> float:
        """The least alpha at which every coefficient is zero.

        The envelope is flat at zero, so this is the lasso's value for every theta.
        """
        pull, labels = self._X.T @ self._y, self._settings.labels
        pull = np.maximum(pull, 0) if self._settings.positive else np.abs(pull)
        return float(pull.max() if labels is None else np.bincount(labels, pull**2).max() ** 0.5)

    def fit(self, alpha: float) -> Fit:
        if alpha >= self.alpha_max:  # one optimality test settles it, with exact zeros
            return Fit(np.zeros(len(self._shift)), self._y_mean, 1)
        self._alpha.value = alpha
        self._problem.solve(tol=self._settings.tol, max_iter=self._settings.max_iter)
        result = self._problem.result
        if result is None or self._coef.value is None:
            raise SolveError(f"The fit at alpha={alpha:g} ended as {self._problem.status}.")
        coef, intercept = np.array(self._coef.value), 0.0
        if self._settings.positive:
            coef = np.maximum(coef, 0)  # a conic solver keeps bounds only to its tolerance
        if self._settings.fit_intercept:
            intercept = self._y_mean - self._shift @ coef - self._roots @ (self._X @ coef)
        return Fit(coef, float(intercept), result.iterations)

    def path(self, alphas: Array) -> tuple[Array, Array]:
        """The coefficients, a row for each of the descending alphas, and the intercepts."""
        settings, (rows, columns) = self._settings, self._X.shape
        coefs, means = np.full((len(alphas), columns), np.nan), self._roots @ self._X
        if columns <= min(rows, _GRAM_COLUMNS):
            gram, pull = as_array(self._X.T @ self._X), self._X.T @ self._y
            gram -= np.outer(means, means) * settings.fit_intercept
            if settings.labels is None and settings.theta < 1 and columns <= _HOMOTOPY_COLUMNS:
                coefs = gmc_path(
                    gram, pull, alphas, settings.theta, settings.positive, settings.tol
                )
            if np.isnan(coefs).any() and rows > 2 * columns:
                self._problem = self._pose(*_compressed(gram, pull), has_intercept=False)
        for index in np.flatnonzero(np.isnan(coefs).any(axis=1)):
            coefs[index] = self.fit(alphas[index]).coef
        self.__dict__.pop("_problem", None)
        return coefs, (self._y_mean - coefs @ (self._shift + means)) * settings.fit_intercept

    @cached_property
    def _problem(self) -> Problem:
        return self._pose(self._X, self._y, self._settings.fit_intercept and sp.issparse(self._X))

    def _pose(self, X: Features, y: Array, has_intercept: bool) -> Problem:
        settings, coef = self._settings, self._coef
        residual = X @ coef - y
        if has_intercept:
            # The design of B minimises over this variable too, which amounts to centring X.
            residual += self._roots * cp.Variable(name="intercept")
        if settings.labels is None:
            penalty = gmc(coef, theta=settings.theta)
        else:
            penalty = group_gmc(coef, settings.labels, theta=settings.theta)
        cost = 0.5 * cp.sum_squares(residual) + self._alpha * penalty
        return Problem(cp.Minimize(cost), [coef >= 0] if settings.positive else [])


def _compressed(gram: Array, pull: Array) -> tuple[Array, Array]:
    """A square X and its y with the same least-squares cost, up to a constant."""
    sizes = np.sqrt(positive_or_one(gram.diagonal()))
    values, vectors = np.linalg.eigh(gram / sizes / sizes[:, None])
    kept = values > len(gram) * EPS * max(values[-1], 1)
    roots = np.sqrt(np.where(kept, values, 0))
    return roots[:, None] * vectors.T * sizes, kept * ((pull / sizes) @ vectors) / positive_or_one(
        roots
    )


def _means(values: Array, shares: Array) -> Array:
    """Weighted means down the rows; exact for a constant column, which then centres to zero."""
    return values[0] + shares @ (values - values[0])


def _shifted(X: Features, shares: Array) -> tuple[Features, Array]:
    """X less a constant for each column, and the constants.

    Of a sparse X only the columns that are over half full are centred. That at most doubles
    their storage, and no other column can be nearly parallel to the intercept's.
    """
    if not sp.issparse(X):
        means = _means(X, shares)
        return X - means, means
    X, shift = sp.csc_array(X), np.zeros(X.shape[1])
    full = np.flatnonzero(2 * np.diff(X.indptr) > X.shape[0])
    for column in full:
        shift[column] = _means(X[:, [column]].toarray().ravel(), shares)
    ones = sp.csc_array(np.ones((X.shape[0], 1)))
    return X - ones @ sp.csc_array(shift[None, :]), shift
