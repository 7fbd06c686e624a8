"""Choose the next u by extrapolation. The driver rejects any choice that raises J."""

from __future__ import annotations

import numpy as np

from nrcmodel.linalg.arrays import Array
from nrcmodel.solve.anderson import Anderson
from nrcmodel.solve.dca.faces import FaceModel
from nrcmodel.solve.dca.subproblems import Point, Subproblems
from nrcmodel.solvers.outcomes import (
    Face,
)

# Levenberg-Marquardt damping, from 0 (Newton's step) to 1 (the plain one).
_LEAST_DAMPING, _AFTER_REJECTION = 0.01, 0.1
_NO_DAMPING = _LEAST_DAMPING / 16  # two good steps on a settled face end the damping
_MOMENTUM = 0.5  # about Nesterov's for a map that contracts by 0.9
_CHEAP_ORDER = 200  # a model of a face this small costs less than an iteration


class Accelerator:
    """A damped Newton step where the steps know their faces, momentum while z-steps are truncated,
    and Anderson mixing elsewhere.
    """

    def __init__(self, subproblems: Subproblems, size: int, enabled: bool) -> None:
        self._envelopes = [envelope for envelope in subproblems.envelopes if envelope.couplings]
        self._enabled = enabled and size > 0
        self._mixer = Anderson(size)
        self._model: FaceModel | None = None
        self._faces: list[Face] | None = None
        self._damping = 0.0
        self._plain = np.zeros(0)  # the last iteration's own u
        self._change = np.zeros(0)  # by which that differs from the u that it was given

    def propose(self, u: Array, point: Point) -> Array:
        """The next u, after an iteration took this one to the point."""
        if not self._enabled:
            return point.u
        before = self._plain
        self._plain, self._change = point.u, point.u - u
        if any(z.solution.truncated for z in point.steps[1:]):  # the map is then too rough to fit
            self._model = None
            self._mixer.forget()
            return point.u + _MOMENTUM * (point.u - before) if len(before) else point.u
        mixed = self._mixer.propose(u, point.u)
        settled = _are_same(point.faces, self._faces)
        self._faces = point.faces
        # A model of a large face costs several iterations, so it waits until the face is settled.
        if point.faces is None or not (settled or _is_cheap(point.faces[0], len(point.x))):
            self._model = None
            return mixed
        if self._model is None or not settled:
            self._model = FaceModel(self._envelopes, point.faces)
        lessened = self._damping / (4 if settled else 2)
        self._damping = lessened if lessened >= _NO_DAMPING else 0.0
        return self._newton(self._model)

    def retreat(self) -> Array:
        """A more careful u after a rejection; in the end, the plain one."""
        self._mixer.forget()
        if self._model is None:
            return self._plain
        self._damping = max(3 * self._damping, _AFTER_REJECTION)
        return self._newton(self._model)

    def _newton(self, model: FaceModel) -> Array:
        while self._damping < 1:
            move = model.move(self._change, self._damping)
            if move is not None:
                return self._plain + move
            self._damping = max(4 * self._damping, _LEAST_DAMPING)
        self._damping = 1.0
        return self._plain


def _is_cheap(face: Face, unknowns: int) -> bool:
    return len(face.free) ** 2 <= _CHEAP_ORDER**2 + 4 * unknowns


def _are_same(first: list[Face] | None, second: list[Face] | None) -> bool:
    if first is None or second is None:
        return False
    return all(np.array_equal(a.free, b.free) for a, b in zip(first, second, strict=True))
