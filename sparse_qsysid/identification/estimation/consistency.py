"""Reaching the set of models that agree with the readings, and moving to its centre."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._support import Array
from ...poles import PoleRegion
from ..records import Records
from .fit import Fit, outputs
from .levenberg_marquardt import minimise
from .likelihood import converge, likelihood_objective
from .losses import Barrier, Hinge, Likelihood, Loss, bound_met, trimmed
from .objective import Objective

_BARRIER_WEIGHT = 0.15  # values from 0.02 to 3 give about the same errors
_THIN_MARGIN = 1e-3
_WIDE_MARGIN = 0.7  # of the noise: a hinge is then nearly as smooth as a likelihood
_HARD_SAMPLES, _ROUNDS = 40_000, 6  # of long data: how much is worked on at a time, and how often
_FEW_CHUNKS = 100  # with more, the readings that fix their states do not fit in those samples
_LEAD_IN, _BLOCKS = 6.0, (64, 500)  # time constants, and the range of samples that they may be


@dataclass(frozen=True, eq=False)
class Tolerance:
    """What it means to agree: all readings but `n_trimmed` lie within `epsilon` of their cells.

    Each field has a row for each output. Margins are shares of `unit`.
    """

    epsilon: Array
    n_trimmed: Array
    unit: Array  # the size of the noise, kept above zero when epsilon is not

    @classmethod
    def of(cls, data: Records, epsilon: Array, n_trimmed: Array) -> Tolerance:
        return cls(epsilon, n_trimmed, np.maximum(epsilon, 0.1 * data.finest_cells[:, None]))

    def excess(self, data: Records, fit: Fit) -> float:
        """By how many units `fit` needs a wider bound; negative if it has room to spare."""
        needed = bound_met(data.distance(fit.output), self.n_trimmed)
        return float(((needed - self.epsilon) / self.unit).max())

    def least_margin(self, data: Records) -> float:
        """What must be left to spare, so that the states can be found again from the readings."""
        return 0.1 / data.n_readings

    def met(self, data: Records, fit: Fit) -> bool:
        return self.excess(data, fit) < -self.least_margin(data)

    def hinge(self, margin: float) -> Loss:
        """The squared distance to the intervals, each shrunk by `margin`."""
        reach = self.epsilon - margin * self.unit
        return trimmed(Hinge(margin * self.unit, reach), self.n_trimmed, reach)

    @property
    def deviation(self) -> Array:
        """That of uniform noise of this size."""
        return self.unit / np.sqrt(3)

    def objective(self, data: Records, region: PoleRegion | None) -> Objective:
        """A hinge with a wide margin, which is much cheaper than a likelihood."""
        return Objective(data, self.hinge(_WIDE_MARGIN), region)


def reach_consistency(objective: Objective, fit: Fit, tolerance: Tolerance) -> Fit:
    """From a minimum of `tolerance.objective`, go on until consistent or that is out of reach.

    Of long data only a few readings are near the bound, so the work is done on their stretches.
    """
    data = objective.data
    if data.is_long and data.n_chunks <= _FEW_CHUNKS and not tolerance.n_trimmed.any():
        found = _by_stretches(objective, fit, tolerance)
        if found is not None:
            return found
    return _tighten(objective, fit, tolerance, _WIDE_MARGIN)


def _by_stretches(objective: Objective, fit: Fit, tolerance: Tolerance) -> Fit | None:
    """Meet the hardest readings, and check all, in turns. None if that decides nothing."""
    data, trial = objective.data, fit
    for _ in range(_ROUNDS):
        begins, lengths, spread = hardest_stretches(data, trial, tolerance)
        part, margin = data.windows(begins, lengths), min(spread, _WIDE_MARGIN)
        on_part = replace(objective, data=part, loss=tolerance.hinge(margin))
        target = trial.output.take(data.rows(begins, lengths), 1)
        found = on_part.start(trial.dynamics, target, trial)
        found = minimise(on_part, found, tolerance=0.02, done=partial(tolerance.met, part))
        found = _tighten(on_part, found, tolerance, margin)
        if not tolerance.met(part, found):
            return fit
        trial = _on_whole(found, begins, trial, data)
        if tolerance.met(data, trial):
            return trial
    return None


def _tighten(objective: Objective, fit: Fit, tolerance: Tolerance, margin: float) -> Fit:
    """From a minimum of the hinge with `margin`, through ever thinner ones.

    At a minimum with violations v, no nearby model keeps a margin above
    ``margin - sum(v^2) / sum(v)``. That bound gives the next margin, or says to give up.
    """
    data = objective.data
    thinnest = 2 * tolerance.least_margin(data)
    while margin > thinnest and not tolerance.met(data, fit):
        violations = np.abs(objective.terms(fit).gradient) * tolerance.unit * margin**2
        possible = margin - np.vdot(violations, violations) / violations.sum()
        if possible < -0.1 * margin:
            break
        margin = max(min(possible, margin / 3), margin / 6, thinnest)
        objective = replace(objective, loss=tolerance.hinge(margin))
        done = partial(tolerance.met, data)
        fit = minimise(objective, fit, max_steps=20, tolerance=0.02, done=done)
    return fit


def hardest_stretches(data: Records, fit: Fit, tolerance: Tolerance) -> tuple[Array, Array, float]:
    """The beginnings and lengths of windows around the readings that `fit` misses most.

    A window starts early enough for its own free state to have died away. Last comes the range of
    the misses, in units of the noise, which is a fitting margin to begin with.
    """
    time_constant = 1 / (1 - np.abs(fit.modes).max(initial=0))
    block = int(np.clip(_LEAD_IN * time_constant, *_BLOCKS))
    begins = data.blocks(block)
    distances = np.maximum.reduceat(data.distance(fit.output), begins, axis=1)
    excess = ((distances - tolerance.epsilon) / tolerance.unit).max(axis=0)
    hardest = np.argsort(-excess, kind="stable")[: _HARD_SAMPLES // (2 * block)]
    chosen, joined = np.zeros(len(begins), dtype=bool), ~np.isin(begins, data.starts)
    chosen[hardest] = chosen[hardest[joined[hardest]] - 1] = True
    first = np.flatnonzero(~(joined & np.roll(chosen, 1))[chosen])
    lengths = np.add.reduceat(np.diff(begins, append=data.n_samples)[chosen], first)
    return begins[chosen][first], lengths, max(float(np.ptp(excess[hardest])), _THIN_MARGIN)


def _on_whole(found: Fit, begins: Array, previous: Fit, data: Records) -> Fit:
    """A fit to windows that start at `begins`, on all `data`. Other chunks keep their states."""
    states = previous.states @ found.dynamics.overlap(previous.dynamics).T
    heads = np.isin(begins, data.starts)
    states[np.searchsorted(data.starts, begins[heads], "right") - 1] = found.states[heads]
    output = outputs(found.dynamics, found.gains, found.static, states, data)
    return replace(found, states=states, output=output, evaluation=None)


def centre(data: Records, region: PoleRegion, fit: Fit, tolerance: Tolerance) -> Fit:
    """Move a consistent fit from the edge of the consistent set to its most likely point."""
    likelihood = Likelihood.white(tolerance.deviation)
    loss = Barrier(likelihood, tolerance.epsilon, 2 * tolerance.unit, _BARRIER_WEIGHT)
    objective = likelihood_objective(data, loss, region)
    dropped = None
    for _ in range(3):
        # Readings set aside come back in as soon as the model agrees with them.
        previous, dropped = dropped, data.distance(fit.output) >= tolerance.epsilon
        if previous is not None and (previous == dropped).all():
            break
        objective, fit = converge(replace(objective, data=data.without(dropped)), fit)
    return fit
