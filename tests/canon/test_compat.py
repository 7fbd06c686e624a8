"""What nrcmodel assumes of CVXPY beyond its documentation, and the error if that fails."""

import ast
import copy
import re
import subprocess
import sys
import tomllib
from pathlib import Path
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.expressions.leaf import Leaf
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator

import nrcmodel as nrc
from nrcmodel.canon import compat
from nrcmodel.canon.atoms import DeclaredAtom
from nrcmodel.linalg.cones import Cones

PACKAGE = Path(nrc.__file__).parent
PATTERN = ([0, 1], [1, 0])
Y = np.array([3.0, -2.0, 0.1])
x, X = cp.Variable(3), cp.Variable((3, 3))


def compiled(cost, constraints, solver):
    return cp.Problem(cp.Minimize(cost), constraints).get_problem_data(solver, solver_opts={})


# Leaves and constraints


def test_a_saved_value_is_neither_checked_nor_projected():
    variable = cp.Variable(3, nonneg=True)
    compat.save_value(variable, Y)
    assert_array_equal(variable.value, Y)
    compat.save_value(variable, None)
    assert variable.value is None


def test_a_pattern_indexes_the_free_entries():
    pattern = compat.sparsity_pattern(cp.Variable((2, 2), sparsity=PATTERN))
    assert sorted(np.array([[1, 2], [3, 4]])[pattern]) == [2, 3]
    assert compat.sparsity_pattern(cp.Variable(2)) is None


def test_a_leaf_with_a_pattern_is_saved_dense_and_read_sparse():
    variable, value = cp.Variable((2, 2), sparsity=PATTERN), np.array([[0, 2.0], [3, 0]])
    assert compat.leaf_value(variable) is None
    compat.save_value(variable, value)
    assert_array_equal(compat.leaf_value(variable).toarray(), value)


def test_a_saved_dual_lives_in_the_dual_variables():
    constraint = x >= 0
    compat.save_dual_value(constraint, Y)
    assert_array_equal(constraint.dual_value, Y)
    (leaf,) = compat.dual_variables(constraint)
    compat.save_value(leaf, None)
    assert constraint.dual_value is None


def test_leaves_atoms_and_constraints_take_their_ids_from_one_counter():
    last = cp.Variable().id + 1000
    compat.reserve_ids(last)
    assert min(node.id for node in (cp.Variable(), cp.Parameter(), cp.abs(x), x >= 0)) > last


# Expression trees

KINDS = {
    "abs": lambda: cp.abs(x),
    "addexpression": lambda: x + Y,
    "broadcast_to": lambda: cp.broadcast_to(x, (2, 3)),
    "concatenate": lambda: cp.concatenate([x, x]),
    "conj": lambda: cp.conj(1j * x),
    "convolve": lambda: cp.convolve(Y, x),
    "cumsum": lambda: cp.cumsum(x),
    "diag_mat": lambda: cp.diag(X),
    "diag_vec": lambda: cp.diag(x),
    "divexpression": lambda: x / 2,
    "entr": lambda: cp.entr(x),
    "equality": lambda: x == 0,
    "exp": lambda: cp.exp(x),
    "expcone": lambda: cp.ExpCone(x, x, x),
    "finiteset": lambda: cp.FiniteSet(x, [0, 1]),
    "hstack": lambda: cp.hstack([x, x]),
    "huber": lambda: cp.huber(x),
    "imag": lambda: cp.imag(1j * x),
    "index": lambda: x[1:],
    "indicator": lambda: cp.transforms.indicator([x >= 0]),
    "inequality": lambda: x <= 0,
    "kl_div": lambda: cp.kl_div(x, 1),
    "kron": lambda: cp.kron(np.eye(2), X),
    "log": lambda: cp.log(x),
    "log1p": lambda: cp.log1p(x),
    "logistic": lambda: cp.logistic(x),
    "max": lambda: cp.max(x),
    "maximum": lambda: cp.pos(x),
    "min": lambda: cp.min(x),
    "minimum": lambda: cp.minimum(x, 1),
    "mulexpression": lambda: np.eye(3) @ x,
    "multiply": lambda: cp.multiply(Y, x),
    "negexpression": lambda: -x,
    "nonneg": lambda: cp.NonNeg(x),
    "norm1": lambda: cp.norm(x, 1),
    "norm_inf": lambda: cp.norm(x, "inf"),
    "normnuc": lambda: cp.norm(X, "nuc"),
    "pnorm": lambda: cp.norm(x, 2),
    "powcone3d": lambda: cp.PowCone3D(x[0], x[1], x[2], 0.3),
    "powconend": lambda: cp.PowConeND(x[:2], x[2], np.array([0.3, 0.7])),
    "power": lambda: cp.square(x),
    "promote": lambda: cp.promote(x[0], (3,)),
    "psd": lambda: X >> 0,
    "psd_wrap": lambda: cp.psd_wrap(X),
    "quad_over_lin": lambda: cp.sum_squares(x),
    "quadform": lambda: cp.quad_form(x, np.eye(3)),
    "real": lambda: cp.real(1j * x),
    "rel_entr": lambda: cp.rel_entr(x, 1),
    "reshape": lambda: cp.vec(X, order="F"),
    "sigma_max": lambda: cp.norm(X, 2),
    "soc": lambda: cp.SOC(x[0], x[1:]),
    "special_index": lambda: x[[0, 2]],
    "sum": lambda: cp.sum(x),
    "trace": lambda: cp.trace(X),
    "transpose": lambda: X.T,
    "upper_tri": lambda: cp.upper_tri(X),
    "vstack": lambda: cp.vstack([x, x]),
    "zero": lambda: cp.Zero(x),
}


