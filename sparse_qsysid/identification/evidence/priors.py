"""What is expected of a plant before its readings are seen, in scaled units.

The priors are proper, so that `laplace` can count what each parameter costs. docs/method.md
gives the reasons for each.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ..._utils.support import Array
from ...poles import with_conjugates
from ..basis import identity
from ..estimation.dynamics import INTEGRATOR_SCALE, Dynamics
from ..estimation.fit import Fit, respond
from ..estimation.objective import PINNED, Ridges
from ..records import Records, Timing
from ..scaling import OUTPUT_RMS

# The deviation of a coordinate of the poles or the noise. It stands for a prior that is even over
# the time constants, or the sizes, of four decades.
_SPREAD = 2.0
_LEAST_RESPONSE = 0.25  # of the outputs' variance: the prior on the gains is never narrower
_BUSY = 20.0  # moves of the inputs, with which a chunk is as likely to begin in motion as at rest
_OUTLASTED = 3.0  # time constants that a record should cover
_SETTLES = 8.0  # time constants in a record, with which a mode cannot pass for a drift
_SAMPLE = 20_000
_SMALL = 0.1  # of an output's deviation
_STATE_WIDTH = 2.0  # a chunk may start further out than its own inputs go
# In nats:
MODE_COST, _RINGING, _DISTURBANCE, _UNDRIVEN = 2.0, 2.0, 3.0, 3.0
_ALL_SKIPPED = 30.0
_EACH_LOG_LIFETIME, _EACH_LOG_DRIFT = 2.0, 6.0
# Under feedback, a plant can also lower what it leaves by imitating the controller's inverse.
_EACH_LOG_SIZE, _UNDER_FEEDBACK = 12.0, 4.0


def dead_time_cost(timing: Timing) -> float:
    """Even over the octaves of the lag."""
    return math.log1p(timing.lag)


def structure_cost(data: Records, fit: Fit, disturbed: bool, skipped: float) -> float:
    """Fewer and quicker modes are likelier, and so are shorter dead times.

    `skipped` is the share of the samples that those leave unexplained.
    """
    n_pairs = np.count_nonzero(fit.modes.imag)
    cost = (
        MODE_COST * len(fit.modes)
        + _RINGING * bool(n_pairs)
        + _DISTURBANCE * (disturbed + data.trend)
    )
    # Pairs can swap places, and Laplace's approximation sees only one of those peaks.
    cost -= math.lgamma(1 + n_pairs)
    lifetimes = 1 / (1 - np.abs(with_conjugates(fit.modes)))
    cost += _EACH_LOG_LIFETIME * np.log1p(_OUTLASTED * lifetimes / data.n_samples).sum()
    if data.at_rest:  # a test with a step or two has very likely begun so, and a busy log has not
        cost += float(np.log1p(data.n_moves).sum()) - math.log(_BUSY)
    return (
        cost
        + sum(map(dead_time_cost, data.timings))
        + _ALL_SKIPPED * skipped
        + _drift_cost(data, fit)
    )


def lasting(poles: Array, data: Records) -> Array:
    """Mask of those that are slow enough to pass for a drift."""
    return np.abs(1 - poles) * data.n_samples < _SETTLES


def _drift_cost(data: Records, fit: Fit) -> float:
    """A mode that takes the whole record is likely a drift, unless it is the plant's main one."""
    if not lasting(fit.modes, data).any():
        return 0.0
    dynamics, cost = fit.dynamics, 0.0
    poles, shapes = np.linalg.eig(dynamics.matrix)
    busy = (data.n_moves > _BUSY)[:, None]
    before = np.where(busy, data.driving.mean(axis=0), data.driving[data.first_rows])
    rest = before @ fit.gains @ dynamics.settling.T
    for pole, shape, row in zip(poles.tolist(), shapes.T, np.linalg.pinv(shapes), strict=True):
        spans, count = abs(1 - pole) * data.n_samples, 1 + bool(pole.imag)
        if pole != 1 and pole.imag >= 0 and lasting(np.array(pole), data):
            rows = count * np.outer(dynamics.rows @ shape, row).real
            forced = respond(dynamics, fit.gains, rest, data, rows, np.zeros(data.lower.shape))
            forced -= np.repeat(rows @ rest.T, data.lengths, axis=1)
            minor = max(1 - np.mean(forced**2) / OUTPUT_RMS**2, 0)
            cost += count * minor * _EACH_LOG_DRIFT * math.log1p((_OUTLASTED / spans) ** 2)
    return cost


def unexplained_cost(data: Records, errors: Array) -> float:
    """Plants that leave little of each output are likelier. The sensor's rounding does not count.

    `errors` is what the plant leaves of each output, over the output's deviation.
    """
    sizes = np.sqrt(np.maximum(errors**2 - data.rounding_variances / OUTPUT_RMS**2, 0))
    return sum(_size_cost(data, size) for size in sizes.tolist())


def _size_cost(data: Records, size: float) -> float:
    """Of what the inputs do not cause: small costs nothing, and beyond that each factor costs."""
    return (_UNDER_FEEDBACK if data.feedback else _EACH_LOG_SIZE) * math.log1p(size / _SMALL)


