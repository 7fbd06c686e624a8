"""Proofs of H ⪰ sK from the structure of operators, whose matrices are not at hand.

An eigenvalue iteration would bound the scale from the wrong side. That two maps agree on random
vectors does show that they are equal, but for rounding.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nrcmodel.convexity.certify.termwise import diagonal_load, termwise_verdict
from nrcmodel.convexity.certify.verdict import Verdict
from nrcmodel.linalg.arrays import Array
from nrcmodel.linalg.maps import identity
from nrcmodel.linalg.spectra import Basis, Gram, Grid
from nrcmodel.model.nrc import Curvature

_SYMBOL_ROUNDING = 1e-10  # of a symbol, relative to its largest entry


def structural_verdict(
    H: Sequence[Curvature], K: Sequence[Curvature], grids: Sequence[Grid]
) -> Verdict:
    """K is a multiple of H row by row, or both are diagonal in the Fourier or the cosine basis."""
    scales = [termwise_verdict(H, K).scale]
    if grids and scales[0] < 1:
        grams = [[Gram(part.matrix, part.weights, grids) for part in parts] for parts in (H, K)]
        for basis in (Basis("fourier", grids), Basis("cosine", grids)):
            available, asked = (
                sum(_symbol(*pair, basis, side) for pair in zip(parts, own, strict=True))
                for parts, own, side in ((H, grams[0], np.min), (K, grams[1], np.max))
            )
            available, asked = (np.broadcast_to(s, basis.counts.shape) for s in (available, asked))
            needed = asked > _SYMBOL_ROUNDING * asked.max() if asked.max() < np.inf else asked > 0
            # Where K is only rounding, as at a frequency that it ignores, H may be so too.
            room = np.maximum(available - _SYMBOL_ROUNDING * available.max(), 0)
            scales.append(float(np.min(room[needed] / asked[needed], initial=np.inf)))
    return Verdict(max(scales), method="structure", sharp=False)


def _symbol(
    part: Curvature, gram: Gram, basis: Basis, side: Callable[[Array], Any]
) -> Array | float:
    """The part's symbol, or else a multiple of the identity on this side of it."""
    if part.matrix.is_selector:
        return float(side(gram.diagonal))
    if not gram.miss(basis, symbol := gram.symbol(basis)):
        return symbol
    width = part.matrix.shape[1]
    return (
        0.0
        if side is np.min
        else diagonal_load([Curvature(identity(width), np.ones(width))], [part])
    )
