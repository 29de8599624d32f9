"""Time stamps as seconds: plain numbers, epoch numbers, clock times or dates."""

from __future__ import annotations

import re
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._support import Array
from ._cells import Column, looks_like_number, numbers

TIME_UNITS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_UNIT_WORDS = {"millis": "ms", "msec": "ms", "micros": "us", "\N{GREEK SMALL LETTER MU}s": "us"}
_UNIT_WORDS |= {"milliseconds": "ms", "minutes": "min", "hours": "h", "days": "d"}
_DAY = TIME_UNITS["d"]
_SHORT_DATE = r"^(\d{1,2})([/.-])(\d{1,2})[/.-](\d{4}|\d{2})\b,?"
_CLOCK = r"(\d+):(\d\d)(?::(\d\d))?([.,]\d+)?(?: ?([AaPp])[Mm])?"


@dataclass(frozen=True)
class Stamps:
    """`values` times `unit` are seconds, counted from `origin` if they are dates."""

    values: Array
    unit: float
    origin: pd.Timestamp | None
    description: str

    def labels(self, values: Array, name: str) -> pd.Index:
        """An index in the log's own terms."""
        if self.origin is None:
            return pd.Index(values, name=name)
        return (self.origin + pd.to_timedelta(values, unit="s").round("us")).rename(name)


def read_stamps(
    column: Column, decimal: str | None, dayfirst: bool | None, unit: str | None
) -> Stamps:
    if column.cells.dtype.kind == "M":
        return _from_dates(column.cells)
    if column.cells.dtype.kind == "m":
        return Stamps(column.cells.dt.total_seconds().to_numpy(), 1.0, None, "durations")
    head = Column(column.name, column.cells.iloc[:200], column.source, column.lines).text()
    head = head[head != ""]
    if head.str.fullmatch(r"(?:19|20)\d\d[01]\d[0-3]\d[0-2]\d[0-5]\d[0-5]\d").all() and len(head):
        return _from_dates(_dates(column, column.text(), "%Y%m%d%H%M%S"))
    if (
        column.cells.dtype.kind in "iuf"
        or not len(head)
        or head.map(looks_like_number).mean() > 0.5
    ):
        values = numbers(column, decimal)
        unit = unit or _guess_unit(column.name, values)
        return Stamps(values, TIME_UNITS[unit], None, f"numbers in {unit}")
    if head.str.fullmatch(_CLOCK).mean() > 0.5:
        return Stamps(_clock_seconds(column), 1.0, None, "clock times")
    text = _year_first(column, dayfirst)
    if head.str.contains(r":\d\d,\d").any():
        text = text.str.replace(",", ".", regex=False)
    return _from_dates(_dates(column, text, "ISO8601"))


def _guess_unit(name: str, values: Array) -> str:
    """From the size of an epoch number, else from a unit that ends the column's name."""
    size = np.median(np.abs(np.nan_to_num(values)))
    for unit in ("ns", "us", "ms", "s"):
        if 6e8 < size * TIME_UNITS[unit] < 4e9:  # the years 1989 to 2096
            return _unit_in(name) or unit
    return _unit_in(name) or "s"


def _unit_in(name: str) -> str | None:
    word = ["", *re.findall(r"[^\W\d_]+", name.casefold())][-1]
    return word if word in TIME_UNITS else _UNIT_WORDS.get(word)


def _clock_seconds(column: Column) -> Array:
    text = column.text()
    parts = text.str.extract(f"^{_CLOCK}$")
    if (bad := (parts[0].isna() & (text != "")).to_numpy()).any():
        raise column.complaint(bad, "is not a time like 12:30:05. Correct it, or remove the line.")
    first, second, third = (parts[n].astype(float).to_numpy() for n in range(3))
    fraction = parts[3].fillna("0").str.replace(",", ".").astype(float).to_numpy()
    hours = np.where(parts[4].isna(), first, first % 12 + 12 * parts[4].isin(["P", "p"]).to_numpy())
    seconds = 3600 * hours + 60 * second + np.nan_to_num(third)
    # Two fields with a fraction are minutes and seconds.
    seconds = np.where(parts[2].isna() & parts[3].notna(), 60 * first + second, seconds) + fraction
    drops = np.diff(pd.Series(seconds).ffill().to_numpy(), prepend=np.nan)
    return seconds + _DAY * np.cumsum(drops < -23 / 24 * _DAY)  # midnight


def _year_first(column: Column, dayfirst: bool | None) -> pd.Series:
    """The text, with each date like 31/01/2024 turned into 2024-01-31."""
    text = column.text()
    codes, distinct = pd.factorize(text.str.slice(0, 11))
    parts = pd.Series(distinct).str.extract(_SHORT_DATE)
    if parts[0].isna().all():
        return text
    first, second = parts[0].astype(float), parts[2].astype(float)
    if dayfirst is None:
        dayfirst = bool((first > 12).any() or ((parts[1] == ".").any() and not (second > 12).any()))
        doubtful = ((first != second) & first.notna()).to_numpy()[codes]
        if not dayfirst and not (second > 12).any() and doubtful.any():
            raise column.complaint(
                doubtful,
                "is ambiguous: the day or the month may come first. Settle it with --dayfirst or "
                "--monthfirst (dayfirst=True or False in Python).",
            )
    month, day = (3, 1) if dayfirst else (1, 3)
    return text.str.replace(
        _SHORT_DATE, lambda m: f"{('20' + m[4])[-4:]}-{m[month]:0>2}-{m[day]:0>2}", regex=True
    )


def _dates(column: Column, text: pd.Series, form: str) -> pd.Series:
    """Parse in one `form`, which is quick, and whatever is left one by one."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a cell that pandas doubts becomes NaT, and an error below
        dates = pd.to_datetime(text, format=form, utc=True, errors="coerce").dt.as_unit("us")
        left = text[dates.isna()]
        # The lenient parser must see a year, and must not swap a month above 12 for the day.
        left = left[
            left.str.contains(r"\d{4}|\d-[A-Za-z]{3}-\d")
            & ~left.str.match(r"\d{4}[-/](?:1[3-9]|[2-9]\d)")
        ]
        if len(left):
            others = pd.to_datetime(left, format="mixed", utc=True, errors="coerce")
            dates[left.index] = others.dt.as_unit("us")
    if (bad := (dates.isna() & (text != "")).to_numpy()).any():
        raise column.complaint(
            bad, "is not a time. Use seconds, epoch numbers or dates like 2024-01-31 12:30:05."
        )
    zoned = text.iloc[:200].str.contains(r":\d\d(?:\.\d+)? ?(?:Z|UTC|GMT|[-+]\d\d)").any()
    return dates if zoned else dates.dt.tz_localize(None)


def _from_dates(dates: pd.Series) -> Stamps:
    present = dates.dropna()
    origin = present.iloc[len(present) // 2] if len(present) else pd.Timestamp(0)
    return Stamps((dates - origin).dt.total_seconds().to_numpy(), 1.0, origin, "dates")
