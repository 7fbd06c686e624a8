"""A Newton step from products alone: forward–backward splitting with Anderson mixing.

w and v move together. Where both are nonzero their conditions come apart, into one on w with the
Hessian H and one on v − w with K. So steps and lengths are taken in w and v − w, and the pair
converges about as fast as a lasso.

As in Mai and Johansson, the states that are mixed are the arguments of the proximal maps. Every
point is then sparse, and a state's step measures a subgradient there, whatever the step size.
Mixing stalls where the cost is linear, as along dependent columns, and momentum then takes a turn.

The unknowns are moves from the model's point, so that rounding errors shrink with the step.
The caller checks the answer.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count, cycle, islice

import numpy as np

from nrcmodel.linalg.arrays import Array, length
from nrcmodel.solve.anderson import Anderson
from nrcmodel.solve.newton.products import HessianProducts
from nrcmodel.solve.newton.quadratic import QuadraticModel
from nrcmodel.solvers.outcomes import Cause, Failure
from nrcmodel.solvers.tolerances import Budget

_REDUCTION = 0.1  # a Newton step need only cut the residual by this factor
# An early model may be poor and its solution far off, so it gets few iterations. The limit doubles
# whenever it is reached, as momentum needs long runs.
_FIRST_LIMIT, _LAST_LIMIT = 200, 1600
# Mixing has stalled once this many iterations fail to cut the residual by this factor.
_PATIENCE, _GAIN = 10, 0.99
_SLACK = 2  # a later point is the better one, unless its residual is larger by this factor
# The inverse of the step size, in the metric of the Hessians' diagonals. Mixing copes with a few
# eigenvalues above it, so it rises only when the iteration stalls, and is let fall between models.
_LEAST_LIPSCHITZ = 2.0
_DECAY = 0.7


@dataclass(frozen=True, eq=False)
class _Iterate:
    moves: Array  # of w and v
    products: Array  # of H with w's move, and of K with that of v − w
    residual: float


class _Splitting:
    """The iteration on one model."""

    def __init__(self, model: QuadraticModel) -> None:
        self.products = HessianProducts(model)
        self.start = _Iterate(np.zeros_like(model.point), np.zeros_like(model.point), np.inf)
        self._gradients = self.products.centred(model.gradients)
        self._proxes = [replace(model.penalty, centre=-row).prox for row in model.point]
        diagonals = model.floored(self.products.diagonals)
        self._metric = np.array([model.penalty.metric(row) for row in diagonals])
        self._roots = np.sqrt(self._metric)

    def first_residual(self, lipschitz: float) -> float:
        """The norm of the gradient mapping at the model's point."""
        steps = 1 / (lipschitz * self._metric)
        states = self._forward(self.start.moves, self.start.products, steps)
        return lipschitz * length(self._scaled(self._backward(states, steps)))

    def mixed(self, start: _Iterate, lipschitz: float) -> Iterator[_Iterate]:
        """A run of Anderson mixing, until it stalls."""
        steps = 1 / (lipschitz * self._metric)
        mixer = Anderson(steps.size)
        state = self._scaled(self._forward(start.moves, start.products, steps))
        record = np.inf
        waited = 0
        while waited <= _PATIENCE:
            here, following = self._iteration(state, steps, lipschitz)
            yield here
            waited += 1
            if here.residual < _GAIN * record:
                record = here.residual
                waited = 0
            proposed = mixer.propose(state, following)
            # Where the cost is linear, mixing may point uphill.
            is_downhill = (proposed - state) @ (following - state) > 0
            state = proposed if is_downhill else following

    def with_momentum(self, start: _Iterate, lipschitz: float) -> Iterator[_Iterate]:
        """A run with Nesterov's momentum, until it turns uphill or the residual grows."""
        steps = 1 / (lipschitz * self._metric)
        state = last = self._scaled(self._forward(start.moves, start.products, steps))
        for age in count():
            here, following = self._iteration(state, steps, lipschitz)
            yield here
            stride = following - last
            if stride @ (following - state) <= 0 or here.residual > _SLACK * start.residual:
                return
            state = following + age / (age + 3) * stride
            last = following

    def _iteration(self, state: Array, steps: Array, lipschitz: float) -> tuple[_Iterate, Array]:
        """The state's point, and the next state."""
        moves = self._backward(self._unscaled(state), steps)
        products = self.products.times(_apart(moves))
        following = self._scaled(self._forward(moves, products, steps))
        return _Iterate(moves, products, lipschitz * length(following - state)), following

    def curvature(self, one: _Iterate, other: _Iterate) -> float:
        """Between two points, relative to the metric."""
        move = _apart(one.moves - other.moves)
        squared = float(np.vdot(self._metric * move, move))
        return float(np.vdot(move, one.products - other.products)) / (squared or 1.0)

    def _forward(self, moves: Array, products: Array, steps: Array) -> Array:
        """The next states. With an envelope, that is DCA on diagonal Hessians: v, w, v again."""
        states = moves - steps * (self._gradients + products)
        if len(states) == 2:
            w, v = moves
            of_w, of_v = self._proxes
            coupling = products[1] + (of_v(states[1], steps[1]) - v) / steps[1]
            states[0] -= steps[0] * coupling
            states[1] += of_w(states[0], steps[0]) - w
        return states

    def _backward(self, states: Array, steps: Array) -> Array:
        rows = zip(self._proxes, states, steps, strict=True)
        return np.array([prox(state, step) for prox, state, step in rows])

    def _scaled(self, rows: Array) -> Array:
        """w and v − w as one vector, whose length is that in the metric."""
        return (self._roots * _apart(rows)).ravel()

    def _unscaled(self, vector: Array) -> Array:
        rows = vector.reshape(self._roots.shape) / self._roots
        rows[1:] += rows[0]
        return rows


class ForwardBackward:
    """It keeps its step size and its limit from model to model."""

    def __init__(self) -> None:
        self._lipschitz = _LEAST_LIPSCHITZ
        self._limit = _FIRST_LIMIT

    def solve(self, model: QuadraticModel, budget: Budget | None) -> Array | Failure:
        """Better rows w and v; or w alone."""
        self._lipschitz = max(_DECAY * self._lipschitz, _LEAST_LIPSCHITZ)
        splitting = _Splitting(model)
        allowed = _REDUCTION * splitting.first_residual(self._lipschitz)
        for best in islice(self._best_so_far(splitting), self._limit):
            if budget is not None and not budget.covers(splitting.products.seconds):
                return Failure(Cause.OVER_BUDGET)
            if best.residual <= allowed:
                break
        else:
            self._limit = min(2 * self._limit, _LAST_LIMIT)
        return model.point + splitting.products.uncentred(best.moves)

    def _best_so_far(self, splitting: _Splitting) -> Iterator[_Iterate]:
        """After each iteration, without end. Too much curvature in a run halves the steps."""
        best = splitting.start
        least = np.inf
        for run in cycle([splitting.mixed, splitting.with_momentum]):
            steepest = 0.0
            before = best
            for here in run(best, self._lipschitz):
                if here.residual > least:
                    steepest = max(steepest, splitting.curvature(here, before))
                least = min(least, here.residual)
                if here.residual <= _SLACK * least:
                    best = here
                before = here
                yield best
            if steepest > self._lipschitz:
                self._lipschitz *= 2


def _apart(rows: Array) -> Array:
    """w and v − w, from w and v; or w alone."""
    rows = rows.copy()
    rows[1:] -= rows[0]
    return rows
