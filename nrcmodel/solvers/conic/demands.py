"""The memory and the work that a conic solver will ask for, known before it is called.

Clarabel aborts the interpreter if it cannot allocate, and no solver stops inside a factorisation.
The bytes here were measured on Clarabel 0.11, SCS 3.4 and CVXPY 1.9.
"""

from __future__ import annotations

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from nrcmodel.canon.atoms import describe, is_linear_atom, kind
from nrcmodel.canon.trees import Node, nodes_of
from nrcmodel.linalg.arrays import gigabytes, held_memory, machine_memory
from nrcmodel.linalg.cones import Cones
from nrcmodel.linalg.factors import factor_band
from nrcmodel.linalg.operators import TooLarge
from nrcmodel.model.program import Program
from nrcmodel.solvers.outcomes import Failure, too_large

# Bytes for a nonzero of the data, a row or column, and an entry of the factor or of a cone's block.
_NONZERO, _LINE, _FILL, _BLOCK = 100, 300, 16, 56
_PEAK = 4  # the data's copies can take this many times as much while a solver is set up
_THREADS = 2**28  # bytes that a solver's threads reserve
_SMALL_ORDER = 2000  # rows and columns, whose factor is quick and small even if it is full
_CHORDAL = 0.1  # Clarabel may split a semidefinite cone that has under this share of its entries
_QUICK_FLOPS = 1e10  # about a second
_LINE_FLOPS = 3e4  # ordering and scaling take as long as this for each row, column or nonzero
_SCS_CONE_FLOPS = 250  # times the order cubed: the 25 projections between its looks at the clock
_COMPILED = 400  # bytes that CVXPY takes for each coefficient that it compiles
_ALWAYS_COMPILES = 1e5  # coefficients; below this the system need not be asked
# How many of its matrix's sides add up to the order of an atom's semidefinite cone.
_SIDES = {"sigma_max": 2, "normnuc": 2, "log_det": 2, "lambda_max": 1, "lambda_sum_largest": 1}


@dataclass(frozen=True)
class Demand:
    """The fill of a sparse factor is not known beforehand, so the bytes are a range."""

    least_bytes: float = 0.0
    most_bytes: float = 0.0
    flops: float = 0.0  # at most, between two moments at which the solver can stop
    culprit: str = ""

    def refusal(self, solver: str) -> Failure | None:
        """Why the solver must not be called, if it cannot fit."""
        if not self.least_bytes or self.least_bytes <= (spare := spare_memory()):
            return None
        return too_large(
            f"{solver} needs {gigabytes(self.least_bytes)} or more for {self.culprit}, "
            f"and {gigabytes(spare)} of memory is free"
        )

    def is_safe(self) -> bool:
        """Whether the call is sure to fit in this process, and to stop soon when it is asked."""
        if not self.most_bytes:
            return True
        fits = self.most_bytes + _THREADS <= machine_memory() - held_memory()[0]
        return fits and self.flops <= _QUICK_FLOPS


def spare_memory() -> int:
    return max(machine_memory() - held_memory()[1], 0)


def demand_of(solver: str, A: sp.sparray, b: np.ndarray, cones: Cones) -> Demand:
    """That for b − Ax ∈ cones. Any solver but SCS is taken for an interior-point method."""
    order = sum(A.shape)
    if order <= _SMALL_ORDER:
        return Demand()
    data = float(_NONZERO * A.nnz + _LINE * order)
    culprit = f"a cone program with {A.shape[0]:,} rows and {A.nnz:,} nonzeros"
    sides = cones.psd.astype(float)
    triangles = sides * (sides + 1) / 2
    if solver == cp.SCS:
        blocks, cone_flops = 0 * triangles, _SCS_CONE_FLOPS * np.sum(sides**3)
    else:
        blocks, cone_flops = _BLOCK * triangles**2, np.sum(triangles**3)
    certain = blocks * (_filled(A, b, cones) >= _CHORDAL * triangles)
    if certain.sum() > data:
        culprit = f"a semidefinite cone of order {cones.psd[np.argmax(certain)]:,}"
    flops = float(cone_flops + _LINE_FLOPS * (order + A.nnz / _PEAK))
    if flops > _QUICK_FLOPS:  # then the pattern cannot make it safe
        band = order
    else:
        band = _band(A) if solver == cp.SCS else _band_with_cones(A, cones)
    most = _PEAK * data + blocks.sum() + _FILL * float(order) * band
    return Demand(data + certain.sum(), most, flops + float(order) * band**2, culprit)


