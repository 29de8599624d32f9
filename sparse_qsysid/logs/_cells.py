"""Cells of text as numbers, in the spellings that loggers and spreadsheets use."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._utils.support import Array
from .._utils.wording import option

_MISSING_WORDS = (
    "|-|--|---|\N{EN DASH}|\N{EM DASH}|.|?|na|n/a|n.a.|<na>|nan|-nan|nat|null|none|nil|missing|\\n"
    "|#n/a|#na|#value!|#div/0!|#num!|unavailable|unknown|undefined|invalid|ovf|overflow|err|error"
    "|timeout|disconnected|nodata|no data"
)
MISSING = frozenset(_MISSING_WORDS.split("|"))
_SWITCH = {"true": 1, "on": 1, "yes": 1, "high": 1, "false": 0, "off": 0, "no": 0, "low": 0}
_NUMBER = re.compile(
    r"[-+\N{MINUS SIGN}]?[.,]?\d(?:[\d.,]|[ '\xa0\u202f]\d{3}(?!\d))*(?:[eE][-+]?\d+)?"
)
_WITH_UNIT = re.compile(rf"({_NUMBER.pattern}) ?((?:[^\W\d_]|[%°*/²³])+(?:[23](?:/[a-z]+)?)?)")
_DATE = (
    r"\d{1,4}(?:[-/.]\w{1,9}[-/.]| [A-Za-z]{3,9} )\d{1,4}|[A-Za-z]{3,9}\.? \d\d?,? \d{4}|\d{8}(?=T)"
)
_TIME = r"(?:\d+(?::\d\d){1,2}|(?<=T)\d{6})(?:[.,]\d+)?(?: ?[AaPp][Mm])?"
_ZONE = r" ?(?:Z|[A-Z]{3,4}|[-+][\d:]{2,5})"
ELAPSED = re.compile(r"-?\d+ days?,? \+?\d+:\d\d:[\d.]+|P(?:\d+D)?T[\d.HMS]+")
_MOMENT = re.compile(rf"(?:(?:[A-Za-z]{{3,9}},? )?(?:{_DATE}))?(?:,?[ T]?{_TIME}(?:{_ZONE})?)?")
_SINGLE_PRECISION = 1e-7
_GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+"


@dataclass(frozen=True)
class Column:
    """Cells as they were found, and where each stands."""

    name: str
    cells: pd.Series
    source: str
    lines: Array
    decimal: str | None = None
    unit: str = ""  # from a row of units

    def place(self, row: int) -> str:
        return f"{self.source} {self.lines[row]}"

    def complaint(self, bad: Array, problem: str) -> ValueError:
        """Return an error about the first cell in the mask `bad`."""
        row = int(np.argmax(bad))
        cell = str(self.cells.iloc[row])[:60]
        return ValueError(f"{self.place(row)}: {cell!r} in column {self.name!r} {problem}")

    def text(self) -> pd.Series:
        """Trimmed text, with "" for a missing cell."""
        return pd.Series([_text(cell) for cell in self.cells.tolist()], dtype=object)

    def sample(self) -> pd.Series:
        """Return the text of some cells that are present, from all over the column."""
        text = replace(self, cells=self.cells.iloc[:: len(self.cells) // 500 + 1]).text()
        return text[text != ""]


def _text(cell: object) -> str:
    text = str(cell).strip()
    return "" if text.lower() in MISSING else text


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in MISSING


def split_unit(cell: str) -> tuple[str, str]:
    """Return a number and the unit after it; all other text has none."""
    match = None if _NUMBER.fullmatch(cell) else _WITH_UNIT.fullmatch(cell)
    return (match[1], match[2]) if match else (cell, "")


def looks_like_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(split_unit(cell.strip())[0]))


def looks_like_data(cell: str) -> bool:
    """Return whether a cell is a number, a switch position or a time, rather than a name."""
    text = cell.strip()
    return bool(text) and (
        looks_like_number(text)
        or text.lower() in _SWITCH
        or bool(_MOMENT.fullmatch(text) or ELAPSED.fullmatch(text))
    )


def decimal_marks(
    samples: dict[Any, Iterable[Any]], separator: str, given: str | None
) -> dict[Any, str | None]:
    """Return each column's decimal mark: the one given, or that it or another proves."""
    if given:
        return dict.fromkeys(samples, given)
    marks = {key: _proven_mark(cells, separator) for key, cells in samples.items()}
    shared = "," if "," in marks.values() else "." if "." in marks.values() else None
    return {key: mark or shared for key, mark in marks.items()}


