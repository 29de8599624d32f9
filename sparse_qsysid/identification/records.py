"""The one container for data: stretches of known input, with the cell of each reading."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._utils.support import Array

_NO_BLUR = np.zeros(0)
_LONG = 80_000  # samples, from which a pass over the data costs more than the rest of a step


@dataclass(frozen=True, eq=False)
class Records:
    """Chunks laid end to end. A missing reading's cell is the whole line."""

    inputs: Array  # (samples, inputs)
    lower: Array  # (outputs, samples)
    upper: Array
    starts: Array  # where each chunk begins, and where the last ends
    blur: Array | None = None  # (outputs, samples): each reading's white variance over the usual
    mid_run: bool = False  # whether `windows` made some chunk begin later than its run did

    @classmethod
    def join(cls, inputs: Sequence[Array], lower: Array, upper: Array) -> Self:
        """Return the records for the inputs of each chunk, and the cells of all."""
        starts = np.cumsum([0, *map(len, inputs)], dtype=np.int64)
        arrays = np.concatenate(inputs), np.atleast_2d(lower), np.atleast_2d(upper)
        joined, lower, upper = (np.require(x, float, ["C", "W"]) for x in arrays)
        return cls(joined, lower, upper, starts)

    @property
    def n_samples(self) -> int:
        return len(self.inputs)

    @property
    def n_inputs(self) -> int:
        return self.inputs.shape[1]

    @property
    def n_outputs(self) -> int:
        return len(self.lower)

    @property
    def n_chunks(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def lengths(self) -> Array:
        return np.diff(self.starts)

    @cached_property
    def longest(self) -> int:
        return int(self.lengths.max(initial=0))

    @property
    def times(self) -> Array:
        """Each sample's number within its chunk."""
        return np.arange(self.n_samples) - np.repeat(self.starts[:-1], self.lengths)

    @cached_property
    def seen(self) -> Array:
        return (self.lower > -np.inf) | (self.upper < np.inf)

    @cached_property
    def counts(self) -> Array:
        """The number of readings of each output."""
        return self.seen.sum(axis=1)

    @cached_property
    def n_readings(self) -> int:
        return int(self.counts.sum())

    @property
    def is_long(self) -> bool:
        return self.n_samples > _LONG

    @cached_property
    def only_thresholds(self) -> Array:
        """For each output, the threshold if its cells show just one, and NaN otherwise."""
        finite = [np.isfinite(x) for x in (self.lower, self.upper)]
        pairs = list(zip((self.lower, self.upper), finite, strict=True))
        low = np.min([x.min(axis=1, where=mask, initial=np.inf) for x, mask in pairs], axis=0)
        high = np.max([x.max(axis=1, where=mask, initial=-np.inf) for x, mask in pairs], axis=0)
        return np.where(low == high, low, np.nan)

    @property
    def has_one_threshold(self) -> bool:
        return not np.isnan(self.only_thresholds).any()

    def hides_gain(self, intercept: bool) -> Array:
        """Return, for each output, whether any multiple of a model would give the same readings."""
        return ~np.isnan(self.only_thresholds) if intercept else self.only_thresholds == 0

    @cached_property
    def finest_cells(self) -> Array:
        """The width of each output's narrowest cell; 1, about its size, if all are open."""
        return (self.upper - self.lower).min(axis=1, initial=1.0)

    @cached_property
    def rounding_variances(self) -> Array:
        """For each output, the mean over its readings of what a closed cell's middle is off by."""
        widths = self.upper - self.lower
        return np.sum(widths**2, axis=1, where=widths < np.inf) / 12 / np.maximum(self.counts, 1)

    @property
    def input_ranges(self) -> Array:
        """The least and the most that each input is: (inputs, 2)."""
        return np.column_stack([self.inputs.min(axis=0), self.inputs.max(axis=0)])

    @cached_property
    def input_spans(self) -> Array:
        return np.ptp(self.inputs.T, axis=1)

    @cached_property
    def n_moves(self) -> Array:
        """For each chunk, at how many samples an input changes."""
        moved = np.cumsum(np.append([0, 0], (self.inputs[1:] != self.inputs[:-1]).any(axis=1)))
        return moved[self.starts[1:]] - moved[np.minimum(self.starts[:-1] + 1, self.starts[1:])]

    @cached_property
    def first_rows(self) -> Array:
        """The sample at which each chunk begins; any sample, for an empty one."""
        return np.minimum(self.starts[:-1], self.n_samples - 1)

    def typical_outputs(self) -> Array:
        """Return the middle of each closed cell, the edge of an open one, and 0 if missing."""
        low = np.where(self.lower > -np.inf, self.lower, np.where(self.seen, self.upper, 0))
        return (low + np.where(self.upper < np.inf, self.upper, low)) / 2

    def residuals(self, output: Array) -> Array:
        """Return the middle of a closed cell, or an open one's nearest point, less `output`."""
        closed = np.isfinite(self.upper - self.lower)
        return (
            np.where(closed, self.typical_outputs(), np.clip(output, self.lower, self.upper))
            - output
        )

    def interpolated(self) -> Array:
        """`typical_outputs`, with straight lines across the gaps. Only for making guesses."""
        return self.across_gaps(self.typical_outputs())

    def across_gaps(self, values: Array) -> Array:
        """Overwrite the values of missing readings by linear interpolation."""
        times = np.arange(self.n_samples)
        for row, seen in zip(values, self.seen, strict=True):
            if seen.any():
                row[~seen] = np.interp(times[~seen], times[seen], row[seen])
        return values

    def distance(self, output: Array) -> Array:
        """Return how far each output lies outside its cell; negative inside."""
        return np.maximum(self.lower - output, output - self.upper)

    def split(self, flat: Array) -> list[Array]:
        """Return an array whose last axis is the samples, as one piece for each chunk."""
        return np.split(flat, self.starts[1:-1], axis=-1)

    def without(self, dropped: Array) -> Self:
        """Return the same data, with the readings in the mask `dropped` missing."""
        if not dropped.any():
            return self
        lower = np.where(dropped, -np.inf, self.lower)
        upper = np.where(dropped, np.inf, self.upper)
        return replace(self, lower=lower, upper=upper)

    def one_output(self, output: int) -> Self:
        if self.n_outputs == 1:  # and so keeps what it has cached
            return self
        rows = slice(output, output + 1)
        return replace(
            self,
            lower=self.lower[rows],
            upper=self.upper[rows],
            blur=None if self.blur is None else self.blur[rows],
        )

    def blocks(self, length: int) -> Array:
        """Return where the pieces begin when each chunk is cut every `length` samples."""
        counts = -(-self.lengths // length)
        return np.repeat(self.starts[:-1], counts) + length * self.rows(0 * counts, counts)

    @staticmethod
    def rows(begins: Array, lengths: Array) -> Array:
        """Return the numbers of the samples in some stretches."""
        return np.arange(lengths.sum()) + np.repeat(begins + lengths - np.cumsum(lengths), lengths)

    def windows(self, begins: Array, lengths: Array) -> Self:
        """Return some stretches of the samples, each as a chunk."""
        starts = np.append(0, np.cumsum(lengths)).astype(np.int64)
        rows = self.rows(begins, lengths)
        mid_run = not np.isin(begins, self.starts).all()
        readings = self._readings(lambda values, _: values.take(rows, 1))
        return replace(self, inputs=self.inputs[rows], starts=starts, mid_run=mid_run, **readings)

    def blur_of(self, output: int) -> Array:
        """Empty if there is none, as the kernels take it."""
        return _NO_BLUR if self.blur is None else self.blur[output]

    def _readings(self, change: Callable[[Array, float], Array]) -> dict[str, Any]:
        """Return the fields for each reading after `change`, which also gets a missing value."""
        blur = None if self.blur is None else change(self.blur, 1.0)
        return {
            "lower": change(self.lower, -np.inf),
            "upper": change(self.upper, np.inf),
            "blur": blur,
        }

    def after(self, inputs: Array, count: int = 1) -> Self:
        """Return the data with `count` unread samples, under `inputs`, before each chunk."""
        places = np.repeat(self.starts[:-1], count)
        inputs = np.broadcast_to(inputs, (self.n_chunks, self.n_inputs)).repeat(count, axis=0)
        return replace(
            self,
            inputs=np.insert(self.inputs, places, inputs, axis=0),
            starts=self.starts + count * np.arange(len(self.starts)),
            **self._readings(lambda values, missing: np.insert(values, places, missing, axis=1)),
        )

    def lagged(self, lags: Sequence[int], skip: int | None = None) -> Self:
        """Return the data with each input moved to the reading that it first acts on.

        Dead time then costs no states. The first `skip` readings of each chunk are left out: by
        default those that depend on inputs from before it. With fewer, the chunk's first input
        stands in for those.
        """
        moved, skip = self, max(lags) if skip is None else skip
        if any(lags):
            inputs = self.inputs.copy()
            rows = np.arange(self.n_samples)
            first = np.repeat(self.starts[:-1], self.lengths)
            for column in np.flatnonzero(lags).tolist():
                inputs[:, column] = self.inputs[np.maximum(rows - lags[column], first), column]
            moved = replace(moved, inputs=inputs)
        if not skip:
            return moved
        return moved.windows(self.starts[:-1] + skip, np.maximum(self.lengths - skip, 0))

    def delayed(self, values: Array, lags: Sequence[int], fill: float) -> Array:
        """Return each row of `values` moved by its lag within each chunk; earlier if < 0."""
        moved, times = np.full_like(values, fill), self.times
        lengths = np.repeat(self.lengths, self.lengths)
        for target, row, lag in zip(moved, values, lags, strict=True):
            rows = np.flatnonzero((lag <= times) & (times - lag < lengths))
            target[rows] = row[rows - lag]
        return moved

    def advanced(self, lags: Sequence[int]) -> Self:
        """Return the data with each output's readings moved earlier by its lag."""
        if not any(lags):
            return self
        back = [-lag for lag in lags]
        return replace(self, **self._readings(lambda x, missing: self.delayed(x, back, missing)))

    def with_readings(self) -> Self:
        """Return the data without the chunks that have no reading."""
        total = np.append(0, np.cumsum(self.seen.any(axis=0)))
        kept = np.diff(total[self.starts]) > 0
        return self if kept.all() else self.windows(self.starts[:-1][kept], self.lengths[kept])

    def sample(self, size: int, max_windows: int, max_length: int = 0) -> Self:
        """Return at most `size` samples in `max_windows` windows, where the readings move most."""
        if self.n_samples <= size and self.n_chunks <= max_windows:
            return self
        length = max_length or max(size // min(max(self.n_chunks, 2), 4), 1)
        begins = self.blocks(length)
        lengths = np.diff(begins, append=self.n_samples)
        values = self.typical_outputs()
        count, total, squares = (
            np.add.reduceat(x, begins, axis=1, dtype=float) for x in (self.seen, values, values**2)
        )
        activity = (np.sqrt(np.maximum(count * squares - total**2, 0)) + 1e-3 * count).sum(axis=0)
        # Rounded, so that ties fall the same way in any units.
        ranked = np.argsort(-activity.round(4), kind="stable")[: np.count_nonzero(activity)]
        fitting = int(np.searchsorted(np.cumsum(lengths[ranked]), size, "right"))
        chosen = ranked[: min(max_windows, fitting)]
        return self.windows(begins[chosen], lengths[chosen])

    def decimated(self, factor: int) -> Self:
        """Return one sample in `factor`, with the mean input until the next and the first reading.

        A chunk keeps its first input, under which it may have been at rest.
        """
        begins = self.blocks(factor)
        counts = np.diff(begins, append=self.n_samples)
        inputs = np.add.reduceat(self.inputs, begins) / counts[:, None]
        numbers = np.where(self.seen, np.arange(self.n_samples), self.n_samples)
        first = np.minimum.reduceat(numbers, begins, axis=1)
        rows = np.where(first < self.n_samples, first, begins)
        readings = self._readings(lambda values, _: np.take_along_axis(values, rows, 1))
        starts = np.searchsorted(begins, self.starts).astype(np.int64)
        inputs[starts[:-1][self.lengths > 0]] = self.inputs[self.starts[:-1][self.lengths > 0]]
        return replace(self, inputs=inputs, starts=starts, **readings)
