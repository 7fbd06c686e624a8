"""Matrices of features, dense or sparse. No function modifies its input."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from nrcmodel.linalg.arrays import Array, Features


def means(values: Array, shares: Array) -> Array:
    """Weighted means down the rows; exact for a constant column, which then centres to zero."""
    return values[0] + shares @ (values - values[0])


def shifted(X: Features, shares: Array) -> tuple[Features, Array]:
    """X less a constant for each column, and the constants.

    Of a sparse X only the columns that are over half full are centred. That at most doubles
    their storage, and no other column can be nearly parallel to the intercept's.
    """
    if not sp.issparse(X):
        centred = X - X[0]  # as in ``means``, with one copy of X
        rest = shares @ centred
        centred -= rest
        return centred, X[0] + rest
    X = sp.csc_array(X)
    shift = np.zeros(X.shape[1])
    full = np.flatnonzero(2 * np.diff(X.indptr) > X.shape[0])
    if not len(full):
        return X, shift
    for column in full:
        shift[column] = means(X[:, [column]].toarray().ravel(), shares)
    ones = sp.csc_array(np.ones((X.shape[0], 1)))
    return X - ones @ sp.csc_array(shift[None, :]), shift


def with_ones(X: Features) -> Features:
    """X and a last column of ones, stored column by column."""
    ones = np.ones((X.shape[0], 1))
    if sp.issparse(X):
        return sp.hstack([X, sp.csc_array(ones)], format="csc")
    return np.concatenate([X, ones], axis=1, out=np.empty((len(X), X.shape[1] + 1), order="F"))
