"""Proximal Newton steps on a working set, for a classifier's loss F with the GMC penalty.

With ψ the weighted norm, and K a matrix below F's Hessian everywhere, the minimiser w and its
envelope's v satisfy

    0 ∈ ∇F(w) − K(w − v) + ∂ψ(w),      0 ∈ −K(w − v) + ∂ψ(v).

Each step solves these with F replaced by its Taylor parabola, over the entries that are nonzero
or violate them most. A point counts as optimal only if all entries meet them.

A point has a row for w, and one for v if there is an envelope. Each holds the coefficients of one
column of scores after another.
"""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass

import numpy as np

from nrcmodel.linalg.arrays import Array, Features, positive_or_one
from nrcmodel.linalg.groups import Groups
from nrcmodel.linalg.precision import HALVINGS, VALUE_ROUNDING
from nrcmodel.model.classification import Expansion, ScoreHessians, ScoreLoss
from nrcmodel.solve.newton.quadratic import QuadraticModel
from nrcmodel.solve.newton.selection import Selection
from nrcmodel.solve.newton.step import QuadraticSolver
from nrcmodel.solvers.kkt import kkt_residuals
from nrcmodel.solvers.outcomes import Failure, stalled
from nrcmodel.solvers.proximal import Separable

_DESCENT = 0.1  # the share of the promised fall in cost that a step must deliver
_RECOVERY = 4  # a full step divides the damping by this, and so restores fast convergence


@dataclass(frozen=True, eq=False)
class NewtonResult:
    point: Array
    steps: int
    failure: Failure | None = None  # why the point is not optimal


@dataclass(frozen=True, eq=False)
class _NewtonState:
    point: Array
    scores: Array  # of w
    expansion: Expansion  # of the loss there
    damping: float = 0.0  # the share by which the loss's Hessian is enlarged


