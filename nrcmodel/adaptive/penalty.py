"""One adaptive penalty in one problem: its terms, and the penalty that the second stage has."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import cvxpy as cp
import numpy as np

from nrcmodel.adaptive.images import Gradients, pixels_of
from nrcmodel.adaptive.weights import Entries, SingularValues, Term
from nrcmodel.atoms.enhancement import kernel_of
from nrcmodel.canon.affine import AffineCanonicaliser, leaf_key
from nrcmodel.canon.atoms import Kernel, PenaltyAtom, kind
from nrcmodel.canon.constants import flat
from nrcmodel.canon.layout import Layout
from nrcmodel.canon.regularisers import nothing_to_weight, spelled_out, terms_of, without_zero_terms
from nrcmodel.canon.trees import evaluated, replaced, variables_of
from nrcmodel.linalg.arrays import Array


class AdaptivePenalty:
    def __init__(self, atom: PenaltyAtom, is_nonneg: Callable[[cp.Expression], bool]) -> None:
        """``is_nonneg`` says whether the problem's constraints keep an affine expression so."""
        self._convex = spelled_out(atom.spec.psi1.expression, is_nonneg)
        self._canon = AffineCanonicaliser(Layout(*variables_of(self._convex)))
        self._terms = [self._term(atoms) for atoms in terms_of(self._convex)]
        if not self._terms:
            raise nothing_to_weight(atom.spec.psi1.expression)
        self.parameters = [parameter for term in self._terms for parameter in term.parameters]
        changes = {a: new for term in self._terms for a, new in term.weighted().items()}
        self._weighted = replaced(self._convex, changes.get)
        self.second_stage = self._enhanced(atom)

    def _term(self, atoms: list[cp.Expression]) -> Term:
        if kind(atoms[0]) == "normnuc":
            return SingularValues(atoms)
        grids = [grid for atom in atoms if atom.size > 1 and (grid := pixels_of(atom, self._canon))]
        return Gradients(atoms, grids) if len(grids) == len(atoms) else Entries(atoms)

    def _enhanced(self, atom: PenaltyAtom) -> PenaltyAtom:
        """The user's penalty, with the weighted regulariser for both of its kernels."""
        spec = atom.spec
        kernel, args = kernel_of(self._convex) if spec.is_enhancement else (spec.psi2, atom.args)
        points = dict(zip(args, kernel.points, strict=True))
        psi2 = without_zero_terms(replaced(self._weighted, points.get))
        # On images an envelope adds little to the weights, and takes most of the time.
        has_image = any(isinstance(term, Gradients) for term in self._terms)
        spec = replace(
            spec,
            psi1=Kernel((), self._weighted, (), ()),
            psi2=Kernel(kernel.points, psi2, (), ()),
            theta=cp.Constant(0.0) if has_image and spec.has_default_theta else spec.theta,
            is_enhancement=True,
            nonnegative=(),
        )
        return PenaltyAtom(*args, spec)

    def pieces(self) -> list[Array]:
        """Each term's pieces at the variables' values, times their factors in the regulariser."""
        blocks = self._canon.expand(self._convex).blocks
        found = []
        for term in self._terms:
            factors = [blocks[leaf_key(atom)][1].adjoint(np.ones(1)).real for atom in term.atoms]
            sizes = [flat(evaluated(atom)).real for atom in term.atoms]
            found.append(np.concatenate(factors) * np.concatenate(sizes))
        return found

    def weights(self, is_noise: Array) -> list[Array]:
        """The Parameters' values, while the variables hold the pilot's.

        ``is_noise`` says of each term whether it is only the solver's noise.
        """
        triples = zip(self._terms, self.pieces(), is_noise, strict=True)
        return [
            value for term, pieces, is_zero in triples for value in term.weights(pieces, is_zero)
        ]

    def with_weights(self, values: list[Array]) -> cp.Expression:
        """The weighted regulariser, with these values in place of its Parameters."""
        constants = dict(zip(self.parameters, map(cp.Constant, values), strict=True))
        return replaced(self._weighted, constants.get)
