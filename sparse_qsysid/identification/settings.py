"""What the user asked of a fit, in scaled units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._utils.progress import Progress
from .._utils.support import Array
from ..poles import PoleRegion
from .records import Records, Timing


@dataclass(frozen=True, eq=False)
class Settings:
    """The estimator's parameters of the same names. None stands for "auto"."""

    epsilon: Array | None  # (outputs, 1)
    timings: tuple[Timing, ...] | None
    disturbance: int | None
    outlier_fraction: float | None
    at_rest: bool | None
    rest_input: Array | None  # in the user's units, if it is not each chunk's first
    curves: tuple[bool, bool]  # at the inputs, and at the outputs
    integrator: bool
    intercept: bool
    p: float
    rho: float
    grid_size: int
    refine: bool
    solver: str
    region: PoleRegion
    max_order: int
    max_iter: int
    tol: float
    rng: np.random.RandomState
    progress: Progress

    def n_trimmed(self, data: Records) -> Array:
        return trimmed_counts(self.outlier_fraction or 0.0, data)


def trimmed_counts(outlier_fraction: ArrayLike, data: Records) -> Array:
    """How many of each output's readings may contradict the model."""
    counts = (np.multiply(outlier_fraction, data.counts) + 1e-9).astype(int)
    return np.minimum(counts, np.maximum(data.counts - 1, 0))
