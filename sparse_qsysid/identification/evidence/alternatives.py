"""Trying what the user ruled out: a shorter delay, an integrator, a higher order."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..estimation.dynamics import INTEGRATOR_SCALE, Dynamics
from ..estimation.proposals import highest_order
from ..scaling import OUTPUT_RMS
from ..solution import Alternatives
from . import starts
from .candidate import Candidate
from .head import Heads
from .search import Search

_CLEARLY, _DECISIVELY = 3.0, 10.0  # nats
_LASTING = 0.3  # of the longest chunk; a quicker plant without a disturbance is seen to settle
_MATTERS = 0.2  # of the outputs' deviation, that the integrator must account for
_DRIVEN = 4.0  # deviations of a slope from zero
_DRIFT = 20.0  # time constants in the longest chunk, up to which a pole may hide an integrator
_EFFORT, _LEAST_SAMPLE = 10**6, 2000


def try_alternatives(search: Search) -> Alternatives:
    leader = search.best()
    at_limit = leader.order + 2 > highest_order(leader.data, search.settings.max_order)
    delayed = any(timing.lag for timing in search.settings.timings or ())
    drifting = leader.source.intercept and not leader.source.integrator and _drifts(leader)
    size = max(_EFFORT * leader.data.n_samples // leader.effort, 8 * leader.lag, _LEAST_SAMPLE)
    # A large model at the limit is there because `best_order` still gained by its last step.
    more_poles = at_limit and (leader.is_large or _needs_more_poles(leader, search))
    if (delayed or drifting) and leader.data.n_samples > 2 * size:
        leader = leader.moved_to(leader.source.sample(size, size)).improved(max_steps=3)
    return Alternatives(
        _shorter_delays(leader, search) if delayed else None,
        drifting and _integrates(leader, search),
        more_poles,
    )


def _drifts(leader: Candidate) -> bool:
    poles = np.concatenate([leader.fit.modes, *(noise.poles for noise in leader.noises)])
    return leader.source.trend or bool((np.abs(1 - poles) * leader.source.longest < _DRIFT).any())


def _shorter_delays(leader: Candidate, search: Search) -> tuple[int, ...] | None:
    settings, stated = replace(search.settings, timings=None), search.settings.timings
    assert stated is not None
    leader = replace(leader, heads=Heads.of(leader.source, leader.noises))
    free = Search(settings, search.neighbours.prompt)
    free.enter(leader, "stated delay")
    if leader.order == leader.source.integrator:  # the wrong delay may have erased the plant
        for start in starts.with_one_lag(leader, settings):
            free.add(start, "one lag")
    free.repeat(free.neighbours.other_timings)
    found = free.best()
    shorter = any(new.delay < old.delay for new, old in zip(found.timings, stated, strict=True))
    clear = shorter and found.cost < leader.cost - _DECISIVELY
    return tuple(timing.delay for timing in found.timings) if clear else None


def _integrates(leader: Candidate, search: Search) -> bool:
    source, dynamics = leader.source, leader.fit.dynamics
    lasting = np.abs(dynamics.modes) > np.exp(-1 / (_LASTING * source.longest))
    kept, level = dynamics.with_modes(dynamics.modes[~lasting]), leader.main_direction
    if lasting.any():
        level = np.linalg.svd(dynamics.rows @ dynamics.settling, full_matrices=False)[0][:, 0]
    source = replace(source, integrator=True, all_pole=False, trend=False)
    trial = Search(search.settings, search.neighbours.prompt)
    start = leader.moved_to(source, dynamics=Dynamics(kept.modes, kept.mixing, level))
    found = trial.add(start, "integrator", leader)
    if found is None or found.nats > leader.nats + _CLEARLY:
        return False
    trial.repeat(trial.neighbours.less_disturbance)
    found = trial.best()
    if found.cost > leader.cost - _CLEARLY:
        return False
    path = np.cumsum(found.data.driving @ found.fit.gains[:, -1]) * INTEGRATOR_SCALE
    if path.std() < _MATTERS * OUTPUT_RMS:
        return False
    # With no slope, an integrator would only stand for a ramp that no input causes.
    slopes = np.eye(len(found.fit.coefficients))[found.order - 1 :: found.order][: source.n_inputs]
    return found.gaussian.significance(slopes) > _DRIVEN**2 + len(slopes)


def _needs_more_poles(leader: Candidate, search: Search) -> bool:
    trial = Search(replace(search.settings, max_order=leader.order + 2), search.neighbours.prompt)
    for start in trial.neighbours.more_poles(leader):
        found = trial.add(start, "beyond max_order", leader)
        if found is not None and found.cost < leader.cost - _DECISIVELY:
            return True
    return False
