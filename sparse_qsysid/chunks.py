"""Every accepted form of data, read into lists of arrays and written back in that form."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.exceptions import DataConversionWarning

from ._support import Array

_PANDAS = (pd.Series, pd.DataFrame)


def as_numbers(name: str, values: Any) -> Array:
    """`values` as floats, with NaN for whatever is missing. May be a view: never write to it."""
    if sparse.issparse(values):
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


@dataclass(frozen=True)
class Chunks:
    """Input chunks, each of shape (samples, inputs), and the form in which they came."""

    arrays: list[Array]
    originals: Sequence[Any]
    form: Literal["record", "list", "tuple", "stack"]

    @classmethod
    def read(cls, X: Any) -> Chunks:
        form = _form(X)
        originals = [X] if form == "record" else list(X)
        if not originals:
            raise ValueError("X holds no chunks. Pass at least one.")
        arrays = []
        for number, chunk in enumerate(originals):
            name = _label("X", form, number)
            array = _finite(name, chunk)
            if array.ndim == 1 and (form != "record" or isinstance(chunk, pd.Series)):
                array = array[:, None]
            if array.ndim != 2:
                raise ValueError(
                    f"{name} has shape {array.shape}, not (samples, inputs). Reshape your data: "
                    "for one record of a single input u, pass u.reshape(-1, 1), or [u], [z]."
                )
            if 0 in array.shape:
                what = "feature(s)" if len(array) else "sample(s)"
                raise ValueError(
                    f"{name} has 0 {what} (shape={array.shape}) while a minimum of 1 is required."
                )
            arrays.append(array)
            if array.shape[1] != arrays[0].shape[1]:
                raise ValueError(
                    f"{name} has {array.shape[1]} inputs, but chunk 0 has {arrays[0].shape[1]}. "
                    "Give every chunk the same columns."
                )
        frames = [
            (n, list(c.columns)) for n, c in enumerate(originals) if isinstance(c, pd.DataFrame)
        ]
        for number, columns in frames:
            if columns != frames[0][1]:
                raise ValueError(
                    f"{_label('X', form, number)} has columns {columns}, but chunk {frames[0][0]} "
                    f"has {frames[0][1]}. Give every chunk the same columns, in the same order."
                )
        return cls(arrays, originals, form)

    @classmethod
    def read_series(cls, name: str, values: Any) -> Chunks:
        """One signal, flat or in chunks. The rows of a matrix are chunks."""
        form = _form(values)
        if form == "record" and np.ndim(values) == 2 and np.shape(values)[1] > 1:
            values, form = np.asanyarray(values), "stack"
        originals = [values] if form == "record" else list(values)
        arrays = [_finite(_label(name, form, n), x).reshape(-1, 1) for n, x in enumerate(originals)]
        return cls(arrays, originals, form)

    @property
    def header(self) -> Any:
        """A chunk that shows the number of inputs, and their names if they have any."""
        return next((c for c in self.originals if isinstance(c, pd.DataFrame)), self.arrays[0])

    @property
    def names(self) -> tuple[str, ...] | None:
        """The inputs' names, where scikit-learn would take them as such."""
        columns = tuple(getattr(self.header, "columns", ()))
        return columns if columns and all(isinstance(name, str) for name in columns) else None

    def name_of(self, values: Any) -> str | None:
        """The name of an aligned argument, if it has one."""
        name = getattr(values if self.form == "record" else values[0], "name", None)
        return name if isinstance(name, str) else None

    def label(self, name: str, number: int) -> str:
        """How an error names one chunk of an argument."""
        return _label(name, self.form, number)

    def align(self, name: str, values: Any) -> list[Array]:
        """An argument with one number for each sample, as one array for each chunk."""
        if self.form == "record":
            shape: tuple[int, ...] = getattr(values, "shape", ())
            if len(shape) == 2 and shape[1] > 1 and shape == self.arrays[0].shape:
                raise ValueError(
                    f"X and {name} are both {shape} matrices, but rows are time and there is one "
                    "output. If each row is a chunk, pass list(U), list(Z)."
                )
            if _form(values) != "record":
                raise ValueError(f"{name} is a list of chunks, but X is one record. Pass [X].")
            chunks = [values]
        elif isinstance(values, _PANDAS) or not hasattr(values, "__len__"):
            raise ValueError(f"X is a list of chunks, so {name} must be a list of chunks too.")
        else:
            chunks = list(values)
        if len(chunks) != len(self.arrays):
            raise ValueError(
                f"X has {len(self.arrays)} chunks, but {name} has {len(chunks)}. "
                f"Pass one chunk of {name} for each chunk of X."
            )
        arrays = []
        for number, (chunk, inputs) in enumerate(zip(chunks, self.arrays, strict=True)):
            label = self.label(name, number)
            array = _finite(label, chunk)
            if array.ndim == 2 and array.shape[1] == 1:
                array = array[:, 0]
                if self.form == "record":
                    warnings.warn(
                        f"A column-vector {name} was passed when a 1d array was expected.",
                        DataConversionWarning,
                        stacklevel=4,
                    )
            if array.ndim != 1:
                raise ValueError(
                    f"{label} has shape {array.shape}, not (samples,). A model has one output: "
                    "fit one for each."
                )
            if len(array) != len(inputs):
                raise ValueError(
                    f"{label} has {len(array)} samples, but its inputs have {len(inputs)}. "
                    "Make the lengths equal, with NaN for a missing reading."
                )
            arrays.append(array)
        return arrays

    @cached_property
    def runs(self) -> list[tuple[int, slice]]:
        """The stretches between missing inputs: the number of each one's chunk, and its rows."""
        runs = []
        for number, array in enumerate(self.arrays):
            known = ~np.isnan(array).any(axis=1)
            edges = np.flatnonzero(np.diff(known, prepend=False, append=False)).reshape(-1, 2)
            runs += [(number, slice(start, stop)) for start, stop in edges.tolist()]
        return runs

    def cut(self, chunks: Sequence[Array]) -> list[Array]:
        """Arrays that match the chunks, cut into runs."""
        return [chunks[number][rows] for number, rows in self.runs]

    def join(self, pieces: Sequence[Array], fill: float | bool = np.nan) -> list[Array]:
        """The inverse of `cut`, with `fill` where an input is missing."""
        chunks = [np.full(len(array), fill) for array in self.arrays]
        for (number, rows), piece in zip(self.runs, pieces, strict=True):
            chunks[number][rows] = piece
        return chunks

    def unstack(self, rows: Array) -> list[Array]:
        """The rows of all chunks end to end, as one piece for each chunk."""
        return np.split(rows, np.cumsum([len(array) for array in self.arrays])[:-1])

    def restore(self, results: Sequence[Array], columns: Any = None) -> Any:
        """One result for each chunk, in the form and with the pandas index that X had."""
        labelled: list[Any] = list(results)
        for number, (result, chunk) in enumerate(zip(results, self.originals, strict=True)):
            if isinstance(chunk, _PANDAS) and result.ndim == 1:
                labelled[number] = pd.Series(result, index=chunk.index)
            elif isinstance(chunk, _PANDAS):
                labelled[number] = pd.DataFrame(result, index=chunk.index, columns=columns)
        if self.form == "record":
            return labelled[0]
        if self.form == "stack":
            return np.stack(labelled)
        return tuple(labelled) if self.form == "tuple" else labelled


def _form(data: Any) -> Literal["record", "list", "tuple", "stack"]:
    if isinstance(data, np.ndarray):
        if data.dtype == object and data.ndim == 1 and any(np.ndim(item) for item in data[:1]):
            return "list"
        return "stack" if data.ndim == 3 else "record"
    if not isinstance(data, list | tuple):
        return "record"
    nested = data and isinstance(data[0], list | tuple) and any(map(np.ndim, data[0][:1]))
    if not data or nested or any(getattr(item, "ndim", 0) for item in data):
        return "list" if isinstance(data, list) else "tuple"
    return "record"


def _label(name: str, form: str, number: int) -> str:
    return name if form == "record" else f"{name}, chunk {number},"


def _finite(name: str, values: Any) -> Array:
    array = as_numbers(name, values)
    if np.isinf(array).any():
        row = np.argwhere(np.isinf(np.atleast_1d(array)))[0, 0]
        raise ValueError(f"{name} holds infinity at row {row}. Use NaN for a missing value.")
    return array
