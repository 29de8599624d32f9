"""On-off inputs whose cycles show nothing slower than themselves."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..evidence.candidate import Candidate
from .findings import Finding, Names

_FEW_SWITCHES, _SHORT_CYCLE = 8, 8  # the second in samples
_STEADY, _RANDOM = 0.04, 0.2  # the deviation of the duty cycle over the input's
_LOOSE = 0.1  # a gain's deviation over its size
_SETTLED = 3.0  # time constants
_SAMPLE = 8000


def of_cycles(best: Candidate, names: Names, feedback: bool) -> Iterator[Finding]:
    for column, name in enumerate(names.inputs):
        if period := _blind_period(best, column, feedback):
            yield Finding(
                f"Input {name} switches in cycles of about {period:.0f} samples. They cannot show "
                "a slower mode, so the gain may be off by more than its interval. Move the set "
                "point now and then, or hold the input for longer."
            )


def _blind_period(best: Candidate, column: int, feedback: bool) -> float | None:
    """If the input switches before the plant has settled, as a relay always does.

    A steady relay cannot be told from a clock, so feedback need not have been found. A start from
    rest shows more, and so do uneven cycles, unless they leave the gain loose.
    """
    inputs = best.source.sample(_SAMPLE, _SAMPLE).inputs[:, column]
    n_switches = np.count_nonzero(np.diff(inputs))
    if n_switches < _FEW_SWITCHES or len(np.unique(inputs)) > 2:
        return None
    period = 2 * len(inputs) / n_switches
    slowest = 1 / (1 - np.abs(best.fit.modes).max(initial=0))
    settling = 0 if best.source.at_rest else best.timings[column].lag + _SETTLED * slowest
    if not feedback and period > max(_SHORT_CYCLE, 2 * settling):
        return None
    window = np.hanning(min(int(6 * period), len(inputs) // 2))
    unevenness = np.convolve(inputs, window / window.sum(), "valid").std() / inputs.std()
    limit = _STEADY * (1 if period > _SHORT_CYCLE else 3)  # whole samples make short ones uneven
    if unevenness < limit or (unevenness < _RANDOM and _gain_is_loose(best, column)):
        return period
    return None


def _gain_is_loose(best: Candidate, column: int) -> bool:
    """For the output that the input moves most."""
    gains = np.array([x.rows @ x.settling @ drives[column] for x, drives, _ in best.draws()])
    sizes = np.abs(np.median(gains, axis=0))
    return bool(gains[:, sizes.argmax()].std() > _LOOSE * sizes.max())
