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
from nrcmodel.canon.compat import SolverStats, dual_variables, leaf_value, save_value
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
    """A model with nonconvex penalties. Use it in place of ``cp.Problem``.

        minimise J = convex terms + Σ weight · penalty,   subject to convex constraints

    Args:
        objective: ``cp.Minimize(J)`` or ``cp.Maximize(-J)``.
        constraints: CVXPY constraints.

    Raises:
        ModelError: If the model has any other form. The message names the term.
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
        """The objective, as you gave it."""
        return self._objective

    @property
    def constraints(self) -> list[cp.Constraint]:
        """A list of the constraints."""
        return list(self._constraints)

    @property
    def result(self) -> Result | None:
        """The record of the last solve, or ``None`` before the first."""
        return self._result

    @property
    def status(self) -> str | None:
        """The status of the last solve, or ``None``. "optimal" always means a global minimiser."""
        return None if self._result is None else self._result.status

    @property
    def value(self) -> float | None:
        """The objective's value after the last solve, or ``None``."""
        return None if self._result is None else self._result.value

    @property
    def solver_stats(self) -> SolverStats | None:
        """The last solve in CVXPY's form: the solvers' names, the seconds and the iterations."""
        result = self._result
        if result is None:
            return None
        name = ", ".join(
            dict.fromkeys(re.sub(r"^(?:conic|cvxpy) \((.*)\)$", r"\1", e) for e in result.engines)
        )
        return SolverStats(name, result.seconds, None, result.iterations, {"result": result})

    @property
    def var_dict(self) -> dict[str, cp.Variable]:
        """The variables, by name."""
        return {variable.name(): variable for variable in self.variables()}

    @property
    def param_dict(self) -> dict[str, cp.Parameter]:
        """The Parameters, by name."""
        return {parameter.name(): parameter for parameter in self.parameters()}

    def constants(self) -> list[cp.Constant]:
        """The constants in the objective and the constraints."""
        return distinct(
            c for node in (self._objective, *self._constraints) for c in node.constants()
        )

    def is_dcp(self, dpp: bool = False) -> bool:
        """Whether the model follows CVXPY's rules once each penalty is taken as its convex part.

        Args:
            dpp: Whether to apply CVXPY's rules for Parameters too.
        """
        cost, constraints = self._canon.convex_model
        return bool(cp.Problem(cp.Minimize(cost), constraints).is_dcp(dpp))

    def variables(self) -> list[cp.Variable]:
        """The variables in the objective and the constraints."""
        return list(self._canon.variables)

    def parameters(self) -> list[cp.Parameter]:
        """The Parameters in the objective and the constraints."""
        return list(self._canon.parameters)

    @within_memory()
    def solve(
        self,
        solver: str | None = None,
        *,
        tol: float | None = None,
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
        """Prove that the cost is convex, minimise it, and set the variables to the minimiser.

        The method is the difference-of-convex (DC) algorithm. With F₁ for the convex part of the
        cost, and u for the gradient at x of what the penalties subtract, it repeats

            x ← argmin F₁(x) − ⟨u, x⟩.

        Args:
            solver: The name of a CVXPY solver for the steps. Clarabel and SCS imply
                ``engine="conic"``, and any other implies ``engine="cvxpy"``.
            tol: The solve stops when the relative change in u, and the error of its steps, are
                below this. ``None`` means 1e-6, except for the total variation of a large image:
                then it means 1e-4, or 1e-3 for denoising. ``result.tol`` says which applied.
            max_iter: The largest number of DC iterations.
            time_limit: The seconds after which the solve stops with its best point.
            engine: "auto" chooses solvers from the model's structure. "conic" gives each step to
                Clarabel or SCS. "cvxpy" solves the CVXPY problems of ``subproblems``.
            solver_path: Solvers to try in turn, as in CVXPY. It implies ``engine="cvxpy"``.
            accelerate: If false, the paper's plain iteration runs, with every step solved
                accurately.
            allow_nonconvex: Whether to look for a stationary point of a model that is not
                certified.
            warm_start: Whether to start from the variables' values.
            verbose: Whether to print the certificate, the choice of solvers and the iterations.
            callback: A function that gets each ``Iteration``, while the variables hold its point.
            **solver_options (dict): Options for the CVXPY solver.

        Returns:
            The objective's value.

        Raises:
            ConvexityError: If the cost is not certified, unless ``allow_nonconvex`` is set.
            ModelError: If the data or an option is not valid.
            SolveError: If no solver could finish a step.
        """
        began = time.perf_counter()
        chosen = checked_engine(engine, solver, solver_path, solver_options)
        options = Options(
            DEFAULT_TOL if tol is None else tol,
            max_iter,
            time_limit,
            chosen,
            accelerate,
            allow_nonconvex,
            warm_start,
            verbose,
            callback,
            has_default_tol=tol is None,
        )
        solved = self._stages or self._plain
        try:
            solved.solve(options, began)
        finally:
            self._result = solved.result
        return self._canon.sign * math.inf if self.value is None else self.value

    def adapted(self, penalty: cp.Expression) -> cp.Expression:
        """The convex regulariser of an adaptive penalty, with the weights of the last solve.

        With ``theta=0``, the second stage is your model with this in the penalty's place.

        Args:
            penalty: A penalty of this problem that has ``adaptive=True``, without the factor in
                front of it.

        Returns:
            An expression in your variables. For an ℓ1 norm it is Σ wᵢ·|xᵢ|.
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
        """The CVXPY problems that ``solve(engine="cvxpy")`` solves in each iteration.

            x-step:  minimise F₀(x) + Σ λ·ψ1(x) − ⟨u, x⟩ under the constraints
            z-step:  minimise λ·ψ2(z) + ½‖R(z − a)‖²

        The x-step is in your own variables, with a Parameter ``u_NAME`` for each.

        For a designed B, RᵀR is θ times the cost's curvature. The variables ``z_NAME`` are copies
        of yours, and a is the Parameters ``NAME_now``, to be set to x. Then u = RᵀR(x − z).

        For a given B, R = √λ·B, and a is the Parameter ``z_now``, to be set to the penalty's
        argument Mx. Then u = MᵀRᵀR(Mx − z).

        Returns:
            The x-step, and then the z-step of each penalty.
        """
        return self._weighted().subproblems()

    @within_memory()
    def certify(self, method: str = "auto") -> Certificate:
        """Test whether the cost is convex, at the Parameters' current values.

        With H for a lower bound on the Hessian of the convex terms, the test is

            H ⪰ Σ λκ·MᵀBᵀBM along the feasible directions.

        Args:
            method: "sdp" solves a semidefinite program, and "spectral" finds a generalised
                eigenvalue. "auto" takes the first for up to 20 blocks of order up to 200, and needs
                no test if every B is designed.

        Returns:
            The verdict and its reasons. A failed test raises no error.
        """
        if method not in SDP_ORDER:
            raise ModelError(f"method must be 'auto', 'sdp' or 'spectral', not {method!r}.")
        return self._unweighted().certificate(method)

    @within_memory()
    def evaluate(self, values: Mapping[cp.Variable, Any] | None = None) -> float:
        """The objective's value at a point. It is infinite where a constraint does not hold.

        Args:
            values: A dict from variables to values. Variables that it leaves out are taken at their
                current values.
        """
        return self._weighted().evaluate({} if values is None else values)

    @within_memory()
    def gap(self) -> float | None:
        """An upper bound on J(x) − min J at the variables' current values.

        Returns:
            The bound, which is infinite if x is not feasible. It is ``None`` if the model is not
            certified, if a variable has no value, or if the penalties use all the curvature (as
            with ``theta=1``) and the variables are not bounded by a box.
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
        """Solve the problem for each value of a Parameter, starting from the previous solution.

        The path goes on past a point that fails, and Ctrl-C returns the points solved so far.

        Args:
            parameter: A Parameter of the problem: a weight, a ``theta``, or data of any shape.
            values: Its values, in the order in which to solve.
            progress: Whether to show a progress bar. It needs the extra ``progress``.
            **options (dict): Options for ``solve``.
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
        """Choose a weight from the data, and leave the problem solved at that weight.

        Cross-validation ("cv") minimises the data term on the rows that each fold leaves out. For
        least squares with n rows, Stein's unbiased risk estimate ("sure") and the information
        criterion ("ic") minimise

            sure:  (‖Ax − y‖² + 2σ²·(d + 1.5√d))/n − σ²
            ic:    ‖Ax − y‖²/σ² + 4k,   or + 5k with adaptive weights

        where d is the divergence of the fit and k the number of nonzeros. SURE needs Gaussian noise
        and ``sigma``. The information criterion also has forms for an unknown σ and for other
        losses, which are on the manual's page on choosing the weight.

        Args:
            parameter: The weight, which is a Parameter of the problem.
            values: The values to try. ``None`` searches for one positive number.
            method: "cv", "sure", "ic", or a function that gets the solved problem and returns a
                score to minimise. "auto" takes "ic" for adaptive models other than images, and
                where folds cannot judge the model. Otherwise it takes "sure" for least squares with
                ``sigma``, and else "cv".
            sigma: σ, the standard deviation of the noise in each residual. For complex noise, σ² is
                the mean of its squared modulus.
            folds (int | splitter | list): The number of folds, a scikit-learn splitter, or a list
                of (train, test) row indices.
            block: A number k, for noise that is correlated over fewer than k consecutive rows, or
                k×k pixels.
            rule: "best" takes the best score. "1se" takes the strongest regularisation within one
                standard error of it.
            total_time_limit: The seconds after which the search stops and warns. The final solve at
                the best value so far comes on top.
            seed: The seed of the folds, or of SURE's random probes.
            n_jobs: The number of folds or probes that joblib runs at once. It needs the extra
                ``parallel``.
            progress: Whether to show a progress bar. It needs the extra ``progress``.
            **options (dict): Options for ``solve``.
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
        """The B that gives the same cost as this penalty's design.

        For a penalty on Lx, a cost with the curvature RᵀR, and a basis N of the null space of L, it
        is

            √(θ/λκ)·(I − RN(RN)⁺)·R·L⁺.

        Args:
            penalty: A penalty of this problem, without the factor in front of it.

        Returns:
            A number or a dense matrix, or ``None`` where there is no formula.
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
        """The diagonal B with the largest det BᵀB for which the cost is certified convex.

        The B's that you gave to other penalties are held fixed.

        Args:
            penalty: A penalty of this problem, without the factor in front of it.
        """
        squares = maximal.largest_diagonal(self._design(), self._penalty(penalty))
        if not squares.any():
            warn(
                "Only B = 0 is diagonal and certified, as with fewer rows than columns. Use theta."
            )
        return Diagonal(np.sqrt(squares)).sparse()

    @within_memory()
    def largest_scales(self, penalties: Sequence[cp.Expression]) -> Array:
        """The factors s on several penalties' BᵀB with the largest product that is certified.

        The B's that you gave to other penalties are held fixed.

        Args:
            penalties: Distinct penalties of this problem, each with a B of your own.

        Returns:
            One factor for each penalty. Multiply each B by √s.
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
