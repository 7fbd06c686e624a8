"""Proofs of H ⪰ sK that compare terms, and so need no factorisation."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from nrcmodel.convexity.verdict import Verdict
from nrcmodel.model import matrices
from nrcmodel.model.matrices import Array, Matrix
from nrcmodel.model.nrc import Curvature


def termwise_verdict(supply: Sequence[Curvature], demand: Sequence[Curvature]) -> Verdict:
    """Charge each part of K to a part of H with the same rows, or else to H's diagonal terms."""
    loads = [np.zeros(len(part.weights)) for part in supply]
    unmatched = []
    for asked in demand:
        for part, load in zip(supply, loads, strict=True):
            factors = _multiples(asked.matrix, part.matrix)
            if factors is not None:
                load += asked.weights * factors**2 / part.weights
                break
        else:
            unmatched.append(asked)
    every = np.concatenate([np.zeros(0), *loads])
    heaviest = float(every.max(initial=0))
    total = heaviest + diagonal_load(supply, unmatched)
    if unmatched or not heaviest or every.min() < heaviest * (1 - 1e-12):
        return Verdict(1 / total if total else np.inf, sharp=False)
    # K is a multiple of H, so every direction that H sees is a weakest one.
    matrix = supply[0].matrix
    return Verdict(1 / total, matrices.dense(matrix[[np.argmax(matrices.row_norms(matrix))]])[0])


def _multiples(matrix: Matrix, base: Matrix) -> Array | None:
    if matrix.shape != base.shape or np.isnan(matrices.row_multiples(matrix[:1], base[:1])).any():
        return None
    factors = matrices.row_multiples(matrix, base)
    return None if np.isnan(factors).any() else factors


def diagonal_of(parts: Sequence[Curvature], width: int) -> Array:
    return sum((matrices.column_squares(p.matrix, p.weights) for p in parts), np.zeros(width))


def diagonal_load(supply: Sequence[Curvature], demand: Sequence[Curvature]) -> float:
    """A μ with K ⪯ μ·(the diagonal terms of H), by Schur's test."""
    if not demand:
        return 0.0
    width = demand[0].matrix.shape[1]
    diagonal = diagonal_of([p for p in supply if matrices.is_selector(p.matrix)], width)
    if diagonal_of(demand, width)[diagonal == 0].any():
        return np.inf
    inverse = matrices.positive_or_one(diagonal) ** -0.5
    sums, spectral = np.zeros(width), 0.0
    for part in demand:
        if not sp.issparse(part.matrix) and len(part.weights) <= 4000:
            scaled = part.root() * inverse
            spectral += np.linalg.eigvalsh(scaled @ scaled.T)[-1] * (1 + 1e-12)
        else:
            sizes = abs(part.matrix)
            sums += inverse * (sizes.T @ (part.weights * (sizes @ inverse)))
    return float(sums.max() + spectral)
