"""Pictures of solves, paths and penalties.

Each function draws on ``ax``, or on a new figure, and returns the axes. Further keywords go to
the Matplotlib call that draws the data.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np

from nrcmodel import ModelError, Path, Problem, Result, Tuning
from nrcmodel.extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes


__all__ = ["coefficient_path", "convergence", "cross_validation", "penalty_shape", "tuning_curve"]

require("matplotlib", "plot", "matplotlib")


def convergence(result: Result, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw the residual at each iteration, on a logarithmic scale.

    A residual below the machine precision, zero included, is drawn at that precision.

    Args:
        result: ``problem.result`` after a solve.
        ax: The axes to draw on. ``None`` makes a new figure.
        **style (dict): Keywords for Matplotlib, such as ``label`` and ``color``.
    """
    if not isinstance(result, Result):
        raise ModelError(f"convergence needs problem.result after a solve, not {result!r}.")
    if not result.history:
        raise ModelError(f"The solve ended as {result.status} before its first iteration.")
    residuals = np.maximum([row.residual for row in result.history], np.finfo(float).eps)
    ax = _axes(ax)
    ax.plot([row.number for row in result.history], residuals, **{"marker": ".", **style})
    ax.set(xlabel="DC iteration", ylabel="residual", yscale="log")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    return ax


