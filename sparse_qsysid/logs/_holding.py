"""Signals that keep their value until they are next logged."""

from __future__ import annotations

import numpy as np

from .._utils.support import Array

_PROMPT = 0.05  # of a sample: a change so near its start is there, but for the logger's delay
_FEWEST_CHANGES, _BY_ONE_LEVEL, _IRREGULAR = 10, 0.8, 2.0
_SILENT = 0.5  # the least share of samples without a reading
_OUTAGE = 3.5  # levels: after such a jump, the silence before it was no steady reading


def mean_over_samples(stamps: Array, values: Array, times: Array, period: float) -> Array:
    """Return the mean of a held signal over the sample that begins at each of `times`.

    It is NaN for a sample that begins over half a period before the first stamp.
    """
    nearest = times[np.searchsorted((times[1:] + times[:-1]) / 2, stamps)]
    stamps = np.where(np.abs(stamps - nearest) < _PROMPT * period, nearest, stamps)
    following = np.append(times[1:], np.inf)
    ends = np.where(following < times + 1.5 * period, following, times + period)
    edges = np.maximum([times, ends], stamps[0])
    first = np.searchsorted(stamps, edges[0], side="right") - 1
    last = np.maximum(np.searchsorted(stamps, edges[1]) - 1, first)
    moves = values - values[0]
    areas = np.append(0, np.cumsum(moves[:-1] * np.diff(stamps)))
    before, after = (
        areas[rows] + moves[rows] * (edge - stamps[rows])
        for rows, edge in zip((first, last), edges, strict=True)
    )
    mean = values[0] + (after - before) / np.maximum(edges[1] - edges[0], 1e-9 * period)
    steady = (first == last) | (np.abs(mean - values[last]) <= 1e-6 * np.ptp(moves))
    mean = np.where(steady, values[last], mean)  # which is free of rounding
    return np.where(times + period / 2 > stamps[0], mean, np.nan)


def _steady_silences(times: Array, readings: Array) -> Array | None:
    """Return whether each reading held until the next row, if it was logged only on change.

    Such readings come at uneven times, hardly ever repeat, and mostly move by one level.
    """
    present = ~np.isnan(readings)
    moves = np.abs(np.diff(readings[present]))
    waits = np.diff(times[present])
    if len(moves) < _FEWEST_CHANGES or np.mean(moves == 0) > 0.02:
        return None
    level = moves[moves > 0].min()
    short, long = np.quantile(waits, [0.1, 0.9])
    # Across rows that were merely lost, a reading would move further the longer the wait.
    by_one_level = np.mean(moves[waits >= np.quantile(waits, 0.7)] < 1.5 * level)
    if by_one_level < _BY_ONE_LEVEL or long < _IRREGULAR * short:
        return None
    steady = np.zeros(len(readings), dtype=bool)
    steady[present] = np.append(moves < _OUTAGE * level, True)
    return steady


def with_silences_filled(stamps: Array, values: Array, times: Array, readings: Array) -> Array:
    """Return `readings`, which are `values` at the samples `times`, with steady silences filled."""
    if (missing := np.isnan(readings)).mean() < _SILENT:
        return readings
    if np.mean(lost := np.isnan(values)) > 0.3:  # these rows were written for other signals
        stamps, values = stamps[~lost], values[~lost]
    if (steady := _steady_silences(stamps, values)) is None:
        return readings
    rows = np.searchsorted(stamps, times, side="right") - 1
    return np.where(missing & (rows >= 0) & steady[rows], values[rows], readings)
