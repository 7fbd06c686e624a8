"""The whole model as one cone program, for quadratic smoothing and any kernel.

Let a kernel's cone form be min ½ Σ p·v² + c·v subject to b − Av ∈ K, and let its envelope add
½‖Ev − t‖²_W at t = Cx + d. By conic duality, minus the envelope is

    min ½‖e − t‖²_W − ½‖t‖²_W + ½ Σ p·σ² + b·y   subject to   pσ + c + Aᵀy = EᵀWe,  y ∈ K*.

F₁ less ½‖t‖²_W is convex by the certificate, so the sum is one convex program. The multiplier of
the equality is v, so its answer holds those of the x-step and of every z-step.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from nrcmodel.convexity.certify.verdict import BOUNDARY
from nrcmodel.linalg.arrays import Array
from nrcmodel.linalg.blocks import widen
from nrcmodel.linalg.cones import Cones, join_cones
from nrcmodel.linalg.factors import square_root
from nrcmodel.linalg.maps import LinearMap, selection, wrap
from nrcmodel.model import smooth
from nrcmodel.model.losses import HALF_SQUARE
from nrcmodel.model.nrc import Coupling, Envelope, following
from nrcmodel.model.program import Program, Smooth
from nrcmodel.solvers import needs
from nrcmodel.solvers.conic.assembly import ConeForm, ConicAnswer
from nrcmodel.solvers.conic.backend import REACHABLE_RESIDUAL, Backend
from nrcmodel.solvers.conic.demands import semidefinite_order
from nrcmodel.solvers.conic.interfaces import Interface
from nrcmodel.solvers.conic.scaling import by_entries
from nrcmodel.solvers.outcomes import (
    Cause,
    Failure,
    Solution,
    Solved,
    known,
    stalled,
    unsuitable,
)
from nrcmodel.solvers.protocol import Need
from nrcmodel.solvers.tolerances import Tolerances

_ATTEMPTS = 3  # scalings: by the entries, and then by each rough answer
LARGEST_CONE = 80  # Clarabel's time grows as the sixth power of a semidefinite cone's order
_FACTORED = 2000  # unknowns; the root of a larger dense H − K would cost more than DCA
_LARGE_CONE = unsuitable("a semidefinite cone is too large for an interior-point method")

NEEDS = (
    needs.MATRICES,
    Need(
        "a quadratic smoothing",
        lambda program: all(term.quadratic or term.loss.has_cones for term in program.smooth),
    ),
)


@dataclass(frozen=True, eq=False)
class _Kernel:
    program: Program  # without the terms that follow x
    form: ConeForm
    objective: tuple[Array, Array]
    dual_of: sp.csr_array  # y from the program's own variables, which lie in K
    columns: slice  # of those variables
    stationarity: slice  # among the blocks' rows, laid end to end
    membership: slice  # likewise: the rows of y ∈ K*


class SingleProgram:
    """b − Av ∈ cones on the vector of F₁'s cone form, followed by each envelope's variables."""

    def __init__(self, convex: Program, reduced: Program, envelopes: Sequence[Envelope]) -> None:
        """``reduced`` is F₁ less the envelopes' quadratic bounds."""
        self._convex = convex
        self._reduced = reduced
        self._envelopes = envelopes
        self._form, self._objective = _cone_form(self._reduced)
        self.size, self._height = self._form.size, 0
        self._blocks: list[tuple[sp.coo_array, Array, Cones]] = []
        self._costs = [self._objective]
        self._add([(0, self._form.A)], self._form.b, self._form.cones)
        self._kernels = [self._dualise(envelope) for envelope in envelopes]
        self.cones, self._order = join_cones([cones for _, _, cones in self._blocks])
        rows = [widen(wrap(matrix), self.size).sparse() for matrix, _, _ in self._blocks]
        self.A = sp.vstack(rows, format="csr")[self._order]
        self.b = np.concatenate([limits for _, limits, _ in self._blocks])[self._order]

    def _variables(self, square: Array, linear: Array) -> int:
        """Add variables with these costs, and give the first one's column."""
        self._costs.append((square, linear))
        self.size += len(square)
        return self.size - len(square)

    def _add(self, parts: Sequence[tuple[int, sp.sparray]], limits: Array, cones: Cones) -> slice:
        """Rows made of matrices that start at these columns."""
        blocks = [(start, sp.coo_array(part)) for start, part in parts]
        data, rows, columns = map(
            np.concatenate, zip(*((b.data, b.row, s + b.col) for s, b in blocks), strict=True)
        )
        self._blocks.append(
            (sp.coo_array((data, (rows, columns)), (len(limits), self.size)), limits, cones)
        )
        self._height += len(limits)
        return slice(self._height - len(limits), self._height)

    def _dualise(self, envelope: Envelope) -> _Kernel:
        count, program = len(envelope.couplings), envelope.program
        kernel = replace(program, smooth=program.smooth[:-count])
        form, (p, c) = _cone_form(kernel)
        columns = []
        for term, coupling in zip(program.smooth[-count:], envelope.couplings, strict=True):
            rows, t = len(term.weights), self._form.image_of(self._reduced, coupling.bound.matrix)
            e = self._variables(np.zeros(rows), np.zeros(rows))
            excess = self._variables(term.weights, np.zeros(rows))  # e − t
            one = sp.eye_array(rows)
            self._add([(e, one), (excess, -one), (0, -t)], coupling.offset, Cones(zero=rows))
            columns.append((e, -widen(term.matrix.scale_rows(term.weights), form.size).T.sparse()))
        curved, dual_of = np.flatnonzero(p), form.cones.dual_map()
        sigma = self._variables(p[curved], np.zeros(len(curved)))
        y = self._variables(np.zeros(len(form.b)), dual_of.T @ form.b)
        columns += [
            (sigma, selection(curved, form.size, p[curved]).T.sparse()),
            (y, form.A.T @ dual_of),
        ]
        stationarity = self._add(columns, -c, Cones(zero=form.size))
        bounded = -sp.eye_array(len(form.b), format="csr")[form.cones.zero :]
        membership = self._add(
            [(y, bounded)], np.zeros(bounded.shape[0]), replace(form.cones, zero=0)
        )
        return _Kernel(kernel, form, (p, c), dual_of, slice(y, self.size), stationarity, membership)

    def solve(
        self,
        solver: Interface,
        tolerances: Tolerances,
        kkt_residual: Callable[[list[Solved]], float],
    ) -> list[Solved] | Failure:
        """The x-step's and the z-steps' answers, in the scaling with the least KKT residual."""
        p, c = map(np.concatenate, zip(*self._costs, strict=True))
        backend = Backend(self, solver, by_entries(self, p, c))
        best: list[Solved] | None = None
        least = math.inf
        for _ in range(_ATTEMPTS):
            answer = backend.minimise(p, c, tolerances)
            if not isinstance(answer, Failure):
                found = self._answers(answer)
                if (residual := kkt_residual(found)) < least:
                    best, least = found, residual
            elif answer.cause is not Cause.STALLED:
                return answer
            rescaled = backend.rescaled_by_answer() if least > REACHABLE_RESIDUAL else None
            if rescaled is None:
                break
            backend = rescaled
        return best or stalled("Clarabel could not solve the single program")

    def _answers(self, answer: ConicAnswer) -> list[Solved]:
        dual, slack, vector = np.empty(len(self.b)), np.empty(len(self.b)), answer.vector
        dual[self._order], slack[self._order] = answer.dual, answer.slack
        own = slice(len(self._form.b))
        first = replace(answer, vector=vector[: self._form.size], dual=dual[own], slack=slack[own])
        answers = [_solved(self._convex, self._form, self._objective, first)]
        x = answers[0].solution.x
        for envelope, kernel in zip(self._envelopes, self._kernels, strict=True):
            inside = np.append(np.zeros(kernel.form.cones.zero), dual[kernel.membership])
            found = replace(
                answer,
                vector=-dual[kernel.stationarity],
                dual=kernel.dual_of @ vector[kernel.columns],
                slack=spsolve(kernel.dual_of.T.tocsr(), inside) if len(inside) else inside,
            )
            program = following(envelope.program, envelope.couplings, lambda matrix: matrix @ x)
            answers.append(_solved(program, kernel.form, kernel.objective, found))
        return answers