class ProximalNewton:
    """Solves models on one matrix of features, with ``outputs`` columns of scores.

    ``labels`` numbers each feature's group, which spans all the outputs, and is None for the ℓ1
    norm. ``weights`` has a nonnegative factor of alpha for each group, or else for each feature.
    """

    def __init__(
        self, X: Features, shares: Array, outputs: int, weights: Array, labels: Array | None
    ) -> None:
        self._X = X
        self._transpose = X.T
        self._outputs = outputs
        self._quadratic_solver = QuadraticSolver()
        self._groups = None if labels is None else Groups(np.tile(labels, outputs), len(weights))
        self._weights = np.tile(weights, outputs) if labels is None else weights
        of_features = weights if labels is None else weights[labels]
        self.is_penalised = np.tile(of_features > 0, outputs)
        squares = shares @ (X * X)
        self._squares = positive_or_one(squares)
        self._units = np.tile(_residual_units(of_features, squares), outputs)
        self._rounding = np.tile(VALUE_ROUNDING * np.sqrt(self._squares), outputs)

    def scores(self, w: Array) -> Array:
        return self._X @ w.reshape(self._outputs, -1).T

    def pieces(self, w: Array) -> Array:
        """The summands of ψ(w): one for each group, or else for each coefficient."""
        return self._weights * (np.abs(w) if self._groups is None else self._groups.norms(w))

    def reweighted(self, factors: Array) -> ProximalNewton:
        """The method for ψ with a positive factor on each of its pieces."""
        other = copy(self)
        other._weights = factors * self._weights
        return other

    def dual_norm(self, loss: ScoreLoss, w: Array) -> float:
        """That of ∇F(w) over the penalised entries: the least alpha that holds them at zero."""
        gradient = self._adjoint(loss.at(self.scores(w)).slope)
        norms = np.abs(gradient) if self._groups is None else self._groups.norms(gradient)
        ratios = norms / positive_or_one(self._weights)
        return float(ratios.max(initial=0, where=self._weights > 0))

    def solve(
        self,
        loss: ScoreLoss,
        concavity: ScoreHessians | None,
        alpha: float,
        start: Array,
        tol: float,
        max_iter: int,
    ) -> NewtonResult:
        """``concavity`` is K in terms of the scores, or None for no envelope."""
        penalty = Separable(self._groups, alpha * self._weights, None, None, None)
        allowed = tol * alpha * self._units + self._rounding
        scores = self.scores(start[0])
        here = _NewtonState(start, scores, loss.at(scores))
        selection = Selection(self.is_penalised, self._groups, scores.size)
        for steps in range(max_iter + 1):
            gradients = self._gradients(here, concavity)
            residuals = _largest_residuals(penalty, here.point, gradients) / allowed
            if residuals.max() <= 1:
                return NewtonResult(here.point, steps)
            if steps == max_iter:
                break
            chosen = selection.next(here.point, residuals, here.damping > 0)
            model = self._model(here, concavity, gradients, penalty, np.flatnonzero(chosen))
            found = self._step(loss, here, model, chosen)
            if isinstance(found, Failure):
                return NewtonResult(here.point, steps, found)
            here = found
        return NewtonResult(here.point, max_iter, stalled(f"no convergence in {max_iter} steps"))

    def _adjoint(self, slopes: Array) -> Array:
        return (self._transpose @ slopes).T.ravel()

    def _gradients(self, here: _NewtonState, concavity: ScoreHessians | None) -> Array:
        """The smooth parts of the two conditions."""
        slope = here.expansion.slope
        if concavity is None:
            return self._adjoint(slope)[None]
        coupling = concavity.times(self.scores(here.point[1]) - here.scores)
        return np.array([self._adjoint(slope + coupling), self._adjoint(coupling)])

    def _model(
        self,
        here: _NewtonState,
        concavity: ScoreHessians | None,
        gradients: Array,
        penalty: Separable,
        index: Array,
    ) -> QuadraticModel:
        classes, features = np.divmod(index, self._X.shape[1])
        return QuadraticModel(
            X=self._X,
            classes=classes,
            features=features,
            squares=self._squares[features],
            penalty=penalty.take(index),
            hessians=here.expansion.hessians.damped(here.damping),
            concavity=concavity,
            point=here.point.take(index, axis=1),
            gradients=gradients.take(index, axis=1),
        )

    def _step(
        self, loss: ScoreLoss, here: _NewtonState, model: QuadraticModel, chosen: Array
    ) -> _NewtonState | Failure:
        """Move towards the model's solution, as far as lowers the cost.

        The cost is F − ½‖·‖²_K plus a convex rest, of which the step's end gives a subgradient.
        That bounds the change in cost with no need to evaluate the envelope.
        """
        target = self._quadratic_solver.solve(model)
        if isinstance(target, Failure):
            return target
        move = np.zeros_like(here.point)
        move[:, chosen] = target - model.point
        of_scores = self.scores(move[0])
        slope = float(np.vdot(here.expansion.slope, of_scores))
        concave = 0.0 if model.concavity is None else model.concavity.along(of_scores)
        promised = model.hessians.along(of_scores) - concave
        noise = VALUE_ROUNDING * (1 + abs(here.expansion.value))
        for halvings in range(HALVINGS):
            length = 0.5**halvings
            scores = here.scores + length * of_scores
            there = loss.at(scores)
            excess = there.value - here.expansion.value - length * slope - length**2 * concave / 2
            if excess <= (1 - _DESCENT) * length * promised + noise:
                # Near θ = 1 the envelope can use up all the curvature, and steps then overshoot.
                damping = 1 - length if halvings else here.damping / _RECOVERY
                return _NewtonState(here.point + length * move, scores, there, damping)
        return stalled("no step length gave descent")


def _largest_residuals(penalty: Separable, point: Array, gradients: Array) -> Array:
    """For each entry, the larger of the KKT residuals of w and v."""
    residuals = kkt_residuals(gradients[0], penalty.weights, penalty.groups, point[0])
    if len(point) == 1:
        return residuals
    of_v = kkt_residuals(gradients[1], penalty.weights, penalty.groups, point[1])
    return np.maximum(residuals, of_v)


def _residual_units(weights: Array, squares: Array) -> Array:
    """What each feature's KKT residual is relative to, over alpha: its weight, if it has one.

    Any other, such as the intercept's column of ones, need not be in the same units. It takes the
    least weight, converted by the root mean squares.
    """
    is_penalised = weights > 0
    least = weights[is_penalised].min() if is_penalised.any() else 1.0
    largest = squares.max(initial=0, where=is_penalised) or 1.0
    return np.where(is_penalised, weights, least * np.sqrt(positive_or_one(squares) / largest))