@pytest.mark.parametrize("name", KINDS)
def test_the_class_behind_each_spelling(name):
    assert compat.kind(KINDS[name]()) == name


def test_a_subclass_is_another_kind():
    assert compat.kind(type("abs", (cp.abs,), {"__module__": __name__})(x)) == ""


@pytest.mark.parametrize(
    ("base", "members", "others"),
    [
        (compat.Atom, ["abs", "sum", "addexpression"], ["indicator", "inequality"]),
        (compat.AffAtom, ["index", "multiply", "sum", "reshape"], ["abs", "power"]),
        (compat.Elementwise, ["abs", "power", "maximum", "kl_div"], ["sum", "pnorm"]),
        (compat.AxisAtom, ["sum", "max", "norm1", "pnorm"], ["abs", "normnuc"]),
    ],
)
def test_the_base_classes_sort_the_atoms(base, members, others):
    assert [name for name in members + others if isinstance(KINDS[name](), base)] == members


def test_atoms_keep_their_settings_under_the_names_of_their_arguments():
    assert cp.huber(x, 2).M.value == 2
    assert cp.power(x, 3).p.value == 3
    assert cp.pnorm(x, 3).p == 3
    assert cp.sum(X, axis=1).axis == 1
    assert cp.reshape(X, (9,), order="C").order == "C"
    assert KINDS["powcone3d"]().alpha.value == 0.3
    assert x[1:].key[0].start == 1


def test_numeric_evaluates_an_atom_on_any_values():
    assert_array_equal(x[::-1].numeric([Y]), Y[::-1])


def test_a_copy_on_other_arguments_keeps_the_settings():
    assert compat.with_arguments(cp.huber(x[0], 2), [cp.Constant(3.0)]).value == 8
    sides = [cp.Constant(3.0), cp.Constant(1.0)]
    assert compat.with_arguments(x[0] <= 0, sides).violation() == 2


def test_a_deep_copy_forgets_the_ids_of_the_original():
    original = cp.Variable(2)
    assert original.canonical_form[0].data == original.id
    twin = copy.deepcopy(original)
    compat.forget_canonical_form(twin)
    assert twin.canonical_form[0].data == twin.id != original.id


def test_an_atoms_own_domain_leaves_out_that_of_its_argument():
    t = cp.Variable(value=0.5)
    (constraint,) = compat.own_domain(cp.log(cp.log(t)))
    assert constraint.violation() == pytest.approx(np.log(2))
    assert compat.own_domain(cp.exp(cp.log(t))) == []


