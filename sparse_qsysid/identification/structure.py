"""The structure of a model, as one value apart from the data, and the regressors that it gives."""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from .._utils.support import Array
from .records import Records


class Timing(NamedTuple):
    """An input acts `lag` samples late: on the states, and with `feedthrough` on the output too."""

    lag: int
    feedthrough: bool

    @classmethod
    def of(cls, delay: int) -> Timing:
        """Return `data`, whose inputs are lagged already, with `structure`."""
        return cls(max(delay - 1, 0), delay == 0)

    @property
    def delay(self) -> int:
        """Samples before the output can move. The states take one."""
        return self.lag + (not self.feedthrough)


class Structure(NamedTuple):
    """Which terms a model has, beside its poles and its noise."""

    timings: tuple[Timing, ...]
    intercept: bool = False
    integrator: bool = False
    at_rest: bool = False  # each chunk's first input had been held for long
    all_pole: bool = False  # no zeros, as for lags in series; for one input and one output
    trend: bool = False  # each output drifts at a steady rate, which is no part of the plant
    closed_loop: bool = False  # an input follows the readings

    @property
    def lags(self) -> list[int]:
        return [timing.lag for timing in self.timings]

    @property
    def feedthrough_inputs(self) -> list[int]:
        return [column for column, timing in enumerate(self.timings) if timing.feedthrough]

    def feedthrough_terms(self, column: int) -> list[int]:
        """Return the place of an input's feedthrough among the static terms, if it has one."""
        return [n for n, own in enumerate(self.feedthrough_inputs) if own == column]

    def align(self, data: Records, skip: int | None = None) -> Aligned:
        """Return `data` with the inputs lagged. From rest, no reading need be skipped."""
        skip = max(self.lags) * (not self.at_rest) if skip is None else skip
        return Aligned.of(data, self).lagged(self.lags, skip)

    def for_part(self, part: Records) -> Structure:
        """Return the structure for some windows of the data: only a run's start is at rest."""
        return self._replace(at_rest=False) if self.at_rest and part.mid_run else self


@dataclass(frozen=True, eq=False)
class Aligned(Records):
    """Data whose inputs are lagged as `structure` says, with the regressors of its terms."""

    structure: Structure = field(kw_only=True)

    @classmethod
    def of(cls, data: Records, structure: Structure) -> Aligned:
        """Return `data`, whose inputs are lagged already, with `structure`."""
        return cls(*(getattr(data, x.name) for x in fields(Records)), structure=structure)

    def windows(self, begins: Array, lengths: Array) -> Self:
        part = super().windows(begins, lengths)
        return replace(part, structure=self.structure.for_part(part))

    @cached_property
    def driving(self) -> Array:
        """What drives the states. An integrator also gets a constant: its input's offset."""
        if self.structure.integrator:
            return np.c_[self.inputs, np.ones(self.n_samples)]
        return self.inputs

    @cached_property
    def static(self) -> Array:
        """What acts on the outputs with no dynamics: feedthrough, a trend, and the intercept."""
        structure, columns = self.structure, self.structure.feedthrough_inputs
        static = np.ones((self.n_samples, len(columns) + structure.trend + structure.intercept))
        if structure.trend:
            static[:, len(columns)] = np.linspace(-1, 1, self.n_samples)
        static[:, : len(columns)] = self.inputs[:, columns]
        return static
