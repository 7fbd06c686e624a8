"""The facade: a model that can be certified and solved."""

from __future__ import annotations

import math
import re
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from nrcmodel import notebook
from nrcmodel.adaptive.stages import TwoStages
from nrcmodel.canon.atoms import describe, distinct
from nrcmodel.canon.compat import SolverStats, dual_variables, save_value
from nrcmodel.canon.constants import leaf_value
from nrcmodel.canon.form import empty_variations
from nrcmodel.canon.model import settle_ids
from nrcmodel.canon.regularisers import refuse_epigraph
from nrcmodel.convexity.certify.certificate import Certificate
from nrcmodel.convexity.certify.lmi import SDP_ORDER
from nrcmodel.convexity.design import maximal
from nrcmodel.convexity.design.explicit import as_complex, explicit_matrix
from nrcmodel.convexity.design.sharing import Design
from nrcmodel.errors import ModelError, warn
from nrcmodel.linalg.arrays import Array, as_array, within_memory
from nrcmodel.linalg.maps import Diagonal
from nrcmodel.model.nrc import Penalty
from nrcmodel.results import Iteration, Result
from nrcmodel.solve.instance import Instance
from nrcmodel.solve.options import DEFAULT_TOL, Options, checked_engine
from nrcmodel.tuning.outcome import Tuning
from nrcmodel.tuning.path import Path, checked_values, trace
from nrcmodel.tuning.request import FOLDS, Request
from nrcmodel.tuning.tuner import Tuner

_SHOWN = 12  # constraints that a notebook lists


