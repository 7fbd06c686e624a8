"""A program as CVXPY constraints on one flat vector, with a separable quadratic objective.

The vector holds x, the images of the smooth terms, and an epigraph for everything else. So all
that changes between solves is in the objective.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from nrcmodel.linalg.arrays import Array, positive_or_one
from nrcmodel.linalg.maps import LinearMap
from nrcmodel.model.program import Affine, Foreign, Norm, Nuclear, Program, Smooth
from nrcmodel.steps import smooth


class ConeProgram:
    """The vector is scaled so that each coordinate has about unit curvature under ``weights``.

    A smooth term whose weights are None is written with cones; the others are modelled by
    quadratics, which each solve supplies.
    """

    def __init__(self, program: Program, weights: Sequence[Array | None]) -> None:
        pairs = list(zip(program.smooth, weights, strict=True))
        known = [term.weights if given is None else given for term, given in pairs]
        self.metric = smooth.metric_of(program, known, linked=True)
        self.unit = self.metric**-0.5
        self._size = program.size
        own = [not (given is None or term.matrix.is_selector) for term, given in pairs]
        counts = [
            len(term.offset) * (given is None or has)
            for (term, given), has in zip(pairs, own, strict=True)
        ]
        counts += [program.norm.groups.count if program.norm else 0, len(program.nuclear)]
        counts += [len(piece.weights) for piece in program.foreign]
        ends = np.cumsum([program.size, *counts])
        self._spans = [slice(start, end) for start, end in pairwise(ends)]
        self.variable = cp.Variable(int(ends[-1]))
        self.constraints: list[cp.Constraint] = []
        self._x = self.variable[: program.size]
        self._scales = np.concatenate([self.unit, np.ones(ends[-1] - program.size)])
        self._own = own
        for (term, given), has, span in zip(pairs, own, self._spans, strict=False):
            if given is None:
                self._add_cones(term, span)
            elif has:
                self._scales[span] = positive_or_one(given) ** -0.5
                rows = self._scaled(term.matrix, 1 / self._scales[span])
                self.constraints.append(self.variable[span] == rows @ self._x)
        spans = self._spans[len(pairs) :]
        if program.norm:
            self._add_norm(program.norm, spans[0])
        for index, term_ in enumerate(program.nuclear, spans[1].start):
            self._add_nuclear(term_, index)
        self._add_foreign(program.foreign, spans[2:])
        self._add_limits(program)

    def objective(
        self, program: Program, models: Sequence[tuple[Array, Array] | None]
    ) -> tuple[Array, Array]:
        """(p, c) in ½ Σ p·v² + c·v, for each term's model ½ Σ a·image² + b·image as (a, b)."""
        square, linear = np.zeros(len(self._scales)), np.zeros(len(self._scales))
        linear[: self._size] = program.linear
        for term, model, has, span in zip(
            program.smooth, models, self._own, self._spans, strict=False
        ):
            if model is None:
                linear[span] = term.weights
            elif has:
                square[span], linear[span] = model
            else:
                square[: self._size] += term.matrix.column_squares(model[0])
                linear[: self._size] += term.matrix.adjoint(model[1])
        spans = self._spans[len(program.smooth) :]
        linear[spans[0]] = program.norm.weights if program.norm else 0
        linear[spans[1]] = [term.weight for term in program.nuclear]
        for piece, span in zip(program.foreign, spans[2:], strict=True):
            linear[span] = piece.weights
        return square * self._scales**2, linear * self._scales

    def point(self, vector: Array) -> Array:
        return self.unit * vector[: self._size]

    def _scaled(self, matrix: LinearMap, row_factors: Array) -> Array | sp.sparray:
        return matrix.scale_columns(self.unit).scale_rows(row_factors).entries()

    def _image(self, affine: Affine, sizes: Array) -> cp.Expression:
        return self._scaled(affine.matrix, 1 / sizes) @ self._x + affine.offset / sizes

    def _row_sizes(self, matrix: LinearMap) -> Array:
        return np.sqrt(smooth.row_spans(matrix, self.metric))

    def _uniform_image(self, affine: Affine) -> tuple[cp.Expression, float]:
        size = float(self._row_sizes(affine.matrix).max()) or 1.0
        return self._image(affine, np.full(len(affine.offset), size)), size

    def _add_cones(self, term: Smooth, span: slice) -> None:
        assert term.loss.cone_form is not None
        image = self._image(Affine(term.matrix, term.offset), np.ones(len(term.offset)))
        self.constraints.append(term.loss.cone_form(image) <= self.variable[span])

    def _add_norm(self, norm: Norm, span: slice) -> None:
        groups, heights = norm.groups, self.variable[span]
        sizes = positive_or_one(groups.maxima(self._row_sizes(norm.argument.matrix)))
        self._scales[span] = sizes
        counts, order = groups.sizes(), np.argsort(groups.labels, kind="stable")
        starts = np.cumsum(counts) - counts
        for count in np.unique(counts):
            chosen = np.flatnonzero(counts == count)
            rows = order[(starts[chosen, None] + np.arange(count)).ravel()]
            image = self._image(norm.argument.rows(rows), sizes[groups.labels[rows]])
            if count == 1:
                self.constraints += [image <= heights[chosen], -image <= heights[chosen]]
            else:
                columns = cp.reshape(image, (count, len(chosen)), order="F")
                self.constraints.append(cp.SOC(heights[chosen], columns, axis=0))

    def _add_nuclear(self, term: Nuclear, index: int) -> None:
        image, self._scales[index] = self._uniform_image(term.argument)
        rows, columns = term.shape
        matrix, copies = cp.reshape(image[: rows * columns], term.shape, order="F"), 1
        if image.size > rows * columns:
            # The real form of a complex matrix has each singular value twice.
            imag = cp.reshape(image[rows * columns :], term.shape, order="F")
            matrix, copies = cp.bmat([[matrix, -imag], [imag, matrix]]), 2
        left, right = (cp.Variable((order, order), symmetric=True) for order in matrix.shape)
        self.constraints += [
            cp.bmat([[left, matrix], [matrix.T, right]]) >> 0,
            cp.trace(left) + cp.trace(right) <= 2 * copies * self.variable[index],
        ]

    def _add_foreign(self, pieces: Sequence[Foreign], spans: Sequence[slice]) -> None:
        ties = {id(variable): (variable, tie) for piece in pieces for variable, tie in piece.ties}
        for variable, tie in ties.values():
            entries = cp.vec(variable, order="F")
            matrix = tie.matrix.scale_columns(self.unit).sparse()
            if variable.is_complex():
                self.constraints.append(cp.imag(entries) == matrix.imag @ self._x + tie.offset.imag)
            real = cp.real(entries) if variable.is_complex() else entries
            self.constraints.append(real == matrix.real @ self._x + tie.offset.real)
        for piece, span in zip(pieces, spans, strict=True):
            self.constraints += piece.constraints
            if piece.expression is not None:
                self.constraints.append(piece.expression <= self.variable[span])

    def _add_limits(self, program: Program) -> None:
        rows = program.rows
        sizes = positive_or_one(self._row_sizes(rows.matrix))
        identity = sp.eye_array(program.size, format="csr")
        for matrix, lower, upper in (
            (identity, program.lower / self.unit, program.upper / self.unit),
            (self._scaled(rows.matrix, 1 / sizes), rows.lower / sizes, rows.upper / sizes),
        ):
            fixed = lower == upper
            if fixed.any():
                self.constraints.append(matrix[np.flatnonzero(fixed)] @ self._x == lower[fixed])
            for sign, limits in ((-1, lower), (1, upper)):
                chosen = np.flatnonzero(np.isfinite(limits) & ~fixed)
                if len(chosen):
                    self.constraints.append(
                        sign * matrix[chosen] @ self._x <= sign * limits[chosen]
                    )
        for ball in program.balls:
            image, size = self._uniform_image(ball.argument)
            self.constraints.append(cp.norm(image, ball.order) <= ball.radius / size)
        if not self.constraints:  # SCS needs a constraint
            self.constraints.append(cp.Variable() >= 0)
