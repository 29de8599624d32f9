"""Dates as text, and their time zones."""

from __future__ import annotations

import re
import zoneinfo

import numpy as np
import pandas as pd

from .._utils.wording import either
from ._cells import Column

_SHORT_DATE = r"^(\d{1,2})([/.-])(\d{1,2})[/.-](\d{4}|\d{2})\b,?"
_DAY = re.compile(
    r"(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/. ](?:\d\d?|[A-Za-z]{3})[-/. ]\d{2,4})(?: 00:00:00)?"
)
_OFFSET = r":\d\d(?:[.,]\d+)? ?(?:Z|(?:UTC|GMT)?[-+]\d\d)"
_ABBREVIATION = r"(?<=[\dMm]) ?\b(?!AM|PM)([A-Z]{3,5})\b(?![-+])"
_SUMMER = re.compile(r"[A-Z]+DT|[CEWM]EST|MESZ|BST|IST")


def is_day(cells: list[object]) -> bool:
    """Return whether a column holds dates with no time of day."""
    return 2 * sum(bool(_DAY.fullmatch(str(cell).strip())) for cell in cells) > len(cells)


def read_dates(
    column: Column, dayfirst: bool | None, form: str = "ISO8601"
) -> tuple[pd.Series, bool]:
    """Return the dates, and whether they are a wall clock's, which daylight saving can move."""
    sample = column.sample()
    zoned = bool(sample.str.contains(_OFFSET).any())
    text = column.cells
    if sample.str.fullmatch(r"[-\d:T .+Z]+").all() and sample.str.match(r"\d{4}").all():
        dates = pd.to_datetime(text, format=form, utc=True, errors="coerce")  # the quick way
        if (dates.isna() == text.isna()).all():
            return dates if zoned else dates.dt.tz_localize(None), True
    text, summer = _year_first(column, dayfirst), None
    if sample.str.contains(r":\d\d,\d").any():
        text = text.str.replace(",", ".", regex=False)
    if not zoned and sample.str.contains(r":\d\d(?:\.\d+)?(?: [AP]M)? ?[A-Z]{3,5}\b").any():
        # Abbreviations are ambiguous, but only the change to and from summer time matters.
        names = text.str.extract(_ABBREVIATION)[0]
        text = text.str.replace(_ABBREVIATION, "", regex=True)
        summer = names.str.fullmatch(_SUMMER.pattern)
        summer = (summer.eq(True) & (names.nunique() > 1)).astype(int)
        if names.nunique() > 1 and names[summer == 0].nunique() != 1:
            raise column.complaint(
                (names != names.dropna().iloc[0]).to_numpy() & names.notna().to_numpy(),
                "is in another time zone than the rest. Use offsets such as +01:00.",
            )
        zoned = bool(names.dropna().isin(["UTC", "GMT"]).all())
    dates = pd.to_datetime(text, format=form, utc=True, errors="coerce").dt.as_unit("us").copy()
    left = text[dates.isna()]
    # The lenient parser must see a year, must not swap a month above 12 for the day, and must not
    # meet a word that it would drop as an unknown zone.
    left = left[
        left.str.contains(r"\d{4}|\d-[A-Za-z]{3}-\d")
        & ~left.str.match(r"\d{4}[-/](?:1[3-9]|[2-9]\d)")
        & ~left.str.contains(r":\d\d(?:\.\d+)? ?(?![AaPp][Mm]\b|Z\b)[A-Za-z]+\b(?![-+])")
    ]
    if len(left):
        left = left.str.replace(r"(?:UTC|GMT)(?=[-+])", "", regex=True)
        lenient = pd.to_datetime(left, format="mixed", utc=True, errors="coerce")
        dates[left.index] = lenient.dt.as_unit("us")
    if (bad := (dates.isna() & (text != "")).to_numpy()).any():
        raise column.complaint(
            bad, "is not a time. Use seconds, epoch numbers or dates like 2024-01-31 12:30:05."
        )
    if summer is not None:
        dates -= pd.to_timedelta(summer, unit="h")
    return dates if zoned else dates.dt.tz_localize(None), summer is None


def localized(column: Column, dates: pd.Series, timezone: str) -> pd.Series:
    """Wall-clock dates in their zone. A repeated hour is summer time until the clock goes back."""
    try:
        zone = zoneinfo.ZoneInfo(timezone)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, TypeError, OSError) as error:
        raise ValueError(
            f'timezone must be a name such as "Europe/Berlin"; got {timezone!r}.'
        ) from error
    early, late = (
        dates.dt.tz_localize(zone, ambiguous=np.full(len(dates), summer), nonexistent="NaT")
        for summer in (True, False)
    )
    if (bad := (early.isna() & dates.notna()).to_numpy()).any():
        raise column.complaint(
            bad, f"does not exist in {timezone}, whose clocks skip it. Check the zone."
        )
    twice = np.flatnonzero((early != late) & dates.notna())
    seconds = (dates - dates.min()).dt.total_seconds().to_numpy()
    direction = -1 if np.nansum(np.sign(np.diff(seconds))) < 0 else 1
    winter = np.zeros(len(dates), dtype=bool)
    for night in np.split(twice, np.flatnonzero(np.abs(np.diff(seconds[twice])) > 7200) + 1):
        night = night[::direction]
        steps = np.diff(seconds[night])
        back = np.flatnonzero(steps <= (-600 if len(night) > 2 else 0))
        winter[night[back[0] + 1 :] if len(back) else []] = True
    return early.where(~winter, late)


def _year_first(column: Column, dayfirst: bool | None) -> pd.Series:
    """Return the text, with each date like 31/01/2024 turned into 2024-01-31."""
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
                "is ambiguous: the day or the month may come first. Settle it with "
                f"{either('dayfirst=True or False', '--dayfirst or --monthfirst')}.",
            )
    month, day = (3, 1) if dayfirst else (1, 3)
    heads = pd.Series(distinct).str.replace(
        _SHORT_DATE, lambda m: f"{('20' + m[4])[-4:]}-{m[month]:0>2}-{m[day]:0>2}", regex=True
    )
    return heads.to_numpy(object)[codes] + text.str.slice(11)
