"""Directional weights for the total variation of an image or a volume.

Each gradient z counts as 6·‖Wz‖, with W = (I + C^½/ε)⁻¹. C is the pilot's structure tensor: zzᵀ,
blurred. So the step across an edge is nearly free, and the image is still smoothed along the edge.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from nrcmodel.adaptive.weights import Term, typical_size
from nrcmodel.canon.affine import AffineCanonicaliser
from nrcmodel.canon.atoms import kind
from nrcmodel.canon.linear_atoms import positions
from nrcmodel.canon.terms import exponent
from nrcmodel.canon.trees import Node, evaluated, replaced
from nrcmodel.linalg.arrays import Array, as_array, positive_or_one

_LARGEST = 6.0  # the weight where the pilot is flat
_BLURS = 6  # passes of the filter [1, 2, 1]/4, which come to a Gaussian of 1.7 pixels
# ε, in shares of the typical gradient c and of the mean one. The second keeps texture, which the
# pilot has flattened in patches, from getting weights that differ much.
_OF_TYPICAL, _OF_MEAN = 0.05, 0.25
_REGULAR = 0.5  # the share of an axis's differences with one stride; those that wrap have another
_GENERIC = 0.618  # a value at which no usual factor, such as 1 − p, vanishes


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
    is_grouped = kind(atom) == "pnorm" and exponent(atom) == 2 and isinstance(atom.axis, int)
    if not (is_grouped and argument.ndim >= 2 and argument.is_affine()):
        return None
    matrix = canon.complex(replaced(_by_rows(atom), _generic)).matrix
    if not matrix.is_explicit or not matrix.is_sparse:
        return None
    entries = matrix.real().sparse()
    if entries.nnz < 2:
        return None
    starts, gaps = (part.reshape(-1, atom.size) for part in _differences(entries))
    strides = np.array([_usual_gap(row) for row in gaps])
    is_regular = (gaps == strides[:, None]) & (gaps != 0)
    is_empty = np.diff(entries.indptr).reshape(gaps.shape) == 0  # as at a reflecting edge
    shares = is_regular.sum(axis=1) / positive_or_one((~is_empty).sum(axis=1))
    strides = np.abs(strides)
    if len(set(strides)) < 2 or shares.min() < _REGULAR:
        return None
    anchors = np.where(is_regular, starts, matrix.shape[1]).min(axis=0)
    steps = {stride: is_regular[strides == stride].any(axis=0) for stride in np.unique(strides)}
    return Pixels([_neighbours(anchors, *step, matrix.shape[1]) for step in steps.items()])


def _generic(node: Node) -> Node | None:
    """A constant in place of a Parameter, since the grid must hold for any of its values."""
    if not isinstance(node, cp.Parameter):
        return None
    return cp.Constant(np.full(node.shape, -_GENERIC if node.is_nonpos() else _GENERIC))


def _differences(entries: sp.csr_array) -> tuple[Array, Array]:
    """Each row's first column, and the gap from its negative entry to its positive one.

    The gap is zero if the row is no difference. Its first two entries are of its first variable.
    """
    first = np.minimum(entries.indptr[:-1], entries.nnz - 2)
    has_two = np.diff(entries.indptr) >= 2
    is_difference = has_two & (entries.data[first] == -entries.data[first + 1])
    gaps = entries.indices[first + 1] - entries.indices[first]
    return entries.indices[first], is_difference * np.where(entries.data[first] < 0, gaps, -gaps)


def _usual_gap(gaps: Array) -> int:
    """The commonest that is not zero; the forward one if two are as common."""
    values, counts = np.unique(gaps[gaps != 0], return_counts=True)
    return int(values[counts == counts.max()][-1]) if len(values) else 0


def _neighbours(anchors: Array, stride: int, has_step: Array, size: int) -> tuple[Array, Array]:
    """``anchors`` has each pixel's place among the unknowns, or ``size`` if it is not known.

    A pixel without a step of this stride is on the far edge: the next place starts another line.
    """
    own = np.arange(len(anchors))
    numbers = np.full(size + stride + 1, -1)
    numbers[anchors[anchors < size]] = own[anchors < size]
    following = numbers[anchors + stride]
    is_linked = has_step & (following >= 0)
    before = own.copy()
    before[following[is_linked]] = own[is_linked]
    return before, np.where(is_linked, following, own)


def _by_rows(atom: cp.Expression) -> cp.Expression:
    """The argument, with a row for each pixel."""
    argument = atom.args[0]
    if argument.ndim == 2:
        return argument.T if atom.axis in (0, -2) else argument
    numbers = np.moveaxis(positions(argument), atom.axis, -1)
    entries = cp.vec(argument, order="F")[numbers.ravel(order="F")]
    return cp.reshape(entries, (atom.size, numbers.shape[-1]), order="F")


class Gradients(Term):
    """The images of one term share their ε."""

    def __init__(self, atoms: Sequence[cp.Expression], grids: Sequence[Pixels]) -> None:
        rows = map(_by_rows, atoms)
        self._z = [cp.hstack([cp.real(z), cp.imag(z)]) if z.is_complex() else z for z in rows]
        self._grids = grids
        self._columns = [_identity_columns(*z.shape) for z in self._z]
        super().__init__(atoms, [column for columns in self._columns for column in columns])

    def weighted(self) -> dict[cp.Expression, cp.Expression]:
        found = {}
        for atom, z, columns in zip(self.atoms, self._z, self._columns, strict=True):
            products = [cp.multiply(column, z[:, j : j + 1]) for j, column in enumerate(columns)]
            norms = cp.norm(sum(products[1:], products[0]), 2, axis=1)
            found[atom] = _LARGEST * cp.reshape(norms, atom.shape, order="F")
        return found

    def weights(self, pieces: Array, is_zero: bool) -> list[Array]:
        counts = self.by_atom((pieces > 0) & (not is_zero))  # a masked pixel has no piece
        pilots = [
            np.asarray(as_array(evaluated(z))) * own[:, None]
            for z, own in zip(self._z, counts, strict=True)
        ]
        factors = self.factors(pieces, [np.linalg.norm(z, axis=1) for z in pilots])
        pilots = [factor * z for factor, z in zip(factors, pilots, strict=True)]
        lengths = np.concatenate([np.linalg.norm(z, axis=1) for z in pilots])
        epsilon = _OF_TYPICAL * typical_size(lengths) + _OF_MEAN * lengths.mean()
        pairs = zip(pilots, self._grids, strict=True)
        return [
            column for z, pixels in pairs for column in _columns_of_weights(z / epsilon, pixels)
        ]


def _identity_columns(count: int, depth: int) -> list[cp.Parameter]:
    """Column j of every pixel's W, as a row for each pixel."""
    return [
        cp.Parameter((count, depth), "W", value=np.tile(unit, (count, 1))) for unit in np.eye(depth)
    ]


def _columns_of_weights(z: Array, pixels: Pixels) -> list[Array]:
    """``z`` has the pilot's gradients, in units of ε."""
    values, vectors = np.linalg.eigh(pixels.blurred(z[:, :, None] * z[:, None, :]))
    factors = 1 / (1 + np.sqrt(np.maximum(values, 0)))
    W = np.einsum("pik,pk,pjk->pij", vectors, factors, vectors)
    return [W[:, :, j] for j in range(z.shape[1])]
