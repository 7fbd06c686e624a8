"""Choose the next tilt. The iteration rejects any choice that raises J."""

from __future__ import annotations

import numpy as np

from nrcmodel.dca.anderson import Anderson
from nrcmodel.dca.faces import FaceModel
from nrcmodel.dca.mapping import Mapping, Point
from nrcmodel.model.matrices import Array
from nrcmodel.steps.protocol import Face

_LEAST_DAMPING = 0.01


class Accelerator:
    """A damped Newton step where the steps know their faces, and Anderson mixing elsewhere."""

    def __init__(self, mapping: Mapping, size: int) -> None:
        self._envelopes = [envelope for envelope in mapping.envelopes if envelope.couplings]
        self._mixer = Anderson(size)
        self._model: FaceModel | None = None
        self._faces: list[Face] | None = None
        self._damping = 0.0

    def propose(self, given: Array, point: Point) -> Array:
        """The next input, after the map took ``given`` to the point."""
        self._plain, self._change = point.tilt, point.tilt - given
        mixed, faces, before = self._mixer.propose(given, point.tilt), point.faces, self._faces
        self._faces = faces
        settled = faces is not None and before is not None and all(map(_same, faces, before))
        # A model of a large face costs several iterations, so it waits until the face is settled.
        if faces is None or not (settled or len(faces[0].free) ** 2 <= 4e4 + 4 * len(point.x)):
            self._model = None
            return mixed
        if self._model is None or not settled:
            self._model = FaceModel(self._envelopes, faces)
        self._damping /= 4 if settled else 2
        self._damping *= self._damping >= _LEAST_DAMPING / 16
        return self._newton(self._model)

    def retreat(self) -> Array:
        """A more careful input after a rejection; in the end, the plain one."""
        self._mixer.forget()
        if self._model is None:
            return self._plain
        self._damping = max(3 * self._damping, 0.1)
        return self._newton(self._model)

    def _newton(self, model: FaceModel) -> Array:
        while self._damping < 1:
            move = model.move(self._change, self._damping)
            if move is not None:
                return self._plain + move
            self._damping = max(4 * self._damping, _LEAST_DAMPING)
        self._damping = 1.0
        return self._plain


def _same(first: Face, second: Face) -> bool:
    return np.array_equal(first.free, second.free)
