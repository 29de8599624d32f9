"""Time stamps as seconds: plain numbers, epoch numbers, clock times or dates."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._utils.support import Array
from .._utils.time_units import TIME_UNITS, unit_in
from .._utils.wording import option
from ._cells import ELAPSED, Column, looks_like_number, numbers
from ._dates import is_day, localized, read_dates

_DAY = TIME_UNITS["d"]
_CLOCK = r"(\d+):(\d\d)(?::(\d\d))?([.,]\d+)?(?: ?([AaPp])[Mm])?"
# The numbers of the days from 1990 to 2049.
_SERIAL_DATES = {"a spreadsheet's": (32874, 54789), "MATLAB's": (726834, 748749)}


@dataclass(frozen=True)
class Stamps:
    """`values` times `unit` are seconds, counted from `origin` if they are dates."""

    values: Array
    unit: float
    description: str
    origin: pd.Timestamp | None = None
    periods: tuple[float, ...] = ()  # of `values`, after which the clock may start again at zero
    counter: bool = False  # whether it counts from a start, and so from zero after a restart
    local: bool = False  # whether these are dates on a wall clock, in a zone not known

    def labels(self, values: Array, name: str) -> pd.Index:
        """Return an index in the log's own terms."""
        if self.origin is None:
            return pd.Index(values, name=name)
        elapsed = pd.to_timedelta(np.round(values * 1e6).astype(np.int64), unit="us")
        return (self.origin + elapsed).rename(name)


def is_clock(cells: list[object]) -> bool:
    return 2 * sum(bool(re.fullmatch(_CLOCK, str(cell).strip())) for cell in cells) > len(cells)


def read_stamps(
    columns: list[Column], dayfirst: bool | None, unit: str | None, timezone: str | None
) -> Stamps:
    """Return the stamps in one column, or in a date and a time of day."""
    column = columns[0]
    if len(columns) == 2:
        day, clock = columns if is_day(column.sample().tolist()) else columns[::-1]
        days = day.text().str.removesuffix(" 00:00:00")
        times = clock.text()
        joined = (days + " " + times).where((days != "") & (times != ""), "")
        column = replace(clock, name=f"{day.name} and {clock.name}", cells=joined)
    if column.cells.dtype.kind == "M":
        return _from_dates(column, column.cells, timezone, True)
    if column.cells.dtype.kind == "m":
        return Stamps(column.cells.dt.total_seconds().to_numpy(), 1.0, "durations", counter=True)
    sample = column.sample().str.removesuffix(".0")
    if (
        len(sample)
        and sample.str.fullmatch(r"(?:19|20)\d\d[01]\d[0-3]\d[0-2]\d[0-5]\d[0-5]\d").all()
    ):
        digits = replace(column, cells=column.text().str.removesuffix(".0"))
        return _from_dates(column, read_dates(digits, None, "%Y%m%d%H%M%S")[0], timezone, True)
    if (
        column.cells.dtype.kind in "iuf"
        or not len(sample)
        or sample.map(looks_like_number).mean() > 0.5
    ):
        return _from_numbers(column, unit)
    if is_clock(column.sample().tolist()):
        return _from_clock(column, unit)
    if sample.str.fullmatch(ELAPSED).mean() > 0.5:
        text = column.text()
        seconds = pd.to_timedelta(text, errors="coerce").dt.total_seconds().to_numpy()
        if (bad := np.isnan(seconds) & (text != "").to_numpy()).any():
            raise column.complaint(bad, "is not a duration like 0 days 00:01:05. Correct it.")
        return Stamps(seconds, 1.0, "durations", counter=True)
    dates, on_wall_clock = read_dates(column, dayfirst)
    return _from_dates(column, dates, timezone, on_wall_clock)


