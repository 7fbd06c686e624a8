"""The CVXPY atoms that nrcmodel adds, and small helpers for any expression."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from nrcmodel.canon.compat import AffAtom, Atom, graph_product, kind
from nrcmodel.linalg.arrays import as_array
from nrcmodel.linalg.operators import Operator
from nrcmodel.model.nrc import ScalarDesign


def is_linear_atom(node: cp.Expression) -> bool:
    """Whether the node is a linear function of its non-constant arguments."""
    candidate = isinstance(node, AffAtom) or kind(node) == "power"  # x ** 1 is affine
    return candidate and node.is_atom_convex() and node.is_atom_concave()


def describe(node: Any, depth: int = 4) -> str:
    """A short name for a term. str() would format every constant in full, which is slow."""
    name = kind(node)
    if isinstance(node, PenaltyAtom) or hasattr(node, "original"):
        return node.name()
    if isinstance(node, OperatorAtom):
        return (
            f"{node.operator.name.split()[-1]}({', '.join(v.name() for v in node.variables()[:3])})"
        )
    if isinstance(node, cp.Constant):
        scalar = node.shape == ()
        return f"{node.value:.4g}" if scalar else f"[{'×'.join(map(str, node.shape))}]"
    if isinstance(node, cp.Variable | cp.Parameter):
        return str(node.name())
    if name in ("promote", "reshape", "broadcast_to"):
        return describe(node.args[0], depth)
    if depth == 0 or not hasattr(node, "args"):
        return "…"
    inner = [describe(arg, depth - (name != "negexpression")) for arg in node.args[:4]]
    inner += ["…"] * (len(node.args) > 4)
    if name in _INFIX:
        if name in ("mulexpression", "multiply", "divexpression"):
            inner = [f"({text})" if re.search(" [+-] ", text) else text for text in inner]
        return _INFIX[name].join(inner).replace("+ -", "- ")
    if name == "quad_over_lin" and inner[1] == "1":
        return f"sum_squares({inner[0]})"
    if name == "power":
        inner.append(describe(node.p))
    forms = {"negexpression": "-{}", "index": "{}[…]", "special_index": "{}[…]"}
    title = type(node).__name__ if name in ("", "normnuc") else name.replace("quadf", "quad_f")
    return forms.get(name, title + "({})").format(", ".join(inner))


_INFIX = {
    "addexpression": " + ",
    "mulexpression": " @ ",
    "multiply": " * ",
    "divexpression": " / ",
    "inequality": " <= ",
    "equality": " == ",
}


def distinct(leaves: Iterable[Any]) -> list[Any]:
    return list(dict.fromkeys(leaves))


@dataclass(frozen=True, eq=False)
class Kernel:
    """A kernel applied to ``points``; it is minimised over ``own``."""

    points: tuple[cp.Expression, ...]
    expression: cp.Expression
    constraints: tuple[cp.Constraint, ...]
    own: tuple[cp.Variable, ...]

    def pieces(self) -> tuple[Any, ...]:
        return (self.expression, *self.constraints)


@dataclass(frozen=True, eq=False)
class PenaltySpec:
    """psi1 − (psi2 □ phi)(arg), as the user wrote it."""

    name: str
    psi1: Kernel
    psi2: Kernel  # applied to a variable of the shape of each argument
    B: cp.Expression | tuple[cp.Expression, ...] | Operator | None
    theta: cp.Expression
    smoothing: Any  # has .loss and .kappa
    scalar_design: ScalarDesign
    evaluate: Callable[[PenaltyAtom], float | None]
    is_enhancement: bool = False
    is_adaptive: bool = False  # a problem weighs psi1 by its pilot solution
    has_default_theta: bool = False
    nonnegative: tuple[cp.Expression, ...] = ()  # what the constraints must keep so

    def pieces(self) -> tuple[Any, ...]:
        listed = self.B if isinstance(self.B, tuple) else (self.B,)
        given = [part for part in listed if isinstance(part, cp.Expression)]
        return (*self.psi1.pieces(), *self.psi2.pieces(), *given, self.theta)


class _ScalarAtom(Atom):
    _allow_complex = True

    def shape_from_args(self) -> tuple[int, ...]:
        return ()

    def sign_from_args(self) -> tuple[bool, bool]:
        return (False, False)

    def is_complex(self) -> bool:
        return False

    def is_imag(self) -> bool:
        return False

    def is_atom_concave(self) -> bool:
        return False

    def is_decr(self, idx: int) -> bool:
        return False

    def _grad(self, values: Any) -> list[None]:
        return [None] * len(self.args)


class PenaltyAtom(_ScalarAtom):
    """A penalty. It is neither convex nor concave, so a plain cp.Problem raises DCPError."""

    def __init__(self, *args: Any) -> None:
        """The affine arguments, then the spec, which is how CVXPY copies an atom."""
        self.spec: PenaltySpec = args[-1]
        super().__init__(*args[:-1])

    def get_data(self) -> list[Any]:
        return [self.spec]

    def name(self) -> str:
        return self.spec.name

    def is_constant(self) -> bool:
        return False

    def is_atom_convex(self) -> bool:
        return False

    def is_incr(self, idx: int) -> bool:
        return False

    def variables(self) -> list[cp.Variable]:
        own = {id(variable) for variable in self.spec.psi1.own}
        found = [v for node in (*self.args, self.spec.psi1.expression) for v in node.variables()]
        return [variable for variable in distinct(found) if id(variable) not in own]

    def parameters(self) -> list[cp.Parameter]:
        pieces = (*self.args, *self.spec.pieces())
        return distinct(parameter for piece in pieces for parameter in piece.parameters())

    def numeric(self, values: Any) -> Any:
        value = self.spec.evaluate(self)
        return None if value is None else np.float64(value)


class OperatorAtom(AffAtom):
    """A real operator on a real vector. CVXPY's own compiler gets its matrix."""

    def __init__(self, arg: cp.Expression, operator: Operator) -> None:
        self.operator = operator
        super().__init__(arg)

    def get_data(self) -> list[Any]:
        return [self.operator]

    def name(self) -> str:
        return describe(self)

    def shape_from_args(self) -> tuple[int, ...]:
        return (self.operator.shape[0],)

    def sign_from_args(self) -> tuple[bool, bool]:
        signs = (self.args[0].is_nonneg(), self.args[0].is_nonpos())
        return signs if any(signs) and self.operator.is_nonnegative else (False, False)

    def is_incr(self, idx: int) -> bool:
        return False

    def numeric(self, values: Any) -> Any:
        return self.operator @ np.array(as_array(values[0]), dtype=float).ravel()

    def graph_implementation(self, arg_objs: Any, shape: Any, data: Any = None) -> Any:
        matrix = sp.csc_array(self.operator.entries())
        return graph_product(matrix, arg_objs[0], shape), []


class DeclaredAtom(_ScalarAtom):
    """A convex term, with the promise that term − ½ Σ curvature · arg² is convex too."""

    def is_atom_convex(self) -> bool:
        return True

    def is_incr(self, idx: int) -> bool:
        return idx == 0

    def name(self) -> str:
        return f"strongly_convex({self.args[0].name()})"

    def numeric(self, values: Any) -> Any:
        return values[0]

    def graph_implementation(self, arg_objs: Any, shape: Any, data: Any = None) -> Any:
        return arg_objs[0], []
