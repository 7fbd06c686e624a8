"""Sparse solutions: solve on a few columns, and add those that violate optimality."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from nrcmodel.model import matrices
from nrcmodel.model.matrices import Array, Matrix
from nrcmodel.model.program import Program
from nrcmodel.steps import active_set, smooth
from nrcmodel.steps.conditioning import hidden_descent
from nrcmodel.steps.gradient import Composite, Descent, gains_from_working_set, iteration_limit
from nrcmodel.steps.protocol import Face, Goal, Solution, StepFailure, Unsuitable
from nrcmodel.steps.proximal import Separable, separable_part

_FIRST_COLUMNS = 40
_EXACT_COLUMNS = {True: 500, False: 1500}  # by whether the data are sparse


class WorkingSetStep:
    """Smooth terms plus ℓ1 or group norms of x itself, with bounds or signs."""

    name = "working set"

    def __init__(self, program: Program) -> None:
        smooth.require_native(program)
        if not gains_from_working_set(program):
            raise Unsuitable("a few columns are no easier than all")
        self._part, self._norm = separable_part(program), program.norm
        self._is_quadratic = all(term.quadratic for term in program.smooth)
        self._by_column = [
            sp.csc_array(term.matrix) if sp.issparse(term.matrix) else term.matrix
            for term in program.smooth
        ]
        self._transposes = [matrix.T for matrix in self._by_column]
        self._exact_columns = _EXACT_COLUMNS[all(map(sp.issparse, self._by_column))]
        self._descent = Descent(iteration_limit(program))
        self._weights: tuple[Array, ...] = ()
        self._force, self._faint = 0.0, False
        self._members = np.zeros(program.size, dtype=bool)
        self._index = np.zeros(0, dtype=int)
        self._columns: list[Matrix] = [matrix[:, :0] for matrix in self._by_column]
        self._gram: Array | None = None
        self._latest: Array | None = None

    def solve(self, program: Program, start: Array, goal: Goal) -> Solution:
        self._prepare(program, start)
        terms, x = program.smooth, np.clip(start, *self._part.box) if self._part.box else start
        values, self._latest = x[self._index], None
        while True:
            values, images, error = self._solve_inside(program, values, goal)
            gradient = program.linear
            for transpose, term, image in zip(self._transposes, terms, images, strict=True):
                gradient = gradient + transpose @ smooth.slope(term, image)
            scaled = gradient * self._steps
            self._force = float(gradient @ scaled) ** 0.5
            size = smooth.energy(self._weights, images)
            moves = self._part.prox(-scaled, self._steps)
            moves[self._index] = 0
            outside = moves.nonzero()[0]
            excess = np.abs(moves[outside]) * self._roots[outside]
            missed, allowed = matrices.length(excess), goal.allowed(self._force, size)
            # A final answer leaves out no column that wants in, so that its zeros are exact.
            if missed <= (1e-3 * allowed if goal.final else allowed):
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
        if face and not (blind or error <= max(100 * allowed, 1e-9 * (size + self._force))):
            raise StepFailure("the working set's problem has no accurate solution")
        self._latest = x
        return Solution(x, images, error, self._force, size, 10 * error**2, face=face)

    def _face(self, program: Program, values: Array) -> Face | None:
        if not self._is_exact():
            return None
        inner, roots = self._inner, self._roots[self._index]
        free = (values != 0) | (inner.weights == 0)
        if inner.box is not None:
            free &= (values > inner.box[0]) & (values < inner.box[1])
        places = free.nonzero()[0]
        gathered = {id(t.matrix): c for t, c in zip(program.smooth, self._columns, strict=True)}
        return Face(self._index[places], roots[places], self._scaled_gram(roots), places, gathered)

    def _is_exact(self) -> bool:
        is_lasso = self._is_quadratic and self._part.groups is None and self._part.centre is None
        return is_lasso and len(self._index) <= self._exact_columns

    def _prepare(self, program: Program, start: Array) -> None:
        """Renew what depends on the weights, and hold every coordinate that is not at rest."""
        if program.norm is not self._norm:
            self._part, self._norm = separable_part(program), program.norm
            self._inner = self._part.take(self._index)
        weights = tuple(
            term.weights if term.quadratic else smooth.stiffness(term, -term.offset)
            for term in program.smooth
        )
        if not matrices.same(weights, self._weights):
            self._weights, self._gram = weights, None
            metric = self._part.metric(smooth.metric_of(program, weights))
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
        added = [matrices.columns(matrix, entering) for matrix in self._by_column]
        self._columns = list(map(_joined, self._columns, added))
        return np.concatenate([values, np.zeros(len(entering))])

    def _solve_inside(
        self, program: Program, values: Array, goal: Goal
    ) -> tuple[Array, tuple[Array, ...], float]:
        index, inner = self._index, self._inner
        if not len(index):
            return values, tuple(np.zeros(len(term.offset)) for term in program.smooth), 0.0
        linear = program.linear[index]
        if self._is_exact():
            for term, columns in zip(program.smooth, self._columns, strict=True):
                linear += (term.weights * term.offset) @ columns
            values, error = self._solve_exactly(linear, inner, values, goal)
            return values, tuple(columns @ values for columns in self._columns), error
        terms = [replace(t, matrix=c) for t, c in zip(program.smooth, self._columns, strict=True)]
        problem = Composite(terms, linear, inner.prox, 1 / self._steps[index])
        found = self._descent.run(problem, values, goal, self._force)
        return found.x, found.images, found.error

    def _solve_exactly(
        self, linear: Array, inner: Separable, values: Array, goal: Goal
    ) -> tuple[Array, float]:
        roots = self._roots[self._index]
        box = inner.box and (inner.box[0] * roots, inner.box[1] * roots)
        gram = self._scaled_gram(roots)
        found, error, self._faint = active_set.minimise(
            gram, linear / roots, inner.weights / roots, box, values * roots, goal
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
            fresh += matrices.dense(columns.T @ (columns[:, known:] * weights[:, None]))
        fresh /= roots[:, None] * roots[known:]
        gram = np.empty((count, count))
        gram[:known, :known] = self._gram if known else 0
        gram[:, known:], gram[known:, :] = fresh, fresh.T
        self._gram = gram
        return gram


def _joined(old: Matrix, new: Matrix) -> Matrix:
    """Side by side, stored column by column so that picking columns is fast."""
    if sp.issparse(old):
        return sp.hstack([old, new], format="csc")
    joined = np.empty((len(old), old.shape[1] + new.shape[1]), order="F")
    joined[:, : old.shape[1]], joined[:, old.shape[1] :] = old, new
    return joined
