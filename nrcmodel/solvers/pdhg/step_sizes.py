"""The dual step size ρ of each block: a first guess, then what the iterates show to be better."""

from __future__ import annotations

import numpy as np

from nrcmodel.linalg.arrays import EPS, Array, length, ratio
from nrcmodel.model import smooth
from nrcmodel.model.program import Program
from nrcmodel.solvers.pdhg.blocks import DualBlock, LossBlock, NormBlock
from nrcmodel.solvers.pdhg.form import PdhgForm

# The first guesses: for a norm its weight over this share of a typical entry of x, and for a loss
# and a constraint these shares of the data term's curvature.
_NORM_SHARE, _LOSS_SHARE, _SET_SHARE = 0.25, 0.5, 0.1
# With less than this on a loss the iterates ring, and two steps that follow each other diverge. The
# second is for a loss whose curvature varies, and may be far below its first value.
_LEAST_SHARE, _LEAST_IF_CURVED = 0.25, 0.02
_USUAL_CONTRAST = 0.3  # of images without an offset, for which those shares hold
_LEAST_WAIT, _WAIT_SHARE = 8, 0.1  # iterations between changes: this many, or a share of all so far
_IMBALANCE = 40  # a norm's ρ falls once stationarity is this many times the other errors
_LARGEST_STEP, _RANGE = 4.0, 1e6  # the factor of one change, and of all of them


class StepSizes:
    """ρ moves halfway, in logarithms, to the ratio of the dual's travel to that of x.

    That ratio balances the two in the norm in which the method contracts (Applegate et al.).
    x counts in the block's share of the metric, which also holds back what K does not see.

    A norm's ρ moves all the way, and so swings: flat regions settle while it is large, and edges
    while it is small. Its dual can drift on where x is flat, so the errors' balance caps it too.
    """

    def __init__(self, form: PdhgForm, program: Program, start: Array, is_alone: bool) -> None:
        """``is_alone`` says that no other step follows this one."""
        self._is_alone = is_alone
        entry = max(length(start), smooth.data_size(program) / form.top**0.5 * (not start.any()))
        guess = start - smooth.gradient(program, program.images(start)) / form.top
        # The spread of x over its size. Differences, which set a norm's scale, ignore an offset.
        contrast = ratio(length(guess - guess.mean()), length(guess))
        self.contrast = contrast if contrast > EPS**0.5 else 1.0  # a constant tells nothing
        entry *= min(self.contrast / _USUAL_CONTRAST, 1.0)
        self.entry = entry = entry / program.size**0.5 or 1.0  # a typical one of x
        for block in form.blocks:
            if block is form.norm:
                block.rho = 1 / (_NORM_SHARE * entry)
            elif block in form.losses:
                block.rho = _LOSS_SHARE
            else:
                block.rho = _SET_SHARE * form.unit**2 / (float(form.symbols[block].mean()) or 1.0)
        self._first = {block: block.rho for block in form.blocks}
        self._iteration = form.iteration
        self._marks: tuple[Array, list[Array]] | None = None
        self._next = 0.0

    def adapt(self, count: int, imbalance: float) -> bool:
        """Whether the step sizes may have changed, after this many iterations.

        ``imbalance`` is the error in the nonsmooth terms' conditions over that in stationarity.
        """
        if count < self._next:
            return False
        self._next = count + max(_LEAST_WAIT, _WAIT_SHARE * count)
        if self._marks is not None:
            travels = self._iteration.travels(self._marks[0])
            for block, dual, travel in zip(self._first, self._marks[1], travels, strict=True):
                if travel:
                    dual_travel = length((block.dual - dual) / block.cast(np.sqrt(block.scales)))
                    self._move(block, dual_travel / travel / block.rho, imbalance)
        self._marks = self._iteration.coefficients.copy(), [b.dual.copy() for b in self._first]
        return True

    def _move(self, block: DualBlock, wanted: float, imbalance: float) -> None:
        factor = wanted**0.5
        if isinstance(block, NormBlock):
            factor = min(wanted, _IMBALANCE * imbalance)
            factor *= min(factor, 1.0)  # x barely moves while ρ is too large, so it falls faster
        factor = min(max(factor, 1 / _LARGEST_STEP), _LARGEST_STEP)
        first = self._first[block]
        least = first / _RANGE
        if isinstance(block, LossBlock) and not self._is_alone:
            least = _LEAST_SHARE if block.is_quadratic else _LEAST_IF_CURVED
        block.rho = float(np.clip(block.rho * factor, least, first * _RANGE))
