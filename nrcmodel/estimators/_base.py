"""What the regressors and the classifiers share of scikit-learn's interface."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from nrcmodel.canon.constants import refuse_mask
from nrcmodel.estimators import _checks
from nrcmodel.estimators._fits import Fit, Settings
from nrcmodel.estimators._names import aligned
from nrcmodel.linalg.arrays import Array, Features

_FORMATS = ("csr", "csc")


class LinearModel(BaseEstimator):
    penalty = "l1"  # SelectFromModel reads this, and then cuts at zero and not at the mean
    # Estimators that were pickled before these arguments existed take their defaults.
    adaptive = False
    penalty_factor: Any = None

    def _scores(self, X: Any) -> Array:
        check_is_fitted(self, "coef_")
        refuse_mask(X, "X")
        X = validate_data(self, X, accept_sparse=_FORMATS, dtype=float, reset=False)
        return X @ self.coef_.T + self.intercept_

    def _validated(self, X: Any, y: Any, weights: Any, **of_y: bool) -> tuple[Features, Any, Array]:
        for name, value in (("X", X), ("y", y), ("sample_weight", weights)):
            refuse_mask(value, name)
        X, y = validate_data(self, X, y, accept_sparse=_FORMATS, dtype=float, **of_y)
        return X, y, _checks.sample_weights(weights, X.shape[0])

    def _settings(self, X: Any, positive: Any = False) -> Settings:
        """X is as the user gave it, and has been validated."""
        labels, factors = self._penalty_structure(self._column_names(X))
        # One feature, or one group, has no others to be weighed against.
        has_pieces = np.count_nonzero(factors) > 1
        return Settings(
            theta=_checks.number(self.theta, "theta", zero=True, most=1),
            adaptive=_checks.flag(self.adaptive, "adaptive") and bool(has_pieces),
            fit_intercept=_checks.flag(self.fit_intercept, "fit_intercept"),
            positive=_checks.flag(positive, "positive"),
            labels=labels,
            factors=factors,
            tol=_checks.number(self.tol, "tol", zero=False),
            max_iter=_checks.count(self.max_iter, "max_iter"),
        )

    def _column_names(self, X: Any) -> list[Any] | None:
        if hasattr(self, "feature_names_in_"):
            return self.feature_names_in_.tolist()
        # scikit-learn records only names that are strings.
        return X.columns.tolist() if hasattr(X, "iloc") else None

    def _penalty_structure(self, names: list[Any] | None) -> tuple[Array | None, Array]:
        """Each feature's group, if there are groups, and the factor of each group or feature."""
        features = self.n_features_in_
        if self.groups is None:
            factors = _checks.by_feature(self.penalty_factor, "penalty_factor", names, features)
            return None, _checks.penalty_factors(factors, features, "features")
        groups = _checks.by_feature(self.groups, "groups", names, features)
        distinct, labels = _checks.group_labels(groups, features)
        factors = aligned(self.penalty_factor, "penalty_factor", distinct, "the labels in groups")
        return labels, _checks.penalty_factors(factors, len(distinct), "groups")

    def _keep(self, fit: Fit) -> Self:
        self.n_iter_ = fit.iterations
        self.coef_, self.intercept_ = fit.coef, fit.intercept
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags
