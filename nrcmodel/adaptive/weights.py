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
_FREE_VALUE = 0.5  # of c: a singular value from this size on has the least weight
# The share of its weight that such a value keeps. With none, a loss that flattens out, as the
# logistic one does, could have no minimiser. This much leaves 0.6% of the convex model's bias.
_LEAST_NUCLEAR_SHARE = 1e-3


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

    def by_atom(self, values: Array) -> list[Array]:
        """One value for each entry of the atoms, as an array for each atom."""
        return np.split(values, np.cumsum([atom.size for atom in self.atoms])[:-1])

    def factors(self, pieces: Array, sizes: Sequence[Array]) -> list[float]:
        """Each atom's factor in the regulariser, from the ``sizes`` that add up to its value."""
        pairs = zip(self.by_atom(pieces), sizes, strict=True)
        return [float(own.sum() / size.sum()) if size.any() else 0.0 for own, size in pairs]


class Entries(Term):
    """Moduli, or norms of groups."""

    def __init__(self, atoms: Sequence[cp.Expression]) -> None:
        ones = [cp.Parameter(a.shape, "w", nonneg=True, value=np.ones(a.shape)) for a in atoms]
        super().__init__(atoms, ones)

    def weighted(self) -> dict[cp.Expression, cp.Expression]:
        return {a: cp.multiply(w, a) for a, w in zip(self.atoms, self.parameters, strict=True)}

    def weights(self, pieces: Array, is_zero: bool) -> list[Array]:
        parts = self.by_atom(entry_weights(0 * pieces if is_zero else pieces))
        return [w.reshape(atom.shape, order="F") for w, atom in zip(parts, self.atoms, strict=True)]


class SingularValues(Term):
    """6·(‖X‖_* − ⟨U·diag(min(0.999, sᵢ/0.5c))·Vᵀ, X⟩), for the pilot U·diag(s)·Vᵀ: a convex one."""

    def __init__(self, atoms: Sequence[cp.Expression]) -> None:
        self._tangents = [
            [cp.Parameter(part.shape, "G", value=np.zeros(part.shape)) for part in _parts(atom)]
            for atom in atoms
        ]
        super().__init__(atoms, [part for tangent in self._tangents for part in tangent])

    def weighted(self) -> dict[cp.Expression, cp.Expression]:
        return {
            atom: _LARGEST_NUCLEAR * (atom - sum(map(cp.sum, map(cp.multiply, G, _parts(atom)))))
            for atom, G in zip(self.atoms, self._tangents, strict=True)
        }

    def weights(self, pieces: Array, is_zero: bool) -> list[Array]:
        pilots = [np.atleast_2d(as_array(evaluated(a.args[0]))) * (not is_zero) for a in self.atoms]
        svds = [np.linalg.svd(pilot, full_matrices=False) for pilot in pilots]
        factors = self.factors(pieces, [values for _, values, _ in svds])
        sizes = [factor * values for factor, (_, values, _) in zip(factors, svds, strict=True)]
        free = _FREE_VALUE * typical_size(np.concatenate(sizes))
        found = []
        for atom, (left, _, right), size in zip(self.atoms, svds, sizes, strict=True):
            shares = np.minimum(size / free, 1 - _LEAST_NUCLEAR_SHARE)
            tangent = ((left * shares) @ right).reshape(atom.args[0].shape)
            found += [tangent.real, tangent.imag][: len(_parts(atom))]
        return found


def _parts(atom: cp.Expression) -> list[cp.Expression]:
    matrix = atom.args[0]
    return [cp.real(matrix), cp.imag(matrix)] if matrix.is_complex() else [matrix]
