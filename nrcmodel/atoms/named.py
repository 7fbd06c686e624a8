"""The named penalties. Their keywords B, theta and smoothing are those of ``psdc``."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from nrcmodel.atoms import arguments
from nrcmodel.atoms.arguments import KernelFunction
from nrcmodel.atoms.general import build
from nrcmodel.atoms.smoothing import Smoothing
from nrcmodel.canon.atoms import describe
from nrcmodel.canon.constants import refuse_mask
from nrcmodel.errors import ModelError
from nrcmodel.linalg.arrays import Array


def gmc(
    arg: Any,
    *,
    B: Any = None,
    theta: Any = None,
    smoothing: str | Smoothing = "quadratic",
    adaptive: bool = False,
) -> cp.Expression:
    """The generalised minimax concave penalty (Selesnick), for sparse vectors.

        ‖arg‖₁ − min over z of [ ‖z‖₁ + φ(arg − z) ]

    A scalar or diagonal B gives the minimax concave penalty, MCP.

    Args:
        arg (cp.Expression): An affine expression, real or complex.
        B (float | array_like | list | None): The matrix B, as in ``psdc``. ``None`` lets the
            problem design it from ``theta``.
        theta (float | cp.Parameter | None): The fraction of the cost's curvature that the penalty
            may cancel, from 0 (convex) to 1. ``None`` means 0.8. Give ``B`` or ``theta``, not both.
        smoothing: The function η in φ(t) = Σ η((Bt)ⱼ), as in ``psdc``.
        adaptive: Whether to take weights from a pilot estimate, as in ``enhance``.
    """
    arg = arguments.affine(arg)
    return build(
        f"gmc({describe(arg)})", None, cp.norm1, arg, B, theta, smoothing, adaptive=adaptive
    )


def group_gmc(
    arg: Any,
    groups: Any = None,
    axis: int | None = None,
    weights: Any = None,
    *,
    B: Any = None,
    theta: Any = None,
    smoothing: str | Smoothing = "quadratic",
    adaptive: bool = False,
) -> cp.Expression:
    """The enhanced group norm, for entries that are zero or nonzero in groups.

        psi(arg) − min over z of [ psi(z) + φ(arg − z) ],
        with psi(z) = Σ weights[g] · ‖z on group g‖₂

    With neither ``groups`` nor ``axis``, all the entries form one group.

    Args:
        arg (cp.Expression): An affine expression, real or complex.
        groups (array_like | None): One label for each entry of ``arg``.
        axis: The axis along which the norms run, as in ``cp.norm``, in place of ``groups``.
        weights (array_like | dict | None): One factor for each group: in the sorted order of the
            labels, or by label in a dict or a pandas Series. ``None`` means 1 for every group.
        B (float | array_like | list | None): The matrix B, as in ``psdc``. ``None`` lets the
            problem design it from ``theta``.
        theta (float | cp.Parameter | None): The fraction of the cost's curvature that the penalty
            may cancel, from 0 (convex) to 1. ``None`` means 0.8. Give ``B`` or ``theta``, not both.
        smoothing: The function η in φ(t) = Σ η((Bt)ⱼ), as in ``psdc``.
        adaptive: Whether to take weights from a pilot estimate, as in ``enhance``.
    """
    arg = arguments.affine(arg)
    names, labels = _labels(arg, groups, axis)
    kernel = _group_norm(labels, weights if groups is None else _in_order(weights, names))
    return build(
        f"group_gmc({describe(arg)})", None, kernel, arg, B, theta, smoothing, adaptive=adaptive
    )


def _labels(arg: cp.Expression, groups: Any, axis: int | None) -> tuple[Array, Array]:
    """The sorted labels, and the number of each entry's, in column-major order."""
    refuse_mask(groups, "groups")
    if groups is not None and axis is not None:
        raise ModelError("Give group_gmc either groups or axis, not both.")
    if groups is None:
        axis = None if axis is None else arguments.axis_of(arg, axis, "axis")
        numbers = np.arange(arg.size).reshape(arg.shape, order="F")
        groups = np.broadcast_to(numbers.min(axis=axis, keepdims=True), arg.shape)
    try:
        groups = np.asarray(groups)
    except ValueError:
        raise ModelError("groups must hold one label for each entry of arg.") from None
    if groups.shape not in (arg.shape, (arg.size,)):
        raise ModelError(
            f"groups has shape {groups.shape}, but arg has shape {arg.shape}: "
            "give one label for each entry."
        )
    if groups.dtype.kind == "f" and np.isnan(groups).any():
        raise ModelError("groups holds NaN.")
    try:
        return np.unique(groups.ravel(order="F"), return_inverse=True)
    except TypeError:
        raise ModelError("groups must hold labels that can be sorted, and none missing.") from None


