"""Total variation, in any number of dimensions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from nrcmodel.atoms import arguments
from nrcmodel.atoms.general import build
from nrcmodel.atoms.smoothing import Smoothing
from nrcmodel.canon.atoms import describe, is_linear_atom, kind
from nrcmodel.canon.constants import flat
from nrcmodel.canon.linear_atoms import positions
from nrcmodel.canon.terms import is_euclidean
from nrcmodel.canon.trees import nodes_of
from nrcmodel.errors import ModelError
from nrcmodel.linalg.arrays import Array
from nrcmodel.model.nrc import ScalarDesign

_REARRANGING = ("reshape", "transpose", "hstack", "vstack", "concatenate")
_BOUNDARIES = ("valid", "reflect", "wrap")


def tv(
    arg: Any,
    *,
    channel_axis: int | None = None,
    isotropic: bool = True,
    boundary: str | None = None,
    spacing: Any = None,
    B: Any = None,
    theta: Any = None,
    smoothing: str | Smoothing = "quadratic",
    adaptive: bool = False,
) -> cp.Expression:
    """The enhanced total variation, for piecewise constant signals, images and volumes.

        psi(D arg) − min over z of [ psi(z) + φ(D arg − z) ]

    D takes forward differences along every axis but ``channel_axis``, and psi(D arg) is the total
    variation of ``arg``.

    A B of your own acts on D arg. For a signal that is a vector, ``cp.diff(arg)`` by default.
    Otherwise it is a matrix with one row for each norm, in column-major order, and one column for
    each channel. The axes follow each other from the last to the first: side by side if
    ``isotropic``, and one below the other if not. So an m×n image gives (m−1)(n−1)×2 differences
    with "valid" and mn×2 otherwise, first along rows and then down columns. Where each norm has
    only one axis, "reflect" has the same rows as "valid".

    Args:
        arg (cp.Expression): An affine expression, real or complex.
        channel_axis: The axis of the colours or channels, whose entries share one 2-norm.
        isotropic: If true, psi sums the 2-norm of each point's differences. If false, it sums their
            absolute values.
        boundary: What happens at the far edge of an axis. "valid" leaves out each norm that lacks a
            neighbour, as ``cp.tv`` does. "reflect" takes the difference there as zero, as
            scikit-image does. "wrap" takes the difference to the near edge. ``None`` means
            "reflect" for three axes or more without a B, and "valid" otherwise.
        spacing (Sequence[float] | None): The distance between samples along each differenced axis.
            The differences are divided by it.
        B (float | array_like | list | None): The matrix B, as in ``psdc``. ``None`` lets the
            problem design it from ``theta``.
        theta (float | cp.Parameter | None): The fraction of the cost's curvature that the penalty
            may cancel, from 0 (convex) to 1. ``None`` means 0.8. Give ``B`` or ``theta``, not both.
        smoothing: The function η in φ(t) = Σ η((Bt)ⱼ), as in ``psdc``.
        adaptive: Whether to take weights from a pilot estimate, as in ``enhance``.
    """
    arg = arguments.affine(arg)
    isotropic = arguments.flag(isotropic, "isotropic")
    if channel_axis is not None:
        channel_axis = arguments.axis_of(arg, channel_axis, "channel_axis")
    grid = _grid_of(arg, channel_axis)
    axes = [axis for axis, size in enumerate(grid.shape[:-1]) if size > 1]
    if not axes:
        raise ModelError(f"tv needs a signal or an image, but arg has shape {arg.shape}.")
    if boundary is None:
        boundary = "reflect" if len(axes) > 2 and B is None else "valid"
    if not isinstance(boundary, str) or boundary not in _BOUNDARIES:
        raise ModelError(f"boundary must be 'valid', 'reflect' or 'wrap', not {boundary!r}.")
    lengths = _lengths(spacing, axes, grid.ndim - 1)
    entries = cp.vec(arg, order="F")
    steps = []
    for axis in reversed(axes):
        here, ahead = _ends(grid, axis, axes if isotropic else [axis], boundary)
        step = entries[ahead.ravel(order="F")] - entries[here.ravel(order="F")]
        steps.append(step if lengths[axis] == 1 else step / lengths[axis])
    name, role, channels = f"tv({describe(arg)})", "the array of differences", grid.shape[-1]
    if len(axes) == channels == 1:
        return build(name, None, cp.norm1, steps[0], B, theta, smoothing, "never", role, adaptive)
    blocks = [cp.reshape(step, (step.size // channels, channels), order="F") for step in steps]
    differences = cp.hstack(blocks) if isotropic else cp.vstack(blocks)
    design: ScalarDesign = "prefer" if len(axes) > 1 else "never"
    return build(name, None, _row_norms, differences, B, theta, smoothing, design, role, adaptive)


def _grid_of(arg: cp.Expression, channel_axis: int | None) -> Array:
    """The entries' numbers, with the channels along a last axis, even if there is only one."""
    numbers = positions(arg)
    return numbers[..., None] if channel_axis is None else np.moveaxis(numbers, channel_axis, -1)


