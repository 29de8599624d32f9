"""Stamps that run backward: which cause, and the rows in the order of time."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._utils.support import Array
from .._utils.wording import option
from ._cells import Column
from ._stamps import Stamps

_SLIGHTLY = 2.5  # samples
_HOUR = 3600.0


def in_time_order(
    column: Column, stamps: Stamps, rows: Array, readings: Array, events: Counter[str]
) -> Iterator[tuple[Array, Array]]:
    """Yield the rows and the times, which never fall, of each stretch of an unbroken clock."""
    times = stamps.values[rows].astype(float, copy=False)
    steps = np.diff(times)
    if np.count_nonzero(steps < 0) > 3 * np.count_nonzero(steps > 0) + 1:
        rows = rows[::-1].copy()
        times = times[::-1].copy()
        steps = -steps[::-1]
        events["run(s) written newest first were turned around"] += 1
    some = steps[:: len(steps) // 10_000 + 1]
    usual = float(np.median(some[some > 0])) if (some > 0).any() else 0.0
    if stamps.local:
        _check_daylight_saving(column, stamps, rows, times, usual)
    if _begins_stale(times, usual) and not _wrap(stamps, rows, 1, usual, readings):
        rows, times, steps = rows[1:], times[1:], steps[1:]
        events["first row(s) with a stale stamp were left out"] += 1
    start = 0
    for after in (np.flatnonzero(steps < 0) + 1).tolist():
        before = after - 1
        if (fall := times[before] - times[after]) <= 0:
            continue
        if period := _wrap(stamps, rows, after, usual, readings):
            times[after:] += period
            events["time(s) the clock passed its end and began again at zero"] += 1
        elif fall <= _SLIGHTLY * usual and _mend(times, rows, after, usual):
            events["stamp(s) slightly out of order were put in their place"] += 1
        elif fall <= _SLIGHTLY * usual or _is_restart(stamps, times[start:], after - start):
            events["time(s) the clock restarted or was set back, which began a new chunk"] += 1
            yield rows[start:after], times[start:after]
            start = after
        else:
            raise ValueError(
                f"{column.place(rows[after])}: time runs backward, to "
                f"{column.cells.iloc[rows[after]]} from {column.cells.iloc[rows[before]]} at "
                f"{column.place(rows[before])}. Correct the wrong stamp, sort the rows, or mark "
                f"separate runs with {option('run')}."
            )
    yield rows[start:], times[start:]


def _begins_stale(times: Array, usual: float) -> bool:
    """Return whether the first stamp is from an earlier run, or from an unset clock."""
    if len(times) < 4 or times[2] < times[1]:
        return False
    jump = times[1] - times[0]
    return bool(
        jump < -_SLIGHTLY * usual or (len(times) > 20 and jump > 100 * np.ptp(times[1:]) > 0)
    )


def _wrap(stamps: Stamps, rows: Array, after: int, usual: float, readings: Array) -> float | None:
    """Return the period if the clock wrapped. A restart breaks the rhythm or the readings."""
    last, first = stamps.values[rows[after - 1 : after + 1]].tolist()
    for period in stamps.periods:
        slack = max(20 * usual, period / 24 * (period % _HOUR == 0))
        if 0 <= period - (last - first) < slack and last <= period * (1 + 1 / 12):
            return period
    exact = last - first + usual
    if stamps.origin is not None or not 0 <= first <= 1.5 * usual < exact / 2:
        return None
    decade = 10.0 ** np.floor(np.log10(exact))
    binary = (scale * 2.0 ** np.round(np.log2(exact / scale)) for scale in (1, 1e-3, 1e-6))
    rounds = [*(step * round(exact / step) for step in (decade / 2, 60.0)), 12.0, 24.0, *binary]
    near = rows[max(after - 200, 0) : after + 200]
    jump = np.abs(readings[rows[after]] - readings[rows[after - 1]])
    moves = np.abs(np.diff(readings[near], axis=0))[np.diff(stamps.values[near]) > 0]
    if (jump > 1.5 * np.nan_to_num(moves).max(axis=0, initial=0)).any():
        return None
    return next((float(x) for x in rounds if abs(x - exact) < usual / 2 and last <= x), None)


def _mend(times: Array, rows: Array, after: int, usual: float) -> bool:
    """Swap two rows that are in the wrong order, or move one stamp to the only free place."""
    near = times[max(after - 2, 0) : after + 2]
    if (np.diff(np.sort(near)) > usual / 2).all() and (np.sort(near) != near).sum() == 2:
        pair = [after - 1, after]
        times[pair], rows[pair] = times[pair[::-1]], rows[pair[::-1]]
        return True
    for wrong in after, after - 1:
        if (
            0 < wrong < len(times) - 1
            and abs((times[wrong + 1] - times[wrong - 1]) / usual - 2) < 0.5
        ):
            times[wrong] = (times[wrong - 1] + times[wrong + 1]) / 2
            return True
    return False


def _is_restart(stamps: Stamps, times: Array, after: int) -> bool:
    """Return whether a counter falls far and stays down, as one wrong stamp does not."""
    stays = after > 1 and times[min(after + 1, len(times) - 1)] < times[after - 2]
    return bool(stamps.counter and stays and times[after] <= max(times[after - 1] / 2, times[0]))


def _check_daylight_saving(
    column: Column, stamps: Stamps, rows: Array, times: Array, usual: float
) -> None:
    """Raise ValueError at a jump of an hour, early on a Sunday in spring or autumn."""
    assert stamps.origin is not None
    if not 0 < usual <= _HOUR:
        return
    for before in np.flatnonzero(np.abs(np.abs(np.diff(times) - usual) - _HOUR) < usual / 2):
        moment = stamps.origin + pd.Timedelta(seconds=times[before])
        if moment.day_of_week == 6 and moment.hour < 4 and moment.month in (3, 4, 9, 10, 11):
            raise ValueError(
                f"{column.place(rows[before + 1])}: the clock jumps by an hour after {moment}, as "
                f"for daylight saving. Name its zone with {option('timezone')}, such as "
                '"Europe/Berlin"; or "UTC" if it has no summer time.'
            )
