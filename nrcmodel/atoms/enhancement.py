"""The nonconvex version of any convex regulariser."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import cvxpy as cp

from nrcmodel.atoms import arguments
from nrcmodel.atoms.smoothing import Smoothing, SmoothingChoice
from nrcmodel.atoms.value import penalty_value
from nrcmodel.atoms.variation import is_image_variation
from nrcmodel.canon.atoms import Kernel, PenaltySpec, describe
from nrcmodel.canon.form import check_cost, empty_variations, penalties_in
from nrcmodel.canon.missing import filled_penalty
from nrcmodel.canon.regularisers import as_moduli, require_pieces, with_moduli, without_zero_terms
from nrcmodel.canon.trees import Node, replaced, variables_of
from nrcmodel.errors import ModelError


def enhance(
    expr: Any,
    *,
    theta: Any = None,
    smoothing: str | Smoothing = "quadratic",
    adaptive: bool = False,
) -> cp.Expression:
    """Turn a convex regulariser g into a nonconvex penalty that has less bias.

        g(x) − min over v of [ g(v) + (θ/2) ‖R(x − v)‖² ]

    Here x is all the model's variables, g includes its weight, and RᵀR is a lower bound on the
    Hessian of the convex cost. The whole cost is then convex for every θ from 0 to 1. The total
    variation of an image is treated as in ``tv``.

    With ``adaptive=True`` a solve has two stages, and helps even if the cost has no curvature. The
    first stage, the pilot, solves the problem with g itself. Its absolute values or group norms sᵢ
    give each term of g the weight

        wᵢ = 16 / (1 + sᵢ/c)⁵,   with c = Σsᵢ²/Σsᵢ.

    The second stage solves the problem with that weighted g, enhanced as above. The manual's page
    on adaptive weights has the formulas for images and nuclear norms.

    Args:
        expr (cp.Expression): The regulariser g: any convex scalar expression, in any number of
            variables. Pass a sum of regularisers as a whole. A sum of entries that the constraints
            keep nonnegative counts as their ℓ1 norm.
        theta (float | cp.Parameter | None): θ, the fraction of the cost's curvature that the
            penalty may cancel. 0 gives g itself, or only the weights if ``adaptive``. ``None``
            means 0.8, or 0 for the adaptive total variation of an image.
        smoothing: The function that takes the place of the square, as in ``psdc``.
        adaptive: Whether to weight the terms of g by a pilot estimate.

    Returns:
        A penalty, to be added to the cost of a ``Problem``.
    """
    if isinstance(expr, cp.Expression):
        for atom in penalties_in(expr):
            raise ModelError(
                f"enhance needs a convex expression, and {atom.name()} is already nonconvex. "
                "Write the sum with convex terms, and enhance it once."
            )
    convex = arguments.convex_scalar(expr, "The argument of enhance")
    share, choice = arguments.share(theta), SmoothingChoice(smoothing)
    adaptive = arguments.flag(adaptive, "adaptive")
    if convex.is_affine():
        for message in empty_variations(convex):
            raise ModelError(message)
    if convex.is_constant():
        raise ModelError(f"enhance needs a regulariser, and {describe(convex)} is a constant.")
    if without_zero_terms(convex).is_constant():
        return convex
    moduli, summands = as_moduli(convex) if convex.is_affine() else (with_moduli(convex), [])
    if adaptive:
        require_pieces(convex)
    elif not (share.parameters() or share.value or summands):
        return convex
    kernel, args = kernel_of(moduli)
    spec = PenaltySpec(
        name=f"enhance({describe(convex, depth=3)})",
        psi1=Kernel((), convex, (), ()),
        psi2=kernel,
        B=None,
        theta=share,
        smoothing=choice,
        scalar_design="prefer" if is_image_variation(kernel.expression, args) else "never",
        evaluate=penalty_value,
        is_enhancement=True,
        is_adaptive=adaptive,
        has_default_theta=theta is None,
        nonnegative=tuple(summands),
    )
    return filled_penalty(args, spec)


def kernel_of(expr: cp.Expression) -> tuple[Kernel, list[cp.Expression]]:
    """The expression as a function of its largest affine parts, and those parts."""
    points: dict[cp.Expression, cp.Variable] = {}

    def stand_in(node: Node) -> Node | None:
        if not isinstance(node, cp.Expression) or not node.is_affine():
            return None
        if node.is_constant() or node.is_zero():
            return node
        return points.setdefault(node, cp.Variable(node.shape, "z", complex=node.is_complex()))

    with suppress(AssertionError, AttributeError, TypeError, ValueError):
        kernel = without_zero_terms(replaced(expr, stand_in))
        if set(kernel.variables()) == set(points.values()):
            check_cost(kernel, 1, allow_penalties=False)
            return Kernel(tuple(points.values()), kernel, (), ()), list(points)
    # Its convexity rests on the signs of its variables, or an atom insists on these very ones.
    variables = variables_of(expr)[0]
    return Kernel(tuple(variables), expr, (), ()), variables
