"""The optimality conditions of min ½xᵀPx + c·x subject to b − Ax in a cone.

They are Px + c + Aᵀz = 0 and z = Π(z + Ax − b), with Π the projection on the dual cone. An
interior-point method meets the second to only about the root of its gap on second-order cones,
and a Newton step on these equations supplies the remaining digits.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from nrcmodel.linalg.arrays import Array, length, positive_or_one
from nrcmodel.linalg.cones import Cones
from nrcmodel.linalg.groups import Groups
from nrcmodel.linalg.maps import Diagonal, LinearMap, selection
from nrcmodel.linalg.symmetric.pattern import Pattern
from nrcmodel.linalg.symmetric.sparse import SparseFactoriser

_POLISH_ROWS = 30_000  # beyond this the factorisation costs more than the solve did
_POLISH_ENTRIES = 4e6  # in the dense blocks that the cones put into the Jacobian
_POLISH_STEPS = 6  # two or three are usual
# The Jacobian's eigenvalues keep this far from 0 and 1. That makes the system quasi-definite, and
# regular where the multipliers are not unique. Its square must stay well above rounding.
_REGULARISER = 1e-7
_POLISHED = 1e-11  # relative to the multipliers


class Conditions:
    def __init__(self, A: sp.sparray, cones: Cones) -> None:
        self._A, sizes = A, cones.soc
        self._zero, self._linear = cones.zero, cones.zero + cones.nonneg
        self._known = self._linear + int(sizes.sum())  # the rows on which Π is computed
        self._heads = np.cumsum(sizes) - sizes
        self._cones = Groups(np.repeat(np.arange(len(sizes)), sizes), len(sizes))
        self.can_polish = (
            self._known == A.shape[0] <= _POLISH_ROWS and sizes @ sizes <= _POLISH_ENTRIES
        )

    def error(self, p: Array, c: Array, b: Array, x: Array, z: Array, slack: Array) -> float:
        """The length of the residual. On other cones the solver's slack and gap stand in."""
        rest = slice(self._known, None)
        gap = abs(float(slack[rest] @ z[rest]))
        return max(
            length(self._residual(p, c, b, x, z)),
            length((self._A @ x + slack - b)[rest]),
            min(gap / (length(z) or 1.0), gap**0.5),
        )

    def _in_cones(self, b: Array, x: Array, z: Array, slack: Array) -> tuple[Array, Array]:
        """A complementary dual and slack near these, by Moreau's decomposition."""
        point, z, slack = (z + self._A @ x - b)[: self._known], z.copy(), slack.copy()
        z[: self._known] = self._project(point)
        slack[: self._known] = z[: self._known] - point
        return z, slack

    def polish(
        self, p: Array, c: Array, b: Array, x: Array, z: Array, slack: Array
    ) -> tuple[Array, Array, Array]:
        """The best triple that a few semismooth Newton steps meet."""
        A, residual = self._A, self._residual(p, c, b, x, z)
        least, best = length(residual), (x, z, slack)
        for _ in range(_POLISH_STEPS):
            try:
                move = self._newton_step(p, z + A @ x - b, residual)
            except np.linalg.LinAlgError:
                break
            x, z = x + move[: len(x)], z + move[len(x) :]
            residual = self._residual(p, c, b, x, z)
            if length(residual) < least:
                least, best = length(residual), (x, *self._in_cones(b, x, z, slack))
            if least <= _POLISHED * length(z):
                break
        return best

    def _newton_step(self, p: Array, point: Array, residual: Array) -> Array:
        """The second equation is divided by Π's Jacobian J, which makes the system symmetric."""
        inverse, one = self._inverse_jacobian(point), sp.eye_array(len(point))
        blocks = [[sp.diags_array(p + _REGULARISER), self._A.T], [None, one - inverse]]
        upper = sp.triu(sp.block_array(blocks))
        pattern, numbers = Pattern.of(upper.row, upper.col, len(residual))
        solve = SparseFactoriser(pattern).factor(np.bincount(numbers, upper.data))
        return solve(np.append(-residual[: len(p)], inverse @ residual[len(p) :]))

    def _residual(self, p: Array, c: Array, b: Array, x: Array, z: Array) -> Array:
        projected = self._project((z + self._A @ x - b)[: self._known])
        return np.concatenate([p * x + c + self._A.T @ z, z[: self._known] - projected])

    def _project(self, point: Array) -> Array:
        projected = point.copy()
        signed = projected[self._zero : self._linear]
        np.maximum(signed, 0, out=signed)
        if len(self._heads):
            above, below, unit = self._spectrum(projected[self._linear :])
            above, below = np.maximum(above, 0), np.maximum(below, 0)
            projected[self._linear :] = self._cones.times(unit, (above - below) / 2)
            projected[self._linear + self._heads] = (above + below) / 2
        return projected

    def _spectrum(self, entries: Array) -> tuple[Array, Array, Array]:
        """For each cone's (t, w): t + ‖w‖, t − ‖w‖ and (0, w/‖w‖)."""
        tails = entries.copy()
        tails[self._heads] = 0
        norms, heads = self._cones.norms(tails), entries[self._heads]
        unit = self._cones.times(tails, 1 / positive_or_one(norms))
        return heads + norms, heads - norms, unit

    def _inverse_jacobian(self, point: Array) -> sp.sparray:
        """That of the derivative of Π, from its eigenvalues."""
        active = (point[: self._linear] > 0) | (np.arange(self._linear) < self._zero)
        linear = sp.diags_array(_inverted(active))
        if not len(self._heads):
            return linear
        above, below, unit = self._spectrum(point[self._linear :])
        edge = (above > 0) & (below < 0)
        tangent = _inverted(np.where(edge, above / np.where(edge, above - below, 1), below >= 0))
        head, labels = np.zeros(len(unit)), self._cones.labels
        head[self._heads] = 1
        cones: LinearMap = Diagonal(tangent[labels])
        for sign, eigenvalue in ((1, 1.0), (-1, 0.0)):  # along the edge, and across it
            axes = selection(labels, len(edge), head + sign * unit)
            factors = _inverted(eigenvalue) - tangent
            cones = cones + axes.scale_columns(edge * factors / 2) @ axes.T
        return sp.block_diag([linear, cones.sparse()], format="csr")


def _inverted(eigenvalues: Array | float) -> Array:
    return 1 / np.clip(1.0 * eigenvalues, _REGULARISER, 1 - _REGULARISER)
