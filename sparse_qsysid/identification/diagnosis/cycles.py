"""On-off inputs whose cycles show nothing slower than themselves."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..checks.feedback import is_on_off
from ..estimation.fit import respond
from ..evidence.candidate import Candidate
from ..scaling import OUTPUT_RMS
from ..structure import Structure
from .findings import Cause, Finding

_FEW_SWITCHES, _SHORT_CYCLE = 8, 8  # the second in samples
_STEADY, _RANDOM = 0.04, 0.2  # the deviation of the duty cycle over the input's
_LOOSE = 0.15  # a gain's deviation over its size
_CANCELLED = 2.0  # times the output's deviation
_SETTLED = 3.0  # time constants
_SAMPLE = 8000


def of_cycles(best: Candidate, feedback: bool) -> Iterator[Finding]:
    for column in range(best.data.n_inputs):
        if period := _blind_period(best, column, feedback):
            controlled = feedback or _is_cancelled(best, column)
            yield Finding(Cause.CYCLES, inputs=(column,), figures=(period, controlled))


def _blind_period(best: Candidate, column: int, feedback: bool) -> float | None:
    """Return the period of an input that switches before the plant has settled, as a relay does.

    A steady relay cannot be told from a clock, so feedback need not have been found. A start from
    rest or uneven cycles show more, unless the gain is loose even so.
    """
    inputs = best.data.sample(_SAMPLE, _SAMPLE).inputs[:, column]
    n_switches = np.count_nonzero(np.diff(inputs))
    if n_switches < _FEW_SWITCHES or not is_on_off(inputs):
        return None
    period = 2 * len(inputs) / n_switches
    slowest = 1 / (1 - np.abs(best.fit.modes).max(initial=0))
    short = period <= _SHORT_CYCLE
    settling = best.timings[column].lag + _SETTLED * slowest
    if not (feedback or short or period < 2 * settling):
        return None
    if period < settling and _is_cancelled(best, column):
        return period
    window = np.hanning(min(int(6 * period), len(inputs) // 2))
    unevenness = np.convolve(inputs, window / window.sum(), "valid").std() / inputs.std()
    steady = unevenness < _STEADY * (3 if short else 1)  # whole samples make short cycles uneven
    if steady and (feedback or short or not best.structure.at_rest):
        return period
    # A controller makes the responses cancel, so its cycles hide more than the interval shows.
    share = _LOOSE / 2 if feedback and period < slowest else _LOOSE
    blind = (feedback or unevenness < _RANDOM) and _gain_is_loose(best, column, share)
    return period if blind else None


def _is_cancelled(best: Candidate, column: int) -> bool:
    """Return whether the input alone would move an output much further than it was seen to move.

    The DC gain then rests on a small difference, which slight errors of the inputs can swamp.
    """
    fit, data = best.fit, best.aligned
    moves = np.zeros(data.inputs.shape)
    moves[:, column] = data.inputs[:, column] - data.inputs[:, column].mean()
    alone = replace(data, inputs=moves, structure=Structure(best.timings))
    Bt, rest, response = fit.Bt[: data.n_inputs], 0 * fit.states, np.zeros(fit.output.shape)
    respond(fit.dynamics, Bt, rest, alone, fit.dynamics.C, response)
    return bool(response.std(axis=1).max() > _CANCELLED * OUTPUT_RMS)


def _gain_is_loose(best: Candidate, column: int, share: float) -> bool:
    """Return whether the gain to the output that the input moves most varies by over `share`."""
    gains = np.array([x.C @ x.settling @ Bt[column] for x, Bt, _ in best.draws()])
    sizes = np.abs(np.median(gains, axis=0))
    return bool(gains[:, sizes.argmax()].std() > share * sizes.max())
