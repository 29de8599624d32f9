"""Files, streams and frames of every accepted format, as tables."""

from __future__ import annotations

import codecs
import gzip
import io
import json
import os
import re
import sys
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from scipy.io import loadmat

from .._utils.arrays import as_pandas
from .._utils.files import STANDARD_STREAM
from .._utils.support import import_extra
from . import _table
from ._table import ColumnKey, FrameTable, Table, check_bytes, check_rows, plain
from ._text import TextTable

_BLOCK = 2**22
_OBJECTS = 0.25  # of the limit, for formats that are read as a Python object for each cell
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ARCHIVES = (b"BZh9", b"\xfd7zXZ", b"7z\xbc\xaf", b"Rar!", b"\x28\xb5\x2f\xfd", b"\x89HDF")


def open_table(source: Any, keys: Sequence[ColumnKey], encoding: str | None) -> Table:
    """The format is told from the content, not from the name."""
    source = as_pandas(source)
    if isinstance(source, pd.DataFrame):
        return FrameTable(source, "the DataFrame", [])
    name, content, encoding = _read(source, encoding)
    if content.startswith(b"\x1f\x8b"):
        with _unpacking(name, "gzip file"), gzip.open(io.BytesIO(content)) as stream:
            content = _read_all(stream)
        check_bytes(name, len(content))
    if content.startswith(b"PAR1"):
        return _parquet(name, content)
    if content.startswith(b"MATLAB"):
        return _matlab(name, content)
    if content.startswith(b"PK\x03\x04"):
        return _workbook(name, content, keys)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{name} is a workbook of the old kind. Save it as .xlsx or as CSV.")
    if content.startswith(_ARCHIVES):
        raise ValueError(f"{name} is an archive or an HDF file. Unpack it, or pack it with gzip.")
    notes: list[str] = []
    content = _as_utf8(name, content, encoding, notes)
    braces = re.search(rb'^[ \t\[]*\{\s*"', content[:20_000], re.MULTILINE)
    if braces and (table := _json(name, content, notes)) is not None:
        return table
    return TextTable(name, content, keys, notes)


def _read(source: Any, encoding: str | None) -> tuple[str, bytes, str | None]:
    if isinstance(source, str) and source == STANDARD_STREAM:
        name, content = "standard input", _read_all(getattr(sys.stdin, "buffer", sys.stdin))
    elif hasattr(source, "read"):
        label = getattr(source, "name", None)
        name, content = label if isinstance(label, str) else "the open file", _read_all(source)
        encoding = "utf-8" if isinstance(source, io.TextIOBase) else encoding
    elif isinstance(source, str | os.PathLike):
        name = str(source)
        check_bytes(name, os.stat(source).st_size)
        with open(source, "rb") as file:
            content = file.read() if os.path.isfile(source) else _read_all(file)
    else:
        raise TypeError(
            "source must be a path, an open file, a DataFrame or a list of them; got "
            f"{type(source).__name__}."
        )
    check_bytes(name, len(content))
    return name, content, encoding


def _read_all(stream: Any) -> bytes:
    """Stops just past the limit, since a stream shows no size."""
    buffer = io.BytesIO()
    while buffer.tell() <= _table.MAX_BYTES and (block := stream.read(_BLOCK)):
        buffer.write(block.encode() if isinstance(block, str) else block)
    return buffer.getvalue()


@contextmanager
def _unpacking(name: str, kind: str) -> Iterator[None]:
    """Each library has its own errors for a damaged file."""
    try:
        yield
    except (ImportError, MemoryError):
        raise
    except Exception as error:
        cause = str(error)[:200] or type(error).__name__
        raise ValueError(f"{name} is damaged, or not a {kind} ({cause}). Save it again.") from error


def _as_utf8(name: str, content: bytes, encoding: str | None, notes: list[str]) -> bytes:
    guessed = encoding is None
    if encoding is None:
        encoding = next((kind for mark, kind in _MARKS if content.startswith(mark)), "utf-8")
        even, odd = content[:400:2].count(0), content[1:400:2].count(0)
        if encoding == "utf-8" and abs(even - odd) > min(len(content), 400) / 4:
            encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        if codecs.lookup(encoding).name != "utf-8" or not content.isascii():
            content = content.decode(encoding).replace("\ufeff", "").encode()
    except LookupError as error:
        raise ValueError(
            f"encoding {encoding!r} is unknown. Try utf-8, utf-16 or cp1252."
        ) from error
    except UnicodeError as error:
        if not guessed or encoding != "utf-8":
            raise ValueError(
                f"{name} is not valid {encoding} text ({error}). Name its encoding with "
                "--encoding (encoding= in Python)."
            ) from error
        notes.append(f"{name} is not UTF-8, and was read as Windows-1252")
        content = content.decode("cp1252", "replace").encode()
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    # A card that lost power, or an old editor, pads the end with these.
    return content.translate(None, b"\0\x1a") if b"\0" in content or b"\x1a" in content else content


