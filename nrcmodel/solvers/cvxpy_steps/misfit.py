"""Why a solver cannot take a step at all."""

from __future__ import annotations

import cvxpy as cp

from nrcmodel.canon import compat
from nrcmodel.canon.compiling import compile_problem
from nrcmodel.errors import ModelError


def misfit(problem: cp.Problem, solver: str) -> str | None:
    """The reason, and what to do; or None if CVXPY compiles the step for this solver."""
    try:
        compile_problem(problem, solver)
    except ModelError as error:
        needs = _needs(problem) if solver in cp.installed_solvers() else []
        if not needs:
            return str(error)
        return (
            f"{solver} cannot solve this model's steps, which need {' and '.join(needs)}. "
            f"Name a solver that has those, such as {cp.CLARABEL} or {cp.SCS}, or leave solver out"
        )
    return None


def _needs(problem: cp.Problem) -> list[str]:
    """What the step has beyond a linear program."""
    try:
        data = compile_problem(problem, cp.SCS)[0]
    except ModelError:
        return []
    cones = compat.cones_of(data)
    counts = {
        "second-order cones": len(cones.soc),
        "semidefinite cones": len(cones.psd),
        "exponential cones": cones.exp,
        "power cones": len(cones.p3d),
    }
    needs = [name for name, count in counts.items() if count]
    return needs or ["quadratic costs"] * ("P" in data)
