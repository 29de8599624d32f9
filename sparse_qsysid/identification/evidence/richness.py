"""How many different moves of the inputs a record shows, and so what a pole must earn."""

from __future__ import annotations

import numpy as np

from ..records import Records

_LEVELS = 5  # into which the range of each input is cut
_FEW_MOVES = 5
_SAMPLE = 40_000
_MOST_TOLERANCE, _TOLERANCE_TIMES_MOVES = 0.02, 0.15


def pole_tolerance(data: Records) -> float:
    """Return what a pole must take off the error, as a share of the outputs' deviation."""
    return min(_TOLERANCE_TIMES_MOVES / effective_moves(data), _MOST_TOLERANCE)


def is_step_test(data: Records) -> bool:
    """Return whether no chunk's inputs change more than a few times."""
    return bool(data.n_moves.max() <= _FEW_MOVES)


def effective_moves(data: Records) -> float:
    """Return the effective number of different moves (Kish's effective sample size).

    A move is a stay of the inputs at one coarse level. Two are the same if they come from the same
    levels and last about as long, so a square wave has two however long it runs. Each is weighted
    by the square of how far the readings moved meanwhile.
    """
    data = data.sample(_SAMPLE, _SAMPLE)
    shares = (data.inputs - data.inputs.min(axis=0)) / (data.input_spans + 1e-300)
    levels = np.minimum((_LEVELS * shares).astype(int), _LEVELS - 1)
    begins = np.flatnonzero(np.append(True, np.diff(levels, axis=0).any(axis=1)))
    octaves = np.log2(np.diff(begins, append=data.n_samples)).round()
    held = levels[begins]
    moves = np.column_stack([np.roll(held, 2, axis=0), np.roll(held, 1, axis=0), held, octaves])
    kinds = np.unique(moves, axis=0, return_inverse=True)[1].ravel()
    now = data.interpolated()
    later = np.c_[now[:, 1:], now[:, -1]]
    high = np.maximum.reduceat(np.maximum(now, later), begins, axis=1)
    low = np.minimum.reduceat(np.minimum(now, later), begins, axis=1)
    weights = np.bincount(kinds, np.sum((high - low) ** 2, axis=0)) + 1e-100
    return float(weights.sum() ** 2 / (weights @ weights))
