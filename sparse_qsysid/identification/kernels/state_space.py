"""Simulation, and the normal equations of a linear system, streamed over time."""

from __future__ import annotations

import numpy as np

from ..._support import Array
from .compiling import kernel

_SLAB = 128  # rows of regressors held at a time, so that they stay in cache
# Responses are cut to zero below these sizes: denormal numbers are many times slower.
_SMALLEST, _SMALLEST_FACTOR = 1e-290, 1e-100


@kernel
def simulate(
    matrix: Array,
    rows: Array,
    gains: Array,
    inputs: Array,
    starts: Array,
    states: Array,
    output: Array,
    moments: Array,
) -> None:
    """Add ``rows @ x`` to `output` (outputs, samples), and x x' to `moments` unless it is empty.

    `gains` is (inputs, order), `inputs` (samples, inputs) and `states` (chunks, order).
    """
    order = len(matrix)
    both = np.empty((2, order))
    for chunk in range(len(starts) - 1):
        now = 0
        for k in range(order):
            both[0, k] = states[chunk, k]
        for t in range(starts[chunk], starts[chunk + 1]):
            for j in range(len(rows)):
                total = 0.0
                for k in range(order):
                    total += rows[j, k] * both[now, k]
                output[j, t] += total
            for k in range(len(moments)):
                for i in range(order):
                    moments[k, i] += both[now, k] * both[now, i]
            for k in range(order):
                total = 0.0
                for i in range(order):
                    total += matrix[k, i] * both[now, i]
                for i in range(len(gains)):
                    total += gains[i, k] * inputs[t, i]
                both[1 - now, k] = 0.0 if abs(total) < _SMALLEST else total
            now = 1 - now


@kernel
def accumulate_products(
    matrix: Array,
    row: Array,
    signals: Array,
    columns: Array,
    starts: Array,
    autoregression: Array,
    kalman_gains: Array,
    unfiltered: Array,
    weights: Array,
    gram: Array,
    by_chunk: Array,
) -> None:
    """The weighted products of one output's regressors, after whitening.

    The regressors are the free response to each state, the response to each column of `signals`
    through each state, and the given `columns`. A Kalman filter with the given gains whitens
    them; `unfiltered` is then added to the last of them. Products with the free responses go to
    `by_chunk` (chunks, order, regressors), and all are summed in `gram`.
    """
    order, n_signals, lags = len(matrix), signals.shape[1], len(autoregression)
    n_filtered, width = order * (n_signals + 1), len(gram)
    first_unfiltered = width - unfiltered.shape[1]
    responses = np.empty((n_signals + 1, order))
    ahead = np.empty((1, order))
    memory = np.empty((lags + 1, width))  # each regressor's predicted disturbance, and its lags
    slab = np.zeros((_SLAB, width))
    product = np.empty((width, width))
    for chunk in range(len(starts) - 1):
        for k in range(order):
            responses[0, k] = row[k]
            for s in range(n_signals):
                responses[s + 1, k] = 0.0
        for i in range(lags):
            for c in range(width):
                memory[i, c] = 0.0
        filled = 0
        for t in range(starts[chunk], starts[chunk + 1]):
            c = 0
            for s in range(n_signals + 1):
                drive = signals[t, s - 1] if s else 0.0
                for k in range(order):
                    slab[filled, c] = responses[s, k]
                    ahead[0, k] = drive * row[k]
                    c += 1
                for i in range(order):
                    for k in range(order):
                        ahead[0, k] += matrix[i, k] * responses[s, i]
                for k in range(order):
                    responses[s, k] = 0.0 if abs(ahead[0, k]) < _SMALLEST_FACTOR else ahead[0, k]
            for c in range(columns.shape[1]):
                slab[filled, n_filtered + c] = columns[t, c]
            if lags:
                for c in range(width):
                    slab[filled, c] -= memory[0, c]
                    memory[lags, c] = _SMALLEST_FACTOR
                for i in range(lags):
                    for c in range(width):
                        memory[i, c] += kalman_gains[t, i] * slab[filled, c]
                        memory[lags, c] += autoregression[i] * memory[i, c]
                for i in range(lags):
                    source = lags - 2 - i if i < lags - 1 else lags
                    for c in range(width):
                        memory[lags - 1 - i, c] = memory[source, c]
            if weights[t] > 0:
                for c in range(unfiltered.shape[1]):
                    slab[filled, first_unfiltered + c] += unfiltered[t, c]
                root = np.sqrt(weights[t])
                for c in range(width):
                    slab[filled, c] *= root
                filled += 1
            if filled == _SLAB or (filled and t == starts[chunk + 1] - 1):
                np.dot(slab[:filled].T, slab[:filled], product)
                for i in range(width):
                    for c in range(width):
                        gram[i, c] += product[i, c]
                for i in range(order):
                    for c in range(width):
                        by_chunk[chunk, i, c] += product[i, c]
                filled = 0


@kernel
def modal_responses(poles: Array, inputs: Array, starts: Array, responses: Array) -> None:
    """Fill `responses` (samples, inputs, modes, 2) with each input through 1 / (z - pole).

    `poles` is (2, modes). Its first axis, like the last of the result, is real and imaginary.
    """
    for chunk in range(len(starts) - 1):
        for t in range(starts[chunk] + 1, starts[chunk + 1]):
            for i in range(inputs.shape[1]):
                drive = inputs[t - 1, i] + _SMALLEST_FACTOR
                for k in range(poles.shape[1]):
                    real, imaginary = responses[t - 1, i, k, 0], responses[t - 1, i, k, 1]
                    responses[t, i, k, 0] = poles[0, k] * real - poles[1, k] * imaginary + drive
                    responses[t, i, k, 1] = poles[1, k] * real + poles[0, k] * imaginary


@kernel
def sum_stein_series(left: Array, terms: Array, right: Array) -> None:
    """Replace each matrix Q in `terms` by the sum over k of ``left**k @ Q @ right**k``.

    Each pass doubles the number of powers summed, and squares `left` and `right` in place.
    """
    height, width = len(left), len(right)
    half = np.empty((height, width))
    left_square, right_square = np.empty((height, height)), np.empty((width, width))
    product = np.empty((height, width))
    for _ in range(40):
        for number in range(len(terms)):
            np.dot(left, terms[number], half)
            np.dot(half, right, product)
            for i in range(height):
                for k in range(width):
                    terms[number, i, k] += product[i, k]
        np.dot(left, left, left_square)
        np.dot(right, right, right_square)
        left_size = right_size = 0.0
        for i in range(height):
            for k in range(height):
                left[i, k] = left_square[i, k]
                left_size += abs(left[i, k])
        for i in range(width):
            for k in range(width):
                right[i, k] = right_square[i, k]
                right_size += abs(right[i, k])
        if not left_size * right_size > 1e-15:
            break
