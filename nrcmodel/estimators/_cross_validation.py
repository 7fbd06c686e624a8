"""The grid, the folds and their parallel run, for the estimators that choose alpha."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator, is_classifier
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
from sklearn.utils.parallel import Parallel, delayed

from nrcmodel import ModelError
from nrcmodel.estimators import _checks
from nrcmodel.estimators._scoring import Scorer
from nrcmodel.extras import with_progress
from nrcmodel.linalg.arrays import Array, Features


class Fold(NamedTuple):
    name: str  # for messages
    train: Array
    test: Array


class CrossValidated(BaseEstimator):
    """For an estimator with the arguments alphas, eps, cv, rule, scoring, n_jobs and progress."""

    # Estimators that were pickled before these arguments existed take their defaults.
    rule = "best"
    scoring: Any = None

    def get_metadata_routing(self) -> MetadataRouter:
        """``fit`` takes ``sample_weight`` itself, and passes on what the splitter asks for."""
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        mapping = MethodMapping().add(caller="fit", callee="split")
        # check_cv would use up a generator of folds, and only a splitter can ask for anything.
        splitter = self.cv if hasattr(self.cv, "split") else check_cv()
        return router.add(splitter=splitter, method_mapping=mapping)

    def _routed(self, sample_weight: Any, params: dict[str, Any]) -> dict[str, Any]:
        """The keywords for the splitter."""
        if get_config()["enable_metadata_routing"]:
            routed = process_routing(self, "fit", sample_weight=sample_weight, **params)
            return routed["splitter"]["split"]
        if params:
            raise ModelError(
                f"fit passes {', '.join(params)} to the splitter only after "
                "sklearn.set_config(enable_metadata_routing=True). Groups of features are an "
                "argument of the estimator itself."
            )
        return {}

    def _grid(self, alpha_max: float) -> Array:
        eps = _checks.number(self.eps, "eps", zero=False, most=1)
        if not isinstance(self.alphas, Integral):
            return _checks.descending_alphas(self.alphas)
        # If zero is the solution at every weight, any grid will do.
        return (alpha_max or 1.0) * np.geomspace(1, eps, _checks.count(self.alphas, "alphas"))

    def _folds(self, X: Features, y: Array, weights: Array, routed: dict[str, Any]) -> list[Fold]:
        rows = np.arange(len(y))
        splitter = check_cv(self.cv, y, classifier=is_classifier(self))
        splits = enumerate(splitter.split(X, y, **routed))
        folds = [
            Fold(f"fold {number}", rows[train], rows[test]) for number, (train, test) in splits
        ]
        if not folds:
            raise ModelError("cv gave no folds. A generator of folds can be used only once.")
        for name, train, test in folds:
            if not (weights[train].any() and weights[test].any()):
                raise ModelError(
                    f"{name.capitalize()} has no sample of positive weight "
                    "to train on or to test on."
                )
        return folds

    def _rule(self, folds: int) -> str:
        rule = _checks.rule(self.rule)
        if rule == "1se" and folds < 2:
            raise ModelError("rule '1se' needs scores from two folds or more, but cv gives one.")
        return rule

    def _scorer(self, single: Any, X: Any, y: Any, sample_weight: Any, rows: int) -> Scorer | None:
        """``single`` is a new estimator for one alpha. It takes what it shares with this one."""
        if self.scoring is None:
            return None
        for name in [*single.get_params(deep=False), "n_features_in_", "feature_names_in_"]:
            if hasattr(self, name):
                setattr(single, name, getattr(self, name))
        weights = None if sample_weight is None else _checks.sample_weights(sample_weight, rows)
        return Scorer(self.scoring, single, X, y, weights)

    def _over_folds(
        self, evaluate: Callable[..., tuple[Array, Array]], data: tuple, folds: list[Fold]
    ) -> tuple[Array, Array]:
        """The losses and the scores from ``evaluate(*data, fold)``, a column for each fold."""
        shown = _checks.flag(self.progress, "progress")

        def columns() -> Iterator[tuple[Array, Array]]:
            # Not every back end can yield results as they come, so only a bar asks for that.
            run = Parallel(self.n_jobs, return_as="generator" if shown else "list")
            yield from run(delayed(evaluate)(*data, fold) for fold in folds)

        losses, scores = zip(*with_progress(columns(), len(folds), "folds", shown), strict=True)
        return np.column_stack(losses), np.column_stack(scores)
