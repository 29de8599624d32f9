"""Sheets of a workbook, as text: like a text file, each may have a title and a row of units."""

from __future__ import annotations

import csv
import datetime
import io
import zipfile
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import islice
from typing import Any

from .._utils.support import import_extra
from .._utils.wording import option
from ._table import OBJECTS, ColumnKey, Table, check_bytes, plain, unpacking
from ._text import TextTable

_TITLE_ROWS, _HEAD_ROWS = 50, 400
_LAST_FALSE_YEAR = 1904  # a time past 24 hours comes back as a date just after the epoch


def workbook_tables(
    name: str, content: bytes, keys: Sequence[ColumnKey], titles: Sequence[str]
) -> list[Table]:
    """Return the sheets with these `titles`, or without any, the likeliest sheet."""
    with unpacking(name, "workbook"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = archive.infolist()
    if not any(member.filename.startswith("xl/") for member in members):
        raise ValueError(f"{name} is an archive, not an .xlsx workbook. Unpack it, or use gzip.")
    check_bytes(name, sum(member.file_size for member in members), OBJECTS)
    load = import_extra("openpyxl", "files").load_workbook
    wanted = {plain(key) for key in keys if isinstance(key, str)}
    notes = list[str]()
    with (
        unpacking(name, "workbook"),
        closing(load(io.BytesIO(content), read_only=True, data_only=True)) as book,
    ):
        sheets = {plain(sheet.title): sheet for sheet in book.worksheets}
        absent = [title for title in titles if plain(str(title)) not in sheets]
        chosen = [sheets[key] for title in titles if (key := plain(str(title))) in sheets]
        if not titles:
            best, *others = _likeliest(book.worksheets, wanted)
            chosen = [best]
            also = ", ".join(repr(x.title) for x in others)
            notes += [f"{name}: read the sheet {best.title!r}"] * (len(sheets) > 1)
            notes += [f"{also} would also do; choose with {option('sheet')}"] * bool(others)
        texts = [_as_text(sheet, wanted, book.epoch) for sheet in chosen]
    if absent:
        known = ", ".join(repr(sheet.title) for sheet in sheets.values())
        raise ValueError(f"{name} has no sheet {absent[0]!r}. Its sheets are {known}.")
    tables: list[Table] = []
    for sheet, text in zip(chosen, texts, strict=True):
        source = f"{name}, sheet {sheet.title!r}" if titles else name
        tables.append(TextTable(source, text.encode(), keys, [*notes]))
        tables[-1].file = name
    return tables


def _likeliest(sheets: list[Any], wanted: set[str]) -> list[Any]:
    """Return those with most of the names asked for, visible if any is; the longest first."""
    ranks = [(_n_named(x, wanted), x.sheet_state == "visible") for x in sheets]
    best = [x for x, rank in zip(sheets, ranks, strict=True) if rank == max(ranks)]
    if len(best) == 1:
        return best
    sizes = {x.title: _n_cells(x) for x in best}
    return sorted((x for x in best if sizes[x.title]), key=lambda x: -sizes[x.title]) or best[:1]


def _as_text(sheet: Any, wanted: set[str], epoch: datetime.datetime) -> str:
    text, width, n_empty = io.StringIO(), _width(sheet, wanted), 0
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    for row in _rows(sheet):
        cells = [_spelled(cell, epoch) for cell in row[:width]]
        if any(cells):  # empty rows count for the numbers of lines, but not at the end
            text.write("\n" * n_empty)
            writer.writerow(cells + [""] * (width - len(cells)))
        n_empty = 0 if any(cells) else n_empty + 1
    return text.getvalue()


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # or one stray cell would pad every row out to it
    return sheet.iter_rows(values_only=True)


def _n_named(sheet: Any, wanted: set[str]) -> int:
    top = {cell for row in islice(_rows(sheet), _TITLE_ROWS) for cell in row}
    return len(wanted & {plain(str(cell)) for cell in top})


def _n_cells(sheet: Any) -> int:
    return sum(len(row) - row.count(None) for row in _rows(sheet))


def _width(sheet: Any, wanted: set[str]) -> int:
    """Up to the last column that is asked for or holds more than a stray cell."""
    counts = Counter[int]()
    for row in islice(_rows(sheet), _HEAD_ROWS):
        for number, cell in enumerate(row, 1):
            if cell is not None:
                counts[number] += 1 + (isinstance(cell, str) and plain(cell) in wanted)
    return max((number for number, count in counts.items() if count > 1), default=len(counts))


def _spelled(cell: Any, epoch: datetime.datetime) -> str:
    if isinstance(cell, datetime.datetime) and cell.year <= _LAST_FALSE_YEAR:
        days = import_extra("openpyxl.utils.datetime", "files").to_excel(cell, epoch)
        cell = datetime.timedelta(milliseconds=round(86_400_000 * days))
    if isinstance(cell, datetime.timedelta) and cell.days >= 0:
        minutes, seconds = divmod(cell.days * 86_400 + cell.seconds, 60)
        fraction = f".{cell.microseconds:06}" * bool(cell.microseconds)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}{fraction}"
    return "" if cell is None else str(cell)
