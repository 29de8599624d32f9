"""Units of time, in the spellings that column names use."""

from __future__ import annotations

import re

TIME_UNITS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_SPELLINGS = {
    "ns": "nsec nano nanosec nanosecond",
    "us": "usec \N{GREEK SMALL LETTER MU}s \N{GREEK SMALL LETTER MU}sec micro microsec microsecond",
    "ms": "msec milli millisec millisecond",
    "s": "sec second",
    "min": "minute",
    "h": "hr hour",
    "d": "day",
}
_WORDS = {
    word + plural: unit
    for unit, words in _SPELLINGS.items()
    for word in (unit, *words.split())
    for plural in ("", "s")[: 1 + (len(word) > 2 or word == "hr")]
}
_TIME_WORD = re.compile(r"^(?:timestamp|time|uptime|elapsed|stamp|ticks?|t)")


def unit_in(name: str) -> str | None:
    """Return the unit in a name such as ``time_ms``, ``TIME [MS]`` or ``msSinceBoot``."""
    if unit := _WORDS.get(name.strip(" ()[]").casefold()):
        return unit
    last = re.findall(r"[^\W\d_]+", name.casefold())[-1:]
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())
    if "of" in words:  # as in "second of day"
        last, words = [], words[: words.index("of")]
    tails = [*last, *words[-1:], *(_TIME_WORD.sub("", word) for word in last if word != "ts")]
    # A single letter counts only at the end.
    return next(
        (_WORDS[x] for x in (*tails, *(x for x in words if len(x) > 1)) if x in _WORDS), None
    )
