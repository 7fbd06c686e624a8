"""Each penalty's envelope as a convex program whose last terms follow x."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nrcmodel.convexity.certify.verdict import CANCELLED
from nrcmodel.linalg.arrays import Array, as_array, positive_or_one, require_memory
from nrcmodel.linalg.blocks import product_entries, widen
from nrcmodel.linalg.maps import LinearMap, identity
from nrcmodel.model.losses import stretched
from nrcmodel.model.nrc import Coupling, Curvature, Envelope, Penalty
from nrcmodel.model.program import Program, Rows, Smooth, join_rows


def coupling_of(penalty: Penalty, B: float | LinearMap) -> Coupling:
    """λκ·MᵀBᵀBM, the most curvature that the envelope can have with this B."""
    matrix, offset = penalty.argument.matrix, penalty.argument.offset
    weight = penalty.weight * penalty.kappa
    if isinstance(B, float):
        return Coupling(
            Curvature(matrix, np.full(len(offset), weight * B * B), penalty.label), offset
        )
    advice = "Give a sparse B, or let the problem design it from theta."
    require_memory(product_entries(B, matrix), f"B in {penalty.label}", advice)
    product = B if matrix.is_identity else _product(B, matrix)
    return Coupling(Curvature(product, np.full(B.shape[0], weight), penalty.label), B @ offset)


def _product(B: LinearMap, M: LinearMap) -> LinearMap:
    """B @ M, with exact zeros in each column that holds nothing but rounding.

    A B computed to ignore a variable with no curvature, such as a pixel with a zero count, does
    so only to rounding. The steps use this product too, so the model certified is the one solved.
    """
    product = (B @ M).compact()
    if M.is_selector or not product.is_explicit:
        return product
    real = np.zeros(M.shape[1], dtype=bool)
    # A column is rounding only if it looks so whether the units lie in M's rows or in its columns.
    for units in (np.ones(M.shape[0]), positive_or_one(M.row_norms())):
        sizes = positive_or_one(B.scale_columns(units).row_norms())
        shares = abs(product.scale_rows(1 / sizes)).entries().max(axis=0)
        real |= as_array(shares).ravel() > CANCELLED * abs(M).adjoint(1 / units)
    return product if real.all() else product.scale_columns(1.0 * real).compact()


def given_envelope(penalty: Penalty, B: float | LinearMap) -> Envelope:
    """min over z of λ·psi2(z) + λ·Σ η((B(arg − z))ⱼ)."""
    coupling = coupling_of(penalty, B)
    if not coupling.bound.weights.any():
        constant = Program.zero(0) if penalty.is_enhancement else penalty.kernel_of_argument()
        return Envelope(penalty, constant, (), B)
    kernel = penalty.kernel_of_argument()
    if isinstance(B, float):
        matrix, stretch = widen(identity(len(coupling.offset)), kernel.size), B
    else:
        matrix, stretch = widen(B, kernel.size), 1.0
    term = _smoothing_term(
        penalty, matrix, coupling.bound.weights, np.full(matrix.shape[0], stretch)
    )
    return Envelope(penalty, replace(kernel, smooth=(*kernel.smooth, term)), (coupling,), B)


def implicit_envelope(penalty: Penalty, budget: Sequence[Curvature], convex: Program) -> Envelope:
    """min over v of λ·psi2(arg at v) + λ·Σ η((R(x − v))ⱼ / √(λκ)), for the budget RᵀR.

    v obeys the model's fixed entries and its ``linking_equalities``.
    """
    kernel = penalty.kernel_of_model()
    terms = [
        _smoothing_term(
            penalty,
            widen(part.matrix, kernel.size),
            part.weights,
            np.sqrt(part.weights / (penalty.weight * penalty.kappa)),
        )
        for part in budget
    ]
    program = replace(kernel, smooth=(*kernel.smooth, *terms))
    fixed = np.flatnonzero(convex.lower == convex.upper)
    if len(fixed):
        lower, upper = kernel.lower.copy(), kernel.upper.copy()
        lower[fixed] = np.maximum(lower[fixed], convex.lower[fixed])
        upper[fixed] = np.minimum(upper[fixed], convex.upper[fixed])
        program = replace(program, lower=lower, upper=upper)
    if len(convex.rows):
        rows = linking_equalities(penalty, convex)
        inherited = Rows(widen(rows.matrix, kernel.size), rows.lower, rows.upper)
        program = replace(program, rows=join_rows([kernel.rows, inherited], kernel.size))
    couplings = (
        Coupling(replace(part, label=penalty.label), np.zeros(len(part.weights))) for part in budget
    )
    return Envelope(penalty, program, tuple(couplings), None)


def linking_equalities(penalty: Penalty, convex: Program) -> Rows:
    """The equalities that hold a variable outside the argument, and so carry curvature to it.

    The others must not bind v: on a simplex, ‖v‖₁ would be least at v = x, and the penalty zero.
    """
    rows, outside = convex.equalities(), ~penalty.argument.matrix.used_columns()
    outside &= convex.lower != convex.upper
    return rows.take(np.flatnonzero(rows.matrix.magnitudes(outside.astype(float))))


def _smoothing_term(penalty: Penalty, matrix: LinearMap, bound: Array, stretch: Array) -> Smooth:
    # The term's argument is z − arg, while η, which need not be even, takes arg − z.
    loss = stretched(penalty.eta, -stretch)
    return Smooth(loss, bound / penalty.kappa, matrix, np.zeros(len(bound)), penalty.label)