def _proven_mark(sample: Iterable[Any], separator: str) -> str | None:
    texts = {cell.strip() for cell in sample if isinstance(cell, str)}
    cells = [split_unit(text)[0] for text in texts if looks_like_number(text)]
    for mark, other in ",.", ".,":
        last = (cell for cell in cells if cell.rfind(mark) > cell.rfind(other))
        if any(not re.fullmatch(_GROUPED.format(mark=mark), cell) for cell in last):
            return mark
    return "," if separator == ";" and any("," in cell for cell in cells) else None


def values_of(column: Column, codes: list[Any]) -> Array:
    """Return its `numbers`, with NaN for each of the `codes`, however the file spells that."""
    words, numeric = [str(code).strip() for code in codes], []
    for word in words:
        if word.lower() not in _SWITCH:
            with suppress(ValueError):
                numeric.append(_number(word, _proven_mark([word], "") or column.decimal))
    if words and (column.cells.dtype.kind not in "biuf" or np.isinf(numeric).any()):
        column = replace(column, cells=column.cells.astype(object).mask(column.text().isin(words)))
    values = numbers(column)[0]
    for code in filter(np.isfinite, numeric):
        values = np.where(np.abs(values - code) <= _SINGLE_PRECISION * abs(code), np.nan, values)
    return values


def numbers(column: Column) -> tuple[Array, str]:
    """Floats, with NaN for a missing cell and 1 or 0 for a switch; and the unit after them."""
    kind, unit = column.cells.dtype.kind, ""
    if kind in "cmM":
        raise ValueError(
            f"Column {column.name!r} holds {column.cells.dtype} values, not real numbers."
        )
    if kind in "biuf":
        values = column.cells.to_numpy(dtype=float, na_value=np.nan)
    else:
        values, unit = _spelled_numbers(column)
    if np.isinf(values).any():
        raise column.complaint(np.isinf(values), "is infinite. Correct it, or leave it empty.")
    return values, unit


def _spelled_numbers(column: Column) -> tuple[Array, str]:
    cells = column.cells.astype(object)
    try:
        codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    except TypeError:  # a cell holds a list
        many = ~cells.map(pd.api.types.is_hashable).to_numpy(bool)
        raise column.complaint(many, "is not one number. Give each value a column.") from None
    values, units = np.empty(len(distinct)), {}
    for code, cell in enumerate(distinct):
        text, unit = split_unit(_text(cell))
        try:
            plain = isinstance(cell, int | float | np.number)
            values[code] = cell if plain else _number(text, column.decimal)
        except (ValueError, OverflowError):
            problem = (
                "is not a number. Correct it, or if it marks a missing one, declare it with "
                f"{option('missing')}."
            )
            if looks_like_number(text):
                problem = (
                    "has a comma or point that may be the decimal mark or may separate thousands. "
                    f"Settle it with {option('decimal')}, as '.' or ','."
                )
            raise column.complaint(codes == code, problem) from None
        if text and text.lower() not in _SWITCH:
            units[code] = unit
    if len(set(units.values())) > 1:
        usual = Counter(units.values()).most_common(1)[0][0]
        odd = np.isin(codes, [code for code, unit in units.items() if unit != usual])
        other = f"are in {usual}" if usual else "have none"
        raise column.complaint(odd, f"has another unit than the rest, which {other}. Convert it.")
    return values[codes], next(iter(units.values()), "")


def _number(text: str, decimal: str | None) -> float:
    if not text or text.lower() in _SWITCH:
        return _SWITCH.get(text.lower(), np.nan)
    if text.lower().lstrip("+-") in ("inf", "infinity"):
        return np.inf
    if not _NUMBER.fullmatch(text):
        raise ValueError
    text = re.sub("[ '\xa0\u202f]", "", text).replace("\N{MINUS SIGN}", "-")
    if decimal is None:
        return float(text)
    thousands = "." if decimal == "," else ","
    whole, mark, fraction = text.partition(decimal)
    if thousands in whole and not re.fullmatch(_GROUPED.format(mark=thousands), whole):
        raise ValueError
    return float(whole.replace(thousands, "") + "." * len(mark) + fraction)
