"""The penalty ρ of each block: a first guess, and then what the iterates show to be better."""

from __future__ import annotations

import numpy as np

from nrcmodel.linalg.arrays import Array, length
from nrcmodel.model import smooth
from nrcmodel.model.program import Program
from nrcmodel.steps.splitting.blocks import Block
from nrcmodel.steps.splitting.split import Split

# The first guesses: for a norm its weight over this share of a typical entry of x, and for a loss
# and a constraint these shares of the data term's curvature.
_NORM_SHARE, _LOSS_SHARE, _SET_SHARE = 0.25, 0.5, 0.1
_LEAST_WAIT, _WAIT_SHARE = 8, 0.1  # sweeps between changes: this many, or a share of all so far
_LARGEST_STEP, _RANGE = 4.0, 1e6  # the factor of one change, and of all of them


class Penalties:
    """ρ moves halfway, in logarithms, to the ratio of the dual's travel to the image's.

    That ratio balances the two in the norm in which the method contracts (Applegate et al.).
    """

    def __init__(self, split: Split, program: Program, start: Array) -> None:
        entry = max(length(start), smooth.data_size(program) / split.top**0.5 * (not start.any()))
        entry = entry / program.size**0.5 or 1.0
        for block in split.blocks:
            if block is split.norm:
                block.rho = 1 / (_NORM_SHARE * entry)
            elif block in split.losses:
                block.rho = _LOSS_SHARE
            else:
                block.rho = _SET_SHARE * split.unit**2 / (float(split.symbols[block].mean()) or 1.0)
        self._first = {block: block.rho for block in split.blocks}
        self._marks: dict[Block, tuple[Array, Array]] = {}
        self._next = 0.0

    def adapt(self, count: int) -> bool:
        """Whether the penalties may have changed, after this many sweeps."""
        if count < self._next:
            return False
        self._next = count + max(_LEAST_WAIT, _WAIT_SHARE * count)
        for block, (dual, image) in self._marks.items():
            roots, first = np.sqrt(block.scales), self._first[block]
            if travel := length((block.image - image) * roots):
                factor = (length((block.dual - dual) / roots) / travel / block.rho) ** 0.5
                rho = block.rho * np.clip(factor, 1 / _LARGEST_STEP, _LARGEST_STEP)
                block.rho = float(np.clip(rho, first / _RANGE, first * _RANGE))
        self._marks = {block: (block.dual.copy(), block.image.copy()) for block in self._first}
        return True
