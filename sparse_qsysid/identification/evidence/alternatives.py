"""Trying what the user ruled out: a shorter delay, an integrator, a higher order."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..estimation.dynamics import INTEGRATOR_SCALE, Dynamics
from ..estimation.proposals import highest_order
from ..scaling import OUTPUT_RMS
from ..time_scales import outlasts
from . import starts
from .candidate import Candidate
from .head import Heads
from .search import Search

_CLEARLY, _DECISIVELY = 3.0, 10.0  # of log-likelihood
_LASTING = 0.3  # of the longest chunk; a quicker plant without a disturbance is seen to settle
_MATTERS = 0.2  # of the outputs' deviation, that the integrator must account for
_DRIVEN = 4.0  # deviations of a slope from zero
_DRIFT = 20.0  # time constants in the longest chunk, up to which a pole may hide an integrator
_EFFORT, _LEAST_SAMPLE = 10**6, 2000


class Alternatives(NamedTuple):
    """What the user ruled out, and the data clearly prefer."""

    delays: tuple[int, ...] | None = None
    integrator: bool = False
    more_poles: bool = False


def try_alternatives(search: Search) -> Alternatives:
    leader = search.best()
    at_limit = leader.order + 2 > highest_order(leader.aligned, search.settings.max_order)
    delayed = any(timing.lag for timing in search.settings.timings or ())
    drifting = leader.structure.intercept and not leader.structure.integrator and _drifts(leader)
    size = max(_EFFORT * leader.aligned.n_samples // leader.effort, 8 * leader.lag, _LEAST_SAMPLE)
    # A large model at the limit is there because `best_order` still gained by its last step.
    more_poles = at_limit and (leader.is_large or _needs_more_poles(leader, search))
    if (delayed or drifting) and leader.aligned.n_samples > 2 * size:
        leader = leader.on_sample(size).improved(max_steps=3)
    return Alternatives(
        _shorter_delays(leader, search) if delayed else None,
        drifting and _integrates(leader, search),
        more_poles,
    )


def _drifts(leader: Candidate) -> bool:
    poles = np.concatenate([leader.fit.modes, *(noise.poles for noise in leader.noises)])
    return leader.structure.trend or bool(
        outlasts(poles, leader.data.longest, _DRIFT, as_drift=True).any()
    )


def _shorter_delays(leader: Candidate, search: Search) -> tuple[int, ...] | None:
    settings = replace(search.settings, timings=None)
    stated = search.settings.timings
    assert stated is not None
    leader = replace(leader, heads=Heads.of(leader.data, leader.noises))
    free = Search(settings)
    free.enter(leader, "stated delay")
    if leader.order == leader.structure.integrator:  # the wrong delay may have erased the plant
        for start in starts.with_one_lag(leader, settings):
            free.add(start, "one lag")
    free.repeat(free.neighbours.other_timings)
    found = free.best()
    shorter = any(new.delay < old.delay for new, old in zip(found.timings, stated, strict=True))
    clear = shorter and found.criterion < leader.criterion - _DECISIVELY
    return tuple(timing.delay for timing in found.timings) if clear else None


def _integrates(leader: Candidate, search: Search) -> bool:
    source, dynamics = leader.data, leader.fit.dynamics
    lasting = outlasts(dynamics.modes, source.longest, 1 / _LASTING)
    kept = dynamics.with_modes(dynamics.modes[~lasting])
    level = leader.main_direction
    if lasting.any():
        level = np.linalg.svd(dynamics.C @ dynamics.settling, full_matrices=False)[0][:, 0]
    trial = Search(search.settings)
    start = leader.edited(
        Dynamics(kept.modes, kept.mixing, level), integrator=True, all_pole=False, trend=False
    )
    found = trial.add(start, "integrator", leader)
    if found is None or found.nll > leader.nll + _CLEARLY:
        return False
    trial.repeat(trial.neighbours.less_disturbance)
    found = trial.best()
    if found.criterion > leader.criterion - _CLEARLY:
        return False
    path = np.cumsum(found.aligned.driving @ found.fit.Bt[:, -1]) * INTEGRATOR_SCALE
    if path.std() < _MATTERS * OUTPUT_RMS:
        return False
    # With no slope, an integrator would only stand for a ramp that no input causes.
    slopes = np.eye(len(found.fit.coefficients))[found.order - 1 :: found.order][: source.n_inputs]
    return found.gaussian.significance(slopes) > _DRIVEN**2 + len(slopes)


def _needs_more_poles(leader: Candidate, search: Search) -> bool:
    trial = Search(replace(search.settings, max_order=leader.order + 2))
    for start in trial.neighbours.more_poles(leader):
        found = trial.add(start, "beyond max_order", leader)
        if found is not None and found.criterion < leader.criterion - _DECISIVELY:
            return True
    return False
