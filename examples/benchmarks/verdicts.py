"""Hunt for false verdicts on random models: python examples/benchmarks/verdicts.py 5000.

The oracle is CVXPY with Clarabel on each model's well-scaled twin, with a penalty written as a
single convex program. It shares no code with nrcmodel's solvers. An adaptive penalty is judged
given the weights of `problem.adapted`. `--show SEED` prints one model.
"""

from __future__ import annotations

import argparse
import multiprocessing
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse
from verdict_models import Model, generate, read

import nrcmodel as nrc

# Tolerances are in the twin's units, and those on costs are relative to 1 + |least cost|.
VALUE_TOLERANCE = 1e-5
DISTANCE_TOLERANCE = 1e-5  # from the feasible set, relative to 1 + the largest entry
DUAL_TOLERANCE = 2e-3  # multipliers converge as the square root of the cost does
ORACLE_TOLERANCE = 1e-6  # between the oracle's claim and the cost of its own point
LARGEST_ENTRY = 100.0  # beyond this the twin is not well scaled
TIME_LIMIT = 5.0  # seconds for a solve
PROBE_SHARES = (0.02, 1.0)  # gap() is tried this far from the minimiser towards the anchor
TIGHT = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}

FALSE = ("false optimal", "false infeasible", "false unbounded", "false gap", "wrong dual", "crash")
# Worst first. "short" falls short of a verdict that CVXPY with Clarabel reaches on the model as
# written, and "both short" of one that it misses too.
KINDS = (*FALSE, "refused", "short", "both short", "no oracle", "right")

Point = list[np.ndarray]
Duals = list[list[np.ndarray] | None]


@dataclass(frozen=True)
class Outcome:
    seed: int
    kind: str
    description: str
    detail: str = ""
    clarabel_right: bool = False  # CVXPY with Clarabel, on the model as written


@dataclass
class Truth:
    status: str
    value: float
    point: Point
    duals: Duals
    program: cp.Problem

    @property
    def tolerance(self) -> float:
        return VALUE_TOLERANCE * (1 + abs(self.value))


class NoOracle(Exception):
    """The oracle cannot vouch for its own answer."""


def dense(value: Any) -> np.ndarray:
    return value.toarray() if scipy.sparse.issparse(value) else np.array(value)


def clarabel(problem: cp.Problem, attempts: Iterable[dict[str, float]] = (TIGHT, {})) -> str:
    """Solve at the first tolerance that Clarabel reaches, and return the status."""
    status, fresh = cp.SOLVER_ERROR, bool(problem.parameters())
    for options in attempts:
        for variable in problem.variables():
            variable.value = None  # CVXPY fails to compile some atoms that have a value
        try:
            problem.solve(solver=cp.CLARABEL, ignore_dpp=fresh, warm_start=False, **options)
            status = problem.status
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:  # a panic in Clarabel is no Exception
            status = f"{type(error).__name__}: {error}"
        if status in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED):
            break
    return status


def least(cost: Any, constraints: Sequence[cp.Constraint] = ()) -> float:
    problem = cp.Problem(cp.Minimize(cost), list(constraints))
    if (status := clarabel(problem)) != cp.OPTIMAL:
        raise NoOracle(f"an auxiliary problem ended {status}")
    return float(problem.solution.opt_val)


# Points


def read_point(model: Model) -> Point:
    return [dense(each.variable.value) / each.unit for each in model.unknowns]


def place(model: Model, point: Point) -> None:
    """Set the variables, within their attributes since CVXPY takes no other value."""
    for unknown, value in zip(model.unknowns, point, strict=True):
        unknown.variable.save_value(dense(unknown.variable.project(unknown.unit * value)))


def cost_at(twin: Model, point: Point) -> float:
    place(twin, point)
    cost = float(dense(twin.cost.value).real.item())
    return cost if twin.envelope is None else cost - least(twin.envelope(point[0]))


def infeasibility(twin: Model, point: Point) -> float:
    """The distance to the feasible set, or the largest violation if that is plainly small."""
    size = 1 + max(np.abs(value).max() for value in point)
    constraints = twin.constraints + twin.domain
    place(twin, point)
    moves = [np.abs(a - b).max() for a, b in zip(point, read_point(twin), strict=True)]
    # The residuals of other cones are themselves inexact solves.
    simple = (cp.constraints.Inequality, cp.constraints.Equality, cp.Zero, cp.NonNeg, cp.PSD)
    if all(isinstance(constraint, simple) for constraint in constraints):
        worst = np.max(moves + [np.max(constraint.residual) for constraint in constraints])
        if worst <= DISTANCE_TOLERANCE:
            return float(worst / size)
    distance = cp.Variable()
    box = [cp.abs(u.variable - v) <= distance for u, v in zip(twin.unknowns, point, strict=True)]
    return least(distance, constraints + box) / size


