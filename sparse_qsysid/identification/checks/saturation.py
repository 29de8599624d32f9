"""Deciding whether the extreme readings of an inferred sensor were saturated.

An open cell is free to hold any output, so it always fits its own readings better: a motor at
rest would be explained by a speed far below zero. Only the other readings are evidence.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._utils.support import Array
from ..evidence.candidate import Candidate
from ..records import Records
from ..solution import Solution

_FEWEST = 3  # readings at an end
_PROMISING = 5.0  # nats that opening must gain on the same structure, to be searched anew
_EVIDENCE, _EVIDENCE_EACH = 3.0, 0.01  # nats, and nats for each reading: plants are not linear

_Flags = Sequence[tuple[bool, bool]]


@dataclass(frozen=True)
class Ends:
    """For each output, the outer edges of the end cells that may be open; NaN for the others."""

    edges: Array  # (outputs, 2)

    @classmethod
    def of(cls, data: Records, inferred: Sequence[bool]) -> Ends:
        """An end may be open if the readings run into it. Merely starting there shows nothing."""
        edges = np.full((data.n_outputs, 2), np.nan)
        for j in np.flatnonzero(inferred):
            seen = np.flatnonzero(data.seen[j])
            later = np.diff(np.searchsorted(data.starts, seen, "right")) == 0
            for side, values in enumerate((-data.lower[j, seen], data.upper[j, seen])):
                there = values >= values.max() - data.finest_cells[j] / 2
                if there.sum() >= _FEWEST and (there[1:] & ~there[:-1] & later).any():
                    edges[j, side] = (2 * side - 1) * values.max()
        return cls(edges)

    @property
    def worth_testing(self) -> bool:
        return not np.isnan(self.edges).all()

    def masks(self, data: Records) -> tuple[Array, Array]:
        """The readings in the lowest cell, and those in the highest."""
        near = data.finest_cells.max() * 1e-6 + 1e-9
        below, above = self.edges.T[..., None]
        return np.abs(data.lower - below) < near, np.abs(data.upper - above) < near

    def opened(self, data: Records, flags: _Flags) -> Records:
        if not np.any(flags):
            return data
        below, above = self.masks(data) & np.transpose(flags)[..., None]
        lower, upper = np.where(below, -np.inf, data.lower), np.where(above, np.inf, data.upper)
        return replace(data, lower=lower, upper=upper)


def open_on_evidence(data: Records, ends: Ends, search: Callable[[Records], Solution]) -> Solution:
    """Search with the ends closed, and again with those open that a trial speaks for."""
    closed = search(data)
    if not ends.worth_testing:
        return closed
    guide = closed.best
    if guide.source.is_long:
        guide = guide.moved_to(guide.source.sample(40_000, 40_000), guide.timings).improved()
    source = ends.opened(guide.source, (~np.isnan(ends.edges)).tolist())
    trial = guide.with_readings(source).improved()
    flags = _exceeded(trial, guide, ends)
    if trial.nats > guide.nats - _PROMISING or not np.any(flags):
        return closed
    opened = search(ends.opened(data, flags))
    inner = ~np.logical_or(*ends.masks(data))
    before, after = (_nats_of_each(x.best) for x in (closed, opened))
    common = inner & ~np.isnan(before + after) & closed.best.source.seen & opened.best.source.seen
    simpler = (closed.best.criterion - closed.best.nats) - (
        opened.best.criterion - opened.best.nats
    )
    if (before - after)[common].sum() + simpler < _EVIDENCE + _EVIDENCE_EACH * common.sum():
        return closed
    return opened._replace(saturated=flags)


def _exceeded(trial: Candidate, closed: Candidate, ends: Ends) -> _Flags:
    """The ends beyond which the trial's output goes by more than the noise."""
    data, flags = closed.data, []
    below, above = ends.masks(data)
    for j, noise in enumerate(trial.noises):
        output = trial.fit.output[j]
        output = (
            output + noise.smooth(output, trial.data.lower[j], trial.data.upper[j], data.starts)[0]
        )
        beyond = np.maximum(data.lower[j] - output, output - data.upper[j]) > 2 * noise.white
        flags.append((np.sum(beyond & below[j]) >= _FEWEST, np.sum(beyond & above[j]) >= _FEWEST))
    return flags


def _nats_of_each(candidate: Candidate) -> Array:
    return candidate.spread_out(candidate.objective.terms(candidate.fit).value)
