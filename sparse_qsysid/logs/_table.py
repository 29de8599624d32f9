"""Named columns out of a text file or a DataFrame, however it was saved."""

from __future__ import annotations

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from .._support import Array, PathLike
from ._cells import Column, is_missing, looks_like_data

MAX_BYTES, MAX_ROWS = 4 * 2**30, 50_000_000

ColumnKey: TypeAlias = str | int
_Row: TypeAlias = tuple[int, list[str]]  # a line number, and the cells

_SPACES = " "
_SEPARATORS = (";", "\t", ",", "|", _SPACES)
_SAMPLE_LINES = 400
_COMMENT = re.compile(r'"?(#(?![A-Z/0]+[!?]|N/?A)|//|%)')  # not a spreadsheet's #N/A or #DIV/0!
_WORD = re.compile(r'"[^"]*"|\d+[-/.]\w+[-/.]\d+ \d+:\S+(?: [AaPp][Mm])?|\S+')
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True)
class Table:
    """The columns asked for, in the order asked."""

    columns: list[Column]
    notes: list[str]


def from_frame(frame: pd.DataFrame, keys: Sequence[ColumnKey]) -> Table:
    """A key may also name the index."""
    _check_rows("The DataFrame", len(frame))
    labels: list[Any] = list(frame.columns)
    columns = []
    for key in keys:
        if key == frame.index.name and key not in labels:
            name, values = str(key), frame.index.to_series()
        else:
            exact = labels.count(key) == 1
            position = (
                labels.index(key) if exact else _find(key, list(map(str, labels)), "the DataFrame")
            )
            name, values = str(labels[position]), frame.iloc[:, position]
        columns.append(
            Column(name, values.reset_index(drop=True), "the DataFrame, row", np.arange(len(frame)))
        )
    return Table(columns, [])


def from_file(path: PathLike, keys: Sequence[ColumnKey], encoding: str | None) -> Table:
    notes: list[str] = []
    stream = _open(path, encoding, notes)
    try:
        head = list(islice(enumerate(stream, 1), _SAMPLE_LINES))
        separator = max(_SEPARATORS, key=lambda candidate: _fitness(_sample(head, candidate)))
        names, first_line = _layout(path, head, separator, keys)
        positions = [_find(key, names, str(path)) for key in keys]
        lines = chain(head[first_line - 1 :], enumerate(stream, len(head) + 1))
        numbers, cells = _collect(
            path, _rows(lines, separator), len(names), positions, separator, notes
        )
    except UnicodeError as error:
        raise ValueError(
            f"{path} is not valid {stream.encoding} text ({error}). Name its encoding with "
            "--encoding (encoding= in Python)."
        ) from error
    except csv.Error as error:
        raise ValueError(
            f"{path}, {error}. Look for a quotation mark that is not closed."
        ) from error
    columns = [
        Column(
            names[position], pd.Series(values, dtype=object), f"{path}, line", numbers, separator
        )
        for position, values in zip(positions, cells, strict=True)
    ]
    return Table(columns, notes)


def _open(path: PathLike, encoding: str | None, notes: list[str]) -> io.TextIOWrapper:
    file = Path(path)
    size = file.stat().st_size
    if size <= MAX_BYTES:
        with file.open("rb") as binary:  # a pipe shows no size
            content = binary.read() if file.is_file() else binary.read(MAX_BYTES + 1)
        size = len(content)
    if size > MAX_BYTES:
        raise ValueError(
            f"{path} is larger than the limit of {MAX_BYTES // 2**30} GiB. Split or thin it."
        )
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError(f"{path} is a workbook or an archive, not text. Save or unpack it as CSV.")
    if encoding is None:
        encoding = _detect_encoding(content)
        if encoding == "cp1252":
            notes.append(f"{path} is not UTF-8, and was read as Windows-1252")
    try:
        errors = "replace" if encoding == "cp1252" else "strict"
        return io.TextIOWrapper(io.BytesIO(content), encoding, errors)
    except LookupError as error:
        raise ValueError(
            f"encoding {encoding!r} is unknown. Try utf-8, utf-16 or cp1252."
        ) from error


def _detect_encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    even, odd = content[:400:2].count(0), content[1:400:2].count(0)
    if abs(even - odd) > min(len(content), 400) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        content.isascii() or content.decode("utf-8")
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8-sig"


def _rows(lines: Iterable[tuple[int, str]], separator: str) -> Iterator[_Row]:
    """The cells of each line that is neither blank nor a comment."""
    starts: list[int] = []  # a quoted cell may span lines

    def content() -> Iterator[str]:
        for number, line in lines:
            text = line.strip(" \t\n\x1a\ufeff\xa0")
            if starts or (text.strip(separator + ' "') and not _COMMENT.match(text)):
                starts.append(number)
                yield line.lstrip("\ufeff")

    if separator == _SPACES:
        rows: Iterable[list[str]] = (
            [word.strip('"') for word in _WORD.findall(x)] for x in content()
        )
    else:
        rows = csv.reader(content(), delimiter=separator, skipinitialspace=True)
    try:
        for cells in rows:
            if len(starts) > 1 and cells[-1].endswith("\n"):
                raise csv.Error("a quoted cell runs to the end of the file")
            yield starts[0], cells
            starts.clear()
    except csv.Error as error:
        raise csv.Error(f"line {starts[0]}: {error}") from error


def _sample(head: list[tuple[int, str]], separator: str) -> list[_Row]:
    """Each of the first lines on its own, so that a stray quote in a title does no harm."""
    return [row for line in head for row in _rows([(line[0], line[1][:100_000])], separator)]


