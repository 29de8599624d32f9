"""The whole method: which search runs, on how much data, and what ADMM contributes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .admm import GridRun
from .grid import check_grid_size, refit_on_grid, select_poles
from .ladder import Ladder
from .least_order import LeastOrder
from .likelihood import SMALLEST_NOISE, measure_noise
from .likely_order import MostLikely, MostPredictive
from .losses import bound_met, worst
from .observations import Observations
from .projection import InfeasibleGridError
from .settings import Settings, spare_readings
from .sliding import Fit

_GRID_SAMPLE, _GRID_WINDOWS = 200, 8
_GRID_ACCURACY = 0.05  # to come closer, a grid needs all its poles, and so proposes none
_SEARCH_SAMPLES = 4_000, 40_000


class Solution(NamedTuple):
    fit: Fit
    run: GridRun


def identify(data: Observations, settings: Settings) -> Solution:
    """The simplest model found that explains `data`."""
    return _refined(data, settings) if settings.refine else _on_grid(data, settings)


def refit(data: Observations, fit: Fit, settings: Settings) -> Fit:
    """The best model of the same order near `fit`, which came from slightly different data."""
    ladder = _ladder(data, settings, whole=True, patience=0)
    ladder.begin(fit)
    return ladder.finish()


def _refined(data: Observations, settings: Settings) -> Solution:
    check_grid_size(min(data.n_samples, _GRID_SAMPLE), 1, data.n_inputs, settings.grid_size)
    first, *later = _stages(data)
    ladder = _ladder(first, settings, whole=not later, patience=3)
    ladder.begin(None)
    ladder.climb()
    # Climbing comes first because it tells ADMM the noise bound and which readings are wild.
    clean, bound = _cleaned(first, ladder.choice(), ladder.spare, settings.epsilon)
    sample = clean.sample(_GRID_SAMPLE, _GRID_WINDOWS)
    run, _ = _widening(sample, max(bound, _GRID_ACCURACY), settings)
    ladder.descend(run.modes[: min(run.n_kept, settings.max_order)])
    for stage in later:
        settings.report(f"checking order {ladder.choice().order} on {stage.n_readings} readings")
        previous, ladder = ladder, _ladder(stage, settings, whole=stage is data, patience=2)
        ladder.begin(previous.choice())
        if not stage.is_long or _shows_more(ladder, previous):
            ladder.climb()
    return Solution(ladder.finish(), run)


def _on_grid(data: Observations, settings: Settings) -> Solution:
    epsilon, spare = settings.epsilon, spare_readings(settings.outlier_fraction, data.n_readings)
    if epsilon is not None and not spare:
        try:
            run = select_poles(data, epsilon, settings)
            return Solution(refit_on_grid(data, run, epsilon), run)
        except InfeasibleGridError:
            epsilon = None
    # ADMM needs a bound that can be met, and no wild readings. A refined fit finds both.
    pilot = _refined(data, replace(settings, epsilon=epsilon, solver="newton")).fit
    clean, bound = _cleaned(data, pilot, spare, epsilon)
    run, bound = _widening(clean, bound, settings)
    return Solution(refit_on_grid(clean, run, bound), run)


def _stages(data: Observations) -> Iterator[Observations]:
    for size in _SEARCH_SAMPLES:
        if data.n_samples > 2 * size:
            yield data.sample(size, size)
    yield data


def _ladder(data: Observations, settings: Settings, *, whole: bool, patience: int) -> Ladder:
    spare = spare_readings(settings.outlier_fraction, data.n_readings)
    if not whole:  # a sample may hold more than its share of the wild readings
        spare = min(spare + int(3 * np.sqrt(spare)), data.n_readings // 2)
    kind: type[Ladder] = MostPredictive
    if settings.epsilon is not None:
        kind = MostLikely if len(data.edges) == 1 else LeastOrder
    return kind(data, settings, spare, patience)


def _shows_more(ladder: Ladder, previous: Ladder) -> bool:
    """Whether a very long record shows dynamics that its sample did not, worth a costly climb."""
    new, old = (measure_noise(x.data, x.choice().output, x.spare)[0] for x in (ladder, previous))
    return new > 1.05 * old or (ladder.near_miss() and not previous.near_miss())


def _cleaned(
    data: Observations, fit: Fit, spare: int, epsilon: float | None
) -> tuple[Observations, float]:
    """The data without the readings that `fit` sets aside, and the bound it meets on the rest."""
    distance = data.distance(fit.output)
    bound = max(bound_met(distance, spare), epsilon or SMALLEST_NOISE)
    return data.without(worst(distance, spare, bound)), bound


def _widening(data: Observations, bound: float, settings: Settings) -> tuple[GridRun, float]:
    """ADMM at `bound`, or at the first wider one that the grid can meet."""
    for _ in range(64):
        try:
            return select_poles(data, bound, settings), bound
        except InfeasibleGridError:
            bound = max(2 * bound, 0.01)
    raise RuntimeError(f"The {settings.solver} solver failed at every noise bound. Try another.")
