"""Linear maps known only by their products, and sums of them with explicit ones."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from operator import methodcaller
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from nrcmodel.linalg.arrays import Array
from nrcmodel.linalg.maps import LinearMap, identity, same, wrap, zeros

_PROBES = 2  # random products behind an estimate of the sizes of an operator's rows or columns
# An estimate below the first share of the largest is rounding; one this far above the mean is real.
_UNSEEN, _SCATTER = 1e-24, 15

Term: TypeAlias = "tuple[LinearMap, LinearMap, LinearMap]"


class MatrixFree(LinearMap):
    """A map known by its products. The sizes of its rows and columns are only estimated."""

    is_explicit = False
    has_exact_squares = False  # those sizes are known after all

    def compact(self) -> LinearMap:
        return self

    def __add__(self, other: LinearMap) -> LinearMap:
        first, second = OperatorSum.of(self), OperatorSum.of(other)
        terms = [*first.terms, *second.terms]
        return OperatorSum(terms, first.explicit + second.explicit).compact()

    def before(self, inner: LinearMap) -> LinearMap:
        return OperatorSum.of(self).before(inner)

    def after(self, change: Callable[[LinearMap], LinearMap]) -> LinearMap:
        return OperatorSum.of(self).after(change)

    def row_counts(self) -> Array:
        return np.full(self.shape[0], max(self.shape[1], 2))

    def row_squares(self, weights: Array | None = None) -> Array:
        return _mean_squares(self.apply, self.shape[1], weights)

    def magnitudes(self, sizes: Array) -> Array:
        return np.sqrt(self.row_squares(sizes**2))

    def row_pattern(self) -> LinearMap:
        return zeros(*self.shape)

    def __abs__(self) -> LinearMap:
        bound = self.bound()
        return abs(wrap(self.entries())) if bound is None else bound

    def _weighted_column_squares(self, weights: Array | None) -> Array:
        return _mean_squares(self.adjoint, self.shape[0], weights)


def _mean_squares(product: Callable[[Array], Array], size: int, weights: Array | None) -> Array:
    """Σ weights · entry² along the other axis, from products with random signs (Hutchinson)."""
    rng, roots = np.random.default_rng(0), 1.0 if weights is None else np.sqrt(weights)
    probes = (roots * (2.0 * rng.integers(2, size=size, dtype=np.int8) - 1) for _ in range(_PROBES))
    squares = sum(np.abs(product(probe)) ** 2 for probe in probes) / np.array(_PROBES)
    seen = squares > _UNSEEN * squares.max(initial=0)
    mean = squares[seen].mean() if seen.any() else 0.0
    # A few probes scatter widely, so an entry counts as the mean unless it is far from it.
    return np.where(seen, np.where(squares > _SCATTER * mean, squares, mean), 0.0)


class OperatorSum(MatrixFree):
    """explicit + Σ outer · operator · inner, where only the operators are not kept as entries.

    Masks, indexing and sums fold into the outer maps, so each operator runs once in a product.
    """

    def __init__(self, terms: Sequence[Term], explicit: LinearMap) -> None:
        merged: list[Term] = []
        for outer, operator, inner in terms:
            twins = (i for i, t in enumerate(merged) if t[1] is operator and t[2].equals(inner))
            if (index := next(twins, None)) is None:
                merged.append((outer, operator, inner))
            else:
                merged[index] = (merged[index][0] + outer, operator, inner)
        self.terms = [term for term in merged if term[0].stored and term[2].stored]
        self.explicit, self.shape = explicit, explicit.shape
        self.is_complex = explicit.is_complex or any(term[0].is_complex for term in self.terms)

    @staticmethod
    def of(matrix: LinearMap) -> OperatorSum:
        if isinstance(matrix, OperatorSum):
            return matrix
        if matrix.is_explicit:
            return OperatorSum([], matrix)
        rows, columns = matrix.shape
        return OperatorSum([(identity(rows), matrix, identity(columns))], zeros(rows, columns))

    def compact(self) -> LinearMap:
        return self if self.terms else self.explicit.compact()

    def single(self) -> LinearMap:
        return OperatorSum([(o.single(), op, i.single()) for o, op, i in self.terms], self.explicit)

    def apply(self, x: Array) -> Array:
        parts = [_times(o, operator @ _times(i, x)) for o, operator, i in self.terms]
        return self._total(parts, self.explicit.apply, x)

    def adjoint(self, y: Array) -> Array:
        parts = [_times(i, op.adjoint(_times(o, y, True).real), True) for o, op, i in self.terms]
        return self._total(parts, self.explicit.adjoint, y)

    def _total(self, parts: list[Array], explicit: Callable[[Array], Array], x: Array) -> Array:
        if self.explicit.stored or not parts:
            parts.append(explicit(x))
        return sum(parts[1:], parts[0])

    def entries(self) -> Array | sp.sparray:
        formed = (o @ wrap(op.entries()) @ wrap(i.entries()) for o, op, i in self.terms)
        return sum(formed, self.explicit).entries()

    @property
    def has_entries(self) -> bool:
        return all(part.has_entries for term in self.terms for part in term)

    def after(self, change: Callable[[LinearMap], LinearMap]) -> LinearMap:
        """The map with the same real-linear change made to the rows of each of its parts."""
        terms = [(change(outer), operator, inner) for outer, operator, inner in self.terms]
        return OperatorSum(terms, change(self.explicit)).compact()

    def before(self, inner: LinearMap) -> LinearMap:
        terms = [(outer, operator, own @ inner) for outer, operator, own in self.terms]
        rest = (
            self.explicit @ inner if self.explicit.stored else zeros(self.shape[0], inner.shape[1])
        )
        return OperatorSum(terms, zeros(*rest.shape)).compact() + rest

    @property
    def T(self) -> LinearMap:
        return OperatorSum.of(_Transposed(self))

    def real(self) -> LinearMap:
        return self.after(methodcaller("real")) if self.is_complex else self

    def imag(self) -> LinearMap:
        return self.after(methodcaller("imag"))

    def conj(self) -> LinearMap:
        return self.after(methodcaller("conj"))

    def row_squares(self, weights: Array | None = None) -> Array:
        if (term := self._exact_term()) is None:
            return super().row_squares(weights)
        outer, operator, inner = term
        return outer.row_squares(operator.row_squares(inner.row_squares(weights)))

    def _weighted_column_squares(self, weights: Array | None) -> Array:
        if (term := self._exact_term()) is None:
            return super()._weighted_column_squares(weights)
        outer, operator, inner = term
        return inner.column_squares(operator.column_squares(outer.column_squares(weights)))

    def _exact_term(self) -> Term | None:
        """The only term, if it just picks and scales entries of an operator that knows them."""
        if len(self.terms) != 1 or self.explicit.stored or self.is_complex:
            return None
        outer, operator, inner = self.terms[0]
        is_exact = isinstance(operator, MatrixFree) and operator.has_exact_squares
        return self.terms[0] if is_exact and outer.is_selector and inner.T.is_selector else None

    def used_columns(self) -> Array:
        """A mask that holds every column that is not zero."""
        masks = [inner.used_columns() for _, _, inner in self.terms]
        return np.any([abs(self.explicit).used_columns(), *masks], axis=0)

    def bound(self) -> LinearMap | None:
        total = abs(self.explicit)
        for outer, operator, inner in self.terms:
            middle, right = operator.bound(), inner.bound()
            if middle is None or right is None:
                return None
            total = total + abs(outer) @ middle @ right
        return total

    @property
    def is_nonnegative(self) -> bool:
        return all(part.is_nonnegative for term in (*self.terms, [self.explicit]) for part in term)

    def equals(self, other: LinearMap) -> bool:
        return self is other or (
            isinstance(other, OperatorSum)
            and same((self.explicit, *self.terms), (other.explicit, *other.terms))
        )


class _Transposed(MatrixFree):
    def __init__(self, matrix: LinearMap) -> None:
        self._matrix, self.shape = matrix, (matrix.shape[1], matrix.shape[0])

    def apply(self, x: Array) -> Array:
        return self._matrix.adjoint(x)

    def adjoint(self, y: Array) -> Array:
        return self._matrix.apply(y)

    def entries(self) -> Array | sp.sparray:
        return self._matrix.entries().T


def _times(matrix: LinearMap, x: Array, adjoint: bool = False) -> Array:
    """The product, which is x itself for the identity."""
    return x if matrix.is_identity else matrix.adjoint(x) if adjoint else matrix.apply(x)
