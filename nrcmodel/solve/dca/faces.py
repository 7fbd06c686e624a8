"""A Newton step on u, for when every step is quadratic on the face that it ended on.

While the faces stay, the DCA map is affine, and the undamped step lands on its fixed point.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from nrcmodel.linalg.arrays import Array
from nrcmodel.linalg.blocks import stack_rows
from nrcmodel.linalg.factors import solve_definite
from nrcmodel.linalg.maps import LinearMap
from nrcmodel.model.nrc import Envelope
from nrcmodel.solvers.outcomes import (
    Face,
)

_LEAST_PIVOT = 1e-3  # below it J is nearly flat on the face, and an undamped step would run off


class FaceModel:
    """With C and E the couplings' matrices on the faces, and G the z-step's Hessian, u
    follows x by C − E·G⁻¹·EᵀC, and the envelope has the Hessian CᵀC − CᵀE·G⁻¹·EᵀC.
    """

    def __init__(self, envelopes: Sequence[Envelope], faces: Sequence[Face]) -> None:
        """``faces`` has the x-step's, then those of the envelopes."""
        self._scales, free = faces[0].scales, faces[0].free
        self._convex, self._concave = faces[0].hessian(), np.zeros((len(free), len(free)))
        self._pieces = []
        for envelope, face in zip(envelopes, faces[1:], strict=True):
            bounds = [coupling.bound for coupling in envelope.couplings]
            terms = envelope.program.smooth[-len(bounds) :]
            weights = [bound.weights for bound in bounds]
            C = _roots_on([bound.matrix for bound in bounds], weights, faces[0])
            E = _roots_on([term.matrix for term in terms], weights, face)
            cross = following = (E.T @ C).dense()
            if cross.size:
                following = np.linalg.solve(face.hessian(), cross)
            self._concave += C.gram().dense() - cross.T @ following
            self._pieces.append((C, E, following))

    def move(self, change: Array, damping: float) -> Array | None:
        """What to add to the map's output, which differed from its input by ``change``.

        The whole step is at most 1/damping times as long as the plain one. None if J, with its
        concave part scaled by 1 − damping, is not safely convex on the face.
        """
        if not len(self._convex):
            return None
        gradient, start = np.zeros(len(self._convex)), 0
        for C, _, _ in self._pieces:
            gradient += C.adjoint(change[start : start + C.shape[0]])
            start += C.shape[0]
        hessian = self._convex - (1 - damping) * self._concave
        solved = solve_definite(hessian, (1 - damping) * gradient)
        if solved is None or (not damping and (solved[1] < _LEAST_PIVOT * self._scales).any()):
            return None
        move = solved[0]
        return np.concatenate([C @ move - E @ (follow @ move) for C, E, follow in self._pieces])


def _roots_on(parts: Sequence[LinearMap], weights: Sequence[Array], face: Face) -> LinearMap:
    pairs = zip(parts, weights, strict=True)
    roots = [face.columns(part).scale_rows(np.sqrt(w)) for part, w in pairs]
    return stack_rows(roots, len(face.free))
