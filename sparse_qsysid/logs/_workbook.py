"""One sheet of a workbook, as text: like a text file, it may have a title and a row of units."""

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
from ._table import OBJECTS, ColumnKey, Table, check_bytes, plain, unpacking
from ._text import TextTable

_TITLE_ROWS, _HEAD_ROWS = 50, 400
_LAST_FALSE_YEAR = 1904  # a time past 24 hours comes back as a date just after the epoch


def workbook_table(name: str, content: bytes, keys: Sequence[ColumnKey]) -> Table:
    """The sheet with most of the names asked for; of such, a visible one, and then the longest."""
    with unpacking(name, "workbook"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = archive.infolist()
    if not any(member.filename.startswith("xl/") for member in members):
        raise ValueError(f"{name} is an archive, not an .xlsx workbook. Unpack it, or use gzip.")
    check_bytes(name, sum(member.file_size for member in members), OBJECTS)
    load = import_extra("openpyxl", "files").load_workbook
    wanted, text = {plain(key) for key in keys if isinstance(key, str)}, io.StringIO()
    with (
        unpacking(name, "workbook"),
        closing(load(io.BytesIO(content), read_only=True, data_only=True)) as book,
    ):
        ranks = [(_n_named(x, wanted), x.sheet_state == "visible") for x in book.worksheets]
        best = [x for x, rank in zip(book.worksheets, ranks, strict=True) if rank == max(ranks)]
        sheet = max(best, key=_n_cells) if len(best) > 1 else best[0]
        width, writer = _width(sheet, wanted), csv.writer(text, delimiter="\t", lineterminator="\n")
        n_empty = 0
        for row in _rows(sheet):
            cells = [_spelled(cell, book.epoch) for cell in row[:width]]
            if any(cells):  # empty rows count for the numbers of lines, but not at the end
                text.write("\n" * n_empty)
                writer.writerow(cells + [""] * (width - len(cells)))
            n_empty = 0 if any(cells) else n_empty + 1
    notes = [f"{name}: read the sheet {sheet.title!r}"] * (len(ranks) > 1)
    return TextTable(name, text.getvalue().encode(), keys, notes)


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
