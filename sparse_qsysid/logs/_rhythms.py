"""Ways to count the samples between rows. `_timeline` decides which of them keeps time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._utils.support import Array

LONG_GAP = 20  # samples
_SYSTEM_TICK = 1 / 64  # of Windows' clock, in seconds
_FEWEST_BEATS = 5  # changes between a coarse clock's two intervals, to tell them from lost rows


class Rhythm(NamedTuple):
    """For each run, the samples from each row to the next. Zero: the two share a sample."""

    period: float
    steps: list[Array]
    tick: float = 0.0  # by which a stamp may be off, in seconds
    note: str = ""


def rhythms(intervals: Sequence[Array], precision: float, given: float | None) -> Iterator[Rhythm]:
    """Yield the rhythms that may fit each run's intervals in seconds, the coarsest first."""
    joined = np.concatenate(intervals)
    for tick in precision, _SYSTEM_TICK:
        if tick and (found := _coarse_clock(joined, tick)):
            period, longest, regular = found
            steps = [_steps_by_coarse_clock(x, period, tick, longest, regular) for x in intervals]
            note = f"the clock ticks only every {tick:.3g} s, so rows were spread evenly"
            yield Rhythm(period, steps, tick, note)
    typical = given or _sharpened(typical_interval(joined), joined)
    if (
        given
        and np.median(joined) > 3 * given
        and np.mean(np.abs(joined / given % 1 - 0.5) < 0.3) > 0.3
    ):
        return  # events at any time, with no rhythm to follow
    tick = precision * (precision < typical / 3.5)  # a coarser one could hide lost rows
    yield Rhythm(typical, [_steps(x / typical) for x in intervals], tick)
    for period in () if given else _finer_periods(joined, typical):
        note = f"the rate changes, so rows were laid on a grid of {period:g} s"
        yield Rhythm(period, [_steps(x / period) for x in intervals], 0.0, note)


def _sharpened(period: float, intervals: Array) -> float:
    """Return the period as the long gaps show it too, if they are whole numbers of samples."""
    ratios = intervals / period
    long = ratios[ratios > LONG_GAP]
    if len(long) < _FEWEST_BEATS or np.abs(long - long.round()).max() > 0.15:
        return period
    return float(intervals.sum() / ratios.round().sum())


def typical_interval(intervals: Array) -> float:
    """Return the sample time: the mean of the shortest common positive interval."""
    intervals = intervals[intervals > 0]
    typical = float(np.quantile(intervals, 0.3, method="lower"))
    if typical < np.median(intervals) / 3.5:  # bursts, not samples
        typical = float(np.quantile(intervals, 0.5, method="lower"))
    return _mean_near(intervals, typical, 0.5)


def precision_of(intervals: Array, unit: float) -> float:
    """Return the largest round step of which all intervals are multiples; 0 if there is none."""
    rounds = {3600.0, 60.0, *(10.0**-n for n in range(7)), *(unit * 10.0**-n for n in range(9))}
    for step in sorted((x for x in rounds if x >= 1e-6), reverse=True):
        for some in intervals[:1000] / step, intervals / step:
            if np.abs(some - np.round(some)).max(initial=0) > 0.003 or not np.round(some).any():
                break
        else:
            return step
    return 0.0


