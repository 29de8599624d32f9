"""The lowest order that comes within a tolerance of the best model.

The evidence assumes that some linear model is true. On a real plant, friction or a slight curve
leaves a small error that repeats with the input, and a long record makes it significant at any
size. So each pole must also take a tolerance off the simulation error.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._utils.support import Array
from ...poles import with_conjugates
from ..estimation.proposals import highest_order
from ..scaling import OUTPUT_RMS
from ..time_scales import outlasts, time_constants
from .candidate import Candidate
from .long_records import search_any_length
from .richness import is_step_test, pole_tolerance
from .search import NUMERICAL_FAILURES, Search
from .simulation import is_refuted, refitted_to_simulate

_HIGHEST_SIMPLE_ORDER = 3
# In tolerances:
_SECOND_POLE = 0.07  # two lags are the usual form of a process
_LASTING_POLE, _OSCILLATION, _CREEP = 3.0, 1.0, 0.5  # surcharges
_IF_WHITE = 0.25  # what is left of it where the best model leaves only white noise
# The ratio of errors at which a plant fitted by output error replaces the best model: if the data
# refute that model, and if not. Fitting a true disturbance by the plant seldom gains so much.
_NEARER, _FAR_NEARER = 0.8, 0.3
_WORTH_A_CURVE = 0.015  # of the outputs' deviation
_LIGHT_DAMPING, _OVERSHOOT, _HORIZON = 0.3, 0.1, 2000


class Choice(NamedTuple):
    plant: Candidate  # to be returned
    reference: Candidate  # that it is within the tolerance of
    rivals: Sequence[Candidate] = ()  # plants that are as simple, and within the tolerance too


def simple_plants(search: Search) -> list[Candidate]:
    """Return the best plant of each low order by output error, that is, under white noise."""
    leader, settings = search.best(), search.settings
    if not _is_doubtful(leader) or (leader.is_large and not _may_be_simple(leader)):
        return []
    data, trends = leader.data, [False]
    allowed = highest_order(leader.aligned, settings.max_order)
    top = min(max(leader.order, 2), _HIGHEST_SIMPLE_ORDER, allowed)
    if is_step_test(data) and settings.at_rest is None:  # a free state could imitate the step
        settings = replace(settings, at_rest=True)
    if is_step_test(data) and search.neighbours.may_trend(leader):  # further poles can hide a ramp
        trends.append(True)
    plants: list[Candidate] = []
    for trend in trends:
        for order in range(1, (min(top, 2) if trend else top) + 1):
            white = replace(settings, disturbance=0, max_order=order)
            if order > 1 and not data.is_long:
                grown = Search.near(plants[-1:], data, white)
            else:
                grown = search_any_length(data, white, trend)
            in_series = [x for x in grown.ranked() if x.structure.all_pole]
            plants += [*in_series[:1], grown.best()]
    return list({x.key: x for x in plants}.values())


def simplest(
    search: Search, best: Candidate, simple: Sequence[Candidate], may_refit: bool
) -> Choice:
    """Return the plant with the least sum of its error and the tolerance times its complexity.

    The error is the one that it would have if the reference were true, so that a plant gains
    nothing by fitting a disturbance. The reference is `best`, the converged leader of the search,
    unless a plant that was fitted by output error is much nearer the readings.
    """
    leader, *others = search.ranked()
    if not _is_doubtful(leader):
        return Choice(best, best)
    simple = [x for x in simple if x.order > x.structure.integrator and not x.structure.trend]
    tolerance = pole_tolerance(best.data) * (1 if best.leaves_structure else _IF_WHITE)
    nearer = _much_nearer(best, simple, tolerance) if may_refit else []
    reference = min([best, *nearer], key=lambda x: x.error + tolerance * _complexity(x))

    lower = [x for x in (*others, *simple) if x.structure.integrator < x.order < reference.order]
    errors = {x: _error_against(x, reference) for x in (reference, *lower, *simple)}
    nearest = [
        min((x for x in lower if x.order == order), key=errors.__getitem__)
        for order in sorted({x.order for x in lower})
    ]
    plant = min([reference, *nearest], key=lambda x: errors[x] + tolerance * _complexity(x))

    rivals = []
    if plant is not best or best.is_contradicted:
        rivals = [x for x in simple if x is not plant and errors[x] < errors[plant] + tolerance]
        rivals = [x for x in rivals if _complexity(x) < _complexity(plant) + 0.5]
    if best.disturbance_order and not plant.disturbance_order:
        with suppress(*NUMERICAL_FAILURES):
            plant = plant.with_noises_like(best.noises)
    return Choice(plant, reference, rivals)


def earns_its_curves(curved: Candidate, straight: Candidate, doubtful: bool) -> bool:
    """Return whether a plant between curves is enough nearer the readings than one without.

    If its innovations are not white it is `doubtful`. It must then be much nearer, and its further
    poles must earn their tolerance.
    """
    further = max(curved.order - straight.order, 0) * (straight.order > 0)
    error = curved.error + doubtful * pole_tolerance(straight.data) * further
    if doubtful and error > _NEARER * straight.error:
        return False
    return straight.error**2 - error**2 > _WORTH_A_CURVE**2


def hums(candidate: Candidate) -> bool:
    """Return whether a mode rings for several cycles throughout the record, as a ripple does."""
    return bool(np.any(np.abs(np.angle(_lasting_poles(candidate))) * candidate.data.longest > 20))


def _is_doubtful(leader: Candidate) -> bool:
    """Return False for a model of low order that leaves white noise: nothing speaks against it."""
    return leader.leaves_structure or leader.order > 2


def _may_be_simple(leader: Candidate) -> bool:
    """Return whether simple plants are worth their time on a large problem."""
    return leader.data.n_outputs == 1 and (leader.order > 2 or leader.is_contradicted)


def _much_nearer(best: Candidate, simple: Sequence[Candidate], tolerance: float) -> list[Candidate]:
    """Return the fits by output error which show that the disturbance of `best` hides a plant."""
    if not best.disturbance_order:
        return []
    limit = min(_NEARER * best.error, best.error - tolerance)
    nearer = [x for x in (*simple, refitted_to_simulate(best)) if x and x.error < limit]
    if not nearer or is_refuted(best):
        return nearer
    # A further pole can always follow a drift, so it shows nothing.
    limit = _FAR_NEARER * best.error + tolerance
    top = max(best.order, 1)
    return [x for x in nearer if x.error < limit and x.order <= top and not best.structure.trend]


def _error_against(candidate: Candidate, reference: Candidate) -> float:
    """Return the error of `candidate` if `reference` were true; more if it skips more readings."""
    difference = candidate.plant_output() - reference.plant_output()
    explained = ~np.isnan(difference) & reference.data.seen
    lost = max(candidate.skip - reference.skip, 0) / reference.data.longest
    distance = np.mean(difference[explained] ** 2) / OUTPUT_RMS**2 if explained.any() else 1.0
    return float(np.sqrt(reference.error**2 + distance + lost**2))


def _complexity(candidate: Candidate) -> float:
    """Return the number of poles, plus a surcharge for the shapes that a small flaw produces."""
    shape = _OSCILLATION if _oscillates(candidate) else _CREEP * _creeps(candidate)
    lasting = _LASTING_POLE * len(_lasting_poles(candidate))
    return max(candidate.order, 2 - _SECOND_POLE) + lasting + shape


def _oscillates(candidate: Candidate) -> bool:
    """Return whether a step response rings or falls back. One pair alone is a textbook plant."""
    rates = np.log(candidate.fit.modes + 1e-9)
    if candidate.order == 2 and rates.imag.any():
        return False
    steps = np.linalg.norm(
        candidate.step_responses(min(candidate.aligned.longest, _HORIZON)), axis=1
    )
    falls_back = np.any(steps[-1] < (1 - _OVERSHOOT) * steps.max(axis=0))
    return bool(falls_back or np.any(-rates.real < _LIGHT_DAMPING * np.abs(rates)))


def _creeps(candidate: Candidate) -> bool:
    """Return whether a step response rises sooner than its slowest lag, unlike lags in series."""
    fit = candidate.fit
    if candidate.structure.integrator or fit.order < 2:
        return False
    if outlasts(fit.modes, candidate.data.longest).any():  # it has not ended within the record
        return True
    count = int(time_constants(fit.modes).max()) + 1
    final = fit.dynamics.settling @ fit.Bt.T
    to_come = np.linalg.matrix_power(fit.dynamics.A, count) @ final
    left, whole = (np.linalg.norm(fit.dynamics.C @ x) for x in (to_come, final))
    return bool(left < 0.9 * np.abs(fit.modes).max() ** count * whole)


def _lasting_poles(candidate: Candidate) -> Array:
    """Return the poles that outlast half of the record, unless there is just one: the main lag."""
    poles = with_conjugates(candidate.fit.modes)
    lasting = poles[outlasts(poles, candidate.data.longest, 2)]
    return lasting if len(lasting) > 1 else lasting[:0]
