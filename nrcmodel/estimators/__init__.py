"""Sparse regression and classification with the GMC penalty, as scikit-learn estimators."""

from nrcmodel.extras import require as _require

_require("sklearn", "sklearn", "scikit-learn")

from nrcmodel.estimators._classifiers import GMCClassifier, GMCClassifierCV  # noqa: E402
from nrcmodel.estimators._regressors import GMCRegressor, GMCRegressorCV  # noqa: E402

__all__ = ["GMCClassifier", "GMCClassifierCV", "GMCRegressor", "GMCRegressorCV"]
