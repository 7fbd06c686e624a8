"""Minimise ½xᵀQx + c·x + Σ φ(Kx) by the primal-dual method of Chambolle and Pock.

Its metric S on x is diagonal in a fast basis, and so is Q. With S = Σ ρ·KᵀK the method is ADMM;
it converges for any S above that, so S starts from each KᵀK's symbol and grows where a move shows
it to be too small.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from nrcmodel.linalg.arrays import Array
from nrcmodel.linalg.spectra import Basis
from nrcmodel.solvers.pdhg.blocks import Block

_RELAXATION = 1.8  # it converges below 2
# A move may overshoot the metric by the first factor; the metric then grows by the second.
_SLACK, _GROWTH = 1.02, 1.1
_ROUNDINGS = 1e3  # a move within this many roundings of x says nothing about the metric
_FLOOR = 1e-9  # of the largest entry of the metric, for the directions that no term sees


class PdhgIteration:
    """``real`` is the precision of the state. Memory sets the pace, so single is much faster."""

    def __init__(self, basis: Basis, blocks: Sequence[Block], symbols: Sequence[Array]) -> None:
        """``symbols`` are those of the blocks' KᵀK, with their scales."""
        self.basis = basis
        self._blocks = blocks
        self._symbols = list(symbols)
        # The iterate, set by ``start``.
        self.real: type = np.float64
        self.x: Array = np.zeros(0)
        self.coefficients: Array = np.zeros(0)  # of the relaxed x, in the basis
        self.duals: list[Array] = []
        # The quadratic, set by ``pose``, and the step sizes, set by ``retune``.
        self._curvature: Array = np.zeros(0)
        self._linear: Array = np.zeros(0)
        self._metric: Array = np.zeros(0)
        self._inverse: Array = np.zeros(0)
        self._steps: list[Array | float] = []
        self.mean_curvature = 0.0  # what turns an error in x into one in the gradient

    def start(self, x: Array, real: type) -> None:
        """Go on from x and the blocks' multipliers. The blocks must then follow a program."""
        self.real = real
        self.x = x.astype(real)
        self.coefficients = self.basis.forward(self.x).copy()
        for block in self._blocks:
            block.start(self.x)
        self.duals = [block.dual for block in self._blocks]

    def pose(self, curvature: Array, linear: Array) -> None:
        """Q's symbol, and c."""
        self._curvature = curvature.astype(self.real)
        self._linear = linear.astype(self.real)
        self.retune()

    def retune(self) -> None:
        """Follow a change in the step sizes."""
        pairs = zip(self._blocks, self._symbols, strict=True)
        self._metric = sum((block.rho * symbol for block, symbol in pairs), 0 * self._curvature)
        total = self._metric + self._curvature
        self._inverse = (-1 / np.maximum(total, _FLOOR * total.max())).astype(self.real)
        self.mean_curvature = float(total.mean())
        self._steps = [block.cast(block.rho * block.scales) for block in self._blocks]

    def travels(self, since: Array) -> list[float]:
        """The distance of x from these coefficients, in each block's symbol."""
        squares = self.basis.squares(self.coefficients - since)
        return [float(symbol @ squares) ** 0.5 for symbol in self._symbols]

    def step(self, guarded: bool) -> None:
        """One iteration. ``x`` and ``duals`` are its answer, and the state runs on past them."""
        blocks = self._blocks
        gradient = self._linear.copy()
        for block in blocks:
            gradient += block.adjoint_of_dual()
        gradient = self.basis.forward(gradient)
        gradient += self._curvature * self.coefficients
        while True:
            move = gradient * self._inverse
            x = self.basis.backward(self.coefficients + move)
            changes = [block.at(x) - block.image for block in blocks]
            if not guarded or self._is_stable(move, changes):
                break
        self.x, self.duals = x, []
        move *= _RELAXATION
        self.coefficients += move
        for block, change, steps in zip(blocks, changes, self._steps, strict=True):
            point = change + change
            point += block.image
            point *= steps
            point += block.dual
            dual = block.dual_prox(point, steps)
            self.duals.append(dual)
            change *= _RELAXATION
            block.image += change
            block.dual = block.dual * (1 - _RELAXATION)
            block.dual += _RELAXATION * dual

    def _is_stable(self, move: Array, changes: Sequence[Array]) -> bool:
        """Whether the metric covers this move. If not, it is raised."""
        squares = self.basis.squares(move)
        needs = [
            float(c @ c) * b.scales if np.ndim(b.scales) == 0 else float((b.scales * c) @ c)
            for b, c in zip(self._blocks, changes, strict=True)
        ]
        asked = sum(block.rho * need for block, need in zip(self._blocks, needs, strict=True))
        total = float(squares.sum())
        rounding = _ROUNDINGS * float(np.finfo(self.real).eps)
        is_rounding = total <= rounding**2 * float(self.basis.squares(self.coefficients).sum())
        if not math.isfinite(asked):
            return True  # no metric would help, and the next measurement finds the overflow
        if is_rounding or asked <= _SLACK * float(self._metric @ squares):
            return True
        for number, (need, symbol) in enumerate(zip(needs, self._symbols, strict=True)):
            has = float(symbol @ squares)
            if need > 2 * has:  # the move lies where the symbol is nearly zero
                self._symbols[number] = symbol + (need - has) / total
            elif need > has:
                self._symbols[number] = symbol * (_GROWTH * need / has)
        self.retune()
        return False
