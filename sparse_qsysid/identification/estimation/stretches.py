"""The few stretches of long data that decide whether a model agrees with them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._utils.support import Array
from ..structure import Aligned
from .fit import Fit, outputs

_SAMPLES = 40_000  # added at a time
_LEAD_IN, _BLOCKS = 6.0, (64, 500)  # time constants, and the range of samples that they may be


class HardStretches:
    """Blocks of samples that some model missed most, each with the block before it.

    That lead-in lets a window's own free state die away, if the model is no slower than `fit`.
    """

    def __init__(self, data: Aligned, fit: Fit, epsilon: Array, unit: Array) -> None:
        self._data, self._epsilon, self._unit = data, epsilon, unit
        time_constant = 1 / (1 - np.abs(fit.modes).max(initial=0))
        length = int(np.clip(_LEAD_IN * time_constant, *_BLOCKS))
        self._blocks = data.blocks(length)
        self._count = _SAMPLES // (2 * length)
        self._follows = ~np.isin(self._blocks, data.starts)  # another block of its chunk
        self._chosen = np.zeros(len(self._blocks), dtype=bool)
        self.add(fit, data.distance(fit.output))

    def add(self, fit: Fit, distance: Array) -> None:
        """Take in what `fit` misses most. `part` then has all that was taken in so far."""
        data, chosen = self._data, self._chosen
        distances = np.maximum.reduceat(distance, self._blocks, axis=1)
        excess = ((distances - self._epsilon) / self._unit).max(axis=0)
        hardest = np.argsort(-excess, kind="stable")[: self._count]
        hardest = hardest[excess[hardest] > -np.inf]
        chosen[hardest] = chosen[hardest[self._follows[hardest]] - 1] = True
        first = np.flatnonzero(~(self._follows & np.roll(chosen, 1))[chosen])
        lengths = np.add.reduceat(np.diff(self._blocks, append=data.n_samples)[chosen], first)
        self._begins = self._blocks[chosen][first]
        self.part = data.windows(self._begins, lengths)
        self.output = fit.output.take(data.rows(self._begins, lengths), axis=1)
        self.spread = float(np.ptp(excess[hardest]))  # of those misses, in units of the noise

    def on_whole(self, found: Fit, previous: Fit) -> Fit:
        """Return a fit to `part`, on all the data. A chunk whose start it lacks keeps its state."""
        data = self._data
        heads = np.isin(self._begins, self._data.starts)
        states = previous.states @ found.dynamics.overlap(previous.dynamics).T
        states[np.searchsorted(data.starts, self._begins[heads], "right") - 1] = found.states[heads]
        output = outputs(found.dynamics, found.Bt, found.static, states, data)
        return replace(found, states=states, output=output, evaluation=None)
