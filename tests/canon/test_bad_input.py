"""Bad input is refused at once, by name."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp  # noqa: F401 (the cases are source text)

import nrcmodel as nrc

x, X = cp.Variable(3, name="x"), cp.Variable((3, 2), name="X")
FIT, ONES, SLACK = cp.sum_squares(x - 1), np.ones(3), cp.Variable(3, name="slack")


def model(term, *constraints):
    return nrc.Problem(cp.Minimize(FIT + term), list(constraints))


def reusing(z):
    return cp.norm1(z - SLACK) + cp.sum_squares(SLACK)


def cases(text):
    """Lines of the form: source => a pattern that the message must hold."""
    return [tuple(line.strip().split(" => ")) for line in text.strip().splitlines()]


@pytest.mark.parametrize(("bad", "word"), [(np.nan, "NaN"), (np.inf, "inf"), (-np.inf, "inf")])
@pytest.mark.parametrize(
    "source",
    [
        "model(cp.sum_squares(x - v))",
        "model(cp.sum_squares(M @ x))",
        "model(cp.sum_squares(sp.csr_array(M) @ x))",
        "model(v @ x)",
        "model(abs(bad) * nrc.gmc(x))",
        "model(cp.log_sum_exp(x + v))",
        "model(cp.huber(x[0], abs(bad)))",
        "model(cp.sum(cp.kl_div(abs(v), x)))",
        "model(nrc.gmc(x - v))",
        "model(0, x == v)",
        "model(0, M @ x <= 1)",
        "model(0, cp.SOC(x[0], x - v))",
        "nrc.gmc(x, B=M)",
        "nrc.gmc(x, B=sp.coo_array(M))",
        "nrc.gmc(X, B=[M, M])",
        "nrc.gmc(x, theta=bad)",
        "nrc.ssr(x, M)",
        "nrc.capped_l1(x, bad)",
        "nrc.binary_image(x, bad)",
        "nrc.group_gmc(x, [0, 1, 2], weights=v)",
        "model(nrc.psdc(cp.norm1(x), lambda z: cp.norm1(z - v), x))",
    ],
)
def test_data_that_is_not_finite(source, bad, word):
    if "huber" in source and word == "NaN":
        source = "model(cp.huber(x[0] - bad))"  # CVXPY refuses a threshold of NaN itself
    v = np.array([1, bad, 1])
    with pytest.raises(nrc.ModelError, match=word):
        eval(source, globals() | {"v": v, "M": np.diag(v), "bad": bad})


@pytest.mark.parametrize(
    ("source", "message"),
    cases(r"""
    nrc.gmc(x, B=np.eye(4)) => \(4, 4\).*\(3,\)
    nrc.gmc(x, B=ONES) => diags_array
    nrc.gmc(X, B=np.eye(3)) => \(3, 3\).*\(3, 2\)
    nrc.gmc(X, B=[np.eye(3)] * 3) => 3 matrices.*\(3, 2\)
    nrc.gmc(X, B=[np.eye(3), np.eye(2)]) => \(2, 2\).*\(3, 2\)
    nrc.gmc(X, B=[[[1, 2, 3], [1]], 1]) => B must be numeric
    nrc.gmc(x, B=np.ones((3, 3, 3))) => \(3, 3, 3\)
    nrc.gmc(x, B=np.ones((0, 3))) => B has no entries
    nrc.gmc(x, B=sp.coo_array(ONES)) => diags_array
    nrc.gmc(x, B="0.3") => B must be numeric
    nrc.gmc(x, B=cp.diag(x)) => B must be data
    nrc.tv(x, B=np.eye(3)) => \(3, 3\).*differences.*\(2,\)
    nrc.gmc(x, B=1, theta=0.5) => either B or theta
    nrc.gmc(x, theta=1.01) => theta.*\[0, 1\]
    nrc.gmc(x, theta=-0.1) => theta.*\[0, 1\]
    nrc.gmc(x, theta=[0.1, 0.2]) => theta
    nrc.gmc(x, theta=0.5j) => theta
    model(nrc.gmc(x, theta=cp.Parameter(value=2))) => theta.*\[0, 1\]
    nrc.gmc(x, smoothing="hubert") => smoothing.*'hubert'
    nrc.gmc(x, smoothing=np.square) => smoothing
    model(-2 * nrc.gmc(x)) => gmc\(x\) has a negative weight
    model(0 - nrc.tv(x)) => tv\(x\) has a negative weight
    model(cp.Parameter(value=-1) * nrc.gmc(x)) => gmc\(x\) has a negative weight
    model(np.array([1, -1]) @ cp.hstack([nrc.gmc(x), nrc.tv(x)])) => tv\(x\) has a negative weight
    model(cp.real(1j * (1j * nrc.gmc(x)))) => gmc\(x\) has a negative weight
    nrc.Problem(cp.Maximize(nrc.gmc(x) - FIT)) => gmc\(x\) has a negative weight
    model(-cp.norm1(x)) => norm1\(x\)
    model(cp.sum(cp.sqrt(x))) => concave
    model(np.array([1, -1, 1]) @ cp.abs(x)) => abs\(x\)
    model(x[0] * x[1]) => x\[…\] [*@] x\[…\]
    model(cp.sqrt(cp.norm1(x))) => norm1\(x\)
    model(1 / x[0]) => 1 / x
    model(cp.sum(x / np.array([1, 0, 1]))) => inf
    model(cp.quad_form(x, np.diag([1, -1, 1]))) => quad_form.*not convex
    model(cp.quad_form(x, cp.psd_wrap(np.diag([1, -1, 1])))) => quad_form.*not convex
    model(cp.exp(cp.quad_form(x, np.diag([1, -1, 1])))) => quad_form.*not convex
    model(cp.quad_over_lin(x, -1)) => denominator
    model(cp.square(nrc.gmc(x))) => gmc\(x\) is inside
    model(cp.maximum(nrc.gmc(x), 1)) => gmc\(x\) is inside
    model(x[0] * nrc.gmc(x)) => gmc\(x\) is inside
    model(cp.transforms.indicator([nrc.gmc(x) <= 1])) => gmc\(x\) is inside
    model(0, nrc.gmc(x) <= 1) => gmc\(x\) is inside the constraint
    model(0, nrc.gmc(x) == 1) => gmc\(x\) is inside the constraint
    nrc.gmc(x + nrc.tv(x)) => tv\(x\) is inside
    nrc.psdc(nrc.tv(x), cp.norm1, x) => tv\(x\) is inside
    nrc.ligme(nrc.gmc, x) => gmc\(z\) is inside
    model(0, cp.norm(x) >= 1) => constraint.*norm
    model(0, cp.norm(x) == 1) => constraint.*norm
    model(0, [x >= 0]) => must be a CVXPY constraint
    model(0, cp.FiniteSet(x, [0, 1])) => not convex
    model(cp.transforms.indicator([cp.norm(x) >= 1])) => norm
    model(cp.transforms.indicator([cp.FiniteSet(x, [0, 1])])) => not convex
    nrc.ligme(lambda z: -cp.norm1(z), x) => kernel is not convex
    nrc.ligme(lambda z: cp.sum(cp.sqrt(cp.abs(z))), x) => kernel is not convex
    model(nrc.psdc(0, lambda z: np.array([1, -1, 1]) @ cp.abs(z), x)) => abs\(z\).*negative
    model(nrc.psdc(0, lambda z: cp.quad_form(z, -np.eye(3)), x)) => not convex
    nrc.ligme(cp.abs, x) => kernel must be a real scalar.*\(3,\)
    nrc.ligme(lambda z: 1j * z[0], x) => kernel must be a real scalar.*complex
    nrc.ligme(lambda z: None, x) => kernel.*None
    nrc.ligme(lambda z: [z >= 0, z <= 1], x) => kernel.*\(expression, constraints\)
    nrc.ligme(lambda z: z >= 0, x) => kernel.*\(expression, constraints\)
    nrc.ligme(lambda z: (0, [cp.norm(z) >= 1]), x) => constraint
    nrc.ligme(cp.norm1(x), x) => kernel must be a function
    model(nrc.ligme(lambda z: cp.norm1(z - x), x)) => variable x
    model(nrc.ligme(reusing, x) + nrc.ligme(reusing, -x)) => slack
    nrc.psdc(cp.norm1, cp.norm1, x) => psi1 must be an expression
    nrc.psdc(-cp.norm1(x), cp.norm1, x) => psi1 is not convex
    nrc.psdc(cp.abs(x), cp.norm1, x) => psi1 must be a real scalar
    nrc.gmc(cp.abs(x)) => affine.*abs\(x\)
    nrc.tv(cp.square(x)) => affine
    nrc.gmc(None) => arg.*None
    nrc.gmc([x[0], x[1]]) => arg.*hstack
    model(nrc.gmc(cp.Variable(3, "n", integer=True))) => n is an integer
    model(0, x == cp.Variable(3, "b", boolean=True)) => b is an integer or boolean
    model(cp.sum(cp.Variable(3, "n", integer=[(0,)]))) => n is an integer
    model(nrc.psdc(0, lambda z: cp.norm1(z - cp.Variable(3, "n", integer=True)), x)) => n is an
    nrc.group_gmc(x, [0, 1]) => \(2,\).*\(3,\)
    nrc.group_gmc(x, [[0, 1], [2]]) => one label for each entry
    nrc.group_gmc(x, [0, None, 1]) => groups
    nrc.group_gmc(x, [0, np.nan, 1]) => groups holds NaN
    nrc.group_gmc(X, np.ones(6), axis=0) => groups or axis
    nrc.group_gmc(X, axis=2) => axis
    nrc.group_gmc(X, axis=0.5) => axis
    nrc.group_gmc(x, [0, 0, 1], weights=ONES) => \(3,\).*2 groups
    nrc.group_gmc(x, [0, 0, 1], weights=[1, -1]) => weights must not be negative
    nrc.tv(x[0]) => tv needs
    nrc.nuclear(x) => nuclear needs a matrix
    nrc.ssr(x, np.eye(2)) => \(2, 2\).*\(3,\)
    nrc.capped_l1(x, -1) => cap must not be negative
    nrc.capped_l1(x, cp.Parameter()) => nonneg=True
    nrc.binary_image(x, 1, theta=0.5) => alpha or theta
    nrc.binary_image(x, beta=-1) => beta must not be negative
    nrc.binary_image(1j * x) => real arg
    nrc.Problem(FIT) => cp.Minimize
    model(0).evaluate({x: [1, 2]}) => x has shape \(3,\).*\(2,\)
    model(0).evaluate({x: [1, 2, np.nan]}) => NaN
    model(0).evaluate({x: [1, 2, 1j]}) => x.*real
    model(0).evaluate({x: list("abc")}) => x.*numeric
    model(0).evaluate({X: 1}) => X is not a variable
    model(0).evaluate() => x has no value
    """),
)
def test_a_bad_model(source, message):
    with pytest.raises(nrc.ModelError, match=message):
        eval(source)


@pytest.mark.parametrize(
    "source",
    [
        "model(p * nrc.gmc(x))",
        "model(nrc.gmc(x, B=p))",
        "model(nrc.gmc(x, theta=p))",
        "model(nrc.capped_l1(x, p))",
        "model(nrc.binary_image(x, p))",
        "model(cp.huber(x[0], p))",
        "model(0, x >= p)",
    ],
)
def test_a_parameter_with_no_value(source):
    p = cp.Parameter(name="missing", nonneg=True)
    problem = eval(source, globals() | {"p": p})
    for action in (problem.solve, problem.certify):
        with pytest.raises(nrc.ModelError, match="missing has no value"):
            action()
    p.value = 0.5
    assert problem.certify().certified


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_iters": 5}, "max_iters.*Did you mean max_iter"),
        ({"tolerance": 1e-3}, "tolerance"),
        ({"solver": "SCS", "epz": 1e-3}, "epz"),
        ({"engine": "native"}, "engine.*native"),
        ({"solver": "CLARABELL"}, "CLARABELL"),
        ({"solver": "SCIPY"}, "SCIPY"),
        ({"solver": "OSQP"}, "OSQP"),
        ({"tol": -1}, "tol"),
    ],
)
def test_a_bad_option_or_solver(options, message):
    v = cp.Variable((2, 2))
    problem = nrc.Problem(cp.Minimize(cp.sum_squares(v - 1) + nrc.nuclear(v)))
    with pytest.raises(nrc.NRCError, match=message):
        problem.solve(**options)
    assert v.value is None


@pytest.mark.parametrize("attribute", ["symmetric", "PSD", "diag", "hermitian"])
def test_a_value_that_breaks_an_attribute_is_not_projected(attribute):
    S = cp.Variable((2, 2), **{attribute: True})
    problem = nrc.Problem(cp.Minimize(cp.sum_squares(S)))
    assert problem.evaluate({S: np.eye(2)}) == pytest.approx(2)
    with pytest.raises(nrc.ModelError, match="attributes"):
        problem.evaluate({S: [[1, 1], [0, 1]]})


def test_an_infinite_bound_does_not_excuse_an_infinity_inside_an_atom():
    constraint = cp.maximum(x, np.array([0, -np.inf, 0])) <= np.array([np.inf, 0.1, 1])
    with pytest.raises(nrc.ModelError, match="infinity"):
        model(0, constraint).solve()


def test_nan_in_the_constraint_of_an_indicator():
    with pytest.raises(nrc.ModelError, match="NaN"):
        model(cp.transforms.indicator([x >= np.array([np.nan, 0, 0])])).solve()


@pytest.mark.parametrize("attribute", [{"nonneg": True}, {"bounds": [0, 1]}])
def test_a_hermitian_variable_has_no_sign_or_bounds(attribute):
    H = cp.Variable((2, 2), hermitian=True, **attribute)
    with pytest.raises(nrc.ModelError, match="complex"):
        nrc.Problem(cp.Minimize(cp.sum_squares(H - 1))).solve()