def single_program(convex: Program, envelopes: Sequence[Envelope]) -> SingleProgram | Failure:
    """For programs that all meet ``NEEDS``."""
    programs = [convex, *(envelope.program for envelope in envelopes)]
    if max(map(semidefinite_order, programs)) > LARGEST_CONE:
        return _LARGE_CONE
    reduced = _less_concavity(convex, [c for envelope in envelopes for c in envelope.couplings])
    if reduced is None:
        return unsuitable("the curvature that B spends is not that of least squares")
    program = SingleProgram(convex, reduced, envelopes)
    return _LARGE_CONE if program.cones.psd.max(initial=0) > LARGEST_CONE else program


def _cone_form(program: Program) -> tuple[ConeForm, tuple[Array, Array]]:
    form = ConeForm(program, [not term.quadratic for term in program.smooth])
    models = [(t.weights, t.weights * t.offset) if t.quadratic else None for t in program.smooth]
    return form, form.objective(program, models)


def _solved(
    program: Program, form: ConeForm, objective: tuple[Array, Array], answer: ConicAnswer
) -> Solved:
    x = np.clip(answer.vector[: program.size], program.lower, program.upper)
    images, multipliers = program.images(x), known(form.multipliers(objective, answer))
    norm, size = smooth.norms_at(program, images)
    return Solved(program, Solution(x, images, answer.error, norm, size, multipliers=multipliers))


def _less_concavity(convex: Program, couplings: Sequence[Coupling]) -> Program | None:
    """F₁ − Σ ½‖Cx + d‖²_W up to a constant, as convex terms; None if it has no such form."""
    quadratics = [term for term in convex.smooth if term.quadratic]
    linear = smooth.gradient_from(
        convex.linear, quadratics, (t.weights * t.offset for t in quadratics)
    )
    weights: dict[LinearMap, Array] = {}
    for matrix, own in [(t.matrix, t.weights) for t in quadratics] + [
        (c.bound.matrix, -c.bound.weights) for c in couplings
    ]:
        weights[matrix] = weights.get(matrix, 0) + own
    for coupling in couplings:
        linear = linear - coupling.bound.matrix.adjoint(coupling.bound.weights * coupling.offset)
    if any((own < -BOUNDARY * np.abs(own).max()).any() for own in weights.values()):
        # Convex only as a sum, so it is written with the root of that sum.
        grams = [matrix.gram(own) for matrix, own in weights.items()]
        if convex.size > _FACTORED and not all(gram.is_sparse for gram in grams):
            return None
        roots = square_root(sum(grams[1:], grams[0]))
        if roots is None or roots[1].shape[0]:  # the second root is that of a negative part
            return None
        weights = {roots[0]: np.ones(roots[0].shape[0])}
    terms = [
        Smooth(HALF_SQUARE, np.maximum(own, 0), matrix, 0 * own) for matrix, own in weights.items()
    ]
    return replace(
        convex, linear=linear, smooth=(*terms, *(t for t in convex.smooth if not t.quadratic))
    )
