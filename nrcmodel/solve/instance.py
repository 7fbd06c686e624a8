"""One model with no adaptive penalty: its design, its certificate, its solves and its bounds."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from nrcmodel.canon.atoms import describe
from nrcmodel.canon.compat import dual_variables, leaf_value
from nrcmodel.canon.duals import store_duals
from nrcmodel.canon.layout import holding
from nrcmodel.canon.model import Canonicaliser
from nrcmodel.convexity.certify.certificate import Certificate
from nrcmodel.convexity.curvature.intervals import Intervals
from nrcmodel.convexity.design.advice import cautions, certificate_of
from nrcmodel.convexity.design.sharing import Design
from nrcmodel.errors import ConvexityError, ModelError, warn
from nrcmodel.linalg.arrays import Array, as_array
from nrcmodel.linalg.precision import VALUE_ROUNDING
from nrcmodel.results import Result
from nrcmodel.solve import report
from nrcmodel.solve.dca.bounds import gap_bound, measure
from nrcmodel.solve.default_tol import default_tol
from nrcmodel.solve.options import Options
from nrcmodel.solve.run import Run
from nrcmodel.solve.workspace import Workspace


class Instance:
    """Minimise sign · cost."""

    def __init__(
        self, cost: cp.Expression, sign: int, constraints: Sequence[cp.Constraint]
    ) -> None:
        self.canon = Canonicaliser(cost, sign, constraints)
        self.workspace = Workspace(self.canon)
        self.result: Result | None = None
        # The last solve's duality gap and the scale of its cost, if its point was checked.
        self.accuracy: tuple[float, float] | None = None
        self._constraints = constraints
        self._design: Design | None = None

    def design(self) -> Design:
        """That at the Parameters' current values."""
        model = self.canon.model()
        if self._design is None or self._design.model is not model:
            self.require_signs()
            self._design = Design(model)
        return self._design

    def is_nonneg(self, node: cp.Expression) -> bool:
        """Whether the constraints are seen to keep every entry of an affine node nonnegative."""
        if node.is_nonneg() or node.is_complex():
            return bool(node.is_nonneg())
        affine = self.canon.affine(node)
        lower, upper = Intervals(self.canon.model().convex).of(affine.matrix, affine.offset)
        # The intervals are rounded outwards.
        sizes = np.abs(affine.offset) + np.abs(np.where(np.isfinite(upper), upper, 0))
        return bool((lower >= -VALUE_ROUNDING * sizes).all())

    def require_signs(self) -> None:
        """A sum of entries stands for their ℓ1 norm only if they are nonnegative."""
        for atom in self.canon.penalties:
            for summand in atom.spec.nonnegative:
                if not self.is_nonneg(summand):
                    name = describe(summand)
                    raise ModelError(
                        f"{atom.name()} is affine, and so a regulariser only where {name} >= 0. "
                        f"Add that constraint, or write cp.norm1({name})."
                    )

    def certificate(self, method: str) -> Certificate:
        design = self.design()
        verdict = design.verdict(method)
        failing = None if verdict.passes else verdict.direction
        return certificate_of(
            design, verdict, None if failing is None else self.canon.entries(failing)
        )

    def require_convexity(self, options: Options) -> Certificate:
        design = self.design()
        design.idle.clear()
        certificate = self.certificate("spectral" if design.given else "auto")
        if not (certificate.certified or options.allow_nonconvex):
            if options.verbose:
                self._print(certificate)
            raise ConvexityError(certificate)
        return certificate

    def with_tol(self, options: Options) -> Options:
        """The options with this model's default tol, if the user named neither tol nor engine."""
        if not (options.has_default_tol and options.engine.is_native):
            return options
        return replace(options, tol=default_tol(self.canon.model().convex), has_default_tol=False)

    def solve(self, options: Options, began: float, start: Array | None = None) -> None:
        """Set the result, the variables and the dual values. ``start`` stands for their values."""
        self.result = self.accuracy = None  # a status from other data must not outlive a refusal
        store_duals(self._constraints, None)
        certificate, design = self.require_convexity(options), self.design()
        options = self.with_tol(options)
        if options.verbose:
            self._print(certificate)
        known = cautions(design) if certificate.certified else []
        for message in known:
            warn(message)
        if start is None:
            start = self.canon.layout.current(None if options.warm_start else 0)
        run = Run(self.canon, design, certificate, self.workspace, options, began)
        is_refused = False
        try:
            run.execute(start)
        except ModelError:
            is_refused = True
            raise
        finally:
            self.result = None if is_refused else run.finish()
            store_duals(self._constraints, run.dual_values())
        self.accuracy = run.accuracy()
        if run.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            design.note_solution(self.canon.layout.current(), run.idle_penalties())
        for message in cautions(design) if design.idle else ():
            if message not in known:
                warn(message)
        if run.shortfall:
            warn(run.shortfall)

    def _print(self, certificate: Certificate) -> None:
        report.print_certificate(certificate, self.canon.layout.size, len(self.design().envelopes))

    @contextmanager
    def undisturbed(self) -> Iterator[None]:
        """Give the variables and the dual values their own values again, whatever is solved."""
        duals = [leaf for constraint in self._constraints for leaf in dual_variables(constraint)]
        leaves = [*self.canon.layout.leaves, *duals]
        with holding(leaves, [as_array(leaf_value(leaf)) for leaf in leaves]):
            yield

    def evaluate(self, values: Mapping[cp.Variable, Any]) -> float:
        design, x = self.design(), self.canon.point(values)
        with np.errstate(all="ignore"):
            _, point = measure(design.model.convex, design.envelopes, x)
        return self.canon.sign * (math.inf if point is None else float(point.value))

    def gap(self) -> float | None:
        design = self.design()
        verdict = design.verdict("spectral" if design.given else "auto")
        if not verdict.passes:
            return None
        with np.errstate(all="ignore"):
            subproblems, point = measure(
                design.model.convex, design.envelopes, self.canon.point({})
            )
            if point is None or not math.isfinite(point.value):
                return math.inf
            return gap_bound(subproblems, point, verdict.scale)

    def subproblems(self) -> list[cp.Problem]:
        design = self.design()
        problems = self.workspace.cvxpy_problems(design)
        posed = [problems.x_step.posed(design.model.convex)]
        pairs = zip(problems.z_steps, design.envelopes, strict=True)
        posed += [step.posed(envelope.program) for step, envelope in pairs if step]
        return [each.problem for each in posed]
