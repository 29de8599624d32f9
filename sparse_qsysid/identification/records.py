"""Chunks laid out for array operations, and bounded samples of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._support import Array
from ..basis import DENORMAL_GUARD, impulse

OPEN = 1e12  # an absent bound; finite, so that no formula meets inf - inf


@dataclass(frozen=True)
class Block:
    """Chunks of similar length, padded to a rectangle with missing readings."""

    chunks: Array  # their numbers
    span: slice  # their samples in the flat arrays
    static: Array  # (regressors, chunks, time): what acts with no dynamics
    signals: Array  # (inputs * chunks + 1, time): inputs one sample late, then an impulse

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.chunks), self.signals.shape[1]

    def of(self, flat: Array) -> Array:
        """This block's (chunks, time) view of a flat array."""
        return flat[self.span].reshape(self.shape)


@dataclass(frozen=True)
class Records:
    """Inputs, and the cell `lower..upper` of each reading, flat over all blocks."""

    inputs: Sequence[Array]
    direct: bool
    intercept: bool
    blocks: list[Block]
    starts: Array  # where each chunk begins in the flat arrays
    lower: Array
    upper: Array

    @classmethod
    def pack(
        cls,
        inputs: Sequence[Array],
        lower: Sequence[Array],
        upper: Sequence[Array],
        *,
        direct: bool,
        intercept: bool,
    ) -> Records:
        """Lay out chunks. Lengths in a block differ by under a factor 2, to bound the padding."""
        lengths = np.array([len(chunk) for chunk in inputs])
        octave = np.log2(lengths.max() / lengths).astype(int)
        n_inputs = inputs[0].shape[1]
        blocks, starts, size = [], np.empty(len(inputs), dtype=int), 0
        for members in (np.flatnonzero(octave == value) for value in np.unique(octave)):
            length = lengths[members].max()
            padded = np.zeros((n_inputs + 1, len(members), length))
            padded[-1] = 1
            for row, chunk in enumerate(members.tolist()):
                padded[:-1, row, : lengths[chunk]] = inputs[chunk].T
            signals = np.full((n_inputs * len(members) + 1, length), DENORMAL_GUARD)
            signals[:-1, 1:] += padded[:-1].reshape(-1, length)[:, :-1]
            signals[-1] = impulse(length)
            static = padded[(0 if direct else n_inputs) : n_inputs + intercept]
            starts[members] = size + length * np.arange(len(members))
            blocks.append(Block(members, slice(size, size + padded[0].size), static, signals))
            size += padded[0].size
        cells = np.full((2, size), [[-OPEN], [OPEN]])
        for start, low, high in zip(starts, lower, upper, strict=True):
            cells[:, start : start + len(low)] = np.clip([low, high], -OPEN, OPEN)
        return cls(inputs, direct, intercept, blocks, starts, cells[0], cells[1])

    @property
    def n_inputs(self) -> int:
        return self.inputs[0].shape[1]

    @property
    def n_chunks(self) -> int:
        return len(self.inputs)

    @property
    def longest(self) -> int:
        return self.blocks[0].shape[1]

    @cached_property
    def n_samples(self) -> int:
        return sum(map(len, self.inputs))

    @cached_property
    def seen(self) -> Array:
        return (self.lower > -OPEN) | (self.upper < OPEN)

    @cached_property
    def n_readings(self) -> int:
        return int(self.seen.sum())

    @cached_property
    def edges(self) -> Array:
        """The distinct bounds of the cells seen."""
        bounds = np.unique([self.lower, self.upper])
        return bounds[np.abs(bounds) < OPEN]

    @property
    def is_long(self) -> bool:
        """Whether each pass over the data costs enough to be rationed."""
        return self.n_samples > 80_000

    @property
    def hides_gain(self) -> bool:
        """Whether any multiple of a model gives the same readings as the model itself."""
        return len(self.edges) == 1 and (self.intercept or self.edges[0] == 0)

    @cached_property
    def finest_cell(self) -> float:
        """The width of the narrowest cell; 1, about the output's size, if all are open."""
        return float(min((self.upper - self.lower).min(), 1))

    def typical_outputs(self) -> Array:
        """The middle of each closed cell, and the edge of each open one."""
        low = np.where(self.lower > -OPEN, self.lower, self.upper)
        high = np.where(self.upper < OPEN, self.upper, self.lower)
        return (low + high) / 2

    def distance(self, output: Array) -> Array:
        """How far each output lies outside its cell; negative inside."""
        return np.maximum(self.lower - output, output - self.upper)

    def split(self, flat: Array) -> list[Array]:
        """A flat array as one piece for each chunk."""
        return [
            flat[start : start + len(u)] for start, u in zip(self.starts, self.inputs, strict=True)
        ]

    def without(self, dropped: Array) -> Records:
        """The same data, with the readings in the mask `dropped` missing."""
        return replace(
            self,
            lower=np.where(dropped, -OPEN, self.lower),
            upper=np.where(dropped, OPEN, self.upper),
        )

    def closed(self, side: int, width: float) -> Records:
        """The same data, with the cells that are open below (-1) or above (1) given a width."""
        if side < 0:
            opened = self.seen & (self.lower <= -OPEN)
            return replace(self, lower=np.where(opened, self.upper - width, self.lower))
        opened = self.seen & (self.upper >= OPEN)
        return replace(self, upper=np.where(opened, self.lower + width, self.upper))

    def sample(self, size: int, max_windows: int) -> Records:
        """At most `size` samples in at most `max_windows` windows, where the readings move most."""
        if self.n_samples <= size and self.n_chunks <= max_windows:
            return self
        length = max(size // min(max(self.n_chunks, 2), 4), 1)
        lower, upper = self.split(self.lower), self.split(self.upper)
        windows = []
        for chunk, (values, seen) in enumerate(
            zip(self.split(self.typical_outputs()), self.split(self.seen), strict=True)
        ):
            for start in range(0, len(values), length):
                span = slice(start, start + length)
                if len(present := values[span][seen[span]]):
                    windows.append((len(present) * (present.std() + 1e-3), chunk, span))
        # Rounded, so that ties fall the same way in any units.
        windows.sort(key=lambda window: -round(window[0], 6))
        sizes = np.cumsum([len(lower[chunk][span]) for _, chunk, span in windows])
        chosen = windows[: min(max_windows, int(np.searchsorted(sizes, size, "right")))]
        pieces = (
            [x[chunk][span] for _, chunk, span in chosen] for x in (self.inputs, lower, upper)
        )
        return self.pack(*pieces, direct=self.direct, intercept=self.intercept)
