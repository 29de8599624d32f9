"""Deciding whether the extreme readings of an inferred sensor were saturated."""

from __future__ import annotations

import numpy as np

from ..estimation.levenberg_marquardt import Fit
from ..estimation.likelihood import measure_noise
from ..estimation.losses import bound_met
from ..records import Records
from ..settings import Settings, trimmed_count
from .search import refit

_MANY_EXCURSIONS = 4
_NO_WORSE = 1.25  # in noise deviation


def close_unsaturated(
    data: Records, fit: Fit, step: float, settings: Settings
) -> tuple[Records, Fit, list[bool]]:
    """Close each open end cell that the model can do without; also say which of the two stay.

    An open cell is free to hold any output, so a record that starts on a plateau at its lowest
    reading would otherwise be explained by a wild transient beneath it.
    """
    saturated = []
    for side in (-1, 1):
        closed = data.closed(side, step)
        trial = _within(closed, data, fit, settings)
        saturated.append(trial is None)
        if trial is not None:
            data, fit = closed, trial
    return data, fit, saturated


def _within(closed: Records, data: Records, fit: Fit, settings: Settings) -> Fit | None:
    """A model that explains `closed` about as well as `fit` explains `data`, if one is near."""
    n_trimmed = trimmed_count(settings.outlier_fraction, data.n_readings)
    before = data.distance(fit.output)
    bound = max(bound_met(before, n_trimmed), settings.epsilon or 0.0)
    beyond = (closed.distance(fit.output) > np.maximum(before, bound))[data.seen]
    excursions = np.count_nonzero(np.diff(beyond, prepend=False) & beyond)
    if not excursions:
        return fit
    # On a long record, many excursions settle it without the cost of a trial.
    if not settings.refine or (data.is_long and excursions >= _MANY_EXCURSIONS):
        return None
    trial = refit(closed, fit, settings)
    if bound == settings.epsilon and bound_met(closed.distance(trial.output), n_trimmed) > bound:
        return None
    noise = measure_noise(closed, trial.output, n_trimmed)[0]
    return trial if noise <= _NO_WORSE * measure_noise(data, fit.output, n_trimmed)[0] else None
