"""From a table to runs of whole rows, or to signals that have yet to be joined."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._utils.support import Array
from .._utils.wording import option
from ._cells import Column, values_of
from ._chunking import SPARSE_SHARE, Run, hold_advice
from ._dates import is_day
from ._joining import Signal
from ._order import in_time_order
from ._report import LogReport
from ._stamps import Stamps, is_clock, read_stamps
from ._table import ColumnKey, Table, plain

_SPARSE_ROWS = 10  # so few may lack an input, whatever their share
_LISTED = 12
_DIGITS_OF_A_DATE = 19700101, 21000101


class Keys(NamedTuple):
    """The columns asked for. `long` are those of the names and the values, in long format."""

    inputs: list[ColumnKey]
    outputs: list[ColumnKey]
    time: list[ColumnKey]
    run: list[ColumnKey]
    long: list[ColumnKey]


class Names(NamedTuple):
    inputs: list[str]
    outputs: list[str]
    time: str | None


@dataclass(frozen=True)
class Reader:
    keys: Keys
    report: LogReport
    sample_time: float | None
    time_unit: str | None
    dayfirst: bool | None
    decimal: str | None
    timezone: str | None
    codes: list[Any]
    hold: bool

    def runs(self, table: Table) -> tuple[Names, list[Run]]:
        """Return the names and the runs of a table that holds every column."""
        keys, n_inputs = self.keys, len(self.keys.inputs)
        signals, time, labels = self._load(table, keys.inputs + keys.outputs, keys.time)
        names = [column.name for column in signals]
        inputs, readings = (
            self._values(x, len(signals[0].cells)) for x in (signals[:n_inputs], signals[n_inputs:])
        )
        stamps = Stamps(np.arange(len(inputs), dtype=float), self.sample_time or 1.0, "")
        stamps, runs = self._stamps(time) if time else stamps, []
        for label, rows, times in self._stretches(time, stamps, labels, readings):
            values = inputs.take(rows, axis=0)  # far quicker than indexing
            values = pd.DataFrame(values).ffill().to_numpy() if self.hold else values
            if not (complete := ~np.isnan(values).any(axis=1)).all():
                lacking = np.sum(~complete & ~np.isnan(readings[rows]).all(axis=1))
                sparse = lacking >= max(SPARSE_SHARE * len(rows), _SPARSE_ROWS)
                if sparse and complete.any() and not self.hold:
                    raise ValueError(
                        f"{signals[0].place(rows[complete.argmin()])}: this and "
                        f"{lacking - 1} more rows have a reading but lack an input. {hold_advice()}"
                    )
                self.report.incomplete_rows += int(np.sum(~complete))
                rows, times, values = rows[complete], times[complete], values[complete]
            if len(rows):
                clock = replace(stamps, values=np.zeros(0))
                runs.append(Run(label, values, readings.take(rows, axis=0), times, clock))
        return Names(names[:n_inputs], names[n_inputs:], time[-1].name if time else None), runs

    def has_two_clocks(self, table: Table) -> bool:
        """Return whether the two time columns are plain numbers, and so no date and time."""
        if len(self.keys.time) != 2 or not all(map(table.matches, self.keys.time)):
            return False
        samples = (pd.Series(table.sample(table.find(key))) for key in self.keys.time)
        numbers = [pd.to_numeric(x, errors="coerce") for x in samples if x.dtype.kind not in "mM"]
        return len(numbers) == 2 and all(
            x.notna().mean() > 0.5 and not x.dropna().between(*_DIGITS_OF_A_DATE).all()
            for x in numbers
        )

    def signals(self, table: Table) -> Iterator[tuple[ColumnKey, str, str, Signal]]:
        """Yield each signal that the table holds, after its key, its run and its clock's name."""
        keys = self.keys
        own = [key for key in keys.inputs + keys.outputs if keys.long or table.matches(key)]
        clocks = [key for key in keys.time if table.matches(key)] or keys.time
        apart = self.has_two_clocks(table)
        columns, clock_columns, labels = self._load(table, keys.long or own, clocks)
        if not clock_columns:
            raise ValueError(
                f"{table.source} is to be joined by time. Name its column with {option('time')}."
            )
        roles = [[x] for x in clock_columns] if apart else [clock_columns]
        read = [(time, self._stamps(time)) for time in roles]
        if apart:
            first, second = (repr(x.name) for x in clock_columns)
            self.report.notes.append(f"{first} is the inputs' clock, and {second} the readings'")
        named = _rows_by_name(columns[0], own) if keys.long else None
        restarted = False
        for n, key in reversed([*enumerate(own)]):  # the readings first, which show restarts best
            time, stamps = read[-1 if key in keys.outputs else 0]
            column, rows = (columns[n], None) if named is None else (columns[1], named[key])
            values = np.full((len(stamps.values), 1), np.nan)
            part = (
                column
                if rows is None
                else replace(column, cells=column.cells.iloc[rows], lines=column.lines[rows])
            )
            values[slice(None) if rows is None else rows] = self._values([part], len(part.cells))
            name = str(key) if keys.long or table.within(key) else column.name
            bare = replace(stamps, values=np.zeros(0))
            # An input's few rows could pass for a clock that wraps.
            cut = restarted and key in keys.inputs
            stretches = [*self._stretches(time, stamps, labels, values, rows, cut)]
            restarted |= any(a[0] == b[0] and b[2][0] < a[2][-1] for a, b in pairwise(stretches))
            for label, kept, times in stretches:
                yield (
                    key,
                    label,
                    time[-1].name,
                    Signal(name, table.source, times, values[kept, 0], bare),
                )

    def absence(self, tables: list[Table], key: ColumnKey) -> ValueError:
        if not self.keys.long:
            return ValueError(
                " ".join(dict.fromkeys(table.why_absent(key) for table in tables[:3]))
            )
        cells = tables[0].sample(tables[0].find(self.keys.long[0]))
        some = ", ".join(repr(str(x)[:40]) for x in list(dict.fromkeys(cells))[:_LISTED])
        return ValueError(
            f"No row of {tables[0].source} is for {key!r}. Its signals include {some}."
        )

    def _load(
        self, table: Table, signals: list[ColumnKey], clocks: list[ColumnKey]
    ) -> list[list[Column]]:
        """Return the columns of the signals, of the time, and of the run."""
        values, time, run = ([*map(table.find, role)] for role in (signals, clocks, self.keys.run))
        if repeated := [n for n, count in Counter(values).items() if count > 1]:
            raise ValueError(
                f"Column {table.names[repeated[0]]!r} is given twice as an input or the output. "
                "Give it once."
            )
        if len(time) > 2:
            raise ValueError(f"time names {len(time)} columns of {table.source}. Give one or two.")
        if not time and table.time_index:
            time = [table.find(table.time_index)]
        if len(time) == 1:  # its other half may stand beside it
            sides = [n for n in (time[0] - 1, time[0] + 1) if 0 <= n < len(table.names)]
            for own, other in (is_clock, is_day), (is_day, is_clock):
                if len(time) == 1 and own(table.sample(time[0])):
                    time = [n for n in sides if other(table.sample(n))][:1] + time
        text = run + values[:1] * bool(self.keys.long)
        loaded = table.load(values + time + run, text, self.decimal)
        self.report.rows += len(loaded[0].cells)
        self.report.notes += table.notes
        columns = iter(loaded)
        return [[next(columns) for _ in role] for role in (values, time, run)]

    def _values(self, columns: list[Column], n_rows: int) -> Array:
        values = np.full((n_rows, max(len(columns), 1)), np.nan)
        for number, column in enumerate(columns):
            values[:, number] = values_of(column, self.codes)
        return values

    def _stamps(self, time: list[Column]) -> Stamps:
        stamps = read_stamps(time, self.dayfirst, self.time_unit, self.timezone)
        self.report.incomplete_rows += int(np.isnan(stamps.values).sum())
        return stamps

    def _stretches(
        self,
        time: list[Column],
        stamps: Stamps,
        labels: list[Column],
        readings: Array,
        among: Array | None = None,
        cut_at_falls: bool = False,
    ) -> Iterator[tuple[str, Array, Array]]:
        """Yield the label, rows and times of each stretch of a run under one unbroken clock."""
        timed, events = ~np.isnan(stamps.values), Counter[str]()
        rows = np.flatnonzero(timed) if among is None else among[timed[among]]
        for label, own in _by_run(labels, rows):
            if cut_at_falls:
                for piece in np.split(own, np.flatnonzero(np.diff(stamps.values[own]) < 0) + 1):
                    yield label, piece, stamps.values[piece]
            elif time:
                yield from (
                    (label, *x) for x in in_time_order(time[-1], stamps, own, readings, events)
                )
            else:
                yield label, own, stamps.values[own]
        self.report.notes += [f"{count} {what}" for what, count in events.items()]


