"""Directional weights for the total variation of an image or a volume.

Each gradient z counts as 6·‖Wz‖, with W = (I + C^½/ε)⁻¹. C is the pilot's structure tensor: zzᵀ,
blurred. So the step across an edge is nearly free, and the image is still smoothed along the edge.
"""

from __future__ import annotations

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from nrcmodel.adaptive.weights import Term, typical_size
from nrcmodel.canon.affine import AffineCanonicaliser
from nrcmodel.canon.atoms import kind
from nrcmodel.canon.terms import exponent
from nrcmodel.canon.trees import evaluated
from nrcmodel.linalg.arrays import Array, as_array

_LARGEST = 6.0  # the weight where the pilot is flat
_BLURS = 6  # passes of the filter [1, 2, 1]/4, which come to a Gaussian of 1.7 pixels
# ε, in shares of the typical gradient c and of the mean one. The second keeps texture, which the
# pilot has flattened in patches, from getting weights that differ much.
_OF_TYPICAL, _OF_MEAN = 0.05, 0.25
_REGULAR = 0.6  # the share of the pixels that must have each neighbour; borders lack some


@dataclass(frozen=True, eq=False)
class Pixels:
    """For each axis, the number of each pixel's two neighbours; its own where it has none."""

    neighbours: list[tuple[Array, Array]]

    def blurred(self, values: Array) -> Array:
        """``values`` has a row for each pixel."""
        for before, after in self.neighbours:
            for _ in range(_BLURS):
                values = (values[before] + 2 * values + values[after]) / 4
        return values


def pixels_of(atom: cp.Expression, canon: AffineCanonicaliser) -> Pixels | None:
    """The grid, if each piece is the 2-norm of one point's differences along several axes.

    It is read off the matrix of the argument, so the spelling of the differences does not matter.
    """
    argument = atom.args[0]
    is_grouped = kind(atom) == "pnorm" and exponent(atom) == 2 and atom.axis in (0, 1)
    if not (
        is_grouped and argument.ndim == 2 and argument.is_affine() and not argument.parameters()
    ):
        return None
    matrix = canon.complex(_by_rows(atom)).matrix
    if not matrix.is_explicit or not matrix.is_sparse:
        return None
    entries = matrix.real().sparse()
    # A row's first two entries are those of its first variable.
    first = np.minimum(entries.indptr[:-1], max(entries.nnz - 2, 0))
    if entries.nnz < 2:
        return None
    is_difference = (np.diff(entries.indptr) >= 2) & (
        entries.data[first] == -entries.data[first + 1]
    )
    starts = entries.indices[first].reshape(-1, atom.size)
    gaps = (is_difference * (entries.indices[first + 1] - entries.indices[first])).reshape(
        starts.shape
    )
    strides = np.median(gaps, axis=1).astype(int)
    is_regular = (gaps == strides[:, None]) & (gaps > 0)
    if len(set(strides)) < 2 or is_regular.mean(axis=1).min() < _REGULAR:
        return None
    anchors = np.where(is_regular, starts, matrix.shape[1]).min(axis=0)
    return Pixels([_neighbours(anchors, stride, matrix.shape[1]) for stride in np.unique(strides)])


def _neighbours(anchors: Array, stride: int, size: int) -> tuple[Array, Array]:
    """``anchors`` has each pixel's place among the unknowns, or ``size`` if it is not known."""
    own = np.arange(len(anchors))
    numbers = np.full(size + stride + 1, -1)  # a place before the first wraps round to the padding
    numbers[anchors[anchors < size]] = own[anchors < size]
    before, after = numbers[anchors - stride], numbers[anchors + stride]
    return np.where(before < 0, own, before), np.where(after < 0, own, after)


def _by_rows(atom: cp.Expression) -> cp.Expression:
    """The argument, with a row for each pixel."""
    return atom.args[0] if atom.axis == 1 else atom.args[0].T


class Gradients(Term):
    def __init__(self, atom: cp.Expression, pixels: Pixels) -> None:
        z = _by_rows(atom)
        self._z = cp.hstack([cp.real(z), cp.imag(z)]) if z.is_complex() else z
        self._pixels = pixels
        count, depth = self._z.shape
        # Column j of every pixel's W, as a row for each pixel.
        columns = [
            cp.Parameter((count, depth), "W", value=np.tile(unit, (count, 1)))
            for unit in np.eye(depth)
        ]
        super().__init__([atom], columns)

    def weighted(self) -> dict[cp.Expression, cp.Expression]:
        (atom,), z = self.atoms, self._z
        products = [
            cp.multiply(column, z[:, j : j + 1]) for j, column in enumerate(self.parameters)
        ]
        norms = cp.norm(sum(products[1:], products[0]), 2, axis=1)
        return {atom: _LARGEST * cp.reshape(norms, atom.shape, order="F")}

    def weights(self, pieces: Array, is_zero: bool) -> list[Array]:
        z = np.asarray(as_array(evaluated(self._z))) * (not is_zero)
        lengths = np.linalg.norm(z, axis=1)
        z = z / (_OF_TYPICAL * typical_size(lengths) + _OF_MEAN * lengths.mean())
        values, vectors = np.linalg.eigh(self._pixels.blurred(z[:, :, None] * z[:, None, :]))
        factors = 1 / (1 + np.sqrt(np.maximum(values, 0)))
        W = np.einsum("pik,pk,pjk->pij", vectors, factors, vectors)
        return [W[:, :, j] for j in range(z.shape[1])]
