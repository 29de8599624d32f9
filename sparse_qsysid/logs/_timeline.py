"""Rows with uneven time stamps, placed on an even grid of samples."""

from __future__ import annotations

import numpy as np

from .._support import Array


def typical_interval(intervals: Array) -> float:
    """The sample time: the mean of the shortest common positive interval, with its jitter."""
    intervals = intervals[intervals > 0]
    typical = float(np.quantile(intervals, 0.3, method="lower"))
    if typical < np.median(intervals) / 3.5:  # bursts, not samples
        typical = float(np.quantile(intervals, 0.5, method="lower"))
    for _ in range(3):
        typical = float(intervals[np.abs(intervals - typical) < typical / 2].mean())
    return typical


def superseded(times: Array) -> Array:
    """Mask of the rows that the next row replaces. Times are in samples.

    That is a repeated stamp, or one within a third of a sample that no late neighbour explains.
    """
    steps = np.diff(times)
    padded = np.pad(steps, 1, constant_values=1)
    return np.append(
        (steps == 0) | ((steps < 1 / 3) & (steps + np.maximum(padded[:-2], padded[2:]) < 1.5)),
        False,
    )


def samples_between(times: Array) -> Array:
    """How many samples each row comes after the one before. Times are in samples.

    Counting interval by interval keeps a drifting clock from inventing gaps. A long interval
    beside a short one is one late or early stamp, so the short one's deficit is credited.
    """
    steps = np.diff(times)
    padded = np.pad(steps, 1, constant_values=1)
    deficit = 1 - np.minimum(np.minimum(padded[:-2], padded[2:]), 1)
    return np.maximum(np.round(steps - deficit), 1)
