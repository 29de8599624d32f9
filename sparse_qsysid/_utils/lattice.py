"""Finding the step of a sensor from the values that it gave."""

from __future__ import annotations

import math

import numpy as np

from .support import Array

_MAX_SCATTER = 0.2  # of a step: how far printing may have moved a level
_CHANCE = 1e-5  # a lattice counts if unrelated numbers would fit one this rarely
_MAX_LEVELS = 2**26  # finer than this, a reading is as good as exact


def printed_resolution(values: Array) -> float:
    """Return the largest power of ten, up to 1, that divides all values; 0 if none does."""
    largest = np.abs(values).max()
    for decimals in range(13):
        scaled = values * 10.0**decimals
        if largest * 10.0**decimals > 1e11:
            break
        # The allowance is for single precision, where that still leaves the digits apart.
        allowance = min(2e-7 * largest * 10.0**decimals, 0.02)
        if np.abs(scaled - np.round(scaled)).max() <= allowance:
            return 10.0**-decimals
    return 0.0


def find_lattice(values: Array, *, every_level_seen: bool) -> tuple[float, float] | None:
    """Return the step and offset of the coarsest lattice through sorted, distinct `values`.

    If `every_level_seen`, the values recur so often that a sparse lattice is not believed:
    any few decimal numbers lie on one.
    """
    if len(values) < 3:
        return None
    gaps = np.diff(values)
    smallest = gaps.min()
    if every_level_seen and np.sum(gaps < 1.5 * smallest) < max(2, len(gaps) / 4):
        return None
    # Printing stretches and shrinks single steps, so start from their mean.
    guesses = [gaps[gaps < 1.7 * smallest].mean(), smallest]
    if not every_level_seen:
        guesses += [smallest / 2, smallest / 3, printed_resolution(values)]
    for guess in guesses:
        if guess * _MAX_LEVELS > values[-1] - values[0] and (lattice := _fit(values, guess)):
            return lattice
    return None


def _fit(values: Array, step: float) -> tuple[float, float] | None:
    gaps = np.diff(values)
    # Count the short gaps first: each refines the step enough to count longer ones.
    for limit in 1.5 * 2.0 ** np.arange(math.ceil(math.log2(gaps.max() / step + 1)) + 1):
        short = gaps[gaps < limit * step]
        if count := np.round(short / step).sum():
            step = short.sum() / count
    counts = np.round(gaps / step)
    index = np.concatenate([[0], np.cumsum(counts)])
    centred = index - index.mean()
    step = float(centred @ (values - values.mean()) / (centred @ centred))
    scatter = np.abs(values - values.mean() - step * centred).max() / step
    if counts.min() < 1 or scatter > _MAX_SCATTER:
        return None
    # Two values fix a lattice; each other one fits by chance with probability 2 * scatter.
    # The sparser it is, the more lattices there were to choose from.
    if (len(values) - 2) * math.log(2 * scatter + 1e-16) > math.log(_CHANCE / counts.mean() ** 2):
        return None
    return _roundest(values, index, step, scatter)


def _roundest(values: Array, index: Array, step: float, scatter: float) -> tuple[float, float]:
    """Prefer a step of few digits, and a lattice through zero, where they fit as well."""
    allowed = (1.05 * scatter + 1e-9) * step
    for digits in range(1, 18):
        short = float(f"{step:.{digits}g}")
        residuals = values - short * index
        if np.ptp(residuals) <= 2 * allowed:
            break
    origin = float(residuals.max() + residuals.min()) / 2
    offset = origin - short * round(origin / short)
    offset = round(offset, 10 - math.floor(math.log10(short)))  # only rounding error is lost
    return short, 0.0 if abs(offset) <= min(allowed, 0.02 * step) else offset