class Problem:
    """Minimise J = a convex cost + Σ weight · penalty, under convex constraints.

    ``objective`` is ``cp.Minimize(J)`` or ``cp.Maximize(-J)``. A model of any other form raises
    ``ModelError``, naming the term.
    """

    @within_memory()
    def __init__(
        self,
        objective: cp.Minimize | cp.Maximize,
        constraints: Iterable[cp.Constraint] | None = None,
    ) -> None:
        if not isinstance(objective, cp.Minimize | cp.Maximize):
            raise ModelError("The objective must be cp.Minimize(...) or cp.Maximize(...).")
        if constraints is not None and not isinstance(constraints, Iterable):
            raise ModelError("constraints must be a list of CVXPY constraints.")
        self._objective = objective
        self._constraints = [
            cp.Constant(0) <= int(c) - 1 if isinstance(c, bool | np.bool_) else c
            for c in (() if constraints is None else constraints)
        ]
        sign = 1 if isinstance(objective, cp.Minimize) else -1
        self._plain = Instance(objective.args[0], sign, self._constraints)
        self._canon = self._plain.canon  # of the model as it is written
        for message in empty_variations(objective.args[0], *self._constraints):
            warn(message)
        is_adaptive = any(atom.spec.is_adaptive for atom in self._canon.penalties)
        self._stages = TwoStages(self._canon, self._constraints) if is_adaptive else None
        self._result: Result | None = None
        first = self._stages.pilot if self._stages else self._plain
        if self._canon.has_values():  # so that bad data is refused at once
            first.canon.model()
            self._require_signs(first)

    def _require_signs(self, instance: Instance) -> None:
        try:
            instance.require_signs()
        except ModelError:
            summands = [s for atom in self._canon.penalties for s in atom.spec.nonnegative]
            refuse_epigraph([s for s in summands if not instance.is_nonneg(s)], self._constraints)
            raise

    @property
    def objective(self) -> cp.Minimize | cp.Maximize:
        return self._objective

    @property
    def constraints(self) -> list[cp.Constraint]:
        return list(self._constraints)

    @property
    def result(self) -> Result | None:
        """The account of the last solve."""
        return self._result

    @property
    def status(self) -> str | None:
        """CVXPY's statuses, and "stationary"; "optimal" always means a global minimiser."""
        return None if self._result is None else self._result.status

    @property
    def value(self) -> float | None:
        """The objective's value after the last solve."""
        return None if self._result is None else self._result.value

    @property
    def solver_stats(self) -> SolverStats | None:
        """CVXPY's record of the last solve: the engines, the seconds and the DC iterations."""
        result = self._result
        if result is None:
            return None
        name = ", ".join(
            dict.fromkeys(re.sub(r"^(?:conic|cvxpy) \((.*)\)$", r"\1", e) for e in result.engines)
        )
        return SolverStats(name, result.seconds, None, result.iterations, {"result": result})

    @property
    def var_dict(self) -> dict[str, cp.Variable]:
        return {variable.name(): variable for variable in self.variables()}

    @property
    def param_dict(self) -> dict[str, cp.Parameter]:
        return {parameter.name(): parameter for parameter in self.parameters()}

    def constants(self) -> list[cp.Constant]:
        return distinct(
            c for node in (self._objective, *self._constraints) for c in node.constants()
        )

    def is_dcp(self, dpp: bool = False) -> bool:
        """Whether the model follows CVXPY's rules once each penalty is taken as its convex part."""
        cost, constraints = self._canon.convex_model
        return bool(cp.Problem(cp.Minimize(cost), constraints).is_dcp(dpp))

    def variables(self) -> list[cp.Variable]:
        return list(self._canon.variables)

    def parameters(self) -> list[cp.Parameter]:
        return list(self._canon.parameters)

    @within_memory()
    def solve(
        self,
        solver: str | None = None,
        *,
        tol: float = DEFAULT_TOL,
        max_iter: int = 1000,
        time_limit: float | None = None,
        engine: str = "auto",
        solver_path: list[Any] | None = None,
        accelerate: bool = True,
        allow_nonconvex: bool = False,
        warm_start: bool = True,
        verbose: bool = False,
        callback: Callable[[Iteration], object] | None = None,
        **solver_options: Any,
    ) -> float:
        """Certify the cost, minimise it by DCA, set the variables and return the objective's value.

        DCA repeats x ← argmin F₁(x) − ⟨u, x⟩, where F₁ is the convex part and u the gradient of
        the penalties' envelopes, until the relative change in u is below ``tol``.

        ``engine="cvxpy"`` solves the CVXPY problems of ``subproblems``. ``engine="conic"`` gives
        each step's cones straight to Clarabel or SCS, and naming either as the ``solver`` implies
        it. Any other solver, or a ``solver_path`` as in CVXPY, implies "cvxpy". Other keywords go
        to the solver.

        ``accelerate=False`` is the plain iteration with exact steps. ``callback`` gets each
        ``Iteration``, with the variables set to its point. A model that is not certified raises
        ``ConvexityError`` unless ``allow_nonconvex``.
        """
        began, chosen = (
            time.perf_counter(),
            checked_engine(engine, solver, solver_path, solver_options),
        )
        options = Options(
            tol,
            max_iter,
            time_limit,
            chosen,
            accelerate,
            allow_nonconvex,
            warm_start,
            verbose,
            callback,
        )
        solved = self._stages or self._plain
        try:
            solved.solve(options, began)
        finally:
            self._result = solved.result
        return self._canon.sign * math.inf if self.value is None else self.value

    def adapted(self, penalty: cp.Expression) -> cp.Expression:
        """The convex regulariser of an adaptive penalty, with the weights of the last solve.

        For an ℓ1 norm it is Σ wᵢ·|xᵢ|. It is an expression in your variables, without the factor
        in front of the penalty. With ``theta=0``, the second stage is the model with it in the
        penalty's place.
        """
        if isinstance(penalty, cp.Expression) and penalty.is_zero():  # a weight of zero inside
            return penalty
        atom = next((atom for atom in self._canon.penalties if atom is penalty), None)
        if self._stages is None or atom is None or not atom.spec.is_adaptive:
            raise ModelError(
                f"{describe(penalty)} is not a penalty with adaptive=True in this problem. "
                "Pass the penalty itself, without its weight."
            )
        if self._stages.solved_weights is None:
            raise ModelError("The weights come from a solve, and no solve has found any yet.")
        return self._stages.adapted(atom)

    @within_memory()
    def subproblems(self) -> list[cp.Problem]:
        """The steps of DCA as parametrised CVXPY problems: the x-step, then each z-step.

            x-step:  minimise F₀(x) + Σ λ·ψ1(x) − ⟨u, x⟩ under the constraints
            z-step:  minimise λ·ψ2(z) + ½‖R(z − a)‖²

        The x-step is in your own variables, with a Parameter ``u_NAME`` for each. For a designed B,
        RᵀR is the share θ of the curvature, the variables ``z_NAME`` are copies of yours, and the
        Parameters ``NAME_now`` take x. Then u = RᵀR(x − z). For a given B, R = √λ·B, and ``z_now``
        takes the penalty's argument Mx. Then u = MᵀRᵀR(Mx − z).

        These are the very problems that ``solve(engine="cvxpy")`` solves.
        """
        return self._weighted().subproblems()

    @within_memory()
    def certify(self, method: str = "auto") -> Certificate:
        """Test H ⪰ Σ λκ·MᵀBᵀBM on the feasible directions, at the Parameters' current values.

        "sdp" and "spectral" name the test. "auto" poses the SDP for blocks up to order 200, and
        needs no test where every B is designed. A failed condition raises nothing.
        """
        if method not in SDP_ORDER:
            raise ModelError(f"method must be 'auto', 'sdp' or 'spectral', not {method!r}.")
        return self._unweighted().certificate(method)

    @within_memory()
    def evaluate(self, values: Mapping[cp.Variable, Any] | None = None) -> float:
        """The objective at these values, and at the current ones for variables left out.

        It is infinite where a constraint does not hold.
        """
        return self._weighted().evaluate({} if values is None else values)

    @within_memory()
    def gap(self) -> float | None:
        """An upper bound on J(x) − min J at the variables' current values.

        None if the model is not certified, if a variable has no value, or if the model lies on
        the condition's boundary and has no bounded box. Infinite if x is not feasible.
        """
        if any(variable.value is None for variable in self.variables()):
            return None
        return self._weighted().gap()

    def path(
        self,
        parameter: cp.Parameter,
        values: Iterable[Any],
        *,
        progress: bool = False,
        **options: Any,
    ) -> Path:
        """Solve for each value in turn, from the last solution. ``options`` go to ``solve``.

        A point that fails is recorded, and Ctrl-C returns the points solved so far.
        """
        return trace(self, parameter, values, progress, options)

    @within_memory()
    def tune(
        self,
        parameter: cp.Parameter,
        values: Iterable[Any] | None = None,
        *,
        method: str | Callable[[Problem], float] = "auto",
        sigma: float | None = None,
        folds: Any = FOLDS,
        block: int | None = None,
        rule: str = "best",
        total_time_limit: float | None = None,
        seed: int = 0,
        n_jobs: int | None = None,
        progress: bool = False,
        **options: Any,
    ) -> Tuning:
        """Choose a weight from the data, and leave it and the variables at that solution.

        "cv" minimises the data term on the rows that each fold leaves out. ``folds`` is their
        number, a scikit-learn splitter, or a list of (train, test) row indices. ``block=k`` makes
        folds for noise that is correlated over fewer than k consecutive rows.

        "sure" minimises Stein's estimate [‖Ax − y‖² + 2σ²·(d + 1.5√d)]/n − σ², where d is the
        divergence of the fit. It is for least squares with Gaussian noise of deviation ``sigma``.

        "ic" minimises an information criterion, RSS/σ² + 4k for k nonzeros, or 5k with adaptive
        weights. It needs neither folds nor ``sigma``; docs/tuning.md has its other forms.

        "auto" is "ic" for adaptive models but images, and where folds cannot judge the model.
        Otherwise it is SURE if ``sigma`` is given, and "cv" if not. A function gets the solved
        problem, and returns a score to minimise.

        Without ``values`` it finds its own range. ``rule="1se"`` takes the strongest regularisation
        within one standard error of the best score. ``total_time_limit`` stops the search after so
        many seconds, before the last solve. ``n_jobs`` runs the folds or SURE's probes through
        joblib. ``options`` go to ``solve``.
        """
        request = Request(
            method, sigma, folds, block, rule, seed, n_jobs, progress, total_time_limit, options
        )
        checked_values(self, parameter, [])
        duals = [leaf for constraint in self._constraints for leaf in dual_variables(constraint)]
        before = [(leaf, as_array(leaf_value(leaf))) for leaf in (*self.variables(), *duals)]
        weight, result = parameter.value, self._result
        try:
            return Tuner(self, self._canon, parameter, values, request).run()
        except BaseException:
            parameter.value, self._result = weight, result
            for leaf, value in before:
                save_value(leaf, value)
            raise

    @within_memory()
    def explicit_B(self, penalty: cp.Expression) -> float | Array | None:
        """The B that, given to this penalty, yields the same cost; None if there is none.

        For a designed penalty on Lx with the curvature RᵀR it is the dense matrix
        √(θ/λκ)·(I − RN(RN)⁺)·R·L⁺, where N is a basis of null(L).
        """
        design, read = self._design(), self._penalty(penalty)
        envelope = next((e for e in design.envelopes if e.penalty is read), None)
        if envelope is None:  # it shares an envelope with others
            return None
        if envelope.B is None:
            return explicit_matrix(envelope, design.model.convex)
        if isinstance(envelope.B, float):
            return envelope.B
        if read.B is None:
            return as_complex(envelope.B.dense()) if read.is_complex else envelope.B.dense()
        raise ModelError(f"{read.label} was given its B.")

    @within_memory()
    def largest_diagonal_B(self, penalty: cp.Expression) -> sp.csr_array:
        """The diagonal B for this penalty with the largest det BᵀB that is certified.

        The other given B's are held fixed. The result is a sparse matrix.
        """
        squares = maximal.largest_diagonal(self._design(), self._penalty(penalty))
        if not squares.any():
            warn(
                "Only B = 0 is diagonal and certified, as with fewer rows than columns. Use theta."
            )
        return Diagonal(np.sqrt(squares)).sparse()

    @within_memory()
    def largest_scales(self, penalties: Sequence[cp.Expression]) -> Array:
        """Factors s on these penalties' BᵀB, with the largest product, certified together.

        Multiply each B by √s. The other given B's are held fixed.
        """
        chosen = [self._penalty(penalty) for penalty in penalties]
        if not chosen or any(p.B is None for p in chosen) or len(set(chosen)) < len(chosen):
            raise ModelError("largest_scales needs distinct penalties, each with a given B.")
        return maximal.largest_scales(self._design(), chosen)

    def _weighted(self) -> Instance:
        """The model that a solve minimises, at the Parameters' current values."""
        return self._stages.current() if self._stages else self._plain

    def _unweighted(self) -> Instance:
        """The same, for what adaptive weights do not change. It needs no pilot."""
        return self._stages.second if self._stages else self._plain

    def _design(self) -> Design:
        return self._unweighted().design()

    def _penalty(self, expression: cp.Expression) -> Penalty:
        adaptive = self._stages.penalties.get(expression) if self._stages else None
        key = getattr(adaptive.second_stage if adaptive else expression, "id", None)
        for penalty in self._design().model.penalties:
            if penalty.key == key and penalty.weight > 0:
                return penalty
        raise ModelError(
            f"{describe(expression)} is not a penalty with a positive weight in this problem. "
            "Pass the penalty itself, without its weight."
        )

    def __repr__(self) -> str:
        count = len(self._constraints)
        return f"Problem({self._headline()}, constraints={count}, status={self.status!r})"

    def __str__(self) -> str:
        lines = [self._headline()]
        for number, constraint in enumerate(self._constraints):
            lines.append(f"{'' if number else 'subject to':<11}{describe(constraint)}")
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        rows = [(self._objective.NAME, describe(self._objective.args[0], depth=6))]
        rows += [
            ("" if n else "subject to", describe(c))
            for n, c in enumerate(self._constraints[:_SHOWN])
        ]
        rows += [("", f"and {len(self._constraints) - _SHOWN} more")] * (
            len(self._constraints) > _SHOWN
        )
        solved = "not solved" if self.value is None else f"{self.status}, at {self.value:.8g}"
        return notebook.table("nrcmodel.Problem", [*rows, ("status", solved)])

    def _headline(self) -> str:
        return f"{self._objective.NAME} {describe(self._objective.args[0], depth=6)}"

    def __getstate__(self) -> dict[str, Any]:
        # What was read and compiled is large, and is rebuilt on arrival.
        return {
            "objective": self._objective,
            "constraints": self._constraints,
            "result": self._result,
            "weights": self._stages and self._stages.solved_weights,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        cost = state["objective"].args[0]
        settle_ids(cost, state["constraints"])
        Problem.__init__(self, state["objective"], state["constraints"])
        self._result = state["result"]
        if self._stages:
            self._stages.solved_weights = state["weights"]
