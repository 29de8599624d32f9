"""The paper's problem: the simplest model within a known bound of every reading."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._support import Array
from ..admm.grid import refit_on_grid, select_poles, select_poles_near
from ..admm.iteration import GridRun
from ..admm.projection import InfeasibleGridError
from ..estimation.fit import Fit
from ..estimation.likelihood import SMALLEST_NOISE, measure_noise
from ..estimation.losses import bound_met, worst
from ..records import Records
from ..settings import Settings
from .grid_challenge import grid_proposal
from .least_order import LeastOrder
from .likely_order import MostLikely
from .order_path import OrderPath, carried_over

_SEARCH_SAMPLES = 4_000, 40_000
_WINDOW = 500  # samples; long enough that its own free state absorbs little
_MORE_NOISE = 1.05  # on all the data than on their sample, which shows that a mode was missed


def least_order(data: Records, settings: Settings) -> tuple[Fit, GridRun]:
    """Search off the grid, on ever larger samples of aligned `data`."""
    first, *later = _stages(data)
    settings.progress.stage(1 / (1 + len(later)) ** 2)
    path = _order_path(first, settings, whole=not later, patience=3)
    path.begin(None)
    path.climb()
    # Climbing comes first because it tells ADMM which readings are wild.
    clean, bound = cleaned(first, path.choice(), path.n_trimmed, settings.epsilon)
    run, dynamics = grid_proposal(clean, bound, settings)
    path.descend(dynamics)
    for stage in later:
        settings.progress.stage(1.0 if stage is data else 0.4)
        previous = _on_hardest_part(stage, path, settings) if stage.is_long else path
        settings.progress.note(
            f"checking order {previous.choice().order} on {stage.n_readings} readings"
        )
        path = _order_path(stage, settings, whole=stage is data, patience=2)
        path.begin(previous.choice())
        if not path.exhausted() and (not stage.is_long or _shows_more(path, previous)):
            path.climb()
    return path.finish(), run


def _on_hardest_part(data: Records, path: OrderPath, settings: Settings) -> OrderPath:
    """Go on with the stretches that the model misses most, where a failure is found cheaply."""
    assert settings.epsilon is not None
    fit = path.choice()
    if data.has_one_threshold or path.n_trimmed.any() or not path.agrees():
        return path
    output = carried_over(replace(path.objective(fit.order), data=data), fit).output
    excess = np.maximum(data.distance(output) - settings.epsilon, 0).max(axis=0)
    begins = np.flatnonzero(data.times % _WINDOW == 0)
    lengths = np.diff(begins, append=data.n_samples)
    hardest = np.argsort(-np.maximum.reduceat(excess, begins), kind="stable")
    hardest = hardest[np.cumsum(lengths[hardest]) <= _SEARCH_SAMPLES[-1]]
    harder = _order_path(
        data.windows(begins[hardest], lengths[hardest]), settings, whole=False, patience=2
    )
    harder.begin(fit)
    harder.climb()
    return harder if harder.agrees() else path


def on_grid(data: Records, settings: Settings) -> tuple[Fit, GridRun] | None:
    """The paper's method alone; None if it has no bound that it can meet on every reading."""
    if settings.epsilon is None or settings.n_trimmed(data).any():
        return None
    try:
        run = select_poles(data, settings.epsilon, settings)
    except InfeasibleGridError:
        return None
    return refit_on_grid(data, run, settings.epsilon), run


def on_grid_near(data: Records, pilot: Fit, settings: Settings) -> tuple[Fit, GridRun]:
    """The paper's method, with the bound and the wild readings taken from a refined fit."""
    clean, bound = cleaned(data, pilot, settings.n_trimmed(data), settings.epsilon)
    run, bound = select_poles_near(clean, bound, settings)
    return refit_on_grid(clean, run, bound), run


def cleaned(
    data: Records, fit: Fit, n_trimmed: Array, epsilon: Array | None
) -> tuple[Records, Array]:
    """The data without the readings that `fit` sets aside, and the bound it meets on the rest."""
    distance = data.distance(fit.output)
    bound = np.maximum(
        bound_met(distance, n_trimmed), SMALLEST_NOISE if epsilon is None else epsilon
    )
    return data.without(worst(distance, n_trimmed, bound)), bound


def _stages(data: Records) -> Iterator[Records]:
    for size in _SEARCH_SAMPLES:
        if data.n_samples > 2 * size:
            yield data.sample(size, size)
    yield data


def _order_path(data: Records, settings: Settings, *, whole: bool, patience: int) -> OrderPath:
    counts = settings.n_trimmed(data)
    if not whole:  # a sample may hold more than its share of the wild readings
        counts = np.minimum(counts + (3 * np.sqrt(counts)).astype(int), data.counts // 2)
    return (MostLikely if data.has_one_threshold else LeastOrder)(data, settings, counts, patience)


def _shows_more(path: OrderPath, previous: OrderPath) -> bool:
    """Whether a very long record shows dynamics that its sample did not, worth a costly climb."""
    new, old = (measure_noise(x.data, x.choice().output, x.n_trimmed)[0] for x in (path, previous))
    return bool((new > _MORE_NOISE * old).any()) or (path.near_miss() and not previous.near_miss())
