"""The matrix B that gives the same penalty as an implicit design."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.linalg

from nrcmodel.convexity.design.envelopes import linking_equalities
from nrcmodel.linalg.arrays import EPS, Array, positive_or_one, require_memory
from nrcmodel.linalg.factors import dense_root
from nrcmodel.model.losses import HALF_SQUARE
from nrcmodel.model.nrc import Envelope, concavity, stacked_root
from nrcmodel.model.program import Program

_PRODUCT_ROUNDING = 1e-12  # of a product of two dense factorisations
_INVERSE_ROUNDING = 1e-10  # of BᵀB, after a pseudoinverse


def explicit_matrix(envelope: Envelope, convex: Program) -> Array | None:
    """B = (I − RN(RN)⁺)·R·L⁺ / √(λκ), with N a basis of null(L) (Abe, Yamagishi and Yamada).

    None unless L has full row rank on the directions open to v and, for a smoothing that is
    not quadratic, R is zero on null(L).
    """
    penalty = envelope.penalty
    M = penalty.argument.matrix
    root = stacked_root(concavity([envelope]), M.shape[1])
    entries = float(max(*M.shape, root.shape[0])) * M.shape[1]
    require_memory(entries, "The explicit B", "Keep theta, which never forms B.")
    obeyed = replace(convex, rows=linking_equalities(penalty, convex))
    basis = obeyed.free_directions(np.sqrt(root.column_squares()))
    L, R = ((matrix if basis is None else matrix @ basis).dense() for matrix in (M, root))
    unit = 1 / positive_or_one(np.linalg.norm(L, axis=0))
    L, R = L * unit, R * unit / np.sqrt(penalty.weight * penalty.kappa)
    # Variables outside the argument, such as an intercept, count whatever their units are.
    outside, lengths = ~L.any(axis=0), np.linalg.norm(R, axis=0)
    R[:, outside] *= lengths.max() / positive_or_one(lengths[outside])
    null = scipy.linalg.null_space(L)
    if L.shape[1] - null.shape[1] < L.shape[0]:
        return None
    left, values, _ = np.linalg.svd(R @ null, full_matrices=False)
    absorbed = left[:, values > _PRODUCT_ROUNDING * np.linalg.norm(R)]
    if (absorbed.size or penalty.is_complex) and penalty.eta is not HALF_SQUARE:
        return None
    B = (R - absorbed @ (absorbed.T @ R)) @ np.linalg.pinv(L)
    return as_complex(B) if penalty.is_complex else B


def as_complex(B: Array) -> Array | None:
    """A complex matrix with the Gram matrix of one that acts on real over imaginary parts."""
    half = B.shape[1] // 2
    first, second = B[:, :half], B[:, half:]
    real, imag = first.T @ first, second.T @ first
    top = np.abs(real).max()
    if (
        max(np.abs(real - second.T @ second).max(), np.abs(imag + imag.T).max())
        > _INVERSE_ROUNDING * top
    ):
        return None
    return dense_root(*np.linalg.eigh(real + 1j * imag), 64 * EPS * top).conj()
