"""Sparse solutions: solve on a few columns, and add those that violate optimality."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from nrcmodel.linalg.arrays import Array, as_array, length
from nrcmodel.linalg.maps import Dense, LinearMap, same, wrap
from nrcmodel.model import smooth
from nrcmodel.model.program import Program
from nrcmodel.solvers import active_set
from nrcmodel.solvers.conditioning import hidden_descent
from nrcmodel.solvers.fista import Composite
from nrcmodel.solvers.protocol import Face, Solution, StepFailure, Tolerances, Unsuitable
from nrcmodel.solvers.proximal import Separable, subgradients
from nrcmodel.solvers.proximal_gradient import ProximalStep, gains_from_working_set

_FIRST_COLUMNS = 40  # admitted at once; later, as many as are nonzero
# By whether the data are sparse; beyond this many, gradient steps win.
_EXACT_COLUMNS = {True: 500, False: 1500}
_LEFT_OUT = 1e-3  # of the allowed error: a final answer admits every column, for exact zeros
# An exact solve this far above the allowed error, and above the rounding of a Gram matrix, failed.
_FAILED, _GRAM_ROUNDING = 100, 1e-9
_GAP_MARGIN = 10  # on the squared error, which is measured in a diagonal metric


class WorkingSet(ProximalStep):
    """Smooth terms plus ℓ1 or group norms of x itself, with bounds or signs."""

    name = "working set"

    def __init__(self, program: Program) -> None:
        if not gains_from_working_set(program):
            raise Unsuitable("a few columns are no easier than all")
        super().__init__(program)
        self._is_quadratic = all(term.quadratic for term in program.smooth)
        self._maps = [term.matrix for term in program.smooth]
        self._exact_columns = _EXACT_COLUMNS[all(matrix.is_sparse for matrix in self._maps)]
        self._weights: tuple[Array, ...] = ()
        self._gradient_norm, self._faint = 0.0, False
        self._members = np.zeros(program.size, dtype=bool)
        self._index = np.zeros(0, dtype=int)
        self._columns: list[LinearMap] = [matrix.columns(self._index) for matrix in self._maps]
        self._gram: Array | None = None
        self._latest: Array | None = None

    @property
    def _part(self) -> Separable:
        return self.proximal.separable

    def solve(self, program: Program, start: Array, tolerances: Tolerances) -> Solution:
        self._prepare(program, start)
        x = np.clip(start, *self._part.box) if self._part.box else start
        values, self._latest = x[self._index], None
        while True:
            values, images, error = self._solve_inside(program, values, tolerances)
            gradient = smooth.gradient(program, images)
            scaled = gradient * self._steps
            self._gradient_norm = float(gradient @ scaled) ** 0.5
            size = smooth.weighted_norm(self._weights, images)
            moves = self._part.prox(-scaled, self._steps)
            moves[self._index] = 0
            outside = moves.nonzero()[0]
            excess = np.abs(moves[outside]) * self._roots[outside]
            missed, allowed = length(excess), tolerances.allowed(self._gradient_norm, size)
            if missed <= (_LEFT_OUT * allowed if tolerances.final else allowed):
                break
            room = max(_FIRST_COLUMNS, int(np.count_nonzero(values)))
            if len(outside) > room:
                outside = outside[np.argpartition(-excess, room)[:room]]
            values = self._admit(outside, values)
        error = (error**2 + missed**2) ** 0.5
        x, face, blind = np.zeros(program.size), self._face(program, values), False
        x[self._index] = values
        if face is not None and self._faint:
            hidden, blind = hidden_descent(program, self._part.weights, face, x, images)
            error = max(error, hidden)
        # A step that is blind to the error would only call a wrong answer accurate.
        if face and not (
            blind or error <= max(_FAILED * allowed, _GRAM_ROUNDING * (size + self._gradient_norm))
        ):
            raise StepFailure("the working set's problem has no accurate solution")
        self._latest = x
        gap, multipliers = _GAP_MARGIN * error**2, partial(subgradients, program, x)
        return Solution(x, images, error, self._gradient_norm, size, gap, False, face, multipliers)

    def _face(self, program: Program, values: Array) -> Face | None:
        if not self._is_exact():
            return None
        inner, roots = self._inner, self._roots[self._index]
        free = (values != 0) | (inner.weights == 0)
        if inner.box is not None:
            free &= (values > inner.box[0]) & (values < inner.box[1])
        places = free.nonzero()[0]
        gathered = {t.matrix: c for t, c in zip(program.smooth, self._columns, strict=True)}
        return Face(self._index[places], roots[places], self._scaled_gram(roots), places, gathered)

    @property
    def is_direct(self) -> bool:
        """Whether it is a lasso, which the active-set method solves while the set is small."""
        return self._is_quadratic and self._part.groups is None and self._part.centre is None

    def _is_exact(self) -> bool:
        return self.is_direct and len(self._index) <= self._exact_columns

    def _prepare(self, program: Program, start: Array) -> None:
        """Renew what depends on the weights, and hold every coordinate that is not at rest."""
        if self.reweigh(program):
            self._inner = self._part.take(self._index)
        weights = tuple(
            term.weights if term.quadratic else smooth.second_derivative(term, -term.offset)
            for term in program.smooth
        )
        if not same(weights, self._weights):
            self._weights, self._gram = weights, None
            metric = self.metric(program, weights)
            self._steps, self._roots = 1 / metric, np.sqrt(metric)
        if start is not self._latest:
            restless = (start != 0) | (program.lower > 0) | (program.upper < 0)
            if self._part.centre is not None:
                restless |= self._part.centre != 0
            self._admit((restless & ~self._members).nonzero()[0], np.ones(len(self._index)))

    def _admit(self, entering: Array, values: Array) -> Array:
        """Add these columns and the rest of their groups; return the values, extended."""
        groups = self._part.groups
        if groups is not None:
            chosen = np.zeros(groups.count, dtype=bool)
            chosen[groups.labels[entering]] = True
            entering = (chosen[groups.labels] & ~self._members).nonzero()[0]
        self._members[entering] = True
        self._index = np.concatenate([self._index, entering])
        self._inner = self._part.take(self._index)
        added = [matrix.columns(entering) for matrix in self._maps]
        self._columns = list(map(_joined, self._columns, added))
        return np.concatenate([values, np.zeros(len(entering))])

    def _solve_inside(
        self, program: Program, values: Array, tolerances: Tolerances
    ) -> tuple[Array, tuple[Array, ...], float]:
        index, inner = self._index, self._inner
        if not len(index):
            return values, tuple(np.zeros(len(term.offset)) for term in program.smooth), 0.0
        linear = program.linear[index]
        if self._is_exact():
            for term, columns in zip(program.smooth, self._columns, strict=True):
                linear += columns.adjoint(term.weights * term.offset)
            values, error = self._solve_exactly(linear, inner, values, tolerances)
            return values, tuple(columns @ values for columns in self._columns), error
        terms = [replace(t, matrix=c) for t, c in zip(program.smooth, self._columns, strict=True)]
        problem = Composite(terms, linear, inner.prox, 1 / self._steps[index])
        found = self.descent.run(problem, values, tolerances, self._gradient_norm)
        return found.x, found.images, found.error

    def _solve_exactly(
        self, linear: Array, inner: Separable, values: Array, tolerances: Tolerances
    ) -> tuple[Array, float]:
        roots = self._roots[self._index]
        box = inner.box and (inner.box[0] * roots, inner.box[1] * roots)
        gram = self._scaled_gram(roots)
        found, error, self._faint = active_set.minimise(
            gram, linear / roots, inner.weights / roots, box, values * roots, tolerances
        )
        if box is None or inner.box is None:
            return found / roots, error
        return np.select([found <= box[0], found >= box[1]], inner.box, found / roots), error

    def _scaled_gram(self, roots: Array) -> Array:
        """The Hessian on the working set with a unit diagonal; only new columns are computed."""
        known, count = 0 if self._gram is None else len(self._gram), len(roots)
        if self._gram is not None and known == count:
            return self._gram
        fresh = np.zeros((count, count - known))
        for weights, columns in zip(self._weights, self._columns, strict=True):
            entries = columns.entries()
            fresh += as_array(entries.T @ (entries[:, known:] * weights[:, None]))
        fresh /= roots[:, None] * roots[known:]
        gram = np.empty((count, count))
        gram[:known, :known] = self._gram if known else 0
        gram[:, known:], gram[known:, :] = fresh, fresh.T
        self._gram = gram
        return gram


def _joined(old: LinearMap, new: LinearMap) -> LinearMap:
    """Side by side, stored column by column so that picking columns is fast."""
    if old.is_sparse:
        return wrap(sp.hstack([old.entries(), new.entries()], format="csc"))
    joined = np.empty((old.shape[0], old.shape[1] + new.shape[1]), order="F")
    joined[:, : old.shape[1]], joined[:, old.shape[1] :] = old.dense(), new.dense()
    return Dense(joined)
