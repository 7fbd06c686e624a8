"""The solver of last resort: any program, on a conic solver."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from nrcmodel.linalg.arrays import Array
from nrcmodel.linalg.maps import same
from nrcmodel.model import smooth
from nrcmodel.model.program import Program
from nrcmodel.solvers.conic import least_norm
from nrcmodel.solvers.conic.assembly import ConeForm, QuadraticModel
from nrcmodel.solvers.conic.backend import REACHABLE_RESIDUAL, Backend
from nrcmodel.solvers.conic.interfaces import Interface
from nrcmodel.solvers.conic.scaling import Scaling, by_curvature, by_entries, unscaled
from nrcmodel.solvers.outcomes import Cause, Failure, Outcome, Solution, known, stalled
from nrcmodel.solvers.tolerances import Tolerances
from nrcmodel.verify.feasibility import may_hide_contradiction
from nrcmodel.verify.optimality import check_program

_MODELS = 100  # a Poisson model from a flat start needs about thirty
_FIRST_DAMPING, _LEAST_DAMPING = 1e-2, 1e-6  # of a loss that is flat far out
_STALLED_BELOW = 1e-6  # relative; models that stop gaining here have met the solver's rounding
_DUAL_SHARE = 1e-3  # of the multipliers' norm, which is the only scale where the data are zero
_RESIDUAL_SHARE = 2e-2  # of the accuracy: an answer with a larger KKT residual is solved again
_NEAR = 5  # but so small a miss is not the fault of the scaling, if the error is within bounds
_INWARDS = 10.0 ** np.arange(-12, -4)  # shares of the way to the centre, to get inside a domain


@dataclass(frozen=True, eq=False)
class _Attempt:
    solution: Solution
    kkt_residual: float
    scaling: Scaling


class ConicSolver:
    """Exponential cones cost digits and fail on large counts, so by default a loss that is not
    quadratic is minimised through a sequence of quadratic models. ``exact_cones`` is the fallback.
    """

    def __init__(self, program: Program, interface: Interface, exact_cones: bool) -> None:
        self._interface = interface
        self._in_cones = [
            term.loss.has_cones and (exact_cones or term.loss.prefer_cones)
            for term in program.smooth
        ]
        self._compiled: tuple[Any, ConeForm] | None = None  # with the data that it holds
        self._backend: Backend | None = None  # in the scaling that did best
        self._latest: Array | None = None
        self._damping = _FIRST_DAMPING
        self._reachable = REACHABLE_RESIDUAL  # or a KKT residual that no scaling has improved on

    def solve(self, program: Program, start: Array, tolerances: Tolerances) -> Outcome:
        """Try one scaling after another until the answer passes the check, and give the best."""
        x, images = self._starting_point(program, start)
        form = self._compile(program)
        if limit := tolerances.exhausted():
            return limit
        wanted = max(_RESIDUAL_SHARE * tolerances.accuracy, self._reachable)
        attempts: list[_Attempt] = []
        failures: list[Failure] = []
        for backend in self._backends(program, form, images):
            self._backend = backend
            found = self._minimise(program, form, backend, x, images, tolerances)
            if isinstance(found, Failure):
                if found.cause is Cause.UNBOUNDED:
                    return self._doubt(program, backend, tolerances) or found
                if found.cause is not Cause.STALLED:
                    return found
                failures.append(found)
                continue
            attempts.append(_checked(program, found, backend.scaling, tolerances))
            has_converged = found.error <= tolerances.allowed(found.gradient_norm, found.size)
            enough = _NEAR * wanted if has_converged else wanted
            if attempts[-1].kkt_residual <= enough or self._interface.options:
                return self._keep(attempts, failures).solution
        if not attempts:
            return failures[0]
        # No scaling met the target, so later solves aim only at what the best one reached.
        best = self._keep(attempts, failures)
        self._reachable = max(min(2 * best.kkt_residual, _STALLED_BELOW), REACHABLE_RESIDUAL)
        self._backend = backend.rescaled(best.scaling)
        return best.solution

    def _doubt(self, program: Program, backend: Backend, tolerances: Tolerances) -> Failure | None:
        """A ray proves nothing without a point to start from, and the centre may be too far out."""
        centre = backend.centre(replace(tolerances, final=True))
        if isinstance(centre, Failure):
            return centre
        if not may_hide_contradiction(program, centre[: program.size], least_norm.ACCURACY):
            return None
        return unless_feasible(program, self._interface.name, tolerances)

    def _keep(self, attempts: list[_Attempt], failures: list[Failure]) -> _Attempt:
        best = min(attempts, key=lambda attempt: attempt.kkt_residual)
        self._latest = best.solution.x
        if not failures:
            return best
        note = f"conic ({self._interface.name}) failed in one scaling: {failures[0]}"
        return replace(best, solution=replace(best.solution, note=note))

    def _backends(
        self, program: Program, form: ConeForm, images: Sequence[Array]
    ) -> Iterator[Backend]:
        """The last backend, then one for each scaling; after each, one scaled by its answer."""
        if self._backend is not None:
            yield from _refined(self._backend, times=1)
        for number, scaling in enumerate(self._scalings(program, form, images)):
            yield from _refined(Backend(form, self._interface, scaling), times=1 if number else 2)

    def _scalings(
        self, program: Program, form: ConeForm, images: Sequence[Array]
    ) -> Iterator[Scaling]:
        square, linear = form.objective(program, self._models(program, images, 1.0))
        # Curvature gives the best units, but only to what the smooth terms hold.
        is_smooth = bool(program.smooth) and not (program.conic or any(self._in_cones))
        if not is_smooth:
            yield by_entries(form, square, linear)
        weights = [
            term.weights if in_cones else smooth.second_derivative(term, image)
            for term, image, in_cones in zip(program.smooth, images, self._in_cones, strict=True)
        ]
        yield by_curvature(form, smooth.metric_of(program, weights, linked=True), square)
        if is_smooth:
            yield by_entries(form, square, linear)
        yield unscaled(form)

    def _minimise(
        self,
        program: Program,
        form: ConeForm,
        backend: Backend,
        x: Array,
        images: list[Array],
        tolerances: Tolerances,
    ) -> Outcome:
        """Proximal Newton steps on the modelled losses. With none, the first step is exact."""
        modelled = [
            i for i, term in enumerate(program.smooth) if not (term.quadratic or self._in_cones[i])
        ]
        terms = [program.smooth[i] for i in modelled]
        previous = math.inf
        for _ in range(_MODELS):
            if limit := tolerances.exhausted():
                return limit
            models = self._models(program, images, self._damping)
            objective = form.objective(program, models)
            answer = backend.minimise(*objective, tolerances)
            if isinstance(answer, Failure):
                return answer

            target = np.clip(answer.vector[: program.size], program.lower, program.upper)
            targets = program.images(target)
            at = [images[i] for i in modelled]
            moves = [targets[i] - images[i] for i in modelled]
            weights = [model[0] for i, model in enumerate(models) if model and i in modelled]
            share = smooth.descent_share(terms, at, moves, weights)
            x = x + share * (target - x) if share < 1 else target
            images = [a + share * (b - a) for a, b in zip(images, targets, strict=True)]
            self._damping = min(max(self._damping * (0.1 if share == 1 else 10), _LEAST_DAMPING), 1)
            decrement = smooth.weighted_norm(weights, moves)
            if share < 1 and decrement > answer.error:
                continue

            norm, size = smooth.norms_at(program, images)
            norm = max(norm, _DUAL_SHARE * answer.dual_norm)
            # A model that was right over the move leaves less error than the move's length.
            left = smooth.model_error(terms, at, moves, weights) if share == 1 else decrement
            error = max(answer.error, left)
            is_rounding = previous <= 2 * error and error <= _STALLED_BELOW * (norm + size)
            if error <= max(tolerances.allowed(norm, size), answer.error) or is_rounding:
                inside = _inside_domains(program, x, backend, tolerances)
                if isinstance(inside, Failure):
                    return inside
                multipliers = known(form.multipliers(objective, answer))
                at_end = program.images(inside)
                return Solution(inside, at_end, error, norm, size, left**2, multipliers=multipliers)
            previous = error
        return stalled(f"no convergence in {_MODELS} quadratic models on {self._interface.name}")

    def _starting_point(self, program: Program, start: Array) -> tuple[Array, list[Array]]:
        """The images are where the first models are made; they need not be those of x."""
        x = start if start is self._latest else smooth.interior_start(program, start)
        if x is not None and smooth.in_domain(program.smooth, images := program.images(x)):
            return x, list(images)
        return start, [float(term.loss.half_line) - term.offset for term in program.smooth]

    def _compile(self, program: Program) -> ConeForm:
        pairs = zip(program.smooth, self._in_cones, strict=True)
        key = tuple((term.loss, term.offset) for term, in_cones in pairs if in_cones)
        if self._compiled is None or not same(key, self._compiled[0]):
            self._compiled, self._backend = (key, ConeForm(program, self._in_cones)), None
        return self._compiled[1]

    def _models(
        self, program: Program, images: Sequence[Array], damping: float
    ) -> list[QuadraticModel]:
        models: list[QuadraticModel] = []
        for term, image, in_cones in zip(program.smooth, images, self._in_cones, strict=True):
            if in_cones:
                models.append(None)
            elif term.quadratic:
                models.append((term.weights, term.weights * term.offset))
            else:
                weights = smooth.second_derivative(term, image, damping)
                models.append((weights, smooth.slope(term, image) - weights * image))
        return models


def _refined(backend: Backend | None, times: int) -> Iterator[Backend]:
    """The backend; and each time that the caller has used one, one in the units of its answer."""
    for left in range(times, -1, -1):
        if backend is None:
            return
        yield backend
        backend = backend.rescaled_by_answer() if left else None


def _checked(
    program: Program, found: Solution, scaling: Scaling, tolerances: Tolerances
) -> _Attempt:
    """The solution's own gap is that of the models, and the check adds the rest."""
    size = tolerances.data_size
    check = check_program(program, found.x, found.images, found.multipliers, data_size=size)
    check = check.beside(size**2)
    gap = found.gap + check.excess if check.kkt_residual < math.inf else math.inf
    return _Attempt(replace(found, gap=gap), check.kkt_residual, scaling)