def _from_numbers(column: Column, unit: str | None) -> Stamps:
    """Return stamps in the unit given, or else that in the cells, the row of units or the name."""
    values, suffix = numbers(column)
    for text, where in (suffix, "after its numbers"), (column.unit, "in the row of units"):
        if not unit and text.strip(" -") and not (unit := unit_in(text)) and text is suffix:
            raise ValueError(
                f"Column {column.name!r} has {text!r} {where}, which is no unit of time. Check the "
                f"column, or give {option('time_unit')}."
            )
    name = re.sub(r"\b\w\(\d+\)$", "", column.name)  # a matrix may be called d, h or s
    unit = unit or unit_in(name)
    some = values[:: len(values) // 1000 + 1]
    size = float(np.median(np.abs(np.nan_to_num(some))))
    # As an epoch number, it must fall in the years 1989 to 2096.
    epoch = next((x for x in ("ns", "us", "ms", "s") if 6e8 < size * TIME_UNITS[x] < 4e9), None)
    for whose, days in _SERIAL_DATES.items():
        if not unit and _is_serial_date(column.name, values[:1000], *days):
            return Stamps(values, _DAY, f"{whose} dates, in days")
    dated = epoch is not None and unit in (None, epoch)
    description = f"numbers in {unit or epoch or 's'}" + " (assumed)" * (not unit and not epoch)
    periods = tuple(2.0**bits for bits in (16, 24, 30, 31, 32))
    return Stamps(values, TIME_UNITS[unit or epoch or "s"], description, None, periods, not dated)


def _is_serial_date(name: str, values: Array, first: int, last: int) -> bool:
    values = values[~np.isnan(values)]
    if len(values) < 3 or not first < values.min() <= values.max() < last:
        return False
    steps = np.abs(np.diff(values))
    step = steps[steps <= 2 * np.median(steps[steps > 0])].mean() if steps.any() else 1.0
    # As seconds, the step would be absurdly short; or it is whole minutes, and no round number.
    minutes = (
        abs(step * 1440 - round(step * 1440)) < 0.01
        and abs(step * 1000 - round(step * 1000)) > 0.02
    )
    return bool(step < 0.9e-3 or (minutes and step < 1) or "date" in name.lower())


def _from_clock(column: Column, unit: str | None) -> Stamps:
    text = column.text()
    parts = text.str.extract(f"^{_CLOCK}$")
    if (bad := (parts[0].isna() & (text != "")).to_numpy()).any():
        raise column.complaint(bad, "is not a time like 12:30:05. Correct it, or remove the line.")
    first, second, third = (parts[n].astype(float).to_numpy() for n in range(3))
    fraction = parts[3].fillna("0").str.replace(",", ".").astype(float).to_numpy()
    hours = np.where(parts[4].isna(), first, first % 12 + 12 * parts[4].isin(["P", "p"]).to_numpy())
    seconds = 3600 * hours + 60 * second + np.nan_to_num(third)
    short = parts[0].notna() & parts[2].isna()
    stated = re.sub(r"\W", "", f"{column.name}{column.unit}").lower()
    # Two fields are minutes and seconds if anything says so: a fraction, a unit, or a third later.
    stopwatch = (
        unit == "s"
        or parts[3].notna().any()
        or parts[2].notna().any()
        or re.search("(?<!h)m+ss?$|minsec", stated)
    )
    if short.any() and stopwatch and parts[4].isna().all():
        seconds = np.where(short, 60 * first + second, seconds) + fraction
        return Stamps(seconds, 1.0, "minutes and seconds", None, (3600.0,), True)
    description = "clock times"
    if short.any():
        description = (
            f"hours and minutes (for minutes and seconds, give {option('time_unit')} as 's')"
        )
    elapsed = np.nanmin(seconds[:5], initial=np.inf) < 60
    return Stamps(seconds + fraction, 1.0, description, None, (_DAY, _DAY / 2), bool(elapsed))


def _from_dates(
    column: Column, dates: pd.Series, timezone: str | None, on_wall_clock: bool
) -> Stamps:
    local = on_wall_clock and dates.dt.tz is None
    if local and timezone is not None:
        dates, local = localized(column, dates, timezone), False
    first = dates.first_valid_index()
    origin = pd.Timestamp(0) if first is None else dates.loc[first]
    return Stamps((dates - origin).dt.total_seconds().to_numpy(), 1.0, "dates", origin, local=local)
