"""Simulation, and the normal equations of a linear system, streamed over time.

State matrices are block upper triangular, with blocks of one or two states. So a slab of time is
done a block at a time: all that couples the blocks runs in vector instructions, and only the
block's own recursion goes sample by sample.
"""

from __future__ import annotations

import math

import numpy as np

from ..._utils.support import Array
from .compiling import kernel, subroutine

MAX_LAGS = 8  # of a disturbance
_SLAB = 256  # samples held at a time, so that they stay in cache
# Denormal numbers are many times slower. Regressors get a guard added, and states are cut off.
_GUARD, _SMALLEST = 1e-100, 1e-200
_FADED = 1e-20  # of its start, where a free response no longer counts


@subroutine
def _recur(lower: Array, slab: Array, first: int, length: int) -> None:
    """``x[t + 1] = lower @ x[t] + drive[t]``, on the rows of `slab` from `first`.

    Column `MAX_LAGS` holds the initial state and the next `length` hold the drive, which the
    states replace.
    """
    order, k = len(lower), 0
    while k < order:
        size = 2 if k + 1 < order and lower[k, k + 1] else 1
        for row in range(k, k + size):
            for earlier in range(k):
                weight = lower[row, earlier]
                for t in range(length):
                    slab[first + row, MAX_LAGS + 1 + t] += (
                        weight * slab[first + earlier, MAX_LAGS + t]
                    )
        top, x, a = first + k, slab[first + k, MAX_LAGS], lower[k, k]
        if size == 1:
            for t in range(length):
                x = a * x + slab[top, MAX_LAGS + 1 + t]
                slab[top, MAX_LAGS + 1 + t] = x
        else:
            y = slab[top + 1, MAX_LAGS]
            b = lower[k, k + 1]
            c = lower[k + 1, k]
            d = lower[k + 1, k + 1]
            for t in range(length):
                x, y = (
                    a * x + (b * y + slab[top, MAX_LAGS + 1 + t]),
                    c * x + (d * y + slab[top + 1, MAX_LAGS + 1 + t]),
                )
                slab[top, MAX_LAGS + 1 + t], slab[top + 1, MAX_LAGS + 1 + t] = x, y
        k += size


@kernel
def simulate(
    A: Array,
    C: Array,
    Bt: Array,
    inputs: Array,
    starts: Array,
    states: Array,
    output: Array,
) -> None:
    """Add ``C @ x`` to `output` (outputs, samples).

    `Bt` is (inputs, order), `inputs` (samples, inputs) and `states` (chunks, order).
    """
    order, last = len(A), len(A) - 1
    slab, lower = np.empty((order + 1, MAX_LAGS + _SLAB + 1)), np.empty((order, order))
    for k in range(order):  # with the states in reverse, the matrix is lower triangular
        for i in range(order):
            lower[k, i] = A[last - k, last - i]
    for chunk in range(len(starts) - 1):
        for k in range(order):
            slab[k, MAX_LAGS + _SLAB] = states[chunk, last - k]
        for begin in range(starts[chunk], starts[chunk + 1], _SLAB):
            length = min(_SLAB, starts[chunk + 1] - begin)
            for k in range(order):
                state = slab[k, MAX_LAGS + _SLAB]
                slab[k, MAX_LAGS] = 0.0 if abs(state) < _SMALLEST else state
                for t in range(length):
                    slab[k, MAX_LAGS + 1 + t] = 0.0
            for i in range(len(Bt)):
                for t in range(length):
                    slab[order, t] = inputs[begin + t, i]
                for k in range(order):
                    weight = Bt[i, last - k]
                    for t in range(length):
                        slab[k, MAX_LAGS + 1 + t] += weight * slab[order, t]
            _recur(lower, slab, np.int64(0), length)  # type: ignore[arg-type]
            for j in range(len(C)):
                piece = output[j, begin : begin + length]
                for k in range(order):
                    weight = C[j, last - k]
                    for t in range(length * (weight != 0)):
                        piece[t] += weight * slab[k, MAX_LAGS + t]


@subroutine
def _whiten(
    autoregression: Array, moving_average: Array, raw: Array, white: Array, row: int, length: int
) -> None:
    """One row's innovations. Both slabs begin with `MAX_LAGS` samples of the one before."""
    for t in range(length):
        white[row, MAX_LAGS + t] = raw[row, MAX_LAGS + t] + _GUARD
    for lag in range(len(autoregression)):
        weight, back = autoregression[lag], max(MAX_LAGS - 1 - lag, 0)
        for t in range(length):
            white[row, MAX_LAGS + t] -= weight * raw[row, back + t]
    newest, older = white[row, MAX_LAGS - 1], white[row, MAX_LAGS - 2]
    for t in range(length):
        total = white[row, MAX_LAGS + t] + moving_average[1, t] * older
        for lag in range(2, len(autoregression)):
            total += moving_average[lag, t] * white[row, MAX_LAGS - 1 - lag + t]
        newest, older = total + moving_average[0, t] * newest, newest
        white[row, MAX_LAGS + t] = newest


