"""What a solve returns besides the variables' values."""

from __future__ import annotations

from dataclasses import dataclass

from nrcmodel import notebook
from nrcmodel.convexity.certify.certificate import Certificate


@dataclass(frozen=True)
class Iteration:
    """One iteration of a solve, as ``callback`` and ``Result.history`` report it.

    Attributes:
        number: How many iterations have run.
        value: The objective at the best point so far.
        residual: The relative size of a subgradient of the cost, which is compared with ``tol``.
        seconds: The time since ``solve`` was called.
    """

    number: int
    value: float  # of the objective
    residual: float  # the size of a subgradient of the cost, relative; compared with tol
    seconds: float  # since the call to solve


@dataclass(frozen=True, repr=False)
class Result:
    """The record of one solve, which is kept in ``problem.result``.

    For a model with adaptive weights it describes the second stage.

    Attributes:
        status: "optimal", "optimal_inaccurate", "stationary", "user_limit", "infeasible",
            "unbounded" or "solver_error".
        value: The objective's value, or ``None`` if the solve ended before its first iteration.
        iterations: The number of iterations.
        residual: The relative size of a subgradient of the cost at the end, which is compared with
            ``tol``.
        history: One record for each iteration.
        certificate: The certificate of convexity.
        engines: The name of the solver that ran the x-step, then that of each penalty's z-step.
        notes: Remarks on the solve, such as which solvers failed or were passed over.
        seconds: The time that the solve took.
        tol: The tolerance that applied, whether you passed it or it was the model's default.
    """

    status: str
    value: float | None  # None if the solve ended before its first iteration
    iterations: int
    residual: float
    history: tuple[Iteration, ...]
    certificate: Certificate
    engines: tuple[str, ...]  # what ran the x-step, then the z-step of each penalty
    notes: tuple[str, ...]  # why a step is not native, and which solvers failed
    seconds: float
    tol: float | None = None  # the one that applied; None in a result that an older release pickled

    def __repr__(self) -> str:
        return (
            f"Result(status={self.status!r}, value={self.value!r}, iterations={self.iterations}, "
            f"residual={self.residual:.2g}, engines={self.engines!r})"
        )

    def __str__(self) -> str:
        return "\n".join(
            [*(f"{name:<12}{text}" for name, text in self._rows().items()), *self.notes]
        )

    def _repr_html_(self) -> str:
        return notebook.table("nrcmodel.Result", self._rows().items(), self.notes)

    def _rows(self) -> dict[str, str]:
        value = "none" if self.value is None else f"{self.value:.8g}"
        tol = "" if self.tol is None else f", for tol={self.tol:g}"
        return {
            "status": self.status,
            "value": value,
            "iterations": f"{self.iterations}, in {self.seconds:.3g} s",
            "residual": f"{self.residual:.2g}{tol}",
            "convexity": "certified" if self.certificate.certified else "not certified",
            "engines": ", ".join(self.engines),
        }
