"""A program as a quadratic that is diagonal in a fast basis, plus blocks."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from nrcmodel.linalg.arrays import Array
from nrcmodel.linalg.maps import identity
from nrcmodel.linalg.spectra import Basis, Gram, Grid
from nrcmodel.model import smooth
from nrcmodel.model.multipliers import Multipliers
from nrcmodel.model.program import Program, Rows
from nrcmodel.solvers.pdhg.blocks import (
    BallBlock,
    DualBlock,
    LossBlock,
    NormBlock,
    NuclearBlock,
    RangeBlock,
)
from nrcmodel.solvers.pdhg.iteration import PdhgIteration
from nrcmodel.solvers.pdhg.majorant import VaryingGram

_SHIFT_INVARIANT = 0.5  # a fast basis is used if a symbol in it misses a map by less than this


class PdhgForm:
    def __init__(self, program: Program, start: Array) -> None:
        """The curvature of terms that are not quadratic is taken at ``start``."""
        terms, grids = program.smooth, program.all_grids()
        self.second_derivatives = smooth.second_derivatives(terms, program.images(start))
        self.norm = NormBlock(program.norm) if program.norm else None
        self._nuclear = [NuclearBlock(program, number) for number in range(len(program.nuclear))]
        self._rows = RangeBlock(program.rows) if len(program.rows) else None
        self._balls = [BallBlock(ball) for ball in program.balls]
        box = Rows(identity(program.size), program.lower, program.upper)
        self.box = RangeBlock(box) if program.has_bounds else None
        listed = (self.norm, *self._nuclear, self._rows, *self._balls, self.box)
        self.nonsmooth: list[DualBlock] = [block for block in listed if block]

        quadratics = {
            n: Gram(t.matrix, t.weights, grids) for n, t in enumerate(terms) if t.quadratic
        }
        losses = [
            LossBlock(program, n, float(w.mean())) for n, w in enumerate(self.second_derivatives)
        ]
        grams = {b: Gram(b.matrix, b.scales, grids) for b in (*losses, *self.nonsmooth)}
        if self.norm and VaryingGram.suits(grams[self.norm]):
            grams[self.norm] = VaryingGram(self.norm.matrix, self.norm.scales, grids)
        basis, self._exact = _choose_basis(grids, quadratics, list(grams.values()))
        self.losses = [block for number, block in enumerate(losses) if number not in self._exact]
        self.blocks = [*self.losses, *self.nonsmooth]
        self.symbols = {block: _metric_of(grams[block], basis) for block in self.blocks}
        # The factor by which each map typically lengthens a vector.
        self.gains = {
            b: float(s.mean() / np.mean(b.scales)) ** 0.5 for b, s in self.symbols.items()
        }
        self._curvature = sum(self._exact.values(), np.zeros(len(basis.counts)))
        self.iteration = PdhgIteration(basis, self.blocks, list(self.symbols.values()))

        data = sum((self.symbols[block] for block in self.losses), self._curvature)
        self.top = float(data.max()) or 1.0  # the largest curvature
        self.unit = float(np.average(data, weights=basis.counts)) ** 0.5 or 1.0  # the mean's root
        metric = np.full(program.size, self.unit**2)
        if len(grids) > 1 or basis.kind == "identity":  # variables may have units of their own
            metric = smooth.metric_of(program, self.second_derivatives)
        self.inverse = 1 / metric

    def follow(self, program: Program) -> None:
        """Take the weights, offsets and linear term of this program."""
        for block in self.blocks:
            block.follow(program)
        exact = [program.smooth[number] for number in self._exact]
        slopes = (term.weights * term.offset for term in exact)
        self.iteration.pose(self._curvature, smooth.gradient_from(program.linear, exact, slopes))

    def multipliers(self, duals: Mapping[DualBlock, Array]) -> Multipliers:
        return Multipliers(
            norm=duals[self.norm] if self.norm else None,
            nuclear=tuple(duals[block] for block in self._nuclear),
            rows=duals[self._rows] if self._rows else None,
            balls=tuple(duals[block] for block in self._balls),
        )


def _metric_of(gram: Gram, basis: Basis) -> Array:
    return gram.bound(basis) if isinstance(gram, VaryingGram) else gram.symbol(basis)


def _choose_basis(
    grids: Sequence[Grid], quadratics: Mapping[int, Gram], others: Sequence[Gram]
) -> tuple[Basis, dict[int, Array]]:
    """A basis, and the symbol of each quadratic term that is diagonal in it."""

    def diagonalised(basis: Basis) -> dict[int, Array]:
        symbols = {number: gram.symbol(basis) for number, gram in quadratics.items()}
        return {n: symbol for n, symbol in symbols.items() if not quadratics[n].miss(basis, symbol)}

    def is_exact(gram: Gram, basis: Basis) -> bool:
        return not gram.miss(basis, gram.symbol(basis))

    spread = {number for number, gram in quadratics.items() if not gram.is_diagonal}
    fourier = Basis("fourier", grids)
    exact = diagonalised(fourier)
    if spread - set(exact):
        cosine = Basis("cosine", grids)
        found = diagonalised(cosine)
        # No cosine symbol bounds a map that wraps round: a slow cosine has a jump at the seam.
        wraps = (is_exact(gram, fourier) and not is_exact(gram, cosine) for gram in others)
        if len(found) > len(exact) and not any(wraps):
            return cosine, found
    misses = (g.miss(fourier, g.symbol(fourier)) for g in reversed(others) if not g.is_diagonal)
    if spread & set(exact) or any(miss < _SHIFT_INVARIANT for miss in misses):
        return fourier, exact
    return Basis("identity", grids), {n: g.diagonal for n, g in quadratics.items() if g.is_diagonal}
