"""A quadratic model's Hessians, never formed, as products with the working set's columns.

Columns that are not centred, as sparse ones cannot be, give a Hessian one large eigenvalue. So the
unknowns here are moves from the model's point in which the intercept offsets each column's mean.
Only the intercept changes, and so the penalty does not.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from nrcmodel.linalg.arrays import Array, Features, as_array, positive_or_one
from nrcmodel.linalg.maps import wrap
from nrcmodel.solve.newton.quadratic import QuadraticModel
from nrcmodel.solvers.tolerances import iteration_seconds

# Single precision halves the time of a dense product, and is safe for mean squares in this range.
_SINGLE_RANGE = (1e-20, 1e20)
_SCORE_SECONDS = 1e-8  # of an iteration, for each score, besides the products


class HessianProducts:
    """Arrays have a row for the loss's Hessian H, and one for the envelope's K if there is one."""

    def __init__(self, model: QuadraticModel) -> None:
        used, places = _distinct(model.X, model.features)
        columns = model.X[:, used]
        is_in_range = (np.clip(model.squares, *_SINGLE_RANGE) == model.squares).all()
        if is_in_range and not sp.issparse(columns):
            columns = columns.astype(np.float32)
        self._columns = columns
        self._rows = columns.T
        self._hessians = [each for each in (model.hessians, model.concavity) if each is not None]
        self._outputs = model.hessians.weights.shape[1]
        self._places = places * self._outputs + model.classes  # in a matrix of coefficients
        self._intercepts = model.intercepts()
        self._counts = np.bincount(model.classes)  # of the members in each class
        self._means = np.zeros(len(places))
        self.diagonals = self._centre(model.X)
        of_scores = _SCORE_SECONDS * model.hessians.weights.size
        self.seconds = len(self._hessians) * (iteration_seconds([wrap(columns)]) + of_scores)

    def times(self, moves: Array) -> Array:
        """Each Hessian times its row."""
        pairs = zip(self._hessians, self.uncentred(moves), strict=True)
        slopes = (hessians.times(self._scores(move)) for hessians, move in pairs)
        return self.centred(np.array([self._gather(self._rows, each) for each in slopes]))

    def uncentred(self, moves: Array) -> Array:
        """The moves of the model's own unknowns."""
        moves = moves.copy()
        if len(self._intercepts):
            starts = self._intercepts + 1 - self._counts
            moves[:, self._intercepts] -= np.add.reduceat(self._means * moves, starts, axis=1)
        return moves

    def centred(self, gradients: Array) -> Array:
        """The adjoint of ``uncentred``."""
        if not len(self._intercepts):
            return gradients
        return gradients - self._means * self._of_intercepts(gradients)

    def _centre(self, X: Features) -> Array:
        """Set the means, as H weighs the samples, and give the Hessians' diagonals after that."""
        weights = [hessians.diagonal() for hessians in self._hessians]
        squares = _squared(self._rows)
        diagonals = np.array([self._gather(squares, each) for each in weights])
        if not len(self._intercepts):
            return diagonals
        ones = as_array(X[:, -1:])
        sums = np.array([self._gather(self._rows, each * ones) for each in weights])
        totals = self._of_intercepts(sums)
        self._means = sums[0] / positive_or_one(totals[0])
        self._means[self._intercepts] = 0
        return diagonals - self._means * (2 * sums - self._means * totals)

    def _of_intercepts(self, rows: Array) -> Array:
        """For each member, the entry of its class's intercept."""
        return rows[:, self._intercepts].repeat(self._counts, axis=1)

    def _scores(self, move: Array) -> Array:
        coefficients = np.zeros(self._columns.shape[1] * self._outputs, self._columns.dtype)
        coefficients[self._places] = move
        return (self._columns @ coefficients.reshape(-1, self._outputs)).astype(float, copy=False)

    def _gather(self, rows: Features, values: Array) -> Array:
        product = rows @ values.astype(rows.dtype, copy=False)
        return product.take(self._places).astype(float, copy=False)


def _squared(X: Features) -> Features:
    return X * X if isinstance(X, np.ndarray) else X.power(2)


def _distinct(X: Features, features: Array) -> tuple[Array, Array]:
    """The distinct features, and each one's place among them.

    Sparse columns come in order of length, which saves a quarter of a product's time, since the
    processor then predicts where each ends.
    """
    used, places = np.unique(features, return_inverse=True)
    if not sp.issparse(X):
        return used, places
    order = np.argsort(np.diff(sp.csc_array(X).indptr)[used], kind="stable")
    return used[order], np.argsort(order)[places]