def _json(name: str, content: bytes, notes: list[str]) -> Table | None:
    """An object on each line, or one array of objects. None if it is neither."""
    check_bytes(name, len(content), _OBJECTS)
    if content.lstrip().startswith(b"["):
        with _unpacking(name, "JSON array of objects"):
            frame = pd.json_normalize(json.loads(content))
        return FrameTable(frame, name, notes)
    rows, lines, broken = [], [], []
    for number, line in enumerate(content.splitlines(), 1):
        if line.lstrip().startswith(b"{"):  # all else is a message
            try:
                rows.append(json.loads(line))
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
    return FrameTable(pd.json_normalize(rows), name, notes, np.array(lines))


def _parquet(name: str, content: bytes) -> Table:
    parquet = import_extra("pyarrow.parquet", "files")
    with _unpacking(name, "Parquet file"):
        about = parquet.read_metadata(io.BytesIO(content))
    check_rows(name, about.num_rows)
    unpacked = sum(about.row_group(n).total_byte_size for n in range(about.num_row_groups))
    check_bytes(name, max(unpacked, 8 * about.num_rows * about.num_columns))
    with _unpacking(name, "Parquet file"):
        frame = pd.read_parquet(io.BytesIO(content))
    return FrameTable(frame, name, [])


def _matlab(name: str, content: bytes) -> Table:
    """Its vectors, the columns of its matrices and the fields of its structures, of one length."""
    if content.startswith(b"MATLAB 7.3"):
        raise ValueError(f"{name} is of MATLAB's version 7.3. Save it with save(..., '-v7').")
    check_bytes(name, _matlab_size(content))
    with _unpacking(name, "MATLAB file"):
        variables = loadmat(io.BytesIO(content), simplify_cells=True)
    columns = dict(_vectors("", variables))
    if not columns:
        raise ValueError(f"{name} holds no vector of numbers. Save tables and iddata as arrays.")
    lengths = [len(values) for values in columns.values()]
    length = max(lengths, key=lambda n: n * lengths.count(n))
    return FrameTable(
        pd.DataFrame({k: x for k, x in columns.items() if len(x) == length}), name, []
    )


def _matlab_size(content: bytes) -> int:
    """Unpacked, without holding it: each variable is a tag, and perhaps a zlib stream."""
    order, place, total = "little" if content[126:128] == b"IM" else "big", 128, 0
    while place + 8 <= len(content) and total <= _table.MAX_BYTES:
        kind, size = (int.from_bytes(content[n : n + 4], order) for n in (place, place + 4))  # type: ignore[arg-type]
        if kind == 15:  # compressed; the variable's own tag comes first
            try:
                tag = zlib.decompressobj().decompress(content[place + 8 : place + 4096], 8)
                total += int.from_bytes(tag[4:8], order)  # type: ignore[arg-type]
            except zlib.error:
                break
        place, total = place + 8 + size, total + size * (kind != 15)
    return total


def _vectors(prefix: str, variables: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    for key, value in variables.items():
        if isinstance(value, dict):
            yield from _vectors(f"{prefix}{key}.", value)
        elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf" and value.ndim == 1:
            yield prefix + key, value.astype(float)
        elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf" and value.ndim == 2:
            for number, column in enumerate(value.T if len(value) >= value.shape[1] else value, 1):
                yield f"{prefix}{key}({number})", column.astype(float)


def _workbook(name: str, content: bytes, keys: Sequence[ColumnKey]) -> Table:
    """The sheet that holds most of the names asked for, read as text: it too may have a title."""
    with _unpacking(name, "workbook"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = archive.infolist()
    if not any(member.filename.startswith("xl/") for member in members):
        raise ValueError(f"{name} is an archive, not an .xlsx workbook. Unpack it, or use gzip.")
    check_bytes(name, sum(member.file_size for member in members), _OBJECTS)
    import_extra("openpyxl", "files")
    with _unpacking(name, "workbook"):
        sheets = pd.read_excel(
            io.BytesIO(content), None, header=None, dtype=object, engine="openpyxl"
        )
    wanted = {plain(key) for key in keys if isinstance(key, str)}

    def fitness(title: str) -> tuple[int, int]:
        top = {plain(str(cell)) for cell in sheets[title].head(50).to_numpy().ravel()}
        return len(wanted & top), sheets[title].size

    title = max(sheets, key=fitness)
    text = sheets[title].to_csv(sep="\t", header=False, index=False, lineterminator="\n")
    notes = [f"{name}: read the sheet {title!r}"] * (len(sheets) > 1)
    return TextTable(name, text.encode(), keys, notes)
