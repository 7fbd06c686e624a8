"""Choose the value of a Parameter, and leave the problem solved there."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import cvxpy as cp
import numpy as np

from nrcmodel.canon.atoms import PenaltyAtom
from nrcmodel.canon.data_term import DataTerm
from nrcmodel.canon.model import Canonicaliser
from nrcmodel.convexity.design.sharing import Design
from nrcmodel.errors import ConvexityError, ModelError, NRCError, muted, warn
from nrcmodel.extras import counter
from nrcmodel.linalg.arrays import Array, as_array
from nrcmodel.tuning.criteria import Criterion, CrossValidation, Sure
from nrcmodel.tuning.outcome import Tuning
from nrcmodel.tuning.path import checked_values
from nrcmodel.tuning.search import least, search
from nrcmodel.tuning.start import first_guess
from nrcmodel.tuning.trials import Replica, Replicas, Trial, require_point

FOLDS = 5
_TRIAL_TOL = 1e-3  # the noise moves a score far more than the solver then does
_FINEST, _FINEST_FOR_CV = 1.3, 1.6  # factors in a weight that a score, or a noisy one, tells apart
_UNFINISHED = (cp.USER_LIMIT, cp.OPTIMAL_INACCURATE)


@dataclass(frozen=True)
class Request:
    """The arguments of ``Problem.tune``, checked."""

    method: str | Callable[[Any], float]
    sigma: float | None
    folds: int
    seed: Any
    n_jobs: int | None
    progress: bool
    options: Mapping[str, Any]

    def __post_init__(self) -> None:
        method, sigma = self.method, self.sigma
        if not (callable(method) or (isinstance(method, str) and method in ("sure", "cv"))):
            raise ModelError(f"method must be 'auto', 'sure', 'cv' or a function, not {method!r}.")
        if (sigma is not None or method == "sure") and not (
            isinstance(sigma, Real) and 0 < sigma < math.inf
        ):
            shape = np.asarray(sigma, dtype=object).shape
            given = f"an array of shape {shape}" if shape else repr(sigma)
            raise ModelError(
                f"sigma must be the noise's standard deviation, one number above 0, not {given}."
                + " Divide each residual by its own, and give sigma=1." * bool(shape)
            )
        if not (isinstance(self.folds, Integral) and self.folds >= 2):
            raise ModelError(f"folds must be an integer of at least 2, not {self.folds!r}.")
        if self.n_jobs is not None and not (isinstance(self.n_jobs, Integral) and self.n_jobs):
            raise ModelError(f"n_jobs must be None or a nonzero integer, not {self.n_jobs!r}.")
        try:
            np.random.default_rng(self.seed)
        except (TypeError, ValueError):
            raise ModelError(f"seed must be a nonnegative integer, not {self.seed!r}.") from None
        unused = {
            "sigma": sigma is not None and method != "sure",
            "folds": self.folds != FOLDS and method != "cv",
            "n_jobs": self.n_jobs not in (None, 1) and callable(method),
        }
        for name in filter(unused.get, unused):
            chosen = "a function as the method" if callable(method) else f"method={method!r}"
            warn(f"{name} has no effect with {chosen}.")


class Tuner:
    """``problem`` is a Problem, and ``canon`` its canonicaliser."""

    def __init__(
        self, problem: Any, canon: Canonicaliser, parameter: cp.Parameter, request: Request
    ) -> None:
        self._problem, self._canon, self._parameter, self._request = (
            problem,
            canon,
            parameter,
            request,
        )
        self._rng = np.random.default_rng(request.seed)
        self._failures: list[NRCError] = []
        self._statuses: list[str | None] = []

    def run(self, values: Iterable[Any] | None) -> Tuning:
        parameter, request = self._parameter, self._request
        if values is None:
            _require_weight(self._problem, parameter)
        points = checked_values(
            self._problem, parameter, [np.ones(parameter.shape)] if values is None else values
        )
        if not points:
            raise ModelError("values is empty.")
        if values is not None or parameter.value is None:
            parameter.value = points[0]
        self._canon.model()
        scores_of = self._own_scores if callable(request.method) else self._criterion_scores()
        with counter("tune", None if values is None else len(points), request.progress) as count:

            def scored(batch: Sequence[Any]) -> list[float]:
                found = scores_of(batch)
                count(len(batch))
                return found

            if values is None:
                start = first_guess(self._canon, parameter, request.sigma, self._rng)
                curve = search(
                    lambda value: scored([np.full(parameter.shape, value)])[0],
                    start,
                    _FINEST_FOR_CV if request.method == "cv" else _FINEST,
                )
                points, scores = list(curve), np.array(list(curve.values()))
            else:
                # Each batch sends the model to the workers, so only a bar is worth more than one.
                batches = [[point] for point in points] if request.progress else [points]
                scores = np.array([score for batch in batches for score in scored(batch)])
        grid = np.array([as_array(point) for point in points])
        best = self._choose(grid, scores, values is None)
        parameter.value = np.reshape(grid[best], parameter.shape)
        self._problem.solve(**request.options)
        return Tuning(
            grid[best].item() if grid[best].size == 1 else grid[best], grid, scores, request.method
        )

    def _own_scores(self, values: Sequence[Any]) -> list[float]:
        problem, method, scores = self._problem, self._request.method, []
        assert callable(method)
        for value in values:
            self._parameter.value = value
            try:
                with muted():
                    problem.solve(**self._request.options)
                require_point(problem)
            except NRCError as failure:
                self._failures.append(failure)
                scores.append(math.inf)
                continue
            self._statuses.append(problem.status)
            score = method(problem)
            if np.size(score) != 1 or np.asarray(score).dtype.kind not in "biuf" or np.isnan(score):
                raise ModelError(f"The method must return one real number, not {score!r}.")
            scores.append(float(np.asarray(score).item()))
        return scores

    def _criterion_scores(self) -> Callable[[Sequence[Any]], list[float]]:
        problem, request = self._problem, self._request
        objective, constraints = problem.objective, problem.constraints
        data = DataTerm(self._canon.cost, constraints, self._parameter)
        criterion: Criterion
        if request.sigma is not None and request.method == "sure":
            criterion = Sure(data, request.sigma, self._rng)
        else:
            sign = 1 if isinstance(objective, cp.Minimize) else -1
            criterion = CrossValidation(
                data, sign, request.folds, self._rng, self._scalar_designs()
            )
        options = {"tol": _TRIAL_TOL, **request.options, "callback": None}
        posed = (
            (type(problem)(type(objective)(v.cost), [*constraints, *v.constraints]), v.outputs)
            for v in criterion.variants
        )
        replicas = Replicas(
            [Replica(own, self._parameter, outputs, options) for own, outputs in posed],
            request.n_jobs,
        )

        def score(trials: Sequence[Trial]) -> float:
            self._statuses += [trial.status for trial in trials]
            if failures := [trial.failure for trial in trials if trial.failure]:
                self._failures.append(failures[0])
                return math.inf
            with np.errstate(all="ignore"):
                found = criterion.score([trial.outputs or [] for trial in trials])
            return found if math.isfinite(found) else math.inf

        return lambda values: list(map(score, replicas.run(values)))

    def _scalar_designs(self) -> list[PenaltyAtom]:
        """A scalar B needs curvature at every pixel, so no fold can have one. It alters the penalty
        so little that B = 0 is nearer to it than the design that a fold would fall back on.
        """
        designed = Design(self._canon.model()).designed
        scalar = {
            e.penalty.key
            for e in designed
            if e.penalty.scalar_design == "prefer" and e.B is not None
        }
        return [atom for atom in self._canon.penalties if atom.id in scalar]

    def _choose(self, grid: Array, scores: Array, searched: bool) -> int:
        name, method = self._parameter.name(), self._request.method
        if len(self._failures) == len(scores):
            failure = self._failures[0]
            if isinstance(failure, ConvexityError) and method == "cv":
                raise ModelError(
                    "With rows left out, the given B is certified at no value. Leave B out and "
                    f"give theta, or give sigma.\n{failure.certificate}"
                )
            raise failure
        if np.isposinf(scores).all():
            raise ModelError(f"The score is infinite at every value of {name}.")
        ties = least(scores)
        best = int(np.argmin(scores) if searched else ties[0])  # so that rounding breaks no tie
        if searched and len(ties) == np.isfinite(scores).sum() > 1:
            hint = " No row is predicted by the others, so give sigma." * (method == "cv")
            raise ModelError(f"The score does not depend on {name}.{hint}")
        if grid[0].size == 1 and len(grid) > 1:
            order = np.argsort(grid.real.ravel())
            place = int(np.flatnonzero(order == best)[0])
            if place in (0, len(grid) - 1) or (searched and np.isin(order[[0, -1]], ties).any()):
                hint = (
                    " Cross-validation is blind to unknowns that belong to one row, such as "
                    "outliers; for those, give sigma."
                ) * (searched and method == "cv")
                value = f"{grid[best].item():.4g}"
                warn(f"The best {name}, {value}, is at an end of the values tried.{hint}")
            elif np.isinf(scores[order[[place - 1, place + 1]]]).any() and self._failures:
                warn(
                    f"The best {name} is at an end of the values that can be solved. Next to it: "
                    f"{self._failures[-1]}"
                )
        if self._failures and not searched:
            warn(
                f"{len(self._failures)} of {len(grid)} values failed. "
                f"The first: {self._failures[0]}"
            )
        if unfinished := sum(status in _UNFINISHED for status in self._statuses):
            warn(
                f"{unfinished} of the {len(self._statuses)} trial solves stopped short of optimal."
            )
        return best


def _require_weight(problem: Any, parameter: cp.Parameter) -> None:
    checked_values(problem, parameter, [])
    if parameter.size != 1 or parameter.is_complex() or parameter.is_nonpos():
        raise ModelError(
            f"tune searches only for one positive number, so give values for {parameter.name()}."
        )
