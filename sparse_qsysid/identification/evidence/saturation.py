"""Deciding whether the extreme readings of an inferred sensor were saturated.

An open cell is free to hold any output, so it always fits its own readings better: a motor at
rest would be explained by a speed far below zero. Only the other readings are evidence.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._utils.support import Array
from ..records import Records
from .candidate import Candidate

_FEWEST = 3  # readings at an end
_PROMISING = 5.0  # the log-likelihood that opening must gain on one structure, for a new search
_NEARER = 0.8  # of the plant's error between the ends
# Of log-likelihood: in all, and for each reading, since plants are not linear.
_EVIDENCE, _EVIDENCE_EACH = 3.0, 0.01

Flags = Sequence[tuple[bool, bool]]


@dataclass(frozen=True)
class Ends:
    """For each output, the outer edges of the end cells that may be open; NaN for the others."""

    edges: Array  # (outputs, 2)

    @classmethod
    def of(cls, data: Records, inferred: Sequence[bool]) -> Ends:
        """Return the ends that the readings run into. Merely starting there shows nothing."""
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
        """Return the readings in the lowest cell, and those in the highest."""
        near = data.finest_cells.max() * 1e-6 + 1e-9
        below, above = self.edges.T[..., None]
        return np.abs(data.lower - below) < near, np.abs(data.upper - above) < near

    def opened(self, data: Records, flags: Flags) -> Records:
        if not np.any(flags):
            return data
        below, above = self.masks(data) & np.transpose(flags)[..., None]
        lower = np.where(below, -np.inf, data.lower)
        upper = np.where(above, np.inf, data.upper)
        return replace(data, lower=lower, upper=upper)

    def exceeded_by(self, closed: Candidate) -> Flags:
        """Return the ends that a model of the same structure would go beyond, and gain by it."""
        if not self.worth_testing:
            return ()
        if closed.data.is_long:
            closed = closed.on_sample(40_000).improved()
        source = self.opened(closed.data, (~np.isnan(self.edges)).tolist())
        trial = closed.with_readings(source).improved(closed.nll - _PROMISING)
        return _exceeded(trial, closed, self) if trial.nll < closed.nll - _PROMISING else ()

    def favour(self, opened: Candidate, closed: Candidate, data: Records) -> bool:
        """Return whether the readings between the ends have more evidence for `opened`."""
        inner = ~np.logical_or(*self.masks(data))
        gains = _nll_of_each(closed) - _nll_of_each(opened)
        common = inner & ~np.isnan(gains) & closed.data.seen & opened.data.seen
        simpler = (closed.criterion - closed.nll) - (opened.criterion - opened.nll)
        evidence = gains[common].sum() + simpler
        # A disturbance can make up for the missing peaks, at little cost to any one reading.
        after, before = (
            x.spread_out(x.aligned.residuals(x.fit.output))[common].std() for x in (opened, closed)
        )
        nearer = after < _NEARER * before and evidence > _EVIDENCE
        return bool(nearer or evidence >= _EVIDENCE + _EVIDENCE_EACH * common.sum())


def _exceeded(trial: Candidate, closed: Candidate, ends: Ends) -> Flags:
    """Return the ends beyond which the trial's output goes by more than the noise."""
    data, flags = closed.aligned, []
    below, above = ends.masks(data)
    for j, noise in enumerate(trial.noises):
        output = trial.fit.output[j]
        output = (
            output
            + noise.smooth(output, trial.aligned.lower[j], trial.aligned.upper[j], data.starts)[0]
        )
        beyond = np.maximum(data.lower[j] - output, output - data.upper[j]) > 2 * noise.white
        flags.append((np.sum(beyond & below[j]) >= _FEWEST, np.sum(beyond & above[j]) >= _FEWEST))
    return flags


def _nll_of_each(candidate: Candidate) -> Array:
    return candidate.spread_out(candidate.objective.terms(candidate.fit).value)
