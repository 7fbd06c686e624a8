"""Every use of CVXPY's private names, and of behaviour that it does not document.

tests/canon/test_compat.py has a test for each assumption. A failure at use is a plain NRCError:
a ModelError or a SolveError would be taken for the model's fault, and some callers go on after one.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import clarabel
import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from nrcmodel.errors import NRCError, silenced
from nrcmodel.linalg.arrays import Array
from nrcmodel.linalg.cones import Cones

_TESTED = "cvxpy>=1.7.1,<=1.9.4"
# What Python raises when a name is gone, or a function takes other arguments.
_CHANGED = (AttributeError, KeyError, TypeError)


def _advice(needed: str, error: Exception) -> str:
    return (
        f"nrcmodel relies on {needed}, which CVXPY {cp.__version__} lacks or has changed "
        f"({type(error).__name__}: {error}). Upgrade nrcmodel, or install a CVXPY that it was "
        f"tested with: `pip install '{_TESTED}'`."
    )


try:
    from cvxpy.atoms.affine.affine_atom import AffAtom
    from cvxpy.atoms.atom import Atom
    from cvxpy.atoms.axis_atom import AxisAtom
    from cvxpy.atoms.elementwise.elementwise import Elementwise
    from cvxpy.lin_ops.lin_utils import get_id, mul_expr
    from cvxpy.problems.problem import SolverStats
    from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
    from cvxpy.reductions.dcp2cone.dcp2cone import Dcp2Cone
    from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL, dims_to_solver_cones
    from cvxpy.reductions.solvers.conic_solvers.scs_conif import SCS
    from cvxpy.utilities.scopes import dpp_scope_active
except ImportError as error:
    # Nobody can catch an NRCError from a package that did not import.
    raise ImportError(_advice(f"a name in {error.name}", error)) from error

# The names that other modules take as they are.
__all__ = ["AffAtom", "Atom", "AxisAtom", "Elementwise", "SolverStats"]


@contextmanager
def _relying_on(needed: str) -> Iterator[None]:
    """Functions that run for every leaf or node use ``try`` instead, which costs nothing."""
    try:
        yield
    except _CHANGED as error:
        raise NRCError(_advice(needed, error)) from error


# Leaves and constraints


def save_value(leaf: cp.Expression, value: Any) -> None:
    """Set the value without CVXPY's checks, which cost time and refuse iterates."""
    try:
        leaf.save_value(value)
    except _CHANGED as error:
        raise NRCError(_advice("Leaf.save_value", error)) from error


def sparsity_pattern(leaf: cp.Expression) -> Any:
    """The index of the entries that may be other than zero; None if all may."""
    try:
        return leaf.sparse_idx
    except _CHANGED as error:
        raise NRCError(_advice("Leaf.sparse_idx", error)) from error


def leaf_value(leaf: cp.Expression) -> Any:
    """A leaf's value, by the accessor that CVXPY wants for its kind. An atom has only one."""
    if getattr(leaf, "sparse_idx", None) is None:
        return leaf.value
    with _relying_on("Leaf.value_sparse"):
        return leaf.value_sparse


def dual_variables(constraint: cp.Constraint) -> list[cp.Variable]:
    """The leaves that hold the constraint's dual value."""
    try:
        return constraint.dual_variables
    except _CHANGED as error:
        raise NRCError(_advice("Constraint.dual_variables", error)) from error


def save_dual_value(constraint: cp.Constraint, value: Any) -> None:
    try:
        constraint.save_dual_value(value)
    except _CHANGED as error:
        raise NRCError(_advice("Constraint.save_dual_value", error)) from error


def reserve_ids(last: int) -> None:
    """Make sure that no new object gets an id up to this one."""
    with _relying_on("lin_utils.get_id"):
        while get_id() <= last:
            pass


# Expression trees

_RENAMED = {"powerapprox": "power", "pnormapprox": "pnorm"}


def kind(node: Any) -> str:
    """The node's class name, levelled across CVXPY releases. A subclass is another kind."""
    name = type(node).__name__.lower()
    return _RENAMED.get(name, name) if type(node).__module__.startswith("cvxpy") else ""


def with_arguments(node: Any, args: list[Any]) -> Any:
    """The same atom or constraint on other arguments."""
    try:
        # An indicator takes its constraints as one list, which its own ``copy`` forgets.
        return type(node)(args) if kind(node) == "indicator" else node.copy(args)
    except _CHANGED as error:
        raise NRCError(_advice(f"{type(node).__name__}.copy", error)) from error


