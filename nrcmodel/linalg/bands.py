"""A banded matrix along one axis of an image, as a few products of small dense blocks."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from nrcmodel.linalg.arrays import Array

_ROWS = 32  # of a block: more multiply more zeros, and fewer take more calls


class Band:
    def __init__(self, matrix: sp.sparray) -> None:
        rows = sp.csr_array(matrix)
        self._height = rows.shape[0]
        self._blocks: list[tuple[slice, slice, Array]] = []
        for start in range(0, self._height, _ROWS):
            own = slice(start, min(start + _ROWS, self._height))
            block = rows[own].toarray()
            used = np.flatnonzero(block.any(axis=0))
            columns = slice(used[0], used[-1] + 1) if len(used) else slice(0, 1)
            self._blocks.append((own, columns, block[:, columns].copy()))

    def times(self, image: Array) -> Array:
        """(matrix @ image)ᵀ, in the image's precision. A second one thus takes the other axis."""
        result = np.empty((image.shape[1], self._height), image.dtype)
        for rows, columns, block in self._blocks:
            np.matmul(image[columns].T, block.T.astype(image.dtype), out=result[:, rows])
        return result
