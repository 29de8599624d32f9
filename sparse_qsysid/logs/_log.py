"""Reading a log into chunks."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._utils.chunks import ON_A_GRID
from .._utils.support import Array, as_seconds, check_number
from .._utils.time_units import TIME_UNITS, unit_in
from .._utils.wording import option
from . import _table
from ._chunking import Run, cut_into_chunks, hold_advice
from ._holding import with_silences_filled
from ._joining import Joined, Signal, in_one_piece
from ._report import Log, LogReport
from ._rhythms import typical_interval
from ._rows import Keys, Names, Reader
from ._sources import open_tables
from ._table import ColumnKey, Table
from ._timeline import SAME_RATE, Grid, find_grid, nearest_samples

_Keys = ColumnKey | Sequence[ColumnKey]
_STEPPED = 0.2  # the share of rows at which inputs that are set in steps may change
_NO_ROWS = "No row of the log has all its inputs and its time. Check the columns."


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
    names: ColumnKey | None = None,
    values: ColumnKey | None = None,
    sheet: str | Sequence[str] | None = None,
) -> Log:
    """Read a log into chunks, never closing up a dropped row.

    Each row lands on an even grid of samples, within the precision of its stamp, or this refuses.
    A gap of at most `max_gap` samples becomes missing readings, unless it hides a change of an
    input that changes often. Any other gap starts a new chunk. Of rows with the same time stamp the
    last is kept. A file may hold 1 GiB, unpacked, and 20 million rows; and the grid as many
    samples.

    Parameters
    ----------
    source : path, open file, DataFrame, or a list of them
        Each is a separate run, unless none holds all the columns: then they are joined by time,
        on the clock of the readings. A file is text, JSON Lines, a workbook, a MATLAB or a Parquet
        file, perhaps packed with gzip. "-" is standard input.
    inputs : column, or list of columns
        A column is a name, in any letter case, or a number counted from 1. Where a frame has that
        number as a label, it means the label. "FILE:COLUMN" means that column of that file alone.
        Inputs may be numbers, True/False or on/off.
    output : column, list of columns, or None
        The readings. None gives missing readings throughout.
    time : column, or a date column and a time column, optional
        Seconds, epoch numbers, clock times or dates. Without it rows are taken as evenly spaced,
        unless a DataFrame is indexed by time. Two columns of plain numbers are the clock of the
        inputs and the clock of the readings.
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
    names, values : column, optional
        For a table in long format, where each row holds one signal's name and its value. `inputs`
        and `output` are then such names, and the signals are joined by time.
    sheet : str, or list of str, optional
        The sheets of a workbook to read, each as a run. By default it is the one with most of the
        columns asked for, and the report names others that have them.

    Examples
    --------
    >>> import pandas as pd
    >>> frame = pd.DataFrame({"t": [0, 1, 2, 4, 5], "u": [0, 1, 1, 1, 0], "z": [7, 7, 8, 9, 9]})
    >>> read_log(frame, inputs="u", output="z", time="t").readings[0].tolist()
    [7.0, 7.0, 8.0, nan, 9.0, 9.0]
    """
    sources = list(source) if isinstance(source, list | tuple) else [source]
    keys = Keys(
        _listed(inputs),
        _listed(output),
        _listed(time),
        _listed(run),
        _listed(names) + _listed(values),
    )
    if not sources or not keys.inputs:
        raise ValueError("source and inputs must each name at least one.")
    if keys.long and (len(_listed(names)), len(_listed(values))) != (1, 1):
        raise ValueError(
            f"For long format, give one column as {option('names')} and one as {option('values')}."
        )
    check_number("max_gap", max_gap, "[0, 100000]", whole=True)
    sample_time = None if sample_time is None else as_seconds("sample_time", sample_time)
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ","; got {decimal!r}.')
    if not isinstance(encoding, str | None):
        raise ValueError(f'encoding must be a name such as "cp1252"; got {encoding!r}.')
    unit = unit_in(time_unit) if isinstance(time_unit, str) else None
    if time_unit is not None and unit is None:
        raise ValueError(f"time_unit must be one of {', '.join(TIME_UNITS)}; got {time_unit!r}.")

    report, hold = LogReport(), bool(hold)
    reader = Reader(
        keys, report, sample_time, unit, dayfirst, decimal, timezone, _listed(missing), hold
    )
    columns, runs, joins = _read(sources, reader, encoding, _listed(sheet))
    if columns.time is None:
        report.notes.append("no time column: rows are taken as evenly spaced, with none dropped")
        grid = Grid(sample_time or 1.0, [np.diff(one.times) for one in runs])
    else:
        report.notes.append(f"time read as {runs[0].stamps.description}")
        grid = _grid(runs, columns.time, sample_time, hold)
        report.notes += [grid.note] * bool(grid.note)
    report.notes += [join.note(grid.sample_time) for join in joins[:1]]
    log = Log([], [], [], sample_time if columns.time is None else grid.sample_time, report)
    chosen = not grid.has_rhythm and (sample_time is not None or grid.is_chosen)
    for number, times, *signals in cut_into_chunks(runs, grid, max_gap, hold, chosen, report):
        pieces: Any = [(times, *signals)]
        if joins:
            patience = np.inf if hold else max_gap
            pieces = joins[number].chunks(times, signals[1], grid.sample_time, patience, report)
        logged = [(runs[number].times, column) for column in runs[number].readings.T]
        if joins and joins[number].outputs:
            logged = [(x.times, x.values) for x in joins[number].outputs]
        for times, inputs, readings in pieces:
            readings = _with_silences(logged, times, readings, report)
            _append(log, columns, runs[number], times, inputs, readings)
    if report.readings_held:
        report.notes.append(
            f"readings were logged only when they changed, so {report.readings_held} silent "
            "samples were given the reading before"
        )
    if not log.inputs:
        raise ValueError(_NO_ROWS)
    report.chunks = len(log.inputs)
    return log


def _listed(value: Any) -> list[Any]:
    if value is None:
        return []
    return [value] if isinstance(value, str) or not np.iterable(value) else list(value)


def _read(
    sources: list[Any], reader: Reader, encoding: str | None, sheets: list[str]
) -> tuple[Names, list[Run], list[Joined]]:
    """Return the names, the runs, and a join for each run if signals have clocks of their own."""
    keys = reader.keys
    asked = (keys.long or keys.inputs + keys.outputs) + keys.time + keys.run
    whole, partial = [], []
    for source in sources:
        tables = open_tables(source, asked, encoding, sheets)
        for table in tables:
            alone = len(sources) == len(tables) == 1
            has_all = alone or all(map(table.matches, keys.inputs + keys.outputs))
            if has_all and not keys.long and not reader.has_two_clocks(table):
                whole.append(reader.runs(table))
            else:
                partial.append(table)
    if partial and whole:  # a run that lacks a column, rather than a signal to join
        reader.runs(partial[0])
    if partial:
        return _join(partial, reader)
    if len({names.time is None for names, _ in whole}) > 1:
        raise ValueError(
            "Only some of the sources have a time index. Give time=, or index them all."
        )
    if not (runs := [run for _, own in whole for run in own]):
        raise ValueError(_NO_ROWS)
    return whole[0][0], runs, []


def _join(tables: list[Table], reader: Reader) -> tuple[Names, list[Run], list[Joined]]:
    keys, clock = reader.keys, ""
    wanted = keys.inputs + keys.outputs
    if len(set(wanted)) < len(wanted):
        raise ValueError("A signal is given twice as an input or the output. Give it once.")
    for key in () if keys.long else wanted:
        if not any(table.matches(key) for table in tables):
            raise reader.absence(tables, key)
    # By the run's label, and by how often the clock had restarted within it.
    runs: dict[tuple[str, int], dict[ColumnKey, list[Signal]]] = defaultdict(
        lambda: defaultdict(list)
    )
    for table in tables:
        if not keys.long and not any(map(table.matches, wanted)):
            raise reader.absence([table], wanted[0])
        restarts: dict[tuple[ColumnKey, str], tuple[int, float]] = {}
        for key, label, name, signal in reader.signals(table):
            count, end = restarts.get((key, label), (0, -np.inf))
            count += int(signal.times[0] < end)
            restarts[key, label] = count, signal.times[-1]
            runs[label, count][key].append(signal)
            clock = name if key == wanted[-1] else clock
    joins, n_inputs = [], len(keys.inputs)
    for (label, count), pieces in runs.items() or [(("", 0), {})]:
        if absent := [key for key in wanted if key not in pieces]:
            if count:
                raise ValueError(
                    f"The clock restarts, but not as often for {absent[0]!r} as for the other "
                    "signals, so their rows cannot be matched. Label runs, and give "
                    f"{option('run')}."
                )
            if keys.long and len(runs) < 2:
                raise reader.absence(tables, absent[0])
            raise ValueError(f"{absent[0]!r} has no row with a time in run {label!r}. Add some.")
        signals = [in_one_piece(pieces[key]) for key in wanted]
        joins.append(Joined(label, signals[:n_inputs], signals[n_inputs:]))
    names = [signal.name for signal in signals]
    return Names(names[:n_inputs], names[n_inputs:], clock), [join.run for join in joins], joins


def _with_silences(
    logged: list[tuple[Array, Array]], times: Array, readings: Array, report: LogReport
) -> Array:
    """Return a chunk's readings, held where an output was `logged` only when it changed."""
    if not (n_missing := np.isnan(readings).sum()):
        return readings
    pairs = zip(logged, readings.T, strict=True)
    filled = np.column_stack([with_silences_filled(*rows, times, z) for rows, z in pairs])
    report.readings_held += int(n_missing - np.isnan(filled).sum())
    return filled


