"""The matrix B that gives the same penalty as an implicit design."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.linalg

from nrcmodel.convexity.design import demands
from nrcmodel.convexity.envelopes import linking_equalities
from nrcmodel.convexity.nullspace import free_directions
from nrcmodel.convexity.whitening import stacked_root
from nrcmodel.model import matrices
from nrcmodel.model.factors import dense_root
from nrcmodel.model.losses import HALF_SQUARE
from nrcmodel.model.matrices import Array
from nrcmodel.model.nrc import Envelope
from nrcmodel.model.program import Program


def explicit_matrix(envelope: Envelope, convex: Program) -> Array | None:
    """B = (I − RN(RN)⁺)·R·L⁺ / √(λκ), with N a basis of null(L) (Abe, Yamagishi and Yamada).

    None unless L has full row rank on the directions open to v and, for a smoothing that is
    not quadratic, R is zero on null(L).
    """
    penalty = envelope.penalty
    L = penalty.argument.matrix
    R = stacked_root(demands([envelope]), L.shape[1]) / np.sqrt(penalty.weight * penalty.kappa)
    entries = float(max(*L.shape, R.shape[0])) * L.shape[1]
    matrices.require_memory(entries, "The explicit B", "Keep theta, which never forms B.")
    obeyed = replace(convex, rows=linking_equalities(penalty, convex))
    basis = free_directions(obeyed, np.sqrt(matrices.column_squares(R)))
    L, R = (matrices.dense(matrix if basis is None else matrix @ basis) for matrix in (L, R))
    unit = matrices.positive_or_one(matrices.column_squares(L)) ** -0.5
    L, R = L * unit, R * unit
    # Variables outside the argument, such as an intercept, count whatever their units are.
    outside, lengths = ~L.any(axis=0), np.sqrt(matrices.column_squares(R))
    R[:, outside] *= lengths.max() / matrices.positive_or_one(lengths[outside])
    null = scipy.linalg.null_space(L)
    if L.shape[1] - null.shape[1] < L.shape[0]:
        return None
    left, values, _ = np.linalg.svd(R @ null, full_matrices=False)
    absorbed = left[:, values > 1e-12 * np.linalg.norm(R)]
    if (absorbed.size or penalty.is_complex) and penalty.eta is not HALF_SQUARE:
        return None
    B = (R - absorbed @ (absorbed.T @ R)) @ np.linalg.pinv(L)
    return _as_complex(B) if penalty.is_complex else B


def _as_complex(B: Array) -> Array | None:
    """A complex matrix with the Gram matrix of one that acts on real over imaginary parts."""
    half = B.shape[1] // 2
    first, second = B[:, :half], B[:, half:]
    real, imag = first.T @ first, second.T @ first
    noise = 1e-10 * np.abs(real).max()
    if max(np.abs(real - second.T @ second).max(), np.abs(imag + imag.T).max()) > noise:
        return None
    return dense_root(*np.linalg.eigh(real + 1j * imag), 1e-4 * noise).conj()
