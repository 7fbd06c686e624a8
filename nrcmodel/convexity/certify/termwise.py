"""Proofs of H ⪰ sK that compare terms, and so need no factorisation."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from nrcmodel.convexity.certify.verdict import Verdict
from nrcmodel.linalg.arrays import Array, positive_or_one
from nrcmodel.linalg.blocks import row_multiples
from nrcmodel.linalg.maps import LinearMap
from nrcmodel.model.nrc import Curvature, diagonal_of

_SUM_ROUNDING = 1e-12  # of a sum of a few thousand terms, or of an eigenvalue
_EIGENVALUE_ROWS = 4000  # the spectral norm of a dense part takes seconds up to here


def termwise_verdict(H: Sequence[Curvature], K: Sequence[Curvature]) -> Verdict:
    """Charge each part of K to a part of H with the same rows, or else to H's diagonal terms."""
    loads = [np.zeros(len(part.weights)) for part in H]
    unmatched = []
    for asked in K:
        for part, load in zip(H, loads, strict=True):
            factors = _multiples(asked.matrix, part.matrix)
            if factors is not None:
                load += asked.weights * factors**2 / part.weights
                break
        else:
            unmatched.append(asked)
    every = np.concatenate([np.zeros(0), *loads])
    heaviest = float(every.max(initial=0))
    total = heaviest + diagonal_load(H, unmatched)
    is_explicit = all(part.matrix.is_explicit for part in H)
    if unmatched or not (heaviest and is_explicit) or every.min() < heaviest * (1 - _SUM_ROUNDING):
        return Verdict(1 / total if total else np.inf, sharp=False)
    # K is a multiple of H, so every direction that H sees is a weakest one.
    matrix = H[0].matrix
    return Verdict(1 / total, matrix.rows(np.argmax(matrix.row_norms(), keepdims=True)).dense()[0])


def _multiples(matrix: LinearMap, base: LinearMap) -> Array | None:
    first = slice(1 if matrix.is_explicit and base.is_explicit else None)
    if (
        matrix.shape != base.shape
        or np.isnan(row_multiples(matrix.rows(first), base.rows(first))).any()
    ):
        return None
    factors = row_multiples(matrix, base)
    return None if np.isnan(factors).any() else factors


def diagonal_load(H: Sequence[Curvature], K: Sequence[Curvature]) -> float:
    """A μ with K ⪯ μ·(the diagonal terms of H), by Schur's test."""
    if not K:
        return 0.0
    if not all(part.matrix.is_explicit for part in K):
        return np.inf
    width = K[0].matrix.shape[1]
    diagonal = diagonal_of([p for p in H if p.matrix.is_selector], width)
    if diagonal_of(K, width)[diagonal == 0].any():
        return np.inf
    inverse = positive_or_one(diagonal) ** -0.5
    sums, spectral = np.zeros(width), 0.0
    for part in K:
        if not part.matrix.is_sparse and len(part.weights) <= _EIGENVALUE_ROWS:
            scaled = part.root().dense() * inverse
            spectral += np.linalg.eigvalsh(scaled @ scaled.T)[-1] * (1 + _SUM_ROUNDING)
        else:
            sizes = abs(part.matrix)
            sums += inverse * sizes.adjoint(part.weights * (sizes @ inverse))
    return float(sums.max() + spectral)
