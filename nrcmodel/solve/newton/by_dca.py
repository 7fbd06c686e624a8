"""A Newton step for a working set whose Hessian is too large to factor, from products alone.

The quadratic model is a GMC least-squares model, so the DC iteration solves it, with a few steps
of FISTA for each lasso. The unknowns are the moves from the model's point, so that rounding errors
shrink with the step. The caller checks the answer.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from nrcmodel.linalg.arrays import TINY, Array, Features, length
from nrcmodel.linalg.maps import identity, wrap
from nrcmodel.linalg.matrix_free import MatrixFree
from nrcmodel.linalg.operators import TooLarge
from nrcmodel.model.classification import ScoreHessians, centred, centring_adjoint
from nrcmodel.model.losses import HALF_SQUARE
from nrcmodel.model.nrc import Coupling, Curvature, Envelope, Penalty
from nrcmodel.model.program import Affine, Program, Smooth
from nrcmodel.solve.dca.acceleration import Accelerator
from nrcmodel.solve.dca.algorithm import dc_iteration
from nrcmodel.solve.dca.subproblems import Subproblems
from nrcmodel.solve.newton.quadratic import QuadraticModel
from nrcmodel.solvers.fista import Composite, Fista
from nrcmodel.solvers.outcomes import Failure, Outcome, Solution
from nrcmodel.solvers.tolerances import Budget, Tolerances, iteration_seconds

_REDUCTION = 0.1  # a Newton step need only cut the residual by this factor
_LASSO_REDUCTION = 0.5  # and one lasso by this, as the other one then moves its solution
_ITERATIONS = 100  # of DCA; each gains about a factor θ
# Single precision halves the time of a dense product, and is safe for mean squares in this range.
_SINGLE_RANGE = (1e-20, 1e20)
_SCORE_SECONDS = 1e-8  # of a step of FISTA, for each score, besides the products


class _HessianRoot(MatrixFree):
    """R, with Rᵀ diag(weights) R the Hessian for the weights of either ``ScoreHessians``.

    It takes the working set's coefficients to the scores, centred if there are several columns.
    """

    def __init__(self, model: QuadraticModel) -> None:
        self.shape = (model.hessians.weights.size, len(model.features))
        used, places = np.unique(model.features, return_inverse=True)
        columns = model.X[:, used]
        is_in_range = (np.clip(model.squares, *_SINGLE_RANGE) == model.squares).all()
        if is_in_range and not sp.issparse(columns):
            columns = columns.astype(np.float32)
        self._columns = columns
        self._rows = columns.T
        self._squares = (columns * columns).T
        self._outputs = model.hessians.weights.shape[1]
        self._places = places * self._outputs + model.classes  # in a matrix of coefficients
        self._p = model.hessians.p
        self.seconds = iteration_seconds([wrap(columns)]) + _SCORE_SECONDS * self.shape[0]

    def apply(self, x: Array) -> Array:
        coefficients = np.zeros(self._columns.shape[1] * self._outputs, self._columns.dtype)
        coefficients[self._places] = x
        scores = (self._columns @ coefficients.reshape(-1, self._outputs)).astype(float, copy=False)
        return (scores if self._p is None else centred(self._p, scores)).ravel()

    def adjoint(self, y: Array) -> Array:
        y = y.reshape(-1, self._outputs)
        return self._gather(self._rows, y if self._p is None else centring_adjoint(self._p, y))

    def entries(self) -> Array:
        raise TooLarge("The Hessian of this Newton step is too large to form.")

    def hessian_diagonal(self, hessians: ScoreHessians) -> Array:
        return self._gather(self._squares, hessians.diagonal())

    def _gather(self, rows: Features, values: Array) -> Array:
        product = rows @ values.astype(rows.dtype, copy=False)
        return product.take(self._places).astype(float, copy=False)


class _RoughLasso:
    """The step of DCA for one row of the model's point."""

    def __init__(
        self, model: QuadraticModel, row: int, root: _HessianRoot, hessians: ScoreHessians
    ) -> None:
        size = root.shape[1]
        weights = np.maximum(hessians.weights.ravel(), TINY)  # DCA divides by them
        square = Smooth(HALF_SQUARE, weights, root, np.zeros(len(weights)))
        # Only the smooth part: the penalty is known to this solver alone, by its proximal map.
        self.program = replace(Program.zero(size), smooth=(square,), linear=model.gradients[row])
        self.latest = Solution(np.zeros(size), (np.zeros(len(weights)),))
        self._prox = replace(model.penalty, centre=-model.point[row]).prox
        self._metric = model.penalty.metric(model.floored(root.hessian_diagonal(hessians)))
        self._fista = Fista(size)
        self._seconds = root.seconds

    def first_residual(self) -> float:
        """The length of a proximal gradient step from the model's point, in the metric."""
        move = self._prox(-self.program.linear / self._metric, 1 / self._metric)
        return length(move * np.sqrt(self._metric))

    def solve(self, program: Program, tolerances: Tolerances) -> Outcome:
        """It goes on from its own latest point, whose images it knows."""
        problem = Composite(program.smooth, program.linear, self._prox, self._metric)
        found = self._fista.improve(problem, self.latest, tolerances, self._seconds)
        if isinstance(found, Solution):
            self.latest = found
        return found


def solve_by_dca(model: QuadraticModel, budget: Budget | None) -> Array | Failure:
    """Better rows w and v; or w alone."""
    root = _HessianRoot(model)
    of_w = _RoughLasso(model, 0, root, model.hessians)
    if model.concavity is None:
        tolerances = Tolerances(_REDUCTION, of_w.first_residual(), budget=budget)
        found = of_w.solve(of_w.program, tolerances)
        return found if isinstance(found, Failure) else model.point + found.x
    of_v = _RoughLasso(model, 1, root, model.concavity)
    steps = [of_w.solve, of_v.solve]
    subproblems = Subproblems(of_w.program, [_envelope(of_v.program)], steps)
    residual = max(of_w.first_residual(), of_v.first_residual())
    failure = _iterate(subproblems, residual, budget)
    return failure or model.point + np.array([of_w.latest.x, of_v.latest.x])


def _iterate(subproblems: Subproblems, residual: float, budget: Budget | None) -> Failure | None:
    """Cut this residual. The values of J lack the penalty, so they have no say."""
    allowed = _REDUCTION * residual
    u = np.zeros(len(subproblems.convex.smooth[0].weights))
    accelerator = Accelerator(subproblems, len(u), enabled=True)
    for _ in range(_ITERATIONS):
        tolerances = Tolerances(_LASSO_REDUCTION, residual, budget=budget)
        point = dc_iteration(subproblems, u, tolerances)
        if isinstance(point, Failure):
            return point
        residual = max(point.error, length(point.u - u))
        if residual <= allowed:
            break
        u = accelerator.propose(u, point)
    return None


def _envelope(program: Program) -> Envelope:
    """The envelope whose one square follows w."""
    (term,) = program.smooth
    penalty = Penalty(
        key=0,
        label="the GMC penalty",
        weight=1.0,
        argument=Affine.linear(identity(program.size)),
        is_complex=False,
        B=None,
        theta=1.0,
        scalar_design="never",
        eta=HALF_SQUARE,
        kappa=1.0,
        smoothing=None,
        is_enhancement=True,
        kernel_of_argument=lambda: replace(program, smooth=()),
        kernel_of_model=lambda: replace(program, smooth=()),
    )
    coupling = Coupling(Curvature(term.matrix, term.weights), np.zeros(len(term.weights)))
    return Envelope(penalty, program, (coupling,), None)
