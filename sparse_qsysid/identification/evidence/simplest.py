"""The lowest order that comes within a tolerance of the best model.

The evidence assumes that some linear model is true. On a real plant, friction or a slight curve
leaves a small error that repeats with the input, and a long record makes it significant at any
size. So where the best model leaves more than white noise, each pole must earn a tolerance.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ..._utils.support import Array
from ...poles import with_conjugates
from ..estimation.proposals import highest_order
from ..scaling import OUTPUT_RMS
from .candidate import Candidate
from .long_records import search_any_length
from .richness import is_step_test, pole_tolerance
from .search import NUMERICAL_FAILURES, Search
from .simulation import is_refuted, refitted_to_simulate

_SECOND_POLE = 0.07  # of the tolerance: two lags are the usual form of a process
_WORTH_A_CURVE = 0.015  # of the outputs' deviation
_IF_WHITE = 0.25  # of the tolerance, where the best model leaves only white noise
_LASTING_POLE = 3.0  # tolerances more
_CREEPING = 0.9
_LIGHT_DAMPING, _OVERSHOOT, _HORIZON = 0.3, 0.1, 2000
_HIGHEST_SIMPLE_ORDER = 3
# The ratio of errors at which a plant fitted by output error replaces the best model: if the data
# refute that model, and if they do not. Fitting a true disturbance by the plant seldom gains so much.
_NEARER, _FAR_NEARER = 0.8, 0.55


class Choice(NamedTuple):
    plant: Candidate  # to be returned
    reference: Candidate  # whose output it is within the tolerance of
    rivals: Sequence[Candidate] = ()  # simple plants that are within it too


def simple_plants(search: Search) -> list[Candidate]:
    """Return the best plant of each low order by output error, that is, under white noise."""
    leader, settings = search.best(), search.settings
    top = min(
        max(leader.order, 2), _HIGHEST_SIMPLE_ORDER, highest_order(leader.data, settings.max_order)
    )
    if not _is_doubtful(leader) or (leader.is_large and not _may_be_simple(leader)):
        return []
    source = replace(leader.source, all_pole=False, trend=False)
    forms = [source]
    if is_step_test(source) and settings.at_rest is None:  # a free state could imitate the step
        settings = replace(settings, at_rest=True)
    if is_step_test(source) and search.neighbours.may_trend(source):
        forms.append(replace(source, trend=True))
    plants: list[Candidate] = []
    for form in forms:
        data = replace(form, at_rest=bool(settings.at_rest))
        for order in range(1, min(top, 2) + 1 if form.trend else top + 1):
            white = replace(settings, disturbance=0, max_order=order)
            if order > 1 and not data.is_long:
                lane = Search.near(plants[-1:], data, white, search.neighbours.prompt)
            else:
                lane = search_any_length(data, white, search.neighbours.prompt)
            plants += [x for x in lane.ranked() if x.source.all_pole][:1] + [lane.best()]
    return list({x.structure: x for x in plants}.values())


def _is_doubtful(leader: Candidate) -> bool:
    """A model of low order that leaves white noise is as true and as simple as can be shown."""
    return leader.leaves_structure or leader.order > 2


def _may_be_simple(leader: Candidate) -> bool:
    """For a large problem, where looking takes time."""
    return leader.source.n_outputs == 1 and (leader.order > 2 or leader.is_contradicted)


def simplest(
    search: Search, best: Candidate, simple: Sequence[Candidate], may_refit: bool
) -> Choice:
    """Return the candidate with the least sum of its error and a tolerance for each pole.

    The error is the one that it would have if the reference were true, so that a plant gains
    nothing by fitting a disturbance. The reference is the leader, unless a plant fitted by output
    error is much nearer the readings.
    """
    leader, *others = search.ranked()
    reference = best
    if not _is_doubtful(leader):
        return Choice(best, best)
    simple = [x for x in simple if x.order > x.source.integrator and not x.source.trend]
    tolerance = pole_tolerance(best.source) * (1 if best.leaves_structure else _IF_WHITE)

    def price(x: Candidate) -> float:
        return tolerance * _complexity(x)

    if may_refit and best.disturbance_order:
        limit = min(_NEARER * best.error, best.error - tolerance)
        nearer = [x for x in (*simple, refitted_to_simulate(best)) if x and x.error < limit]
        if nearer and not is_refuted(best):
            nearer = [
                x for x in nearer if x.error < _FAR_NEARER * best.error and not best.source.trend
            ]
        reference = min([best, *nearer], key=lambda x: x.error + price(x))
    lower = [x for x in (*others, *simple) if x.source.integrator < x.order < reference.order]
    lower = [
        min(group, key=lambda x: _error_against(x, reference))
        for _, group in groupby(sorted(lower, key=lambda x: x.order), lambda x: x.order)
    ]
    plant = min([reference, *lower], key=lambda x: _error_against(x, reference) + price(x))
    rivals = []
    if plant is not best or best.is_contradicted:
        limit = _error_against(plant, reference) + tolerance
        rivals = [x for x in simple if x is not plant and _error_against(x, reference) < limit]
        rivals = [x for x in rivals if price(x) < price(plant) + tolerance / 2]
    return Choice(_with_noise_of(plant, best, search), reference, rivals)


def earns_its_curves(curved: Candidate, straight: Candidate, doubtful: bool) -> bool:
    """Return whether a plant between curves is nearer the readings by more than its further poles explain.

    If it is `doubtful`, since its innovations are not white, it must be much nearer.
    """
    price = (
        pole_tolerance(straight.source)
        * max(curved.order - straight.order, 0)
        * (straight.order > 0)
    )
    error = curved.error + price * doubtful
    return straight.error**2 - error**2 > _WORTH_A_CURVE**2 and not (
        doubtful and error > _NEARER * straight.error
    )


def _complexity(candidate: Candidate) -> float:
    """Return the number of poles, plus a surcharge for what a small flaw tends to produce.

    That is poles which outlast the record, and a step response that rings, falls back, or creeps
    on after a quick rise.
    """
    rates = np.log(with_conjugates(candidate.fit.modes) + 1e-9)
    rings = np.any(-rates.real < _LIGHT_DAMPING * np.abs(rates))
    steps = np.linalg.norm(candidate.step_responses(min(candidate.data.longest, _HORIZON)), axis=1)
    falls_back = np.any(steps[-1] < (1 - _OVERSHOOT) * steps.max(axis=0))
    if candidate.order == 2 and rates.imag.any():  # a pair on its own is a textbook plant
        rings = falls_back = np.False_
    surcharge = _LASTING_POLE * len(_lasting_poles(candidate)) + max(
        rings or falls_back, _creeps(candidate) / 2
    )
    return float(max(candidate.order, 2 - _SECOND_POLE) + surcharge)


def _creeps(candidate: Candidate) -> bool:
    """Return whether a step response is further on than its slowest lag alone would be.

    Lags in series never are.
    """
    fit, size = candidate.fit, candidate.fit.dynamics.n_stable
    if candidate.source.integrator or size < 2:
        return False
    count = int(-1 / np.log(max(np.abs(fit.modes).max(), 0.1))) + 1
    final = fit.dynamics.settling @ fit.gains.T
    to_come = np.linalg.matrix_power(fit.dynamics.matrix, count) @ final
    left, whole = (np.linalg.norm(fit.dynamics.rows @ x) for x in (to_come, final))
    return bool(left < _CREEPING * np.abs(fit.modes).max() ** count * whole)


def _lasting_poles(candidate: Candidate) -> Array:
    poles = with_conjugates(candidate.fit.modes)
    lasting = poles[np.abs(poles) > np.exp(-2 / candidate.source.longest)]
    return lasting if len(lasting) > 1 else lasting[:0]


def hums(candidate: Candidate) -> bool:
    """Return whether a mode rings throughout the record, as a ripple does."""
    return bool(np.any(np.abs(np.angle(_lasting_poles(candidate))) * candidate.source.longest > 20))


def _error_against(candidate: Candidate, reference: Candidate) -> float:
    """Readings that only the reference explains count as a miss of the outputs' whole deviation."""
    difference = candidate.plant_output() - reference.plant_output()
    explained = ~np.isnan(difference) & reference.source.seen
    lost = max(candidate.skip - reference.skip, 0) / reference.source.longest
    distance = np.mean(difference[explained] ** 2) / OUTPUT_RMS**2 if explained.any() else 1.0
    return float(np.sqrt(reference.error**2 + distance + lost**2))


def _with_noise_of(plant: Candidate, best: Candidate, search: Search) -> Candidate:
    """Return `plant` with a disturbance like that of `best`, fitted to what it leaves."""
    if plant.disturbance_order or not best.disturbance_order:
        return plant
    try:
        return plant.with_noises_like(best.noises)
    except NUMERICAL_FAILURES:
        return plant
