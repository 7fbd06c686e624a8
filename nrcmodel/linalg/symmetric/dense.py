"""A dense symmetric matrix: block Cholesky where its signs allow that, else LU."""

from __future__ import annotations

import numpy as np
from scipy.linalg.blas import dsyrk, dtrsm, dtrsv
from scipy.linalg.lapack import dgetrf, dgetrs, dpotrf

from nrcmodel.linalg.arrays import Array, positive_or_one
from nrcmodel.linalg.symmetric.pattern import Solve

_LEAST_BLOCK = 64  # on a smaller block, Cholesky saves less than its calls cost


class DenseFactoriser:
    """``signs`` has +1 or −1 for each unknown. A leading run of one sign should be definite."""

    def __init__(self, signs: Array) -> None:
        starts = np.flatnonzero(np.diff(signs, prepend=0))
        sizes = np.diff(starts, append=len(signs))
        count = int(np.cumprod(sizes >= _LEAST_BLOCK).sum())
        self._blocks = list(zip(sizes[:count], signs[starts], strict=False))

    def factor(self, matrix: Array) -> Solve:
        """The matrix may be overwritten."""
        if self._blocks:
            try:
                return _block_cholesky(matrix.T, self._blocks)
            except np.linalg.LinAlgError:
                self._blocks = []  # later matrices are worse conditioned still
        return _lu(matrix)


def _block_cholesky(matrix: Array, blocks: list[tuple[int, float]]) -> Solve:
    """[σLLᵀ Bᵀ; B C] has the Schur complement C − σWWᵀ, with W = BL⁻ᵀ. It reads the lower part."""
    if not blocks:
        return _lu(np.tril(matrix) + np.tril(matrix, -1).T)
    size, sign = blocks[0]
    lower, failed = dpotrf(sign * matrix[:size, :size], lower=True, clean=False, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("a block is not definite")
    if size == len(matrix):
        return lambda right: sign * dtrsv(lower, dtrsv(lower, right, lower=1), lower=1, trans=1)

    W = dtrsm(1.0, lower, matrix[size:, :size], side=1, lower=True, trans_a=True)
    complement = dsyrk(-sign, W, beta=1.0, c=matrix[size:, size:], lower=True)
    solve_rest = _block_cholesky(complement, blocks[1:])

    def solve(right: Array) -> Array:
        halfway = dtrsv(lower, right[:size], lower=1)
        second = solve_rest(right[size:] - sign * (W @ halfway))
        first = sign * dtrsv(lower, halfway - W.T @ second, lower=1, trans=1)
        return np.concatenate([first, second])

    return solve


def _lu(matrix: Array) -> Solve:
    # Pivots are chosen by size, so the rows must have comparable units.
    unit = positive_or_one(np.abs(matrix.diagonal())) ** -0.5
    matrix *= unit
    matrix *= unit[:, None]
    factor, pivots, failed = dgetrf(matrix.T, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("the system is singular")
    return lambda right: unit * dgetrs(factor, pivots, unit * right)[0]
