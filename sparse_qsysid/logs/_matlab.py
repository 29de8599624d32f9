"""MATLAB files as tables: vectors, the columns of matrices, and the fields of structures."""

from __future__ import annotations

import io
import struct
import warnings
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
import scipy  # its slow subpackages load on first use

from .._utils.support import WARNINGS_LOCK, Array
from . import _table
from ._table import ColumnKey, FrameTable, Table, check_bytes, plain, unpacking

_LISTED = 20


class _Variables(FrameTable):
    """The vectors of one length. `lengths` has that of every vector in the file."""

    def __init__(self, vectors: dict[str, Array], source: str, lengths: dict[str, int]) -> None:
        super().__init__(pd.DataFrame(vectors), source, [])
        self._lengths = lengths

    def why_absent(self, key: ColumnKey) -> str:
        others = {name: x for name, x in self._lengths.items() if name not in self.names}
        for name, length in others.items():
            if plain(str(key)) in (plain(name), plain(name.rpartition(".")[2])):
                return (
                    f"In {self.source}, {name!r} has {length} rows and {self.names[0]!r} has "
                    f"{len(self.cells(0))}. Name a time for each length, or use vectors of one."
                )
        listing = ", ".join(map(repr, list(others)[:_LISTED]))
        listing += " and more" * (len(others) > _LISTED)
        return super().why_absent(key) + f" Of other lengths, by name: {listing}." * bool(others)

    def matches(self, key: ColumnKey) -> list[int]:
        """Return the columns that match `key`. A field also goes by its last name."""
        fields = [n for n, name in enumerate(self.names) if name.endswith(f".{key}")]
        return super().matches(key) or fields


def is_matlab(content: bytes) -> bool:
    if content.startswith(b"MATLAB"):
        return content[126:128] in (b"IM", b"MI") or b"\0" in content[:128]
    # Version 4 has no signature: five numbers describe a matrix, and its name follows.
    headers = (struct.unpack(f"{order}5i", content[:20].ljust(20)) for order in "<>")
    return any(
        0 <= kind <= 1052
        and min(rows, columns) >= 0
        and imaginary in (0, 1)
        and 1 < name <= 64
        and content[19 + name : 20 + name] == b"\0"
        for kind, rows, columns, imaginary, name in headers
    )


def matlab_tables(name: str, content: bytes, keys: Sequence[ColumnKey]) -> list[Table]:
    """Return a table for each length of vector asked for, since each has its own clock."""
    if content.startswith(b"MATLAB 7.3"):
        raise ValueError(f"{name} is of MATLAB's version 7.3. Save it with save(..., '-v7').")
    if content.startswith(b"MATLAB"):
        check_bytes(name, _unpacked_size(content))
    with unpacking(name, "MATLAB file"), WARNINGS_LOCK, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of objects, which hold no columns for us
        variables = scipy.io.loadmat(io.BytesIO(content), simplify_cells=True)
    lengths: dict[int, dict[str, Array]] = defaultdict(dict)
    for key, values in _vectors("", {k: x for k, x in variables.items() if k[:2] != "__"}):
        lengths[len(values)][key] = values
    if not (lengths := {length: x for length, x in lengths.items() if length}):
        raise ValueError(f"{name} holds no vector of numbers. Save tables and iddata as arrays.")
    every = {key: length for length, vectors in lengths.items() for key in vectors}
    tables: list[Table] = [
        _Variables(lengths[length], name, every)
        for length in sorted(lengths, key=lambda n: -n * len(lengths[n]))
    ]
    named = [key for key in keys if not str(key).isdecimal()]
    if not named:  # a number counts within a matrix, so take one that has so many columns
        return [next((x for x in tables if all(map(x.matches, keys))), tables[0])]
    counts = [sum(bool(table.matches(key)) for key in named) for table in tables]
    if max(counts) == len(named) or not any(counts):
        return [tables[int(np.argmax(counts))]]
    return [table for table, count in zip(tables, counts, strict=True) if count]


def _unpacked_size(content: bytes) -> int:
    """Return the size that a file would unpack to, from the tags of its variables."""
    order: Literal["little", "big"] = "little" if content[126:128] == b"IM" else "big"
    place, total = 128, 0
    while place + 8 <= len(content) and total <= _table.MAX_BYTES:
        kind, size = (int.from_bytes(content[n : n + 4], order) for n in (place, place + 4))
        if kind == 15:  # compressed; the variable's own tag comes first
            try:
                tag = zlib.decompressobj().decompress(content[place + 8 : place + 4096], 8)
                total += int.from_bytes(tag[4:8], order)
            except zlib.error:
                break
        place, total = place + 8 + size, total + size * (kind != 15)
    return total


def _vectors(prefix: str, variables: dict[str, Any]) -> Iterator[tuple[str, Array]]:
    for key, value in variables.items():
        if isinstance(value, dict):
            yield from _vectors(f"{prefix}{key}.", value)
        elif isinstance(value, list) and value and all(isinstance(x, dict) for x in value):
            yield from _vectors(f"{prefix}{key}.", _scalar_fields(value))
            for number, element in enumerate(value, 1):
                yield from _vectors(f"{prefix}{key}({number}).", element)
        elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf" and value.ndim == 1:
            yield prefix + key, value.astype(float)
        elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf" and value.ndim == 2:
            for number, column in enumerate(value.T if len(value) >= value.shape[1] else value, 1):
                yield f"{prefix}{key}({number})", column.astype(float)


def _scalar_fields(elements: list[dict[str, Any]]) -> dict[str, Array]:
    """Return the fields of an array of structures, one for each sample, as vectors."""
    fields = {key: [element.get(key) for element in elements] for key in elements[0]}
    return {
        key: np.array([x if np.isscalar(x) else np.nan for x in cells])
        for key, cells in fields.items()
        if all(np.isscalar(x) or (isinstance(x, np.ndarray) and not x.size) for x in cells)
    }
