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
from nrcmodel.solvers.pdhg.blocks import DualBlock

_RELAXATION = 1.8  # it converges below 2
# A move may overshoot the metric by the first factor; the metric then grows by the second.
_SLACK, _GROWTH = 1.02, 1.1
_LONGEST_WAIT = 12  # iterations between tests of the metric, each of which costs half of one
_ROUNDINGS = 1e3  # a move within this many roundings of x says nothing about the metric
_FLOOR = 1e-9  # of the largest entry of the metric, for the directions that no term sees


class PdhgIteration:
    """``real`` is the precision of the state. Memory sets the pace, so single is much faster."""

    def __init__(self, basis: Basis, blocks: Sequence[DualBlock], symbols: Sequence[Array]) -> None:
        """``symbols`` are those of the blocks' KᵀK, with their scales."""
        self.basis = basis
        self._blocks = blocks
        self._symbols = list(symbols)
        self._passed = 0  # tests of the metric in a row
        self._wait = 0  # iterations until the next
        # The iterate, set by ``start``.
        self.real: type = np.float64
        self.coefficients: Array = np.zeros(0)  # of the relaxed x, in the basis
        self._stride: Array = np.zeros(0)  # their last change
        self.duals: list[Array] = []
        # The quadratic, set by ``pose``, and the step sizes, set by ``retune``.
        self._curvature: Array = np.zeros(0)
        self._is_curved = False
        self._linear: Array = np.zeros(0)
        self._metric: Array = np.zeros(0)
        self._minus_steps: Array = np.zeros(0)  # −(S + Q)⁻¹, which turns a gradient into a move
        self.mean_curvature = 0.0  # what turns an error in x into one in the gradient

    def start(self, x: Array, real: type) -> None:
        """Go on from x and the blocks' multipliers. The blocks must then follow a program."""
        self.real = real
        self._passed = self._wait = 0
        self.coefficients = self.basis.forward(x.astype(real))
        self._stride = np.zeros_like(self.coefficients)
        for block in self._blocks:
            block.start(real)
        self.duals = [block.dual for block in self._blocks]

    def pose(self, curvature: Array, linear: Array) -> None:
        """Q's symbol, and c."""
        self._curvature = curvature.astype(self.real)
        self._is_curved = bool(curvature.any())
        self._linear = linear.astype(self.real)
        self.retune()

    def retune(self) -> None:
        """Follow a change in the step sizes."""
        pairs = zip(self._blocks, self._symbols, strict=True)
        parts = (block.rho * symbol.astype(self.real, copy=False) for block, symbol in pairs)
        self._metric = sum(parts, 0 * self._curvature)
        total = self._metric + self._curvature
        self._minus_steps = -1 / np.maximum(total, _FLOOR * float(total.max()))
        self.mean_curvature = float(total.mean())
        for block in self._blocks:
            block.retune()

    def travels(self, since: Array) -> list[float]:
        """The distance of x from these coefficients, in each block's symbol."""
        squares = self.basis.squares(self.coefficients - since)
        return [float(symbol @ squares) ** 0.5 for symbol in self._symbols]

    def step(self) -> None:
        """One iteration. ``answer`` and ``duals`` are its result; the state runs on past them."""
        gradient = self._gradient()
        self._guard(gradient)
        move = np.multiply(gradient, self._minus_steps, out=gradient)
        ahead = move + move
        ahead += self.coefficients
        reflected = self.basis.backward(ahead, overwrite=True)
        self.duals = [block.dual_step(reflected, _RELAXATION) for block in self._blocks]
        move *= _RELAXATION
        self.coefficients += move
        self._stride = move

    def answer(self) -> Array:
        """The last iteration's x. Only a measurement needs it."""
        coefficients = self._stride * (1 / _RELAXATION - 1)
        coefficients += self.coefficients
        return self.basis.backward(coefficients, overwrite=True)

    def _gradient(self) -> Array:
        """That of the Lagrangian in x, in the basis."""
        total = self._linear.copy()
        for block in self._blocks:
            total += block.adjoint_of_dual()
        gradient = self.basis.forward(total)
        if self._is_curved:
            gradient += self._curvature * self.coefficients
        return gradient

    def _guard(self, gradient: Array) -> None:
        """Raise the metric until it covers the move. Each test that it passes delays the next."""
        self._wait -= 1
        if self._wait > 0:
            return
        while not self._is_stable(gradient * self._minus_steps):
            self._passed = 0
            self.retune()
        self._passed += 1
        self._wait = min(self._passed, _LONGEST_WAIT)

    def _is_stable(self, move: Array) -> bool:
        """Whether the metric covers this move. If not, its symbols are raised."""
        squares, change = self.basis.squares(move), self.basis.backward(move)
        needs = [block.squared_length(change) for block in self._blocks]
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
        return False
