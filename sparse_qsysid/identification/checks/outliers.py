"""Outliers: error codes and glitches, which neither the plant nor a disturbance made."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage, special

from ..._utils.support import Array
from ..estimation.losses import worst
from ..estimation.noise import Noise
from ..records import Records

_WINDOW = 9  # readings; their median passes steps and ramps, and ignores up to 4 glitches
_OUTLIER = 7.0  # deviations; measured residuals have far heavier tails than normal ones
_GAP, _TAIL = 1.5, 4  # the ratio of sizes that ends a tail, and the least readings that make one
_BY_CHANCE = 0.005
_STATED_OUTLIER = 3.0
_LONE = 15.0  # times the usual change between readings
_CODE_GAP = 3.0  # times the range of all other readings
_MAX_SHARE = 0.3
_CAUSED = 0.6  # correlation with an input, above which the input is taken to be the cause


def screen(inputs: Array, readings: Array) -> Array:
    """Mask of the readings of one output that are outliers whatever the plant; NaN is missing.

    They are spikes larger than the whole range of the signal, repeats of one far-off value, and
    lone spikes in a signal that is otherwise smooth.
    """
    mask = np.zeros(len(readings), dtype=bool)
    rows = np.flatnonzero(~np.isnan(readings))
    if len(rows) < 2 * _WINDOW:
        return mask
    values = readings[rows]
    outliers = _codes(values, values.min()) | _codes(values, values.max())
    local = _running_median(values, outliers)
    deviation = np.abs(values - local)
    spread = max(np.ptp(local), _OUTLIER * _deviation(deviation))
    outliers |= (deviation > 1.5 * spread) & (spread > 0)
    lone = mask.copy()
    mask[rows] = outliers
    lone[rows] = _lone_spikes(values, local) & ~outliers
    if lone.any():  # a quick plant may also answer each step with one
        changes = np.abs(np.diff(inputs, axis=0, prepend=inputs[:1]))
        lone &= not follows_an_input(lone, np.c_[inputs, changes])
    return lone | (mask if mask.any() and not follows_an_input(mask, inputs) else False)


def detect(
    data: Records,
    output: Array,
    suspects: Array,
    noises: Sequence[Noise],
    shares: Sequence[float | None],
) -> Array:
    """Mask of the outliers, given the plant's `output`.

    An outlier is far from what its neighbours show of the disturbance. `suspects` do not
    count as neighbours. Where an output's share of outliers is stated, less is asked of
    each, and no more than that share are marked.
    """
    outliers = np.zeros(output.shape, dtype=bool)
    typical = data.typical_outputs()
    for j, (seen, noise, share) in enumerate(zip(data.seen, noises, shares, strict=True)):
        if share == 0 or (seen & ~suspects[j]).sum() < 2 * _WINDOW:
            continue
        lower, upper, plant, ignored = (
            x[j, seen] for x in (data.lower, data.upper, output, suspects)
        )
        closed = np.isfinite(upper - lower)
        values = np.where(closed, typical[j, seen], np.clip(plant, lower, upper))
        expected = plant + _running_median(values - plant, ignored)
        distance = np.maximum(lower - expected, expected - upper)
        if share is None and closed.any():  # the neighbours may lie at the very edge of their cell
            distance -= (upper - lower).min() / 2
        typical_miss = max(_deviation(np.abs(values - expected)[~ignored]), noise.innovation)
        # An open cell shows too little of the disturbance for its neighbours to be judged by.
        usual = np.where(closed, typical_miss, max(typical_miss, np.sqrt(noise.variance)))
        if data.blur is not None:
            usual *= np.sqrt(np.maximum(data.blur[j, seen], 1))
        limit = _beyond_the_tail(distance / usual) if share is None else _STATED_OUTLIER
        if (beyond := distance > limit * usual).any():
            # Where the readings themselves run smoothly, the fault is the model's.
            jumps = np.abs(values - _running_median(values, ignored))
            smooth = (jumps < distance / 3) & (_deviation(jumps) < distance / 3)
            count = np.array([int((share or _MAX_SHARE) * len(values) + 1e-9)])
            outliers[j, seen] = worst((distance * (beyond & ~smooth))[None], count, 0.0)[0]
            outliers[j] &= ~_caused_by_steps(outliers[j] & ~suspects[j], data.inputs)
    return outliers


def _beyond_the_tail(deviations: Array) -> float:
    """Return the least size of an outlier: beyond a gap, which a heavy tail does not have."""
    large = np.sort(deviations[deviations > _OUTLIER / _GAP])
    below, above = np.diff(np.searchsorted(large, _OUTLIER * _GAP ** np.arange(-1, 2)))
    if below < max(above, _TAIL):
        return _OUTLIER
    ends = large[np.append(large[1:] > _GAP * large[:-1], True)]
    return max(_GAP * ends[0], _OUTLIER)


def _caused_by_steps(outliers: Array, inputs: Array) -> Array:
    """Mask of the samples just after large steps, if more are `outliers` there than by chance.

    No model gets such a burst quite right, but it is the plant's.
    """
    changes = np.abs(np.diff(inputs, axis=0, prepend=inputs[:1]))
    steps = (changes > changes.max(axis=0) / 10).any(axis=1)
    after = ndimage.maximum_filter1d(steps, _WINDOW, origin=_WINDOW // 2, mode="constant")
    chance = special.bdtrc(np.sum(outliers & after) - 1, outliers.sum(), after.mean())
    return after & (chance < _BY_CHANCE)


def _lone_spikes(values: Array, local: Array) -> Array:
    """Return the mask of spikes far beyond both the usual change and the deviation near them.

    A coarse reading flickers to the next level by chance, but does not skip one.
    """
    changes, deviation = np.abs(np.diff(values)), np.abs(values - local)
    spikes = deviation > _LONE * max(_deviation(changes), changes.mean())
    if not spikes.any():
        return spikes
    levels, rows = np.unique(values), np.flatnonzero(spikes)
    apart = np.abs(np.searchsorted(levels, values[rows]) - np.searchsorted(levels, local[rows]))
    far = deviation[rows] > _LONE * changes.min(where=changes > 0, initial=np.inf)
    spikes[rows] = far | (apart > 1)
    around = ndimage.maximum_filter1d(np.where(spikes, 0, deviation), 2 * _WINDOW)
    counts = ndimage.convolve1d(spikes.astype(int), np.ones(2 * _WINDOW, dtype=int))
    return spikes & (deviation > _OUTLIER * around) & (counts <= 2)


def _deviation(sizes: Array) -> float:
    """Return the deviation of a normal variable with these magnitudes, from a quantile."""
    return float(np.quantile(sizes[:: len(sizes) // 100_000 + 1], 0.9)) / 1.645


def _running_median(values: Array, ignored: Array) -> Array:
    medians = ndimage.median_filter(values[~ignored], _WINDOW, mode="mirror")
    if not ignored.any():
        return medians
    return np.interp(np.arange(len(values)), np.flatnonzero(~ignored), medians)


def _codes(values: Array, code: float) -> Array:
    equal = values == code
    if equal.mean() > _MAX_SHARE:
        return np.zeros_like(equal)
    others = values[~equal]
    low, high = np.quantile(others[:: len(others) // 100_000 + 1], [0.02, 0.98])
    return equal & (high > low) & (np.abs(others - code).min() > _CODE_GAP * (high - low))


def follows_an_input(mask: Array, inputs: Array) -> bool:
    """Return whether the marked samples correlate with an input at some lag."""
    marks = mask - mask.mean()
    for column in inputs.T - inputs.mean(axis=0)[:, None]:
        size = fft.next_fast_len(2 * len(marks), real=True)
        products = fft.irfft(fft.rfft(marks, size) * fft.rfft(column, size).conj(), size)
        products = products[: len(marks)]
        if np.abs(products).max() > _CAUSED * np.linalg.norm(marks) * np.linalg.norm(column) > 0:
            return True
    return False
