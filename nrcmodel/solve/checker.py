"""The check of ``verify/``, applied to the points of one solve."""

from __future__ import annotations

from nrcmodel.canon.model import Canonicaliser
from nrcmodel.solve.dca.subproblems import Point, Subproblems
from nrcmodel.verify.answer import Check, check_answer


class Checker:
    """A check costs as much as an iteration or more, so the last one is kept."""

    def __init__(self, canon: Canonicaliser, subproblems: Subproblems, tol: float) -> None:
        self.latest: tuple[Point, Check] | None = None
        self._canon = canon
        self._subproblems = subproblems
        self._tol = tol

    def __call__(self, point: Point) -> Check:
        if self.latest is None or self.latest[0] is not point:
            steps = self._subproblems.check(point, point.u)
            check = check_answer(self._canon, point.x, point.steps[0].parts, steps, self._tol)
            self.latest = (point, check)
        return self.latest[1]
