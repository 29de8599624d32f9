"""Writing files without harming what is there."""

from __future__ import annotations

import os
import shutil
import stat
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from .support import PathLike

STANDARD_STREAM = "-"


def check_writable(path: PathLike) -> bool:
    """Raise OSError if `path` must not or cannot be written. True for a pipe or a device."""
    if path == STANDARD_STREAM:
        return True
    try:
        mode = os.stat(path).st_mode
    except FileNotFoundError:
        if not Path(os.path.realpath(path)).parent.is_dir():
            raise FileNotFoundError(
                f"Cannot write {path}: give a file name in a folder that exists."
            ) from None
        return False
    if stat.S_ISDIR(mode):
        raise IsADirectoryError(f"Cannot write {path}: it is a folder. Give a file name.")
    if not mode & 0o222 or not os.access(path, os.W_OK):
        raise PermissionError(f"Cannot write {path}: it is read-only. Choose another name.")
    return not stat.S_ISREG(mode)


@contextmanager
def output_file(path: PathLike) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only if the block succeeds.

    A pipe or a device is written into instead, and "-" is standard output.
    """
    if path == STANDARD_STREAM:
        sys.stdout.flush()
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
    elif check_writable(path):
        with open(path, "wb") as stream:
            yield stream
    else:
        target = Path(os.path.realpath(path))
        scratch = target.with_name(f".{uuid.uuid4().hex}")
        try:
            with scratch.open("xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, scratch)
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)
