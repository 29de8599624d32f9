"""How a text file is laid out, worked out from its first lines."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from ._cells import is_missing, looks_like_data
from ._table import ColumnKey, plain

SPACES = " "
_SEPARATORS = (";", "\t", ",", "|", SPACES)
_COMMENT = re.compile(r'"?(#(?![A-Z/0]+[!?]|N/?A)|//|%)')  # not a spreadsheet's #N/A or #DIV/0!
_WORD = re.compile(
    r'"[^"]*"|(?:\d+[-/.]\w+[-/.]\d+|\d+ days?) \d+:\S+(?: [AaPp][Mm])?'
    r"|[-+]?[\d.,]+ (?:%|°[CF]?)(?!\S)|\S+"
)
_Row = tuple[int, list[str]]  # a line's index, and its cells


@dataclass(frozen=True)
class Dialect:
    separator: str
    names: list[str]
    units: list[str]
    first: int  # the index of the first line of data
    width: int  # the cells that most lines have
    numeric: list[int]  # the columns that hold data rather than text
    labels: Sequence[str] = ()  # of a header that only numbers the columns


def split(line: str, separator: str) -> list[str]:
    """Return the cells of one line; none for a blank line or a comment."""
    text = line.strip(" \t\xa0")
    if not text.strip(separator + ' "') or _COMMENT.match(text):
        return []
    if separator == SPACES:
        return [word.strip('"') for word in _WORD.findall(line)]
    if '"' not in line:
        return line.split(separator)
    return next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True))


def filled(cells: list[str]) -> int:
    """Return the number of cells, not counting empty ones at the end."""
    return next((n for n in range(len(cells), 0, -1) if cells[n - 1].strip()), 0)


def find_separator(lines: list[str]) -> str:
    return max(_SEPARATORS, key=lambda separator: _fitness(_rows(lines[-60:], separator)))


def find_dialect(source: str, lines: list[str], keys: Sequence[ColumnKey]) -> Dialect:
    separator = find_separator(lines)
    rows = _rows(lines, separator)
    if not _fitness(rows[-60:]):
        raise ValueError(
            f"{source} holds no table of numbers in its first {max(len(lines), 1)} line(s). A log "
            "needs a row for each sample and two columns or more, separated by commas, semicolons, "
            "tabs or spaces."
        )
    body = [cells for _, cells in rows[len(rows) // 2 :][-60:]]
    width = max(Counter(map(len, body)).most_common(1)[0][0], 2)
    votes = Counter(
        n for cells in body for n, x in enumerate(cells) if looks_like_data(x) or is_missing(x)
    )
    numeric = [n for n in range(width) if votes[n] > len(body) / 2]

    def kinds(cells: list[str]) -> tuple[int, int]:
        """Return how many cells hold data, and how many hold text where data belongs."""
        present = [cells[n] for n in numeric if n < len(cells) and not is_missing(cells[n])]
        data = sum(map(looks_like_data, present))
        return data, len(present) - data

    shortest = min(filled(cells) for cells in body if len(cells) >= width or cells is body[-1])
    clean = (
        n for n, (_, x) in enumerate(rows) if len(x) >= shortest and kinds(x)[0] > 1 > kinds(x)[1]
    )
    start = next(clean, len(rows) // 2)
    # Rows just above that hold data too, if with gaps or a bad cell.
    while (
        start
        and len(above := rows[start - 1][1]) >= width
        and kinds(above)[0] >= max(kinds(above)[1], 1)
    ):
        start -= 1
    numbered = start + 1 < len(rows) and _is_numbering(rows[start][1], rows[start + 1][1])
    first = rows[start + numbered][0]
    used = max(filled(cells) for cells in body if len(cells) <= width)
    headers = _headers(lines[:first], separator, used, width) if not numbered else []
    wanted = {plain(key) for key in keys if isinstance(key, str)}
    # Under the header there may be a row of units; above it, a title.
    best = max(headers, key=lambda row: len(wanted & set(map(plain, row[1]))), default=(first, []))
    if best[0] == first - 1 and not wanted & set(map(plain, best[1])):
        best = next((row for row in headers if row[0] == first - 2), best)
    names = best[1][: filled(best[1])]
    names += [""] * (
        width - len(names) if separator == SPACES or not names else max(used - len(names), 0)
    )
    units = next(
        (
            cells
            for index, cells in rows[:start]
            if index > best[0] and len(cells) <= len(names) + 1
        ),
        [],
    )
    names = [name.strip() or f"column {n}" for n, name in enumerate(names, 1)]
    return Dialect(
        separator,
        names,
        [*units, *[""] * len(names)],
        first,
        width,
        [n for n in numeric if n < used],
        rows[start][1] if numbered else (),
    )


def _rows(lines: list[str], separator: str) -> list[_Row]:
    """Return the cells of each line. Lines are split apart, so a stray quote does no harm."""
    return [
        (n, cells) for n, line in enumerate(lines) if (cells := split(line[:100_000], separator))
    ]


def _fitness(rows: list[_Row]) -> float:
    """Return how much the later rows look like a table of numbers."""
    body = [cells[: filled(cells)][:200] for _, cells in rows[len(rows) // 2 :]]
    return sum(sum(map(looks_like_data, cells)) / len(cells) for cells in body if len(cells) > 1)


def _is_numbering(cells: list[str], below: list[str]) -> bool:
    """Return whether `cells` are the header 0, 1, 2 that pandas writes for unnamed columns."""
    cells = [cell.strip() for cell in cells]
    indexed = not cells[0]
    if cells[indexed:] != [str(n) for n in range(len(cells) - indexed)]:
        return False
    return indexed or below[0].strip() == "0" or all("." in cell for cell in below)


def _headers(lines: list[str], separator: str, used: int, width: int) -> list[_Row]:
    """Lines above the data that could name its columns, likeliest first."""
    bare: list[_Row] = []
    commented: list[_Row] = []
    for index, line in reversed(list(enumerate(lines))):
        comment = _COMMENT.match(line.strip())
        text = line.strip().lstrip("#/% ") if comment else line
        options = [split(text[:100_000], separator)]
        if separator == SPACES:  # names with spaces inside, set apart by wider ones
            options.append(re.split(r"\s{2,}|\t", text.strip()))
        for cells in options:
            fits = len(cells) == width if separator == SPACES else len(cells) >= used
            if fits and filled(cells) > 1:
                (commented if comment else bare).append((index, cells))
    return bare + commented
