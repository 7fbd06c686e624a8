"""The whole model, J(x) = F₁(x) − Σ envelopes(x), before and after B is designed."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from nrcmodel.linalg.arrays import DENSE_ENTRIES, Array
from nrcmodel.linalg.blocks import product_entries, stack_rows
from nrcmodel.linalg.maps import LinearMap
from nrcmodel.linalg.nullspace import restricted
from nrcmodel.model.losses import Loss
from nrcmodel.model.program import Affine, Program, Smooth

# Whether a designed B is a multiple of the identity: never, where H allows, or always.
ScalarDesign = Literal["never", "prefer", "always"]


@dataclass(frozen=True, eq=False)
class Curvature:
    """The matrix Mᵀ diag(weights) M: one term's part of H, or one penalty's part of K."""

    matrix: LinearMap
    weights: Array
    label: str = ""

    def root(self) -> LinearMap:
        if (self.weights == 1).all():
            return self.matrix
        return self.matrix.scale_rows(np.sqrt(self.weights))

    def times(self, factors: Array | float) -> Curvature:
        """The part with its weights scaled, and without the rows that then have none."""
        weights = self.weights * factors
        if weights.all():
            return Curvature(self.matrix, weights, self.label)
        kept = np.flatnonzero(weights)
        return Curvature(self.matrix.rows(kept), weights[kept], self.label)


def stacked_root(parts: Sequence[Curvature], width: int) -> LinearMap:
    """R with RᵀR the sum of the parts."""
    return stack_rows([part.root() for part in parts], width)


def diagonal_of(parts: Sequence[Curvature], width: int) -> Array:
    return sum((part.matrix.column_squares(part.weights) for part in parts), np.zeros(width))


def restricted_parts(parts: Sequence[Curvature], basis: LinearMap) -> list[Curvature] | None:
    """The parts in the basis's coordinates, or None if they would be too large."""
    if not all(part.matrix.is_explicit for part in parts):
        return None
    if sum(product_entries(part.matrix, basis) for part in parts) > DENSE_ENTRIES:
        return None
    return [replace(part, matrix=restricted(part.matrix, basis)) for part in parts]


@dataclass(frozen=True, eq=False)
class Penalty:
    """The concave part of one penalty: −weight · (psi2 □ phi)(argument(x))."""

    key: int  # CVXPY's id of the user's expression
    label: str
    weight: float
    argument: Affine
    is_complex: bool  # the argument, and B's columns, stack real over imaginary parts
    B: float | LinearMap | None
    theta: float
    scalar_design: ScalarDesign
    eta: Loss
    kappa: float
    smoothing: Hashable  # tells smoothings apart
    is_enhancement: bool  # with B = 0 it is psi1 itself, and not psi1 less the minimum of psi2
    kernel_of_argument: Callable[[], Program]  # weight · psi2(z), over (z, own variables)
    kernel_of_model: Callable[[], Program]  # weight · psi2(argument(v)), over (v, own variables)
    is_adaptive: bool = False  # then its weights have an effect, even where B = 0
    members: tuple[Penalty, ...] = ()  # the penalties that were joined into this one


@dataclass(frozen=True, eq=False)
class Model:
    convex: Program  # F₁
    penalties: tuple[Penalty, ...]
    declarations: tuple[Curvature, ...]
    unread: tuple[str, ...]  # convex terms whose curvature is not known
    rounded: tuple[Smooth, ...]  # what was added to quadratic forms that rounding made indefinite
    kernel_of: Callable[[Mapping[int, float]], Program]  # the sum of kernels with these weights


@dataclass(frozen=True, eq=False)
class Coupling:
    """A smooth term of an envelope's program takes the offset −(matrix @ x + offset).

    The envelope's curvature in x is at most that of ``bound``.
    """

    bound: Curvature
    offset: Array


@dataclass(frozen=True, eq=False)
class Envelope:
    """h(x) = the minimum of the program, whose last smooth terms follow x by the couplings."""

    penalty: Penalty
    program: Program
    couplings: tuple[Coupling, ...]
    B: float | LinearMap | None  # None where B is implicit


def following(
    program: Program, couplings: Sequence[Coupling], image: Callable[[LinearMap], Array]
) -> Program:
    """An envelope's program at the x with these images."""
    own = len(program.smooth) - len(couplings)
    pairs = zip(program.smooth[own:], couplings, strict=True)
    moved = (replace(term, offset=-image(c.bound.matrix) - c.offset) for term, c in pairs)
    return replace(program, smooth=(*program.smooth[:own], *moved))


def concavity(envelopes: Sequence[Envelope]) -> list[Curvature]:
    """The parts of K, the upper bound on these envelopes' curvature."""
    return [coupling.bound for envelope in envelopes for coupling in envelope.couplings]
