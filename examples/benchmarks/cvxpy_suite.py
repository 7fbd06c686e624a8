"""Solve the models of CVXPY's own tests with nrcmodel too, and compare the answers.

    python examples/benchmarks/cvxpy_suite.py [test_atoms.py::TestAtoms ...] [pytest options]

The tests run from where CVXPY is installed. They often ask for a loose solver, so each model is
solved again by Clarabel, and nrcmodel agrees if it matches either answer.
"""

from __future__ import annotations

import contextlib
import inspect
import io
import sys
import tempfile
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
import pytest
from verdicts import clarabel, compare_duals, dense, read_duals

import nrcmodel as nrc

TESTS = Path(cp.__file__).parent / "tests"
DEFAULT_FILES = """
    atoms attributes complex complex_dpp constant_atoms constraints convolution dpp einsum examples
    kron_canon nd_matmul nonlinear_atoms parametric_bounds perspective pow_cone_nd power_atom
    problem quad_dpp quad_form quadratic scalarize semidefinite_vars soc_dim3 suppfunc
    von_neumann_entr zero_sized KKT
"""
VALUE_TOLERANCE = 1e-5  # relative to 1 + |value|
LARGEST_MODEL = 400  # entries of all variables
LARGEST_DATA = 50_000  # entries of all constants
TIME_LIMIT = 5.0  # seconds for a solve
OTHER_MODES = ("gp", "qcp", "nlp", "method")
VERDICTS = (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED)
FALSE = ("wrong", "crash", "wrong dual")
UNLISTED = ("agree", "skipped", "no oracle")
KINDS = (
    *("agree", *FALSE, "refused", "optimal_inaccurate", "short"),
    *("alternative dual", "undecided dual", "skipped", "no oracle"),
)


def _leaves(problem: cp.Problem) -> list[cp.Variable]:
    return problem.variables() + [v for each in problem.constraints for v in each.dual_variables]


@contextlib.contextmanager
def _undisturbed(problem: cp.Problem) -> Iterator[None]:
    """Give the host test back its values, multipliers, random numbers and output."""
    # The public setter would validate and project the values.
    saved, state = [(leaf, leaf._value) for leaf in _leaves(problem)], np.random.get_state()
    try:
        with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
            warnings.simplefilter("ignore")
            yield
    finally:
        for leaf, value in saved:
            leaf._value = value
        np.random.set_state(state)


def _in_scope(problem: cp.Problem) -> bool:
    return (
        problem.is_dcp()
        and not problem.is_mixed_integer()
        and not any(isinstance(each, cp.FiniteSet) for each in problem.constraints)
        and sum(each.size for each in problem.variables()) <= LARGEST_MODEL
        and sum(each.size for each in problem.constants()) <= LARGEST_DATA
    )


def _matches(ours: Any, status: str, value: float) -> bool:
    if ours.status != status:
        return False
    close = np.isfinite(value) and abs(ours.value - value) <= VALUE_TOLERANCE * (1 + abs(value))
    return bool(close or ours.value == value)


def compare(host: cp.Problem) -> tuple[str, str]:
    """Judge nrcmodel on a problem that CVXPY has just solved."""
    oracle = cp.Problem(host.objective, host.constraints)
    if (status := clarabel(oracle)) not in VERDICTS:
        return "no oracle", status
    # At the edge of an atom's domain only the solver's own value is finite.
    answers = [(status, oracle.value), (status, oracle.solution.opt_val), (host.status, host.value)]
    expected = read_duals(host.constraints)
    centre = {each: dense(each.value) for each in host.variables() if each.value is not None}
    for leaf in _leaves(host):
        leaf._value = None  # nrcmodel must not start from the answer, or inherit multipliers
    try:
        ours = nrc.Problem(host.objective, host.constraints)
        ours.solve(time_limit=TIME_LIMIT)
    except nrc.SolveError as error:
        return "short", f"SolveError: {error}"
    except nrc.NRCError as error:
        return "refused", f"{type(error).__name__}: {error}"
    except Exception as error:
        return "crash", f"{type(error).__name__}: {error}"
    detail = f"{ours.status} {ours.value}, where CVXPY has {status} {oracle.value}"
    if ours.status not in VERDICTS:
        return ours.status if ours.status == cp.OPTIMAL_INACCURATE else "short", detail
    if not any(_matches(ours, *answer) for answer in answers):
        return "wrong", detail
    if ours.status == status == cp.OPTIMAL:
        verdict, detail = compare_duals(oracle, expected, read_duals(host.constraints), centre)
        if verdict not in ("same", "unset"):
            return f"{verdict} dual", detail
    return "agree", ""


class Shadow:
    """A pytest plugin that follows each solve made by a test with one by nrcmodel."""

    def __init__(self) -> None:
        self.records: list[tuple[str, str, str]] = []

    @pytest.fixture(autouse=True)
    def shadow_solves(self, request: pytest.FixtureRequest) -> Iterator[None]:
        original = cp.Problem.solve

        def solve(problem: cp.Problem, *args: Any, **options: Any) -> Any:
            value = original(problem, *args, **options)
            # CVXPY and nrcmodel solve problems of their own, which are not the test's.
            caller = Path(inspect.currentframe().f_back.f_code.co_filename)
            if TESTS in caller.parents and not any(options.get(mode) for mode in OTHER_MODES):
                self.follow(problem, request.node.nodeid)
            return value

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(cp.Problem, "solve", solve)
            yield

    def follow(self, problem: cp.Problem, test: str) -> None:
        with _undisturbed(problem):
            kind, detail = compare(problem) if _in_scope(problem) else ("skipped", "")
        self.records.append((kind, test, " ".join(detail.split())))

    def report(self) -> int:
        """Print what does not agree, then the counts. Returns the number of false answers."""
        for kind in (kind for kind in KINDS if kind not in UNLISTED):
            for _, test, detail in (record for record in self.records if record[0] == kind):
                print(f"{kind}: {test}: {detail:.160}")
        counts = Counter(kind for kind, _, _ in self.records)
        print("\n| outcome | solves |\n|---|---|")
        for kind in KINDS:
            print(f"| {kind} | {counts[kind]} |")
        return sum(counts[kind] for kind in FALSE)


def _locate(argument: str) -> str:
    """A selector's full path; any other argument as it is."""
    name = argument.split("::")[0]
    return str(TESTS / argument) if name.endswith(".py") and (TESTS / name).exists() else argument


def main() -> int:
    arguments = [_locate(argument) for argument in sys.argv[1:]]
    if not any(argument.startswith(str(TESTS)) for argument in arguments):
        files = (TESTS / f"test_{name}.py" for name in DEFAULT_FILES.split())
        arguments += [str(file) for file in files if file.exists()]
    options = ["-q", "--tb=no", "--disable-warnings", "--continue-on-collection-errors"]
    options += ["-p", "no:cacheprovider", f"--rootdir={TESTS}"]
    # This test counts the solves that are made, so it would notice ours.
    options += ["--deselect=test_problem.py::TestProblem::test_solve_solver_path"]
    shadow = Shadow()
    sys.dont_write_bytecode = True  # leave the installed CVXPY as it is
    # Some tests write files where they run.
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        pytest.main(options + arguments, plugins=[shadow])
    return int(shadow.report() > 0 or not shadow.records)


if __name__ == "__main__":
    sys.exit(main())