def _coarse_clock(intervals: Array, tick: float) -> tuple[float, float, bool] | None:
    """Return the sample time if it is no whole number of ticks, and the longest usual interval.

    Intervals then take two neighbouring values. Those of lost rows come at random, but these take
    turns regularly, which the last value tells.
    """
    ticks = np.round(intervals / tick)
    if np.mean(np.abs(intervals / tick - ticks) > 0.15) > 0.01:
        return None
    counts = np.bincount(np.minimum(ticks, 6).astype(int), minlength=7)[:6]
    low = int((counts[:-1] + counts[1:]).argmax())
    if (
        counts[low : low + 2].sum() < 0.7 * len(ticks)
        or counts[low : low + 2].min() < _FEWEST_BEATS
    ):
        return None
    ordinary = ticks[ticks <= low + 1]
    beats = np.flatnonzero(ordinary == low + (counts[low + 1] <= counts[low]))
    spacings = np.diff(beats)
    least, most = np.quantile(spacings, [0.03, 0.97])
    regular = most - least <= max(2, 0.3 * spacings.mean()) * (1 + (low > 1))
    regular &= max(beats[0], len(ordinary) - beats[-1]) <= 2 * most + 1
    period = intervals[ticks <= low + 1].mean()
    if not low and counts[0] >= counts[1] * 0.9:  # several rows to a stamp
        usual = np.bincount(spacings).argmax()
        if np.mean(spacings == usual) > 0.6 and not _takes_turns(spacings != usual):
            return tick / usual, 1.5 * tick, False
        return tick / spacings.mean(), 1.5 * tick, True
    return (period, (low + 1.5) * tick, True) if regular or low > 1 else None


def _takes_turns(marks: Array) -> bool:
    spacings = np.diff(np.flatnonzero(marks))
    return len(spacings) >= _FEWEST_BEATS and np.ptp(spacings) <= max(2, 0.3 * spacings.mean())


def _steps_by_coarse_clock(
    intervals: Array, period: float, tick: float, longest: float, regular: bool
) -> Array:
    if regular or not intervals.any():
        return np.where(intervals < longest, 1, np.round(intervals / period))
    # A row is no earlier than its stamp, and after the row before it. The first tick is met late.
    count = np.arange(len(intervals) + 1)
    earliest = np.round(np.append(0, np.cumsum(intervals)) / period)
    earliest[earliest == 0] = max(round(tick / period) - np.sum(earliest == 0), 0)
    return np.diff(count + np.maximum.accumulate(earliest - count))


def _finer_periods(intervals: Array, typical: float) -> Iterator[float]:
    """Yield the shortest interval that recurs, and its fractions, if they divide all others."""
    positive = np.sort(intervals[intervals > 0])
    shortest = _mean_near(positive, positive[min(4, len(positive) // 2)], 0.25)
    for parts in range(1, 6):
        ratios = positive[positive < 30 * shortest] / shortest * parts
        period = shortest / parts * ratios.sum() / max(np.round(ratios).sum(), 1)
        if period < 0.8 * typical and np.mean(np.abs(ratios - np.round(ratios)) > 0.15) < 0.02:
            yield period


def _steps(intervals: Array) -> Array:
    """Return the samples from each row to the next, counted one by one so that drift adds no gap.

    A row shares the next one's sample if it has its stamp, or nearly, and no late neighbour
    explains that; or if it splits one sample in two. A long interval beside a short one is one
    late or early stamp, so the short one's deficit is credited.
    """
    padded = np.pad(intervals, 1, constant_values=1)
    shared = (intervals == 0) | (
        (intervals < 1 / 3) & (intervals + np.maximum(padded[:-2], padded[2:]) < 1.5)
    )
    splitting = np.abs(intervals + padded[:-2] - 1) < 0.15
    shared |= splitting & ~shared & ~np.append(False, (shared | splitting)[:-1])
    ends = np.append(0, np.cumsum(intervals))[np.append(~shared, True)]
    rest = np.diff(ends) if shared.any() else intervals
    padded = np.pad(rest, 1, constant_values=1)
    deficit = 1 - np.minimum(np.minimum(padded[:-2], padded[2:]), 1)
    steps = np.zeros(len(intervals))
    counts = np.maximum(np.round(rest - deficit), 1)
    long = rest > LONG_GAP
    counts[long] = np.diff(np.round(np.cumsum(rest[long])), prepend=0)  # roundings must not add up
    steps[~shared] = counts
    return steps


def _mean_near(intervals: Array, guess: float, reach: float) -> float:
    for _ in range(3):
        guess = float(intervals[np.abs(intervals - guess) < reach * guess].mean())
    return guess