def _filled(cells: list[str]) -> int:
    """The number of cells, not counting empty ones at the end."""
    return next((n for n in range(len(cells), 0, -1) if cells[n - 1].strip()), 0)


def _fitness(rows: list[_Row]) -> float:
    """How much the later rows look like a table of numbers."""
    body = [cells[: _filled(cells)] for _, cells in rows[len(rows) // 2 :]]
    return sum(sum(map(looks_like_data, cells)) / len(cells) for cells in body if len(cells) > 1)


def _layout(
    path: PathLike, head: list[tuple[int, str]], separator: str, keys: Sequence[ColumnKey]
) -> tuple[list[str], int]:
    """The columns' names (their numbers, if there is no header), and the first line of data."""
    rows = _sample(head, separator)
    if not _fitness(rows):
        raise ValueError(
            f"{path} holds no table of numbers. A log needs two columns or more, separated by "
            "commas, semicolons, tabs or spaces."
        )
    body = [cells for _, cells in rows[len(rows) // 2 :]]
    width = max(Counter(map(len, body)).most_common(1)[0][0], 2)
    votes = Counter(
        n for cells in body for n, x in enumerate(cells) if looks_like_data(x) or is_missing(x)
    )
    numeric = [n for n in range(width) if votes[n] > len(body) / 2]

    def kinds(cells: list[str]) -> tuple[int, int]:
        """How many cells hold data, and how many hold text where data belongs."""
        present = [cells[n] for n in numeric if n < len(cells) and not is_missing(cells[n])]
        data = sum(map(looks_like_data, present))
        return data, len(present) - data

    shortest = min(map(_filled, body))
    start = next(
        (
            n
            for n, (_, cells) in enumerate(rows)
            if len(cells) >= shortest and kinds(cells)[0] > 1 > kinds(cells)[1]
        ),
        len(rows) // 2,
    )
    # Rows just above that hold data too, if with gaps or a bad cell.
    while (
        start and len(above := rows[start - 1][1]) >= width and kinds(above)[0] >= kinds(above)[1]
    ):
        start -= 1
    first_line = rows[start][0]
    used = max(_filled(cells) for cells in body if len(cells) <= width)
    headers = _headers(head[: first_line - 1], separator, used, width)
    wanted = {_plain(key) for key in keys if isinstance(key, str)}
    # Under the header there may be a row of units; above it, a title.
    names = max(headers, key=lambda cells: len(wanted & set(map(_plain, cells))), default=[])
    names = names[: _filled(names)]
    names += [""] * (
        width - len(names) if separator == _SPACES or not names else max(used - len(names), 0)
    )
    return [name.strip() or f"column {n}" for n, name in enumerate(names, 1)], first_line


def _headers(
    lines: list[tuple[int, str]], separator: str, used: int, width: int
) -> list[list[str]]:
    """Lines above the data that could name its columns, likeliest first."""
    plain: list[list[str]] = []
    commented: list[list[str]] = []
    for number, line in reversed(lines):
        comment = _COMMENT.match(line.strip())
        text = line.strip().lstrip("#/% ") if comment else line
        options = [cells for _, cells in _sample([(number, text)], separator)]
        if separator == _SPACES:  # names with spaces inside, set apart by wider ones
            options.append(re.split(r"\s{2,}|\t", text.strip()))
        for cells in options:
            fits = len(cells) == width if separator == _SPACES else len(cells) >= used
            if fits and _filled(cells) > 1:
                (commented if comment else plain).append(cells)
    return plain + commented


def _collect(
    path: PathLike,
    rows: Iterator[_Row],
    width: int,
    positions: list[int],
    separator: str,
    notes: list[str],
) -> tuple[Array, list[list[str]]]:
    """The line numbers, and the cells at `positions`."""
    numbers: list[int] = []
    columns: list[list[str]] = [[] for _ in positions]
    picks = list(zip(positions, columns, strict=True))
    # Without separators to count, any absent cell may have shifted the others.
    needed = width if separator == _SPACES else max(positions) + 1
    for number, cells in rows:
        if len(cells) < needed or (len(cells) > width and _filled(cells) > width):
            if len(cells) < needed and next(rows, None) is None:
                notes.append(f"{path}: line {number}, the last, is cut short and was left out")
                break
            raise ValueError(
                f"{path}, line {number}: found {_filled(cells)} cells where the table has {width} "
                "columns. Mend or remove the line."
            )
        numbers.append(number)
        for position, column in picks:
            column.append(cells[position])
        if len(numbers) > MAX_ROWS:
            break
    _check_rows(str(path), len(numbers))
    return np.array(numbers), columns


def _check_rows(source: str, count: int) -> None:
    if count > MAX_ROWS:
        raise ValueError(
            f"{source} has more rows than the limit of {MAX_ROWS:,}. Split or thin it."
        )
    if not count:
        raise ValueError(f"{source} has no rows of data.")


def _plain(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _find(key: ColumnKey, names: list[str], source: str) -> int:
    """A column by its name, then by its name in any case or padding, then by its number."""
    matches: list[Any] = []
    if isinstance(key, str):
        matches = [n for n, name in enumerate(names) if name == key]
        matches = matches or [n for n, name in enumerate(names) if _plain(name) == _plain(key)]
    if not matches and str(key).isdecimal() and 1 <= int(key) <= len(names):
        matches = [int(key) - 1]
    if len(matches) == 1:
        return int(matches[0])
    listing = ", ".join(
        str(n) if name == f"column {n}" else f"{n} {name!r}" for n, name in enumerate(names, 1)
    )
    problem = "more than one column" if matches else "no column"
    raise ValueError(
        f"{source} has {problem} {key!r}. Give a name or a number; its columns are: {listing}."
    )
