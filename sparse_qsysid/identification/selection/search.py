"""The whole method: which search runs, on how much data, and what ADMM contributes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..admm.grid import check_grid_size, refit_on_grid, select_poles
from ..admm.iteration import GridRun
from ..admm.projection import InfeasibleGridError
from ..estimation.levenberg_marquardt import Fit
from ..estimation.likelihood import SMALLEST_NOISE, measure_noise
from ..estimation.losses import bound_met, worst
from ..records import Records
from ..settings import Settings, trimmed_count
from .least_order import LeastOrder
from .likely_order import MostLikely, MostPredictive
from .order_path import OrderPath

_GRID_SAMPLE, _GRID_WINDOWS = 200, 8
_GRID_ACCURACY = 0.05  # to come closer, a grid needs all its poles, and so proposes none
_SEARCH_SAMPLES = 4_000, 40_000


class Solution(NamedTuple):
    fit: Fit
    run: GridRun


def identify(data: Records, settings: Settings) -> Solution:
    """The simplest model found that explains `data`."""
    return _refined(data, settings) if settings.refine else _on_grid(data, settings)


def refit(data: Records, fit: Fit, settings: Settings) -> Fit:
    """The best model of the same order near `fit`, which came from slightly different data."""
    path = _order_path(data, settings, whole=True, patience=0)
    path.begin(fit)
    return path.finish()


def _refined(data: Records, settings: Settings) -> Solution:
    check_grid_size(min(data.n_samples, _GRID_SAMPLE), 1, data.n_inputs, settings.grid_size)
    first, *later = _stages(data)
    path = _order_path(first, settings, whole=not later, patience=3)
    path.begin(None)
    path.climb()
    # Climbing comes first because it tells ADMM the noise bound and which readings are wild.
    clean, bound = _cleaned(first, path.choice(), path.n_trimmed, settings.epsilon)
    sample = clean.sample(_GRID_SAMPLE, _GRID_WINDOWS)
    run, _ = _widening(sample, max(bound, _GRID_ACCURACY), settings)
    path.descend(run.modes[: min(run.n_kept, settings.max_order)])
    for stage in later:
        settings.report(f"checking order {path.choice().order} on {stage.n_readings} readings")
        previous, path = path, _order_path(stage, settings, whole=stage is data, patience=2)
        path.begin(previous.choice())
        if not stage.is_long or _shows_more(path, previous):
            path.climb()
    return Solution(path.finish(), run)


def _on_grid(data: Records, settings: Settings) -> Solution:
    epsilon, n_trimmed = settings.epsilon, trimmed_count(settings.outlier_fraction, data.n_readings)
    if epsilon is not None and not n_trimmed:
        try:
            run = select_poles(data, epsilon, settings)
            return Solution(refit_on_grid(data, run, epsilon), run)
        except InfeasibleGridError:
            epsilon = None
    # ADMM needs a bound that can be met, and no wild readings. A refined fit finds both.
    pilot = _refined(data, replace(settings, epsilon=epsilon, solver="newton")).fit
    clean, bound = _cleaned(data, pilot, n_trimmed, epsilon)
    run, bound = _widening(clean, bound, settings)
    return Solution(refit_on_grid(clean, run, bound), run)


def _stages(data: Records) -> Iterator[Records]:
    for size in _SEARCH_SAMPLES:
        if data.n_samples > 2 * size:
            yield data.sample(size, size)
    yield data


def _order_path(data: Records, settings: Settings, *, whole: bool, patience: int) -> OrderPath:
    n_trimmed = trimmed_count(settings.outlier_fraction, data.n_readings)
    if not whole:  # a sample may hold more than its share of the wild readings
        n_trimmed = min(n_trimmed + int(3 * np.sqrt(n_trimmed)), data.n_readings // 2)
    kind: type[OrderPath] = MostPredictive
    if settings.epsilon is not None:
        kind = MostLikely if len(data.edges) == 1 else LeastOrder
    return kind(data, settings, n_trimmed, patience)


def _shows_more(path: OrderPath, previous: OrderPath) -> bool:
    """Whether a very long record shows dynamics that its sample did not, worth a costly climb."""
    new, old = (measure_noise(x.data, x.choice().output, x.n_trimmed)[0] for x in (path, previous))
    return new > 1.05 * old or (path.near_miss() and not previous.near_miss())


def _cleaned(
    data: Records, fit: Fit, n_trimmed: int, epsilon: float | None
) -> tuple[Records, float]:
    """The data without the readings that `fit` sets aside, and the bound it meets on the rest."""
    distance = data.distance(fit.output)
    bound = max(bound_met(distance, n_trimmed), epsilon or SMALLEST_NOISE)
    return data.without(worst(distance, n_trimmed, bound)), bound


def _widening(data: Records, bound: float, settings: Settings) -> tuple[GridRun, float]:
    """ADMM at `bound`, or at the first wider one that the grid can meet."""
    for _ in range(64):
        try:
            return select_poles(data, bound, settings), bound
        except InfeasibleGridError:
            bound = max(2 * bound, 0.01)
    raise RuntimeError(f"The {settings.solver} solver failed at every noise bound. Try another.")