def coefficient_path(
    path: Path,
    variable: cp.Variable,
    *,
    labels: Sequence[str] | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw each entry of a variable against the values of a path's Parameter.

    Complex entries are drawn by their moduli. If the Parameter is an array, the points are
    numbered.

    Args:
        path: What ``problem.path`` returns.
        variable: A variable of that problem.
        labels: The names of its entries for a legend, in column-major order.
        ax: The axes to draw on. ``None`` makes a new figure.
        **style (dict): Keywords for Matplotlib, such as ``label`` and ``color``.
    """
    if not isinstance(path, Path):
        raise ModelError(f"coefficient_path needs what problem.path returns, not {path!r}.")
    entries = path[variable].reshape((len(path), variable.size), order="F")
    if labels is not None and len(labels) != variable.size:
        raise ModelError(f"There are {len(labels)} labels for {variable.size} entries.")
    scalar = path.values.size == len(path) and np.isrealobj(path.values)
    values = path.values.ravel() if scalar else np.arange(len(path))
    moduli, name = np.iscomplexobj(entries), variable.name()
    ax = _axes(ax)
    lines = ax.plot(values, np.abs(entries) if moduli else entries, **style)
    ax.set(xlabel="parameter" if scalar else "point", ylabel=f"|{name}|" if moduli else name)
    _choose_scale(ax, values)
    if labels is not None:
        for line, label in zip(lines, labels, strict=True):
            line.set_label(label)
        ax.legend(fontsize="small", ncols=math.ceil(len(lines) / 6))
    return ax


def cross_validation(estimator: Any, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw the folds' mean loss and its standard error against alpha, with ``alpha_`` dotted.

    Args:
        estimator (BaseEstimator): A fitted ``GMCRegressorCV`` or ``GMCClassifierCV``, or
            scikit-learn's ``LassoCV``.
        ax: The axes to draw on. ``None`` makes a new figure.
        **style (dict): Keywords for Matplotlib, such as ``label`` and ``color``.
    """
    is_classifier = hasattr(estimator, "log_loss_path_")
    errors = np.asarray(getattr(estimator, "log_loss_path_" if is_classifier else "mse_path_", 0))
    if errors.ndim != 2:
        raise ModelError(
            f"cross_validation needs a fitted GMCRegressorCV or GMCClassifierCV, not {estimator!r}."
        )
    alphas, loss = estimator.alphas_, "log-loss" if is_classifier else "mean squared error"
    mean, spread = errors.mean(axis=1), errors.std(axis=1) / max(errors.shape[1] - 1, 1) ** 0.5
    ax = _axes(ax)
    colour = ax.plot(alphas, mean, **style)[0].get_color()
    ax.fill_between(alphas, mean - spread, mean + spread, color=colour, alpha=0.15, linewidth=0)
    ax.axvline(estimator.alpha_, color=colour, linestyle=":")
    ax.set(xlabel="alpha", ylabel=f"cross-validated {loss}")
    _choose_scale(ax, alphas)
    return ax


def tuning_curve(tuning: Tuning, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw the scores of ``problem.tune`` against the values that it tried, with its choice dotted.

    A band shows one standard error. If the Parameter is an array, the values are numbered.

    Args:
        tuning: What ``problem.tune`` returns.
        ax: The axes to draw on. ``None`` makes a new figure.
        **style (dict): Keywords for Matplotlib, such as ``label`` and ``color``.
    """
    if not isinstance(tuning, Tuning):
        raise ModelError(f"tuning_curve needs what problem.tune returns, not {tuning!r}.")
    scores = np.ma.masked_invalid(tuning.scores)
    scalar = tuning.values.size == len(scores) and np.isrealobj(tuning.values)
    values = tuning.values.ravel() if scalar else np.arange(len(scores))
    order, ax = np.argsort(values), _axes(ax)
    colour = ax.plot(values[order], scores[order], **{"marker": ".", **style})[0].get_color()
    if np.isfinite(tuning.standard_errors).any():
        low, high = (scores + sign * tuning.standard_errors for sign in (-1, 1))
        ax.fill_between(
            values[order], low[order], high[order], color=colour, alpha=0.2, linewidth=0
        )
    ax.axvline(tuning.best if scalar else int(scores.argmin()), color=colour, linestyle=":")
    names = {
        "sure": "estimated mean squared error (SURE)",
        "cv": "cross-validated loss",
        "ic": "information criterion",
    }
    title = names[tuning.method] if isinstance(tuning.method, str) else "score"
    ax.set(xlabel="parameter" if scalar else "point", ylabel=title)
    _choose_scale(ax, values)
    return ax


def penalty_shape(
    penalty: cp.Expression,
    limits: tuple[float, float] = (-3.0, 3.0),
    *,
    points: int | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw the graph of a penalty of one real unknown, or the contours of a penalty of two.

    Args:
        penalty: A penalty with a B of your own, such as ``nrc.gmc(cp.Variable(), B=1)``, or a
            convex expression.
        limits: The range of each unknown.
        points: The number of values of each unknown. ``None`` means 201, or 31 for two unknowns.
        ax: The axes to draw on. ``None`` makes a new figure.
        **style (dict): Keywords for Matplotlib, such as ``label`` and ``color``.
    """
    variable = _only_variable(penalty)
    if np.shape(limits) != (2,) or not -math.inf < limits[0] < limits[1] < math.inf:
        raise ModelError(f"limits must be a finite pair (low, high), not {limits!r}.")
    points = (201 if variable.size == 1 else 31) if points is None else points
    if not isinstance(points, int | np.integer) or points < 2:
        raise ModelError(f"points must be an integer of at least 2, not {points!r}.")
    problem, ticks = Problem(cp.Minimize(penalty)), np.linspace(*limits, points)

    def height(*point: float) -> float:
        return problem.evaluate({variable: np.reshape(point, variable.shape)})

    heights = np.vectorize(height, otypes=[float])(*np.meshgrid(*[ticks] * variable.size))
    ax, name = _axes(ax), variable.name()
    if variable.size == 1:
        ax.plot(ticks, heights, **style)
        ax.set(xlabel=name, ylabel="penalty")
    else:
        ax.clabel(ax.contour(ticks, ticks, np.ma.masked_invalid(heights), **style))
        ax.set(xlabel=f"{name}[0]", ylabel=f"{name}[1]", aspect="equal")
    return ax


def _only_variable(penalty: cp.Expression) -> cp.Variable:
    variables = penalty.variables() if isinstance(penalty, cp.Expression) else []
    if len(variables) != 1 or variables[0].size > 2 or variables[0].is_complex():
        raise ModelError("penalty_shape needs an expression of one real variable of size 1 or 2.")
    variable, before = variables[0], variables[0].value
    # Left to a Problem, a penalty with no B would get B = 0 and pass for its convex counterpart.
    variable.value = variable.project(np.ones(variable.shape))
    try:
        with np.errstate(all="ignore"):
            known = penalty.value is not None
    finally:
        variable.value = before
    if not known:
        raise ModelError(
            "The penalty has no shape until it has a B and its Parameters have values."
        )
    return variable


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    return require("matplotlib.pyplot", "plot", "matplotlib").subplots(layout="constrained")[1]


def _choose_scale(ax: Axes, values: Any) -> None:
    """Make the horizontal axis logarithmic for positive values that span a decade."""
    if len(values) and 0 < 10 * values.min() <= values.max():
        ax.set_xscale("log")
        ax.tick_params(axis="x", which="minor", labelbottom=False)  # they would overlap
