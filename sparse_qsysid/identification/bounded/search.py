"""The paper's problem: the simplest model within a known bound of every reading."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._utils.support import Array
from ..admm.grid import refit_on_grid, select_poles, select_poles_near
from ..admm.iteration import GridRun
from ..admm.projection import InfeasibleGridError
from ..admm.proposal import grid_proposal
from ..estimation.fit import Fit
from ..estimation.likelihood import SMALLEST_NOISE, measure_noise
from ..estimation.losses import bound_met, worst
from ..settings import Settings
from ..structure import Aligned
from .least_order import LeastOrder
from .likely_order import MostLikely
from .order_path import OrderPath

_SEARCH_SAMPLES = 4_000, 40_000
_HARD_ROUNDS = 3  # of climbing on the hardest part, and checking on the whole
_QUICK = 0.9  # a pole within this radius dies away in the shortest window
_MORE_NOISE = 1.05  # on all the data than on their sample, which shows that a mode was missed


def least_order(data: Aligned, settings: Settings) -> tuple[Fit, GridRun]:
    """Search off the grid, on ever larger samples of aligned `data`."""
    first, *later = _stages(data)
    settings.progress.stage(1 / (1 + len(later)) ** 2)
    path = _order_path(first, settings, whole=not later, patience=3)
    path.begin(None)
    path.climb()
    # Climbing comes first because it tells ADMM which readings are outliers.
    clean, bound = cleaned(first, path.choice(), path.n_trimmed, settings.epsilon)
    run, dynamics = grid_proposal(clean, bound, settings)
    path.descend(dynamics)
    for stage in later:
        settings.progress.stage(1.0 if stage is data else 0.4)
        previous = path
        path = _continued(stage, path, settings, whole=stage is data)
        for _ in range(_HARD_ROUNDS * stage.is_long):
            if harder := _on_hardest_part(path, previous):
                path = _continued(stage, harder, settings, whole=stage is data)
            path.settle()
            if not harder:
                break
        if not path.exhausted() and (not stage.is_long or _shows_more(path, previous)):
            path.climb()
        if previous.agrees() and not path.agrees():
            path.prune()  # a mode may have served only to make the sample agree
    return path.finish(), run


def _continued(data: Aligned, path: OrderPath, settings: Settings, *, whole: bool) -> OrderPath:
    """Return a path on other `data` that begins at the choice of `path`."""
    settings.progress.note(f"checking order {path.choice().order} on {data.n_readings} readings")
    new = _order_path(data, settings, whole=whole, patience=2)
    new.begin(path.choice())
    return new


def _on_hardest_part(path: OrderPath, previous: OrderPath) -> OrderPath | None:
    """Return a path on the stretches that are missed most, if only a sample agrees so far."""
    fit, settings = path.choice(), path.settings
    if path.agrees() or not previous.agrees() or path.n_trimmed.any():
        return None
    part = path.stretches(fit).part
    # A much slower pole would only let each window's free state act as an offset.
    radius = np.abs(fit.modes).max(initial=max(_QUICK, settings.region.min_radius)) ** 0.5
    region = replace(settings.region, max_radius=min(radius, settings.region.max_radius))
    harder = _continued(part, path, replace(settings, region=region), whole=False)
    harder.climb()
    return harder if harder.agrees() else None


def on_grid(data: Aligned, settings: Settings) -> tuple[Fit, GridRun] | None:
    """Return the fit by the paper's method alone; None if it has no bound that it can meet."""
    if settings.epsilon is None or settings.n_trimmed(data).any():
        return None
    try:
        run = select_poles(data, settings.epsilon, settings)
    except InfeasibleGridError:
        return None
    return refit_on_grid(data, run, settings.epsilon), run


def on_grid_near(data: Aligned, pilot: Fit, settings: Settings) -> tuple[Fit, GridRun]:
    """Return the paper's method, with the bound and the outliers taken from a refined fit."""
    clean, bound = cleaned(data, pilot, settings.n_trimmed(data), settings.epsilon)
    run, bound = select_poles_near(clean, bound, settings)
    return refit_on_grid(clean, run, bound), run


def cleaned(
    data: Aligned, fit: Fit, n_trimmed: Array, epsilon: Array | None
) -> tuple[Aligned, Array]:
    """Return the data without the outliers of `fit`, and the bound that it meets on the rest."""
    distance = data.distance(fit.output)
    bound = np.maximum(
        bound_met(distance, n_trimmed), SMALLEST_NOISE if epsilon is None else epsilon
    )
    return data.without(worst(distance, n_trimmed, bound)), bound


def _stages(data: Aligned) -> Iterator[Aligned]:
    for size in _SEARCH_SAMPLES:
        if data.n_samples > 2 * size:
            yield data.sample(size, size)
    yield data


def _order_path(data: Aligned, settings: Settings, *, whole: bool, patience: int) -> OrderPath:
    counts = settings.n_trimmed(data)
    if not whole:  # a sample may hold more than its share of the outliers
        counts = np.minimum(counts + (3 * np.sqrt(counts)).astype(int), data.counts // 2)
    return (MostLikely if data.has_one_threshold else LeastOrder)(data, settings, counts, patience)


def _shows_more(path: OrderPath, previous: OrderPath) -> bool:
    """Return whether a very long record shows dynamics that its sample did not."""
    new, old = (measure_noise(x.data, x.choice().output, x.n_trimmed)[0] for x in (path, previous))
    return bool((new > _MORE_NOISE * old).any()) or (path.near_miss() and not previous.near_miss())
