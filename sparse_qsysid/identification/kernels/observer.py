"""A Kalman filter for readings that are cells, over a whole state. `_control/filter_c.py` writes
the same in C.

docs/method.md derives the update. `model` is a `_control.filtering.Filter`, and `state` its
`State`.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._utils.support import Array
from .compiling import inlined, kernel, subroutine
from .kalman import cut_normal
from .loops import along, plant_step, read

# The columns of `Filter.sensors`.
WHITE, STEP, LOWEST, HIGHEST, LEVEL, SCALE, INTERCEPT = range(7)
GATE = 6.0  # deviations, beyond the next level, from which a reading is an outlier
# Outliers in a row that are taken for a change: the least, for each `SCALE` they are off, the most.
PATIENCE = 2.0, 10.0, 50.0


@subroutine
def _predicted(row: Array, mean: Array, covariance: Array, spare: Array) -> tuple[float, float]:
    """Return the mean and the variance of one output. `spare` gets P times `row`."""
    output = variance = 0.0
    for i in range(len(mean)):
        total = 0.0
        for k in range(len(mean)):
            total += covariance[i, k] * row[k]
        spare[i] = total
        output, variance = output + row[i] * mean[i], variance + row[i] * total
    return output, max(variance, 0.0)


@subroutine
def _correct(
    mean: Array,
    covariance: Array,
    spare: Array,
    output: float,
    variance: float,
    lower: float,
    upper: float,
) -> tuple[float, float, float]:
    """Take in a cell. Return its log probability, and its slope and curvature by the output."""
    precision = 1 / math.sqrt(variance)
    log_mass, first, second, _, _, _ = cut_normal(output, precision, lower, upper)
    pull, weight = first * precision, -second / variance
    for i in range(len(mean)):
        mean[i] += spare[i] * pull
        for k in range(len(mean)):
            covariance[i, k] -= spare[i] * spare[k] * weight
    return log_mass, pull, weight


@subroutine
def _propagate(A: Array, Q: Array, mean: Array, covariance: Array, spare: Array) -> None:
    """Step the mean, with the drive in the last row of `spare`, and the covariance."""
    size = len(mean)
    for i in range(size):
        for k in range(size):
            spare[size, i] += A[i, k] * mean[k]
            total = 0.0
            for m in range(size):
                total += A[i, m] * covariance[m, k]
            spare[i, k] = total
    for i in range(size):
        mean[i] = spare[size, i] + 1e-100  # denormal numbers are many times slower
        for k in range(i + 1):
            total = Q[i, k]
            for m in range(size):
                total += spare[i, m] * A[k, m]
            covariance[i, k] = covariance[k, i] = total
        covariance[i, i] = max(covariance[i, i], Q[i, i])


@kernel
def filter_record(
    A: Array,
    Q: Array,
    C: Array,
    white: Array,
    drives: Array,
    lower: Array,
    upper: Array,
    starts: Array,
    means: Array,
    covariance: Array,
    results: Array,
) -> float:
    """Return the negative log-likelihood of chunks that begin with `means` and `covariance`.

    `drives` is B u at each sample. `results` gets each reading's predicted mean and
    variance, and then the curvature, the value and the slope of its log probability.
    """
    size, total = len(A), 0.0
    x, P, spare = np.zeros(size), np.zeros((size, size)), np.zeros((size + 1, size))
    for chunk in range(len(starts) - 1):
        for i in range(size):
            x[i] = means[chunk, i]
            for k in range(size):
                P[i, k] = covariance[i, k]
        for t in range(starts[chunk], starts[chunk + 1]):
            for j in range(len(C)):
                output, variance = _predicted(C[j], x, P, spare[0])
                variance += white[j]
                log_mass, pull, weight = _correct(
                    x, P, spare[0], output, variance, lower[j, t], upper[j, t]
                )
                results[0, j, t], results[1, j, t], results[2, j, t] = output, variance, weight
                results[3, j, t], results[4, j, t] = log_mass, pull
                total -= log_mass
            for i in range(size):
                spare[size, i] = drives[t, i]
            _propagate(A, Q, x, P, spare)
    return total


@inlined
def _cell(sensor: Array, levels: Array, reading: float) -> tuple[float, float]:
    """Return the edges of a reading's cell. One that is no level is taken as exact."""
    half = sensor[STEP] / 2
    if half > 0:
        lower = -np.inf if reading < sensor[LOWEST] + half else reading - half
        upper = np.inf if reading > sensor[HIGHEST] - half else reading + half
        if sensor[LOWEST] - half < reading < sensor[HIGHEST] + half:
            return lower, upper
        return reading - half, reading + half
    below = -np.inf
    for n in range(levels.shape[1]):
        if abs(reading - levels[1, n]) <= levels[2, n]:
            return below, levels[0, n]
        below = levels[0, n]
    return reading, reading


@subroutine
def _offset(model: Any, state: Any, j: int, ahead: Any) -> float:
    """Return the part of output `j` that is not in the state, now or one sample `ahead`."""
    D, delays, past = model[3], model[6], state[2]
    total = model[7][j, INTERCEPT]
    for i in range(len(delays)):
        total += D[j, i] * past[i, max(delays[i] - ahead, 0)]
    return total


