"""A banded matrix, by LU with pivoting. That keeps digits which no symmetric order does."""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dgbtrf, dgbtrs

from nrcmodel.linalg.arrays import Array
from nrcmodel.linalg.symmetric.pattern import Pattern, Solve


class BandedFactoriser:
    def __init__(self, pattern: Pattern, places: Array) -> None:
        """``places`` gives each unknown's place in an order that makes the band narrow."""
        rows, columns = places[pattern.rows], places[pattern.columns]
        self._places = places
        self._order = np.argsort(places)
        self._band = band = int(np.abs(rows - columns).max())
        # LAPACK's band storage, with room for the pivoting.
        self._height = 3 * band + 1
        self._upper = 2 * band + rows - columns + self._height * columns
        self._lower = 2 * band + columns - rows + self._height * rows

    def factor(self, data: Array) -> Solve:
        band, bands = self._band, np.zeros(self._height * len(self._places))
        bands[self._upper] = data
        bands[self._lower] = data
        factor, pivots, failed = dgbtrf(
            bands.reshape(-1, self._height).T, band, band, overwrite_ab=True
        )
        if failed:
            raise np.linalg.LinAlgError("the system is singular")
        return lambda right: dgbtrs(factor, band, band, right[self._order], pivots)[0][self._places]
