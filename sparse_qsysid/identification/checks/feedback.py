"""Whether a controller made an input from the readings.

If it did, feedthrough would fit the controller's inverse, and far better than the plant.
"""

from __future__ import annotations

from collections.abc import Sequence
from enum import IntEnum

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from ..._utils.support import Array
from ..basis import modal_responses
from ..records import Records
from ..structure import Timing

_LAW_MEMORY = 3  # enough for a PID controller with a filter
_EXACT = 6.0  # the factor by which the present reading must cut the residual
_EXACT_IF_ROUNDED = 1.3
_INPUT_MEMORY, _READING_MEMORY = 30, 5
_FOLLOWS = 30.0  # the log of the likelihood ratio
_FEW_MOVES = 8  # an input that moves less often can be foretold by anything
_SET_POINT_MOVE = 8.0  # times the usual residual of the control law
_FEW_CYCLES, _PUNCTUAL = 4, 0.35  # the spread of the switches about the crossings, over their own
_NEGLIGIBLE = 0.02  # of an input's moves; a controller makes more of them than that
_PERIODIC = 0.8  # the correlation of its moves with those of one period earlier
_STRAY = 0.02
_SAMPLE = 8000


class Feedback(IntEnum):
    NONE = 0
    SUSPECTED = 1  # past readings help to predict an input, as they also do under a common cause
    PRESENT = 2
    FIXED_SET_POINT = 3  # a linear law, and nothing else ever moves the input


def find_feedback(data: Records, timings: Sequence[Timing] = ()) -> Feedback:
    """Return the strongest sign that a controller made an input from the readings.

    With a model's `timings`, an input that has feedthrough is not suspected by Granger's test.
    """
    at_once = [column for column, timing in enumerate(timings) if not timing.delay]
    whole = data
    data = data.sample(_SAMPLE, _SAMPLE)
    readings = np.where(data.seen, data.typical_outputs(), np.nan).T
    found = Feedback.NONE
    for number, column in enumerate(data.inputs.T):
        if _switches_at_a_level(column, data):
            found = max(found, Feedback.PRESENT)
        if np.count_nonzero(np.diff(column)) < _FEW_MOVES:
            continue
        law = _linear_law(column, readings, data)
        if not law and number not in at_once and _follows_the_past(column, data):
            law = Feedback.SUSPECTED
        found = max(found, law)
    # A sample cannot show that the set point never moved.
    return found if whole is data else min(found, Feedback.PRESENT)


def is_on_off(inputs: Array) -> bool:
    """Return whether an input takes two values, but for a few samples."""
    counts = np.sort(np.unique(inputs, return_counts=True)[1])
    return bool(counts[:-2].sum() <= _STRAY * len(inputs))


def _lagged(values: Array, data: Records, memory: int) -> Array:
    """Return (samples, columns, lags), the present last, for the samples with enough past."""
    if data.longest <= memory:
        return np.zeros((0, values.shape[1], memory + 1))
    return sliding_window_view(values, memory + 1, axis=0)[data.times[memory:] >= memory]


def _linear_law(inputs: Array, readings: Array, data: Records) -> Feedback:
    """Return whether the input is an exact linear function of the readings, as a plant never is."""
    rows = _lagged(np.c_[inputs, readings], data, _LAW_MEMORY)
    saturated = np.isin(rows[:, 0], [inputs.min(), inputs.max()]).any(axis=1)
    rows = rows[~np.isnan(rows).any(axis=(1, 2)) & ~saturated]
    if len(rows) < 10 * rows.shape[1] * rows.shape[2]:
        return Feedback.NONE
    past = np.c_[np.ones(len(rows)), rows[:, :, :-1].reshape(len(rows), -1)]
    target, present = rows[:, 0, -1], rows[:, 1:, -1]
    before = _trimmed_regression(past, target)[1]
    coefficients, after, residuals = _trimmed_regression(np.c_[present, past], target)
    # An input that was rounded, as for a heater's duty cycle, is exact only to its own step.
    rounded = after < 1.1 * np.diff(np.unique(inputs)).min() / np.sqrt(12)
    if (
        before <= (_EXACT_IF_ROUNDED if rounded else _EXACT) * after + 1e-9
        or before > 0.5 * target.std()
    ):
        return Feedback.NONE
    rounding = np.linalg.norm(coefficients[: data.n_outputs] * data.finest_cells) / np.sqrt(12)
    usual = max(after, 1e-9)
    moves = (np.abs(residuals) > _SET_POINT_MOVE * usual).any()
    if not moves and not rounded and usual > max(rounding / 3, 1e-6):
        return Feedback.NONE
    return Feedback.PRESENT if moves else Feedback.FIXED_SET_POINT