@kernel
def observe(model: Any, state: Any, readings: Array) -> None:
    """Take in the readings of one sample. A NaN is lost."""
    _, _, C, _, _, initial, _, sensors, levels, _, _, inverses = model
    mean, covariance, _, misses, spare = state
    for j in range(len(C)):
        if readings[j] != readings[j]:
            continue
        lower, upper = _cell(sensors[j], levels[j], readings[j])
        offset = _offset(model, state, j, np.int64(0))
        lower = along(inverses[j], lower) - offset if lower > -np.inf else lower
        upper = along(inverses[j], upper) - offset if upper < np.inf else upper
        output, variance = _predicted(C[j], mean, covariance, spare[0])
        distance = max(lower - output, output - upper)
        if distance > sensors[j, LEVEL] + GATE * math.sqrt(variance + sensors[j, WHITE]):
            misses[j] += 1
            if misses[j] <= min(
                PATIENCE[0] + PATIENCE[1] * distance / sensors[j, SCALE], PATIENCE[2]
            ):
                continue
            # It lasts, so the state is as unknown as it was at first, in proportion.
            share = (
                4 * distance * distance / (_predicted(C[j], mean, initial, spare[0])[1] + 1e-300)
            )
            for i in range(len(mean)):
                for k in range(len(mean)):
                    covariance[i, k] += share * initial[i, k]
            output, variance = _predicted(C[j], mean, covariance, spare[0])
        misses[j] = 0
        _correct(mean, covariance, spare[0], output, variance + sensors[j, WHITE], lower, upper)


@kernel
def hold(model: Any, state: Any, inputs: Array, count: Any) -> None:
    """Put `inputs`, after their curves, in the first `count` places of the delay line."""
    for i in range(len(inputs)):
        acting = along(model[9][i], inputs[i])
        for n in range(count):
            state[2][i, n] = acting


@kernel
def advance(model: Any, state: Any, inputs: Array) -> None:
    """Predict the next sample. Until they are known, its inputs are taken to be these."""
    A, B, Q, delays = model[0], model[1], model[4], model[6]
    mean, covariance, past, _, spare = state
    hold(model, state, inputs, np.int64(1))
    for i in range(len(mean)):
        spare[len(mean), i] = 0.0
        for n in range(len(inputs)):
            spare[len(mean), i] += B[i, n] * past[n, delays[n]]
    _propagate(A, Q, mean, covariance, spare)
    for n in range(len(inputs)):
        for k in range(delays[n], 0, -1):
            past[n, k] = past[n, k - 1]


@kernel
def estimate(model: Any, state: Any, results: Array) -> None:
    """Fill the rows of `results` with each output, its deviation, and its change in a sample."""
    A, B, C, delays, curves = model[0], model[1], model[2], model[6], model[10]
    mean, covariance, past, _, spare = state
    for j in range(len(C)):
        output, variance = _predicted(C[j], mean, covariance, spare[0])
        output += _offset(model, state, j, np.int64(0))
        later = _offset(model, state, j, np.int64(1))
        for i in range(len(mean)):
            for k in range(len(mean)):
                later += C[j, i] * A[i, k] * mean[k]
            for n in range(len(delays)):
                later += C[j, i] * B[i, n] * past[n, delays[n]]
        deviation = math.sqrt(variance)
        results[0, j] = along(curves[j], output)
        low, high = along(curves[j], output - deviation), along(curves[j], output + deviation)
        results[1, j] = (high - low) / 2
        results[2, j] = along(curves[j], later) - results[0, j]


@kernel
def lqg_update(
    model: Any, state: Any, regulator: Any, inputs: Array, set_point: float, reading: Array
) -> float:
    """Return the next input of an `lqg._law.Regulator`, and put it first in `inputs`."""
    by_state, by_past, by_set_point, constant, inverse, low, high = regulator
    hold(model, state, inputs, np.int64(1))
    observe(model, state, reading)
    wanted = constant + by_set_point * along(model[11][0], set_point)
    for i in range(len(by_state)):
        wanted += by_state[i] * state[0][i]
    for n in range(len(inputs)):
        for k in range(by_past.shape[1]):
            wanted += by_past[n, k] * state[2][n, k]
    inputs[0] = min(max(along(inverse, wanted), low), high)
    advance(model, state, inputs)
    return inputs[0]


@kernel
def run_lqg(
    plant: Any,
    model: Any,
    state: Any,
    regulator: Any,
    inputs: Array,
    set_points: Array,
    loads: Array,
    results: Array,
) -> None:
    """Fill the two rows of `results` with the outputs and the inputs, as `loops.run_pid` does."""
    own, acting = np.zeros((2, len(plant[0]))), np.zeros(len(loads))
    output, reading = along(plant[3], 0.0), np.zeros(1)
    for k in range(len(loads)):
        results[0, k], reading[0] = output, read(plant, output)
        results[1, k] = lqg_update(model, state, regulator, inputs, set_points[k], reading)
        output = plant_step(plant, own, acting, k, results[1, k] + loads[k])