@pytest.mark.parametrize("p", [1, 1.5, 2, 3, 4, 4.0, 6, 8])
@pytest.mark.filterwarnings("ignore:Power atom")
def test_a_power_is_on_a_half_line_if_cvxpy_solves_it_so(p):
    t = cp.Variable()
    power = cp.power(t, p)
    problem = cp.Problem(cp.Minimize(power), [t == -1])
    problem.solve(cp.CLARABEL)
    assert compat.is_half_line(power) == (problem.status == cp.INFEASIBLE)


def test_an_exponent_that_is_a_parameter_is_read_at_its_value():
    p = cp.Parameter(value=2.0)
    power = cp.power(x, p)
    assert not compat.is_half_line(power)
    p.value = 3.0
    assert compat.is_half_line(power)


def test_a_perspective_keeps_its_function():
    function = cp.sum_squares(x)
    perspective = cp.perspective(function, cp.Variable(nonneg=True))
    assert compat.kind(perspective) == "perspective"
    assert compat.perspective_function(perspective) is function


def test_solver_stats_take_their_fields_in_this_order():
    stats = compat.SolverStats("name", 1.0, 2.0, 3, {"more": 4})
    assert (stats.solver_name, stats.solve_time, stats.setup_time) == ("name", 1.0, 2.0)
    assert (stats.num_iters, stats.extra_stats) == (3, {"more": 4})


# Our own atoms


def extrapolated_exp(t):
    return nrc.extrapolate(cp.sum(cp.exp(t)), upper=0.0)  # 1 + t + t²/2 for t ≥ 0


def test_an_atom_can_tell_a_check_of_dpp_from_one_of_dcp():
    loss = nrc.extrapolate(cp.sum(cp.huber(x, cp.Parameter(nonneg=True, value=1))), -0.5, 0.5)
    assert loss.is_dcp()
    assert not loss.is_dpp()
    assert not compat.is_checking_dpp()


def test_cvxpy_takes_the_gradient_of_our_atom():
    t = cp.Variable(2, value=np.array([-1.0, 2.0]))
    assert_allclose(extrapolated_exp(t).grad[t].toarray().ravel(), [np.exp(-1), 3])


def test_cvxpy_takes_the_domain_of_our_atom():
    t = cp.Variable(1, value=np.array([-2.0]))
    (constraint,) = nrc.extrapolate(-cp.sum(cp.log(t)), upper=1.0).domain
    assert_allclose(constraint.violation(), 2)


def test_our_atom_may_take_a_complex_argument():
    assert not DeclaredAtom(cp.norm(x), cp.Variable(2, complex=True)).is_complex()


@pytest.mark.filterwarnings("ignore:.*backend")
def test_cvxpy_compiles_our_product(unformed):
    matrix, t = np.array([[1.0, 2.0], [0.0, 1.0]]), cp.Variable(2)
    image = nrc.apply(aslinearoperator(matrix), t)
    cp.Problem(cp.Minimize(0), [image == [5, 2]]).solve(cp.CLARABEL)
    assert_allclose(t.value, [1, 2], atol=1e-7)


def test_cvxpy_compiles_our_atom_by_the_registered_rule():
    t = cp.Variable(1)
    cp.Problem(cp.Minimize(extrapolated_exp(t) - 3 * t[0])).solve(cp.CLARABEL)
    assert_allclose(t.value, 2, atol=1e-3)


def test_a_cone_form_is_affine_and_tight():
    value, constraints = compat.cone_form(cp.norm1(x))
    assert value.is_affine()
    problem = cp.Problem(cp.Minimize(value), [*constraints, x == Y])
    assert problem.solve(cp.CLARABEL) == pytest.approx(5.1)


# Problem data