def _rows_by_name(names: Column, keys: list[ColumnKey]) -> dict[ColumnKey, Array]:
    """Return a name as it is written, or else in any letter case."""
    codes, distinct = pd.factorize(names.cells.astype(object).map(str).str.strip())
    rows = {}
    for key in keys:
        exact = np.flatnonzero(distinct == str(key))
        alike = [n for n, name in enumerate(distinct) if plain(name) == plain(str(key))]
        rows[key] = np.flatnonzero(np.isin(codes, exact if len(exact) else alike))
    return rows


def _by_run(run: list[Column], rows: Array) -> Iterator[tuple[str, Array]]:
    if not run or not len(rows):
        yield from [("", rows)] * bool(len(rows))
        return
    text = run[0].cells.astype(object).fillna("").map(str).str.strip()
    if (bad := (text == "").to_numpy() & np.isin(np.arange(len(text)), rows)).any():
        raise run[0].complaint(bad, "names no run. Label every row.")
    codes, labels = pd.factorize(text)
    if np.count_nonzero(np.diff(codes[rows])) > len(rows) / 2:  # runs logged at once, in turns
        rows = rows[np.argsort(codes[rows], kind="stable")]
    for stretch in np.split(rows, np.flatnonzero(np.diff(codes[rows])) + 1):
        yield str(labels[codes[stretch[0]]]), stretch
