"""Readings that only repeat the last one, as a slow sensor or a lost link leaves them."""

from __future__ import annotations

import numpy as np

from ..._utils.support import Array
from ..records import Records
from .outliers import follows_an_input

_CELLS = 4.0  # by which readings must move around a run, for the run not to be the sensor's own
_MANY = 0.2  # of the readings; by chance, at most a third as many repeat
_FINEST = 1e-4  # of scaled outputs, for the cell of an exact reading
_LASTING = 0.5
_FROZEN = 25.0  # the log-likelihood that one run must be improbable by
_JUMP = 2.5  # times the least change
_FEWEST_RUNS = 6  # between such jumps, to show a period
_REGULAR = 0.9  # the share of all runs that must last half of that period


def find_repeats(inputs: Array, readings: Array) -> Array:
    """Return the mask of the readings that repeat because their sensor is slower than the log.

    Such readings hold still for a period and then jump by several levels. The middle reading of
    each period is kept, so that the model has the mean delay that a controller would meet.
    """
    mask = np.zeros(len(readings), dtype=bool)
    rows = np.flatnonzero(~np.isnan(readings))
    changes = np.abs(np.diff(readings[rows]))
    moves = np.flatnonzero(changes) + 1
    if not _FEWEST_RUNS < len(moves) < 0.6 * len(rows):
        return mask
    runs = np.diff(moves)
    large = changes[moves - 1] > _JUMP * changes[moves - 1].min()
    between_jumps = runs[large[1:] & large[:-1]]
    if len(between_jumps) < _FEWEST_RUNS:
        return mask
    period = np.median(between_jumps)
    if np.mean(runs >= max(period / 2, 2)) < _REGULAR:
        return mask
    # A quick plant also jumps and then holds still, but only when an input does.
    stepped = np.diff(inputs, axis=0, prepend=inputs[:1]) != 0
    if follows_an_input(
        np.isin(np.arange(len(mask)), rows[moves]), np.c_[stepped, stepped.any(axis=1)]
    ):
        return mask
    begins = np.append(0, moves)
    lengths = np.diff(begins, append=len(rows))
    counts = np.maximum(np.round(lengths / period), 1).astype(int)
    within = (Records.rows(0 * counts, counts) + 0.5) * np.repeat(lengths / counts, counts)
    mask[rows] = True
    mask[rows[np.repeat(begins, counts) + within.astype(int)]] = False
    return mask


def count_repeats(data: Records, innovation: float, modes: Array) -> int:
    """Return the number of one output's repeated readings, or 0 if chance explains them.

    `innovation` is the model's deviation. A signal that comes to rest does so a level at a time,
    and a saturated one at an end. A quick plant may jump and then stay, as its model predicts; one
    with lasting `modes` cannot.
    """
    values = data.typical_outputs()[data.seen]
    widths = (data.upper - data.lower)[data.seen]
    innovation = np.inf if (np.abs(modes) > _LASTING).any() else innovation
    moves = np.flatnonzero(np.diff(values))
    if len(moves) < 2:
        return 0
    jumps, levels = np.abs(np.diff(values))[moves], values[moves[1:]]
    widest = np.max([widths[moves[:-1]], widths[moves[1:]], widths[moves[1:] + 1]], axis=0)
    cells = np.minimum(np.minimum(jumps[:-1], jumps[1:]), innovation) / np.maximum(widest, _FINEST)
    suspect = (cells > _CELLS) & (values.min() < levels) & (levels < values.max())
    # A link freezes at any value, while a motor stands still at the same one each time.
    long = levels[np.diff(moves) > 4]
    resting, counts = np.unique(long, return_counts=True)
    suspect &= ~np.isin(levels, resting[counts > max(len(long) / 2, 1)])
    repeats = (np.diff(moves) - 1) * suspect
    if repeats.sum() > _MANY * len(values) + 10:
        return int(repeats.sum())
    return int(
        repeats[(repeats > 4) & (repeats * np.log1p(cells) > _FROZEN + np.log(len(values)))].sum()
    )
