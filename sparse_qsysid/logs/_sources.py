"""Files, streams and frames of every accepted format, as tables."""

from __future__ import annotations

import codecs
import gzip
import io
import os
import re
import sys
from collections.abc import Sequence
from typing import Any

import pandas as pd

from .._utils.arrays import as_pandas
from .._utils.files import STANDARD_STREAM
from .._utils.support import import_extra
from .._utils.wording import option
from . import _table
from ._json import json_table
from ._matlab import is_matlab, matlab_tables
from ._table import ColumnKey, FrameTable, Table, check_bytes, check_rows, qualifications, unpacking
from ._text import TextTable
from ._workbook import workbook_tables

_BLOCK = 2**22
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ARCHIVES = (b"BZh9", b"\xfd7zXZ", b"7z\xbc\xaf", b"Rar!", b"\x28\xb5\x2f\xfd", b"\x89HDF")


def open_tables(
    source: Any, keys: Sequence[ColumnKey], encoding: str | None, sheets: Sequence[str]
) -> list[Table]:
    """Return the tables of a source, whose format is told from its content and not its name."""
    source = as_pandas(source)
    if isinstance(source, pd.DataFrame):
        return [FrameTable(source, "the DataFrame", [])]
    name, content, encoding = _read(source, encoding)
    if content.startswith(b"\x1f\x8b"):
        with unpacking(name, "gzip file"), gzip.open(io.BytesIO(content)) as stream:
            content = _read_all(stream)
        check_bytes(name, len(content))
    keys = [*keys, *(x for key in keys for file, x in qualifications(key) if name.endswith(file))]
    if content.startswith(b"PK\x03\x04"):
        return workbook_tables(name, content, keys, sheets)
    notes = [f"{name} is no workbook, so it has no sheet to choose"] * bool(sheets)
    if content.startswith(b"PAR1") and b"\0" in content[:1000]:  # text may begin with these too
        return [_parquet(name, content)]
    if is_matlab(content):
        return matlab_tables(name, content, keys)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{name} is a workbook of the old kind. Save it as .xlsx or as CSV.")
    if content.startswith(_ARCHIVES):
        raise ValueError(f"{name} is an archive or an HDF file. Unpack it, or pack it with gzip.")
    content = _as_utf8(name, content, encoding, notes)
    braces = re.search(rb'^[ \t\[]*\{\s*"', content[:20_000], re.MULTILINE)
    return [(braces and json_table(name, content, notes)) or TextTable(name, content, keys, notes)]


def _read(source: Any, encoding: str | None) -> tuple[str, bytes, str | None]:
    if isinstance(source, str) and source == STANDARD_STREAM:
        name = "standard input"
        content = _read_all(getattr(sys.stdin, "buffer", sys.stdin))
    elif hasattr(source, "read"):
        label = getattr(source, "name", None)
        name = label if isinstance(label, str) else "the open file"
        content = _read_all(source)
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
    """Return the content of a stream, up to just past the limit of size."""
    buffer = io.BytesIO()
    while buffer.tell() <= _table.MAX_BYTES and (block := stream.read(_BLOCK)):
        buffer.write(block.encode() if isinstance(block, str) else block)
    return buffer.getvalue()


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
                f"{option('encoding')}."
            ) from error
        notes.append(f"{name} is not UTF-8, and was read as Windows-1252")
        content = content.decode("cp1252", "replace").encode()
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    # A card that lost power, or an old editor, pads the end with these.
    return content.translate(None, b"\0\x1a") if b"\0" in content or b"\x1a" in content else content


def _parquet(name: str, content: bytes) -> Table:
    parquet = import_extra("pyarrow.parquet", "files")
    with unpacking(name, "Parquet file"):
        about = parquet.read_metadata(io.BytesIO(content))
    check_rows(name, about.num_rows)
    unpacked = sum(about.row_group(n).total_byte_size for n in range(about.num_row_groups))
    check_bytes(name, max(unpacked, 8 * about.num_rows * about.num_columns))
    with unpacking(name, "Parquet file"):
        frame = pd.read_parquet(io.BytesIO(content))
    return FrameTable(frame, name, [])
