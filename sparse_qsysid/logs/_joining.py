"""Signals on separate clocks, brought onto the clock of the readings."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._utils.support import Array, true_stretches
from .._utils.time_units import TIME_UNITS
from .._utils.wording import option
from ._chunking import SPARSE_SHARE, Run, hold_advice
from ._holding import mean_over_samples
from ._report import LogReport
from ._stamps import Stamps

_DAY = TIME_UNITS["d"]


class Signal(NamedTuple):
    """The times never fall. They are in the unit of `stamps`."""

    name: str
    source: str
    times: Array
    values: Array
    stamps: Stamps

    @property
    def interval(self) -> float:
        intervals = np.diff(self.times)
        return float(np.median(intervals[intervals > 0])) if intervals.any() else 0.0

    def on_clock_of(self, other: Signal) -> Signal:
        own, stamps, shift = self.stamps, other.stamps, 0.0
        if len({x.origin is not None and x.origin.tz is None for x in (own, stamps)}) > 1:
            raise ValueError(
                f"{self.source} and {other.source} cannot be joined by time: only one of them has "
                f"dates without a zone. Name that zone with {option('timezone')}, or "
                "give both the same kind of stamps."
            )
        if own.origin is not None or stamps.origin is not None:  # numbers are then epoch numbers
            first, second = (x.origin or pd.Timestamp(0, tz="UTC") for x in (own, stamps))
            shift = (first - second).total_seconds()
        return self._replace(times=(self.times * own.unit + shift) / stamps.unit, stamps=stamps)

    def on_day_of(self, other: Signal) -> Signal:
        """Return clock times, which name no day, on the day where they overlap `other` most."""
        if _DAY not in self.stamps.periods:
            return self
        shifts = np.array([0, -_DAY, _DAY])
        starts = np.maximum(self.times[0] + shifts, other.times[0])
        overlaps = np.minimum(self.times[-1] + shifts, other.times[-1]) - starts
        return self._replace(times=self.times + shifts[overlaps.argmax()])


def in_one_piece(pieces: list[Signal]) -> Signal:
    """Return one signal from its pieces in several sources."""
    pieces = sorted((x.on_clock_of(pieces[0]) for x in pieces), key=lambda x: x.times[0])
    for before, after in pairwise(pieces):
        if after.times[0] < before.times[-1]:
            raise ValueError(
                f"{after.source} gives {after.name!r} for times that {before.source} gave before, "
                "so it cannot be joined by time. Keep one clock, or mark separate runs with "
                f"{option('run')}."
            )
    times, values = (
        np.concatenate(x) for x in zip(*((x.times, x.values) for x in pieces), strict=True)
    )
    return pieces[0]._replace(times=times, values=values)


class Joined:
    """The signals of one run. The fastest output leads, or without any, the fastest input."""

    def __init__(self, label: str, inputs: list[Signal], outputs: list[Signal]) -> None:
        self.lead = lead = min(outputs or inputs, key=lambda x: x.interval or np.inf)
        self._inputs, self.outputs = (
            [x.on_clock_of(lead).on_day_of(lead) for x in role] for role in (inputs, outputs)
        )
        self._leads = [x is lead for x in outputs]
        readings = lead.values[:, None] if outputs else np.full((len(lead.times), 1), np.nan)
        self.run = Run(label, np.zeros((len(lead.times), 0)), readings, lead.times, lead.stamps)
        for x in self._inputs + self.outputs:
            # An input that was set before the readings began may still hold, but not for ever.
            early = lead.times[0] - x.times[-1] > max(
                100 * np.ptp(lead.times), _DAY / lead.stamps.unit
            )
            changes = len(np.unique(x.values[~np.isnan(x.values)])) > 1
            early |= changes and x.times[-1] < lead.times[0] - lead.interval
            if early or x.times[0] > lead.times[-1]:
                raise ValueError(
                    f"{x.name!r} in {x.source} and {lead.name!r} in {lead.source} share no time. "
                    "Check that their clocks have the same zero and the same unit. For an input "
                    "that was last set before the readings began, keep only its last row."
                )

    def chunks(
        self, times: Array, readings: Array, period: float, max_gap: float, report: LogReport
    ) -> Iterator[tuple[Array, Array, Array]]:
        """Times, inputs and readings, for one stretch of the lead's samples. It is cut where an
        input is not known: before its first row, or more than `max_gap` of its rows after one."""
        period /= self.lead.stamps.unit
        held = [_held(x, times, period, max_gap) for x in self._inputs]
        inputs, stale = (np.column_stack(x) for x in zip(*held, strict=True))
        if stale.any(axis=1).sum() > max(SPARSE_SHARE * len(self.lead.times), max_gap):
            name = self._inputs[stale.sum(axis=0).argmax()].name
            raise ValueError(f"{name!r} is not logged for much of the time. {hold_advice()}")
        columns = zip(self.outputs, self._leads, strict=True)
        others = [readings[:, 0] if leads else _nearest(x, times, period) for x, leads in columns]
        readings = np.column_stack(others) if others else readings
        known = ~(np.isnan(inputs) | stale).any(axis=1)
        report.incomplete_rows += int(np.sum(~known))
        for start, stop in true_stretches(known):
            yield times[start:stop], inputs[start:stop], readings[start:stop]

    def note(self, period: float) -> str:
        fast = [repr(x.name) for x in self._inputs if _is_fast(x, period / self.lead.stamps.unit)]
        averaged = f"; {', '.join(fast)} came faster, and was averaged over each sample"
        return f"signals were joined on the clock of {self.lead.name!r}" + averaged * bool(fast)


def _is_fast(signal: Signal, period: float) -> bool:
    return 0 < signal.interval < 0.6 * period and len(signal.times) * period > np.ptp(signal.times)


def _held(signal: Signal, times: Array, period: float, max_gap: float) -> tuple[Array, Array]:
    """Return an input over each sample, and whether it is stale.

    One that is sampled on a clock of its own, at the same rate or slower, goes to its nearest
    sample. One that is faster, or is held until it is next logged, is averaged.
    """
    present = ~np.isnan(signal.values)
    stamps = signal.times[present]
    values = np.append(signal.values[present], np.nan)
    last = np.searchsorted(stamps, times + period / 2) - 1  # -1 picks the NaN
    if not len(stamps):
        return values[last], last >= 0
    stale = (last >= 0) & (times - stamps[last] > (max_gap + 1) * max(signal.interval, period))
    if max_gap < np.inf and not _is_fast(signal, period):
        return values[last], stale
    return mean_over_samples(stamps, values[:-1], times, period), stale


def _nearest(signal: Signal, times: Array, period: float) -> Array:
    """Return the readings of another output, each at its nearest sample."""
    readings = np.full(len(times), np.nan)
    present = ~np.isnan(signal.values)
    stamps, values = signal.times[present], signal.values[present]
    inside = (stamps >= times[0] - period / 2) & (stamps < times[-1] + period / 2)
    readings[np.searchsorted((times[1:] + times[:-1]) / 2, stamps[inside])] = values[inside]
    return readings