def forget_canonical_form(node: Any) -> None:
    """A deep copy has new ids but keeps this cache of the old ones, which crashes CVXPY."""
    node.__dict__.pop("_lazy_canonical_form", None)


def own_domain(atom: cp.Expression) -> list[cp.Constraint]:
    """The atom's domain, without those of its arguments."""
    try:
        return atom._domain()
    except _CHANGED as error:
        raise NRCError(_advice("Atom._domain", error)) from error


def is_half_line(power: cp.Expression) -> bool:
    """Whether CVXPY solves this power on t ≥ 0 only. Its ``domain`` says so of t**4.0 too."""
    p = _solved_exponent(power)
    if p in (0, 1):
        return False
    is_exact = type(power).__name__ == "Power" and hasattr(power, "p_used")
    return p < 1 or (p % 2 != 0 if is_exact else math.log2(p) % 1 != 0)


def _solved_exponent(power: cp.Expression) -> float:
    """CVXPY may round the exponent to a fraction. It keeps None for a Parameter."""
    try:
        rounded = power.p_used if hasattr(power, "p_used") else power.p_rational
    except _CHANGED as error:
        raise NRCError(_advice("power.p_used or power.p_rational", error)) from error
    return float(rounded or power.p.value)


def perspective_function(perspective: cp.Expression) -> cp.Expression:
    """The function, which is not among the atom's arguments."""
    with _relying_on("perspective.f"):
        return perspective.f


# What our own atoms need


def is_checking_dpp() -> bool:
    """Whether CVXPY is asking if one compilation serves all values of the Parameters."""
    try:
        return dpp_scope_active()
    except _CHANGED as error:
        raise NRCError(_advice("scopes.dpp_scope_active", error)) from error


def diagonal_gradient(slopes: Array) -> Any:
    """The gradient of an atom that acts entry by entry, as ``_grad`` returns it."""
    with _relying_on("Elementwise.elemwise_grad_to_diag"):
        return Elementwise.elemwise_grad_to_diag(slopes, slopes.size, slopes.size)


def graph_product(matrix: Any, argument: Any, shape: tuple[int, ...]) -> Any:
    """matrix @ argument, in the form that ``graph_implementation`` takes and returns."""
    constant = cp.Constant(matrix)
    with _relying_on("Constant.canonical_form and lin_utils.mul_expr"):
        return mul_expr(constant.canonical_form[0], argument, shape)


def register_cone_form(atom: type, rule: Callable[..., tuple[Any, list[Any]]]) -> None:
    """Have CVXPY's compiler replace the atom by the result of rule(atom, arguments, ...)."""
    with _relying_on("dcp2cone.canonicalizers.CANON_METHODS"):
        CANON_METHODS[atom] = rule


