"""Choose the method that can judge a model, and set it up."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from nrcmodel.canon.trees import replaced
from nrcmodel.errors import ModelError, warn
from nrcmodel.tuning import information
from nrcmodel.tuning.anatomy import CLUSTERS, OUTLIERS, Anatomy
from nrcmodel.tuning.cross_validation import CrossValidation, require_rows
from nrcmodel.tuning.folds import Fold, count, live_rows, make_folds, random_parts
from nrcmodel.tuning.request import FOLDS, Request
from nrcmodel.tuning.scorers import OnVariants
from nrcmodel.tuning.sure import Sure
from nrcmodel.tuning.trials import Replica, Replicas
from nrcmodel.tuning.variants import Criterion

_ONE_FOLD = 10_000  # rows, of which a fifth tell the weight as well as the search can use

Pose = Callable[..., Any]  # a Problem like the user's, from a cost and further constraints


def choose_method(anatomy: Anatomy, request: Request) -> str:
    """SURE with sigma and folds without, unless a count of the pieces is better or the only way."""
    assert isinstance(request.method, str)
    obstacle = information.obstacle(anatomy.data) or anatomy.uncountable()
    if not obstacle and information.estimates_noise(anatomy.data, request.sigma):
        obstacle = anatomy.overcounted()
    if request.method == "ic" and obstacle:
        raise ModelError(f"method='ic' cannot judge this model, as {obstacle}. Use method='cv'.")
    method = request.method if request.method != "auto" else _automatic(anatomy, request, obstacle)
    if method == "cv":
        require_rows(anatomy.data)
    cause = anatomy.blindness if method != "sure" else None
    if cause == CLUSTERS and not anatomy.is_adaptive:
        # Its pieces cannot be counted either, as the clusters shrink badly before they form.
        warn(f"Without sigma, tune cannot judge this model: {cause}. Give it, or adaptive=True.")
    elif cause and method == "cv":
        remedy = "Give sigma, or a function as the method" if obstacle else "Use method='ic'"
        warn(f"Cross-validation cannot judge this model: {cause}. {remedy}.")
    return method


def _automatic(anatomy: Anatomy, request: Request, obstacle: str | None) -> str:
    is_squares = all(block.family == "squares" for block in anatomy.data.blocks)
    has_sigma = request.sigma is not None and is_squares
    if not (request.has_default_folds or has_sigma):
        return "cv"
    if not obstacle and not anatomy.is_image:
        if anatomy.is_adaptive or (not has_sigma and anatomy.blindness == OUTLIERS):
            return "ic"
        if request.sigma is not None and anatomy.data.blocks[0].family == "norm":
            return "ic"
    return "sure" if has_sigma else "cv"


def on_variants(
    method: str,
    anatomy: Anatomy,
    request: Request,
    parameter: cp.Parameter,
    pose: Pose,
    is_search: bool,
) -> OnVariants:
    """SURE or cross-validation."""
    data, rng = anatomy.data, np.random.default_rng(request.seed)
    criterion: Criterion
    if method == "sure":
        assert request.sigma is not None
        criterion = Sure(data, request.sigma, rng)
    else:
        live = live_rows(data)
        folds = make_folds(live, request.folds, request.block, rng)
        if is_search and request.has_default_folds and count(live) >= _ONE_FOLD:
            folds = [Fold(folds[0].train, part) for part in random_parts(folds[0].test, FOLDS, rng)]
        criterion = CrossValidation(data, anatomy.canon.sign, live, folds)
    stand_ins = anatomy.stand_ins(with_folds=method == "cv")
    replicas = [
        Replica(pose(replaced(v.cost, stand_ins.get), v.constraints), parameter, v.outputs)
        for v in criterion.variants
    ]
    return OnVariants(criterion, Replicas(replicas, request.n_jobs))
