"""What the user asked of a fit, in scaled units."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..poles import PoleRegion


@dataclass(frozen=True)
class Settings:
    """The estimator's parameters of the same names; `epsilon` is None for "auto"."""

    epsilon: float | None
    p: float
    rho: float
    grid_size: int
    refine: bool
    solver: str
    region: PoleRegion
    max_order: int
    outlier_fraction: float
    max_iter: int
    tol: float
    rng: np.random.RandomState
    report: Callable[[str], None]


def trimmed_count(outlier_fraction: float, n_readings: int) -> int:
    """How many readings may contradict the model."""
    return min(int(outlier_fraction * n_readings + 1e-9), max(n_readings - 1, 0))
