"""The default fit: everything that was not stated is found from the data."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._utils.support import Array
from .curves.search import search_curves
from .evidence.alternatives import try_alternatives
from .evidence.candidate import Candidate
from .evidence.output_lags import propose_output_lags
from .evidence.plausible import Plausible, by_evidence
from .evidence.saturation import Ends
from .evidence.search import Search
from .evidence.sensor import search_with_sensor
from .evidence.simplest import Choice, earns_its_curves, hums, simple_plants, simplest
from .records import Records
from .scaling import OUTPUT_RMS
from .settings import Settings
from .solution import Solution

_RIVAL = 0.1  # of the weight, for each simple plant that is within the tolerance too
_LARGEST_FLAW = 0.025  # of the gain
_DISCREDITED = 0.35  # the ratio of errors at which the leader is no longer plausible


def default_fit(data: Records, suspects: Array, ends: Ends, settings: Settings) -> Solution:
    """Return the simplest plant within a tolerance of the one with the most evidence.

    `suspects` are set aside at first; the model then judges every reading.
    """
    search, feedback, saturated = search_with_sensor(data, suspects, ends, settings)
    if lags := propose_output_lags(data.without(suspects), search.settings):
        moved = data.delayed(suspects, [-lag for lag in lags], False)
        other = search_with_sensor(data.advanced(lags), moved, ends, settings)
        if _per_reading(other[0].best()) < _per_reading(search.best()):
            search, feedback, saturated = other
        else:
            lags = ()
    run = search.challenge_by_admm()
    simple = simple_plants(search)
    search.challenge(simple)

    # Under feedback, the best simulation of a single loop may be the controller's inverse.
    may_refit = settings.disturbance is None and not (feedback and data.n_inputs == 1)
    best = search.best().converged()
    choice = simplest(search, best, simple, may_refit)
    solution = Solution(
        choice.plant,
        _plausible(search, best, choice),
        run,
        feedback,
        refitted=choice.reference is not best,
        saturated=saturated,
        output_lags=lags,
        richer=_richer(best, choice),
    )
    if any(settings.curves):
        search, solution = _with_curves(search, solution, may_refit)
    return solution._replace(
        best=solution.best.with_trend_as_disturbance(), alternatives=try_alternatives(search)
    )


def _per_reading(candidate: Candidate) -> float:
    """Return the criterion for each reading, since moving readings earlier loses a few."""
    return candidate.criterion / candidate.data.n_readings


def _plausible(search: Search, best: Candidate, choice: Choice) -> Plausible:
    """Return the models that the bands and the tuner allow for, the chosen one first."""
    (leader, *others), plant = search.ranked(), choice.plant
    if not leader.is_large:
        others += search.neighbours.slower_lags(leader)
        others += search.neighbours.slower_disturbance(leader)
    plausible = [(1.0, best.gaussian), *by_evidence(leader, others)]
    if plant is not best:  # no model is true, so evidence is no guide to the weights
        if (hums(leader) and not hums(plant)) or plant.error < _DISCREDITED * best.error:
            plausible = []
        plausible.insert(0, (sum(weight for weight, _ in plausible) or 1.0, plant.gaussian))
    total = sum(weight for weight, _ in plausible)
    plausible += [(_RIVAL * total, x.gaussian) for x in choice.rivals]
    # A flaw that leaves so much in plain sight may have moved the gain as far.
    flaw = min(min(x.variance for x in plant.noises) ** 0.5 / OUTPUT_RMS, _LARGEST_FLAW)
    return [(weight, x.with_gain_error(flaw)) for weight, x in plausible]


def _richer(best: Candidate, choice: Choice) -> tuple[int, float] | None:
    richer = min(best, choice.reference, key=lambda x: x.error)
    gain = choice.plant.error - richer.error
    return (richer.order, gain) if richer.order > choice.plant.order and gain > 0 else None


def _with_curves(linear: Search, solution: Solution, may_refit: bool) -> tuple[Search, Solution]:
    """Return the solution between static curves, which are straight unless they earn more."""
    search, curved = search_curves(linear)
    no_rows = np.zeros((0, len(solution.plausible[0][1].root)))
    straight = linear, solution._replace(curves=(curved.shapes.straight(), no_rows))
    if not curved.shapes.size:
        return straight
    leader, *others = search.ranked()
    curved = replace(curved, linear=leader.converged())
    doubtful = may_refit and curved.linear.is_contradicted
    refitted = curved.refitted_to_simulate() if doubtful else None
    best = refitted or curved
    if refitted is None:
        plant = simplest(search, curved.linear, [], may_refit=False).plant
        best = curved if plant is curved.linear else curved.around(plant)
    # A curve can gain evidence by evening out the noise alone, so it must also explain the output.
    if not earns_its_curves(best.linear, solution.best, doubtful):
        return straight
    gaussian, root = best.gaussian()
    # The other structures were fitted between the curves as they were before any refit.
    plausible = [(1.0, gaussian), *([] if refitted else by_evidence(leader, others))]
    return search, solution._replace(
        best=best.linear,
        plausible=plausible,
        refitted=refitted is not None,
        curves=(best.shapes, root),
        richer=None,
    )