@kernel
def accumulate_products(
    A: Array,
    row: Array,
    probe: Array,
    signals: Array,
    columns: Array,
    starts: Array,
    autoregression: Array,
    moving_average: Array,
    unfiltered: Array,
    output: Array,
    shift: Array,
    weights: Array,
    places: Array,
    gram: Array,
    by_chunk: Array,
) -> None:
    """The weighted products of one output's regressors, after whitening.

    The regressors are the free response to each state, the response through each state to each row
    of `probe` and each column of `signals`, the given `columns`, the rows of `unfiltered`, and last
    the target: the whitened `output` plus `shift`. Products with the free responses are added to
    `by_chunk` (chunks, order, columns) and the rest to `gram`, at the `places` of the regressors.

    The innovations of x are ``e[t] = x[t] - sum a[i] x[t-1-i] + sum c[i, t-1-i] e[t-1-i]``, where
    a is `autoregression` and c is `moving_average`: a Kalman filter with gains that vary in time.
    """
    order, lags, width = len(A), len(autoregression), len(places)
    n_signals = 1 + len(probe) + signals.shape[1]
    n_filtered = order * n_signals + columns.shape[1]
    raw = np.empty((n_filtered + 1, MAX_LAGS + _SLAB + 1))
    white = np.empty((n_filtered + 1, MAX_LAGS + _SLAB)) if lags else raw
    factors, roots = np.empty((MAX_LAGS, _SLAB)), np.empty((1, _SLAB))
    lower, negligible = np.empty((order, order)), 0.0
    for k in range(order):
        negligible += _FADED * abs(row[k])
        for i in range(order):
            lower[k, i] = A[i, k]
    slab = product = roots[:0]
    for chunk in range(len(starts) - 1):
        faded = 0  # the free responses that are left out: none, or all once they have died away
        for begin in range(starts[chunk], starts[chunk + 1], _SLAB):
            length, going_on = min(_SLAB, starts[chunk + 1] - begin), begin > starts[chunk]
            begin = max(begin, 0)  # so that the compiler knows, and uses vector instructions
            if slab.shape != (width - faded, length):
                slab = np.empty((width - faded, length))
                product = np.empty((width - faded, width - faded))
            for c in range(faded, n_filtered + 1):
                for i in range(MAX_LAGS - lags - (lags == 1), MAX_LAGS):
                    raw[c, i] = raw[c, _SLAB + i] if going_on else 0.0
                    white[c, i] = white[c, _SLAB + i] if going_on else 0.0
                start = row[c] if c < order else 0.0
                raw[c, MAX_LAGS] = raw[c, MAX_LAGS + _SLAB] if going_on else start
            for s in range(min(faded, 1), n_signals):
                column = s - 1 - len(probe)
                for t in range(length):
                    if column < 0:
                        roots[0, t] = probe[s - 1, begin + t] if s else 0.0
                    else:
                        roots[0, t] = signals[begin + t, column]
                for k in range(order):
                    weight = row[k]
                    for t in range(length):
                        raw[s * order + k, MAX_LAGS + 1 + t] = weight * roots[0, t] + _GUARD
                _recur(lower, raw, s * order, length)
            for c in range(columns.shape[1]):
                for t in range(length):
                    raw[order * n_signals + c, MAX_LAGS + t] = columns[begin + t, c]
            for lag in range(lags + (lags == 1)):
                for t in range(length):  # before the chunk, the innovations that this meets are 0
                    past = max(begin + t - 1 - lag, 0)
                    factors[lag, t] = moving_average[lag, past] if lag < lags else 0.0
            for t in range(length):
                raw[n_filtered, MAX_LAGS + t] = output[begin + t]
                roots[0, t] = math.sqrt(weights[begin + t])
            for c in range(faded, n_filtered + 1):
                if lags:
                    _whiten(autoregression, factors, raw, white, c, length)
                place = (c if c < n_filtered else width - 1) - faded
                for t in range(length):
                    slab[place, t] = roots[0, t] * white[c, MAX_LAGS + t]
            for t in range(length):
                slab[width - 1 - faded, t] += roots[0, t] * shift[begin + t]
            for c in range(len(unfiltered)):
                for t in range(length):
                    slab[n_filtered + c - faded, t] = roots[0, t] * unfiltered[c, begin + t]
            np.dot(slab, slab.T, product)
            left = 0.0
            for i in range(faded, width):
                sums = by_chunk[chunk, i] if i < order else gram[places[i]]
                for c in range(faded, width):
                    sums[places[c]] += product[i - faded, c - faded]
                if i < order:
                    left += abs(raw[i, MAX_LAGS + length]) + abs(white[i, MAX_LAGS + length - 1])
            faded = order * (left <= negligible)


@kernel
def modal_responses(poles: Array, inputs: Array, starts: Array, responses: Array) -> None:
    """Fill `responses` (samples, inputs, modes, 2) with each input through 1 / (z - pole).

    `poles` is (2, modes). Its first axis, like the last of the result, is real and imaginary.
    """
    for chunk in range(len(starts) - 1):
        for t in range(starts[chunk] + 1, starts[chunk + 1]):
            for i in range(inputs.shape[1]):
                drive = inputs[t - 1, i] + _GUARD
                for k in range(poles.shape[1]):
                    real, imaginary = responses[t - 1, i, k, 0], responses[t - 1, i, k, 1]
                    responses[t, i, k, 0] = poles[0, k] * real - poles[1, k] * imaginary + drive
                    responses[t, i, k, 1] = poles[1, k] * real + poles[0, k] * imaginary