def _append(log: Log, names: Names, run: Run, times: Array, inputs: Array, readings: Array) -> None:
    index = (
        pd.Index(times.astype(int)) if names.time is None else run.stamps.labels(times, names.time)
    )
    log.inputs.append(pd.DataFrame(inputs, index, names.inputs, copy=False))
    if len(names.outputs) > 1:
        log.readings.append(pd.DataFrame(readings, index, names.outputs, copy=False))
    else:
        log.readings.append(pd.Series(readings[:, 0], index, name=next(iter(names.outputs), None)))
    log.runs.append(run.label)
    for chunk in log.inputs[-1], log.readings[-1]:
        chunk.attrs[ON_A_GRID] = len(chunk)


def _grid(runs: list[Run], name: str, given: float | None, hold: bool) -> Grid:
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
                f"s. Fit them apart, or lay them on one grid with {option('sample_time')}"
                + (f" and {option('hold', True)}." if not hold else ".")
            )
    grid = find_grid(intervals, runs[0].stamps.unit, given)
    return grid or _chosen_grid(runs, intervals, name, hold)


def _chosen_grid(runs: list[Run], intervals: list[Array], name: str, hold: bool) -> Grid:
    """Return a fine grid for rows without a rhythm, if their inputs are known between them."""
    joined = np.concatenate(intervals)
    low, high = np.quantile(joined[joined > 0], [0.02, 0.98])
    fine = max(min(low, typical_interval(joined) / 2), 4 * joined.sum() / _table.MAX_ROWS)
    fine = float(f"{fine:.1g}")
    changes = sum(np.count_nonzero(np.diff(run.inputs, axis=0).any(axis=1)) for run in runs)
    if not hold and changes > _STEPPED * len(joined):
        raise ValueError(
            f"The stamps in column {name!r} lie on no even grid: most intervals are from {low:.3g} "
            f"s to {high:.3g} s. Choose one with {option('sample_time')}, such as "
            f"{fine:g}; each row then goes to its nearest sample. {hold_advice()}"
        )
    return nearest_samples(intervals, fine)._replace(is_chosen=True)
