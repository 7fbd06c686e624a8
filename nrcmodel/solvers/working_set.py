"""Sparse solutions: solve on a few columns, and add those that violate optimality."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import ClassVar

import numpy as np
import scipy.sparse as sp

from nrcmodel.linalg.arrays import Array, as_array, length
from nrcmodel.linalg.maps import Dense, LinearMap, same, wrap
from nrcmodel.model import smooth
from nrcmodel.model.program import Program
from nrcmodel.solvers import active_set, needs
from nrcmodel.solvers.conditioning import hidden_descent
from nrcmodel.solvers.fista import Composite, Fista
from nrcmodel.solvers.kkt import with_their_groups, worst_violators
from nrcmodel.solvers.outcomes import (
    Face,
    Failure,
    Outcome,
    Solution,
    stalled,
)
from nrcmodel.solvers.protocol import Need
from nrcmodel.solvers.proximal import CLOSED_FORM, Proximal, Separable, subgradients
from nrcmodel.solvers.tolerances import Tolerances

_FIRST_COLUMNS = 40  # admitted at once; later, as many as are nonzero
# By whether the data are sparse; beyond this many, gradient steps win.
_EXACT_COLUMNS = {True: 500, False: 1500}
_LEFT_OUT = 1e-3  # of the allowed error: a final answer admits every column, for exact zeros
# An exact solve this far above the allowed error, and above the rounding of a Gram matrix, failed.
_FAILED, _GRAM_ROUNDING = 100, 1e-9
_GAP_MARGIN = 10  # on the squared error, which is measured in a diagonal metric


class WorkingSet:
    """Smooth terms plus ℓ1 or group norms of x itself, with bounds or signs.

    The problem on the set goes to the active-set method if it is a small lasso, else to FISTA.
    """

    name: ClassVar[str] = "working set"
    needs: ClassVar[tuple[Need, ...]] = (
        *needs.COMPOSITE,
        needs.MATRICES,
        needs.NO_NUCLEAR_NORM,
        Need("a data term with a matrix", needs.gains_from_working_set),
        CLOSED_FORM,
    )

    def __init__(self, program: Program) -> None:
        self._proximal = Proximal(program)
        self._fista = Fista(program.size)
        self._is_quadratic = all(term.quadratic for term in program.smooth)
        self._maps = [term.matrix for term in program.smooth]
        self._exact_columns = _EXACT_COLUMNS[all(matrix.is_sparse for matrix in self._maps)]
        # What follows the smooth terms' weights.
        self._weights: tuple[Array, ...] = ()
        self._steps = np.zeros(0)  # 1 over the diagonal metric
        self._roots = np.zeros(0)  # its roots
        # The set, which only grows, and the problem on it.
        self._members = np.zeros(program.size, dtype=bool)
        self._index = np.zeros(0, dtype=int)
        self._columns: list[LinearMap] = [matrix.columns(self._index) for matrix in self._maps]
        self._inner = self._part.take(self._index)
        self._gram: Array | None = None
        # What the last solve found.
        self._latest: Array | None = None
        self._gradient_norm = 0.0
        self._is_nearly_singular = False

    @property
    def _part(self) -> Separable:
        return self._proximal.separable

    def solve(self, program: Program, start: Array, tolerances: Tolerances) -> Outcome:
        self._prepare(program, start)
        self._latest = None
        x = np.clip(start, *self._part.box) if self._part.box else start
        values = x[self._index]
        while True:
            inside = self._solve_inside(program, values, tolerances)
            if isinstance(inside, Failure):
                return inside
            outside, excess = self._violations(program, inside.images)
            size = smooth.weighted_norm(self._weights, inside.images)
            allowed = tolerances.allowed(self._gradient_norm, size)
            missed = length(excess)
            if missed <= (_LEFT_OUT * allowed if tolerances.final else allowed):
                error = (inside.error**2 + missed**2) ** 0.5
                return self._solution(program, inside, error, size, allowed)
            room = max(_FIRST_COLUMNS, int(np.count_nonzero(inside.x)))
            values = self._admit(worst_violators(outside, excess, room), inside.x)

    def _violations(self, program: Program, images: tuple[Array, ...]) -> tuple[Array, Array]:
        """The coordinates outside the set that a proximal step would move, and by how much."""
        gradient = smooth.gradient(program, images)
        scaled = gradient * self._steps
        self._gradient_norm = float(gradient @ scaled) ** 0.5
        moves = self._part.prox(-scaled, self._steps)
        moves[self._index] = 0
        outside = moves.nonzero()[0]
        return outside, np.abs(moves[outside]) * self._roots[outside]

    def _solution(
        self, program: Program, inside: Solution, error: float, size: float, allowed: float
    ) -> Outcome:
        x = np.zeros(program.size)
        x[self._index] = inside.x
        face, is_blind = self._face(program, inside.x), False
        if face is not None and self._is_nearly_singular:
            hidden, is_blind = hidden_descent(program, self._part.weights, face, x, inside.images)
            error = max(error, hidden)
        usable = max(_FAILED * allowed, _GRAM_ROUNDING * (size + self._gradient_norm))
        # A fallback that is blind to the error would only call a wrong answer accurate.
        if face and not (is_blind or error <= usable):
            return stalled("the working set's problem has no accurate solution")
        self._latest = x
        return Solution(
            x,
            inside.images,
            error,
            self._gradient_norm,
            size,
            gap=_GAP_MARGIN * error**2,
            face=face,
            multipliers=partial(subgradients, program, x),
        )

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

    def _is_exact(self) -> bool:
        is_lasso = self._is_quadratic and self._part.groups is None and self._part.centre is None
        return is_lasso and len(self._index) <= self._exact_columns

    def _prepare(self, program: Program, start: Array) -> None:
        """Renew what depends on the weights, and hold every coordinate that may not be zero."""
        if not self._proximal.has_weights_of(program):
            self._proximal = Proximal(program)
            self._inner = self._part.take(self._index)
        weights = tuple(
            term.weights if term.quadratic else smooth.second_derivative(term, -term.offset)
            for term in program.smooth
        )
        if not same(weights, self._weights):
            self._weights, self._gram = weights, None
            metric = self._proximal.metric(smooth.metric_of(program, weights))
            self._steps, self._roots = 1 / metric, np.sqrt(metric)
        if start is not self._latest:
            is_held = (start != 0) | (program.lower > 0) | (program.upper < 0)
            if self._part.centre is not None:
                is_held |= self._part.centre != 0
            self._admit((is_held & ~self._members).nonzero()[0], np.ones(len(self._index)))

    def _admit(self, entering: Array, values: Array) -> Array:
        """Add these columns and the rest of their groups; return the values, extended."""
        groups = self._part.groups
        if groups is not None:
            entering = (with_their_groups(entering, groups) & ~self._members).nonzero()[0]
        self._members[entering] = True
        self._index = np.concatenate([self._index, entering])
        self._inner = self._part.take(self._index)
        added = [matrix.columns(entering) for matrix in self._maps]
        self._columns = list(map(_joined, self._columns, added))
        return np.concatenate([values, np.zeros(len(entering))])

    def _solve_inside(self, program: Program, values: Array, tolerances: Tolerances) -> Outcome:
        """The solution on the set, with x holding only its coordinates."""
        if not len(self._index):
            return Solution(values, tuple(np.zeros(len(term.offset)) for term in program.smooth))
        if self._is_exact():
            return self._solve_exactly(program, values, tolerances)
        terms = [replace(t, matrix=c) for t, c in zip(program.smooth, self._columns, strict=True)]
        metric = 1 / self._steps[self._index]
        problem = Composite(terms, program.linear[self._index], self._inner.prox, metric)
        return self._fista.run(problem, values, tolerances, self._gradient_norm)

    def _solve_exactly(self, program: Program, values: Array, tolerances: Tolerances) -> Outcome:
        inner, roots = self._inner, self._roots[self._index]
        linear = program.linear[self._index]
        for term, columns in zip(program.smooth, self._columns, strict=True):
            linear += columns.adjoint(term.weights * term.offset)
        box = inner.box and (inner.box[0] * roots, inner.box[1] * roots)
        gram = self._scaled_gram(roots)
        found = active_set.minimise(
            gram, linear / roots, inner.weights / roots, box, values * roots, tolerances
        )
        if isinstance(found, Failure):
            return found
        self._is_nearly_singular = found.is_nearly_singular
        values = found.x / roots
        if box is not None and inner.box is not None:  # scaling back must not move off a bound
            values = np.select([found.x <= box[0], found.x >= box[1]], inner.box, values)
        return Solution(
            values, tuple(columns @ values for columns in self._columns), found.residual
        )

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
