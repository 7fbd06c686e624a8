"""Solve a Newton step's quadratic model: by factorisations if it is small, and else by DCA."""

from __future__ import annotations

import numpy as np

from nrcmodel.linalg.arrays import Array, as_array
from nrcmodel.linalg.groups import Groups
from nrcmodel.solve.newton.by_dca import solve_by_dca
from nrcmodel.solve.newton.quadratic import QuadraticModel
from nrcmodel.solvers import pivoting
from nrcmodel.solvers.douglas_rachford import DouglasRachford
from nrcmodel.solvers.outcomes import Failure

# Of the diagonal: a proximal term about the present point, which leaves the answer as it is.
_PROXIMAL_WEIGHT = 1e-9
_DENSE_SHARE = 0.05  # sparse columns that are fuller than this form a Gram matrix faster as dense
_SMALL_SET = 250  # up to this many entries a factorisation takes milliseconds
_LARGEST_SET = 2500  # beyond this many it takes seconds
_PRODUCTS = 500  # in between it is worth this many operations on each stored entry (measured)


def newton_point(model: QuadraticModel) -> Array | Failure:
    """The model's solution, or a point much nearer to it than the model's own."""
    return _solve_by_factors(model) if _is_worth_factoring(model) else solve_by_dca(model)


def _is_worth_factoring(model: QuadraticModel) -> bool:
    size = len(model.features)
    stored = model.X.size / model.X.shape[1] * size  # a sparse matrix's size counts its nonzeros
    return size <= _LARGEST_SET and (size <= _SMALL_SET or size**3 <= _PRODUCTS * stored)


def _solve_by_factors(model: QuadraticModel) -> Array | Failure:
    """The conditions on w and v together are one monotone inclusion."""
    system = _system(model)
    start = model.point.ravel()
    right = system @ start - model.gradients.ravel()
    copies = len(model.point)
    weights = np.concatenate([model.penalty.weights] * copies)
    groups = model.penalty.groups
    if groups is None:
        found = pivoting.solve(system, right, weights, start)
    else:
        labels = groups.labels + groups.count * np.arange(copies)[:, None]
        of_both = Groups(labels.ravel(), len(weights))
        found = DouglasRachford(system, right, of_both, weights).solve(start)
    return found if isinstance(found, Failure) else found.reshape(model.point.shape)


def _system(model: QuadraticModel) -> Array:
    """The derivative of the model's gradients in w and v."""
    columns = model.X[:, model.features]
    if columns.size > _DENSE_SHARE * columns.shape[0] * columns.shape[1]:
        columns = as_array(columns)
    system = model.hessians.gram(columns, model.classes)
    proximal = _PROXIMAL_WEIGHT * model.floored(system.diagonal())
    if model.concavity is not None:
        concave = model.concavity.gram(columns, model.classes)
        system = np.vstack([np.hstack([system - concave, concave]), np.hstack([-concave, concave])])
    system.flat[:: len(system) + 1] += np.concatenate([proximal] * len(model.point))
    return system
