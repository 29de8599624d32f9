"""The envelope of a saved model: format name, version and checksum."""

from __future__ import annotations

import hashlib
import json
import re
from pathlib import Path
from typing import Any

from .._utils.files import output_file
from .._utils.support import PathLike

FORMAT, VERSION = "sparse-qsysid model", 4


def write(path: PathLike, content: dict[str, Any]) -> None:
    document = {"format": FORMAT, "version": VERSION, "model": content, "sha256": _digest(content)}
    text = json.dumps(document, indent=1, allow_nan=False)
    text = re.sub(r"\[\n[^][{}\"]*\]", lambda row: " ".join(row[0].split()), text)  # a line a row
    with output_file(path) as file:
        file.write(text.encode("ascii") + b"\n")


def read(path: PathLike) -> tuple[int, dict[str, Any]]:
    """Return the format version and the content of a file, checked against its checksum."""
    try:
        document = json.loads(Path(path).read_bytes())
    except (ValueError, RecursionError) as error:
        raise damaged(path, f"it is not valid JSON: {error}") from error
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f"{path} is not a sparse-qsysid model file. Pass one written by save().")
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise damaged(path, f"its version is {version!r}")
    check_version(version, str(path))
    if "model" not in document or document.get("sha256") != _digest(document["model"]):
        raise damaged(path, "its content does not match its checksum")
    return version, document["model"]


def check_version(version: int, what: str) -> None:
    if version > VERSION:
        raise ValueError(
            f"{what} has format version {version}, which is newer than this release reads "
            f"({VERSION}). Upgrade sparse-qsysid."
        )


def damaged(path: PathLike, cause: str) -> ValueError:
    return ValueError(f"The model file {path} is damaged ({cause}). Restore it, or save it again.")


def _digest(content: Any) -> str:
    """Return a checksum of the values alone, so that a tool may reformat the file."""
    values = json.loads(json.dumps(content), parse_int=float, parse_float=lambda x: float(x) + 0.0)
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()
