"""Marks that are no part of a table, taken out of a text without changing its line numbers."""

from __future__ import annotations

import io
import re
from itertools import islice

_HEAD_LINES, _NAME_LINES = 400, 50
_OPENING = re.compile(rb"^[ \t]*(?:\w+ *= *)?[\[({]+(?=[ \t]*(?:[-+.\d]|$))", re.MULTILINE)
_CLOSING = re.compile(rb"(?:(?<=[\d.\n])[ \t]*[\])}]+[,;]?|;)[ \t]*$", re.MULTILINE)
_BROKEN_NAME = re.compile(rb'(?:^|(?<=[,;\t]))"[^"\n]*(?:\n[^"\n]{0,80}){1,3}"(?=[,;\t\n])', re.M)
_NUMBER_LINE = re.compile(rb"^[-+]?\d", re.MULTILINE)


def tidied(content: bytes) -> bytes:
    """Return the text without brackets around rows, a tab after commas, or breaks in names."""
    head = [line.strip() for line in islice(io.BytesIO(content), _HEAD_LINES)]
    body = [line for line in head if line][-60:]
    body = body[len(body) // 2 :]
    opened = sum(bool(_OPENING.match(line)) for line in body)
    enclosed = content[-200:].rstrip(b"\n ;").endswith(b"]") and any(map(_OPENING.match, head))
    if enclosed or 2 * min(opened, sum(bool(_CLOSING.search(x)) for x in body)) > len(body):
        content = _CLOSING.sub(b"", _OPENING.sub(b"", content))
    elif 2 * sum(line.find(b";") == len(line) - 1 for line in body) > len(body):
        content = re.sub(rb";[ \t]*$", b"", content, flags=re.MULTILINE)
    if body and all(line.count(b",\t") == line.count(b"\t") > 0 for line in body[:-1] or body):
        content = content.replace(b",\t", b",")
    top = b"".join(islice(io.BytesIO(content), _NAME_LINES))
    top = top[: first.start()] if (first := _NUMBER_LINE.search(top)) else top
    if not _BROKEN_NAME.search(top):
        return content
    joined = _BROKEN_NAME.sub(lambda name: name[0].replace(b"\n", b" "), top)
    return b"\n" * (top.count(b"\n") - joined.count(b"\n")) + joined + content[len(top) :]
