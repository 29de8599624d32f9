"""Reaching the set of models that agree with the readings, and moving to its centre."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...poles import PoleRegion
from ..records import Records
from .levenberg_marquardt import Fit, Objective, minimise
from .likelihood import likelihood_objective, settle
from .losses import Barrier, Hinge, Loss, bound_met, trimmed

_BARRIER_WEIGHT = 0.15


@dataclass(frozen=True)
class Tolerance:
    """What it means to agree: all readings but `n_trimmed` lie within `epsilon` of their cells."""

    epsilon: float
    n_trimmed: int
    unit: float  # the size of the noise, kept above zero when epsilon is not

    @classmethod
    def of(cls, data: Records, epsilon: float, n_trimmed: int) -> Tolerance:
        return cls(epsilon, n_trimmed, max(epsilon, 0.1 * data.finest_cell))

    def needed(self, data: Records, fit: Fit) -> float:
        """The smallest epsilon that `fit` meets; negative if it is inside every cell."""
        return bound_met(data.distance(fit.output), self.n_trimmed)

    def least_margin(self, data: Records) -> float:
        """What must be left to n_trimmed, so that the states can be found again from the readings."""
        return 0.1 * self.unit / data.n_readings

    def met(self, data: Records, fit: Fit) -> bool:
        return self.needed(data, fit) < self.epsilon - self.least_margin(data)

    def hinge(self, margin: float) -> Loss:
        """The squared distance to the intervals, each shrunk by `margin`."""
        reach = self.epsilon - margin
        return trimmed(Hinge(margin, reach), self.n_trimmed, reach)

    @property
    def deviation(self) -> float:
        """That of uniform noise of this size."""
        return self.unit / np.sqrt(3)

    def objective(self, data: Records, region: PoleRegion | None) -> Objective:
        """A hinge with a wide margin: nearly as smooth as a likelihood, and much cheaper."""
        return Objective(data, self.hinge(0.7 * self.unit), region)


def reach_consistency(objective: Objective, fit: Fit, tolerance: Tolerance) -> Fit:
    """From a minimum of a hinge `objective`, minimise until consistent or until that is out of reach.

    At a minimum with violations v, no nearby model keeps a margin above
    ``margin - sum(v^2) / sum(v)``. That bound gives the next margin, or says to give up.
    """
    data = objective.data
    thinnest = 2 * tolerance.least_margin(data)
    while (margin := objective.loss.scale) > thinnest and not tolerance.met(data, fit):
        violations = np.abs(objective.terms(fit.output).gradient) * margin**2
        possible = margin - violations @ violations / violations.sum()
        if possible < -0.1 * margin:
            break
        margin = max(min(possible, margin / 3), margin / 6, thinnest)
        objective = replace(objective, loss=tolerance.hinge(margin))
        fit = minimise(
            objective, fit, max_steps=20, tolerance=0.02, done=partial(tolerance.met, data)
        )
    return fit


def centre(data: Records, region: PoleRegion, fit: Fit, tolerance: Tolerance) -> Fit:
    """Move a consistent fit from the edge of the consistent set to its most likely point."""
    loss = Barrier(tolerance.deviation, tolerance.epsilon, 2 * tolerance.unit, _BARRIER_WEIGHT)
    objective = likelihood_objective(data, loss, region)
    dropped = None
    for _ in range(3):
        # Readings set aside come back in as soon as the model agrees with them.
        previous, dropped = dropped, data.distance(fit.output) >= tolerance.epsilon
        if previous is not None and (previous == dropped).all():
            break
        objective, fit = settle(replace(objective, data=data.without(dropped)), fit)
    return fit
