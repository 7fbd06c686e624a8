"""Total variation denoising of signals, by splitting and merging constant segments.

Given where x jumps and in which sense, each segment's level has a closed form, and the dual of
the links inside it is a running sum. A link whose dual exceeds its weight must become a jump.
"""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from nrcmodel.linalg.arrays import EPS, Array, positive_or_one
from nrcmodel.model import smooth
from nrcmodel.model.multipliers import Multipliers
from nrcmodel.model.program import Program
from nrcmodel.solvers import needs
from nrcmodel.solvers.outcomes import (
    Cause,
    Failure,
    Outcome,
    Solution,
    stalled,
    unsuitable,
)
from nrcmodel.solvers.protocol import Need
from nrcmodel.solvers.tolerances import Tolerances

_ROUNDS = 100  # each splits or merges in every segment at once, so about log n are needed


def _is_chain(program: Program) -> bool:
    """Whether each row of the norm is a multiple of x[j + 1] − x[j]."""
    assert program.norm is not None
    differences = program.norm.argument.matrix
    if not (differences.is_sparse and (differences.row_counts() == 2).all()):
        return False
    if not program.norm.groups.singletons or program.norm.argument.offset.any():
        return False
    columns, entries = differences.sparse().indices, differences.sparse().data
    return bool(
        (columns[1::2] == columns[::2] + 1).all() and (entries[1::2] == -entries[::2]).all()
    )


def _has_common_bounds(program: Program) -> bool:
    """Only then is the solution that of the free problem, clipped."""
    return all((side == side[0]).all() for side in (program.lower, program.upper))


class Tv1d:
    """½‖x − centre‖² in a diagonal metric, plus Σ weights·|x[j + 1] − x[j]|, over one interval."""

    name: ClassVar[str] = "segments"
    needs: ClassVar[tuple[Need, ...]] = (
        *needs.DENOISING,
        Need("the total variation of a signal", _is_chain),
        Need("the same bounds on every entry", _has_common_bounds),
    )

    def __init__(self, program: Program) -> None:
        assert program.norm is not None
        matrix = program.norm.argument.matrix.sparse()
        self._links = matrix.indices[::2]
        self._factors = np.abs(matrix.data[::2])
        self._hessian = smooth.DiagonalHessian()

    def solve(self, program: Program, start: Array, tolerances: Tolerances) -> Outcome:
        norm = program.norm
        assert norm is not None
        masses = self._hessian.of(program)
        seen = np.flatnonzero(masses)
        if not len(seen) or program.linear[masses == 0].any():
            return unsuitable("some variables have a linear cost but no data term")
        centre = smooth.centre_of(program, positive_or_one(masses))
        radii = np.bincount(
            self._links, self._factors * norm.weights[norm.groups.labels], program.size - 1
        )
        # Across missing samples, a jump costs what the weakest link between them does.
        weakest = np.minimum.reduceat(radii[: seen[-1]], seen[:-1]) if len(seen) > 1 else radii[:0]
        signal = _Signal(masses[seen], centre[seen], weakest)
        found = signal.denoise(np.sign(np.diff(start[seen])), tolerances)
        if isinstance(found, Failure) and found.cause is Cause.STALLED:
            found = signal.denoise(np.zeros(len(weakest)), tolerances)
        if isinstance(found, Failure):
            return found
        x, error, dual = found
        if len(seen) < program.size:
            x, dual = _filled(x, dual, seen, radii, weakest)
        x = np.clip(x, program.lower, program.upper)
        gradient_norm = smooth.weighted_norm([masses], [x - centre])
        size = smooth.weighted_norm([masses], [x])

        def multipliers(_: Array) -> Multipliers:
            shares = (dual / positive_or_one(radii))[self._links] * norm.weights[norm.groups.labels]
            return Multipliers(shares * np.sign(norm.argument.matrix.sparse().data[1::2]))

        return Solution(
            x, program.images(x), error, gradient_norm, size, error**2, multipliers=multipliers
        )


