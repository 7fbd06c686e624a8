"""What every solver declares, and how it is called."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Protocol

from nrcmodel.linalg.arrays import Array
from nrcmodel.model.program import Program
from nrcmodel.solvers.outcomes import Outcome
from nrcmodel.solvers.tolerances import Tolerances

# What DCA needs of a step: each program is solved from wherever the last one ended.
Solve = Callable[[Program, Tolerances], Outcome]


@dataclass(frozen=True, eq=False)
class Need:
    """A property that a solver asks of a program. The description follows the word "needs"."""

    description: str
    holds: Callable[[Program], bool]
    culprit: Callable[[Program], str] | None = None  # the term that lacks it

    def unmet(self, program: Program) -> str | None:
        """Why the program lacks the property; None if it has it."""
        if self.holds(program):
            return None
        unlike = f", unlike {self.culprit(program)}" if self.culprit else ""
        return f"needs {self.description}{unlike}"


class Solver(Protocol):
    """Solves any program with the structure of the one that it was built from."""

    def solve(self, program: Program, start: Array, tolerances: Tolerances) -> Outcome: ...


class NativeSolver(Solver, Protocol):
    """One of our own. It is built only from a program that meets its needs."""

    name: ClassVar[str]
    needs: ClassVar[tuple[Need, ...]]

    def __init__(self, program: Program) -> None: ...
