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
from nrcmodel.canon.linear_atoms import positions
from nrcmodel.canon.terms import is_euclidean
from nrcmodel.canon.trees import nodes_of
from nrcmodel.errors import ModelError
from nrcmodel.model.nrc import ScalarDesign

_REARRANGING = ("reshape", "transpose", "hstack", "vstack", "concatenate")


def tv(
    arg: Any,
    *,
    channel_axis: int | None = None,
    isotropic: bool = True,
    B: Any = None,
    theta: Any = None,
    smoothing: str | Smoothing = "quadratic",
    adaptive: bool = False,
) -> cp.Expression:
    """psi(D arg) − (psi □ phi)(D arg), where psi(D arg) is the total variation of arg.

    D takes forward differences along every axis but ``channel_axis``. If ``isotropic``, psi sums
    the 2-norm of each point's differences, over the points that have all their forward
    neighbours; for a signal or an image that is ``cp.tv(arg)``. Otherwise it sums the moduli of
    all the differences. The entries along ``channel_axis`` share one 2-norm.

    B acts on D arg. For a signal that is ``cp.diff(arg)``. Otherwise it is a matrix with one row
    for each norm, in column-major order, and a column for each channel. If ``isotropic``, these
    columns come for each axis from the last to the first; if not, the rows do. So an m×n image
    gives (m−1)(n−1)×2: differences along rows, then down columns.

    ``adaptive`` is as in ``enhance``.
    """
    arg = arguments.affine(arg)
    isotropic = arguments.flag(isotropic, "isotropic")
    name, role, shape = f"tv({describe(arg)})", "the array of differences", arg.shape
    channels = 1
    if channel_axis is not None:
        channels = shape[arguments.axis_of(arg, channel_axis, "channel_axis")]
        channel_axis %= arg.ndim
    axes = [axis for axis, size in enumerate(shape) if size > 1 and axis != channel_axis]
    if not axes:
        raise ModelError(f"tv needs a signal or an image, but arg has shape {shape}.")
    if len(axes) == channels == 1:
        differences = cp.diff(cp.vec(arg, order="F"))
        return build(
            name, None, cp.norm1, differences, B, theta, smoothing, role=role, adaptive=adaptive
        )

    def step(axis: int) -> cp.Expression:
        cropped = axes if isotropic else [axis]
        here = [slice(None, -1) if a in cropped else slice(None) for a in range(len(shape))]
        ahead = [slice(1, None) if a == axis else part for a, part in enumerate(here)]
        return _channels_last(arg[tuple(ahead)] - arg[tuple(here)], channel_axis, channels)

    differences = (cp.hstack if isotropic else cp.vstack)([step(axis) for axis in reversed(axes)])
    design: ScalarDesign = "prefer" if len(axes) > 1 else "never"
    return build(name, None, _row_norms, differences, B, theta, smoothing, design, role, adaptive)


def _channels_last(array: cp.Expression, axis: int | None, channels: int) -> cp.Expression:
    """The array as a matrix with a column for each channel."""
    if axis is not None and axis != array.ndim - 1:
        numbers = np.moveaxis(positions(array), axis, -1)
        array = cp.vec(array, order="F")[numbers.ravel(order="F")]
    return cp.reshape(array, (array.size // channels, channels), order="F")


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
