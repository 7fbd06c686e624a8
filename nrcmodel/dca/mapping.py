"""DCA as a map on the gradients of the envelopes (the paper's Algorithms 2 and 3).

Envelope i has the gradient Σ Cᵀw over its couplings. The map works on the ``tilt``, which is
all the w's, each divided by the root of its curvature bound, so that it has the units of √cost.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nrcmodel.errors import ModelError
from nrcmodel.model.boxes import nonnegative_product
from nrcmodel.model.matrices import Array, Matrix, length
from nrcmodel.model.nrc import Envelope
from nrcmodel.model.program import Program
from nrcmodel.steps import smooth
from nrcmodel.steps.chain import Chain
from nrcmodel.steps.protocol import Face, Goal, Infeasible, Solution, Unbounded


class EmptyKernel(ModelError):
    """A z-step has no feasible point."""


@dataclass(frozen=True, eq=False)
class Point:
    x: Array
    value: float  # J(x)
    slack: float  # how far rounding and inexact steps may have moved the value
    tilt: Array  # at x
    error: float  # of the steps that gave x and the tilt
    force: float
    size: float
    paused: bool  # a step has more to give
    faces: list[Face] | None  # if every step has one


class Mapping:
    def __init__(
        self, convex: Program, envelopes: Sequence[Envelope], chains: Sequence[Chain]
    ) -> None:
        """``chains`` has the x-step's, then one for each envelope."""
        self.convex, self.envelopes, self.chains = convex, envelopes, chains
        for chain, program in zip(chains, [convex, *(e.program for e in envelopes)], strict=True):
            chain.bind(program)
        self._bounds = [c.bound for envelope in envelopes for c in envelope.couplings]
        self._roots = [np.sqrt(bound.weights) for bound in self._bounds]
        self._ends = np.cumsum([0] + [len(root) for root in self._roots])
        self._terms = {id(term.matrix): index for index, term in enumerate(convex.smooth)}
        self._constants: dict[int, tuple[float, Solution]] = {}

    def tilted(self, tilt: Array) -> Program:
        """F₁ minus the linear function, up to a constant."""
        terms, linear = list(self.convex.smooth), self.convex.linear
        for bound, root, end in zip(self._bounds, self._roots, self._ends[1:], strict=True):
            w, index = root * tilt[end - len(root) : end], self._terms.get(id(bound.matrix))
            if index is not None and terms[index].quadratic and terms[index].weights.all():
                # Shifting the data does the same, and saves a product with the matrix.
                term = terms[index]
                terms[index] = replace(term, offset=term.offset - w / term.weights)
            else:
                linear = linear - bound.matrix.T @ w
        return replace(self.convex, smooth=tuple(terms), linear=linear)

    def step(self, tilt: Array, goal: Goal) -> Point:
        """The x-step for this tilt, then the z-steps at its solution."""
        return self.point(self.chains[0].solve(self.tilted(tilt), goal), goal)

    def at(self, x: Array, goal: Goal) -> Point:
        return self.point(Solution(x, self.convex.images(x), 0.0, 0.0, 0.0, 0.0), goal)

    def point(self, solution: Solution, goal: Goal) -> Point:
        parts = self.convex.parts(solution.x, solution.images)
        tilts, solutions = [np.zeros(0)], [solution]
        for number, envelope in enumerate(self.envelopes):
            couplings, program = envelope.couplings, envelope.program
            if couplings:
                own = len(program.smooth) - len(couplings)
                following = [
                    replace(term, offset=-self._image(c.bound.matrix, solution) - c.offset)
                    for term, c in zip(program.smooth[own:], couplings, strict=True)
                ]
                program = replace(program, smooth=(*program.smooth[:own], *following))
                value, found = self._minimum(number, program, goal)
                tilts += map(smooth.slope, following, found.images[own:])
                solutions.append(found)
            else:
                if number not in self._constants:
                    self._constants[number] = self._minimum(number, program, Goal(1e-9))
                value = self._constants[number][0]
            parts.append(-value)
        tilt = np.concatenate(
            [tilts[0], *(-w / r for w, r in zip(tilts[1:], self._roots, strict=True))]
        )
        slack = sum(found.slack for found in solutions) + 1e-13 * sum(map(abs, parts))
        error, force = max(s.error for s in solutions), max(s.force for s in solutions)
        paused = any(found.paused for found in solutions)
        faces = [found.face for found in solutions if found.face]
        whole = faces if len(faces) == len(solutions) else None
        return Point(
            solution.x, sum(parts), slack, tilt, error, force, solution.size, paused, whole
        )

    def images(self, x: Array) -> Array:
        """The root of K applied to x; its product with a tilt is that tilt's linear function."""
        pairs = zip(self._roots, self._bounds, strict=True)
        return np.concatenate([np.zeros(0), *(root * (bound.matrix @ x) for root, bound in pairs)])

    def gradient(self, tilt: Array) -> Array:
        """The transpose of ``images``."""
        triples = zip(self._bounds, self._roots, self._ends[1:], strict=True)
        pulls = (b.matrix.T @ (root * tilt[end - len(root) : end]) for b, root, end in triples)
        return sum(pulls, np.zeros(self.convex.size))

    def reach(self, widths: Array) -> float:
        """An upper bound on the length of ``images`` over a box with these widths."""
        pairs = zip(self._roots, self._bounds, strict=True)
        return sum(length(root * nonnegative_product(abs(b.matrix), widths)) for root, b in pairs)

    def _image(self, matrix: Matrix, solution: Solution) -> Array:
        index = self._terms.get(id(matrix))
        return matrix @ solution.x if index is None else solution.images[index]

    def _minimum(self, number: int, program: Program, goal: Goal) -> tuple[float, Solution]:
        label = self.envelopes[number].penalty.label
        try:
            found = self.chains[number + 1].solve(program, goal)
        except Infeasible:
            raise EmptyKernel(f"No point meets the constraints of the kernel of {label}.") from None
        except Unbounded:
            raise ModelError(f"The envelope in {label} is −∞: its kernel falls too fast.") from None
        return sum(program.parts(found.x, found.images)), found
