"""Every accepted form of data, read into lists of arrays and written back in that form."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from ..exceptions import RowOrderWarning
from .arrays import PANDAS, as_numbers, as_pandas, column_names
from .support import Array, true_stretches
from .wording import either

_Form = Literal["record", "list", "tuple", "stack"]
_LARGEST = 1e140  # so that sums of squares stay finite
_FEW_COLUMNS = 8  # a bare matrix with more is likelier to be (chunks, samples) than outputs
ON_A_GRID = "samples_on_a_grid"  # `read_log` counts them in `attrs`, since its stamps may jitter
_UNEVEN_SHARE = 0.05  # of a clock's intervals that may be double by jitter alone


@dataclass(frozen=True)
class Chunks:
    """Chunks, each of shape (samples, columns), and the form in which they came."""

    arrays: list[Array]
    originals: Sequence[Any]
    form: _Form

    @classmethod
    def read(cls, X: Any) -> Chunks:
        form = _form(X)
        originals = [X] if form == "record" else list(X)
        if not originals:
            raise ValueError("X holds no chunks. Pass at least one.")
        arrays, tables = [], [as_pandas(chunk) for chunk in originals]
        for number, chunk in enumerate(tables):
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
        _check_columns("X", form, arrays, tables, "inputs")
        return cls(arrays, originals, form)

    @classmethod
    def read_signals(cls, name: str, values: Any) -> Chunks:
        """Outputs, flat or in chunks. The rows of a bare matrix are chunks unless it is tall."""
        form, values = _form(values), as_pandas(values)
        if form == "record" and _is_matrix_of_chunks(values):
            values, form = np.asanyarray(values), "stack"
        originals = [values] if form == "record" else list(values)
        tables = [as_pandas(chunk) for chunk in originals]
        arrays = [_finite(_label(name, form, n), x) for n, x in enumerate(tables)]
        arrays = [x if x.ndim == 2 else x.reshape(-1, 1) for x in arrays]
        _check_columns(name, form, arrays, tables, "outputs")
        return cls(arrays, originals, form)

    @cached_property
    def header(self) -> Any:
        """A chunk that shows the number of columns, and their names if they have any."""
        tables = map(as_pandas, self.originals)
        return next((x for x in tables if isinstance(x, pd.DataFrame)), self.arrays[0])

    @property
    def names(self) -> tuple[str, ...] | None:
        return column_names(self.header)

    def names_of(self, values: Any) -> tuple[str, ...] | None:
        """Return the names of an aligned argument's columns, if it has any."""
        first = as_pandas(values if self.form == "record" else values[0])
        name = first.name if isinstance(first, pd.Series) else None
        return (name,) if isinstance(name, str) else column_names(first)

    def label(self, name: str, number: int) -> str:
        """Return the name by which an error refers to one chunk of an argument."""
        return _label(name, self.form, number)

    def align(self, name: str, values: Any) -> list[Array]:
        """Return an argument with a row for each sample as (samples, columns) for each chunk."""
        if self.form == "record":
            same_shape = getattr(values, "shape", ()) == self.arrays[0].shape
            if same_shape and _is_matrix_of_chunks(values):
                raise ValueError(
                    f"X and {name} are both {values.shape} matrices, but rows are time. If each "
                    "row is a chunk, pass list(U), list(Z); if each column is an output, [U], [Z]."
                )
            if _form(values) != "record":
                raise ValueError(f"{name} is a list of chunks, but X is one record. Pass [X].")
            values = [values]
        elif isinstance(as_pandas(values), PANDAS) or not hasattr(values, "__len__"):
            raise ValueError(f"X is a list of chunks, so {name} must be a list of chunks too.")
        tables = [as_pandas(chunk) for chunk in values]
        if len(tables) != len(self.arrays):
            raise ValueError(
                f"X has {len(self.arrays)} chunks, but {name} has {len(tables)}. "
                f"Pass one chunk of {name} for each chunk of X."
            )
        arrays = []
        for number, (chunk, inputs) in enumerate(zip(tables, self.arrays, strict=True)):
            label = self.label(name, number)
            array = _finite(label, chunk)
            if array.shape[1:] == (1,) and self.form == "record":
                from sklearn.exceptions import DataConversionWarning  # slow to import

                message = f"A column-vector {name} was passed when a 1d array was expected."
                warnings.warn(message, DataConversionWarning, stacklevel=4)
            if array.ndim not in (1, 2) or 0 in array.shape[1:]:
                raise ValueError(
                    f"{label} has shape {array.shape}, not (samples,) or (samples, outputs)."
                )
            if len(array) != len(inputs):
                raise ValueError(
                    f"{label} has {len(array)} samples, but its inputs have {len(inputs)}. "
                    "Make the lengths equal, with NaN for a missing reading."
                )
            arrays.append(array.reshape(len(array), -1))
        _check_columns(name, self.form, arrays, tables, "outputs")
        return arrays

    def warn_of_disorder(self, readings: Any = None) -> None:
        """Warn if a pandas index of the inputs or the readings shows shuffled or removed rows."""
        others = [] if readings is None else [readings] if self.form == "record" else list(readings)
        for name, chunks in ("X", self.originals), ("y", others):
            for number, chunk in enumerate(chunks):
                if not isinstance(chunk, PANDAS) or not (fault := _disorder(chunk.index)):
                    continue
                is_whole = chunk.attrs.get(ON_A_GRID) == len(chunk)
                if not (is_whole and chunk.index.is_monotonic_increasing):
                    warnings.warn(
                        f"The index of {self.label(name, number)} shows {fault}, but rows are "
                        "taken as consecutive samples. Do not shuffle or drop rows: mark a lost "
                        "reading with NaN, and cut a record into chunks with "
                        f"{either('preprocessing.split_record', '--run')}.",
                        RowOrderWarning,
                        stacklevel=4,
                    )
                    return

    @cached_property
    def runs(self) -> list[Array]:
        """The inputs of each stretch between missing ones."""
        if self._known.all():
            return self.arrays
        runs = []
        for array, known in zip(self.arrays, self.unstack(self._known), strict=True):
            runs += [array[start:stop] for start, stop in true_stretches(known)]
        return runs

    def in_runs(self, chunks: Sequence[Array]) -> Array:
        """Arrays that match the chunks as one (columns, samples) array of the runs' samples."""
        table = np.concatenate(chunks)
        return np.ascontiguousarray((table if self._known.all() else table[self._known]).T)

    def from_runs(self, flat: Array, fill: float | bool = np.nan) -> list[Array]:
        """Undo `in_runs`, with `fill` where an input is missing. One column becomes 1-D."""
        table = flat.T
        if not self._known.all():
            table = np.full((len(self._known), len(flat)), fill)
            table[self._known] = flat.T
        return self.unstack(table if len(flat) > 1 else table[:, 0])

    def unstack(self, rows: Array) -> list[Array]:
        """Return the rows of all chunks end to end, as one piece for each chunk."""
        return np.split(rows, np.cumsum([len(array) for array in self.arrays])[:-1])

    def restore(self, results: Sequence[Array], columns: Any = None) -> Any:
        """Return a result for each chunk, in the form and with the pandas index that X had."""
        labelled: list[Any] = list(results)
        for number, (result, chunk) in enumerate(zip(results, self.originals, strict=True)):
            if isinstance(chunk, PANDAS) and result.ndim == 1:
                labelled[number] = pd.Series(result, index=chunk.index)
            elif isinstance(chunk, PANDAS):
                labelled[number] = pd.DataFrame(result, index=chunk.index, columns=columns)
        return self.collect(labelled)

    def collect(self, results: Sequence[Any]) -> Any:
        """Return a result for each chunk, in the kind of container that X was."""
        if self.form == "record":
            return results[0]
        if self.form == "stack" and isinstance(results[0], np.ndarray):
            return np.stack(results)
        return tuple(results) if self.form == "tuple" else list(results)

    @cached_property
    def _known(self) -> Array:
        return ~np.isnan(np.concatenate(self.arrays)).any(axis=1)