def _in_order(weights: Any, names: Array) -> Any:
    """Weights that carry labels, in the order of these; a Series that only counts has none."""
    if not hasattr(weights, "keys"):
        return weights
    by_label, labels = dict(weights.items()), names.tolist()
    if len(by_label) == len(weights) and all(label in by_label for label in labels):
        return [by_label[label] for label in labels]
    if not isinstance(weights, Mapping) and list(by_label) == list(range(len(weights))):
        return weights
    raise ModelError(f"weights must have one entry for each of the labels {labels[:8]} of groups.")


def _group_norm(labels: np.ndarray, weights: Any) -> KernelFunction:
    sizes = np.bincount(labels)
    factors = arguments.nonnegative(1.0 if weights is None else weights, "weights", scalar=False)
    if factors.shape not in ((), sizes.shape):
        raise ModelError(f"weights has shape {factors.shape}, but there are {len(sizes)} groups.")
    order, starts = np.argsort(labels, kind="stable"), np.cumsum(sizes) - sizes

    def kernel(z: cp.Expression) -> cp.Expression:
        # One atom for each group size keeps the expression small however many groups there are.
        entries, total = cp.vec(z, order="F"), 0
        for size in np.unique(sizes):
            chosen = np.flatnonzero(sizes == size)
            members = order[starts[chosen] + np.arange(size)[:, None]]
            columns = cp.reshape(entries[members.ravel(order="F")], members.shape, order="F")
            norms = cp.norm(columns, 2, axis=0)
            total += factors[chosen] @ norms if factors.shape else factors * cp.sum(norms)
        return total

    return kernel


def nuclear(
    arg: Any,
    *,
    B: Any = None,
    theta: Any = None,
    smoothing: str | Smoothing = "quadratic",
    adaptive: bool = False,
) -> cp.Expression:
    """The enhanced nuclear norm, for matrices of low rank.

        ‖arg‖_* − min over Z of [ ‖Z‖_* + φ(arg − Z) ]

    The nuclear norm of a matrix is the sum of its singular values.

    Args:
        arg (cp.Expression): An affine matrix expression, real or complex.
        B (float | array_like | list | None): The matrix B, as in ``psdc``. ``None`` lets the
            problem design it from ``theta``.
        theta (float | cp.Parameter | None): The fraction of the cost's curvature that the penalty
            may cancel, from 0 (convex) to 1. ``None`` means 0.8. Give ``B`` or ``theta``, not both.
        smoothing: The function η in φ(t) = Σ η((Bt)ⱼ), as in ``psdc``.
        adaptive: Whether to take weights from a pilot estimate, as in ``enhance``.
    """
    arg = arguments.affine(arg)
    if arg.ndim != 2:
        raise ModelError(f"nuclear needs a matrix, but arg has shape {arg.shape}.")
    return build(
        f"nuclear({describe(arg)})", None, cp.normNuc, arg, B, theta, smoothing, adaptive=adaptive
    )


def ssr(
    arg: Any,
    L: Any = None,
    *,
    B: Any = None,
    theta: Any = None,
    smoothing: str | Smoothing = "quadratic",
) -> cp.Expression:
    """The sharpening sparse regulariser (Al-Shabili et al.).

        ‖arg‖₁ − min over z of [ ‖Lz‖₁ + φ(arg − z) ]

    Args:
        arg (cp.Expression): An affine expression, real or complex.
        L (array_like | None): A matrix that acts on ``vec(arg)``. ``None`` means the identity.
        B (float | array_like | list | None): The matrix B, as in ``psdc``. ``None`` lets the
            problem design it from ``theta``.
        theta (float | cp.Parameter | None): The fraction of the cost's curvature that the penalty
            may cancel, from 0 (convex) to 1. ``None`` means 0.8. Give ``B`` or ``theta``, not both.
        smoothing: The function η in φ(t) = Σ η((Bt)ⱼ), as in ``psdc``.
    """
    arg = arguments.affine(arg)
    analysis = None if L is None else arguments.as_data(L, "L")
    if analysis is not None and (analysis.ndim != 2 or analysis.shape[1] != arg.size):
        raise ModelError(f"L has shape {analysis.shape}, but arg has shape {arg.shape}.")

    def kernel(z: cp.Expression) -> cp.Expression:
        return cp.norm1(z if analysis is None else analysis @ cp.vec(z, order="F"))

    return build(f"ssr({describe(arg)})", cp.norm1(arg), kernel, arg, B, theta, smoothing)


