"""Equilibration: units for the columns and rows of min ½ Σ p·v² + c·v subject to b − Av ∈ cones.

Rows are scaled only in ways that map each cone onto itself. The scaled columns and rows are in
the units of √cost.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import cg

from nrcmodel.linalg.arrays import Array, positive_or_one
from nrcmodel.linalg.cones import Cones
from nrcmodel.linalg.maps import Diagonal, Sparse
from nrcmodel.solvers.conic.assembly import ConeData

_PRIOR = 1e-4  # the weight that keeps a scale at 1 where the data leave it open
_SHEAR_PRIOR = 1e-1  # and an exponential cone unsheared, unless the data insist
_DENSE_ORDER = 400  # up to here a direct solve is faster than conjugate gradients
_CG_STEPS, _CG_RTOL = 100, 1e-4  # a scale is needed only to a factor of two
_OUTLIER = np.log(1e4)  # an entry this far from its fit is noise or a loose bound, and is left out
_SHRINK = 1e-3  # an entry that was found to be zero keeps this share of its unit
_NEGLIGIBLE = 1e-7  # of the largest entry, in a median


@dataclass(frozen=True, eq=False)
class Scaling:
    """v = columns · (the solver's vector), and the solver's rows are ``rows`` @ ours."""

    columns: Array
    rows: sp.csr_array
    inverse: sp.csr_array  # of the rows
    unit: float | None  # the size of a typical scaled entry, if it is known


def typical(values: Array) -> float:
    sizes = np.abs(values)
    return float(np.median(sizes[sizes > _NEGLIGIBLE * sizes.max()])) if sizes.any() else 1.0


def by_curvature(form: ConeData, metric: Array, p: Array) -> Scaling:
    """Unit curvature for x and the images. Rows and epigraphs follow the columns that they hold."""
    curvature = np.concatenate([metric, p[len(metric) :]])
    columns = np.where(curvature > 0, positive_or_one(curvature) ** -0.5, 0.0)
    A, groups, sizes = Sparse(form.A), form.cones.groups, np.zeros(len(form.b))
    for _ in range(2):
        found = groups.maxima(np.sqrt(A.row_squares(columns**2)))[groups.labels]
        sizes = np.where(sizes > 0, sizes, found)
        weights = np.where(sizes > 0, positive_or_one(sizes) ** -2.0, 0.0)
        counts = np.bincount(form.A.indices, np.repeat(sizes > 0, A.row_counts()), form.size)
        implied = np.sqrt(counts / positive_or_one(A.column_squares(weights)))
        columns = np.where(columns > 0, columns, implied)
    return _scaling(form.cones, positive_or_one(columns), -np.log(positive_or_one(sizes)), None)


def by_entries(form: ConeData, p: Array, c: Array) -> Scaling:
    """Entries as near to 1 as they can be, by least squares on their logarithms (Curtis and Reid).

    Unlike Ruiz's method, which the solvers apply, the result does not depend on the user's units.
    """
    entries, symmetries = form.A.tocoo(), _symmetries(form.cones)
    height, width = form.A.shape
    limits, costs, curved = np.flatnonzero(form.b), np.flatnonzero(c), np.flatnonzero(p)
    # Each equation is: one unknown + sign · another = −log|entry|. The last unknown is the unit.
    last = height + width
    first = np.concatenate([entries.row, limits, height + costs, height + curved])
    second = np.concatenate(
        [height + entries.col, np.full(len(limits) + len(costs), last), height + curved]
    )
    signs = np.repeat([1.0, -1.0, 1.0], [entries.nnz, len(limits) + len(costs), len(curved)])
    logs = np.log(np.abs(np.concatenate([entries.data, form.b[limits], c[costs], p[curved]])))
    pointers = np.arange(0, 2 * len(logs) + 1, 2)
    data = (
        np.column_stack([np.ones(len(logs)), signs]).ravel(),
        np.column_stack([first, second]).ravel(),
    )
    basis = sp.block_diag([symmetries, sp.eye_array(width + 1)], format="csr")
    system = sp.csr_array((*data, pointers), shape=(len(logs), last + 1)) @ basis
    ridge = np.full(basis.shape[1], _PRIOR)
    ridge[: form.cones.exp] = _SHEAR_PRIOR
    fitted = _least_squares(system, -logs, ridge)
    ordinary = np.flatnonzero(np.abs(system @ fitted + logs) < _OUTLIER)
    if len(ordinary) < len(logs):
        fitted += _least_squares(system[ordinary], (-logs - system @ fitted)[ordinary], ridge)
    scales = basis @ fitted
    return _scaling(
        form.cones, np.exp(scales[height:last]), scales[:height], float(np.exp(scales[last]))
    )


def by_answer(form: ConeData, p: Array, c: Array, vector: Array, floor: Array) -> Scaling:
    """Units in which this rough answer, and the terms of each of its rows, are about 1."""
    sizes = np.maximum(np.abs(vector), _SHRINK * floor)
    unit = float(np.max(np.abs(c + p * vector) * sizes + _SHRINK * p * sizes**2)) ** 0.5 or 1.0
    terms, cones = abs(form.A) @ sizes + np.abs(form.b), form.cones
    # An entry off the axis of a cone may be zero by chance, and says little about its scale.
    weights = np.ones(len(terms))
    soc, exp, power = cones.spans[2], cones.spans[4], cones.spans[5]
    weights[soc] = weights[exp][::3] = weights[power][2::3] = _PRIOR
    weights[cones.heads] = weights[cones.heads[cones.rotated] + 1] = 1
    for span, rows, columns in cones.triangles():
        weights[span] = np.where(rows == columns, 1, _PRIOR)
    symmetries = _symmetries(cones)
    system = Sparse(symmetries).scale_rows(np.sqrt(weights * (terms > 0))).sparse()
    logs = np.sqrt(weights) * np.log(unit / positive_or_one(terms))
    fitted = _least_squares(system, logs, np.full(system.shape[1], _PRIOR**2))
    return _scaling(cones, sizes / unit, symmetries @ fitted, unit)


def unscaled(form: ConeData) -> Scaling:
    return _scaling(form.cones, np.ones(form.size), np.zeros(len(form.b)), 1.0)


def _least_squares(system: sp.csr_array, right: Array, ridge: Array) -> Array:
    normal, right = system.T @ system + sp.diags_array(ridge), system.T @ right
    if len(ridge) <= _DENSE_ORDER:
        return np.linalg.solve(normal.toarray(), right)
    jacobi = sp.diags_array(1 / normal.diagonal())
    return cg(normal, right, rtol=_CG_RTOL, maxiter=_CG_STEPS, M=jacobi)[0]


def _symmetries(cones: Cones) -> sp.csr_array:
    """A basis of the logarithms of the row scales that keep the cones. Shears come first."""
    height = sum(cones.counts)
    every, exp, power = np.arange(height), cones.spans[4], cones.spans[5]
    common = np.concatenate([every[: cones.spans[2].stop], every[exp.start :]])
    numbers = np.unique(cones.groups.labels[common], return_inverse=True)[1]
    first, alpha = cones.heads[cones.rotated], cones.p3d
    turned, powers = np.arange(len(first)), np.tile(np.arange(len(alpha)), 2)
    families = [
        (every[exp][2::3], np.arange(cones.exp), np.ones(cones.exp)),
        (common, numbers, np.ones(len(common))),
        (np.append(first, first + 1), np.tile(turned, 2), np.repeat([1.0, -1.0], len(first))),
        (np.append(every[power][::3], every[power][1::3]), powers, np.append(1 - alpha, -alpha)),
    ]
    for span, rows, columns in cones.triangles():
        families.append(
            (np.tile(every[span], 2), np.append(rows, columns), np.full(2 * len(rows), 0.5))
        )
    starts = np.cumsum([0] + [family[1].max(initial=-1) + 1 for family in families])
    shifted = [
        (rows, start + own, data)
        for (rows, own, data), start in zip(families, starts, strict=False)
    ]
    rows, columns, entries = map(np.concatenate, zip(*shifted, strict=True))
    return sp.csr_array((entries, (rows, columns)), shape=(height, starts[-1]))


def _scaling(cones: Cones, columns: Array, logs: Array, unit: float | None) -> Scaling:
    """If y·exp(x/y) ≤ z, then y·exp((x + κy)/y) ≤ exp(κ)·z: scaling z alone shears x."""
    factors, x = np.exp(logs), np.arange(len(logs))[cones.spans[4]][::3]
    rows, inverse = Diagonal(factors).sparse(), Diagonal(1 / factors).sparse()
    if cones.exp:
        shear = sp.csr_array((logs[x + 2] - logs[x + 1], (x, x + 1)), shape=rows.shape)
        rows, inverse = rows + rows @ shear, inverse - shear @ inverse
    if len(cones.rotated):
        rotation = cones.rotation()
        rows, inverse = rotation @ rows, inverse @ rotation
    return Scaling(columns, rows, inverse, unit)
