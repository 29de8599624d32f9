"""Deciding whether the extreme readings of an inferred sensor were saturated."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .likelihood import measure_noise
from .losses import bound_met
from .observations import OPEN, Observations
from .search import refit
from .settings import Settings, spare_readings
from .sliding import Fit

_MANY_EXCURSIONS = 4
_NO_WORSE = 1.25  # in noise deviation


def close_unsaturated(
    data: Observations, fit: Fit, step: float, settings: Settings
) -> tuple[Observations, Fit, list[bool]]:
    """Close each open end cell that the model can do without; also say which of the two stay.

    An open cell is free to hold any output, so a record that starts on a plateau at its lowest
    reading would otherwise be explained by a wild transient beneath it.
    """
    spare = spare_readings(settings.outlier_fraction, data.n_readings)
    saturated = []
    for side in (-1, 1):
        if side < 0:
            closed = replace(
                data,
                lower=np.where(data.seen & (data.lower <= -OPEN), data.upper - step, data.lower),
            )
        else:
            closed = replace(
                data,
                upper=np.where(data.seen & (data.upper >= OPEN), data.lower + step, data.upper),
            )
        before = data.distance(fit.output)
        bound = max(bound_met(before, spare), settings.epsilon or 0.0)
        beyond = (closed.distance(fit.output) > np.maximum(before, bound))[data.seen]
        excursions = np.count_nonzero(np.diff(beyond, prepend=False) & beyond)
        trial = fit if not excursions else None
        # On a long record, many excursions settle it without the cost of a trial.
        if settings.refine and excursions and (excursions < _MANY_EXCURSIONS or not data.is_long):
            trial = refit(closed, fit, settings)
            new, old = (
                measure_noise(d, f.output, spare)[0] for d, f in ((closed, trial), (data, fit))
            )
            broken = (
                bound == settings.epsilon
                and bound_met(closed.distance(trial.output), spare) > bound
            )
            if broken or new > _NO_WORSE * old:
                trial = None
        saturated.append(trial is None)
        if trial is not None:
            data, fit = closed, trial
    return data, fit, saturated