@pytest.mark.parametrize("solver", [cp.CLARABEL, cp.SCS])
def test_the_cones_are_counted_and_their_rows_come_in_our_order(solver):
    t = cp.Variable(15)
    constraints = [
        cp.PowCone3D(t[12], t[13], t[14], 0.3),
        cp.ExpCone(t[9], t[10], t[11]),
        cp.bmat([[t[6], t[7]], [t[7], t[8]]]) >> 0,
        cp.SOC(t[3], t[4:6]),
        t[1:3] >= 0,
        t[0] == 0,
    ]
    data = compiled(cp.sum(t), constraints, solver)[0]
    cones = compat.cones_of(data)
    assert cones.counts == [1, 2, 3, 3, 3, 3]
    assert_allclose(cones.p3d, [0.3])
    assert_array_equal(data["A"].toarray() != 0, np.eye(15))


@pytest.mark.parametrize("solver", [cp.CLARABEL, cp.SCS])
def test_the_order_and_scale_of_a_semidefinite_cone(solver):
    S = cp.Variable((3, 3))
    data = compiled(cp.trace(S), [S >> 0], solver)[0]
    rows = -data["A"] @ np.array([1.0, 2, 3, 2, 4, 5, 3, 5, 6])
    ours = np.array([1, 2, 3, 4, 5, 6]) * np.sqrt([1, 2, 2, 1, 2, 1])
    order = compat.cones_of(data).clarabel_order() if solver == cp.CLARABEL else slice(None)
    assert_allclose(rows, ours[order])


def test_a_long_power_cone_is_reported_or_broken_up_and_for_scs_broken_up():
    cone = cp.PowConeND(x, cp.Variable(), np.array([0.2, 0.3, 0.5]))
    for solver in (cp.CLARABEL, cp.SCS):
        data = compiled(cp.sum(x), [cone], solver)[0]
        has_other_rows = sum(compat.cones_of(data).counts) < len(data["b"])
        assert compat.has_long_power_cones(data) == has_other_rows
    assert not has_other_rows


def test_the_first_column_of_a_variable():
    a, b = cp.Variable(2), cp.Variable(2)
    data = compiled(a @ [1, 2] + b @ [3, 4], [a >= b], cp.SCS)[0]
    assert [data["c"][compat.first_column(data, v)] for v in (a, b)] == [1, 3]


@pytest.mark.parametrize("solver", [cp.CLARABEL, cp.SCS])
def test_a_made_up_answer_gives_each_constraint_its_dual(solver):
    bound, tie = x[1:] >= 0, x[0] == 1
    _, chain, inverse = compiled(cp.sum(x), [bound, tie], solver)
    duals = compat.constraint_duals(np.array([5.0, 6, 7]), 3, chain, inverse)
    assert_allclose(duals[tie.id], 5)
    assert_allclose(duals[bound.id], [6, 7])


# Solvers

# ½‖x‖² − x₀ + x₁ on x ≥ 0, whose minimiser is (1, 0) with the dual (0, 1).
ARRAYS = {
    "P": sp.eye_array(2, format="csc"),
    "c": np.array([-1.0, 1.0]),
    "A": -sp.eye_array(2, format="csc"),
    "b": np.zeros(2),
}


def clarabel(**options):
    return compat.call_clarabel(ARRAYS, Cones(nonneg=2), options, False)


def scs(start=None, **options):
    return compat.call_scs(ARRAYS, Cones(nonneg=2), options, False, start)


def test_clarabel_takes_our_data_and_options():
    raw = clarabel()
    assert str(raw.status) == "Solved"
    assert_allclose([raw.x, raw.z, raw.s], [[1, 0], [0, 1], [1, 0]], atol=1e-6)
    assert str(clarabel(max_iter=1).status) == "MaxIterations"


def test_clarabel_stops_when_it_is_asked_if_it_can():
    def status(stop):
        return str(compat.call_clarabel(ARRAYS, Cones(nonneg=2), {}, False, stop).status)

    can_stop = hasattr(compat.clarabel.DefaultSolver, "set_termination_callback")
    assert status(lambda: False) == "Solved"
    assert status(lambda: True) == ("CallbackTerminated" if can_stop else "Solved")