def _lengths(spacing: Any, axes: Sequence[int], ndim: int) -> dict[int, float]:
    """By axis. The spacing may also list the axes of one point, which have no differences."""
    if spacing is None:
        return dict.fromkeys(axes, 1.0)
    data = arguments.as_data(spacing, "spacing")
    if data.parameters():
        raise ModelError("spacing must hold numbers, not Parameters.")
    if data.ndim > 1 or data.size not in (len(axes), ndim):
        raise ModelError(
            f"spacing has shape {data.shape}: give one length for each of the {len(axes)} axes "
            "along which tv takes differences."
        )
    lengths = flat(data.value)
    if data.is_complex() or (lengths <= 0).any():
        raise ModelError(f"spacing must hold positive lengths, not {lengths.tolist()}.")
    return dict(zip(axes if data.size == len(axes) else range(ndim), lengths.tolist(), strict=True))


def _ends(grid: Array, axis: int, grouped: Sequence[int], boundary: str) -> tuple[Array, Array]:
    """Where each difference along the axis starts and ends. The grouped axes share one norm."""
    following = np.arange(1, grid.shape[axis] + 1)
    ahead = grid.take(following, axis, mode="wrap" if boundary == "wrap" else "clip")
    # A reflected difference that is alone in its norm adds nothing.
    if boundary == "valid" or (boundary == "reflect" and len(grouped) == 1):
        inside = tuple(slice(-1 if a in grouped else None) for a in range(grid.ndim))
        return grid[inside], ahead[inside]
    return grid, ahead


def _row_norms(z: cp.Expression) -> cp.Expression:
    return cp.sum(cp.norm(z, 2, axis=1))


def is_image_variation(kernel: cp.Expression, args: Sequence[cp.Expression]) -> bool:
    """Whether the kernel sums norms of first differences of arrays, along two axes or more."""
    if any(isinstance(node, cp.Constraint) for node in nodes_of(kernel)):
        return False
    atoms = [node for node in nodes_of(kernel) if node.args and not node.is_constant()]
    if not all(is_linear_atom(a) or is_euclidean(a) or kind(a) == "norm1" for a in atoms):
        return False
    axes = {axis for arg in args for axis in _axes_of_differences(arg)}
    return None not in axes and len(axes) > 1


def _axes_of_differences(node: cp.Expression) -> list[int | None]:
    """The axis of each difference that the node only rearranges; None for anything else."""
    if kind(node) in _REARRANGING:
        return [axis for arg in node.args for axis in _axes_of_differences(arg)]
    if (
        kind(node) != "addexpression"
        or len(node.args) != 2
        or kind(node.args[1]) != "negexpression"
    ):
        return [None]
    first, second = node.args[0], node.args[1].args[0]
    if not (kind(first) == kind(second) == "index" and first.args[0] is second.args[0]):
        return [None]
    array = first.args[0]
    shifts = [abs(a.start - b.start) for a, b in zip(first.key, second.key, strict=True)]
    if array.ndim < 2 or sum(shifts) != 1 or None not in _axes_of_differences(array):
        return [None]
    is_turned = kind(array) == "transpose" and array.ndim == 2  # as cp.diff may take its axis
    return [1 - shifts.index(1) if is_turned else shifts.index(1)]
