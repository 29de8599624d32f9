"""A text file as a table: odd lines are dealt with here, and pandas parses the ordinary rows."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd

from .._utils.support import Array
from . import _serial
from ._cells import Column, decimal_marks, is_missing, looks_like_data
from ._dialect import SPACES, Dialect, filled, find_dialect, find_separator, split
from ._table import ColumnKey, Table, check_rows
from ._tidying import tidied

_HEAD_LINES, _SAMPLE_LINES = 400, 500
_BLOCK, _PARSED_ROWS = 2**20, 250_000
_NEWLINE, _QUOTE = b'\n"'
_MAX_SHORT_SHARE = 0.2  # beyond this the rows are not damaged: the table has no fixed columns
_TOTAL_ROWS = 8
_TOTAL = re.compile(
    r"(grand |sub)?(totals?|sum\w*|gesamt|averages?|avg|mean|median|min(imum)?|max(imum)?|count|"
    r"st\w*\.? ?dev\w*|std)\W*",
    re.IGNORECASE,
)
_USUAL_MISSING = ["", "nan", "NaN", "NA", "null", "n/a", "#N/A", "None"]  # the rest take longer


class TextTable(Table):
    """`content` is UTF-8, with lines that end in a line feed."""

    def __init__(
        self, source: str, content: bytes, keys: Sequence[ColumnKey], notes: list[str]
    ) -> None:
        self._whole = content.endswith(b"\n")
        content = tidied(content + b"\n"[self._whole :])
        self._content, self._dialect = _as_delimited(source, content, keys)
        super().__init__(source, self._dialect.names, notes)
        self._begins, self._counts, self._numbers = self._index()
        check_rows(source, len(self._counts))
        spread = range(0, len(self._counts), len(self._counts) // _SAMPLE_LINES + 1)
        rows = (self._cells(row) for row in {*range(min(20, len(self._counts))), *spread})
        self._sampled = [cells for cells in rows if len(cells) >= self._dialect.width]

    def find(self, key: ColumnKey) -> int:
        position = super().find(key)
        labels = self._dialect.labels
        if position < len(labels) and not any("counts from 1" in x for x in self.notes):
            self.notes.append(
                f"{self.source} labels its columns 0, 1, 2, but a number counts from 1: {key} is "
                f"the column labelled {labels[position]!r}"
            )
        return position

    def sample(self, position: int) -> list[Any]:
        return [cells[position] for cells in self._sampled if position < len(cells)]

    def load(
        self, positions: Sequence[int], text: Sequence[int], decimal: str | None
    ) -> list[Column]:
        dialect, (skipped, damaged) = self._dialect, self._sort_out()
        marks = decimal_marks(
            {n: self.sample(n) for n in positions if n not in text}, dialect.separator, decimal
        )
        comma = "," in marks.values()
        native = comma and dialect.separator != ","
        kept = np.delete(np.arange(len(self._counts)), skipped)
        check_rows(self.source, len(kept))
        width = max(len(self.names), dialect.width, int(self._counts[kept].max()))
        # A line of full width goes first, since pandas takes the number of columns from that.
        pieces: list[Any] = [dialect.separator.join("0" * width).encode() + b"\n"]
        view, start = memoryview(self._content), self._begins[0]
        blank = dialect.separator.join(["nan"] * width).encode() + b"\n"
        for row in sorted([*skipped, *damaged]):
            pieces += [view[start : self._begins[row]], blank * (row in damaged)]
            start = self._begins[row + 1]
        parts = pd.read_csv(
            io.BufferedReader(_Joined([*pieces, view[start:]])),
            sep=r"\s+" if dialect.separator == SPACES else dialect.separator,
            header=0,
            names=range(width),
            usecols=sorted(set(positions)),
            dtype=dict.fromkeys(positions if comma and not native else text, object),
            decimal="," if native else ".",
            skipinitialspace=self._content.find(b" ", self._begins[0]) >= 0,  # slow, so if need be
            skip_blank_lines=False,
            keep_default_na=False,
            na_values={n: [""] if n in text else _USUAL_MISSING for n in positions},
            low_memory=False,
            chunksize=_PARSED_ROWS,
        )
        frame = pd.concat(parts, ignore_index=True)
        self._content = b""  # parsing the stamps takes as much memory again
        if len(frame) != len(kept):
            raise ValueError(f"{self.source} has quotation marks inside its cells. Remove them.")
        frame, kept = self._without_messages(frame, kept, positions)
        place = f"{self.source}, line", self._numbers[kept]
        return [
            Column(self.names[n], frame[n], *place, marks.get(n), dialect.units[n])
            for n in positions
        ]

    def _index(self) -> tuple[Array, Array, Array]:
        """Return where each row begins and the last ends, and each row's cell count and line."""
        content = self._content
        separator = self._dialect.separator
        first = self._dialect.first
        start = sum(map(len, islice(io.BytesIO(content), first)))
        codes = np.frombuffer(content, np.uint8)
        quoted = content.find(b'"', start) >= 0
        begins = [np.array([start])]
        counts = []
        numbers = []
        lines = first
        size = _BLOCK
        while start < len(content):
            block = codes[start : content.find(b"\n", min(start + size, len(content) - 1)) + 1]
            breaks = ends = np.flatnonzero(block == _NEWLINE)
            if separator == SPACES:
                marks = np.flatnonzero(
                    np.diff(block > ord(" "), prepend=False) & (block > ord(" "))
                )
            else:
                marks = np.flatnonzero(block == ord(separator))
            if quoted:  # what lies between quotes is neither a separator nor the end of a row
                quotes = _opening_and_closing(block, separator)
                marks, ends = (x[np.searchsorted(quotes, x) % 2 == 0] for x in (marks, breaks))
                if len(quotes) % 2 and start + len(block) == len(content):
                    line = (
                        lines + np.searchsorted(breaks, ends[-1] if len(ends) else -1, "right") + 1
                    )
                    raise ValueError(
                        f"{self.source}, line {line}: a quotation mark is not closed. Close or "
                        "remove it."
                    )
                if len(quotes) % 2:
                    size *= 2
                    continue
            begins.append(start + ends + 1)
            n_cells = np.diff(np.searchsorted(marks, ends), prepend=0) + (separator != SPACES)
            counts.append(n_cells.astype(np.int32))
            last = np.searchsorted(breaks, ends) + 1 if quoted else np.arange(1, len(ends) + 1)
            numbers.append((lines + 1 + np.append(0, last[:-1])).astype(np.int32))
            start, lines = start + len(block), lines + len(breaks)
            check_rows(self.source, lines - first)
        return np.concatenate(begins), np.concatenate(counts), np.concatenate(numbers)

    def _cells(self, row: int) -> list[str]:
        line = self._content[self._begins[row] : self._begins[row + 1] - 1].decode()
        return split(line.replace("\n", " "), self._dialect.separator)

    def _sort_out(self) -> tuple[list[int], set[int]]:
        """Return the rows that are not samples, and those that are but cannot be trusted."""
        dialect, counts, numbers = self._dialect, self._counts, self._numbers
        firsts = np.frombuffer(self._content, np.uint8)[self._begins[:-1]]
        odd = (counts != dialect.width) | np.isin(firsts, list(b"#%/"))
        odd |= np.diff(self._begins) <= counts * (1 + 2 * (firsts == _QUOTE))  # all cells are empty
        messages = self._totals()
        skipped, short, odd[messages] = [*messages], set(), False
        needed = max(dialect.numeric, default=0) + 1
        widest = max(len(self.names), dialect.width)
        for row in np.flatnonzero(odd).tolist():
            cells = self._cells(row)
            data = [looks_like_data(x) or is_missing(x) for x in cells[: filled(cells)]]
            if (sum(data) <= len(data) / 2 and len(cells) != dialect.width) or not data:
                skipped.append(row)
                messages += [row] * bool(data)
            elif len(data) > widest:
                raise ValueError(
                    f"{self.source}, line {numbers[row]}: found {len(data)} cells where the table "
                    f"has {widest} columns. Mend or remove the line."
                )
            elif len(cells) < dialect.width and (
                len(data) < needed
                or dialect.separator == SPACES
                or not all(data[n] for n in dialect.numeric)
            ):
                short.add(row)  # any cell may be the lost one, and shift the others
        if len(short) > max(_MAX_SHORT_SHARE * len(counts), 2):
            raise ValueError(
                f"{self.source}, line {numbers[min(short)]}: this and {len(short) - 1} more rows "
                f"have fewer than the table's {dialect.width} cells. Keep an empty cell for each "
                "missing value."
            )
        if not (self._whole or odd[-1] or len(counts) - 1 in skipped) and self._ends_cut_off():
            short.add(len(counts) - 1)
        for rows, what in (short, "row(s) cut short"), (messages, "line(s) of text"):
            if rows:
                self.notes.append(
                    f"{self.source}: left out {len(rows)} {what}, first line {numbers[min(rows)]}"
                )
        return skipped, short

    def _totals(self) -> list[int]:
        """Return the last rows, if they begin with a word such as Total."""
        rows = range(max(len(self._counts) - _TOTAL_ROWS, 1), len(self._counts))
        words = {row: next((x for x in self._cells(row) if x.strip()), "") for row in rows}
        return [row for row, word in words.items() if _TOTAL.fullmatch(word.strip())]

    def _ends_cut_off(self) -> bool:
        """Return whether the last cell lacks digits that those above it have."""
        rows = range(max(len(self._counts) - 30, 0), len(self._counts))
        tails = [x[-1].strip() for x in map(self._cells, rows) if len(x) == self._dialect.width]
        *above, last = [x for x in tails[:-1] if not is_missing(x)] + tails[-1:] or [""]
        if len(above) < 3 or not all(map(looks_like_data, above)) or not last:
            return False
        if not looks_like_data(last) or last[-1] in ".,":
            return not is_missing(last) or last == "-"
        # What follows the units digit.
        *shapes, own = (re.sub(r"\d", "0", re.sub(r"^[-+]?\d+", "", x)) for x in (*above, last))
        if all(len(own) < len(shape) and shape.startswith(own) for shape in shapes) and (
            len(set(shapes)) == 1 or not own
        ):
            return True
        try:
            values = np.array([x.replace(",", ".") for x in (*above, last)], dtype=float)
        except ValueError:
            return False
        steps = np.abs(np.diff(values))
        lost = len(last) < min(map(len, above[-3:])) and abs(values[-1]) < abs(values[-2]) / 5
        return bool(lost and values[-1] and steps[-1] > 3 * steps[:-1].max())

    def _without_messages(
        self, frame: pd.DataFrame, rows: Array, positions: Sequence[int]
    ) -> tuple[pd.DataFrame, Array]:
        """Drop repeated headers, and text that happens to have as many cells as the table."""
        columns = [frame[n] for n in set(positions) if n in self._dialect.numeric]
        if len(columns) < 2 or any(column.dtype.kind in "biuf" for column in columns):
            return frame, rows
        text = np.arange(len(frame))
        for column in sorted(columns, key=lambda column: column.iloc[:2000].nunique()):
            codes, distinct = pd.factorize(column.iloc[text])
            words = [
                isinstance(x, str) and not (looks_like_data(x) or is_missing(x)) for x in distinct
            ]
            text = text[np.append(words, False).astype(bool)[codes]]
        if len(text):
            line = self._numbers[rows[text[0]]]
            self.notes.append(
                f"{self.source}: left out {len(text)} repeated header(s) or text, first line {line}"
            )
        return frame.drop(index=text).reset_index(drop=True), np.delete(rows, text)


