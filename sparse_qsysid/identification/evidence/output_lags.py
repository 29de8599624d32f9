"""Dead times that some outputs have and others lack, as a probe far down a pipe does."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..records import Records
from ..settings import Settings
from . import starts
from .dead_time import scan_lags
from .long_records import search_any_length

_APART = 4  # samples; a smaller difference is left to the poles
_SAMPLE = 8000
_MAIN = 0.25  # of an output's largest response, from which an input's dead time counts


def propose_output_lags(data: Records, settings: Settings) -> tuple[int, ...]:
    """Return by how many samples each output, fitted alone, responds later than the earliest.

    It is empty if they respond at about the same time, which a cheap scan of the lags tells first.
    """
    if data.n_outputs == 1 or settings.timings is not None:
        return ()
    data = data.sample(_SAMPLE, _SAMPLE)
    if not data.counts.all():
        return ()
    alone = replace(settings.for_part(data), max_order=min(settings.max_order, 3))
    singles = [data.one_output(j) for j in range(data.n_outputs)]
    if np.ptp([_rough_lag(x, alone) for x in singles]) < _APART:
        return ()
    delays = []
    for single in singles:
        best = search_any_length(single, alone).best()
        sizes = np.abs(best.step_responses(min(single.longest, 300))).max(axis=(0, 1))
        sizes *= data.inputs.std(axis=0)
        main = [
            x.lag for x, size in zip(best.timings, sizes, strict=True) if size > _MAIN * sizes.max()
        ]
        delays.append(min(main, default=0))
    lags = [x - min(delays) if x - min(delays) >= _APART else 0 for x in delays]
    return tuple(lags) if any(lags) else ()


def _rough_lag(single: Records, settings: Settings) -> int:
    baseline = starts.without_poles(single, replace(settings, feedthrough=False))[-1]
    return min(scan_lags(baseline, range(single.n_inputs))[0])
