"""Whether a controller made an input from the readings.

If it did, a direct term would fit the controller's inverse, and far better than the plant.
"""

from __future__ import annotations

from enum import IntEnum

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._utils.support import Array
from ..evidence.candidate import Candidate
from ..records import Records, Timing

_LAW_MEMORY = 3  # enough for a PID controller with a filter
_EXACT = 6.0  # the present reading cut the residual 19 times under feedback, and 2 without
_EXACT_IF_ROUNDED = 1.3
_INPUT_MEMORY, _READING_MEMORY = 30, 5
_FOLLOWS = 40.0  # nats; relays gave 80 or more, and open loops under 17
_FEW_MOVES = 8  # an input that moves less often can be foretold by anything
_SET_POINT_MOVE = 8.0  # times the usual residual of the control law
_FEW_CYCLES, _PUNCTUAL = 4, 0.35  # the spread of the switches about the crossings, over their own
_STRAY = 0.02
_SAMPLE = 8000


class Feedback(IntEnum):
    NONE = 0
    PRESENT = 1
    FIXED_SET_POINT = 2  # a linear law, and nothing else ever moves the input


def find_feedback(data: Records) -> Feedback:
    whole = data
    data = data.sample(_SAMPLE, _SAMPLE)
    readings = np.where(data.seen, data.typical_outputs(), np.nan).T
    found = Feedback.NONE
    for column in data.inputs.T:
        if _switches_at_a_level(column, data):
            found = max(found, Feedback.PRESENT)
        if np.count_nonzero(np.diff(column)) < _FEW_MOVES:
            continue
        law = _linear_law(column, readings, data)
        if not law and _follows_the_past(column, data):
            law = Feedback.PRESENT
        found = max(found, law)
    # A sample cannot show that the set point never moved.
    return found if whole is data else min(found, Feedback.PRESENT)


def direct_term_shows_feedback(best: Candidate) -> bool:
    """Whether a slow, ever-moving input seems to push a disturbed output the wrong way at once.

    That is what a controller which the tests missed looks like, and what plants seldom do.
    """
    if not best.disturbance_order or best.data.n_samples < 2:
        return False
    data, changes = best.data, np.diff(best.data.inputs[:_SAMPLE], axis=0)
    busy = (np.mean(changes != 0, axis=0) > 0.2) & (
        changes.var(axis=0) < data.inputs[:_SAMPLE].var(axis=0)
    )
    prompt = [timing == Timing(0, True) for timing in best.timings]
    return bool((busy & prompt & best.wrong_way).any())


def is_on_off(inputs: Array) -> bool:
    """Whether it takes two values, but for a few samples such as those before a relay starts."""
    counts = np.sort(np.unique(inputs, return_counts=True)[1])
    return bool(counts[:-2].sum() <= _STRAY * len(inputs))


def _lagged(values: Array, data: Records, memory: int) -> Array:
    """For each sample with enough past in its chunk, (columns, lags) with the present last."""
    if data.longest <= memory:
        return np.zeros((0, values.shape[1], memory + 1))
    return sliding_window_view(values, memory + 1, axis=0)[data.times[memory:] >= memory]


def _linear_law(inputs: Array, readings: Array, data: Records) -> Feedback:
    """A linear controller is exact in the readings, where a plant is exact only in its output."""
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
    """Whether an on-off input switches when a reading reaches a level, rather than by a clock.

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


def _follows_the_past(inputs: Array, data: Records) -> bool:
    """Whether past readings help to predict the input from its own past (Granger's test)."""
    rows = _lagged(np.c_[inputs, data.interpolated().T], data, _INPUT_MEMORY)
    if len(rows) < 4 * (_INPUT_MEMORY + _READING_MEMORY * data.n_outputs):
        return False
    readings = rows[:, 1:, -1 - _READING_MEMORY : -1].reshape(len(rows), -1)
    table = np.c_[np.ones(len(rows)), rows[:, 0, :-1], readings, rows[:, 0, -1]]
    gram = table.T @ table
    last = np.linalg.cholesky(gram + 1e-9 * len(rows) * np.eye(len(gram)))[-1]
    explained = np.sum(last[-1 - readings.shape[1] : -1] ** 2)
    nats = len(rows) / 2 * np.log1p(explained / last[-1] ** 2) - readings.shape[1] / 2
    return bool(nats > _FOLLOWS)