def test_a_problem_can_be_solved_in_parts_from_a_plain_solution():
    t = cp.Variable()
    problem = cp.Problem(cp.Minimize(t), [t >= 2])
    data, chain, inverse = problem.get_problem_data(cp.CLARABEL, solver_opts={})
    raw = compat.call_chain(problem, data, chain, {}, False)
    problem.unpack_results(compat.plain_clarabel_solution(raw), chain, inverse)
    assert_allclose([t.value, problem.constraints[0].dual_value], [2, 1], atol=1e-6)


def test_scs_takes_our_data_and_options():
    raw = scs(eps_abs=1e-9, eps_rel=1e-9)
    assert raw["info"]["status_val"] == 1
    assert_allclose([raw["x"], raw["y"], raw["s"]], [[1, 0], [0, 1], [1, 0]], atol=1e-6)
    assert scs(max_iters=2)["info"]["iter"] == 2


def test_scs_starts_where_it_is_told():
    cold = scs(eps_abs=1e-9, eps_rel=1e-9)
    warm = scs({name: cold[name] for name in "xys"})
    assert warm["info"]["iter"] < scs()["info"]["iter"]


# The error on a CVXPY that breaks an assumption


def assert_clear(message, missing):
    assert f"CVXPY {cp.__version__}" in message
    assert missing in message
    assert "pip install 'cvxpy>=" in message


@pytest.mark.parametrize(
    ("damage", "missing"),
    [
        ("del cvxpy.lin_ops.lin_utils.get_id", "get_id"),
        ("sys.modules['cvxpy.atoms.axis_atom'] = None", "cvxpy.atoms.axis_atom"),
    ],
)
def test_a_missing_import_is_explained(damage, missing):
    command = [sys.executable, "-c", f"import sys, cvxpy; {damage}; import nrcmodel"]
    run = subprocess.run(command, cwd=PACKAGE.parent, capture_output=True, text=True)
    last = run.stderr.splitlines()[-1]
    assert last.startswith("ImportError: nrcmodel relies on")
    assert_clear(last, missing)


BARE = SimpleNamespace()
ON_OBJECTS_THAT_LACK = {
    "save_value": lambda: compat.save_value(BARE, 1),
    "sparse_idx": lambda: compat.sparsity_pattern(BARE),
    "value_sparse": lambda: compat.leaf_value(SimpleNamespace(sparse_idx=PATTERN)),
    "dual_variables": lambda: compat.dual_variables(BARE),
    "save_dual_value": lambda: compat.save_dual_value(BARE, 1),
    "copy": lambda: compat.with_arguments(BARE, []),
    "_domain": lambda: compat.own_domain(BARE),
    "p_used": lambda: compat.is_half_line(BARE),
    "perspective.f": lambda: compat.perspective_function(BARE),
    "zero": lambda: compat.cones_of({"dims": BARE}),
    "dims": lambda: compat.has_long_power_cones({}),
    "var_id_to_col": lambda: compat.first_column({"param_prob": BARE}, x),
    "invert": lambda: compat.solution_of(None, BARE, None),
    "dual_vars": lambda: compat.constraint_duals(Y, 3, BARE, None),
}


@pytest.mark.parametrize("missing", ON_OBJECTS_THAT_LACK)
def test_a_missing_attribute_is_explained(missing):
    with pytest.raises(nrc.NRCError) as caught:
        ON_OBJECTS_THAT_LACK[missing]()
    assert_clear(str(caught.value), missing)


@pytest.mark.parametrize(
    ("owner", "name", "use"),
    [
        (compat, "get_id", lambda: compat.reserve_ids(0)),
        (compat, "dpp_scope_active", compat.is_checking_dpp),
        (compat, "mul_expr", lambda: compat.graph_product(np.eye(2), None, (2,))),
        (compat, "CANON_METHODS", lambda: compat.register_cone_form(int, print)),
        (compat.Elementwise, "elemwise_grad_to_diag", lambda: compat.diagonal_gradient(Y)),
        (compat.Dcp2Cone, "canonicalize_tree", lambda: compat.cone_form(x)),
        (compat.CLARABEL, "solve_via_data", clarabel),
        (compat.SCS, "solve_via_data", scs),
    ],
)
def test_a_changed_function_is_explained(monkeypatch, owner, name, use):
    monkeypatch.setattr(owner, name, lambda *, another: None)
    with pytest.raises(nrc.NRCError) as caught:
        use()
    assert_clear(str(caught.value), name)


