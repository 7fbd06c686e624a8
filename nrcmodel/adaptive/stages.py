"""A model with adaptive penalties, as two models: the pilot, and the second stage."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from nrcmodel.adaptive.penalty import AdaptivePenalty
from nrcmodel.canon.atoms import PenaltyAtom
from nrcmodel.canon.compat import save_value
from nrcmodel.canon.constants import snapshot
from nrcmodel.canon.duals import store_duals
from nrcmodel.canon.model import Canonicaliser
from nrcmodel.canon.trees import replaced
from nrcmodel.errors import SolveError, muted, warn
from nrcmodel.linalg.arrays import Array
from nrcmodel.linalg.maps import same
from nrcmodel.results import Result
from nrcmodel.solve import report
from nrcmodel.solve.instance import Instance
from nrcmodel.solve.options import Options

# A term whose cost is within this many times the pilot's duality gap is only the solver's noise;
# unless it is more than the second share of the whole cost, as it may be at a loose tol.
_NOISE_MARGIN, _SIZEABLE = 100, 1e-2
_COST_ROUNDING = 1e-11  # and one below this share of the cost is noise whatever the gap
# Near the weight at which a term vanishes, noise is larger: up to 2·√(gap·cost), and the gap is
# only an estimate. A term below this many such roots is in doubt.
_DOUBT_MARGIN = 4
# With its weight this many times larger, a term of noise costs at most 5 gaps, while one that is
# small for its small weight stays.
_FIRMER = 1.25

Weights = list[list[Array]]  # for each adaptive penalty, the values of its Parameters


class TwoStages:
    def __init__(self, canon: Canonicaliser, constraints: list[cp.Constraint]) -> None:
        """``canon`` is that of the model as the user wrote it."""
        self.result: Result | None = None
        self.solved_weights: Weights | None = None  # those of the last solve
        self._canon = canon
        self._constraints = constraints
        self._atoms = [atom for atom in canon.penalties if atom.spec.is_adaptive]
        self._convex = {atom: _as_convex(atom) for atom in self._atoms}
        self.pilot = Instance(replaced(canon.cost, self._convex.get), canon.sign, constraints)
        self._pilot_point = self.pilot.canon.layout.current(0)  # NaN until it is solved
        self._weights_hold_for: tuple[Any, ...] | None = None  # the user's Parameters' values

    @cached_property
    def penalties(self) -> dict[PenaltyAtom, AdaptivePenalty]:
        is_nonneg = self.pilot.is_nonneg
        return {atom: AdaptivePenalty(atom, is_nonneg) for atom in self._atoms}

    @cached_property
    def second(self) -> Instance:
        weighted = {atom: penalty.second_stage for atom, penalty in self.penalties.items()}
        return Instance(
            replaced(self._canon.cost, weighted.get), self._canon.sign, self._constraints
        )

    @cached_property
    def _firmer(self) -> Instance:
        """The pilot with larger weights, which tells noise from a term that is only small."""
        firmer = {atom: _FIRMER * convex for atom, convex in self._convex.items()}
        return Instance(replaced(self._canon.cost, firmer.get), self._canon.sign, self._constraints)

    def current(self) -> Instance:
        """The second stage, with the weights for the Parameters' present values."""
        if not same(snapshot(self._canon.parameters), self._weights_hold_for):
            options = self.pilot.with_tol(Options(has_default_tol=True))
            with self.pilot.undisturbed():
                result = self._solve_pilot(options, began=0.0)
                if not _has_point(result):
                    raise SolveError(f"The pilot of the adaptive weights ended as {result.status}.")
                self._set_weights(options, began=0.0)
        return self.second

    def solve(self, options: Options, began: float) -> None:
        self.result = None
        store_duals(self._constraints, None)
        options = self.pilot.with_tol(options)
        if any(atom.spec.B is not None for atom in self.second.canon.penalties):
            self.second.require_convexity(options)  # a refusal must leave the variables alone
        try:
            pilot = self._solve_pilot(options, began)
        finally:
            self.result = self.pilot.result
        if not _has_point(pilot):
            if pilot.status == cp.USER_LIMIT:
                warn("The pilot was stopped in its first iteration, with no point to give.")
            return
        self.result = replace(pilot, status=cp.USER_LIMIT)  # if Ctrl-C comes between the stages
        if pilot.status not in (cp.OPTIMAL, "stationary"):
            warn(f"The pilot ended as {pilot.status}, so the weights come from its best iterate.")
        self.solved_weights = self._set_weights(options, began)
        if options.verbose:
            report.print_heading("Second stage, with the pilot's weights")
        try:
            self.second.solve(options, began, start=self.pilot.canon.layout.current())
        finally:
            found = self.second.result
            notes = tuple(f"pilot, {note}" for note in pilot.notes)
            self.result = found and replace(found, notes=(*found.notes, *notes))

    def _solve_pilot(self, options: Options, began: float) -> Result:
        """It starts from its own last solution, and never from the variables' values."""
        if options.verbose:
            report.print_heading("Pilot, with the convex regulariser")
        layout = self.pilot.canon.layout
        start = self._pilot_point if options.warm_start else layout.current(0)
        with muted():
            self.pilot.solve(replace(options, callback=None), began, start)
        self._pilot_point = layout.current()
        assert self.pilot.result is not None
        return self.pilot.result

    def _set_weights(self, options: Options, began: float) -> Weights:
        """From the variables' values, which are the pilot's."""
        is_noise = self._noise(options, began)
        found = []
        for atom, penalty in self.penalties.items():
            found.append(penalty.weights(is_noise[atom]))
            for parameter, value in zip(penalty.parameters, found[-1], strict=True):
                save_value(parameter, value)
        self._weights_hold_for = snapshot(self._canon.parameters)
        return found

    def _noise(self, options: Options, began: float) -> dict[PenaltyAtom, Array]:
        """Whether each term of each penalty is only the solver's noise, at the pilot's point."""
        noise, doubt = _noise_levels(self.pilot)
        costs = judged = self._costs()
        if any(((noise < own) & (own <= doubt)).any() for own in costs.values()):
            start = self.pilot.canon.layout.current()
            with self.pilot.undisturbed(), muted(), suppress(SolveError):
                self._firmer.solve(replace(options, callback=None, verbose=False), began, start)
                if self._firmer.accuracy is not None:
                    noise, judged = max(noise, _noise_levels(self._firmer)[0]), self._costs()
        return {a: (costs[a] <= doubt) & (np.minimum(costs[a], judged[a]) <= noise) for a in costs}

    def _costs(self) -> dict[PenaltyAtom, Array]:
        """What each term of each penalty adds to the pilot's cost, at the variables' values."""
        factors = {penalty.key: penalty.weight for penalty in self.pilot.canon.model().penalties}
        return {
            atom: factors[self._convex[atom].id] * np.array([p.sum() for p in penalty.pieces()])
            for atom, penalty in self.penalties.items()
        }

    def adapted(self, atom: PenaltyAtom) -> cp.Expression:
        assert self.solved_weights is not None
        return self.penalties[atom].with_weights(self.solved_weights[self._atoms.index(atom)])


def _as_convex(atom: PenaltyAtom) -> PenaltyAtom:
    """It stays a penalty, so that the model tells its factor."""
    spec = replace(
        atom.spec, B=None, theta=cp.Constant(0.0), is_enhancement=True, is_adaptive=False
    )
    return PenaltyAtom(*atom.args, spec)


def _noise_levels(solved: Instance) -> tuple[float, float]:
    """The cost up to which a term of the solution is noise, and that up to which it may be."""
    assert solved.result is not None
    value = abs(solved.result.value or 0)
    gap, scale = solved.accuracy or (solved.result.residual * value, value)
    noise = max(min(_NOISE_MARGIN * gap, _SIZEABLE * scale), _COST_ROUNDING * scale)
    doubt = min(_DOUBT_MARGIN * math.sqrt(max(gap, 0) * scale), _SIZEABLE * scale)
    return noise, max(noise, doubt)


def _has_point(result: Result) -> bool:
    return result.value is not None and math.isfinite(result.value)
