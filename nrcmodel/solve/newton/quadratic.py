"""The quadratic model that a proximal Newton step solves."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nrcmodel.linalg.arrays import Array, Features
from nrcmodel.linalg.precision import LEAST_CURVATURE
from nrcmodel.model.classification import ScoreHessians
from nrcmodel.solvers.proximal import Separable


@dataclass(frozen=True, eq=False)
class QuadraticModel:
    """On a working set. Each array has an entry for each member, in the order of the classes."""

    X: Features  # with all its columns
    classes: Array
    features: Array
    squares: Array  # the mean square of the feature
    penalty: Separable
    hessians: ScoreHessians  # of the loss
    concavity: ScoreHessians | None  # of the envelope's square
    point: Array  # a row for w, and one for v if there is an envelope
    gradients: Array  # there, likewise

    def intercepts(self) -> Array:
        """The members for X's last column, where an intercept goes, unless that is penalised."""
        members = np.flatnonzero(self.features == self.X.shape[1] - 1)
        groups = self.penalty.groups
        weights = self.penalty.weights[members if groups is None else groups.labels[members]]
        return members[weights == 0]

    def floored(self, diagonal: Array) -> Array:
        """A Hessian's diagonal, made fit to serve as a metric."""
        return np.maximum(diagonal, LEAST_CURVATURE * self.squares)