def unless_feasible(program: Program, solver: str, tolerances: Tolerances) -> Failure | None:
    """None if a point is found that meets the constraints, by Clarabel or else by this solver."""
    zero = np.zeros(program.size)
    if program.is_feasible(zero, 0.0):
        return None
    tight = Tolerances(least_norm.ACCURACY, None, tolerances.deadline, budget=tolerances.budget)

    def solve(projection: Program) -> Outcome:
        for name in dict.fromkeys((cp.CLARABEL, solver)):
            projector = ConicSolver(projection, Interface(name, {}), exact_cones=False)
            found = projector.solve(projection, zero, tight)
            if isinstance(found, Solution) or found.cause not in least_norm.UNDECIDED:
                break
        return found

    return least_norm.find_doubt(program, solve)


def _inside_domains(
    program: Program, x: Array, backend: Backend, tolerances: Tolerances
) -> Array | Failure:
    """x, or a point next to it, at which CVXPY gives the terms that it holds a finite value."""

    def is_inside(point: Array) -> bool:
        values = (
            p.violation(point, 1.0) if p.constraints else p.value(point) for p in program.conic
        )
        return all(map(math.isfinite, values))

    if is_inside(x):
        return x
    centre = backend.centre(tolerances)
    if isinstance(centre, Failure):
        return x if centre.cause is Cause.STALLED else centre
    centre = centre[: len(x)]
    nearby = (np.clip(x + share * (centre - x), program.lower, program.upper) for share in _INWARDS)
    return next(filter(is_inside, nearby), x)
