"""Captures from a serial monitor, rewritten line for line as a plain table."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Iterator

from ._cells import is_missing, looks_like_data

_STAMP = r"(?:\d{4}-\d\d-\d\d[ T])?\d\d?:\d\d:\d\d(?:[.,]\d+)?"
_PREFIX = re.compile(rf"\s*(?:({_STAMP}) ?-?> ?|\[({_STAMP})\]:? ?)")
_NAME = r"[^\W\d][\w.()\[\]/%°-]*"
_PAIR = re.compile(rf"(?:^|[,;\t|>] *)({_NAME}(?: {_NAME})*) *[:=]|(?<= )({_NAME}) *[:=]")


def split_prefix(line: str) -> tuple[str, str]:
    """Return the time that the monitor put before a line, or nothing, and the rest."""
    match = _PREFIX.match(line)
    return (match[1] or match[2], line[match.end() :]) if match else ("", line)


def has_prefix(lines: list[str]) -> bool:
    filled = [line for line in lines if line.strip()]
    return sum(bool(_PREFIX.match(line)) for line in filled) > len(filled) / 2


def labels_in(lines: list[str]) -> list[str]:
    """Return the names of the ``name: value`` or ``name=value`` pairs, if most lines are such."""
    rows = [_pairs(split_prefix(line)[1]) for line in lines[len(lines) // 3 :] if line.strip()]
    if sum(map(bool, rows)) <= len(rows) / 2:
        return []
    counts = Counter(name for line in lines for name in _pairs(split_prefix(line)[1]))
    return [name for name, count in counts.items() if count > 1]


def labelled_rows(lines: Iterable[str], names: list[str], prefixed: bool) -> Iterator[list[str]]:
    """Yield the cells of each line; none for a message.

    A sketch may print a sample over several lines. Those are joined, at the last of them, until
    the first name comes again. A line that shares a name with the one before starts anew.
    """
    held: dict[str, str] = {}
    stamp, waiting = "", 0

    def flush() -> Iterator[list[str]]:
        yield from [[]] * (waiting - 1)
        if waiting:
            yield [stamp] * prefixed + [held.get(name, "") for name in names] if held else []

    for line in lines:
        own, rest = split_prefix(line)
        pairs = {name: value for name, value in _pairs(rest).items() if name in names}
        if pairs.keys() & held.keys() or (pairs and names[0] in pairs):
            yield from flush()
            held, waiting = {}, 0
        stamp = stamp if held else own
        held, waiting = held | pairs, waiting + 1
    yield from flush()


def _pairs(text: str) -> dict[str, str]:
    matches = list(_PAIR.finditer(text.strip()))
    ends = [match.start() for match in matches[1:]] + [None] * bool(matches)
    pairs = {
        match[1] or match[2]: text.strip()[match.end() : end].strip(" \t,;|")
        for match, end in zip(matches, ends, strict=True)
    }
    usable = any(looks_like_data(x) or (x and is_missing(x)) for x in pairs.values())
    return pairs if usable else {}
