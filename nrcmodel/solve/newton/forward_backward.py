"""A Newton step from products alone: forward–backward splitting with Anderson mixing.

w and v move together. Where both are nonzero their conditions come apart, into one on w with the
Hessian H and one on v − w with K. So steps and lengths are taken in w and v − w, and the pair
converges about as fast as a lasso.

As in Mai and Johansson, the states that are mixed are the arguments of the proximal maps. Every
point is then sparse, and a state's step measures a subgradient there, whatever the step size.
The unknowns are moves from the model's point, so that rounding errors shrink with the step.
The caller checks the answer.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from nrcmodel.linalg.arrays import Array, length
from nrcmodel.solve.dca.anderson import Anderson
from nrcmodel.solve.newton.products import Products
from nrcmodel.solve.newton.quadratic import QuadraticModel
from nrcmodel.solvers.outcomes import Cause, Failure
from nrcmodel.solvers.tolerances import Budget

_REDUCTION = 0.1  # a Newton step need only cut the residual by this factor
_ITERATIONS = 1000  # after these the caller takes the best point as it is
_PATIENCE = 10  # iterations without a better point, before the mixing starts afresh
# The inverse of the step size, in the metric of the Hessians' diagonals. Mixing copes with a few
# eigenvalues above it, so it rises only when the iteration stalls, and is let fall between models.
_LEAST_LIPSCHITZ = 2.0
_DECAY = 0.7


@dataclass(frozen=True, eq=False)
class _Iterate:
    moves: Array  # of w and v
    products: Array  # of H with w's move, and of K with that of v − w


class _Splitting:
    """The two halves of an iteration on one model."""

    def __init__(self, model: QuadraticModel) -> None:
        self.products = Products(model)
        self._gradients = self.products.centred(model.gradients)
        self._proxes = [replace(model.penalty, centre=-row).prox for row in model.point]
        diagonals = model.floored(self.products.diagonals)
        self.metric = np.array([model.penalty.metric(row) for row in diagonals])
        self._roots = np.sqrt(self.metric)

    def forward(self, at: _Iterate, steps: Array) -> Array:
        """The next state. With an envelope, that is an iteration of DCA on diagonal Hessians."""
        states = at.moves - steps * (self._gradients + at.products)
        if len(states) == 2:
            w, v = at.moves
            of_w, of_v = self._proxes
            coupling = at.products[1] + (of_v(states[1], steps[1]) - v) / steps[1]
            states[0] -= steps[0] * coupling
            states[1] += of_w(states[0], steps[0]) - w
        return states

    def backward(self, states: Array, steps: Array) -> Array:
        rows = zip(self._proxes, states, steps, strict=True)
        return np.array([prox(state, step) for prox, state, step in rows])

    def at(self, moves: Array) -> _Iterate:
        return _Iterate(moves, self.products.times(_apart(moves)))

    def scaled(self, rows: Array) -> Array:
        """w and v − w as one vector, whose length is that in the metric."""
        return (self._roots * _apart(rows)).ravel()

    def unscaled(self, vector: Array) -> Array:
        rows = vector.reshape(self._roots.shape) / self._roots
        rows[1:] += rows[0]
        return rows

    def curvature(self, one: _Iterate, other: _Iterate) -> float:
        """Between two points, relative to the metric."""
        move = _apart(one.moves - other.moves)
        squared = float(np.vdot(self.metric * move, move))
        return float(np.vdot(move, one.products - other.products)) / (squared or 1.0)


class ForwardBackward:
    """It keeps its step size from model to model."""

    def __init__(self) -> None:
        self._lipschitz = _LEAST_LIPSCHITZ

    def solve(self, model: QuadraticModel, budget: Budget | None) -> Array | Failure:
        """Better rows w and v; or w alone."""
        self._lipschitz = max(_DECAY * self._lipschitz, _LEAST_LIPSCHITZ)
        splitting = _Splitting(model)
        best = _Iterate(np.zeros_like(model.point), np.zeros_like(model.point))
        steps = 1 / (self._lipschitz * splitting.metric)
        first = splitting.backward(splitting.forward(best, steps), steps)
        allowed = _REDUCTION * self._lipschitz * length(splitting.scaled(first))
        least = np.inf
        iterates = self._iterates(splitting, best)
        for _, (here, residual) in zip(range(_ITERATIONS), iterates, strict=False):
            if budget is not None and not budget.covers(splitting.products.seconds):
                return Failure(Cause.OVER_BUDGET)
            if residual < least:
                best, least = here, residual
            if least <= allowed:
                break
        return model.point + splitting.products.uncentred(best.moves)

    def _iterates(self, splitting: _Splitting, start: _Iterate) -> Iterator[tuple[_Iterate, float]]:
        """Points and their residuals, without end."""
        best, least = start, np.inf
        here = start
        while True:
            waited, steepest = 0, 0.0
            run = _mixed(splitting, here, self._lipschitz)
            while waited <= _PATIENCE:
                before = here
                here, residual = next(run)
                yield here, residual
                waited += 1
                if residual < least:
                    best, least, waited = here, residual, 0
                else:
                    steepest = max(steepest, splitting.curvature(here, before))
            if steepest > self._lipschitz:
                self._lipschitz *= 2
                here = best


def _mixed(
    splitting: _Splitting, here: _Iterate, lipschitz: float
) -> Iterator[tuple[_Iterate, float]]:
    """The points of one run of Anderson mixing, and their residuals."""
    steps = 1 / (lipschitz * splitting.metric)
    mixer = Anderson(steps.size)
    state = splitting.scaled(splitting.forward(here, steps))
    while True:
        here = splitting.at(splitting.backward(splitting.unscaled(state), steps))
        following = splitting.scaled(splitting.forward(here, steps))
        yield here, lipschitz * length(following - state)
        state = mixer.propose(state, following)


def _apart(rows: Array) -> Array:
    """w and v − w, from w and v; or w alone."""
    rows = rows.copy()
    rows[1:] -= rows[0]
    return rows
