"""Small helpers that every layer uses."""

from __future__ import annotations

import importlib
import numbers
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
PathLike: TypeAlias = str | os.PathLike[str]


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which could not be imported. Install it with "
            f'pip install "sparse-qsysid[{extra}]", or in a clone pip install ".[{extra}]".'
        ) from error


def check_number(name: str, value: Any, interval: str, *, whole: bool = False) -> None:
    """Raise ValueError unless `value` is a number in an interval written like "(0, 1]"."""
    low, high = map(float, interval[1:-1].split(","))
    if not (
        isinstance(value, numbers.Integral if whole else numbers.Real)
        and not isinstance(value, bool)
        and (low <= float(value) if interval[0] == "[" else low < float(value))
        and (float(value) <= high if interval[-1] == "]" else float(value) < high)
    ):
        kind = "an integer" if whole else "a number"
        raise ValueError(f"{name} must be {kind} in {interval}; got {value!r}.")


def frozen(values: Any, dtype: type = float) -> Array:
    """A read-only copy."""
    array: Array = np.array(values, dtype=dtype, order="C")
    array.flags.writeable = False
    return array


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a scratch file that takes the place of `path` only if the block succeeds."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: its folder does not exist.")
    scratch = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)
