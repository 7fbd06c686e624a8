"""A partition of a vector's entries into groups."""

from __future__ import annotations

import numpy as np

from nrcmodel.linalg.arrays import Array


class Groups:
    """Entry i belongs to group labels[i], in 0..count-1."""

    def __init__(self, labels: Array, count: int) -> None:
        self.labels = labels
        self.count = count
        depth = len(labels) // max(count, 1)
        # Labels 0..count-1 repeated allow reshapes, which are much faster than bincount.
        tiled = depth * count == len(labels) and bool(
            (labels.reshape(depth, count) == np.arange(count)).all()
        )
        self.depth = depth if tiled else 0

    @property
    def singletons(self) -> bool:
        return self.count == len(self.labels)

    def sizes(self) -> Array:
        return np.bincount(self.labels, minlength=self.count)

    def sums(self, values: Array) -> Array:
        if self.depth:
            return values.reshape(self.depth, -1).sum(axis=0)
        return np.bincount(self.labels, values, self.count)

    def maxima(self, values: Array) -> Array:
        if self.depth:
            return values.reshape(self.depth, -1).max(axis=0)
        result = np.full(self.count, -np.inf)
        np.maximum.at(result, self.labels, values)
        return result

    def norms(self, values: Array) -> Array:
        if self.depth == 1:
            return np.abs(values)
        if self.depth:
            layers = values.reshape(self.depth, -1)
            squares = np.einsum("ij,ij->j", layers, layers)
            return np.sqrt(squares, out=squares)
        return np.sqrt(self.sums(values * values))

    def times(self, values: Array, factors: Array) -> Array:
        """Each entry times its group's factor."""
        if self.depth:
            return (values.reshape(self.depth, -1) * factors).ravel()
        return values * factors[self.labels]

    def project(self, values: Array, radii: Array, overwrite: bool = False) -> Array:
        """Each group projected on the Euclidean ball of its (positive) radius."""
        if self.depth == 1:
            raised = np.maximum(values, -radii, out=values if overwrite else None)
            return np.minimum(raised, radii, out=raised)
        factors = self.norms(values)
        np.maximum(factors, radii, out=factors)
        np.divide(radii, factors, out=factors)
        if not (overwrite and self.depth):
            return self.times(values, factors)
        layers = values.reshape(self.depth, -1)
        layers *= factors
        return layers.ravel()
