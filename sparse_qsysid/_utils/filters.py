"""A linear filter without `scipy.signal`, whose import takes longer than a short fit."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg.lapack import dtbtrs

from .support import Array


def lfilter(numerator: ArrayLike, denominator: ArrayLike, values: ArrayLike) -> Array:
    """Return `values` filtered from rest along their last axis, as `scipy.signal.lfilter` does.

    The recursion is a banded triangular system.
    """
    rows = np.atleast_2d(np.asarray(values, float))
    lags = np.asarray(denominator, float)
    length = rows.shape[1]
    if not length:
        return np.zeros(np.shape(values))
    driven = np.array([np.convolve(row, np.asarray(numerator, float))[:length] for row in rows])
    return dtbtrs(np.tile(lags, (length, 1)).T, driven.T, uplo="L")[0].T.reshape(np.shape(values))
