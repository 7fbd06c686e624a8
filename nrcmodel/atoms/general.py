"""The general penalty, of which the named ones are cases."""

from __future__ import annotations

from typing import Any

import cvxpy as cp

from nrcmodel.atoms import arguments
from nrcmodel.atoms.arguments import KernelFunction
from nrcmodel.atoms.smoothing import Smoothing, SmoothingChoice
from nrcmodel.atoms.value import penalty_value
from nrcmodel.canon.atoms import DeclaredAtom, Kernel, PenaltySpec, describe
from nrcmodel.canon.kernels import check_kernel
from nrcmodel.canon.missing import filled_penalty
from nrcmodel.canon.regularisers import require_pieces
from nrcmodel.errors import ModelError
from nrcmodel.model.nrc import ScalarDesign


def build(
    name: str,
    psi1: cp.Expression | None,
    psi2: KernelFunction,
    arg: cp.Expression,
    B: Any,
    theta: Any,
    smoothing: str | Smoothing,
    scalar_design: ScalarDesign = "never",
    role: str = "arg",
    adaptive: bool = False,
) -> cp.Expression:
    """psi1 − (psi2 □ phi)(arg) for a checked arg; psi1 = None stands for psi2(arg)."""
    if B is not None and theta is not None:
        raise ModelError(f"Give {name} either B or theta, not both: theta is for designing B.")
    share = arguments.share(theta)
    inner = arguments.apply_kernel(psi2, cp.Variable(arg.shape, "z", complex=arg.is_complex()))
    spec = PenaltySpec(
        name=name,
        psi1=arguments.apply_kernel(psi2, arg) if psi1 is None else Kernel((arg,), psi1, (), ()),
        psi2=inner,
        B=None if B is None else arguments.steering(B, arg, role),
        theta=share,
        smoothing=SmoothingChoice(smoothing),
        scalar_design=scalar_design,
        evaluate=penalty_value,
        is_adaptive=arguments.flag(adaptive, "adaptive"),
        has_default_theta=theta is None,
    )
    if adaptive and spec.psi1.expression.is_zero():  # as with weights of zero
        return spec.psi1.expression
    if adaptive:
        require_pieces(spec.psi1.expression)
    return filled_penalty([arg], spec)


def psdc(
    psi1: Any,
    psi2: KernelFunction,
    arg: Any,
    *,
    B: Any = None,
    theta: Any = None,
    smoothing: str | Smoothing = "quadratic",
) -> cp.Expression:
    """The general penalty: a partially smoothed difference of convex functions (Zhang and Yamada).

        psi1 − min over z of [ psi2(z) + φ(arg − z) ],   with φ(t) = Σⱼ η((Bt)ⱼ)

    Args:
        psi1 (cp.Expression): A convex scalar expression.
        psi2 (Callable): The kernel: a function from an expression to a convex scalar, or to
            ``(scalar, constraints)``. It is minimised over any variables that it creates.
        arg (cp.Expression): An affine expression, real or complex.
        B (float | array_like | list | None): A scalar; a dense or sparse matrix that acts on
            ``vec(arg)`` in column-major order; or a list with one of those for each column of
            ``arg``. It may depend on Parameters. ``None`` lets the problem design B from ``theta``.
        theta (float | cp.Parameter | None): The fraction of the cost's curvature that the penalty
            may cancel, from 0 (convex) to 1. ``None`` means 0.8. Give ``B`` or ``theta``, not both.
        smoothing: The function η: "quadratic" for t²/2, "log" for |t| − log(1 + |t|), "huber" for
            Huber's function, or a ``Smoothing``.
    """
    arg, psi1 = arguments.affine(arg), arguments.convex_scalar(psi1, "psi1")
    penalty = build(f"psdc({describe(arg)})", psi1, psi2, arg, B, theta, smoothing)
    check_kernel(penalty.spec.psi2)  # no problem reads it before the first solve
    return penalty


def ligme(
    psi: KernelFunction,
    arg: Any,
    *,
    B: Any = None,
    theta: Any = None,
    smoothing: str | Smoothing = "quadratic",
) -> cp.Expression:
    """The nonconvex version of a kernel, known as LiGME (Abe, Yamagishi and Yamada).

        psi(arg) − min over z of [ psi(z) + φ(arg − z) ]

    Args:
        psi (Callable): A function from an expression to a convex scalar, such as ``cp.norm1``, or
            to ``(scalar, constraints)``. Its constraints also hold for ``arg``.
        arg (cp.Expression): An affine expression, real or complex.
        B (float | array_like | list | None): The matrix B, as in ``psdc``. ``None`` lets the
            problem design it from ``theta``.
        theta (float | cp.Parameter | None): The fraction of the cost's curvature that the penalty
            may cancel, from 0 (convex) to 1. ``None`` means 0.8. Give ``B`` or ``theta``, not both.
        smoothing: The function η in φ(t) = Σ η((Bt)ⱼ), as in ``psdc``.
    """
    arg = arguments.affine(arg)
    return build(f"ligme({describe(arg)})", None, psi, arg, B, theta, smoothing)


def strongly_convex(term: Any, arg: Any, curvature: Any) -> cp.Expression:
    """Declare the curvature of a term that the certificate would otherwise count as flat.

    You promise that this function is convex on the feasible set:

        term − ½ Σ curvatureᵢ |argᵢ|²

    The promise is not checked, and a certificate that relies on it says so.

    Args:
        term (cp.Expression): A convex scalar expression.
        arg (cp.Expression): An affine expression.
        curvature (float | array_like): A nonnegative number, or an array of the shape of ``arg``.

    Returns:
        An expression with the value of ``term``.
    """
    term, arg = arguments.convex_scalar(term, "term"), arguments.affine(arg)
    curvature = arguments.nonnegative(curvature, "curvature", scalar=False)
    if curvature.shape not in ((), arg.shape):
        raise ModelError(f"curvature has shape {curvature.shape}, but arg has shape {arg.shape}.")
    return DeclaredAtom(term, arg, curvature)
