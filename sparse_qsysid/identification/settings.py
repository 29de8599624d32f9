"""What the user asked of a fit, in scaled units."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from .._utils.progress import Progress
from .._utils.support import Array
from ..poles import PoleRegion
from .records import Records
from .structure import Structure, Timing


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
    history: bool = True  # whether ADMM's run is wanted for its own sake
    feedthrough: bool = True  # whether the search may let an input act on the same sample's output
    closed_loop: bool = False  # whether an input was found to follow the readings

    def structure(self, n_inputs: int) -> Structure:
        """Return the structure that was stated, with no dead time and a free start for "auto"."""
        timings = self.timings or (Timing(0, self.feedthrough),) * n_inputs
        at_rest, closed_loop = bool(self.at_rest), self.closed_loop
        return Structure(timings, self.intercept, self.integrator, at_rest, closed_loop=closed_loop)

    def for_part(self, part: Records) -> Settings:
        """Return the settings for some windows of the data: only a run's start is at rest."""
        return replace(self, at_rest=False) if self.at_rest and part.mid_run else self

    def n_trimmed(self, data: Records) -> Array:
        return trimmed_counts(self.outlier_fraction or 0.0, data)


def trimmed_counts(outlier_fraction: ArrayLike, data: Records) -> Array:
    """Return how many of each output's readings may contradict the model."""
    counts = (np.multiply(outlier_fraction, data.counts) + 1e-9).astype(int)
    return np.minimum(counts, np.maximum(data.counts - 1, 0))