class _Joined(io.RawIOBase):
    """Pieces of a large text read as one, without a copy of it."""

    def __init__(self, pieces: list[Any]) -> None:
        self._pieces = [memoryview(piece) for piece in reversed(pieces) if len(piece)]

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if not self._pieces:
            return 0
        piece = self._pieces.pop()
        size = min(len(buffer), len(piece))
        buffer[:size] = piece[:size]
        if size < len(piece):
            self._pieces.append(piece[size:])
        return size


def _opening_and_closing(block: Array, separator: str) -> Array:
    """Return the places of the quotes that enclose cells, and not of those inside a cell."""
    quotes = np.flatnonzero(block == _QUOTE)
    edges = [_NEWLINE, _QUOTE, ord(separator), ord(" ")]
    may_open = np.isin(block[quotes - 1], edges)
    if may_open[::2].all():
        return quotes
    kept: list[int] = []
    for place, opens in zip(quotes.tolist(), may_open.tolist(), strict=True):
        if opens or len(kept) % 2:
            kept.append(place)
    return np.array(kept, dtype=int)


def _as_delimited(source: str, content: bytes, keys: Sequence[ColumnKey]) -> tuple[bytes, Dialect]:
    """Return the text as pandas can parse it, with the same line numbers, and its layout."""

    def lines() -> Iterable[str]:
        return (line[:-1].decode() for line in io.BytesIO(content))

    head = list(islice(lines(), _HEAD_LINES))
    prefixed = _serial.has_prefix(head)
    labels = _serial.labels_in(head)
    if labels:
        names = ["stamp"] * prefixed + labels
        rows = _serial.labelled_rows(lines(), labels, prefixed)
        dialect = Dialect("\t", names, [""] * len(names), 0, len(names), list(range(len(names))))
        return _tabbed(rows), _name_the_stamp(dialect, prefixed)
    if prefixed:
        separator = find_separator([_serial.split_prefix(line)[1] for line in head])
        pairs = (
            (stamp, split(rest, separator)) for stamp, rest in map(_serial.split_prefix, lines())
        )
        # A line without data is a header or a message, whatever stands before it.
        content = _tabbed(
            x and [stamp if any(map(looks_like_data, x)) else "stamp", *x] for stamp, x in pairs
        )
        return content, _name_the_stamp(
            find_dialect(source, list(islice(lines(), _HEAD_LINES)), keys), True
        )
    dialect = find_dialect(source, head, keys)
    body = head[dialect.first :]
    if dialect.separator == SPACES and any(split(x, SPACES) not in ([], x.split()) for x in body):
        rest = (split(line, SPACES) for line in islice(lines(), dialect.first, None))
        return _tabbed(chain([[]] * dialect.first, rest)), replace(dialect, separator="\t")
    return content, dialect


def _name_the_stamp(dialect: Dialect, prefixed: bool) -> Dialect:
    if not prefixed or "time" in map(str.lower, dialect.names):
        return dialect
    return replace(dialect, names=["time", *dialect.names[1:]])


def _tabbed(rows: Iterable[list[str]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(rows)
    return text.getvalue().encode()
