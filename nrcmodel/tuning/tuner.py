"""Choose the value of a Parameter, and leave the problem solved there."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from nrcmodel.canon.model import Canonicaliser
from nrcmodel.errors import ConvexityError, ModelError, warn
from nrcmodel.extras import counter
from nrcmodel.linalg.arrays import as_array
from nrcmodel.tuning import diagnosis, search
from nrcmodel.tuning.anatomy import Anatomy
from nrcmodel.tuning.methods import choose_method, on_variants
from nrcmodel.tuning.outcome import Tuning
from nrcmodel.tuning.path import checked_values
from nrcmodel.tuning.request import Method, Request
from nrcmodel.tuning.scorers import ByFunction, ByInformation, Scorer
from nrcmodel.tuning.start import first_guess
from nrcmodel.tuning.variants import Score

# The noise moves a score far more than the solver does at these. A count needs clearer zeros.
_TRIAL_TOL = {"sure": 1e-3, "cv": 1e-3, "ic": 1e-4}
_FINEST, _FINEST_FOR_CV = 1.3, 1.6  # factors in a weight that a score, or a noisy one, tells apart


class Tuner:
    """``problem`` is a Problem, and ``canon`` its canonicaliser."""

    def __init__(
        self,
        problem: Any,
        canon: Canonicaliser,
        parameter: cp.Parameter,
        values: Iterable[Any] | None,
        request: Request,
    ) -> None:
        limit = request.total_time_limit
        self._deadline = math.inf if limit is None else time.perf_counter() + limit
        self._problem = problem
        self._parameter = parameter
        self._request = request
        self._given = _checked(problem, parameter, values, request.rule)
        if self._given is not None or parameter.value is None:
            parameter.value = self._given[0] if self._given else np.ones(parameter.shape)
        canon.model()
        self._anatomy = self._dissect(canon)
        self._is_inverse = self._anatomy is not None and self._anatomy.data.is_weighted
        self._method, self._scorer = self._set_up()
        # The trials so far.
        self._tried: list[tuple[Any, Score]] = []
        self._is_cut_short = False

    def _dissect(self, canon: Canonicaliser) -> Anatomy | None:
        """The user's own score needs no data term, though one gives a first guess."""
        try:
            return Anatomy(canon, self._problem.constraints, self._parameter)
        except ModelError:
            if not callable(self._request.method):
                raise
        return None

    def _set_up(self) -> tuple[Method, Scorer]:
        request, anatomy, problem = self._request, self._anatomy, self._problem
        if callable(request.method):
            request.warn_of_unused(request.method, uses_sigma=False)
            return request.method, ByFunction(problem, self._parameter, request.method)
        assert anatomy is not None
        method = choose_method(anatomy, request)
        if method != "ic":
            request.warn_of_unused(method, uses_sigma=method == "sure")
            is_search = self._given is None
            return method, on_variants(
                method, anatomy, request, self._parameter, self._pose, is_search
            )
        solved = problem if anatomy.cost is anatomy.canon.cost else self._pose(anatomy.cost, ())
        scorer = ByInformation(solved, self._parameter, anatomy, request.sigma)
        request.warn_of_unused(method, scorer.criterion.uses_sigma)
        return method, scorer

    def _pose(self, cost: cp.Expression, constraints: Sequence[cp.Constraint]) -> Any:
        problem = self._problem
        return type(problem)(type(problem.objective)(cost), [*problem.constraints, *constraints])

    def run(self) -> Tuning:
        total = None if self._given is None else len(self._given)
        chosen = None
        with counter("tune", total, self._request.progress) as count:
            if self._given is None:
                chosen = self._search(count)
                self._tried.sort(key=lambda trial: float(np.ravel(trial[0])[0]))
            else:
                self._try_given(count)
        grid = np.array([as_array(value) for value, _ in self._tried])
        grid = grid.reshape(len(grid)) if self._given is None else grid
        scores, errors = np.array([(score.value, score.error) for _, score in self._tried]).T
        self._require_a_score(scores)
        curve = diagnosis.Curve(grid, scores, errors, self._is_inverse, self._given is None)
        best = curve.best(self._request.rule, chosen)
        self._parameter.value = np.reshape(grid[best], self._parameter.shape)
        self._problem.solve(**self._request.options)
        if self._is_cut_short:
            warn(
                f"total_time_limit={self._request.total_time_limit} stopped the search after "
                f"{len(grid)} values. The best of those is kept."
            )
        else:
            name = self._parameter.name()
            diagnosis.warn_of_choice(curve, best, name, self._scorer, self._anatomy, self._request)
        value = grid[best].item() if grid[best].size == 1 else grid[best]
        return Tuning(value, grid, scores, self._method, errors)

    def _try(self, values: Sequence[Any], count: Callable[[int], object]) -> list[Score] | None:
        """None once the time is up. The first value is scored in any case."""
        options = dict(self._request.options)
        if isinstance(self._method, str):
            options = {"tol": _TRIAL_TOL[self._method], **options, "callback": None}
        left = self._deadline - time.perf_counter()
        if left < math.inf:
            options["time_limit"] = min(options.get("time_limit") or math.inf, max(left, 0))
        scores = self._scorer.scores(values, options) if left > 0 or not self._tried else None
        if scores is None or (self._tried and time.perf_counter() > self._deadline):
            self._is_cut_short = True
            return None
        self._tried += zip(values, scores, strict=True)
        count(len(values))
        return scores

    def _try_given(self, count: Callable[[int], object]) -> None:
        assert self._given is not None
        # Each batch sends the model to the workers, so there is one unless they are watched.
        one_by_one = self._request.progress or self._deadline < math.inf
        for batch in [[value] for value in self._given] if one_by_one else [self._given]:
            if self._try(batch, count) is None:
                return

    def _search(self, count: Callable[[int], object]) -> float | None:
        """Try the values that the method's search asks for. One may be its own choice."""
        start, scored = self._start(), dict[float, Score]()

        def value_at(place: float) -> float:
            return start * math.exp(-place if self._is_inverse else place)

        def follow(next_place: Callable[[], float | None]) -> None:
            while (place := next_place()) is not None and place not in scored:
                scores = self._try([np.full(self._parameter.shape, value_at(place))], count)
                if scores is None:
                    return
                scored[place] = scores[0]

        finest = _FINEST_FOR_CV if self._method == "cv" else _FINEST
        if self._method == "ic":
            follow(partial(search.walk, scored))
        else:
            follow(partial(search.bracket, scored, finest))
        if self._is_cut_short or min(score.value for score in scored.values()) == math.inf:
            return None
        if self._request.rule == "1se":
            follow(partial(search.one_error_edge, scored, finest))
        elif self._method == "ic":
            mean = search.mean_place(scored)
            follow(lambda: mean)
            return value_at(mean) if mean in scored and scored[mean].value < math.inf else None
        return None

    def _start(self) -> float:
        own, rng = float(np.ravel(self._parameter.value)[0]), np.random.default_rng(0)
        ratio = self._anatomy and first_guess(
            self._anatomy, self._parameter, self._request.sigma, rng
        )
        if not ratio:
            return own or 1.0
        return 1 / ratio if self._is_inverse else ratio

    def _require_a_score(self, scores: np.ndarray) -> None:
        failures = self._scorer.failures
        if len(failures) >= len(scores) and not np.isfinite(scores).any():
            if isinstance(failures[0], ConvexityError) and self._method == "cv":
                raise ModelError(
                    "With rows left out, the given B is certified at no value. Leave B out and "
                    f"give theta, or give sigma.\n{failures[0].certificate}"
                )
            raise failures[0]
        if np.isposinf(scores).all():
            raise ModelError(f"The score is infinite at every value of {self._parameter.name()}.")


def _checked(
    problem: Any, parameter: cp.Parameter, values: Iterable[Any] | None, rule: str
) -> list[Any] | None:
    is_number = parameter.size == 1 and not parameter.is_complex()
    if rule == "1se" and not is_number:
        raise ModelError(f"rule='1se' needs one real weight, and {parameter.name()} is not one.")
    if values is None:
        if not is_number or parameter.is_nonpos():
            raise ModelError(
                f"tune searches only for one positive number. Give values for {parameter.name()}."
            )
        checked_values(problem, parameter, [np.ones(parameter.shape)])
        return None
    points = checked_values(problem, parameter, values)
    if not points:
        raise ModelError("values is empty.")
    return points
