"""Argument checks, optional imports and type names."""

from __future__ import annotations

import datetime
import importlib
import math
import numbers
import os
import reprlib
import threading
import unicodedata
from collections.abc import Sequence
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .wording import parameter

Array: TypeAlias = NDArray[Any]
PathLike: TypeAlias = str | os.PathLike[str]

# `warnings.catch_warnings` swaps a global, and two threads in it at once leave the wrong one.
WARNINGS_LOCK = threading.RLock()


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
    number = math.nan
    if (
        isinstance(value, numbers.Integral if whole else numbers.Real)
        and not isinstance(value, bool | np.timedelta64)
        and not (isinstance(value, int) and value.bit_length() > 1000)  # beyond a float
    ):
        number = float(value)
    above = low <= number if interval[0] == "[" else low < number
    if not (above and (number <= high if interval[-1] == "]" else number < high)):
        kind = "an integer" if whole else "a number"
        raise ValueError(
            f"{parameter(name)} must be {kind} in {interval}; got {reprlib.repr(value)}."
        )


def pick(what: str, key: int | str, names: Sequence[str] | None, count: int) -> int:
    """Return the number of an input or output that is given by number or by name."""
    if isinstance(key, str):
        if key not in (names or ()):
            raise ValueError(f"{what} must be a number or one of {list(names or ())}; got {key!r}.")
        return list(names or ()).index(key)
    check_number(what, key, f"[0, {count - 1}]", whole=True)
    return int(key)


def as_seconds(name: str, value: Any) -> float:
    """Return a positive number of seconds, from a number or a duration."""
    if isinstance(value, datetime.timedelta):
        value = value / datetime.timedelta(seconds=1)
    elif isinstance(value, np.timedelta64):
        vague = np.datetime_data(value.dtype)[0] in ("generic", "M", "Y")
        value = value if vague else float(value / np.timedelta64(1, "s"))
    check_number(name, value, "(0, inf)")
    return float(value)


def frozen(values: Any, dtype: type = float) -> Array:
    """Return a read-only copy."""
    array: Array = np.array(values, dtype=dtype, order="C")
    array.flags.writeable = False
    return array


def true_stretches(mask: Array) -> list[list[int]]:
    """Return the start and the stop of each stretch in which `mask` is true."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2).tolist()


def printable(text: str) -> str:
    """Return `text` with its control characters spelled out, so that it is safe to show."""
    hidden = ("Cc", "Cs", "Cn", "Cf", "Zl", "Zp")
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) in hidden else c for c in text)


def as_generator(seed: Any) -> np.random.RandomState:
    """Return what scikit-learn's `check_random_state` does, which is slow to import."""
    if isinstance(seed, int | np.integer):
        return np.random.RandomState(seed)
    from sklearn.utils import check_random_state

    return check_random_state(seed)
