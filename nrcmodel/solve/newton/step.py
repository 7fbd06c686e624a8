"""Solve a Newton step's quadratic model: by factorisations or by products, whichever is faster."""

from __future__ import annotations

import numpy as np

from nrcmodel.linalg.arrays import Array, as_array
from nrcmodel.linalg.groups import Groups
from nrcmodel.solve.newton.forward_backward import ForwardBackward
from nrcmodel.solve.newton.quadratic import QuadraticModel
from nrcmodel.solvers import pivoting
from nrcmodel.solvers.douglas_rachford import DouglasRachford
from nrcmodel.solvers.outcomes import Failure
from nrcmodel.solvers.tolerances import Budget

# Of the diagonal: a proximal term about the present point, which leaves the answer as it is. With
# one as small as RIDGE, steps run so far along dependent columns that some fits stall.
_PROXIMAL_WEIGHT = 1e-9
_DENSE_SHARE = 0.05  # sparse columns that are fuller than this form a Gram matrix faster as dense
_SMALL_SET = 250  # up to this many entries a factorisation takes milliseconds
_LARGEST_SET = 2500  # beyond this many it takes seconds
# The time of factoring, fitted to the benchmarks: seconds for an operation, and the operations
# over the cube of the system's order.
_OPERATION = 2.5e-11
_PIVOTING_CUBES, _GROUP_CUBES = 1, 10
# Iterating gets the time that factoring would take. After it overruns that, it is tried again only
# on a set whose factoring takes this many times longer.
_RETRY = 8


class QuadraticSolver:
    """Between the small sets and the large, iterating is many times faster than factoring on
    features that are nearly uncorrelated, and slower on others. So it is tried on a budget.
    """

    def __init__(self) -> None:
        self._by_products = ForwardBackward()
        self._overrun = 0.0  # the largest budget that it has exceeded, in estimated seconds

    def solve(self, model: QuadraticModel) -> Array | Failure:
        """The model's solution, or a point much nearer to it than the model's own."""
        size = len(model.features)
        if size > _LARGEST_SET:
            return self._by_products.solve(model, None)
        if size > _SMALL_SET:
            seconds = _factoring_seconds(model)
            if seconds > _RETRY * self._overrun:
                found = self._by_products.solve(model, Budget(seconds, lambda: seconds))
                if not isinstance(found, Failure):
                    return found
                self._overrun = seconds
        return _solve_by_factors(model)


def _factoring_seconds(model: QuadraticModel) -> float:
    copies, size = model.point.shape
    stored = model.X.size / model.X.shape[1] * size  # a sparse matrix's size counts its nonzeros
    cubes = _PIVOTING_CUBES if model.penalty.groups is None else _GROUP_CUBES
    return _OPERATION * (copies * stored * size + cubes * (copies * size) ** 3)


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
