"""Searching long data by way of shorter ones: a stretch of them, and a slower clock."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ...poles import UNIT_DISK, confine
from ..estimation.dynamics import Dynamics
from ..records import Records
from ..settings import Settings
from ..structure import Timing
from .candidate import Candidate, fit_structure
from .search import Search

_SHORT, _MEDIUM = 4_000, 40_000  # samples that are searched at once, or up to twice as many
_SMOOTH = 0.8  # correlation of readings one decimated sample apart


def search_any_length(data: Records, settings: Settings, trend: bool = False) -> Search:
    """Return the search of `data`; if they are long, from the winners on shorter data."""
    if (stretch := stretch_of(data, settings)) is None:
        return Search.from_scratch(data, settings, trend)
    guide = search_any_length(stretch, settings.for_part(stretch), trend).best()
    return search_from_stretch(guide, data, settings, trend)


def stretch_of(data: Records, settings: Settings) -> Records | None:
    """Return the part of `data` to search first, or None if they are short enough as they are."""
    size = _MEDIUM if data.n_samples > 2 * _MEDIUM else _SHORT
    lag = max((timing.lag for timing in settings.timings or ()), default=0)
    if data.n_samples <= 2 * max(size, 8 * lag):
        return None
    return data.sample(max(size, 8 * lag), size, max(size // 2, 4 * lag))


def search_from_stretch(
    guide: Candidate, data: Records, settings: Settings, trend: bool = False
) -> Search:
    """Return the search of `data` from the winner on a stretch, and that on a slower clock."""
    guides = [guide.with_trend_as_disturbance()]
    settings.progress.stage(0.9 if data.is_long else 0.5)
    settings.progress.note(f"checking order {guides[0].order} on {data.n_readings} readings")
    factor = math.ceil(data.n_samples / _SHORT)
    if _is_oversampled(slow := data.decimated(factor), data):
        timings = settings.timings and tuple(
            x._replace(lag=x.lag // factor) for x in settings.timings
        )
        slower = replace(settings, timings=timings, region=UNIT_DISK, feedthrough=False)
        found = Search.from_scratch(slow, slower, trend).best()
        guides.insert(0, _at_full_rate(found, factor, guides[0], data, settings, trend))
    return Search.near(guides, data, settings)


def _is_oversampled(slow: Records, data: Records) -> bool:
    """Return whether the readings are still smooth on the `slow` clock."""
    if slow.longest < 50 or not slow.counts.all():
        return False
    smooth = any(np.var(np.diff(x)) < 2 * (1 - _SMOOTH) * np.var(x) for x in slow.interpolated())
    # Where the inputs average out, only a disturbance is left to be smooth.
    return smooth and bool((slow.inputs.var(axis=0) > 0.3 * data.inputs.var(axis=0)).any())


def _at_full_rate(
    found: Candidate, factor: int, guide: Candidate, data: Records, settings: Settings, trend: bool
) -> Candidate:
    """Return the plant that was `found` on a slower clock, with the noise of `guide`."""
    kept = found.fit.modes[(found.fit.modes.imag > 0) | (found.fit.modes.real > 0)]
    dynamics = found.fit.dynamics.with_modes(kept)
    dynamics = Dynamics(
        confine(settings.region, kept ** (1 / factor)), dynamics.mixing, dynamics.level
    )
    lags = (max((x.lag - x.feedthrough / 2) * factor, 0) for x in found.timings)
    timings = settings.timings or tuple(Timing(int(lag), False) for lag in lags)
    all_pole = found.structure.all_pole and dynamics.order > 1
    structure = found.structure._replace(timings=timings, all_pole=all_pole, trend=trend)
    return fit_structure(data, structure, guide, dynamics)
