"""Arrays and frames of any library, as NumPy and pandas objects."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
import pandas as pd
import scipy  # its slow subpackages load on first use

from .support import Array

PANDAS = (pd.Series, pd.DataFrame)


def as_pandas(values: Any) -> Any:
    """Return a frame or series of another library as pandas, and all else unchanged."""
    if isinstance(values, (np.ndarray, list, tuple, str, os.PathLike, *PANDAS)):
        return values
    import narwhals.stable.v1 as nw  # slow to import

    wrapped = nw.from_native(values, eager_only=True, allow_series=True, pass_through=True)
    if isinstance(wrapped, nw.Series):
        return _series(wrapped)
    if isinstance(wrapped, nw.DataFrame):
        return pd.DataFrame({name: _series(wrapped[name]) for name in wrapped.columns})
    return values


def _series(wrapped: Any) -> pd.Series:
    values = wrapped.to_numpy()
    series = pd.Series(values if values.ndim == 1 else wrapped.to_list(), name=wrapped.name or None)
    if zone := getattr(wrapped.dtype, "time_zone", None):  # NumPy has given these in UTC
        return pd.to_datetime(series, utc=True).dt.tz_convert(zone)
    return series


def column_names(values: Any) -> tuple[str, ...] | None:
    """Return the names of a DataFrame's columns, if scikit-learn would take them as names."""
    columns = tuple(values.columns) if isinstance(values, pd.DataFrame) else ()
    return columns if columns and all(isinstance(name, str) for name in columns) else None


def as_numbers(name: str, values: Any) -> Array:
    """`values` as floats, with NaN for whatever is missing. May be a view: never write to it."""
    if hasattr(values, "toarray") and scipy.sparse.issparse(values):
        raise TypeError(f"{name} is sparse, which is not supported. Pass its .toarray().")
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(
            f"{name} has rows of unequal length. For chunks, pass a list of arrays: "
            "[np.asarray(chunk) for chunk in chunks]."
        ) from error
    if array.dtype == object:
        kinds = set(map(type, array.flat))
        if any(issubclass(kind, str | bytes) for kind in kinds):
            array = array.astype(str)
        elif any(issubclass(kind, complex | np.complexfloating) for kind in kinds):
            array = np.zeros(0, dtype=complex)
        else:
            array = np.where(pd.isna(array), np.nan, array)
    if array.dtype.kind in "US":
        raise ValueError(f"{name} holds text. Convert it to numbers, with NaN for a missing one.")
    if array.dtype.kind == "c":
        raise ValueError(
            f"Complex data not supported: {name} holds complex values. Pass real ones."
        )
    if array.dtype.kind in "mM":
        raise ValueError(f"{name} holds dates or times. Leave time out: rows are evenly spaced.")
    try:
        array = array.astype(float, copy=False)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name} holds something other than numbers: {error}") from error
    return np.where(np.ma.getmaskarray(values), np.nan, array) if np.ma.isMA(values) else array
