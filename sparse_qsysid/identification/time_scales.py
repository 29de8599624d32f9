"""Time constants, and what it means for a mode to outlast a record."""

from __future__ import annotations

import numpy as np

from .._utils.support import Array


def time_constants(poles: Array) -> Array:
    """Return the samples in which each pole's free response falls by a factor e."""
    return -1 / np.log(np.maximum(np.abs(poles), 1e-9))


def outlasts(poles: Array, n_samples: int, count: float = 1.0, *, as_drift: bool = False) -> Array:
    """Return the mask of the poles of which `n_samples` hold fewer than `count` time constants.

    With `as_drift`, a pole must also turn that slowly, so that it could pass for a drift.
    """
    if as_drift:
        return np.abs(1 - poles) * n_samples < count
    return count * time_constants(poles) > n_samples
