"""JSON objects, one for each row, as a table."""

from __future__ import annotations

import json
from typing import Any

import numpy as np
import pandas as pd

from .._utils.support import Array
from ._table import OBJECTS, CellTable, Table, check_bytes, unpacking


class _ObjectTable(CellTable):
    """A column is built only when it is asked for, since each row may have keys of its own."""

    def __init__(
        self, rows: list[dict[str, Any]], source: str, notes: list[str], lines: Array | None = None
    ) -> None:
        self._rows = rows
        names = list(dict.fromkeys(key for row in rows for key in row))
        super().__init__(source, names, len(rows), notes, lines)

    def cells(self, position: int) -> pd.Series:
        return pd.Series([row.get(self.names[position], np.nan) for row in self._rows])


def json_table(name: str, content: bytes, notes: list[str]) -> Table | None:
    """Return the table for an object on each line, or one array of objects; else None."""
    check_bytes(name, len(content), OBJECTS)
    if _is_one_document(content):
        raise ValueError(
            f"{name} is one JSON object, not a row for each sample. Save it as JSON Lines or as an "
            'array of objects, as to_json(orient="records") does in pandas.'
        )
    if content.lstrip().startswith(b"["):
        with unpacking(name, "JSON array of objects"):
            rows = [_flat(row) for row in json.loads(content)]
        return _ObjectTable(rows, name, notes)
    rows, lines, broken = [], [], []
    for number, line in enumerate(content.splitlines(), 1):
        if line.lstrip().startswith(b"{"):  # all else is a message
            try:
                rows.append(_flat(json.loads(line)))
            except (ValueError, RecursionError):
                rows.append({})
                broken.append(number)
            lines.append(number)
    if len(lines) - len(broken) <= content.count(b"\n") / 10:
        return None
    if broken:
        notes.append(
            f"{name}: {len(broken)} line(s) of broken JSON left out, first line {broken[0]}"
        )
    return _ObjectTable(rows, name, notes, np.array(lines))


def _is_one_document(content: bytes) -> bool:
    try:
        return content.lstrip().startswith(b"{") and isinstance(json.loads(content), dict)
    except (ValueError, RecursionError):  # as for JSON Lines, right after the first
        return False


def _flat(row: dict[str, Any]) -> dict[str, Any]:
    """Return the row with nested objects under dotted names, last. A null is a missing cell."""
    flat = {key: np.nan if x is None else x for key, x in row.items() if not isinstance(x, dict)}
    for key, value in row.items():
        if isinstance(value, dict):
            flat |= {f"{key}.{inner}": x for inner, x in _flat(value).items()}
    return flat
