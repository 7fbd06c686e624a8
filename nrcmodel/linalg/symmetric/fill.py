"""What a factorisation and three solves with it will cost, before one is made.

``examples/benchmarks/calibration.py`` fits these constants. They only choose between methods, so
a factor of two does no harm.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

_DENSE_FLOP, _DENSE_ENTRY = 2.7e-11, 6.6e-9  # seconds
_BANDED_FLOP, _BANDED_ROW = 2.2e-10, 1.9e-7
_SPARSE_FLOP, _SPARSE_ENTRY = 6.4e-11, 4e-8
# Up to this many times as long as it is wide, a graph gains nothing from being dissected.
_DISSECTED_LENGTH = 30
_FILL_BYTES = 24  # for an entry of the dense block in which a sparse factor ends, as it grows


@dataclass(frozen=True)
class Fill:
    """The flops of a sparse factor, and the order of the dense block in which it ends."""

    flops: float
    separator: int

    @property
    def bytes(self) -> float:
        return _FILL_BYTES * float(self.separator) ** 2


def estimated_fill(graph: sp.csr_array, border: int = 0) -> Fill:
    """From the wavefront of a banded order: the unknowns that are reached but not yet eliminated.

    ``border`` is the number of further unknowns, which are linked to all.
    """
    size = graph.shape[0]
    if not size:
        return Fill(border**3 / 3, border)
    places = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
    first_reached = np.minimum.reduceat(places[graph.indices], graph.indptr[:-1])
    wavefront = np.cumsum(np.bincount(first_reached, minlength=size)) - np.arange(size)
    widest = int(wavefront.max())
    # A minimum-degree order does better than the band where the graph is both wide and long.
    saving = min(1.0, _DISSECTED_LENGTH / min(widest, size / widest))
    flops = saving * float(np.sum(wavefront**2.0)) + size * float(border) ** 2
    return Fill(flops, widest + border)


def dense_seconds(order: int) -> float:
    return _DENSE_FLOP * order**3 / 3 + _DENSE_ENTRY * order**2


def banded_seconds(order: int, band: int) -> float:
    return order * (_BANDED_FLOP * 4 * band**2 + _BANDED_ROW)


def sparse_seconds(entries: int, flops: float) -> float:
    """For a matrix with this many entries in its upper triangle."""
    return _SPARSE_FLOP * flops + _SPARSE_ENTRY * entries
