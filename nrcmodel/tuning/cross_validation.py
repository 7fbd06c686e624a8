"""Cross-validation: the data term on the rows that each fold left out."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import cvxpy as cp
import numpy as np

from nrcmodel.canon.atoms import kind
from nrcmodel.canon.data_term import Block, DataTerm, Expression
from nrcmodel.canon.extrapolated import original_of
from nrcmodel.canon.trees import domain_of
from nrcmodel.errors import ModelError
from nrcmodel.linalg.arrays import Array
from nrcmodel.tuning.folds import Fold, Masks, count
from nrcmodel.tuning.variants import Score, Variant

_EDGE = 1e-3  # a prediction counts as at least this share of their mean, where 0 costs infinity


def require_rows(data: DataTerm) -> None:
    if data.is_declared:
        raise ModelError(
            "Cross-validation cannot tell how much of the curvature that strongly_convex "
            "declares is left in a fold. Give sigma, or a function as the method."
        )
    if data.unplaced is not None:
        raise ModelError(
            f"Cross-validation cannot tell which rows the term that is linear in "
            f"{data.unplaced.name()} belongs to. Write it with the argument t of the loss, as in "
            "sum(logistic(t) - multiply(y, t)) or sum(t - multiply(counts, log(t)))."
        )


class CrossValidation:
    """The score is the loss on the test rows, scaled to as many rows as the data term has.

    A row is left out by making its argument a constant, so that neither the design of B nor the
    pilot of an adaptive penalty sees it. Folds that have one training set share its solve.
    """

    def __init__(self, data: DataTerm, sign: int, live: Masks, folds: Sequence[Fold]) -> None:
        self._data = data
        self._sign = sign
        self._folds = folds
        self._rows = count(live)
        self._power = 2 if all(block.family == "norm" for block in data.blocks) else 1
        self._nodes = [node for block in data.blocks for node in block.nodes]
        self._trains = list({id(fold.train): fold.train for fold in folds}.values())
        domain = [c for block in data.blocks for atom in block.atoms for c in domain_of(atom)]
        self.variants = [Variant(self._cost(rows), domain, self._nodes) for rows in self._trains]

    def _cost(self, train: Masks) -> Expression:
        factor = (self._rows / count(train)) ** (1 / self._power)  # as if it held the rows' mean

        def masked(block: Block, node: Expression) -> Expression:
            kept = np.broadcast_to(train[block], block.shape)
            inside = cp.multiply(kept, node)
            return inside + ~kept if block.family == "likelihood" else inside  # 1 is in any domain

        return self._data.rebuilt(self._data.changes(masked, lambda block, part: factor * part))

    def score(self, outputs: Sequence[Sequence[Array]]) -> Score:
        values = {
            id(train): dict(zip(self._nodes, found, strict=True))
            for train, found in zip(self._trains, outputs, strict=True)
        }
        first = self._folds[0]
        nothing = {block: 0 * mask > 0 for block, mask in first.test.items()}
        constant = self._loss(values[id(first.train)], nothing)
        losses = np.array([self._loss(values[id(f.train)], f.test) - constant for f in self._folds])
        sizes = np.array([count(fold.test) for fold in self._folds])
        totals = losses**self._power * self._rows / sizes
        mean = float(np.average(totals, weights=sizes))
        error = float(np.std(totals, ddof=1)) / len(totals) ** 0.5 if len(totals) > 1 else math.nan
        if self._power == 2:
            mean, error = mean**0.5, (mean + error) ** 0.5 - mean**0.5
        return Score(mean + constant, error)

    def _loss(self, values: Mapping[Expression, Array], test: Masks) -> float:
        """The data term on the test rows, plus the cost's constant."""

        def inside(block: Block, node: Expression) -> Expression:
            if block.family != "likelihood":
                return cp.Constant(np.where(test[block], values[node], 0))
            return cp.Constant(np.where(test[block], _in_domain(block, node, values[node]), 1.0))

        def outside(block: Block, part: Expression) -> Expression:
            """An atom that sums its rows is zero on the others already."""
            mask = test[block]
            if part.shape == block.shape or part.size == mask.size:
                return cp.multiply(
                    mask if part.shape == block.shape else mask.reshape(part.shape), part
                )
            return part

        return self._sign * self._data.value(self._data.changes(inside, outside))


def _in_domain(block: Block, node: Expression, predicted: Array) -> Array:
    atom = block.atoms[0]
    if not (any(node is argument for argument in block.arguments) and domain_of(atom)):
        return predicted
    edge = -1.0 * (kind(original_of(atom)) == "log1p")
    return np.maximum(predicted, edge + _EDGE * np.mean(np.abs(predicted - edge)))
