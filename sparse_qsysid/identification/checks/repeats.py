"""Readings that only repeat the last one, as an export or a lost link leaves them."""

from __future__ import annotations

import numpy as np

from ..._utils.support import Array
from ..records import Records

_CELLS = 4.0  # by which readings must move around a run, for the run not to be the sensor's own
_MANY = 0.2  # of the readings; by chance, at most a third as many repeat
_LASTING = 0.5
_FROZEN = 25.0  # nats that one run must be improbable by


def count_repeats(data: Records, innovation: float, modes: Array) -> int:
    """Of one output, or 0 if chance explains them. `innovation` is the model's deviation.

    A signal that comes to rest does so a level at a time, and a saturated one at an end. A quick
    plant may jump and then stay, as its model predicts; one with lasting `modes` cannot.
    """
    values, widths = data.typical_outputs()[data.seen], (data.upper - data.lower)[data.seen]
    innovation = np.inf if (np.abs(modes) > _LASTING).any() else innovation
    moves = np.flatnonzero(np.diff(values))
    if len(moves) < 2:
        return 0
    jumps, levels = np.abs(np.diff(values))[moves], values[moves[1:]]
    widest = np.max([widths[moves[:-1]], widths[moves[1:]], widths[moves[1:] + 1]], axis=0)
    cells = np.minimum(np.minimum(jumps[:-1], jumps[1:]), innovation) / np.maximum(widest, 1e-9)
    suspect = (cells > _CELLS) & (values.min() < levels) & (levels < values.max())
    repeats = (np.diff(moves) - 1) * suspect
    if repeats.sum() > _MANY * len(values) + 10:
        return int(repeats.sum())
    return int(
        repeats[(repeats > 4) & (repeats * np.log1p(cells) > _FROZEN + np.log(len(values)))].sum()
    )
