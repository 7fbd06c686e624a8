"""Singular values of large matrices of which only a few matter."""

from __future__ import annotations

import numpy as np

from nrcmodel.linalg.arrays import Array

_LEAST_SIDE = 100  # below it a full SVD takes no longer than a partial one
_SPARE = 8  # directions followed beyond the rank, which make the leading ones converge
_SHARE = 4  # a subspace larger than the side over this is no faster than the full SVD
_POWER_STEPS = 2  # in each call; the next call goes on from their result
_SKETCH, _EXACT = 48, 1e-13  # a rank that is tried first, and the residual that confirms it


def nuclear_norm(matrix: Array) -> float:
    if min(matrix.shape) >= _SHARE * _SKETCH:
        axes = np.linalg.qr(
            matrix @ np.random.default_rng(0).standard_normal((matrix.shape[1], _SKETCH))
        )[0]
        inside = axes.conj().T @ matrix
        if np.linalg.norm(matrix - axes @ inside) <= _EXACT * np.linalg.norm(inside):
            matrix = inside
    return float(np.linalg.norm(matrix, "nuc"))


def shrink(matrix: Array, radius: float) -> Array:
    """The proximal operator of radius · ‖·‖_*."""
    return _shrunk(*np.linalg.svd(matrix, full_matrices=False), radius)


def _shrunk(left: Array, values: Array, right: Array, radius: float) -> Array:
    kept = values > radius
    return (right[kept].T @ (left[:, kept] * (values[kept] - radius)).T).T  # by columns, as x is


class Shrinker:
    """``shrink`` for a sequence of matrices that settles, by subspace iteration across calls."""

    def __init__(self) -> None:
        self._right: Array | None = None

    def __call__(self, matrix: Array, radius: float) -> Array:
        side = min(matrix.shape)
        if side < _LEAST_SIDE:
            return shrink(matrix, radius)
        right = self._right
        if right is not None and _SHARE * len(right) <= side:
            for _ in range(_POWER_STEPS):
                axes = np.linalg.qr(matrix @ right.conj().T)[0]
                right = axes.conj().T @ matrix
            left, values, right = np.linalg.svd(right, full_matrices=False)
            if np.count_nonzero(values > radius) <= len(values) - _SPARE // 2:
                return self._keep(axes @ left, values, right, radius)
        return self._keep(*np.linalg.svd(matrix, full_matrices=False), radius)

    def _keep(self, left: Array, values: Array, right: Array, radius: float) -> Array:
        count = int(np.count_nonzero(values > radius)) + _SPARE
        fresh = np.random.default_rng(count).standard_normal(
            (max(count - len(right), 0), right.shape[1])
        )
        self._right = np.vstack([right[:count], fresh])
        return _shrunk(left, values, right, radius)
