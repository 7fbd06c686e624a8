"""One proximal Newton step: the solution of the quadratic model on a working set."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nrcmodel.estimators import _first_order, _pivoting, _splitting
from nrcmodel.estimators._features import Features
from nrcmodel.estimators._log_losses import Curvature
from nrcmodel.linalg.arrays import Array, as_array

_RIDGE = 1e-9  # of the diagonal, about the present point: it keeps dependent columns solvable
_FLAT = 1e-6  # of a column's mean square: the least curvature that it is taken to have
_DENSE_SHARE = 0.05  # sparse columns that are fuller than this multiply faster as dense ones
_SMALL_SET = 250  # up to this many entries a factorisation takes milliseconds
_LARGEST_SET = 2500  # beyond this many it takes seconds
_PRODUCTS = 500  # in between it is worth this many operations on each stored entry (measured)


@dataclass(frozen=True, eq=False)
class WorkingSet:
    """Some of the coefficients. Each array has an entry for each, in the order of the classes."""

    X: Features  # with all its columns
    classes: Array
    features: Array
    squares: Array  # the mean square of the feature
    free: Array  # whether it has no penalty
    groups: Array | None  # numbered from 0

    def step(
        self, hessians: list[Curvature], point: Array, correlations: Array, alpha: float
    ) -> Array | None:
        """The model's solution, or None. The first three have one item for w, and one for any v.

        ``hessians`` are that of the loss and θ·H.
        """
        size, X = len(self.features), self.X
        stored = X.size / X.shape[1] * size  # the size of a sparse matrix counts its nonzeros
        if size > _LARGEST_SET or (size > _SMALL_SET and size**3 > _PRODUCTS * stored):
            return _first_order.solve(self._lassos(hessians, alpha), point, correlations)
        system, now, free = self._system(hessians), point.ravel(), np.tile(self.free, len(point))
        right = correlations.ravel() + system @ now
        if self.groups is None:
            found = _pivoting.solve(system, right, alpha, free, now)
        else:
            groups = self.groups + (self.groups.max() + 1) * np.arange(len(point))[:, None]
            found = _splitting.solve(system, right, alpha, free, groups.ravel(), now)
        return None if found is None else found.reshape(point.shape)

    def _columns(self, features: Array) -> Features:
        columns = self.X[:, features]
        is_full = columns.size > _DENSE_SHARE * np.prod(columns.shape)
        return as_array(columns) if is_full else columns

    def _system(self, hessians: list[Curvature]) -> Array:
        columns = self._columns(self.features)
        system, *others = (hessian.gram(columns, self.classes) for hessian in hessians)
        ridge = _RIDGE * np.maximum(system.diagonal(), _FLAT * self.squares)
        for spent in others:
            system = np.vstack([np.hstack([system - spent, spent]), np.hstack([-spent, spent])])
        system.flat[:: len(system) + 1] += np.tile(ridge, len(hessians))
        return system

    def _lassos(self, hessians: list[Curvature], alpha: float) -> list[_first_order.Lasso]:
        used, places = np.unique(self.features, return_inverse=True)
        columns, where = self.X[:, used], (places, self.classes)
        rows, squares = columns.T, (columns * columns).T

        def lasso(hessian: Curvature) -> _first_order.Lasso:
            diagonal = squares @ hessian.diagonal()
            spread = np.zeros(diagonal.shape)

            def product(z: Array) -> Array:
                spread[where] = z
                return (rows @ hessian.times(columns @ spread))[where]

            metric = np.maximum(diagonal[where], _FLAT * self.squares)
            return _first_order.Lasso(product, metric, np.where(self.free, 0, alpha), self.groups)

        return [lasso(hessian) for hessian in hessians]