def _trimmed_regression(columns: Array, target: Array) -> tuple[Array, float, Array]:
    """Least squares without the worst tenth of the rows, where a set point may have moved."""
    kept = np.ones(len(target), dtype=bool)
    for _ in range(4):
        coefficients = np.linalg.lstsq(columns[kept], target[kept], rcond=None)[0]
        residuals = target - columns @ coefficients
        kept = np.abs(residuals) <= np.quantile(np.abs(residuals), 0.9)
    return coefficients, float(np.sqrt(np.mean(residuals[kept] ** 2))), residuals


def _switches_at_a_level(inputs: Array, data: Records) -> bool:
    """Return whether an on-off input switches at a level of a reading, and not by a clock.

    A slow thermostat switches too seldom for a regression to show that.
    """
    switches = np.flatnonzero((np.diff(inputs) != 0) & (data.times[1:] > 0)) + 1
    if len(switches) < 2 * _FEW_CYCLES + 1 or not is_on_off(inputs):
        return False
    for readings in data.interpolated():
        for first in 0, 1:  # the phases that end in a rise, and those that end in a fall
            begins, ends = switches[first:-1:2], switches[first + 1 :: 2]
            side = np.sign(np.median(readings[ends] - readings[(begins + ends) // 2]))
            # Most readings at a switch have overshot the level.
            level, lateness = np.quantile(side * readings[ends], 0.25), []
            for begin, end in zip(begins, ends, strict=True):
                turn = begin + np.argmin(side * readings[begin:end])
                reached = np.flatnonzero(side * readings[turn : 2 * end - begin] >= level)
                lateness.append(end - turn - reached[0] if len(reached) else begin - end)
            if np.std(lateness) < _PUNCTUAL * (np.std(ends - begins) - 1):
                return True
    return False


def _is_periodic(inputs: Array) -> bool:
    """Return whether the input's moves repeat to the sample, as those of a clock do."""
    moves = np.diff(inputs)
    size = fft.next_fast_len(2 * len(moves), real=True)
    products = fft.irfft(np.abs(fft.rfft(moves, size)) ** 2, size)[: len(moves) // 3]
    shares = products / (1 - np.arange(len(products)) / len(moves))
    return bool(shares[np.argmax(shares < 0) :][1:].max(initial=0) > _PERIODIC * shares[0])


def _follows_the_past(inputs: Array, data: Records) -> bool:
    """Return whether past readings help to predict the input from its own past (Granger's test).

    That past includes the input through slow lags. Otherwise the readings would help merely by
    remembering it, as they do under a sweep or a square wave.
    """
    if _is_periodic(inputs):
        return False
    memories = np.exp(-1 / 2.0 ** np.arange(2, np.log2(data.longest) + 1))
    slow = modal_responses(memories.astype(complex), inputs[:, None].copy(), data.starts)[:, 0].real
    # A straight line across a gap would carry later readings into the past.
    latest = np.maximum.accumulate(data.seen * np.arange(data.n_samples), axis=1)
    held = np.take_along_axis(data.typical_outputs(), latest, axis=1)
    rows = _lagged(np.c_[inputs, held.T], data, _INPUT_MEMORY)
    if len(rows) < 4 * (_INPUT_MEMORY + _READING_MEMORY * data.n_outputs):
        return False
    slow = (slow * (1 - memories))[data.times >= _INPUT_MEMORY]
    own = np.c_[np.ones(len(rows)), rows[:, 0, :-1], slow]
    # A thermostat acts on the present reading alone.
    recent = slice(-1 - _READING_MEMORY, None if is_on_off(inputs) else -1)
    readings = rows[:, 1:, recent].reshape(len(rows), -1)
    table = np.c_[own, readings, rows[:, 0, -1]]
    last = np.linalg.cholesky(table.T @ table + 1e-9 * len(rows) * np.eye(table.shape[1]))[-1]
    explained = np.sum(last[own.shape[1] : -1] ** 2)
    if explained < (_NEGLIGIBLE * np.linalg.norm(np.diff(inputs))) ** 2:
        return False
    log_ratio = len(rows) / 2 * np.log1p(explained / last[-1] ** 2) - readings.shape[1] / 2
    return bool(log_ratio > _FOLLOWS)