def _form(data: Any) -> _Form:
    if isinstance(data, np.ndarray):
        if data.dtype == object and data.ndim == 1 and any(np.ndim(item) for item in data[:1]):
            return "list"
        return "stack" if data.ndim == 3 else "record"
    if not isinstance(data, list | tuple):
        return "record"
    nested = data and isinstance(data[0], list | tuple) and any(map(np.ndim, data[0][:1]))
    if not data or nested or any(getattr(item, "shape", ()) for item in data):
        return "list" if isinstance(data, list) else "tuple"
    return "record"


def _is_matrix_of_chunks(values: Any) -> bool:
    if column_names(as_pandas(values)) or np.ndim(values) != 2:
        return False
    n_rows, n_columns = np.shape(values)
    return n_columns > 1 and (n_columns > _FEW_COLUMNS or n_columns >= n_rows)


def _label(name: str, form: str, number: int) -> str:
    return name if form == "record" else f"{name}, chunk {number},"


def _finite(name: str, values: Any) -> Array:
    array = as_numbers(name, values)
    sizes = np.abs(np.atleast_1d(array))
    largest = np.fmax.reduce(sizes, axis=0, initial=0)
    if np.isinf(largest).any():
        row = np.argwhere(np.isinf(sizes))[0, 0]
        raise ValueError(f"{name} holds infinity at row {row}. Use NaN for a missing value.")
    if (largest > _LARGEST).any():
        raise ValueError(
            f"{name} holds {np.max(largest):.3g} at row {np.argwhere(sizes > _LARGEST)[0, 0]}, too "
            "large to compute with. Use a larger unit, or NaN for a missing value."
        )
    if ((largest > 0) & (largest < 1 / _LARGEST)).any():
        raise ValueError(
            f"{name} has a column that stays below {1 / _LARGEST:g}, too small to compute with. "
            "Use a smaller unit."
        )
    return array


