"""Terms in cone form, and the multipliers that show an answer to be optimal."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import scipy.sparse as sp

from nrcmodel.linalg.arrays import Array
from nrcmodel.linalg.cones import Cones
from nrcmodel.model.program import Affine


@dataclass(frozen=True, eq=False)
class ConeBlock:
    """matrix @ (t, own) + offset ∈ cones, for an argument t and variables of the block's own."""

    matrix: sp.csr_array
    offset: Array
    cones: Cones
    inputs: int  # the length of t

    @property
    def own(self) -> int:
        return int(self.matrix.shape[1] - self.inputs)


@dataclass(frozen=True, eq=False)
class ConeSolution:
    """A primal-dual solution of a block whose own variables cost linear·own + ½ Σ square·own²."""

    block: ConeBlock
    argument: Affine
    linear: Array
    square: Array
    own: Array
    slack: Array  # in the cones
    dual: Array  # in their duals
    # The dual values of the CVXPY constraints behind the block, by their ids.
    duals_of: Callable[[Array], Mapping[int, Any]] | None = None


@dataclass(frozen=True, eq=False)
class Multipliers:
    """A subgradient of each nonsmooth term with respect to its argument; None counts as zero.

    That of a row is positive at its upper limit. The box's is what the others leave.
    """

    norm: Array | None = None
    nuclear: tuple[Array, ...] = ()
    rows: Array | None = None
    balls: tuple[Array, ...] = ()
    conic: ConeSolution | None = None