def coefficient_prior(data: Records, fit: Fit) -> tuple[Array, float]:
    """The precision of `Fit.coefficients`, and the nats that their scale costs.

    Each input's response is about as large as the outputs' movement, and every coefficient has an
    equal share in it. A larger response costs two nats for each factor e.
    """
    dynamics, order = fit.dynamics, fit.order
    pinned = Ridges().diagonal(dynamics, data) == PINNED
    precision, cost = np.diag(np.where(pinned, PINNED, OUTPUT_RMS**-2)), 0.0
    energies, count = _response_energies(dynamics, data.longest), order
    if data.all_pole:
        energies, count = np.vdot(energies, dynamics.without_zeros) * identity(order), 1
    direct = dict(zip(data.direct.tolist(), range(len(data.direct)), strict=True))
    for column, (gains, span) in enumerate(zip(fit.gains, data.input_spans, strict=False)):
        own = slice(column * order, (column + 1) * order)
        terms = np.arange(data.n_outputs * (column in direct)) * fit.static.shape[1]
        terms += fit.gains.size + direct.get(column, 0)
        usual = data.n_outputs * OUTPUT_RMS**2 * 12 / (span or OUTPUT_RMS) ** 2
        energy = gains @ energies @ gains + np.sum(fit.coefficients[terms] ** 2)
        each = max(energy, _LEAST_RESPONSE * usual) / max(count + len(terms), 1)
        precision[own, own], precision[terms, terms] = energies / each, 1 / each
        cost += math.log(max(energy / usual, 1))
    if data.integrator and not pinned[last := fit.gains.size - 1]:
        slopes = np.sum((fit.gains[:-1, -1] * data.input_spans) ** 2) + fit.gains[-1, -1] ** 2
        precision[last, last] = 1 / (slopes + (OUTPUT_RMS / INTEGRATOR_SCALE / data.longest) ** 2)
    return precision, cost


def _response_energies(dynamics: Dynamics, length: int) -> Array:
    """The output's variance as a quadratic form in the gains, for equal power in every octave.

    Under such an input no time scale is favoured, whichever the experiment happened to excite.
    """
    size, energies = dynamics.n_stable, np.zeros(dynamics.matrix.shape)
    memories = 1 - 0.25 ** np.arange(math.log(max(length, 2), 4) + 2)
    half = np.linalg.inv(identity(size) - memories[:, None, None] * dynamics.stable[0]).mean(axis=0)
    energies[:size, :size] = half + half.T - identity(size)
    if dynamics.level is not None:
        energies[-1, -1] = (
            INTEGRATOR_SCALE**2 * length * np.mean(np.minimum(1 / (1 - memories), length)) / 3
        )
    return energies


def state_priors(data: Records, fit: Fit) -> Iterator[tuple[Array, Array, float]]:
    """Each is a covariance of the chunks' states, their deviations from its mean, and its nats.

    A state is most likely one that the inputs could have brought about. A mode that moves without
    them, as a drift or a hum would, needs the second prior, and counts as a disturbance.
    """
    dynamics, size = fit.dynamics, fit.dynamics.n_stable
    deviations, driven = fit.states - fit.states.mean(axis=0), np.zeros(dynamics.matrix.shape)
    # The variance of each state for which its free response is of unit size.
    units = np.full(fit.order, INTEGRATOR_SCALE**-2)
    units[:size] = 1 / (1 - np.abs(with_conjugates(fit.modes)) ** 2)
    floor = OUTPUT_RMS**2 * units
    if data.at_rest or not size:
        deviations[:, :size] = 0
        yield np.diag(floor + np.mean(deviations**2, axis=0)), deviations, 0.0
        return
    some = data.sample(_SAMPLE, _SAMPLE)
    mean = some.driving.mean(axis=0) @ fit.gains @ dynamics.settling.T
    path = np.zeros((fit.order, some.n_samples))
    respond(dynamics, fit.gains, np.tile(mean, (some.n_chunks, 1)), some, identity(fit.order), path)
    path = path[:size] - mean[:size, None]
    driven[:size, :size] = _STATE_WIDTH * path @ path.T / some.n_samples
    deviations[:, :size] = fit.states[:, :size] - mean[:size]
    floor[size:] += np.mean(deviations[:, size:] ** 2, axis=0)
    floor[:size] = 1e-8 * units[:size]
    yield driven + np.diag(floor), deviations, 0.0
    floor[:size] += units[:size] * np.mean(deviations[:, :size] ** 2 / units[:size])
    stable, free = deviations * (np.arange(fit.order) < size), np.zeros(data.lower.shape)
    respond(dynamics, 0 * fit.gains, stable, data, dynamics.rows, free)
    yield driven + np.diag(floor), deviations, _UNDRIVEN + _size_cost(data, free.std() / OUTPUT_RMS)


def coordinate_spreads(dynamics: Dynamics, count: int) -> Array:
    """The deviations of the coordinates of the dynamics, and then of the noise: `count` in all."""
    spreads = np.full(count, _SPREAD)
    if dynamics.mixing is not None:  # an output sees a state about as well as the others do
        sizes = np.sqrt(np.mean(dynamics.rows**2, axis=0))
        spreads[dynamics.n_stable : dynamics.n_coordinates] = np.tile(sizes, len(dynamics.rows))
    return spreads
