"""The general step: any program, on a conic solver."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from nrcmodel.linalg.arrays import Array
from nrcmodel.linalg.maps import same
from nrcmodel.model import smooth
from nrcmodel.model.program import Program, Smooth
from nrcmodel.solvers.conic.assembly import ConeForm, QuadraticModel
from nrcmodel.solvers.conic.backend import Backend
from nrcmodel.solvers.conic.interfaces import Solver
from nrcmodel.solvers.conic.scaling import Scaling, by_answer, by_curvature, by_entries, unscaled
from nrcmodel.solvers.protocol import Solution, StepFailure, Tolerances, known
from nrcmodel.verify.optimality import check_program

_MODELS = 100  # a Poisson model from a flat start needs about thirty
_FIRST_DAMPING, _LEAST_DAMPING = (
    1e-2,
    1e-6,
)  # of a loss that is flat far out; see smooth.second_derivative
_SUFFICIENT = 0.95  # the true curvature over a move may be this many times twice the model's
_HALVINGS = 60
_STALLED_BELOW = 1e-6  # relative; models that stop gaining here have met the solver's rounding
_DUAL_SHARE = 1e-3  # of the multipliers' norm, which is the only scale where the data are zero
# A final answer is rescaled and solved again while its kkt_residual is above this share of the tolerances's
# accuracy, and above what an interior-point method can be expected to reach.
_DEFECT_SHARE, _LEAST_DEFECT = 2e-2, 1e-8
_INWARDS = 10.0 ** np.arange(-12, -4)  # shares of the way to the centre, to get inside a domain


class ConicSolver:
    """Exponential cones cost digits and fail on large counts, so by default a loss that is not
    quadratic is minimised through a sequence of quadratic models. ``exact_cones`` is the retry.
    """

    def __init__(
        self, program: Program, solver: Solver, exact_cones: bool, notes: list[str]
    ) -> None:
        """What fails on the way to an answer is added to ``notes``."""
        self._notes = notes
        self.name, self._solver = f"conic ({solver.name})", solver
        self._in_cones = [
            term.loss.has_cones and (exact_cones or term.loss.prefer_cones)
            for term in program.smooth
        ]
        self._compiled: tuple[Any, ConeForm] | None = None
        self._backend: Backend | None = None
        self._latest: Array | None = None
        self._damping = _FIRST_DAMPING
        self._reachable = 0.0  # a kkt_residual that no scaling has improved on

    def solve(self, program: Program, start: Array, tolerances: Tolerances) -> Solution:
        """Try one scaling after another until the answer passes the check, and give the best."""
        x, images = self._starting_point(program, start)
        form = self._compile(program)
        wanted = max(_DEFECT_SHARE * tolerances.accuracy, _LEAST_DEFECT, self._reachable)
        best: tuple[float, Solution, Scaling] | None = None
        failure = None
        for backend in self._backends(program, form, images):
            try:
                found = self._minimise(program, form, backend, x, images, tolerances)
            except StepFailure as error:
                failure = failure or error
                continue
            check = check_program(program, found.x, found.images, found.multipliers)
            check = check.beside(tolerances.data_size**2)
            found = replace(
                found, gap=found.gap + check.excess if check.kkt_residual < math.inf else math.inf
            )
            if best is None or check.kkt_residual < best[0]:
                best = (check.kkt_residual, found, backend.scaling)
            if check.kkt_residual <= wanted or self._solver.options:
                break
        else:
            if best is None:
                assert failure is not None
                raise failure
            self._reachable = min(2 * best[0], _STALLED_BELOW)
            backend.rescale(best[2])
        note = f"{self.name} handed over to another scaling: {failure}"
        if failure and note not in self._notes:
            self._notes.append(note)
        self._latest = best[1].x
        return best[1]

    def _backends(
        self, program: Program, form: ConeForm, images: Sequence[Array]
    ) -> Iterator[Backend]:
        """The backend as it was; then scaled afresh in each way, and by each rough answer."""

        def objective() -> tuple[Array, Array]:
            return form.objective(program, self._models(program, images, 1.0))

        def from_curvature() -> Scaling:
            pairs = zip(program.smooth, images, self._in_cones, strict=True)
            weights = [
                t.weights if cones else smooth.second_derivative(t, at) for t, at, cones in pairs
            ]
            return by_curvature(
                form, smooth.metric_of(program, weights, linked=True), objective()[0]
            )

        ways: list[Callable[[], Scaling]] = [
            from_curvature,
            lambda: by_entries(form, *objective()),
            partial(unscaled, form),
        ]
        if program.conic or any(self._in_cones) or not program.smooth:
            ways[:2] = ways[1::-1]
        for way in ([None] if self._backend else []) + ways:
            if self._backend is None and way is not None:
                self._backend = Backend(form, self._solver, way())
            elif self._backend is not None and way is not None:
                self._backend.rescale(way())
            backend = self._backend
            assert backend is not None
            yield backend
            for _ in range(2 if way is ways[0] else 1):
                if backend.rough is not None:
                    backend.rescale(by_answer(form, *self._objective, *backend.rough))
                    yield backend

    def _minimise(
        self,
        program: Program,
        form: ConeForm,
        backend: Backend,
        x: Array,
        images: list[Array],
        tolerances: Tolerances,
    ) -> Solution:
        curved = [i for i, t in enumerate(program.smooth) if not (t.quadratic or self._in_cones[i])]
        terms, previous = [program.smooth[i] for i in curved], np.inf
        for _ in range(_MODELS):
            tolerances.check_time()
            models = self._models(program, images, self._damping)
            self._objective = objective = form.objective(program, models)
            answer = backend.minimise(*objective, tolerances)
            target = np.clip(answer.vector[: program.size], program.lower, program.upper)
            targets = program.images(target)
            at, moves = [images[i] for i in curved], [targets[i] - images[i] for i in curved]
            weights = [model[0] for i, model in enumerate(models) if model and i in curved]
            share, decrement = (
                _descent_share(terms, at, moves, weights),
                smooth.weighted_norm(weights, moves),
            )
            x = x + share * (target - x) if share < 1 else target
            images = [a + share * (b - a) for a, b in zip(images, targets, strict=True)]
            self._damping = float(
                np.clip(self._damping * (0.1 if share == 1 else 10), _LEAST_DAMPING, 1)
            )
            if share < 1 and decrement > answer.error:
                continue
            norm, size = smooth.norms_at(program, images)
            norm = max(norm, _DUAL_SHARE * answer.dual_norm)
            # A model that was right over the move leaves less error than the move's length.
            left = smooth.model_error(terms, at, moves, weights) if share == 1 else decrement
            error = max(answer.error, left)
            stalled = previous <= 2 * error and error <= _STALLED_BELOW * (norm + size)
            if error <= max(tolerances.allowed(norm, size), answer.error) or stalled:
                x, multipliers = (
                    _inside_domains(program, x, backend, tolerances),
                    form.multipliers(objective, answer),
                )
                gap = left**2  # of the models; the check adds the rest
                return Solution(
                    x, program.images(x), error, norm, size, gap, multipliers=known(multipliers)
                )
            previous = error
        raise StepFailure(f"no convergence in {_MODELS} quadratic models on {self._solver.name}")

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


def _inside_domains(program: Program, x: Array, backend: Backend, tolerances: Tolerances) -> Array:
    """x, or a point next to it, at which CVXPY gives the terms that it holds a finite value."""

    def is_inside(point: Array) -> bool:
        values = (
            p.violation(point, 1.0) if p.constraints else p.value(point) for p in program.conic
        )
        return all(map(math.isfinite, values))

    if is_inside(x):
        return x
    try:
        centre = backend.centre(tolerances)[: len(x)]
    except StepFailure:
        return x
    nearby = (np.clip(x + share * (centre - x), program.lower, program.upper) for share in _INWARDS)
    return next(filter(is_inside, nearby), x)


def _descent_share(
    terms: Sequence[Smooth],
    images: Sequence[Array],
    moves: Sequence[Array],
    weights: Sequence[Array],
) -> float:
    """A share of the move to the model's minimiser that lowers the true cost."""

    def bend(share: float) -> float:
        changes = smooth.slope_changes(terms, images, moves, share)
        return sum(float(change @ move) for change, move in zip(changes, moves, strict=True))

    share, modelled = (
        smooth.longest_step(terms, images, moves),
        smooth.weighted_norm(weights, moves) ** 2,
    )
    for _ in range(_HALVINGS):
        if bend(share / 2) + bend(share) <= 2 * _SUFFICIENT * modelled:
            break
        share /= 2
    return share
