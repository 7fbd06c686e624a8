"""The convex programs that the two steps of DCA pose.

The envelopes' gradient is Σ Cᵀw over their couplings. Here ``u`` is all the w's, each divided by
the root of its curvature bound, so that it has the units of √cost. The paper's u is
``gradient(u)``.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from nrcmodel.errors import ModelError
from nrcmodel.linalg.arrays import Array, length
from nrcmodel.linalg.boxes import image_range
from nrcmodel.linalg.maps import LinearMap
from nrcmodel.linalg.precision import VALUE_ROUNDING
from nrcmodel.model import smooth
from nrcmodel.model.nrc import Envelope, Penalty, concavity, following
from nrcmodel.model.program import Program
from nrcmodel.solvers.outcomes import (
    Cause,
    Face,
    Failure,
    Outcome,
    Solution,
    Solved,
)
from nrcmodel.solvers.protocol import Solve
from nrcmodel.solvers.tolerances import Tolerances
from nrcmodel.verify.optimality import Optimality

ROUGH = Tolerances(1e-3)  # enough to tell whether a model is feasible
_CONSTANT = Tolerances(1e-9)  # an envelope with B = 0 is solved only once, so tightly
# An envelope's slope below this share of the fit's, where its kernel is this share of the cost.
_FLAT, _SIZEABLE = 1e-4, 1e-3


@dataclass(frozen=True, eq=False)
class Point:
    """An iterate, and what the steps that gave it know of their accuracy."""

    x: Array
    u: Array  # at x
    value: float  # J(x)
    gap: float  # how far rounding and inexact steps may have moved the value
    rounding: float  # the part of that which no step can lessen
    error: float  # the largest of the steps'
    gradient_norm: float
    size: float
    truncated: bool  # a step has more to give
    faces: list[Face] | None  # if every step has one
    steps: tuple[Solved, ...]  # x in F₁, then the z's


class Subproblems:
    final_is_costly = False  # whether a final step costs much more than another as accurate

    def __init__(
        self, convex: Program, envelopes: Sequence[Envelope], steps: Sequence[Solve]
    ) -> None:
        """``steps`` has the x-step, then one for each envelope."""
        self.convex = convex
        self.envelopes = envelopes
        self._steps = steps
        self._bounds = concavity(envelopes)
        self._roots = [np.sqrt(bound.weights) for bound in self._bounds]
        self._spans = [slice(*ends) for ends in pairwise(np.cumsum([0, *map(len, self._roots)]))]
        self._terms = {term.matrix: index for index, term in enumerate(convex.smooth)}
        self._constants: dict[int, Solved] = {}

    @property
    def is_convex(self) -> bool:
        """Whether every envelope is a constant, so that one x-step solves the model."""
        return not self._bounds

    def linearised(self, u: Array) -> Program:
        """F₁ − ⟨u, ·⟩, up to a constant."""
        terms, linear = list(self.convex.smooth), self.convex.linear
        for bound, root, span in zip(self._bounds, self._roots, self._spans, strict=True):
            w, index = root * u[span], self._terms.get(bound.matrix)
            if index is not None and terms[index].quadratic and terms[index].weights.all():
                # Shifting the data does the same, and saves a product with the matrix.
                term = terms[index]
                terms[index] = replace(term, offset=term.offset - w / term.weights)
            else:
                linear = linear - bound.matrix.adjoint(w)
        return replace(self.convex, smooth=tuple(terms), linear=linear)

    def x_step(self, u: Array, tolerances: Tolerances) -> Outcome:
        return self._steps[0](self.linearised(u), tolerances)

    def z_step(self, number: int, x: Solution, tolerances: Tolerances) -> Solved | Failure:
        couplings, program = self.envelopes[number].couplings, self.envelopes[number].program
        if couplings:
            program = following(program, couplings, partial(self._image, x=x))
            return self._minimum(number, program, tolerances)
        found = self._constants.get(number) or self._minimum(number, program, _CONSTANT)
        if isinstance(found, Solved):
            self._constants[number] = found
        return found

    def point_from(self, answers: Sequence[Solved]) -> Point | Failure:
        """The point from the answers of the x-step and of the z-steps that follow x."""
        x, following_x, z = answers[0].solution, iter(answers[1:]), []
        for number, envelope in enumerate(self.envelopes):
            found = next(following_x) if envelope.couplings else self.z_step(number, x, _CONSTANT)
            if isinstance(found, Failure):
                return found
            z.append(found)
        return self.point(x, z)

    def point(self, x: Solution, z: Sequence[Solved]) -> Point:
        convex = Solved(self.convex, x)
        parts = convex.parts + [-sum(found.parts) for found in z]
        slopes: list[Array] = []
        solutions = [x]
        for envelope, found in zip(self.envelopes, z, strict=True):
            if count := len(envelope.couplings):
                terms, images = found.program.smooth[-count:], found.solution.images[-count:]
                slopes += map(smooth.slope, terms, images)
                solutions.append(found.solution)
        scaled = (-slope / root for slope, root in zip(slopes, self._roots, strict=True))
        faces = [found.face for found in solutions if found.face]
        rounding = VALUE_ROUNDING * sum(map(abs, parts))
        return Point(
            x=x.x,
            u=np.concatenate([np.zeros(0), *scaled]),
            value=sum(parts),
            gap=sum(found.gap for found in solutions) + rounding,
            rounding=rounding,
            error=max(found.error for found in solutions),
            gradient_norm=max(found.gradient_norm for found in solutions),
            size=x.size,
            truncated=any(found.truncated for found in solutions),
            faces=faces if len(faces) == len(solutions) else None,
            steps=(convex, *z),
        )

    def check(self, point: Point, u: Array) -> list[Optimality]:
        """The optimality of the point's x for this u, and that of its z's."""
        x = point.steps[0]
        return [x.check(self.linearised(u)), *self.check_z_steps(point)]

    def check_z_steps(self, point: Point) -> list[Optimality]:
        data_size = smooth.data_size(self.convex)
        return [found.check(data_size=data_size) for found in point.steps[1:]]

    def idle_penalties(self, point: Point, cost: float) -> list[Penalty]:
        """Those with an implicit B whose envelope is flat at x, though its kernel is not zero."""
        idle, spans = [], iter(self._spans)
        for envelope, found in zip(self.envelopes, point.steps[1:], strict=True):
            slope = math.hypot(*(length(point.u[next(spans)]) for _ in envelope.couplings))
            if envelope.B is None and slope <= _FLAT * point.gradient_norm:
                program = found.program
                kernel = replace(program, smooth=program.smooth[: -len(envelope.couplings)])
                at_x = np.concatenate([point.x, found.solution.x[len(point.x) :]])
                value = kernel.value(at_x) - max(kernel.constant, 0)
                if value > _SIZEABLE * cost and slope <= _FLAT * value**0.5:
                    idle.append(envelope.penalty)
        return idle

    def images(self, x: Array) -> Array:
        """The root of K applied to x; its product with u is the linear function ⟨u, x⟩."""
        pairs = zip(self._roots, self._bounds, strict=True)
        return np.concatenate([np.zeros(0), *(root * (bound.matrix @ x) for root, bound in pairs)])

    def gradient(self, u: Array) -> Array:
        """The transpose of ``images``."""
        triples = zip(self._bounds, self._roots, self._spans, strict=True)
        terms = (bound.matrix.adjoint(root * u[span]) for bound, root, span in triples)
        return sum(terms, np.zeros(self.convex.size))

    def reach(self, widths: Array) -> float:
        """An upper bound on the length of ``images`` over a box with these widths."""
        pairs = zip(self._roots, self._bounds, strict=True)
        return sum(length(root * image_range(b.matrix, -widths, widths)[1]) for root, b in pairs)

    def _image(self, matrix: LinearMap, x: Solution) -> Array:
        index = self._terms.get(matrix)
        return matrix @ x.x if index is None else x.images[index]

    def _minimum(self, number: int, program: Program, tolerances: Tolerances) -> Solved | Failure:
        found = self._steps[number + 1](program, tolerances)
        if isinstance(found, Solution):
            return Solved(program, found)
        label = self.envelopes[number].penalty.label
        if found.cause is Cause.UNBOUNDED:
            raise ModelError(f"The envelope in {label} is −∞: its kernel falls too fast.")
        if found.cause is Cause.INFEASIBLE:
            # The kernel inherits the model's equalities, so the model may be what is empty.
            model = self._steps[0](self.convex, ROUGH)
            if isinstance(model, Failure):
                return model
            raise ModelError(f"No point meets the constraints of the kernel of {label}.")
        return found
