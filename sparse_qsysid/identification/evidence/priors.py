"""The normal priors on a model's parameters, in scaled units.

They are proper, as Laplace's approximation needs. Their scales are taken from the fit (empirical
Bayes).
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
from ..scaling import OUTPUT_RMS
from ..structure import Aligned
from .penalties import size_penalty

# The deviation of a coordinate of the poles or the noise. It stands for a prior that is even over
# the time constants, or the sizes, of four decades.
_SPREAD = 2.0
_LEAST_RESPONSE = 0.25  # of the outputs' variance: the prior on B is never narrower
_SAMPLE = 20_000
_STATE_WIDTH = 2.0  # a chunk may start further out than its own inputs go
_UNDRIVEN = 3.0  # the penalty on a state that the inputs cannot account for


def coefficient_prior(data: Aligned, fit: Fit) -> tuple[Array, float]:
    """Return the precision of `Fit.coefficients`, and the penalty on their scale.

    Each input's response is about as large as the outputs' movement, and every coefficient has an
    equal share in it. A larger response is penalised by its log energy.
    """
    dynamics, order = fit.dynamics, fit.order
    pinned = Ridges().diagonal(dynamics, data) == PINNED
    precision = np.diag(np.where(pinned, PINNED, OUTPUT_RMS**-2))
    cost = 0.0
    energies = _response_energies(dynamics, data.longest)
    count = order
    if data.structure.all_pole:
        energies = np.vdot(energies, dynamics.without_zeros) * identity(order)
        count = 1
    direct = {column: n for n, column in enumerate(data.structure.feedthrough_inputs)}
    for column, (Bt, span) in enumerate(zip(fit.Bt, data.input_spans, strict=False)):
        own = slice(column * order, (column + 1) * order)
        terms = np.arange(data.n_outputs * (column in direct)) * fit.static.shape[1]
        terms += fit.Bt.size + direct.get(column, 0)
        usual = data.n_outputs * OUTPUT_RMS**2 * 12 / (span or OUTPUT_RMS) ** 2
        energy = Bt @ energies @ Bt + np.sum(fit.coefficients[terms] ** 2)
        each = max(energy, _LEAST_RESPONSE * usual) / max(count + len(terms), 1)
        precision[own, own], precision[terms, terms] = energies / each, 1 / each
        cost += math.log(max(energy / usual, 1))
    if data.structure.integrator and not pinned[last := fit.Bt.size - 1]:
        slopes = np.sum((fit.Bt[:-1, -1] * data.input_spans) ** 2) + fit.Bt[-1, -1] ** 2
        precision[last, last] = 1 / (slopes + (OUTPUT_RMS / INTEGRATOR_SCALE / data.longest) ** 2)
    return precision, cost


def _response_energies(dynamics: Dynamics, length: int) -> Array:
    """Return the output's variance as a quadratic form in B, for equal power in every octave.

    Under such an input no time scale is favoured, whichever the experiment happened to excite.
    """
    size, energies = dynamics.n_stable, np.zeros(dynamics.A.shape)
    memories = 1 - 0.25 ** np.arange(math.log(max(length, 2), 4) + 2)
    half = np.linalg.inv(identity(size) - memories[:, None, None] * dynamics.stable[0]).mean(axis=0)
    energies[:size, :size] = half + half.T - identity(size)
    if dynamics.level is not None:
        energies[-1, -1] = (
            INTEGRATOR_SCALE**2 * length * np.mean(np.minimum(1 / (1 - memories), length)) / 3
        )
    return energies


def state_priors(data: Aligned, fit: Fit) -> Iterator[tuple[Array, Array, float]]:
    """Yield priors on the chunks' states: a covariance, the states less its mean, and a penalty.

    A state is most likely one that the inputs could have brought about. A mode that moves without
    them, as a drift or a hum would, needs the second prior, and counts as a disturbance.
    """
    dynamics, size = fit.dynamics, fit.dynamics.n_stable
    deviations = fit.states - fit.states.mean(axis=0)
    driven = np.zeros(dynamics.A.shape)
    # The variance of each state for which its free response is of unit size.
    units = np.full(fit.order, INTEGRATOR_SCALE**-2)
    units[:size] = 1 / (1 - np.abs(with_conjugates(fit.modes)) ** 2)
    floor = OUTPUT_RMS**2 * units
    if data.structure.at_rest or not size:
        deviations[:, :size] = 0
        yield np.diag(floor + np.mean(deviations**2, axis=0)), deviations, 0.0
        return
    some = data.sample(_SAMPLE, _SAMPLE)
    mean = some.driving.mean(axis=0) @ fit.Bt @ dynamics.settling.T
    path = np.zeros((fit.order, some.n_samples))
    respond(dynamics, fit.Bt, np.tile(mean, (some.n_chunks, 1)), some, identity(fit.order), path)
    path = path[:size] - mean[:size, None]
    driven[:size, :size] = _STATE_WIDTH * path @ path.T / some.n_samples
    deviations[:, :size] = fit.states[:, :size] - mean[:size]
    floor[size:] += np.mean(deviations[:, size:] ** 2, axis=0)
    floor[:size] = 1e-8 * units[:size]
    yield driven + np.diag(floor), deviations, 0.0
    floor[:size] += units[:size] * np.mean(deviations[:, :size] ** 2 / units[:size])
    stable = deviations * (np.arange(fit.order) < size)
    free = np.zeros(data.lower.shape)
    respond(dynamics, 0 * fit.Bt, stable, data, dynamics.C, free)
    yield (
        driven + np.diag(floor),
        deviations,
        _UNDRIVEN + size_penalty(data, free.std() / OUTPUT_RMS),
    )


def coordinate_spreads(dynamics: Dynamics, count: int) -> Array:
    """Return the prior deviations of `count` coordinates: the dynamics', then the noise's."""
    spreads = np.full(count, _SPREAD)
    if dynamics.mixing is not None:  # an output sees a state about as well as the others do
        sizes = np.sqrt(np.mean(dynamics.C**2, axis=0))
        spreads[dynamics.n_stable : dynamics.n_coordinates] = np.tile(sizes, len(dynamics.C))
    return spreads