def cone_form(expression: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
    """An affine expression and the cones that tie it to this one."""
    with _relying_on("Dcp2Cone.canonicalize_tree"):
        return Dcp2Cone().canonicalize_tree(expression, False)


# What ``get_problem_data`` returns

_CLARABEL_SOLVED = {"status": "Solved", "obj_val": 0.0, "solve_time": 0.0, "iterations": 0}
_SCS_SOLVED = {"status_val": 1, "solve_time": 0.0, "setup_time": 0.0, "iter": 0, "pobj": 0.0}


def cones_of(data: Mapping[str, Any]) -> Cones:
    with _relying_on("the cone sizes in the problem data's 'dims'"):
        dims = data["dims"]
        return Cones(
            zero=dims.zero,
            nonneg=dims.nonneg,
            soc=np.array(dims.soc, dtype=int),
            psd=np.array(dims.psd, dtype=int),
            exp=dims.exp,
            p3d=np.array(dims.p3d, dtype=float),
        )


def has_long_power_cones(data: Mapping[str, Any]) -> bool:
    """Whether any has more than three rows. Older releases always break those up."""
    with _relying_on("the problem data's 'dims'"):
        return bool(getattr(data["dims"], "pnd", None))


def first_column(data: Mapping[str, Any], variable: cp.Variable) -> int:
    with _relying_on("the problem data's param_prob.var_id_to_col"):
        return data["param_prob"].var_id_to_col[variable.id]


def vectors_of(data: Mapping[str, Any]) -> dict[str, Array]:
    """The linear cost, right-hand sides and bounds. G is a matrix in some solvers' data."""
    keys = ("c", "q", "b", "h", "G", "lower_bounds", "upper_bounds")
    return {k: data[k] for k in keys if isinstance(data.get(k), np.ndarray) and data[k].ndim == 1}


def solution_of(raw: Any, chain: Any, inverse: Any) -> Any:
    """CVXPY's solution from a solver's own, without the errors of ``unpack_results``."""
    with _relying_on("SolvingChain.invert"), silenced():
        return chain.invert(raw, inverse)


def constraint_duals(dual: Array, width: int, chain: Any, inverse: Any) -> Mapping[int, Any]:
    """Dual values by constraint id, from a dual of the data for Clarabel or SCS."""
    x = np.zeros(width)
    with _relying_on("SolvingChain.solver and Solution.dual_vars"):
        if chain.solver.name() == cp.SCS:
            raw: Any = {"x": x, "y": dual, "info": _SCS_SOLVED}
        else:
            raw = SimpleNamespace(x=x, z=dual, **_CLARABEL_SOLVED)
        return solution_of(raw, chain, inverse).dual_vars


# Solvers


def call_clarabel(
    arrays: Mapping[str, Any],
    cones: Cones,
    options: Mapping[str, Any],
    verbose: bool,
    stop: Callable[[], bool] | None = None,
) -> Any:
    """Clarabel's own solution of the problem with the arrays P, c, A and b.

    From Clarabel 0.11 on, it asks ``stop`` after each iteration.
    """
    data = _data(arrays, cones)
    if stop is None or not hasattr(clarabel.DefaultSolver, "set_termination_callback"):
        return _call(CLARABEL, data, False, verbose, dict(options), None)
    with _relying_on("clarabel_conif.dims_to_solver_cones and CLARABEL.parse_solver_opts"):
        own_cones, parse = dims_to_solver_cones(data["dims"]), CLARABEL.parse_solver_opts
    P = sp.triu(data.get("P", sp.csc_array((len(data["c"]),) * 2))).tocsc()
    settings = parse(verbose, dict(options))
    solver = clarabel.DefaultSolver(P, data["c"], data["A"], data["b"], own_cones, settings)
    solver.set_termination_callback(lambda info: stop())
    return solver.solve()


def plain_clarabel_solution(raw: Any) -> Any:
    """A copy that can be pickled, with all that CVXPY reads of it."""
    vectors = {name: np.array(getattr(raw, name)) for name in "xzs"}
    numbers = {name: getattr(raw, name) for name in ("obj_val", "solve_time", "iterations")}
    return SimpleNamespace(status=str(raw.status), **vectors, **numbers)


def call_chain(
    problem: cp.Problem, data: Any, chain: Any, options: Mapping[str, Any], verbose: bool
) -> Any:
    """The solver's own solution of a problem's data, warm started as by ``Problem.solve``."""
    return chain.solve_via_data(problem, data, True, verbose, dict(options))


def call_scs(
    arrays: Mapping[str, Any],
    cones: Cones,
    options: Mapping[str, Any],
    verbose: bool,
    start: Mapping[str, Any] | None,
) -> Any:
    """The same for SCS, from the x, y and s of ``start``."""
    cache = {} if start is None else {cp.SCS: start}
    return _call(SCS, _data(arrays, cones), True, verbose, dict(options), cache)


def _data(arrays: Mapping[str, Any], cones: Cones) -> dict[str, Any]:
    lists = {name: getattr(cones, name).tolist() for name in ("soc", "psd", "p3d")}
    dims = SimpleNamespace(zero=cones.zero, nonneg=cones.nonneg, exp=cones.exp, pnd=[], **lists)
    return {**arrays, "dims": dims}


def _call(interface: Callable[[], Any], data: Mapping[str, Any], *arguments: Any) -> Any:
    try:
        return interface().solve_via_data(data, *arguments)
    except _CHANGED as error:
        if not _is_mismatch(error, data):
            raise  # solvers refuse a user's options with the same types of error
        raise NRCError(_advice("Solver.solve_via_data", error)) from error


def _is_mismatch(error: Exception, data: Mapping[str, Any]) -> bool:
    """Whether the call itself failed, or CVXPY looked for something that the data lacks."""
    never_entered = error.__traceback__ is not None and error.__traceback__.tb_next is None
    lacks_cone = isinstance(error, AttributeError) and error.obj is data["dims"]
    return never_entered or lacks_cone or isinstance(error, KeyError)