# Multipliers


def read_duals(constraints: Sequence[cp.Constraint]) -> Duals:
    """For each constraint a list of its multiplier's parts, or None."""
    values = [constraint.dual_value for constraint in constraints]
    lists = [value if isinstance(value, list) else [value] for value in values]
    return [None if any(v is None for v in parts) else list(map(dense, parts)) for parts in lists]


def _inner(multiplier: np.ndarray, expression: cp.Expression) -> cp.Expression:
    product = cp.sum(cp.multiply(np.conj(multiplier).reshape(expression.shape), expression))
    return cp.real(product) if product.is_complex() else product


def _dual_error(program: cp.Problem, duals: Duals, centre: dict[cp.Variable, Any]) -> float:
    """How far the multipliers lie outside their cones, or the Lagrangian falls near `centre`."""
    lagrangian = program.objective.expr * (1 if isinstance(program.objective, cp.Minimize) else -1)
    value, outside = least(lagrangian, program.constraints), 0.0
    kept = [cp.abs(variable - point) <= 1 for variable, point in centre.items()]
    kept += program.constraints[len(duals) :]
    for constraint, parts in zip(program.constraints, duals, strict=False):
        if parts is None:
            kept.append(constraint)
        elif isinstance(constraint, cp.constraints.Equality | cp.Zero):
            lagrangian += _inner(parts[0], constraint.expr)
        elif isinstance(constraint, cp.constraints.Inequality | cp.NonPos | cp.NonNeg):
            sign = -1 if isinstance(constraint, cp.NonNeg) else 1
            outside = max(outside, -parts[0].real.min())
            lagrangian += _inner(np.maximum(parts[0].real, 0), sign * constraint.expr)
        elif isinstance(constraint, cp.PSD):
            outside = max(outside, -np.linalg.eigvalsh(parts[0]).min())
            lagrangian -= _inner(parts[0], constraint.expr)
        else:
            members = [cp.Variable(arg.shape) for arg in constraint.args]
            cone = [constraint.copy(members), *(cp.abs(member) <= 1 for member in members)]
            outside = max(outside, -least(sum(map(_inner, parts, members)), cone))
            lagrangian -= sum(map(_inner, parts, constraint.args))
    return max(outside, value - least(lagrangian, kept)) / (1 + abs(value))


def compare_duals(
    program: cp.Problem, expected: Duals, found: Duals, centre: dict[cp.Variable, Any]
) -> tuple[str, str]:
    """Judge multipliers of the program's first constraints, whose minimiser is `centre`.

    They are "unset", "same", "alternative", "undecided" or "wrong". Ones that differ from CVXPY's
    are an alternative if they too prove the least value. This overwrites values and multipliers.
    """
    if all(parts is None for parts in found):
        return "unset", ""
    difference = ""
    for index, (theirs, ours) in enumerate(zip(expected, found, strict=True)):
        if theirs is None:
            continue
        name = f"constraint {index} ({type(program.constraints[index]).__name__})"
        shapes = [None if parts is None else [p.shape for p in parts] for parts in (ours, theirs)]
        if ours is None or shapes[0] != shapes[1]:
            return "wrong", f"{name} has a dual of shapes {shapes[0]}, not {shapes[1]}"
        for a, b in zip(ours, theirs, strict=True):
            if not np.isfinite(a).all():
                return "wrong", f"{name} has the dual {a.tolist()}"
            if a.size and np.abs(a - b).max() > DUAL_TOLERANCE * (1 + np.abs(b).max()):
                difference = difference or f"{name} has the dual {a.tolist()}, not {b.tolist()}"
    if not difference:
        return "same", ""
    found = [None if theirs is None else ours for theirs, ours in zip(expected, found, strict=True)]
    try:
        if _dual_error(program, found, centre) <= DUAL_TOLERANCE:
            return "alternative", difference
        # For some cones CVXPY's own multipliers fail the test.
        if _dual_error(program, expected, centre) <= DUAL_TOLERANCE / 10:
            return "wrong", difference
    except Exception:  # CVXPY cannot form or solve the Lagrangian
        pass
    return "undecided", difference


# Verdicts


def _program(model: Model) -> cp.Problem:
    cost = model.cost if model.program is None else model.program
    return cp.Problem(cp.Minimize(cost), model.constraints + model.program_constraints)


def consult(twin: Model, planned: str) -> Truth:
    """The oracle's answer, if it is what the model was built to give and survives our checks."""
    program = _program(twin)
    if (status := clarabel(program)) != planned:
        raise NoOracle(f"the twin ended {status}, not {planned}")
    if status != cp.OPTIMAL:
        return Truth(status, program.value, [], [], program)
    value, point = float(program.solution.opt_val), read_point(twin)
    truth = Truth(status, value, point, read_duals(twin.constraints), program)
    if max(np.abs(entries).max() for entries in point) > LARGEST_ENTRY:
        raise NoOracle("the twin's minimiser is far away")
    cost = cost_at(twin, point)
    # The cost is not finite just outside an atom's domain, where a minimiser may be rounded to.
    if np.isfinite(cost) and abs(cost - value) > ORACLE_TOLERANCE * (1 + abs(value)):
        raise NoOracle(f"CVXPY claims {value:.9g} at a point that costs {cost:.9g}")
    return truth


def _clarabel_right(reference: Model, truth: Truth) -> bool:
    program = _program(reference)
    if clarabel(program, [{}]) != truth.status:
        return False
    if truth.status != cp.OPTIMAL:
        return True
    return bool(abs(program.value / reference.cost_unit - truth.value) <= truth.tolerance)


def _check_optimal(problem: Any, model: Model, twin: Model, truth: Truth) -> tuple[str, str]:
    value = model.sign * problem.value / model.cost_unit
    if not abs(value - truth.value) <= truth.tolerance:
        return "false optimal", f"value {value:.9g}, not {truth.value:.9g}"
    if any(unknown.variable.value is None for unknown in model.unknowns):
        return "false optimal", "a variable has no value"
    point = read_point(model)
    if (distance := infeasibility(twin, point)) > DISTANCE_TOLERANCE:
        return "false optimal", f"the point is {distance:.2g} from feasible"
    cost = cost_at(twin, point)
    if np.isfinite(cost) and cost > truth.value + truth.tolerance:
        return "false optimal", f"the point costs {cost:.9g}, not {truth.value:.9g}"
    duals = [
        parts and [part * unit / model.cost_unit for part in parts]
        for parts, unit in zip(read_duals(model.constraints), model.constraint_units, strict=True)
    ]
    centre = {u.variable: v for u, v in zip(twin.unknowns, truth.point, strict=True)}
    verdict, detail = compare_duals(truth.program, truth.duals, duals, centre)
    return ("wrong dual", detail) if verdict == "wrong" else ("right", "")


def _check_gaps(problem: Any, model: Model, twin: Model, truth: Truth) -> str:
    """Describe a gap() that is too small, at the answer or at other feasible points."""
    if any(unknown.variable.value is None for unknown in model.unknowns):
        return ""
    answer = read_point(model)
    for share in (None, *PROBE_SHARES):
        point = answer
        if share is not None:
            pairs = zip(truth.point, twin.unknowns, strict=True)
            point = [best + share * (unknown.anchor - best) for best, unknown in pairs]
            place(model, point)
        if (gap := problem.gap()) is None:
            continue
        gap, excess = gap / model.cost_unit, cost_at(twin, point) - truth.value
        if np.isfinite(excess) and not gap >= excess - truth.tolerance * (1 + abs(excess)):
            where = "the answer" if share is None else f"{share:g} of the way to the anchor"
            return f"gap {gap:.3g} at {where}, where the true one is {excess:.3g}"
    place(model, answer)  # the next solve starts from here, as a user's would
    return ""


def _solve(problem: Any, model: Model) -> str:
    """The error that the solve raised, if it could not finish."""
    try:
        problem.solve(engine=model.engine, time_limit=TIME_LIMIT)
    except nrc.SolveError as error:
        return f"SolveError: {error}"
    return ""


def _given_weights(seed: int, stage: int, problem: Any, model: Model) -> tuple[Model, Model]:
    """The twin and the reference, with the weights that the solve gave its adaptive penalty."""
    twin, _, reference = generate(seed, read(model, problem.adapted(model.adaptive)))
    twin.set_stage(stage)
    reference.set_stage(stage)
    return twin, reference


def _verdict(problem: Any, model: Model, twin: Model, truth: Truth) -> tuple[str, str]:
    status = problem.status
    if status not in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED):
        kind, detail = "short", f"{status}, not {truth.status}"
    elif status != truth.status:
        return f"false {status}", f"the model is {truth.status}, with the value {truth.value:.9g}"
    elif status == cp.OPTIMAL:
        kind, detail = _check_optimal(problem, model, twin, truth)
    elif model.sign * problem.value != truth.value:
        return f"false {status}", f"the value is {problem.value}"
    else:
        kind, detail = "right", ""
    has_oracle = model.adaptive is None or status == cp.OPTIMAL  # else the weights are not known
    if kind not in FALSE and truth.status == cp.OPTIMAL and has_oracle:
        try:
            if complaint := _check_gaps(problem, model, twin, truth):
                return "false gap", complaint
        except nrc.SolveError as error:
            return "short", f"SolveError in gap(): {error}"
    return kind, detail


