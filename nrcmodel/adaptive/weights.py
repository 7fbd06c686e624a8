"""The weights that a pilot estimate gives to each kind of term.

With sᵢ the pilot's pieces, c = Σsᵢ²/Σsᵢ is the size of a typical one that is not zero. A piece far
below c keeps the largest weight, and one near c has almost none (Zou; Candès, Wakin and Boyd).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from nrcmodel.canon.trees import evaluated
from nrcmodel.linalg.arrays import Array, as_array

# The weights of a piece that is zero. They keep the best λ near the convex model's.
_LARGEST = 16.0
_LARGEST_NUCLEAR = 6.0
_DECAY = 5  # the power by which weights fall: a piece of the size c has the weight ½
_FREE_VALUE = 0.5  # of c: a singular value from this size on has no weight


def typical_size(pieces: Array) -> float:
    """c; or 1 if all the pieces are zero, as then any c gives the same weights."""
    largest = float(pieces.max(initial=0))
    if not largest:
        return 1.0
    shares = pieces / largest
    return largest * float(shares @ shares / shares.sum())


def entry_weights(pieces: Array) -> Array:
    """16 / (1 + sᵢ/c)⁵."""
    return _LARGEST / (1 + pieces / typical_size(pieces)) ** _DECAY


class Term(ABC):
    """Some norm atoms of a regulariser. Their weights are Parameters, which start as no change."""

    def __init__(self, atoms: Sequence[cp.Expression], parameters: Sequence[cp.Parameter]) -> None:
        self.atoms = atoms
        self.parameters = parameters

    @abstractmethod
    def weighted(self) -> dict[cp.Expression, cp.Expression]:
        """What takes the place of each atom."""

    @abstractmethod
    def weights(self, pieces: Array, is_zero: bool) -> list[Array]:
        """The Parameters' values, while the variables hold the pilot's.

        ``pieces`` has the atoms' entries, times their factors in the regulariser. ``is_zero`` says
        that they are only the solver's noise.
        """


class Entries(Term):
    """Moduli, or norms of groups."""

    def __init__(self, atoms: Sequence[cp.Expression]) -> None:
        ones = [cp.Parameter(a.shape, "w", nonneg=True, value=np.ones(a.shape)) for a in atoms]
        super().__init__(atoms, ones)

    def weighted(self) -> dict[cp.Expression, cp.Expression]:
        return {a: cp.multiply(w, a) for a, w in zip(self.atoms, self.parameters, strict=True)}

    def weights(self, pieces: Array, is_zero: bool) -> list[Array]:
        ends = np.cumsum([atom.size for atom in self.atoms])
        parts = np.split(entry_weights(0 * pieces if is_zero else pieces), ends[:-1])
        return [w.reshape(atom.shape, order="F") for w, atom in zip(parts, self.atoms, strict=True)]


class SingularValues(Term):
    """6·(‖X‖_* − ⟨U·diag(min(1, sᵢ/0.5c))·Vᵀ, X⟩), for the pilot U·diag(s)·Vᵀ. It is convex."""

    def __init__(self, atom: cp.Expression) -> None:
        self._matrix = matrix = atom.args[0]
        self._parts = [cp.real(matrix), cp.imag(matrix)] if matrix.is_complex() else [matrix]
        zeros = [cp.Parameter(matrix.shape, "G", value=np.zeros(matrix.shape)) for _ in self._parts]
        super().__init__([atom], zeros)

    def weighted(self) -> dict[cp.Expression, cp.Expression]:
        products = map(cp.multiply, self.parameters, self._parts)
        return {self.atoms[0]: _LARGEST_NUCLEAR * (self.atoms[0] - sum(map(cp.sum, products)))}

    def weights(self, pieces: Array, is_zero: bool) -> list[Array]:
        pilot = np.atleast_2d(as_array(evaluated(self._matrix))) * (not is_zero)
        left, values, right = np.linalg.svd(pilot, full_matrices=False)
        shares = np.minimum(values / (_FREE_VALUE * typical_size(values)), 1)
        tangent = ((left * shares) @ right).reshape(self._matrix.shape)
        return [tangent.real, tangent.imag][: len(self._parts)]
