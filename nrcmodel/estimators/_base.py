"""What the regressors and the classifiers share of scikit-learn's interface."""

from __future__ import annotations

from typing import Any

from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from nrcmodel.canon.constants import refuse_mask
from nrcmodel.estimators import _checks
from nrcmodel.estimators._fits import Settings
from nrcmodel.linalg.arrays import Array, Features

_FORMATS = ("csr", "csc")


class LinearModel(BaseEstimator):
    penalty = "l1"  # SelectFromModel reads this, and then cuts at zero and not at the mean
    # Estimators that were pickled before these arguments existed take their defaults.
    adaptive = False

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

    def _settings(self, positive: Any = False) -> Settings:
        return Settings(
            theta=_checks.number(self.theta, "theta", zero=True, most=1),
            adaptive=_checks.flag(self.adaptive, "adaptive"),
            fit_intercept=_checks.flag(self.fit_intercept, "fit_intercept"),
            positive=_checks.flag(positive, "positive"),
            labels=_checks.group_labels(self.groups, self.n_features_in_),
            tol=_checks.number(self.tol, "tol", zero=False),
            max_iter=_checks.count(self.max_iter, "max_iter"),
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags
