"""Reading a log into chunks."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._support import Array, PathLike, check_number
from . import _table
from ._cells import Column, decimal_marks, numbers
from ._stamps import TIME_UNITS, Stamps, read_stamps
from ._table import ColumnKey
from ._timeline import samples_between, superseded, typical_interval

SAME_RATE = 0.05  # sample times closer than this, relatively, count as equal


@dataclass
class LogReport:
    """What `read_log` did. It prints as a few lines.

    Attributes
    ----------
    rows : int
        Rows of data found.
    chunks : int
        Chunks made.
    gaps_filled, samples_filled : int
        Short gaps that became missing readings, and the samples in them.
    gaps_split : int
        Gaps that started a new chunk.
    repeated_stamps : int
        Rows dropped because the next row has the same time stamp, or nearly.
    incomplete_rows : int
        Rows dropped for lack of a time stamp or an input. Each leaves a gap.
    missing_readings : int
        Rows kept whose reading is missing.
    notes : list of str
        What was assumed.
    """

    rows: int = 0
    chunks: int = 0
    gaps_filled: int = 0
    samples_filled: int = 0
    gaps_split: int = 0
    repeated_stamps: int = 0
    incomplete_rows: int = 0
    missing_readings: int = 0
    notes: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        lines = [
            f"rows: {self.rows}, chunks: {self.chunks}, missing readings: {self.missing_readings}",
            f"gaps: {self.gaps_filled} kept as {self.samples_filled} missing readings, "
            f"{self.gaps_split} started a new chunk",
        ]
        if self.repeated_stamps:
            lines.append(
                f"repeated time stamps: {self.repeated_stamps} (the last row of each is kept)"
            )
        if self.incomplete_rows:
            lines.append(
                f"rows without a time or an input, taken as dropped: {self.incomplete_rows}"
            )
        return "\n".join(lines + self.notes)


@dataclass(frozen=True)
class Log:
    """A log as chunks: pass `inputs` and `readings` to `fit`.

    Attributes
    ----------
    inputs : list of DataFrame
    readings : list of Series
        Both are indexed by the log's own time, or by row if it has none.
    runs : list of str
        The label of each chunk's run; empty text without a run column.
    sample_time : float or None
        In seconds.
    report : LogReport
    """

    inputs: list[pd.DataFrame]
    readings: list[pd.Series]
    runs: list[str]
    sample_time: float | None
    report: LogReport


class _Run(NamedTuple):
    label: str
    inputs: Array
    readings: Array
    times: Array  # in the unit of `stamps`
    stamps: Stamps


def read_log(
    source: PathLike | pd.DataFrame | Sequence[PathLike | pd.DataFrame],
    inputs: ColumnKey | Sequence[ColumnKey],
    output: ColumnKey | None,
    time: ColumnKey | None = None,
    run: ColumnKey | None = None,
    *,
    sample_time: float | None = None,
    max_gap: int = 10,
    time_unit: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Log:
    """Read a log into chunks, never closing up a dropped row.

    A gap of at most `max_gap` samples, with the same inputs on both sides, becomes missing
    readings. Any other gap starts a new chunk. Of rows with the same time stamp the last is kept.
    A file may hold up to 4 GiB and 50 million rows.

    Parameters
    ----------
    source : path, DataFrame, or a list of them
        Each is a separate run.
    inputs : column, or list of columns
        A column is a name, in any letter case, or a number counted from 1. Inputs may be numbers,
        True/False or on/off.
    output : column or None
        The readings. None gives missing readings throughout.
    time : column, optional
        Seconds, epoch numbers, clock times or dates. Without it rows are taken as evenly spaced,
        unless a DataFrame is indexed by time.
    run : column, optional
        Labels that tell separate runs apart.
    sample_time : float, optional
        In seconds; by default measured from the time stamps.
    max_gap : int, default=10
        The most dropped samples that are kept as missing readings.
    time_unit : {"ns", "us", "ms", "s", "min", "h", "d"}, optional
        The unit of numeric stamps. By default it comes from the column's name, as in "time_ms",
        or from the size of an epoch number, and is seconds otherwise.
    dayfirst : bool, optional
        Whether 01/02/2024 is in February; needed only where the dates do not show it.
    decimal : {".", ","}, optional
        The decimal mark; needed only where the numbers do not show it.
    encoding : str, optional
        By default Unicode as marked, else UTF-8, else Windows-1252.

    Examples
    --------
    >>> import pandas as pd
    >>> frame = pd.DataFrame({"t": [0, 1, 2, 4, 5], "u": [0, 1, 1, 1, 0], "z": [7, 7, 8, 9, 9]})
    >>> read_log(frame, inputs="u", output="z", time="t").readings[0].tolist()
    [7.0, 7.0, 8.0, nan, 9.0, 9.0]
    """
    sources = list(source) if isinstance(source, list | tuple) else [source]
    input_keys = [inputs] if np.ndim(inputs) == 0 else list(inputs)  # type: ignore[arg-type]
    if not sources or not input_keys:
        raise ValueError("source and inputs must each name at least one.")
    check_number("max_gap", max_gap, "[0, 100000]", whole=True)
    if sample_time is not None:
        check_number("sample_time", sample_time, "(0, inf)")
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ","; got {decimal!r}.')
    if time_unit is not None and time_unit not in TIME_UNITS:
        raise ValueError(f"time_unit must be one of {', '.join(TIME_UNITS)}; got {time_unit!r}.")

    report = LogReport()
    runs: list[_Run] = []
    names: dict[Any, str] = {}
    for item in sources:
        keys = dict(enumerate(input_keys)) | {"output": output, "time": time, "run": run}
        columns = _read_columns(item, keys, encoding, report)
        names = names or {role: column.name for role, column in columns.items()}
        marks = decimal_marks({role: c for role, c in columns.items() if role != "run"}, decimal)
        values = np.column_stack([numbers(columns[n], marks[n]) for n in range(len(input_keys))])
        readings = np.full(len(values), np.nan)
        if output is not None:
            readings = numbers(columns["output"], marks["output"])
        if "time" in columns:
            stamps = read_stamps(columns["time"], marks["time"], dayfirst, time_unit)
        else:
            stamps = Stamps(np.arange(len(values)), sample_time or 1.0, None, "")
        runs += _split_runs(columns, values, readings, stamps, report)
    if not runs:
        raise ValueError("No row of the log has all its inputs and its time. Check the columns.")

    if "time" in names:
        sample_time = sample_time or _measure_sample_time(runs, names["time"])
        report.notes.append(f"time read as {runs[0].stamps.description}")
    else:
        report.notes.append("no time column: rows are taken as evenly spaced, with none dropped")
    log = Log([], [], [], sample_time, report)
    for one in runs:
        for times, values, readings in _cut_at_gaps(one, sample_time or 1.0, max_gap, report):
            index = (
                one.stamps.labels(times, names["time"])
                if "time" in names
                else pd.Index(times.astype(int))
            )
            log.inputs.append(
                pd.DataFrame(values, index, [names[n] for n in range(len(input_keys))])
            )
            log.readings.append(pd.Series(readings, index, name=names.get("output")))
            log.runs.append(one.label)
    report.chunks = len(log.inputs)
    return log


def _read_columns(
    source: Any, keys: dict[Any, Any], encoding: str | None, report: LogReport
) -> dict[Any, Column]:
    """The column in each role: an input's number, "output", "time" or "run"."""
    if (
        isinstance(source, pd.DataFrame)
        and keys["time"] is None
        and source.index.dtype.kind in "mM"
    ):
        source = source.rename_axis(str(source.index.name or "time index"))
        keys["time"] = source.index.name
    keys = {role: key for role, key in keys.items() if key is not None}
    if isinstance(source, pd.DataFrame):
        table = _table.from_frame(source, list(keys.values()))
    else:
        table = _table.from_file(source, list(keys.values()), encoding)
    columns = dict(zip(keys, table.columns, strict=True))
    signals = [column.name for role, column in columns.items() if role not in ("time", "run")]
    if repeated := [name for name in signals if signals.count(name) > 1]:
        raise ValueError(
            f"Column {repeated[0]!r} is given twice as an input or the output. Give it once."
        )
    report.rows += len(table.columns[0].cells)
    report.notes += table.notes
    return columns


def _split_runs(
    columns: dict[Any, Column], inputs: Array, readings: Array, stamps: Stamps, report: LogReport
) -> Iterator[_Run]:
    rows, codes, labels = np.arange(len(inputs)), np.zeros(len(inputs), dtype=int), [""]
    if "run" in columns:
        text = columns["run"].cells.astype(object).fillna("").map(str).str.strip()
        if (text == "").any():
            raise columns["run"].complaint(
                (text == "").to_numpy(), "names no run. Label every row."
            )
        codes, distinct = pd.factorize(text)
        labels = list(distinct)
        if np.count_nonzero(np.diff(codes)) > len(codes) / 2:  # runs logged at once, in turns
            rows = np.argsort(codes, kind="stable")
    complete = ~np.isnan(stamps.values) & ~np.isnan(inputs).any(axis=1)
    report.incomplete_rows += int(np.sum(~complete))
    for stretch in np.split(rows, np.flatnonzero(np.diff(codes[rows])) + 1):
        kept = stretch[complete[stretch]]
        times = stamps.values[kept].astype(float)
        if len(backward := np.flatnonzero(np.diff(times) < 0)):
            column, (before, after) = columns["time"], kept[backward[0] : backward[0] + 2]
            raise ValueError(
                f"{column.place(after)}: time runs backward, to {column.cells.iloc[after]} from "
                f"{column.cells.iloc[before]} at {column.place(before)}. Correct the wrong stamp, "
                "sort the rows, or mark separate runs with --run (run= in Python)."
            )
        if len(kept):
            yield _Run(str(labels[codes[kept[0]]]), inputs[kept], readings[kept], times, stamps)


def _measure_sample_time(runs: list[_Run], name: str) -> float:
    intervals = [np.diff(run.times) * run.stamps.unit for run in runs]
    if not any(x.any() for x in intervals):
        raise ValueError(
            f"Time never advances in column {name!r}. Check that it is the time column."
        )
    each = [typical_interval(x) for x in intervals if np.count_nonzero(x) >= 20]
    if each and max(each) > (1 + SAME_RATE) * min(each):
        raise ValueError(
            f"The runs have different sample times, from {min(each):.4g} s to {max(each):.4g} s. "
            "Resample them to one, or fit them apart."
        )
    return float(f"{typical_interval(np.concatenate(intervals)):.6g}")


def _cut_at_gaps(
    run: _Run, sample_time: float, max_gap: int, report: LogReport
) -> Iterator[tuple[Array, Array, Array]]:
    """The times, inputs and readings of each chunk."""
    ticks = (run.times - run.times[0]) * (run.stamps.unit / sample_time)
    kept = ~superseded(ticks)
    times, inputs, readings = run.times[kept], run.inputs[kept], run.readings[kept]
    dropped = samples_between(ticks[kept]) - 1
    filled = (dropped > 0) & (dropped <= max_gap) & (inputs[1:] == inputs[:-1]).all(axis=1)
    breaks = np.flatnonzero((dropped > 0) & ~filled) + 1
    repeats = np.append(np.where(filled, dropped, 0) + 1, 1).astype(int)
    if repeats.sum() > _table.MAX_ROWS:
        raise ValueError(
            f"Filling the gaps would pass the limit of {_table.MAX_ROWS:,} rows. Lower max_gap."
        )
    report.repeated_stamps += int(np.sum(~kept))
    report.missing_readings += int(np.isnan(readings).sum())
    report.gaps_filled += int(filled.sum())
    report.samples_filled += int(dropped[filled].sum())
    report.gaps_split += len(breaks)
    position = np.cumsum(repeats) - repeats
    for start, stop in pairwise([0, *breaks, len(times)]):
        rows = slice(start, stop)
        logged = position[rows] - position[start]
        chunk = np.full(logged[-1] + 1, np.nan)
        chunk[logged] = readings[rows]
        yield (
            np.interp(np.arange(len(chunk)), logged, times[rows]),
            np.repeat(inputs[rows], repeats[rows], axis=0),
            chunk,
        )
