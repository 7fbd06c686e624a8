"""Proofs of H ⪰ sK that form no dense matrix of the block's order."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from nrcmodel.convexity.verdict import BOUNDARY, ROUNDING, Verdict, quotient
from nrcmodel.model import matrices
from nrcmodel.model.factors import is_cheap_to_factor, sparse_ldl
from nrcmodel.model.matrices import Array, Matrix
from nrcmodel.model.nrc import Curvature

_GRAM_ENTRIES = 2e8
_FACTORISATIONS = 12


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


def sparse_verdict(supply: Matrix, demand: Matrix, known: float) -> Verdict:
    """For R with unit columns and a scale already known to pass.

    An iteration only finds a weak direction, which refutes scales. A factorisation proves them.
    """
    undecided = Verdict(known, sharp=False)
    fill = sum(np.square(matrices.row_counts(root), dtype=float).sum() for root in (supply, demand))
    if fill > _GRAM_ENTRIES:
        return undecided
    H, K = (sp.csr_array(root.T @ root) for root in (sp.csr_array(supply), sp.csr_array(demand)))
    allowance = 4 * ROUNDING * (abs(H) @ np.ones(H.shape[0])).max()
    H = H + allowance * sp.eye_array(H.shape[0])
    factor = None
    if not matrices.is_selector(supply):
        factor = sparse_ldl(H) if is_cheap_to_factor(H) else None
        if factor is None:
            return undecided
    direction = _weak_direction(H, K, factor)
    if matrices.length(supply @ direction) ** 2 < allowance * (direction @ direction):
        return Verdict(known, direction)
    proven, refuted, ceiling = known, np.inf, quotient(supply, demand, direction)
    for attempt in range(_FACTORISATIONS):
        top = min(ceiling, refuted)
        open_question = proven < 1 - BOUNDARY <= ceiling and refuted > 1
        if proven >= 0.99 * top and not open_question:
            # A direction is reported only where it refutes what the factorisations did.
            return Verdict(proven, direction if ceiling < 1 or proven >= 1 - BOUNDARY else None)
        if not attempt and not is_cheap_to_factor(abs(H) + abs(K)):
            break
        trial = 0.998 * ceiling if ceiling < refuted else max(0.25 * top, (proven * top) ** 0.5)
        if open_question and trial < 1:
            trial = min(1.0, ceiling)
        factor = sparse_ldl(H - trial * (1 - BOUNDARY / 4) * K)
        if factor is None:
            refuted = trial
            continue
        proven = trial
        if proven < 0.99 * ceiling or proven < 1 - BOUNDARY <= ceiling:
            # The factor is nearly singular along the weakest direction, and so finds it fast.
            closer = _weak_direction(H - trial * (1 - BOUNDARY / 4) * K, K, factor)
            if quotient(supply, demand, closer) < ceiling:
                direction, ceiling = closer, quotient(supply, demand, closer)
    return Verdict(proven, direction if ceiling < 1 else None, sharp=False)


def _weak_direction(H: Matrix, K: Matrix, factor: Any) -> Array:
    solve = (lambda vector: vector) if factor is None else factor.solve
    start = np.random.default_rng(0).standard_normal(H.shape[0])
    for _ in range(3):
        start = solve(K @ start)
        start /= matrices.length(start)
    metric = {} if factor is None else {"M": H, "Minv": LinearOperator(H.shape, solve, dtype=float)}
    try:
        return eigsh(K, 1, which="LA", v0=start, tol=2e-3, maxiter=20, **metric)[1][:, 0]
    except ArpackError:
        return start
