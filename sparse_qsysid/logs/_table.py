"""A table of any origin, and finding the columns that were asked for in it."""

from __future__ import annotations

import difflib
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import PurePath
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from .._utils.support import Array
from .._utils.wording import option
from ._cells import Column, decimal_marks

# Of the unpacked text. At these limits a read takes under 8 GB; benchmarks/reading.py has ratios.
MAX_BYTES, MAX_ROWS = 2**30, 20_000_000
OBJECTS = 0.25  # of the limit, for formats that are read as a Python object for each cell
_LISTED = 12  # columns named in a message

ColumnKey: TypeAlias = str | int


class Table(ABC):
    """`names` are those of the columns, or "column 1" and so on where the table has no header."""

    time_index: str | None = None

    def __init__(self, source: str, names: list[str], notes: list[str]) -> None:
        self.source, self.names, self.notes = source, names, notes
        self.file = source

    @abstractmethod
    def sample(self, position: int) -> list[Any]:
        """Some cells from all over a column, without the cost of reading it."""

    @abstractmethod
    def load(
        self, positions: Sequence[int], text: Sequence[int], decimal: str | None
    ) -> list[Column]:
        """Return the columns at `positions`. Those at `text` are labels, and must stay as written.

        It can be called only once, since a table may then let go of its content.
        """

    def matches(self, key: ColumnKey) -> list[int]:
        """Return the columns with this name; else in any case or padding; else this number."""
        matches: list[int] = []
        if isinstance(key, str):
            matches = [n for n, name in enumerate(self.names) if name == key]
            matches = matches or [
                n for n, name in enumerate(self.names) if plain(name) == plain(key)
            ]
        if not matches and str(key).isdecimal() and 1 <= int(key) <= len(self.names):
            matches = [int(key) - 1]
        return self.matches(column) if not matches and (column := self.within(key)) else matches

    def within(self, key: ColumnKey) -> str | None:
        """Return the COLUMN of a key "FILE:COLUMN" that names this file, folders or not."""
        own = PurePath(self.file).parts
        for file, column in qualifications(key):
            if (parts := PurePath(file).parts) and own[-len(parts) :] == parts:
                return column
        return None

    def find(self, key: ColumnKey) -> int:
        if len(matches := self.matches(key)) == 1:
            return matches[0]
        if matches:
            raise ValueError(
                f"{self.source} has more than one column {key!r}. Give the number of the one "
                f"meant: {' or '.join(str(n + 1) for n in matches[:_LISTED])}."
            )
        raise ValueError(self.why_absent(key))

    def why_absent(self, key: ColumnKey) -> str:
        names = self.names
        for position, name in enumerate(
            names[:100] if isinstance(key, str) and not key.isdecimal() else []
        ):
            cells = {plain(cell) for cell in self.sample(position) if isinstance(cell, str)}
            if plain(str(key)) in cells and len(cells) > 1:
                return (
                    f"{self.source} is in long format: {key!r} is a value of column {name[:40]!r}, "
                    f"not a column. Give that column as {option('names')}, and the one with the "
                    f"numbers as {option('values')}."
                )
        if all(name == f"column {n}" for n, name in enumerate(names, 1)):
            return (
                f"{self.source} has no column {key!r}, since no line above its data names its "
                f"{len(names)} columns. Give a number from 1 to {len(names)}."
            )
        close = difflib.get_close_matches(
            plain(str(key)), [plain(name[:80]) for name in names[:2000]], 1
        )
        hint = f" Did you mean {close[0]!r}?" if close and len(names) > _LISTED else ""
        listing = ", ".join(f"{n} {name[:40]!r}" for n, name in enumerate(names[:_LISTED], 1))
        listing += f" and {len(names) - _LISTED} more" * (len(names) > _LISTED)
        return (
            f"{self.source} has no column {key!r}.{hint} Give a name or a number; its columns are: "
            f"{listing}."
        )


class CellTable(Table):
    """A table whose cells are in memory."""

    def __init__(
        self,
        source: str,
        names: list[str],
        n_rows: int,
        notes: list[str],
        lines: Array | None = None,
    ) -> None:
        check_rows(source, n_rows)
        self._place = (
            (f"{source}, row", np.arange(n_rows)) if lines is None else (f"{source}, line", lines)
        )
        super().__init__(source, names, notes)

    @abstractmethod
    def cells(self, position: int) -> pd.Series: ...

    def sample(self, position: int) -> list[Any]:
        cells = self.cells(position)
        return cells.iloc[:: len(cells) // 2000 + 1].tolist()

    def load(
        self, positions: Sequence[int], text: Sequence[int], decimal: str | None
    ) -> list[Column]:
        marks = decimal_marks({n: self.sample(n) for n in positions if n not in text}, "", decimal)
        place, lines = self._place
        return [Column(self.names[n], self.cells(n), place, lines, marks.get(n)) for n in positions]


class FrameTable(CellTable):
    """Each level of the index that has a name or holds times is one more column."""

    def __init__(self, frame: pd.DataFrame, source: str, notes: list[str]) -> None:
        self._frame = frame
        self._labels = list(frame.columns)
        self._levels = []
        for level in map(frame.index.get_level_values, range(frame.index.nlevels)):
            name = level.name
            if self.time_index is None and (
                level.dtype.kind in "mM" or isinstance(level, pd.PeriodIndex)
            ):
                name = self.time_index = str(name or "time index")
            if name is not None and name not in self._labels:
                self._labels.append(name)
                self._levels.append(level)
        super().__init__(source, [str(label) for label in self._labels], len(frame), notes)

    def matches(self, key: ColumnKey) -> list[int]:
        return [self._labels.index(key)] if self._labels.count(key) == 1 else super().matches(key)

    def find(self, key: ColumnKey) -> int:
        position = super().find(key)
        if str(key).isdecimal() and position != int(key) - 1:
            self.notes.append(
                f"{key} was taken as a label of {self.source}: its column {position + 1}"
            )
        return position

    def cells(self, position: int) -> pd.Series:
        beyond = position - self._frame.shape[1]
        cells = self._frame.iloc[:, position] if beyond < 0 else self._levels[beyond].to_series()
        cells = cells.dt.to_timestamp() if isinstance(cells.dtype, pd.PeriodDtype) else cells
        return cells.reset_index(drop=True)


def qualifications(key: ColumnKey) -> list[tuple[str, str]]:
    """Return each way to read a key as FILE:COLUMN. Either part may hold a colon of its own."""
    text = str(key)
    return [(text[:n], text[n + 1 :]) for n, mark in enumerate(text) if mark == ":"]


@contextmanager
def unpacking(name: str, kind: str) -> Iterator[None]:
    """Turn any library's error for a damaged file into a ValueError that names it."""
    try:
        yield
    except (ImportError, MemoryError):
        raise
    except Exception as error:
        cause = str(error)[:200] or type(error).__name__
        raise ValueError(f"{name} is damaged, or not a {kind} ({cause}). Save it again.") from error


def plain(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def check_rows(source: str, count: int) -> None:
    if count > MAX_ROWS:
        raise ValueError(
            f"{source} has more rows than the limit of {MAX_ROWS:,}. Split or thin it."
        )
    if not count:
        raise ValueError(f"{source} has no rows of data.")


def check_bytes(source: str, size: int, share: float = 1.0) -> None:
    """`share` lowers the limit for a format that takes more memory to read."""
    if size > share * MAX_BYTES:
        raise ValueError(
            f"{source} is larger, unpacked, than the limit of {share * MAX_BYTES / 2**20:.0f} MiB "
            "for its format. Split or thin it."
        )