def _filled(
    x: Array, dual: Array, seen: Array, radii: Array, weakest: Array
) -> tuple[Array, Array]:
    """The whole signal and its dual. A jump is shared equally by the weakest links in its gap."""
    gaps = np.searchsorted(seen, np.arange(len(radii)), side="right")
    is_weakest = radii == np.pad(weakest, 1, constant_values=-1)[gaps]
    counts = np.append(0, np.cumsum(is_weakest))
    before = np.clip(np.append(gaps, len(seen)) - 1, 0, None)
    after = np.minimum(before + 1, len(seen) - 1)
    passed, total = counts - counts[seen[before]], counts[seen[after]] - counts[seen[before]]
    whole = x[before] + (x[after] - x[before]) * passed / positive_or_one(total)
    return whole, np.pad(dual, 1)[gaps]


class _Signal:
    def __init__(self, masses: Array, centre: Array, radii: Array) -> None:
        self._masses, self._moments, self._radii = masses, masses * centre, radii

    def denoise(self, guess: Array, tolerances: Tolerances) -> tuple[Array, float, Array] | Failure:
        """The minimiser, a proven bound on its error and the dual, from a guess at the jumps."""
        masses, moments, radii = self._masses, self._moments, self._radii
        senses = np.where(radii > 0, guess, 1.0)
        for _ in range(_ROUNDS):
            if limit := tolerances.exhausted():
                return limit
            merged = self._merge(senses)
            if merged is None:
                break
            starts, levels, entering = merged
            lengths = np.diff(starts, append=len(masses))
            x = np.repeat(levels, lengths)
            sums = np.cumsum(masses * x - moments)
            # Starting anew in each segment keeps rounding from building up along the signal.
            drift = np.append(0, sums[starts[1:] - 1]) - entering
            dual = (sums - np.repeat(drift, lengths))[:-1]
            links = np.flatnonzero(np.abs(dual) > radii)
            links = links[senses[links] == 0]
            excess = np.abs(dual[links]) - radii[links]
            owners = np.searchsorted(starts, links, side="right") - 1
            noise = 64 * EPS * (np.add.reduceat(np.abs(moments), starts)[owners] + radii[links])
            if not (excess > noise).any():
                spread = 2 / masses[links] + 2 / masses[links + 1]
                return x, smooth.weighted_norm([spread], [excess]), dual
            highest = np.zeros(len(starts))
            np.maximum.at(highest, owners, excess)
            splits = links[(excess == highest[owners]) & (excess > noise)]
            senses[splits] = np.sign(dual[splits])
        return stalled("the segments did not settle")

    def _merge(self, senses: Array) -> tuple[Array, Array, Array] | None:
        """Drop the jumps that go the wrong way; give the segments' starts, levels and duals."""
        jumps = np.flatnonzero(senses)
        starts = np.append(0, jumps + 1)
        masses, moments = (np.add.reduceat(v, starts) for v in (self._masses, self._moments))
        for _ in range(_ROUNDS):
            duals = np.pad(senses[jumps] * self._radii[jumps], 1)
            levels = (moments + np.diff(duals)) / masses
            # The multiplier that would close each jump; a negative one goes the wrong way.
            closing = senses[jumps] * np.diff(levels) / (1 / masses[:-1] + 1 / masses[1:])
            wrong = (closing <= 0) & (duals[1:-1] != 0)
            if not wrong.any():
                return np.append(0, jumps + 1), levels, duals[:-1]
            # Closing one side of a peak can put the other side right, so the worse goes first.
            peak = wrong[:-1] & wrong[1:] & (senses[jumps[:-1]] != senses[jumps[1:]])
            first = closing[:-1] <= closing[1:]
            wrong[1:] &= ~(peak & first)
            wrong[:-1] &= ~(peak & ~first)
            senses[jumps[wrong]] = 0
            kept = np.flatnonzero(np.append(True, ~wrong))
            masses, moments = np.add.reduceat(masses, kept), np.add.reduceat(moments, kept)
            jumps = jumps[~wrong]
        return None
