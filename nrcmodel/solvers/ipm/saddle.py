"""F₁(x) less the envelopes' objectives in (x, v), as one convex-concave function of y = (x, v).

Its saddle point is the minimiser of J with the z-steps' answers there. Its optimality conditions
are those of the single convex program that dualising the envelopes gives. With no envelope it is
just a convex program.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from nrcmodel.linalg.arrays import Array
from nrcmodel.linalg.blocks import stack_columns, widen
from nrcmodel.linalg.maps import LinearMap, wrap, zeros
from nrcmodel.model.nrc import Coupling, Envelope, following
from nrcmodel.model.program import Program, Smooth
from nrcmodel.solvers.ipm.lifting import Lifted


class Saddle:
    def __init__(self, lifts: Sequence[Lifted], envelopes: Sequence[Envelope]) -> None:
        """``lifts`` has F₁, then the program of each envelope."""
        self.lifts = lifts
        self.programs = [lifted.program for lifted in lifts]
        self.is_lifted = any(lifted.program is not lifted.source for lifted in lifts)
        ends = np.cumsum([0] + [program.size for program in self.programs]).tolist()
        self.size: int = ends[-1]
        self.spans = [slice(*span) for span in pairwise(ends)]  # of each program in y
        self.signs = [1.0] + [-1.0] * len(envelopes)  # of each program
        self.side = np.repeat(self.signs, np.diff(ends))  # the same for each unknown
        self.linear = self.side * np.concatenate([program.linear for program in self.programs])
        self._couplings: list[Sequence[Coupling]] = [(), *(e.couplings for e in envelopes)]
        # The smooth terms on y, their programs' signs, and the places of those that follow x.
        self.terms: list[Smooth] = []
        self.term_signs: list[float] = []
        self.coupled: list[int] = []
        for number in range(len(lifts)):
            self._add_terms(number)

    def _add_terms(self, number: int) -> None:
        terms, couplings = self.programs[number].smooth, self._couplings[number]
        own = len(terms) - len(couplings)
        self.terms += [replace(t, matrix=self.on_y(t.matrix, number)) for t in terms[:own]]
        for term, coupling in zip(terms[own:], couplings, strict=True):
            self.coupled.append(len(self.terms))
            matrix = self.on_y(term.matrix, number, coupling)
            self.terms.append(replace(term, matrix=matrix, offset=-coupling.offset))
        self.term_signs += [self.signs[number]] * len(terms)

    def on_y(self, matrix: LinearMap, number: int, coupling: Coupling | None = None) -> LinearMap:
        """A map on that program's unknowns as one on y, less the coupling's on x."""
        span, rows = self.spans[number], matrix.shape[0]
        if matrix.is_sparse and coupling is None:
            own = matrix.sparse()
            return wrap(
                sp.csr_array((own.data, own.indices + span.start, own.indptr), (rows, self.size))
            )
        before = (
            zeros(rows, span.start)
            if coupling is None
            else widen(-coupling.bound.matrix, span.start)
        )
        parts = [before, matrix, zeros(rows, self.size - span.stop)]
        return stack_columns([part for part in parts if part.shape[1]])

    def program_at(self, number: int, y: Array) -> Program:
        """That program, with its last terms following x."""
        x = y[: self.lifts[0].source.size]
        return following(
            self.lifts[number].source, self._couplings[number], lambda matrix: matrix @ x
        )