@pytest.mark.parametrize("read", [lambda data: data["novel"], lambda data: data["dims"].novel])
def test_an_interface_that_wants_more_data_is_explained(monkeypatch, read):
    monkeypatch.setattr(compat.SCS, "solve_via_data", lambda self, data, *rest: read(data))
    with pytest.raises(nrc.NRCError) as caught:
        scs()
    assert_clear(str(caught.value), "novel")


@pytest.mark.parametrize("solve", [clarabel, scs])
def test_a_wrong_option_is_not_blamed_on_cvxpy(solve):
    with pytest.raises((TypeError, AttributeError, ValueError)):
        solve(no_such_option=1)


@pytest.mark.parametrize(
    ("owner", "name"), [(Leaf, "save_value"), (cp.Constraint, "save_dual_value")]
)
def test_the_explanation_reaches_the_user_of_solve(monkeypatch, owner, name):
    t = cp.Variable(3)
    problem = nrc.Problem(cp.Minimize(cp.sum_squares(t - Y) + nrc.gmc(t)), [t >= 0])
    monkeypatch.delattr(owner, name)
    with pytest.raises(nrc.NRCError) as caught:
        problem.solve()
    assert_clear(str(caught.value), name)


def test_the_advice_starts_at_the_declared_lower_bound():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text("utf-8"))
    assert compat._TESTED.split(",")[0] in project["project"]["dependencies"]


# No other module has such uses

PRIVATE = {
    *("save_value", "save_dual_value", "sparse_idx", "p_used", "p_rational"),
    *("_domain", "_grad", "_value", "canonical_form", "_lazy_canonical_form"),
    *("canonicalize_tree", "elemwise_grad_to_diag", "param_prob", "var_id_to_col"),
    *("solve_via_data", "invert", "dual_vars", "dual_variables", "pnd"),
}


def private_uses(source):
    """The lines with such a use. To define a method in a subclass of ours is not one."""
    return sorted({node.lineno for node in ast.walk(ast.parse(source)) if is_private(node)})


def is_private(node):
    match node:
        case ast.Import(names=names):
            return any(alias.name.startswith("cvxpy.") for alias in names)
        case ast.ImportFrom(module="cvxpy", names=names):
            return any(is_submodule(alias.name) for alias in names)
        case ast.ImportFrom(module=str(module)):
            return module.startswith("cvxpy.")
        case ast.Attribute(value=ast.Name(id="cp" | "cvxpy"), attr=name):
            return is_submodule(name)
        case ast.Attribute(value=ast.Name(id="self"), attr="_domain" | "_grad" | "_value"):
            return False  # any class of ours may have these of its own
        case ast.Attribute(attr=name):
            return name in PRIVATE
        case ast.Subscript(slice=ast.Constant(value="dims")):
            return True
        case ast.Constant(value=str(text)):  # for getattr, import_module or a key
            return text in PRIVATE or re.fullmatch(r"cvxpy(\.\w+)+", text) is not None
    return False


def is_submodule(name):
    return isinstance(getattr(cp, name, None), type(cp))


@pytest.mark.parametrize(
    "source",
    [
        "from cvxpy.atoms.atom import Atom",
        "from cvxpy import settings",
        "import cvxpy.settings as s",
        "import_module('cvxpy.settings')",
        "cp.settings.INF_OR_UNB",
        "leaf.save_value(1)",
        "atom._domain()",
        "getattr(leaf, 'sparse_idx', None)",
        "data['dims']",
    ],
)
def test_the_scan_finds(source):
    assert private_uses(source) == [1]


def test_only_compat_uses_private_names():
    found = [
        f"{path.relative_to(PACKAGE)}:{line}"
        for path in sorted(PACKAGE.rglob("*.py"))
        if path != Path(compat.__file__)
        for line in private_uses(path.read_text("utf-8"))
    ]
    assert not found, f"Move these uses into canon/compat.py: {', '.join(found)}"
