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
from itertools import islice

import numpy as np

from nrcmodel.linalg.arrays import Array, length
from nrcmodel.solve.dca.anderson import Anderson
from nrcmodel.solve.newton.products import Products
from nrcmodel.solve.newton.quadratic import QuadraticModel
from nrcmodel.solvers.outcomes import Cause, Failure
from nrcmodel.solvers.tolerances import Budget

_REDUCTION = 0.1  # a Newton step need only cut the residual by this factor
_ITERATIONS = 200  # after these a new model, about the best point, is worth more than going on
_PATIENCE = 10  # iterations without a better point, before the mixing starts afresh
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
        self.products = Products(model)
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
        """One run of Anderson mixing, without end."""
        steps = 1 / (lipschitz * self._metric)
        mixer = Anderson(steps.size)
        state = self._scaled(self._forward(start.moves, start.products, steps))
        while True:
            moves = self._backward(self._unscaled(state), steps)
            products = self.products.times(_apart(moves))
            following = self._scaled(self._forward(moves, products, steps))
            yield _Iterate(moves, products, lipschitz * length(following - state))
            proposed = mixer.propose(state, following)
            # Where the cost is linear, as along the softmax's null space, mixing may point uphill.
            is_downhill = (proposed - state) @ (following - state) > 0
            state = proposed if is_downhill else following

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
    """It keeps its step size from model to model."""

    def __init__(self) -> None:
        self._lipschitz = _LEAST_LIPSCHITZ

    def solve(self, model: QuadraticModel, budget: Budget | None) -> Array | Failure:
        """Better rows w and v; or w alone."""
        self._lipschitz = max(_DECAY * self._lipschitz, _LEAST_LIPSCHITZ)
        splitting = _Splitting(model)
        allowed = _REDUCTION * splitting.first_residual(self._lipschitz)
        for best in islice(self._best_so_far(splitting), _ITERATIONS):
            if budget is not None and not budget.covers(splitting.products.seconds):
                return Failure(Cause.OVER_BUDGET)
            if best.residual <= allowed:
                break
        return model.point + splitting.products.uncentred(best.moves)

    def _best_so_far(self, splitting: _Splitting) -> Iterator[_Iterate]:
        """After each iteration, without end.

        A run that stalls is followed by another: from the best point with shorter steps if it met
        more curvature than they allow, and else from where it is.
        """
        best = here = splitting.start
        while True:
            run = splitting.mixed(here, self._lipschitz)
            waited = 0
            steepest = 0.0
            while waited <= _PATIENCE:
                before, here = here, next(run)
                if here.residual < best.residual:
                    best = here
                    waited = 0
                else:
                    waited += 1
                    steepest = max(steepest, splitting.curvature(here, before))
                yield best
            if steepest > self._lipschitz:
                self._lipschitz *= 2
                here = best


def _apart(rows: Array) -> Array:
    """w and v − w, from w and v; or w alone."""
    rows = rows.copy()
    rows[1:] -= rows[0]
    return rows
