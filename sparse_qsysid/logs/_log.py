"""Reading a log into chunks."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._utils.support import Array, as_seconds, check_number
from .._utils.time_units import TIME_UNITS, unit_in
from ._cells import Column, numbers
from ._chunking import HOLD_ADVICE, Run, cut_into_chunks
from ._dates import is_day
from ._order import in_time_order
from ._report import Log, LogReport
from ._sources import open_table
from ._stamps import Stamps, is_clock, read_stamps
from ._table import ColumnKey, FrameTable, Table
from ._timeline import SAME_RATE, Grid, find_grid, typical_interval

_Keys = ColumnKey | Sequence[ColumnKey]
_SPARSE_SHARE, _SPARSE_ROWS = 0.3, 10  # of rows without an input, which then were not just lost


@dataclass(frozen=True)
class _Columns:
    inputs: list[Column]
    outputs: list[Column]
    time: list[Column]
    run: list[Column]


def read_log(
    source: Any,
    inputs: _Keys,
    output: _Keys | None,
    time: _Keys | None = None,
    run: ColumnKey | None = None,
    *,
    sample_time: Any = None,
    max_gap: int = 10,
    time_unit: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    hold: bool = False,
    missing: Sequence[float | str] | None = None,
    timezone: str | None = None,
) -> Log:
    """Read a log into chunks, never closing up a dropped row.

    Each row lands on an even grid of samples, within the precision of its stamp, or this refuses.
    A gap of at most `max_gap` samples, with the same inputs on both sides, becomes missing
    readings. Any other gap starts a new chunk. Of rows with the same time stamp the last is kept.
    A file may hold 1 GiB, unpacked, and 20 million rows; and the grid as many samples.

    Parameters
    ----------
    source : path, open file, DataFrame, or a list of them
        Each is a separate run. A file is text, JSON Lines, a workbook, a MATLAB or a Parquet
        file, perhaps packed with gzip. "-" is standard input.
    inputs : column, or list of columns
        A column is a name, in any letter case, or a number counted from 1. Inputs may be numbers,
        True/False or on/off.
    output : column, list of columns, or None
        The readings. None gives missing readings throughout.
    time : column, or a date column and a time column, optional
        Seconds, epoch numbers, clock times or dates. Without it rows are taken as evenly spaced,
        unless a DataFrame is indexed by time.
    run : column, optional
        Labels that tell separate runs apart.
    sample_time : float, optional
        In seconds; by default measured from the time stamps.
    max_gap : int, default=10
        The most dropped samples that are kept as missing readings.
    time_unit : {"ns", "us", "ms", "s", "min", "h", "d"}, optional
        The unit of numeric stamps. By default it comes from the cells, a row of units, the column's
        name as in "time_ms", or the size of an epoch number, and is seconds otherwise. "s" also
        makes 04:58 minutes and seconds.
    dayfirst : bool, optional
        Whether 01/02/2024 is in February; needed only where the dates do not show it.
    decimal : {".", ","}, optional
        The decimal mark; needed only where the numbers do not show it.
    encoding : str, optional
        By default Unicode as marked, else UTF-8, else Windows-1252.
    hold : bool, default=False
        Keep each input until it is next logged, across empty cells and gaps of any length. This
        is for logs that are written on change, or at several rates.
    missing : list of numbers or text, optional
        Codes that stand for a missing value, such as -127.
    timezone : str, optional
        The zone of local dates, such as "Europe/Berlin", so that daylight saving makes no jump.

    Examples
    --------
    >>> import pandas as pd
    >>> frame = pd.DataFrame({"t": [0, 1, 2, 4, 5], "u": [0, 1, 1, 1, 0], "z": [7, 7, 8, 9, 9]})
    >>> read_log(frame, inputs="u", output="z", time="t").readings[0].tolist()
    [7.0, 7.0, 8.0, nan, 9.0, 9.0]
    """
    sources = list(source) if isinstance(source, list | tuple) else [source]
    keys = [_listed(x) for x in (inputs, output, time, run)]
    if not sources or not keys[0] or len(keys[2]) > 2:
        raise ValueError("source and inputs must each name at least one, and time at most two.")
    check_number("max_gap", max_gap, "[0, 100000]", whole=True)
    sample_time = None if sample_time is None else as_seconds("sample_time", sample_time)
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ","; got {decimal!r}.')
    unit = unit_in(time_unit) if isinstance(time_unit, str) else None
    if time_unit is not None and unit is None:
        raise ValueError(f"time_unit must be one of {', '.join(TIME_UNITS)}; got {time_unit!r}.")

    report, named = LogReport(), []
    runs: list[Any] = []
    for item in sources:
        table = open_table(item, [key for role in keys for key in role], encoding)
        columns = _load(table, keys, decimal)
        report.rows += len(columns.inputs[0].cells)
        report.notes += table.notes
        del table
        named.append([[column.name for column in role] for role in vars(columns).values()])
        stamps = Stamps(
            np.arange(len(columns.inputs[0].cells), dtype=float), sample_time or 1.0, ""
        )
        if columns.time:
            stamps = read_stamps(columns.time, dayfirst, unit, timezone)
        runs += _runs(columns, stamps, _listed(missing), bool(hold), report)
        del columns
    if not runs:
        raise ValueError("No row of the log has all its inputs and its time. Check the columns.")
    if len({bool(names[2]) for names in named}) > 1:
        raise ValueError(
            "Only some of the sources have a time index. Give time=, or index them all."
        )
    input_names, output_names, time_names, _ = named[0]
    if time_names:
        report.notes.append(f"time read as {runs[0].stamps.description}")
        grid = _grid(runs, time_names[-1], sample_time)
        report.notes += [grid.note] * bool(grid.note)
    else:
        report.notes.append("no time column: rows are taken as evenly spaced, with none dropped")
        grid = Grid(sample_time or 1.0, [np.diff(one.times) for one in runs])
    log = Log([], [], [], grid.sample_time if time_names else sample_time, report)
    for one, times, values, readings in cut_into_chunks(runs, grid, max_gap, bool(hold), report):
        index = (
            one.stamps.labels(times, time_names[-1]) if time_names else pd.Index(times.astype(int))
        )
        log.inputs.append(pd.DataFrame(values, index, input_names, copy=False))
        if len(output_names) > 1:
            log.readings.append(pd.DataFrame(readings, index, output_names, copy=False))
        else:
            log.readings.append(
                pd.Series(readings[:, 0], index, name=next(iter(output_names), None))
            )
        log.runs.append(one.label)
    report.chunks = len(log.inputs)
    return log


def _listed(value: Any) -> list[Any]:
    if value is None:
        return []
    return [value] if isinstance(value, str) or not np.iterable(value) else list(value)


def _load(table: Table, keys: list[list[ColumnKey]], decimal: str | None) -> _Columns:
    inputs, outputs, time, run = ([table.find(key) for key in role] for role in keys)
    if repeated := [n for n, count in Counter(inputs + outputs).items() if count > 1]:
        raise ValueError(
            f"Column {table.names[repeated[0]]!r} is given twice as an input or the output. Give "
            "it once."
        )
    if not time and isinstance(table, FrameTable) and table.time_index:
        time = [table.find(table.time_index)]
    if len(time) == 1:  # its other half may stand beside it
        sides = [n for n in (time[0] - 1, time[0] + 1) if 0 <= n < len(table.names)]
        for own, other in (is_clock, is_day), (is_day, is_clock):
            if len(time) == 1 and own(table.sample(time[0])):
                time = [n for n in sides if other(table.sample(n))][:1] + time
    loaded = iter(table.load(inputs + outputs + time + run, run, decimal))
    return _Columns(*([next(loaded) for _ in role] for role in (inputs, outputs, time, run)))


def _values(columns: list[Column], codes: list[Any], n_rows: int) -> Array:
    """(rows, columns), with NaN for each of the `codes`."""
    values = np.full((n_rows, max(len(columns), 1)), np.nan)
    numeric = pd.to_numeric(pd.Series(codes, dtype=object), errors="coerce")
    words = [
        str(code).strip() for code, number in zip(codes, numeric, strict=True) if np.isnan(number)
    ]
    for number, column in enumerate(columns):
        if words and column.cells.dtype.kind not in "biuf":
            column = replace(
                column, cells=column.cells.astype(object).mask(column.text().isin(words))
            )
        values[:, number] = numbers(column)[0]
    if codes:
        values[np.isin(values, numeric.dropna())] = np.nan
    return values


def _runs(
    columns: _Columns, stamps: Stamps, codes: list[Any], hold: bool, report: LogReport
) -> Iterator[Run]:
    n_rows, events = len(stamps.values), Counter[str]()
    inputs, readings = (_values(x, codes, n_rows) for x in (columns.inputs, columns.outputs))
    report.incomplete_rows += int(np.isnan(stamps.values).sum())
    for label, rows in _labelled_rows(columns.run, ~np.isnan(stamps.values)):
        stretches = [(rows, stamps.values[rows])]
        if columns.time:
            stretches = [*in_time_order(columns.time[-1], stamps, rows, events)]
        for own, times in stretches:
            values = pd.DataFrame(inputs[own]).ffill().to_numpy() if hold else inputs[own]
            complete = ~np.isnan(values).any(axis=1)
            if not complete.all():
                lacking = np.sum(~complete & ~np.isnan(readings[own]).all(axis=1))
                if (
                    not hold
                    and complete.any()
                    and lacking >= max(_SPARSE_SHARE * len(own), _SPARSE_ROWS)
                ):
                    raise ValueError(
                        f"{columns.inputs[0].place(own[complete.argmin()])}: this and "
                        f"{lacking - 1} more rows have a reading but lack an input. {HOLD_ADVICE}"
                    )
                report.incomplete_rows += int(np.sum(~complete))
                own, times, values = own[complete], times[complete], values[complete]
            if len(own):
                yield Run(label, values, readings[own], times, replace(stamps, values=np.zeros(0)))
    report.notes += [f"{count} {what}" for what, count in events.items()]


def _labelled_rows(run: list[Column], timed: Array) -> Iterator[tuple[str, Array]]:
    rows = np.flatnonzero(timed)
    if not run or not len(rows):
        yield from [("", rows)] * bool(len(rows))
        return
    text = run[0].cells.astype(object).fillna("").map(str).str.strip()
    if (bad := (text == "").to_numpy() & timed).any():
        raise run[0].complaint(bad, "names no run. Label every row.")
    codes, labels = pd.factorize(text)
    if np.count_nonzero(np.diff(codes[rows])) > len(rows) / 2:  # runs logged at once, in turns
        rows = rows[np.argsort(codes[rows], kind="stable")]
    for stretch in np.split(rows, np.flatnonzero(np.diff(codes[rows])) + 1):
        yield str(labels[codes[stretch[0]]]), stretch


def _grid(runs: list[Run], name: str, given: float | None) -> Grid:
    intervals = [np.diff(run.times) * run.stamps.unit for run in runs]
    if not any(x.any() for x in intervals) and (given is None or any(map(len, intervals))):
        raise ValueError(
            f"Time never advances in column {name!r}. Check that it is the time column."
        )
    if given is None and len(runs) > 1:
        grids = [
            find_grid([x], run.stamps.unit, None)
            for x, run in zip(intervals, runs, strict=True)
            if np.count_nonzero(x) >= 20
        ]
        each = [grid.sample_time for grid in grids if grid and "rate" not in grid.note]
        if len(each) == len(grids) > 0 and max(each) > (1 + SAME_RATE) * min(each):
            raise ValueError(
                f"The runs have different sample times, from {min(each):.4g} s to {max(each):.4g} "
                "s. Fit them apart, or lay them on one grid with --sample-time and --hold."
            )
    grid = find_grid(intervals, runs[0].stamps.unit, given)
    if grid is None:
        joined = np.concatenate(intervals)
        low, high = np.quantile(joined[joined > 0], [0.02, 0.98])
        raise ValueError(
            f"The stamps in column {name!r} lie on no even grid: most intervals are from {low:.3g} "
            f"s to {high:.3g} s. Choose one with --sample-time (sample_time= in Python), such as "
            f"{min(low, typical_interval(joined) / 2):.1g}; each row then goes to its nearest "
            f"sample. {HOLD_ADVICE}"
        )
    return grid
