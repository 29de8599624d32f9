"""The terms that the search's criterion adds to the negative log evidence.

They favour the plants that tests are usually made on. Most of them look at the data, through the
length of the record or the size of the misfit, so they are penalties and not priors. docs/method.md
gives the reason for each.
"""

from __future__ import annotations

import math

import numpy as np

from ..._utils.support import Array
from ...poles import with_conjugates
from ..estimation.fit import Fit, respond
from ..scaling import OUTPUT_RMS
from ..structure import Aligned, Timing
from ..time_scales import outlasts

_BUSY = 20.0  # moves of the inputs, with which a chunk is as likely to begin in motion as at rest
_OUTLASTED = 3.0  # time constants that a record should cover
_SETTLES = 8.0  # time constants in a record, with which a mode cannot pass for a drift
_SMALL = 0.1  # of an output's deviation
# In units of log evidence:
MODE_PENALTY, _RINGING, _DISTURBANCE = 2.0, 2.0, 3.0
_ALL_SKIPPED = 30.0
_EACH_LOG_LIFETIME, _EACH_LOG_DRIFT = 2.0, 6.0
# Under feedback, a plant can also lower its misfit by imitating the controller's inverse.
_EACH_LOG_SIZE, _UNDER_FEEDBACK = 12.0, 4.0


def dead_time_penalty(timing: Timing) -> float:
    """Return the negative log of a prior that is even over the octaves of the lag."""
    return math.log1p(timing.lag)


def structure_penalty(data: Aligned, fit: Fit, disturbed: bool, skipped: float) -> float:
    """Return the penalty on modes, ringing, slowness, a disturbance and dead time.

    `skipped` is the share of the samples that the dead time leaves unexplained.
    """
    n_pairs = np.count_nonzero(fit.modes.imag)
    cost = (
        MODE_PENALTY * len(fit.modes)
        + _RINGING * bool(n_pairs)
        + _DISTURBANCE * (disturbed + data.structure.trend)
    )
    # Pairs can swap places, and Laplace's approximation sees only one of those peaks.
    cost -= math.lgamma(1 + n_pairs)
    lifetimes = 1 / (1 - np.abs(with_conjugates(fit.modes)))
    cost += _EACH_LOG_LIFETIME * np.log1p(_OUTLASTED * lifetimes / data.n_samples).sum()
    if data.structure.at_rest:  # a step test has very likely begun so, and a busy log has not
        cost += float(np.log1p(data.n_moves).sum()) - math.log(_BUSY)
    return (
        cost
        + sum(map(dead_time_penalty, data.structure.timings))
        + _ALL_SKIPPED * skipped
        + _drift_penalty(data, fit)
    )


def drift_like(poles: Array, data: Aligned) -> Array:
    """Return the mask of the poles that are slow enough to pass for a drift."""
    return outlasts(poles, data.n_samples, _SETTLES, as_drift=True)


def _drift_penalty(data: Aligned, fit: Fit) -> float:
    """Return the penalty on minor modes that take the whole record, as a drift would."""
    if not drift_like(fit.modes, data).any():
        return 0.0
    dynamics, cost = fit.dynamics, 0.0
    poles, shapes = np.linalg.eig(dynamics.A)
    busy = (data.n_moves > _BUSY)[:, None]
    before = np.where(busy, data.driving.mean(axis=0), data.driving[data.first_rows])
    rest = before @ fit.Bt @ dynamics.settling.T
    for pole, shape, row in zip(poles.tolist(), shapes.T, np.linalg.pinv(shapes), strict=True):
        spans, count = abs(1 - pole) * data.n_samples, 1 + bool(pole.imag)
        if pole != 1 and pole.imag >= 0 and drift_like(np.array(pole), data):
            C = count * np.outer(dynamics.C @ shape, row).real
            forced = respond(dynamics, fit.Bt, rest, data, C, np.zeros(data.lower.shape))
            forced -= np.repeat(C @ rest.T, data.lengths, axis=1)
            minor = max(1 - np.mean(forced**2) / OUTPUT_RMS**2, 0)
            cost += count * minor * _EACH_LOG_DRIFT * math.log1p((_OUTLASTED / spans) ** 2)
    return cost


def misfit_penalty(data: Aligned, errors: Array) -> float:
    """Return the penalty on the simulation error, beyond the sensor's rounding.

    `errors` are as `Candidate.errors`.
    """
    sizes = np.sqrt(np.maximum(errors**2 - data.rounding_variances / OUTPUT_RMS**2, 0))
    return sum(size_penalty(data, size) for size in sizes.tolist())


def size_penalty(data: Aligned, size: float) -> float:
    """Return the penalty on a signal that no input causes, by the log of its relative size."""
    weight = _UNDER_FEEDBACK if data.structure.closed_loop else _EACH_LOG_SIZE
    return weight * math.log1p(size / _SMALL)
