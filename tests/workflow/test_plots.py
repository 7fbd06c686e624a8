import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import firm, sparse_recovery

import nrcmodel as nrc
from nrcmodel import plots
from nrcmodel.estimators import GMCClassifierCV, GMCRegressorCV

Y = np.array([[3.0, -1.1], [0.4, 2.0]])


@pytest.fixture(autouse=True)
def figures_render():
    yield
    try:
        for number in plt.get_fignums():
            plt.figure(number).canvas.draw()
    finally:
        plt.close("all")


def denoising(data=Y):
    X, lam = cp.Variable((2, 2), "X", complex=np.iscomplexobj(data)), cp.Parameter(nonneg=True)
    lam.value = 1
    return nrc.Problem(cp.Minimize(0.5 * cp.sum_squares(X - data) + lam * nrc.gmc(X))), X, lam


def mcp(t):
    return np.where(np.abs(t) < 1, np.abs(t) - t**2 / 2, 0.5)


def test_convergence_draws_the_residuals_on_the_given_axes():
    problem, ax = denoising()[0], plt.subplots()[1]
    problem.solve(accelerate=False)
    assert plots.convergence(problem.result, ax=ax, label="plain") is ax
    assert_allclose(
        ax.lines[0].get_xydata(), [(r.number, r.residual) for r in problem.result.history]
    )
    assert (ax.get_yscale(), ax.lines[0].get_label()) == ("log", "plain")
    assert len(plt.get_fignums()) == 1


def test_convergence_draws_a_residual_of_zero():
    problem = denoising(np.zeros((2, 2)))[0]
    problem.solve()
    assert problem.result.residual == 0
    assert plots.convergence(problem.result).lines[0].get_ydata()[-1] > 0


@pytest.mark.parametrize(("values", "scale"), [([4, 1, 0.1], "log"), ([2, 1, 0], "linear")])
def test_coefficient_path_draws_each_entry_under_its_label(values, scale):
    problem, X, lam = denoising()
    ax = plots.coefficient_path(problem.path(lam, values), X, labels=list("abcd"))
    assert [text.get_text() for text in ax.get_legend().texts] == list("abcd")
    assert ax.get_xscale() == scale
    for line, entry in zip(ax.lines, Y.ravel(order="F"), strict=True):
        assert_allclose(line.get_xydata(), [(v, firm(entry, v, 0.8)) for v in values], atol=1e-5)


def test_coefficient_path_draws_moduli():
    problem, X, lam = denoising(1j * Y)
    ax = plots.coefficient_path(problem.path(lam, [1]), X)
    assert ax.lines[2].get_ydata() == pytest.approx(0.5, abs=1e-5)


def test_coefficient_path_numbers_array_valued_points():
    data = cp.Parameter((2, 2))
    problem, X, _ = denoising(data)
    ax = plots.coefficient_path(problem.path(data, [Y, 2 * Y]), X)
    assert_allclose(ax.lines[0].get_xydata(), [(0, 3), (1, 6)], atol=1e-5)


def test_cross_validation_draws_the_mean_its_standard_error_and_the_choice():
    model = GMCRegressorCV(alphas=4, eps=0.05, cv=3).fit(*sparse_recovery(30, 10, 3))
    ax = plots.cross_validation(model)
    (curve, choice), errors = ax.lines, model.mse_path_
    assert_allclose(curve.get_xydata(), np.c_[model.alphas_, errors.mean(axis=1)])
    assert choice.get_xdata()[0] == model.alpha_
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(max(errors.mean(axis=1) + errors.std(axis=1, ddof=1) / 3**0.5))


def test_cross_validation_draws_a_classifiers_log_loss():
    X, y = sparse_recovery(60, 10, 3)
    model = GMCClassifierCV(alphas=4, eps=0.05, cv=3).fit(X, y > 0)
    ax = plots.cross_validation(model)
    assert_allclose(ax.lines[0].get_ydata(), model.log_loss_path_.mean(axis=1))
    assert "log-loss" in ax.get_ylabel()


@pytest.mark.parametrize("shape", [(), (1,)])
def test_the_shape_of_scalar_gmc_is_mcp(shape):
    x = cp.Variable(shape, value=np.full(shape, 7.0))
    t, heights = plots.penalty_shape(nrc.gmc(x, B=1), (-2, 3), points=21).lines[0].get_data()
    assert_array_equal(t, np.linspace(-2, 3, 21))
    assert_allclose(heights, mcp(t), atol=1e-8)
    assert x.value == 7


def test_a_contour_lies_on_its_level():
    x = cp.Variable(2)
    penalty = nrc.gmc(x[0], B=1) + 2 * cp.abs(x[1])
    ax = plots.penalty_shape(penalty, (-2, 2), points=17, levels=[1.2])
    first, second = ax.collections[0].get_paths()[0].vertices.T
    # Linear interpolation over steps of 1/4 errs by at most (1/4)²/8.
    assert_allclose(mcp(first) + 2 * np.abs(second), 1.2, atol=1 / 128)
    assert x.value is None


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: plots.convergence(denoising()[0].result), "after a solve"),
        (lambda: plots.coefficient_path(Y, cp.Variable()), "problem.path"),
        (lambda: plots.cross_validation(GMCRegressorCV()), "fitted"),
        (lambda: plots.penalty_shape(nrc.gmc(cp.Variable())), "has a B"),
        (lambda: plots.penalty_shape(nrc.gmc(cp.Variable(3), B=1)), "size 1 or 2"),
        (lambda: plots.penalty_shape(nrc.gmc), "expression"),
        (lambda: plots.penalty_shape(cp.abs(cp.Variable()), (1, 0)), "limits"),
        (lambda: plots.penalty_shape(cp.abs(cp.Variable()), points=1), "points"),
    ],
)
def test_bad_input_is_refused_before_a_figure_opens(draw, message):
    with pytest.raises(nrc.ModelError, match=message):
        draw()
    assert not plt.get_fignums()
