"""Reaching the set of models that agree with the readings, and moving to its centre."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._utils.support import Array
from ...poles import PoleRegion
from ..structure import Aligned
from .fit import Fit
from .levenberg_marquardt import minimise
from .likelihood import converge, likelihood_objective
from .losses import Barrier, Hinge, Likelihood, Loss, bound_met, trimmed
from .objective import Objective
from .stretches import HardStretches

_BARRIER_WEIGHT = 0.15  # values from 0.02 to 3 give about the same errors
_THIN_MARGIN = 1e-3  # the least to begin with on the hardest stretches
_WIDE_MARGIN = 0.7  # of the noise: a hinge is then nearly as smooth as a likelihood
_ROUNDS = 6  # of work on the hardest stretches
_FEW_CHUNKS = 100  # with more, the readings that fix their states do not fit in those stretches


@dataclass(frozen=True, eq=False)
class Tolerance:
    """What it means to agree: all readings but `n_trimmed` lie within `epsilon` of their cells.

    Each field has a row for each output. Margins are shares of `unit`.
    """

    epsilon: Array
    n_trimmed: Array
    unit: Array  # the size of the noise, kept above zero when epsilon is not

    @classmethod
    def of(cls, data: Aligned, epsilon: Array, n_trimmed: Array) -> Tolerance:
        return cls(epsilon, n_trimmed, np.maximum(epsilon, 0.1 * data.finest_cells[:, None]))

    def excess(self, data: Aligned, fit: Fit) -> float:
        """By how many units `fit` needs a wider bound; negative if it has room to spare."""
        return self.excess_of(data.distance(fit.output))

    def excess_of(self, distance: Array) -> float:
        return float(((bound_met(distance, self.n_trimmed) - self.epsilon) / self.unit).max())

    def least_margin(self, data: Aligned) -> float:
        """Return the margin that lets the states be found again from the readings."""
        return 0.1 / data.n_readings

    def met(self, data: Aligned, fit: Fit) -> bool:
        return self.excess(data, fit) < -self.least_margin(data)

    def hinge(self, margin: float) -> Loss:
        """Return the squared distance to the intervals, each shrunk by `margin`."""
        reach = self.epsilon - margin * self.unit
        return trimmed(Hinge(margin * self.unit, reach), self.n_trimmed, reach)

    @property
    def deviation(self) -> Array:
        """That of uniform noise of this size."""
        return self.unit / np.sqrt(3)

    def objective(self, data: Aligned, region: PoleRegion | None) -> Objective:
        """Return a hinge with a wide margin, which is much cheaper than a likelihood."""
        return Objective(data, self.hinge(_WIDE_MARGIN), region)


class Reached(NamedTuple):
    fit: Fit
    agrees: bool


def reach_consistency(
    objective: Objective,
    fit: Fit,
    tolerance: Tolerance,
    stretches: Callable[[Fit], HardStretches] | None = None,
) -> Reached:
    """Return a consistent fit near a minimum of `tolerance.objective`, or the nearest try.

    Of long data only a few readings are near the bound, so the work is done on their
    `stretches`, if there is a way to get them.
    """
    data = objective.data
    forgetful = data.n_chunks <= _FEW_CHUNKS and not (
        data.structure.integrator or data.structure.at_rest
    )
    if stretches and data.is_long and forgetful and not tolerance.n_trimmed.any():
        found = _by_stretches(objective, fit, tolerance, stretches(fit))
        if found is not None:
            return found
    return _tighten(objective, fit, tolerance, _WIDE_MARGIN)


def _by_stretches(
    objective: Objective, fit: Fit, tolerance: Tolerance, hard: HardStretches
) -> Reached | None:
    """Meet the hardest readings, and check all, in turns. None if that decides nothing."""
    data, trial = objective.data, fit
    for _ in range(_ROUNDS):
        margin = min(max(hard.spread, _THIN_MARGIN), _WIDE_MARGIN)
        on_part = replace(objective, data=hard.part, loss=tolerance.hinge(margin), state_ridge=None)
        found = on_part.start(trial.dynamics, hard.output, trial)
        met = partial(tolerance.met, hard.part)
        found, agrees = _tighten(
            on_part, minimise(on_part, found, tolerance=0.02, done=met), tolerance, margin
        )
        if not agrees:
            return Reached(fit, False)
        trial = hard.on_whole(found, trial)
        distance = data.distance(trial.output)
        if tolerance.excess_of(distance) < -tolerance.least_margin(data):
            return Reached(trial, True)
        hard.add(trial, distance)
    return None


def _tighten(objective: Objective, fit: Fit, tolerance: Tolerance, margin: float) -> Reached:
    """Return the fit after minimising hinges of ever thinner margins, from `margin` down.

    At a minimum with violations v, no nearby model keeps a margin above
    ``margin - sum(v^2) / sum(v)``. That bound gives the next margin, or says to give up.
    """
    data = objective.data
    thinnest = 2 * tolerance.least_margin(data)
    while not (agrees := tolerance.met(data, fit)) and margin > thinnest:
        violations = np.abs(objective.terms(fit).gradient) * tolerance.unit * margin**2
        possible = margin - np.vdot(violations, violations) / violations.sum()
        if possible < -0.1 * margin:
            break
        margin = max(min(possible, margin / 3), margin / 6, thinnest)
        objective = replace(objective, loss=tolerance.hinge(margin))
        done = partial(tolerance.met, data)
        fit = minimise(objective, fit, max_steps=20, tolerance=0.02, done=done)
    return Reached(fit, agrees)


def centre(data: Aligned, region: PoleRegion, fit: Fit, tolerance: Tolerance) -> Fit:
    """Move a consistent fit from the edge of the consistent set to its most likely point."""
    likelihood = Likelihood.white(tolerance.deviation)
    loss = Barrier(likelihood, tolerance.epsilon, 2 * tolerance.unit, _BARRIER_WEIGHT)
    objective = likelihood_objective(data, loss, region)
    dropped = None
    for _ in range(3):
        # Readings set aside come back in as soon as the model agrees with them.
        previous = dropped
        dropped = data.distance(fit.output) >= tolerance.epsilon
        if previous is not None and (previous == dropped).all():
            break
        objective, fit = converge(replace(objective, data=data.without(dropped)), fit)
    return fit
