"""Products of the cones that conic solvers take."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from nrcmodel.linalg.arrays import Array, positive_or_one
from nrcmodel.linalg.groups import Groups

_HALF_ROOT = 0.5**0.5


@dataclass(frozen=True, eq=False)
class Cones:
    """Rows come in the order of the fields, as in SCS.

    A ``rotated`` second-order cone is 2ab ≥ ‖w‖² on the rows (a, b, w). Solvers take it as
    (a + b, a − b, w), which loses the digits of the smaller of a and b, so it is turned only
    after scaling. A semidefinite cone holds a lower triangle by columns, times √2 off the diagonal.
    """

    zero: int = 0
    nonneg: int = 0
    soc: Array = field(default_factory=partial(np.zeros, 0, int))  # the size of each
    psd: Array = field(default_factory=partial(np.zeros, 0, int))  # the order of each
    exp: int = 0
    p3d: Array = field(default_factory=partial(np.zeros, 0))  # the exponent of each
    # The numbers of the second-order cones that are rotated.
    rotated: Array = field(default_factory=partial(np.zeros, 0, int))

    @cached_property
    def counts(self) -> list[int]:
        """The rows of each kind."""
        triangles = int(self.psd @ (self.psd + 1)) // 2
        return [
            self.zero,
            self.nonneg,
            int(self.soc.sum()),
            triangles,
            3 * self.exp,
            3 * len(self.p3d),
        ]

    @cached_property
    def spans(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise(np.cumsum([0, *self.counts]).tolist())]

    @cached_property
    def heads(self) -> Array:
        """The first row of each second-order cone."""
        return self.spans[2].start + np.cumsum(self.soc) - self.soc

    @cached_property
    def groups(self) -> Groups:
        """The rows of each single cone."""
        threes = np.full(self.exp + len(self.p3d), 3)
        sizes = [
            np.ones(self.zero + self.nonneg, int),
            self.soc,
            self.psd * (self.psd + 1) // 2,
            threes,
        ]
        joined = np.concatenate(sizes)
        return Groups(np.repeat(np.arange(len(joined)), joined), len(joined))

    def triangles(self) -> Iterator[tuple[slice, Array, Array]]:
        """For each semidefinite cone, its rows and the matrix entry that each holds."""
        start = self.spans[3].start
        for order in self.psd:
            columns, rows = np.triu_indices(order)
            yield slice(start, start + len(rows)), rows, columns
            start += len(rows)

    def clarabel_order(self) -> Array:
        """The rows in the order of Clarabel, which takes a lower triangle by rows."""
        order = np.arange(sum(self.counts))
        for span, rows, columns in self.triangles():
            order[span] = span.start + np.lexsort((columns, rows))
        return order

    def rotation(self) -> sp.csr_array:
        """The reflection that takes rotated cones to ordinary ones, and back."""
        size, first = sum(self.counts), self.heads[self.rotated]
        diagonal = np.ones(size)
        diagonal[first], diagonal[first + 1] = _HALF_ROOT, -_HALF_ROOT
        rows = np.concatenate([np.arange(size), first, first + 1])
        columns = np.concatenate([np.arange(size), first + 1, first])
        entries = np.concatenate([diagonal, np.full(2 * len(first), _HALF_ROOT)])
        return sp.csr_array((entries, (rows, columns)), shape=(size, size))

    def dual_map(self) -> sp.csr_array:
        """A matrix that maps these cones onto their duals; most are their own."""
        exp, power, size = self.spans[4], self.spans[5], sum(self.counts)
        diagonal, x = np.ones(size), np.arange(exp.start, exp.stop, 3)
        diagonal[x], diagonal[x + 1] = 0, -1
        diagonal[power][::3], diagonal[power][1::3] = self.p3d, 1 - self.p3d
        across = sp.csr_array(
            (-np.ones(2 * len(x)), (np.append(x, x + 1), np.append(x + 1, x))), (size, size)
        )
        return sp.csr_array(sp.diags_array(diagonal) + across)

    def contains(self, vector: Array, rtol: float, dual: bool = False) -> bool:
        """Whether the vector lies in the cone, or its dual, after a relative change in each entry.

        The rows of the zero cone are left to the caller.
        """
        if (vector[self.spans[1]] < 0).any():
            return False
        tails, first = vector.copy(), self.heads[self.rotated]
        tails[self.heads] = tails[first + 1] = 0
        if (vector[self.heads] < 0).any() or (vector[first + 1] < 0).any():
            return False
        radii = vector[self.heads]
        radii[self.rotated] = np.sqrt(2 * vector[first] * vector[first + 1])
        if (self.groups.norms(tails)[self.groups.labels[self.heads]] > (1 + rtol) * radii).any():
            return False
        for span, rows, columns in self.triangles():
            matrix = np.zeros((rows[-1] + 1,) * 2)
            matrix[rows, columns] = vector[span] * np.where(rows == columns, 1, _HALF_ROOT)
            matrix += np.tril(matrix, -1).T
            sizes = np.sqrt(np.abs(matrix.diagonal()))
            scaled = matrix / positive_or_one(sizes) / positive_or_one(sizes)[:, None]
            if matrix[sizes == 0].any() or np.linalg.eigvalsh(scaled)[0] < -rtol:
                return False
        x, y, z = vector[self.spans[4]].reshape(-1, 3).T
        if dual:
            x, y, z = x - y, -x, z
        if (exponential_miss(x - rtol * np.abs(x), y, (1 + rtol) * z) > 0).any():
            return False
        x, y, z = vector[self.spans[5]].reshape(-1, 3).T
        if dual:
            x, y = x / self.p3d, y / (1 - self.p3d)
        return not (
            power_miss(np.array([x, y]), np.array([self.p3d, 1 - self.p3d]), z / (1 + rtol)) > 0
        ).any()


def exponential_miss(x: Array, y: Array, z: Array) -> Array:
    """An upper bound on the distance from y·exp(x/y) ≤ z, y ≥ 0, which is zero inside."""
    height, top = np.maximum(y, 0), np.maximum(z, 0)
    with np.errstate(all="ignore"):
        moves = [height * np.exp(x / height) - top, x - height * np.log(top / height)]
        on_face = height + np.maximum(x, 0)
        least = np.fmin(on_face, np.where(height > 0, np.fmin(*moves), np.inf))
    return np.maximum(least, 0) + (height - y) + (top - z)


def power_miss(bases: Array, exponents: Array, z: Array) -> Array:
    """An upper bound on the distance from Π bases^exponents ≥ |z|, down the first axis."""
    inside = np.maximum(bases, 0)
    factors = inside**exponents
    least = np.abs(z) - factors.prod(axis=0)
    for index in range(len(bases)):  # near zero, a small change in one base goes a long way
        with np.errstate(all="ignore"):
            wanted = (np.abs(z) / np.delete(factors, index, 0).prod(axis=0)) ** (
                1 / exponents[index]
            )
        least = np.fmin(least, wanted - inside[index])
    return np.maximum(least, 0) + (inside - bases).sum(axis=0)


def join_cones(parts: Sequence[Cones]) -> tuple[Cones, Array]:
    """The product, and for each of its rows the place among the parts' rows, laid end to end."""
    kinds = np.concatenate([np.repeat(np.arange(len(part.counts)), part.counts) for part in parts])
    starts = np.cumsum([0] + [len(part.soc) for part in parts])
    joined = Cones(
        zero=sum(part.zero for part in parts),
        nonneg=sum(part.nonneg for part in parts),
        soc=np.concatenate([part.soc for part in parts]),
        psd=np.concatenate([part.psd for part in parts]),
        exp=sum(part.exp for part in parts),
        p3d=np.concatenate([part.p3d for part in parts]),
        rotated=np.concatenate([part.rotated + starts[i] for i, part in enumerate(parts)]),
    )
    return joined, np.argsort(kinds, kind="stable")