def capped_l1(
    arg: Any,
    cap: Any = 1.0,
    *,
    B: Any = None,
    theta: Any = None,
    smoothing: str | Smoothing = "quadratic",
) -> cp.Expression:
    """A smoothed capped ℓ1 norm, which tends to Σ min(|argᵢ|, cap) as B grows.

        ‖arg‖₁ − min over z of [ Σ max(|zᵢ| − cap, 0) + φ(arg − z) ]

    Args:
        arg (cp.Expression): An affine expression, real or complex.
        cap (float | cp.Parameter): The absolute value at which the penalty levels off.
        B (float | array_like | list | None): The matrix B, as in ``psdc``. ``None`` lets the
            problem design it from ``theta``.
        theta (float | cp.Parameter | None): The fraction of the cost's curvature that the penalty
            may cancel, from 0 (convex) to 1. ``None`` means 0.8. Give ``B`` or ``theta``, not both.
        smoothing: The function η in φ(t) = Σ η((Bt)ⱼ), as in ``psdc``.
    """
    arg, level = arguments.affine(arg), arguments.nonnegative(cap, "cap")

    def excess(z: cp.Expression) -> cp.Expression:
        return cp.sum(cp.pos(cp.abs(z) - level))

    return build(f"capped_l1({describe(arg)})", cp.norm1(arg), excess, arg, B, theta, smoothing)


def binary_image(arg: Any, alpha: Any = None, beta: Any = 1.0, theta: Any = None) -> cp.Expression:
    """A penalty for images of zeros and ones (Nikolova). With x = ``arg``, it is

        beta · Σ over neighbours |xᵢ − xⱼ| − alpha · Σ (xᵢ − ½)².

    Neighbours are adjacent along one axis. The penalty pushes pixels away from ½, so use it with
    the constraints 0 ≤ x ≤ 1. With the weight λ and the data term ½‖Ax − y‖², the cost is convex if
    the smallest eigenvalue of AᵀA is at least 2·λ·alpha.

    Args:
        arg (cp.Expression): A real affine expression.
        alpha (float | cp.Parameter | None): The strength of the concave part. ``None`` means
            ``theta`` times the largest value that keeps the cost convex.
        beta (float | cp.Parameter): The strength of the total variation.
        theta (float | cp.Parameter | None): A number from 0 to 1; ``None`` means 0.8. Give
            ``alpha`` or ``theta``, not both.
    """
    arg, strength = arguments.affine(arg), arguments.nonnegative(beta, "beta")
    if alpha is not None and theta is not None:
        raise ModelError("Give binary_image either alpha or theta, not both.")
    if arg.is_complex():
        raise ModelError("binary_image needs a real arg.")
    B = None if alpha is None else cp.sqrt(2 * arguments.nonnegative(alpha, "alpha"))
    jumps = [cp.norm1(_differences(arg, axis)) for axis, n in enumerate(arg.shape) if n > 1]
    psi1 = strength * sum(jumps, cp.Constant(0.0))
    name = f"binary_image({describe(arg)})"
    return build(name, psi1, _at_one_half, arg, B, theta, "quadratic", "always")


def _differences(arg: cp.Expression, axis: int) -> cp.Expression:
    """Older versions of ``cp.diff`` know only two axes."""
    leading = (slice(None),) * axis
    return arg[(*leading, slice(1, None))] - arg[(*leading, slice(None, -1))]


def _at_one_half(z: cp.Expression) -> tuple[float, list[cp.Constraint]]:
    return 0.0, [z == 0.5]
