"""Rows with uneven time stamps, placed on an even grid of samples.

There is one rule: take the coarsest grid that keeps time. Over any stretch of rows, the samples
counted may differ from the clock only by the stamps' precision, the logger's own jitter, the
rounding of a gap, and a few percent of the rate. Or nearly every row follows a rhythm that drifts
by a few percent. If no grid does, the rows have no rhythm.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .._utils.support import Array
from ._rhythms import LONG_GAP, precision_of, rhythms

SAME_RATE = 0.05  # sample times closer than this, relatively, count as equal
_NEIGHBOURS = 9
_STRETCHES = {_NEIGHBOURS: 0.5 * SAME_RATE, 60: 0.8 * SAME_RATE}  # rows: the rate's tolerance
_LATE = 0.9  # samples by which a single stamp may be off, when the next makes up for it
_SLIP = 0.7  # samples by which the clock may step against the grid; rounding a gap gives 0.5
_JITTER = 0.22  # the most that is a rhythm, in samples a row; rows at any time give 0.29
_DEVIATIONS = 4.0
_IN_RHYTHM, _DRIFT_ROWS, _NOTICEABLE = 0.25, 200, 1.02  # in samples, in rows, and as a ratio
_FINEST = 200  # samples for each row, on a grid that only the stamps' own precision dictates


class Grid(NamedTuple):
    """For each run, the samples from each row to the next. Zero: the two share a sample."""

    sample_time: float
    steps: list[Array]
    note: str = ""
    has_rhythm: bool = True  # or each row just went to its nearest sample
    is_chosen: bool = False  # by the reader, since nothing in the stamps dictates one


def find_grid(intervals: Sequence[Array], unit: float, given: float | None) -> Grid | None:
    """Return the grid for each run's intervals in seconds, or None if the user must choose."""
    joined = np.concatenate(intervals) if len(intervals) > 1 else intervals[0]
    low, high = (joined.min(), joined.max()) if len(joined) else (given or 0.0,) * 2
    if low and high <= (1 + SAME_RATE / 2) * low and abs((given or low) / low - 1) <= SAME_RATE / 2:
        return Grid(given or _rounded(joined.mean()), [np.ones(len(x), np.int8) for x in intervals])
    precision = precision_of(joined, unit)
    for period, steps, tick, note in rhythms(intervals, precision, given):
        pairs = zip(intervals, steps, strict=True)
        if abs((given or period) / period - 1) > SAME_RATE:
            continue
        drift = None if note else _drift(joined / period, np.concatenate(steps), tick / period)
        if drift or all(_keeps_time(x / period, counts, tick / period) for x, counts in pairs):
            if drift and drift[1] > _NOTICEABLE * drift[0]:
                low, high = np.multiply(drift, period)
                note = f"the rhythm drifts between {low:.3g} and {high:.3g} s; each row is a sample"
            return Grid(given or _rounded(period), steps, note)
    finest = given or (precision if joined.sum() < _FINEST * precision * len(joined) else None)
    return None if finest is None else nearest_samples(intervals, finest)


def nearest_samples(intervals: Sequence[Array], period: float) -> Grid:
    """Return the grid on which each row goes to its nearest sample."""
    steps = [np.diff(np.round(np.cumsum(x) / period + 1e-9), prepend=0) for x in intervals]
    note = f"rows come unevenly, and each went to the nearest sample of {period:g} s"
    return Grid(period, steps, note, has_rhythm=False)


def _drift(intervals: Array, steps: Array, tick: float) -> tuple[float, float] | None:
    """Return the range of the mean interval, if the rows have one rhythm that drifts a little."""
    near = (np.abs(intervals - 1) < tick + _IN_RHYTHM) & (steps == 1)
    if len(steps) < _DRIFT_ROWS or near.mean() < 0.98 or not steps.all():
        return None
    parts = np.array_split(intervals[steps == 1], min(len(steps) // _DRIFT_ROWS, 10))
    means = [float(part.mean()) for part in parts]
    return (min(means), max(means)) if np.abs(np.subtract(means, 1)).max() < SAME_RATE else None


def _keeps_time(intervals: Array, steps: Array, tick: float) -> bool:
    """Return whether the `steps` keep the rule of this module. All units are samples."""
    squeezed = (steps == 0) & (intervals > 0)
    in_a_row = squeezed[2:] & squeezed[1:-1] & squeezed[:-2]
    if squeezed.sum() > max(0.05 * len(steps), 2) or in_a_row.any():
        return False
    # After a long gap the phase is new, so that is no slip.
    slips = np.where(steps >= LONG_GAP + 2 * tick, 0, intervals - steps)
    kept = np.append(steps > 0, True)
    offsets = np.append(0, np.cumsum(slips))[kept]
    if np.ptp(offsets) <= max(1.1 * tick, 0.5):
        return True
    local = ndimage.median_filter(offsets, _NEIGHBOURS, mode="nearest")
    # Jitter adds up at random, whereas another rate adds the same to every stretch.
    wander = np.abs(np.diff(local[::_NEIGHBOURS], n=2))
    jitter = float(wander.mean()) * np.sqrt(np.pi / (4 * _NEIGHBOURS)) if len(wander) > 2 else 0.0
    jitter *= jitter < _JITTER and np.mean(steps == 1) > 0.8
    if np.abs(offsets - local).max() > tick + _LATE + _DEVIATIONS * jitter:
        return False
    samples = np.append(0, np.cumsum(np.minimum(steps, LONG_GAP)))[kept]
    for length, tolerance in _STRETCHES.items():
        rows = min(length, len(local) - 1)
        allowed = 1.1 * tick + _SLIP + _DEVIATIONS * jitter * np.sqrt(rows)
        allowed = allowed + tolerance * (samples[rows:] - samples[:-rows])
        if (np.abs(local[rows:] - local[:-rows]) > allowed).any():
            return False
    return True


def _rounded(seconds: float) -> float:
    return float(f"{seconds:.6g}")
