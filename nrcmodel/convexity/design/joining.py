"""One envelope for designed penalties whose variables would absorb each other's residuals."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from nrcmodel.convexity.design.absorption import usable_share
from nrcmodel.linalg.blocks import column_blocks
from nrcmodel.linalg.maps import selection
from nrcmodel.model.nrc import Curvature, Model, Penalty
from nrcmodel.model.program import Program, join_affine


def joined_penalties(
    model: Model, penalties: Sequence[Penalty], parts: Sequence[Curvature]
) -> dict[Penalty, float]:
    """The penalties, some of them joined, each with the share of the curvature that it can use."""
    convex = model.convex
    usable = {
        p: 1.0 if p.scalar_design == "always" else usable_share(p, parts, convex) for p in penalties
    }
    if len(penalties) == 1 or all(usable.values()):
        return usable
    for group in _groups(list(usable), usable, parts, convex):
        whole = _joint(model, group)
        if share := usable_share(whole, parts, convex):
            usable = {p: own for p, own in usable.items() if p not in group} | {whole: share}
    return usable


def _groups(
    penalties: Sequence[Penalty],
    usable: Mapping[Penalty, float],
    parts: Sequence[Curvature],
    convex: Program,
) -> Iterator[list[Penalty]]:
    """Each penalty that can use nothing, with those on other variables linked to its own."""
    links = [part.matrix for part in parts] + [convex.equalities().matrix]
    labels = column_blocks(links, convex.size)
    columns = sp.vstack(
        [sp.csr_array(p.argument.matrix.used_columns()[None, :] * 1.0) for p in penalties]
    )
    blocks = columns @ selection(labels, labels.max() + 1).sparse()
    shared = (columns @ columns.T).toarray()
    idle = np.array([not usable[p] for p in penalties])
    has_others = shared < shared.diagonal()  # the second has a column that the first lacks
    joins = ((blocks @ blocks.T).toarray() > 0) & idle[:, None] & (has_others | idle)
    # Only penalties with the same smoothing can share one, and a scalar B cannot be shared.
    kinds = [None if p.scalar_design == "always" else p.smoothing for p in penalties]
    joins &= np.array([[a is not None and a == b for b in kinds] for a in kinds])
    count, numbers = connected_components(joins, directed=False)
    groups = (
        [p for p, n in zip(penalties, numbers, strict=True) if n == number]
        for number in range(count)
    )
    return (group for group in groups if len(group) > 1)


def _joint(model: Model, group: Sequence[Penalty]) -> Penalty:
    first = group[0]
    return replace(
        first,
        key=-first.key,
        label=" + ".join(penalty.label for penalty in group),
        weight=max(penalty.weight for penalty in group),
        argument=join_affine([penalty.argument for penalty in group], model.convex.size),
        theta=min(penalty.theta for penalty in group),
        scalar_design="never",
        kernel_of_model=partial(model.kernel_of, {p.key: p.weight for p in group}),
        members=tuple(group),
    )
