"""Cells of text as numbers, in the spellings that loggers and spreadsheets use."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._support import Array

_MISSING = frozenset(
    {
        "",
        "-",
        "--",
        "---",
        "\N{EN DASH}",
        "\N{EM DASH}",
        ".",
        "?",
        "na",
        "n/a",
        "n.a.",
        "<na>",
        "nan",
        "-nan",
    }
    | {"nat", "null", "none", "nil", "missing", "\\n", "#n/a", "#na", "#value!", "#div/0!", "#num!"}
)
_SWITCH = {"true": 1, "on": 1, "yes": 1, "high": 1, "false": 0, "off": 0, "no": 0, "low": 0}
_NUMBER = re.compile(
    r"[-+\N{MINUS SIGN}]?[.,]?\d(?:[\d.,]|[ '\xa0\u202f]\d{3}(?!\d))*(?:[eE][-+]?\d+)?"
)
_DATE = r"\d{1,4}[-/. ]\w{1,9}[-/. ]\d{1,4}|[A-Za-z]{3,9}\.? \d\d?,? \d{4}|\d{8}(?=T)"
_TIME = r"(?:\d+(?::\d\d){1,2}|(?<=T)\d{6})(?:[.,]\d+)?(?: ?[AaPp][Mm])?"
_ZONE = r" ?(?:Z|UTC|GMT|[-+][\d:]{2,5})"
_MOMENT = re.compile(rf"(?:(?:[A-Za-z]{{3,9}},? )?(?:{_DATE}))?(?:,?[ T]?{_TIME}(?:{_ZONE})?)?")
_GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+"


@dataclass(frozen=True)
class Column:
    """Cells as they were found, and where each stands."""

    name: str
    cells: pd.Series
    source: str
    lines: Array
    separator: str = ""

    def place(self, row: int) -> str:
        return f"{self.source} {self.lines[row]}"

    def complaint(self, bad: Array, problem: str) -> ValueError:
        """An error about the first cell in the mask `bad`."""
        row = int(np.argmax(bad))
        cell = str(self.cells.iloc[row])[:60]
        return ValueError(f"{self.place(row)}: {cell!r} in column {self.name!r} {problem}")

    def text(self) -> pd.Series:
        """Trimmed text, with "" for a missing cell."""
        return pd.Series([_text(cell) for cell in self.cells.tolist()], dtype=object)


def _text(cell: object) -> str:
    text = str(cell).strip()
    return "" if text.lower() in _MISSING else text


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING


def looks_like_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.strip()))


def looks_like_data(cell: str) -> bool:
    """Whether a cell is a number, a switch position or a time, rather than a name."""
    text = cell.strip()
    return bool(text) and (
        looks_like_number(text) or text.lower() in _SWITCH or bool(_MOMENT.fullmatch(text))
    )


def decimal_marks(columns: dict[Any, Column], given: str | None) -> dict[Any, str | None]:
    """Each column's decimal mark: the one given, or that it proves, or that another proves."""
    if given:
        return dict.fromkeys(columns, given)
    marks = {role: _proven_mark(column) for role, column in columns.items()}
    shared = "," if "," in marks.values() else "." if "." in marks.values() else None
    return {role: mark or shared for role, mark in marks.items()}


def _proven_mark(column: Column) -> str | None:
    sample = column.cells.iloc[:: len(column.cells) // 2000 + 1]
    cells = [cell.strip() for cell in sample if isinstance(cell, str) and looks_like_number(cell)]
    for mark, other in ",.", ".,":
        last = (cell for cell in cells if cell.rfind(mark) > cell.rfind(other))
        if any(not re.fullmatch(_GROUPED.format(mark=mark), cell) for cell in last):
            return mark
    return "," if column.separator == ";" and any("," in cell for cell in cells) else None


def numbers(column: Column, decimal: str | None) -> Array:
    """Floats, with NaN for a missing cell and 1 or 0 for a switch."""
    if column.cells.dtype.kind in "cmM":
        raise ValueError(
            f"Column {column.name!r} holds {column.cells.dtype} values, not real numbers."
        )
    try:
        values = column.cells.to_numpy(dtype=float, na_value=np.nan, copy=True)
        if decimal == "," and column.separator:
            raise ValueError
    except (TypeError, ValueError):
        values = _spelled_numbers(column, decimal)
    if np.isinf(values).any():
        raise column.complaint(np.isinf(values), "is infinite. Correct it, or leave it empty.")
    return values


def _spelled_numbers(column: Column, decimal: str | None) -> Array:
    codes, distinct = pd.factorize(column.cells, use_na_sentinel=False)
    values = np.empty(len(distinct))
    for code, text in enumerate(map(_text, distinct)):
        try:
            values[code] = _number(text, decimal)
        except ValueError:
            problem = "is not a number. Correct it, or leave it empty if it is missing."
            if looks_like_number(text):
                problem = (
                    "has a comma or point that may be the decimal mark or may separate thousands. "
                    "Settle it with --decimal . or --decimal , (decimal= in Python)."
                )
            raise column.complaint(codes == code, problem) from None
    return values[codes]


def _number(text: str, decimal: str | None) -> float:
    if not text or text.lower() in _SWITCH:
        return _SWITCH.get(text.lower(), np.nan)
    if not looks_like_number(text):
        raise ValueError
    text = re.sub("[ '\xa0\u202f]", "", text).replace("\N{MINUS SIGN}", "-")
    if decimal is None:
        return float(text)
    thousands = "." if decimal == "," else ","
    whole, mark, fraction = text.partition(decimal)
    if thousands in whole and not re.fullmatch(_GROUPED.format(mark=thousands), whole):
        raise ValueError
    return float(whole.replace(thousands, "") + "." * len(mark) + fraction)