def _check_columns(name: str, form: str, arrays: list[Array], tables: list[Any], what: str) -> None:
    for number, array in enumerate(arrays):
        if array.shape[1] != arrays[0].shape[1]:
            raise ValueError(
                f"{_label(name, form, number)} has {array.shape[1]} {what}, but chunk 0 has "
                f"{arrays[0].shape[1]}. Give every chunk the same columns."
            )
    frames = [(n, list(x.columns)) for n, x in enumerate(tables) if isinstance(x, pd.DataFrame)]
    for number, columns in frames:
        if columns != frames[0][1]:
            raise ValueError(
                f"{_label(name, form, number)} has columns {columns}, but chunk {frames[0][0]} "
                f"has {frames[0][1]}. Give every chunk the same columns, in the same order."
            )


def _disorder(index: pd.Index) -> str | None:
    if isinstance(index, pd.MultiIndex):
        levels = map(index.get_level_values, range(index.nlevels))
        timed = (x for x in levels if x.dtype.kind in "mM" or isinstance(x, pd.PeriodIndex))
        return next(map(_disorder, timed), None)
    if isinstance(index, pd.PeriodIndex) and not index.hasnans:
        index = pd.Index(index.asi8)
    if len(index) < 3 or getattr(index.dtype, "kind", "O") not in "iufmM" or index.hasnans:
        return None
    steps = np.diff(index.asi8 if index.dtype.kind in "mM" else index.to_numpy(float))
    if (steps < 0).any():
        return "rows out of order"
    usual = np.quantile(steps, 0.25, method="lower")
    numbered = index.dtype.kind in "iu" and usual == 1
    if usual and np.mean(steps > 1.75 * usual) > (0 if numbered else _UNEVEN_SHARE):
        return "rows left out"
    return None