def judge(seed: int, show: Callable[[str], None] | None = None) -> Outcome:
    """Solve the seed's model, once or twice, and return the worst that came of it."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            twin, model, reference = generate(seed)
        except (ValueError, NotImplementedError) as error:
            if isinstance(error, nrc.NRCError):
                return Outcome(seed, "refused", "not built", str(error))
            return Outcome(seed, "no oracle", "not built", f"CVXPY refuses it: {error}")
        outcomes, problem = [], None
        for stage, planned in enumerate(model.statuses):
            for each in (twin, model, reference):
                each.set_stage(stage)
            truth, reached = None, False
            try:
                truth = consult(twin, planned)
                if problem is None:
                    problem = nrc.Problem(model.objective(), model.constraints)
                failure = _solve(problem, model)
                if model.adaptive is not None and problem.status == planned == cp.OPTIMAL:
                    twin, reference = _given_weights(seed, stage, problem, model)
                    truth = consult(twin, planned)
                reached = _clarabel_right(reference, truth)
                kind, detail = (
                    ("short", failure) if failure else _verdict(problem, model, twin, truth)
                )
            except NoOracle as error:
                kind, detail = "no oracle", str(error)
            except nrc.NRCError as error:
                kind, detail = "refused", f"{type(error).__name__}: {error}"
            except Exception as error:
                kind = "no oracle" if truth is None else "crash"
                detail = f"{type(error).__name__}: {error}"
            if kind == "short" and not reached:
                kind = "both short"
            detail = " ".join(f"{'second solve: ' * stage}{detail}".split()) if detail else ""
            outcomes.append(Outcome(seed, kind, ", ".join(model.words), detail, reached))
            if show:
                show(_report(model, problem, truth, outcomes[-1]))
    return min(outcomes, key=lambda outcome: KINDS.index(outcome.kind))


def _report(model: Model, problem: Any, truth: Truth | None, outcome: Outcome) -> str:
    lines = [outcome.description, str(model.objective())]
    lines += [f"  {constraint}" for constraint in model.constraints]
    lines += [f"  {parameter} = {parameter.value}" for parameter, _ in model.parameters]
    lines.append("In the twin's units, as a minimum:")
    if truth is not None:
        lines.append(f"  oracle    {truth.status} {truth.value:.9g} at {truth.point}")
    if problem is not None and problem.value is not None:
        solved = all(unknown.variable.value is not None for unknown in model.unknowns)
        value, point = model.sign * problem.value / model.cost_unit, solved and read_point(model)
        lines.append(f"  nrcmodel  {problem.status} {value:.9g} at {point or None}")
    lines.append(f"  Clarabel is {'right' if outcome.clarabel_right else 'not right'} as written")
    return "\n".join([*lines, f"{outcome.kind}: {outcome.detail}", ""])


def tally(outcomes: Iterable[Outcome]) -> int:
    """Print what is not right, then the counts. Returns the number of false verdicts."""
    counts, reached = Counter[str](), Counter[str]()
    for outcome in outcomes:
        counts[outcome.kind] += 1
        reached[outcome.kind] += outcome.clarabel_right
        if outcome.kind != "right":
            line = f"{outcome.seed} {outcome.kind}: {outcome.detail:.160} [{outcome.description}]"
            print(line, flush=True)
    print("\n| outcome | models | of which Clarabel gets right as written |\n|---|---|---|")
    for kind in reversed(KINDS):
        print(f"| {kind} | {counts[kind]} | {reached[kind]} |")
    return sum(counts[kind] for kind in FALSE)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=300, help="how many seeds")
    parser.add_argument("--start", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=1, help="how many processes")
    parser.add_argument("--show", type=int, metavar="SEED", help="print a model and its answers")
    arguments = parser.parse_args()
    if arguments.show is not None:
        return int(judge(arguments.show, print).kind in FALSE)
    seeds = range(arguments.start, arguments.start + arguments.count)
    if arguments.jobs == 1:
        return int(tally(map(judge, seeds)) > 0)
    with multiprocessing.get_context("spawn").Pool(arguments.jobs) as pool:
        return int(tally(pool.imap(judge, seeds)) > 0)


if __name__ == "__main__":
    sys.exit(main())
