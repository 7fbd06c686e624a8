"""A Newton step on the tilt, for when every step is quadratic on the face that it ended on.

While the faces stay, the DCA map is affine, and the undamped step lands on its fixed point.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from nrcmodel.model import matrices
from nrcmodel.model.factors import solve_definite
from nrcmodel.model.matrices import Array, Matrix
from nrcmodel.model.nrc import Envelope
from nrcmodel.steps.protocol import Face

_RIDGE = 1e-10  # repeated columns make a face's Hessian singular


class FaceModel:
    """With C and E the couplings' matrices on the faces, and G the z-step's Hessian, the tilt
    follows x by C − E·G⁻¹·EᵀC, and the envelope has the Hessian CᵀC − CᵀE·G⁻¹·EᵀC.
    """

    def __init__(self, envelopes: Sequence[Envelope], faces: Sequence[Face]) -> None:
        """``faces`` has the x-step's, then those of the envelopes."""
        self._scales, free = faces[0].scales, faces[0].free
        self._convex, self._concave = faces[0].hessian(_RIDGE), np.zeros((len(free), len(free)))
        self._pieces = []
        for envelope, face in zip(envelopes, faces[1:], strict=True):
            bounds = [coupling.bound for coupling in envelope.couplings]
            terms = envelope.program.smooth[-len(bounds) :]
            weights = [bound.weights for bound in bounds]
            C = _roots_on([bound.matrix for bound in bounds], weights, faces[0])
            E = _roots_on([term.matrix for term in terms], weights, face)
            cross = following = matrices.dense(E.T @ C)
            if cross.size:
                following = np.linalg.solve(face.hessian(_RIDGE), cross)
            self._concave += matrices.dense(C.T @ C) - cross.T @ following
            self._pieces.append((C, E, following))

    def move(self, change: Array, damping: float) -> Array | None:
        """What to add to the map's output, which differed from its input by ``change``.

        The whole step is at most 1/damping times as long as the plain one. None if J, with its
        concave part scaled by 1 − damping, is not safely convex on the face.
        """
        if not len(self._convex):
            return None
        pull, start = np.zeros(len(self._convex)), 0
        for C, _, _ in self._pieces:
            pull += change[start : start + C.shape[0]] @ C
            start += C.shape[0]
        hessian = self._convex - (1 - damping) * self._concave
        solved = solve_definite(hessian, (1 - damping) * pull)
        if solved is None or (not damping and (solved[1] < 1e-3 * self._scales).any()):
            return None
        move = solved[0]
        return np.concatenate([C @ move - E @ (follow @ move) for C, E, follow in self._pieces])


def _roots_on(parts: Sequence[Matrix], weights: Sequence[Array], face: Face) -> Matrix:
    pairs = zip(parts, weights, strict=True)
    roots = [matrices.scale_rows(face.columns(part), np.sqrt(w)) for part, w in pairs]
    return matrices.stack_rows(roots, len(face.free))