def _filled(A: sp.sparray, b: np.ndarray, cones: Cones) -> np.ndarray:
    """For each semidefinite cone, its entries that are not always zero."""
    if not len(cones.psd):
        return np.zeros(0)
    is_used = (abs(A) @ np.ones(A.shape[1]) > 0) | (b != 0)
    ends = np.cumsum(cones.psd * (cones.psd + 1) // 2)
    return np.add.reduceat(is_used[cones.spans[3]].astype(int), np.append(0, ends[:-1]))


def _band(A: sp.sparray) -> int:
    """That of the KKT matrix, if its diagonal blocks are diagonal."""
    pattern = sp.csr_array(A, dtype=bool)
    return factor_band(sp.block_array([[None, pattern.T], [pattern, None]], format="csr"))


def _band_with_cones(A: sp.sparray, cones: Cones) -> int:
    """An interior-point method links the rows of each cone, so here they count as one row.

    The links of a long cone have low rank, and add only two full rows to the factor.
    """
    sizes, labels = cones.groups.sizes(), cones.groups.labels
    is_long = sizes > sum(A.shape) ** 0.5
    first_rows = np.cumsum(sizes) - sizes
    merged_rows = np.where(is_long[labels], np.arange(len(labels)), first_rows[labels])
    entries = sp.coo_array(A)
    # A column with one entry, such as an epigraph's, makes no fill but would mislead the ordering.
    is_link = np.bincount(entries.col)[entries.col] > 1
    places = (merged_rows[entries.row[is_link]], entries.col[is_link])
    return _band(sp.coo_array((np.ones(is_link.sum()), places), A.shape)) + 2 * int(is_long.sum())


def conic_nodes(program: Program) -> list[Node]:
    """What CVXPY compiles of the conic terms."""
    costs = [piece.expression for piece in program.conic if piece.expression is not None]
    constraints = [constraint for piece in program.conic for constraint in piece.constraints]
    return [*costs, *constraints, *(v for piece in program.conic for v, _ in piece.ties)]


def semidefinite_order(program: Program) -> int:
    """A lower bound on that of the largest cone, which takes no compilation."""
    orders = map(_cone_order, nodes_of(*conic_nodes(program)))
    return max([0, *orders, *(sum(term.shape) for term in program.nuclear)])


def _cone_order(node: Node) -> int:
    if isinstance(node, cp.Variable):
        return node.shape[-1] if node.attributes["PSD"] or node.attributes["NSD"] else 0
    if isinstance(node, cp.PSD):
        return node.args[0].shape[-1]
    if kind(node) not in _SIDES or node.args[0].is_constant():
        return 0
    return sum(node.args[0].shape[-_SIDES[kind(node)] :])


def require_compilable(*roots: Node) -> None:
    """Refuse what CVXPY's compiler has no memory for. It too can abort the interpreter."""
    counts = [(_coefficients(node), node) for node in nodes_of(*roots)]
    total = sum(count for count, _ in counts)
    if total > _ALWAYS_COMPILES and _COMPILED * total > spare_memory():
        largest = max(counts, key=lambda pair: pair[0])[1]
        raise TooLarge(
            f"{describe(largest)} is too large: CVXPY needs about {gigabytes(_COMPILED * total)} "
            f"to write it as cones, and {gigabytes(spare_memory())} of memory is free."
        )


def _coefficients(node: Node) -> float:
    """About how many the node's own cone form has."""
    if order := _cone_order(node):
        return float(order) ** 2
    if not isinstance(node, cp.Expression) or not node.args or node.is_constant():
        return 0.0
    name, first = kind(node), node.args[0]
    if not isinstance(first, cp.Expression):  # a problem or a constraint, whose nodes count
        return 0.0
    if name == "dotsort":
        return 3.0 * first.size * node.args[1].size
    if name == "mulexpression" and min(arg.ndim for arg in node.args) == 2:
        return _product_coefficients(node) / _PEAK  # these are copied less often
    return 0.0 if is_linear_atom(node) else float(max(node.size, first.size))


def _product_coefficients(product: cp.Expression) -> float:
    left, right = product.args
    factor, copies = (left, right.shape[1]) if left.is_constant() else (right, left.shape[0])
    is_sparse = isinstance(factor, cp.Constant) and sp.issparse(factor.value)
    return float(copies) * (factor.value.nnz if is_sparse else factor.size)
